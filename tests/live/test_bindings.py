"""Connections through stateful functions outlive their rules, and changes of the configuration."""

import select

from mininet_topos.shapes import Shape
from ryu_vnf_app.vnf.processes import run
from tests.live import faults
from tests.live.connections import (
    SHORT_TIMERS,
    Connection,
    Download,
    events,
    expect_alive,
    expect_progress,
    firewall,
    holders,
    instances,
    nat,
    wait_for_silence,
)
from tests.live.harness import wait_for

SERVICE = "10.0.0.100"


def balance_to(balancer, server):
    """Direct server return: the balancer has the service's address, and only changes MAC addresses."""
    balancer.run("ip", "address", "add", f"{SERVICE}/32", "dev", balancer.interface)
    server.run("sysctl", "-w", "net.ipv4.conf.all.arp_ignore=1", "net.ipv4.conf.all.arp_announce=2")
    server.run("ip", "address", "add", f"{SERVICE}/32", "dev", "lo")
    hook = f'type filter hook ingress device "{balancer.interface}" priority 0'
    rewrite = f"ether daddr set {server.mac} ether saddr set {balancer.mac}"
    rule = f'ip daddr {SERVICE} {rewrite} fwd to "{balancer.interface}"'
    balancer.run("nft", f"table netdev balancer {{ chain in {{ {hook}; {rule}; }}; }}")


def put_on_vlan(lab, host, switch, vlan):
    """Behind an access port of an ordinary switch, since not every kernel has 802.1Q devices."""
    bridge, (_, trunk) = f"access-{host.node.name}", lab.cable(switch)
    steps = [
        f"del-port {host.port_name}",
        f"add-br {bridge}",
        f"set Bridge {bridge} datapath_type={'system' if lab.network.kernel else 'netdev'}",
        f"add-port {bridge} {host.port_name} tag={vlan}",
        f"add-port {bridge} {trunk} trunks={vlan}",
    ]
    run(["ovs-vsctl", *" -- ".join(steps).split()])


def test_quiet_sessions_outlive_their_rules_a_move_and_a_restart_without_a_store(lab):
    lab.build(Shape(2, [(1, 2)], [1] * 7 + [2] * 4))
    *clients, guest, server, balancer, backend, guests_server = lab.hosts.values()
    staff, translated, balanced = clients[:2], clients[2:4], clients[4:]
    balance_to(balancer, backend)
    put_on_vlan(lab, guest, 1, 30)
    put_on_vlan(lab, guests_server, 2, 30)
    lab.config["functions"] = {
        "fw": {"capacity_mbps": 10, "min_instances": 2, "run": firewall(22)},
        "nat": {"capacity_mbps": 10, "min_instances": 2, "run": nat(4)},
        "count": {"run": {"kind": "counter"}},
    }
    lab.config["sites"] = [{"switch": 1}, {"switch": 2}]
    lab.config["timers"] = SHORT_TIMERS
    # No two clients fit into one instance, and they stay apart, so a packet could reach the wrong one.
    lab.config["optimizer"]["state_cost"] = 1e6
    for name, chain, hosts in (
        ("staff", ["fw", "count"], staff),
        ("balanced", ["fw"], balanced),
        ("translated", ["nat"], [*translated, guest]),
    ):
        for host in hosts:
            policy = lab.policy(f"{name}-{host.node.name}", chain, symmetric=True, src=host.ip, proto="tcp")
            policy["initial_mbps"] = 6
    lab.stores = False
    lab.start_controller()
    for host in (backend, guests_server):
        host.wire().send(faults.announcement(host.mac, host.ip))
    busy = [Download(Connection(client, server)) for client in (*staff, *translated)]
    plain = [each.connection for each in busy]
    sessions = [
        *plain,
        *(Connection(client, backend, address=SERVICE) for client in balanced),
        Connection(guest, guests_server),
    ]
    for each in busy:
        each.finish()
    expect_alive(*sessions)
    assert [each.seen_as.startswith("10.0.9.") for each in sessions] == [0, 0, 1, 1, 0, 0, 1]
    assert [host["vlan"] for host in lab.api("/v1/hosts") if host["mac"] == guest.mac] == [30]
    assert len(holders(lab, "fw")) > 1 and len(holders(lab, "nat")) > 1

    def fall_silent():
        wait_for_silence(lab)
        wait_for(lambda: not instances(lab, "count"), "an idle instance without state to be stopped")

    fall_silent()
    expect_alive(*plain[::2], first="client")
    expect_alive(*sessions)

    for host in (staff[0], translated[0]):
        host.move(2)
        host.wire().send(faults.announcement(host.mac, host.ip))
    expect_alive(*sessions)

    fall_silent()
    assert events(lab, "cut") == []
    lab.kill_controller()
    lab.start_controller()
    expect_alive(*plain[1::2], first="client")
    expect_alive(*sessions)
    assert events(lab, "cut") == []


def test_changes_and_upgrades_cut_only_what_the_new_rules_refuse(lab):
    lab.build("linear,2,2")
    staff, guest, watched, server = lab.hosts.values()

    def program(script):
        return {"kind": "command", "forward": True, "argv": ["sh", "-c", script]}

    functions = lab.config["functions"] = {
        "fw": {"run": firewall(22, 23)},
        "nat": {"run": nat(2)},
        "ids": {"run": program("sleep 1000")},
        "spare": {"run": {"kind": "counter"}, "min_instances": 2},
    }
    tap = lab.appliance("tap-a", "tap", 2, ports=1, tap=True)
    lab.config["sites"] = [{"switch": 1}, {"switch": 2}]
    lab.config["timers"] = {**SHORT_TIMERS, "flow_idle_s": 30}
    for name, host in (("fw", staff), ("nat", guest), ("ids", watched)):
        lab.policy(name, [name], symmetric=True, src=host.ip, proto="tcp")
    lab.start_controller()

    def reload():
        lab.write_config()
        return lab.vnfctl("reload", "--wait", 30)

    accepted, refused = ([Connection(staff, server, port) for _ in range(3)] for port in (22, 23))
    tapped, untapped = (Connection(guest, server, port) for port in (80, 22))
    downloads = [Download(Connection(host, server)) for host in (staff, guest, watched)]
    before = {name: instances(lab, name).keys() for name in functions}

    # A rule changes, and a tap comes behind the NAT.
    functions["fw"]["run"] = firewall(22, 443)
    lab.policy("tapped", ["nat", "tap"], symmetric=True, src=guest.ip, proto="tcp", dst_port=80)
    lab.config["policies"].insert(0, lab.config["policies"].pop())
    assert (done := reload()).returncode == 0, done.stderr
    for each in refused:
        each.server_end.send(b"late")
        each.client_end.send(b"late")
    later = Connection(guest, server, 80)
    expect_alive(*accepted, tapped, untapped, later, Connection(staff, server, 443))
    (cut,) = events(lab, "cut")
    assert f"3 connections of {staff.ip}" in cut and "refuse" in cut
    for each in (tapped, later):
        port = each.server_end.getpeername()[1]
        wait_for(lambda e=each, p=port: (e.seen_as, server.ip, 6, p, 80) in tap.headers(), "the tap's copy")

    # The tap goes again, and a new version of a program does not start.
    del lab.config["policies"][0]
    functions["ids"]["run"] = program("echo bad rules file >&2; exit 1")
    assert (done := reload()).returncode == 1 and "bad rules file" in done.stderr, done
    assert "bad rules file" in faults.wait_for_alarm(lab, "upgrade")
    faults.wait_until_settled(lab)
    expect_alive(*accepted, tapped, untapped, later, Connection(watched, server, 80))
    expect_progress(*downloads)
    assert before["ids"] <= instances(lab, "ids").keys()

    functions["ids"]["run"] = program("sleep 2000")
    assert (done := reload()).returncode == 0, done.stderr
    assert not before["ids"] & {name for name, each in instances(lab, "ids").items() if each["flows"]}
    expect_progress(*downloads)
    assert faults.alarms(lab, "upgrade") == [] and events(lab, "cut") == [cut]
    assert all(instances(lab, name).keys() == before[name] for name in ("fw", "nat"))

    # Both ends have repeated their words for all that time.
    assert not select.select([end for e in refused for end in (e.client_end, e.server_end)], [], [], 0)[0]
    spares = instances(lab, "spare").values()
    assert sorted((int(each["switch"], 16), each["state"]) for each in spares) == [(1, "up"), (2, "up")]
