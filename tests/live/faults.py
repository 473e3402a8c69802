"""Ways to break a lab, and to look at it from the switches' side. For tests and benchmarks alike."""

import json
import os
import re
import socket
import sys
import tempfile
import threading
from contextlib import contextmanager
from ipaddress import IPv4Address
from pathlib import Path

from mininet_topos.lab.isolation import run_isolated
from mininet_topos.lab.system import require_lab
from ryu_vnf_app.model.errors import RunError
from ryu_vnf_app.model.wiring import ETH_PROBE
from ryu_vnf_app.vnf.processes import run
from tests.live.harness import Lab, wait_for

CONTROLLER = "tcp:127.0.0.1:6653"
NOWHERE = "tcp:127.0.0.1:6654"  # nothing in the lab listens there


def in_new_lab(work, *arguments):
    """What `work(lab, *arguments)` returns, outside pytest. It must fit JSON."""
    try:
        require_lab()
    except RunError as error:
        sys.exit(str(error))
    with tempfile.TemporaryFile("w+") as result:

        def inside():
            lab = Lab()
            try:
                json.dump(work(lab, *arguments), result)
            except Exception:
                print(*lab.log().splitlines()[-40:], sep="\n", file=sys.stderr)
                raise
            result.flush()
            return 0

        if status := run_isolated(inside):
            sys.exit(status)
        result.seek(0)
        return json.load(result)


def vsctl(*words):
    return run(["ovs-vsctl", *map(str, words)])


def ofctl(command, switch, *words):
    return run(["ovs-ofctl", "-O", "OpenFlow13", command, f"s{switch}", *words])


def rules(switch, *words):
    """A switch's rules as text, without their counters."""
    return {line.strip() for line in ofctl("dump-flows", switch, "--no-stats", *words).splitlines()}


def rule_ages(switch):
    """The age of each rule in seconds. A rule that is added again starts from 0."""
    found = re.findall(r"duration=([\d.]+)s.*n_bytes=\d+, (.*)", ofctl("dump-flows", switch))
    return {rule: float(age) for age, rule in found}


def trunk_ends(lab, index):
    trunk = lab.network.trunks[index]
    return trunk.intf1.name, trunk.intf2.name


def trunks_of(lab, switch):
    return [index for index, ends in enumerate(lab.network.shape.links) if switch in ends]


def set_silent(lab, index, silent):
    """A silent trunk loses every frame while its ports stay up."""
    step = "qdisc replace dev {} root pfifo limit 0\n" if silent else "qdisc del dev {} root\n"
    run(["tc", "-batch", "-"], "".join(map(step.format, trunk_ends(lab, index))))


def pass_only_ip(interface):
    """What an appliance sends from this interface is lost unless it is IP, as with many real ones."""
    hook = f'type filter hook egress device "{interface}" priority 0; policy drop;'
    chain = f"chain {interface} {{ {hook} ether type {{ ip, ip6 }} accept; }}"
    run(["nft", "-f", "-"], f"table netdev picky {{\n{chain}\n}}\n")


def namespaces():
    """One for each instance of the netns driver."""
    return sorted(os.listdir("/run/netns"))


def connect(switch, target=CONTROLLER):
    """Points a switch at a controller. It keeps its rules, which it would not if it had none."""
    create = ["--id=@c", "create", "Controller", f'target="{target}"', "max_backoff=1000"]
    vsctl("--", *create, "--", "set", "Bridge", f"s{switch}", "controller=@c")


def wipe(switch):
    for command in ("del-flows", "del-groups", "del-meters"):
        ofctl(command, switch)


def power_off(lab, switch):
    connect(switch, NOWHERE)
    for index in trunks_of(lab, switch):
        lab.set_trunk(index, "down")
    wipe(switch)


def power_on(lab, switch):
    for index in trunks_of(lab, switch):
        lab.set_trunk(index, "up")
    connect(switch)


@contextmanager
def lagging_caches(seconds):
    """The datapath's cached flows follow the rules only this often, as in a busy switch. Barriers go on."""
    done = threading.Event()

    def lag():
        while not done.is_set():
            run(["ovs-appctl", "revalidator/pause"])
            done.wait(seconds)
            run(["ovs-appctl", "revalidator/resume"])
            done.wait(0.01)

    thread = threading.Thread(target=lag, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def hush(lab):
    """Takes the hosts' link-local addresses, whose chatter at odd moments is a fair reason for new rules."""
    for host in lab.hosts.values():
        host.run("ip", "-6", "address", "flush", "dev", host.interface, "scope", "link")


def planners(lab):
    """The process ids of the controller's planners."""
    found = []
    for folder in Path("/proc").glob("[0-9]*"):  # the lab's own processes only
        try:
            is_child = f"PPid:\t{lab.controller.process.pid}\n" in (folder / "status").read_text()
            if is_child and b"planning.worker" in (folder / "cmdline").read_bytes():
                found.append(int(folder.name))
        except OSError:  # it has just ended
            continue
    return found


def alarms(lab, kind):
    return [alarm["message"] for alarm in lab.api("/v1/alarms") if alarm["kind"] == kind]


def wait_for_alarm(lab, kind):
    return " ".join(wait_for(lambda: alarms(lab, kind), f"the alarm `{kind}`"))


def counter(lab, name):
    return lab.api("/v1/status")["counters"].get(name, 0)


def wait_for_more(lab, name, more=1):
    goal = counter(lab, name) + more
    wait_for(lambda: counter(lab, name) >= goal, f"{more} more {name}")


def wait_until_settled(lab):
    wait_for(lambda: lab.api("/v1/status")["settled"], "the switches to hold just the desired rules")


def wait_for_instances(stream, *ids):
    wait_for(lambda: stream.instances() == list(ids), f"traffic through {ids}")


def reload(lab):
    """Returns once the controller has taken the file."""
    before = counter(lab, "reloads")
    lab.reload()
    wait_for(lambda: counter(lab, "reloads") > before, "the reload")


def expect_silence(*streams, count=15):
    """Waits until each stream has sent `count` datagrams in a row of which none reached its server."""
    for stream in streams:
        last = {"arrived": None}

        def silent(stream=stream, last=last):
            if last["arrived"] != (arrived := sum(dict(stream.arrived).values())):
                last.update(arrived=arrived, sent=stream.sent)
            return stream.sent >= last["sent"] + count

        wait_for(silent, "a stream to be dropped")


def expect_verified(lab):
    """The rules that the switches hold let nothing round its chain."""
    report = lab.api("/v1/verify", "POST")
    assert report["rules"] and not report["violations"] and not report["unread"], report


def probes_in(capture):
    return [frame for frame in list(capture.frames) if frame[12:14] == ETH_PROBE.to_bytes(2, "big")]


def mac_bytes(text):
    return bytes.fromhex(text.replace(":", ""))


def ethernet(dst_mac, src_mac, kind, payload, vlan=None):
    tag = b"" if vlan is None else b"\x81\x00" + vlan.to_bytes(2, "big")
    return mac_bytes(dst_mac) + mac_bytes(src_mac) + tag + kind.to_bytes(2, "big") + payload


def udp_packet(src_ip, dst_ip, port, payload):
    """An IPv4 packet, without a UDP checksum."""
    words = (49152, port, 8 + len(payload), 0)
    datagram = b"".join(word.to_bytes(2, "big") for word in words) + payload
    start = b"\x45\0" + (20 + len(datagram)).to_bytes(2, "big") + bytes([0, 0, 0, 0, 64, socket.IPPROTO_UDP])
    ends = IPv4Address(src_ip).packed + IPv4Address(dst_ip).packed
    checksum = -int.from_bytes(start + ends, "big") % 0xFFFF
    return start + checksum.to_bytes(2, "big") + ends + datagram


def udp_frame(sender, receiver, port, payload, vlan=None):
    return ethernet(receiver.mac, sender.mac, 0x0800, udp_packet(sender.ip, receiver.ip, port, payload), vlan)


def announcement(mac, ip, vlan=None):
    """A gratuitous ARP request."""
    address = IPv4Address(ip).packed
    request = bytes.fromhex("0001080006040001") + mac_bytes(mac) + address + bytes(6) + address
    return ethernet("ff:ff:ff:ff:ff:ff", mac, 0x0806, request, vlan)
