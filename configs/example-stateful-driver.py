#!/usr/bin/env python3
"""A driver whose instances hand their state over. It adds to example-driver.py, which must lie beside it.

The function is a gate for IPv4: a server may send only to a client that has sent to it within three hours.
Its state is the set of those pairs of addresses. docs/developers/driver-protocol.md describes the actions.
"""

import json
import runpy
import sys
from ipaddress import ip_address, ip_network
from pathlib import Path
from types import SimpleNamespace

base = SimpleNamespace(**runpy.run_path(str(Path(__file__).with_name("example-driver.py"))))

GATE = """table bridge gate {{
    set pairs {{ type ipv4_addr . ipv4_addr; flags dynamic, timeout; timeout 3h; }}
    chain judge {{
        type filter hook forward priority filter
        iifname {first} update @pairs {{ ip saddr . ip daddr }} accept
        ip daddr . ip saddr != @pairs drop
    }}
}}"""


def nft(request, command):
    return base.call("ip", "netns", "exec", base.name_of(request), "nft", "--json", command)


def pairs_of(request):
    members = json.loads(nft(request, "list set bridge gate pairs"))["nftables"][1]["set"].get("elem", [])
    return [member["elem"]["val"]["concat"] for member in members]


def selected(request):
    def within(client, key):
        return any(ip_address(client) in ip_network(prefix) for prefix in request[key])

    return [p for p in pairs_of(request) if within(p[0], "clients") and not within(p[0], "excepted")]


def change(request, verb, pairs):
    for first in range(0, len(pairs), 1000):  # an argument's length is limited
        members = ", ".join(f"{ip_address(a)} . {ip_address(b)}" for a, b in pairs[first : first + 1000])
        nft(request, f"{verb} element bridge gate pairs {{ {members} }}")


def listed(pairs):
    return {"connections": [{"client": client, "server": server} for client, server in pairs]}


def start(request):
    answer = base.start(request)
    nft(request, GATE.format(first=answer["ports"][0]))
    return answer


def list_instances(request):
    return {**base.list_instances(request), "actions": ["connections", "export", "import", "forget"]}


def connections(request):
    return listed(pairs_of(request))


def export_state(request):
    return {"state": json.dumps({"version": 1, "pairs": selected(request)})}


def import_state(request):
    """Adding a pair twice does no harm, and nor does a packet that comes before its pair."""
    state = json.loads(request["state"])
    if state["version"] != 1:
        sys.exit(f"cannot read state of version {state['version']}")
    change(request, "add", state["pairs"])
    return listed([])


def forget(request):
    """A pair has no ports and no NAT address, so a request that asks about those keeps it."""
    pairs = selected(request) if request["rules"] is None and request["address"] is None else []
    change(request, "delete", pairs)
    return listed(pairs)


if __name__ == "__main__":
    actions = {
        "start": start,
        "stop": base.stop,
        "list": list_instances,
        "counters": base.counters,
        "connections": connections,
        "export": export_state,
        "import": import_state,
        "forget": forget,
    }
    print(json.dumps({"version": 1, **actions[sys.argv[-1]](json.load(sys.stdin))}))
