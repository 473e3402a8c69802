"""Records release 10c2b77 with open connections through its stateful firewall and its NAT.

It runs that release in that release's own simulation, as `record.py` does for an earlier one:

    PYTHONHASHSEED=0 PYTHONPATH=RELEASE python record_connections.py

The format is that of `record.py`, and `connections` lists what the instances track, in the form of `flows`.
The rules of those marked `quiet` have expired.
"""

import json
import tempfile
from pathlib import Path

from record import FORMAT, dumps, spell

from ryu_vnf_app.steering.entries import Group, Rule
from tests.controller.simulation import Network
from tests.controller.traffic import Datagram

RELEASE = "10c2b77"
SERVER, PORT = 7, 80
TALKING, QUIET = (1, 3, 5), (2, 4, 6)


def observe(net, client):
    request = Datagram(net.hosts[client], net.hosts[SERVER], PORT)
    crossed = net.deliveries(request)[SERVER]
    alias = net.aliases[request]
    record = {"src": client, "dst": SERVER, "port": PORT, "crossed": crossed}
    record["crossed_back"] = net.deliveries(request.answer(alias))[client]
    return {**record, "seen_as": str(alias.ip)} if alias else record


def describe(running):
    record = {"id": running.id, "function": running.function, "switch": running.dpid, "ports": running.ports}
    return {**record, "addresses": list(map(str, running.addresses)), "revision": running.revision}


def record(state_dir):
    net = Network(0, [(1, 2), (2, 3)], [1] * 6 + [3], state_dir)
    net.config["functions"] = {
        "fw": {"run": {"kind": "stateful-firewall"}},
        "nat": {"run": {"kind": "nat", "addresses": [f"10.0.9.{number}" for number in (1, 2, 3, 4)]}},
    }
    net.config["sites"] = [{"switch": 1}, {"switch": 3}]
    chains = {"staff": ["fw"], "guests": ["nat"], "lab": ["fw", "nat"]}
    for (name, chain), clients in zip(chains.items(), zip(TALKING, QUIET)):
        for client in clients:
            match = {"src": f"10.0.0.{client}", "dst": f"10.0.0.{SERVER}"}
            net.policy(f"{name}-{client}", chain, match, symmetric=True)
    net.start()
    net.streams = [(net.hosts[client], net.hosts[SERVER], PORT, 0.02) for client in TALKING + QUIET]
    net.settle()
    quiet = [{**observe(net, client), "quiet": True} for client in QUIET]
    del net.streams[len(TALKING) :]
    silent = {str(net.hosts[client].ip) for client in QUIET}
    net.until(lambda: silent.isdisjoint(each.src for each in net.operations.flows()), 60)
    net.settle()
    assert not net.operations.alarms(), net.operations.alarms()
    net.kill()
    flows = [observe(net, client) for client in TALKING]
    entries = [(dpid, each) for dpid in net.switches for each in net.switches[dpid].entries.values()]
    return {
        "format": FORMAT,
        "release": RELEASE,
        "trunks": net.trunks,
        "hosts": [[number, *host.at, [0]] for number, host in net.hosts.items()],
        "instances": list(map(describe, net.managed.values())),
        "config": net.config,
        "state": json.loads((state_dir / "state.json").read_text()),
        "rules": sorted(
            [dpid, each.priority, spell(each.match), spell(each.actions), f"{each.cookie:x}"]
            for dpid, each in entries
            if isinstance(each, Rule)
        ),
        "groups": sorted(
            [dpid, each.id, each.type, [[spell(b.actions), b.weight, b.watch_port] for b in each.buckets]]
            for dpid, each in entries
            if isinstance(each, Group)
        ),
        "flows": flows,
        "questions": [],
        "connections": flows + quiet,
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        Path(__file__).with_name(f"{RELEASE}-connections.json").write_text(dumps(record(Path(folder))))
