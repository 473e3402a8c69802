"""A stateful firewall and a NAT hand their connections to other instances."""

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
)
from tests.live.harness import wait_for
from tests.live.machine import Machine

FUNCTIONS = ("fw", "nat")
# Stands before a site's `vnfctl`. While the file `hold` exists, each copy waits to be let through or lost.
GATE = """
cd "$(dirname "$0")"
for action; do :; done
if [ "$action" = import ] && [ -e hold ]; then
    touch held.$$
    while [ -e held.$$ ]; do sleep 0.02; done
    [ ! -e lose ] || exit 1
fi
cd "$OLDPWD"
exec "$@"
"""


def test_load_spreads_and_gathers_clients_with_their_connections(lab):
    lab.build("linear,2,4")
    *clients, server = (lab.hosts[number] for number in (1, 2, 3, 4, 8))
    lab.config["functions"] = {
        "fw": {"capacity_mbps": 1.5, "run": firewall(22)},
        "nat": {"capacity_mbps": 1.5, "run": nat(2)},
    }
    lab.config["sites"] = [{"switch": 1}, {"switch": 2}]
    lab.config["timers"] = {**SHORT_TIMERS, "flow_idle_s": 30}
    lab.config["optimizer"].update(period_s=0.5, hold_s=0.5, calm_s=0)
    for name, prefix in (("fw", clients[:2]), ("nat", clients[2:])):
        for client in prefix:
            policy = lab.policy(client.node.name, [name], symmetric=True, src=client.ip, proto="tcp")
            policy["initial_mbps"] = 0.1
    lab.start_controller()
    # Each half is silent until one of the moves is over.
    first, second = ([Connection(client, server) for client in clients] for _ in range(2))
    downloads = [Download(Connection(client, server)) for client in clients]

    def each_has(count):
        """Instances, all with clients and with no state left to hand over."""
        found = [instances(lab, name).values() for name in FUNCTIONS]
        return all([each["clients"] for each in own] == [2 // count] * count for own in found)

    wait_for(lambda: each_has(1), "one instance of each function")
    for count, mbps, quiet in ((2, 0.9, first), (1, 0.02, second + first)):
        for download in downloads:
            download.mbps = mbps
        wait_for(lambda count=count: each_has(count), f"{count} of each function")
        expect_alive(*quiet)
        expect_progress(*downloads)
    assert len(events(lab, "handover")) >= 4 and events(lab, "cut") == []


def test_drains_of_instances_and_sites_lose_nothing_even_by_ssh_or_with_the_controller_killed(lab, tmp_path):
    lab.build("linear,1,3")
    staff, guest, server = lab.hosts.values()
    machine = Machine(lab, 2, tmp_path)
    (tmp_path / "gate").write_text(GATE)
    remote = machine.site
    remote["ssh"]["vnfctl"] = ["sh", str(tmp_path / "gate"), *remote["ssh"]["vnfctl"]]
    far = {"s2": {"cost": 1000}}
    lab.config["functions"] = {"fw": {"run": firewall(22), "at": far}, "nat": {"run": nat(1), "at": far}}
    lab.config["sites"] = [{"switch": 1}, remote]
    lab.config["timers"] = {**SHORT_TIMERS, "flow_idle_s": 30}
    lab.policy("staff", ["fw"], symmetric=True, src=staff.ip, proto="tcp")
    lab.policy("staff6", ["fw"], symmetric=True, src=staff.ip6, proto="tcp")
    lab.policy("guests", ["nat"], symmetric=True, src=guest.ip, proto="tcp")

    def start():
        lab.start_controller(wait=False)
        lab.wait_until_ready(switches=2, links=1)

    def connect():
        return [Connection(staff, server), Connection(guest, server)]

    def in_use():
        return {name for function in FUNCTIONS for name in holders(lab, function)}

    def nothing_is_lost():
        expect_alive(*quiet)
        expect_progress(*downloads)
        assert events(lab, "cut") == []

    start()
    quiet = [*connect(), Connection(staff, server, address=server.ip6)]
    downloads = [Download(each) for each in connect()]

    drained = in_use()
    for name in drained:
        lab.api(f"/v1/instances/{name}/drain", "POST")
    wait_for(lambda: not any(name in space for name in drained for space in faults.namespaces()), "stops")
    assert machine.instances() == []
    nothing_is_lost()

    def held_copies():
        return wait_for(lambda: len(held := list(tmp_path.glob("held.*"))) == 2 and held, "a copy of each")

    # The controller dies when the flows have moved, and the new instances lack the latest connections.
    (tmp_path / "hold").touch()
    lab.api("/v1/sites/s1/drain", "POST")
    copies = held_copies()
    quiet += connect()
    for each in copies:
        each.unlink()
    copies = held_copies()
    assert all("-s2-" in name for name in in_use()) and events(lab, "cut") == []
    lab.kill_controller()
    (tmp_path / "lose").touch()
    for each in (tmp_path / "hold", *copies):
        each.unlink()
    start()
    assert (done := lab.vnfctl("drain", "--site", "s1", "--wait", 30)).returncode == 0, done.stderr
    assert faults.namespaces() == [] and len(machine.instances()) == 2
    nothing_is_lost()

    lab.api("/v1/sites/s1/drain", "DELETE")
    lab.config["sites"].remove(remote)
    lab.reload()
    wait_for(lambda: not machine.instances(), "the removed site's instances to be stopped")
    nothing_is_lost()
