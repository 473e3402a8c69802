"""Related connections and ICMP errors, through the stateful firewall and the NAT."""

import socket
import struct
from ipaddress import IPv4Address

import pytest

from ryu_vnf_app.vnf import namespace
from ryu_vnf_app.vnf.driver import translated_mac
from ryu_vnf_app.vnf.rules import Helper
from tests.live.harness import wait_for
from tests.live.packets import header_of
from tests.vnf.bench import build, put_inline, set_rules, spec
from tests.vnf.talk import (
    PATIENCE_S,
    bound,
    connected,
    expect_data,
    ftp_address,
    log_in,
    read_ftp_address,
    tell,
)

CONTROL_ONLY = {
    "kind": "stateful-firewall",
    "default": "drop",
    "rules": [
        {"action": "accept", "proto": "tcp", "dst_port": [21, 6566]},
        {"action": "accept", "proto": "udp", "dst_port": [7, 69, 10080]},
    ],
}
PUBLIC = IPv4Address("10.0.9.100")  # longer as text than the client's, so the NAT must shift sequence numbers
ROUTER = "10.0.0.254"


def place(lab, how):
    """Puts an instance between h1 and h2, and returns its driver."""
    driver = build(lab)
    client, server = lab.hosts[1], lab.hosts[2]
    if how == "nat":
        first, second = driver.start(spec({"kind": "nat", "addresses": [PUBLIC]}, addresses=(PUBLIC,))).ports
        mac = translated_mac(PUBLIC).hex(":")
        server.run("ip", "neighbour", "add", PUBLIC, "lladdr", mac, "dev", server.interface)
        set_rules(
            f"in_port=1,ip,actions=mod_dl_dst:{mac},{first}",
            f"in_port={second},actions=mod_dl_dst:{server.mac},2",
            f"in_port=2,actions={second}",
            f"in_port={first},actions=mod_dl_dst:{client.mac},1",
        )
    elif how == "firewall":
        put_inline(lab, driver.start(spec(CONTROL_ONLY)))
    else:  # both directions enter at the first port, as under a policy that matches both hosts
        first, second = driver.start(spec(CONTROL_ONLY)).ports
        onward = [f"in_port={second},dl_dst={lab.hosts[n].mac},actions={n}" for n in (1, 2)]
        set_rules(f"in_port=1,actions={first}", f"in_port=2,actions={first}", *onward)
    return driver


def expect_refusal(driver, caller, listener):
    before = driver.counters("one")["dropped_packets"]
    with caller.socket(socket.SOCK_STREAM, listener.family == socket.AF_INET6) as sock:
        sock.setblocking(False)
        sock.connect_ex(listener.getsockname()[:2])
        wait_for(lambda: driver.counters("one")["dropped_packets"] > before, "the drop", PATIENCE_S)
        with pytest.raises(OSError, match="not connected"):
            sock.getpeername()


def expect_ftp(client, server, ipv6=False):
    user, service = log_in(client, server, ipv6)
    for extended in (True,) if ipv6 else (False, True):
        passive = bound(server, socket.SOCK_STREAM, ipv6=ipv6)
        tell(user, service, b"EPSV\r\n" if extended else b"PASV\r\n")
        offer = (
            f"229 (|||{passive.getsockname()[1]}|)" if extended else f"227 ({ftp_address(passive, False)})"
        )
        tell(service, user, f"{offer}\r\n".encode())
        expect_data(*connected(client, passive))

        active = bound(client, socket.SOCK_STREAM, ipv6=ipv6)
        command = f"{'EPRT' if extended else 'PORT'} {ftp_address(active, extended)}\r\n"
        address = read_ftp_address(tell(user, service, command.encode()).decode())
        tell(service, user, b"200 fine\r\n")
        assert address[0] == service.getpeername()[0]
        expect_data(*connected(server, active, address))


def expect_tftp(client, server, ipv6=False):
    user, transfer = bound(client, socket.SOCK_DGRAM, ipv6=ipv6), bound(server, socket.SOCK_DGRAM, ipv6=ipv6)
    with bound(server, socket.SOCK_DGRAM, 69, ipv6) as service:
        user.sendto(b"\0\1file\0octet\0", service.getsockname())
        transfer.sendto(b"\0\3\0\1data", service.recvfrom(100)[1])  # from another port
    block, sender = user.recvfrom(100)
    user.sendto(b"\0\4\0\1", sender)
    assert (block, transfer.recv(100)) == (b"\0\3\0\1data", b"\0\4\0\1")


def expect_sane(client, server):
    user, service = connected(client, bound(server, socket.SOCK_STREAM, 6566))
    scan = bound(server, socket.SOCK_STREAM)
    tell(user, service, struct.pack("!II", 7, 0))  # SANE_NET_START
    tell(service, user, struct.pack("!4I", 0, scan.getsockname()[1], 0x1234, 0))
    expect_data(*connected(client, scan))


def expect_amanda(client, server):
    user, service = bound(client, socket.SOCK_DGRAM), bound(server, socket.SOCK_DGRAM, 10080)
    backup = bound(server, socket.SOCK_STREAM)
    user.sendto(b"SERVICE sendbackup\n", service.getsockname())
    service.sendto(b"CONNECT DATA %d\n" % backup.getsockname()[1], service.recvfrom(100)[1])
    user.recv(100)
    expect_data(*connected(client, backup))


def with_checksum(data, at):
    checksum = -int.from_bytes(data, "big") % 0xFFFF
    return data[:at] + checksum.to_bytes(2, "big") + data[at + 2 :]


def too_big(frame, port=None):
    """What a router answers to an IPv4 frame that does not fit into 1400 bytes."""
    quoted = frame[14:42] if port is None else frame[14:34] + port.to_bytes(2, "big") + frame[36:42]
    message = with_checksum(struct.pack("!BBHHH", 3, 4, 0, 0, 1400) + quoted, 2)
    header = struct.pack("!BBHIBBH", 0x45, 0, 20 + len(message), 0, 64, 1, 0)
    return b"\x08\x00" + with_checksum(header + socket.inet_aton(ROUTER) + frame[26:30], 10) + message


def expect_icmp_errors(driver, client, server, answer_to):
    at_server, user = server.capture(), bound(client, socket.SOCK_DGRAM)
    service = bound(server, socket.SOCK_DGRAM, 7)
    user.connect(service.getsockname())
    user.send(bytes(1450))
    (frame,) = wait_for(lambda: [f for f in list(at_server.frames) if len(f) == 1492], "the datagram")
    macs = answer_to + frame[:6]

    before = driver.counters("one")["dropped_packets"]
    server.wire().send(macs + too_big(frame, port=header_of(frame).src_port ^ 1))
    wait_for(lambda: driver.counters("one")["dropped_packets"] > before, "a stray error's drop", PATIENCE_S)
    assert "mtu" not in client.run("ip", "route", "get", server.ip)

    server.wire().send(macs + too_big(frame))
    with pytest.raises(OSError, match="too long"):  # so the quoted header names the client's own socket
        user.recv(100)
    assert "mtu 1400" in client.run("ip", "route", "get", server.ip)


@pytest.mark.parametrize("how", ["firewall", "firewall entered one way"])
def test_a_stateful_firewall_passes_what_is_related_and_no_more(lab, how):
    driver = place(lab, how)
    client, server = lab.hosts[1], lab.hosts[2]
    for ipv6 in (False, True):
        expect_ftp(client, server, ipv6)
        expect_tftp(client, server, ipv6)
    expect_sane(client, server)
    expect_amanda(client, server)

    user, service = log_in(client, server)
    expect_refusal(driver, client, bound(server, socket.SOCK_STREAM))
    expect_refusal(driver, server, bound(client, socket.SOCK_STREAM))
    system_service = bound(client, socket.SOCK_STREAM, 22)
    tell(user, service, f"PORT {ftp_address(system_service, False)}\r\n".encode())
    expect_refusal(driver, server, system_service)
    expect_icmp_errors(driver, client, server, bytes.fromhex(client.mac.replace(":", "")))


def test_a_nat_translates_what_is_related(lab):
    driver = place(lab, "nat")
    client, server = lab.hosts[1], lab.hosts[2]
    expect_ftp(client, server)
    expect_tftp(client, server)
    expect_icmp_errors(driver, client, server, translated_mac(PUBLIC))


def test_a_helper_that_the_kernel_lacks_costs_only_its_own_protocol(lab, monkeypatch, caplog):
    monkeypatch.setattr(namespace, "FIREWALL_HELPERS", (Helper("absent", "tcp", 9), *namespace.NAT_HELPERS))
    place(lab, "firewall")
    expect_ftp(lab.hosts[1], lab.hosts[2])
    (warning,) = caplog.messages
    assert "will drop the related connections of absent" in warning
