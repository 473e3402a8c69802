#!/usr/bin/env python3
"""An executable for `driver: command`. docs/developers/driver-protocol.md describes the protocol.

Each instance is a network namespace that joins two ports of the local Open vSwitch and counts what
passes. For containers or virtual machines, replace `boot` and `shut_down`.
"""

import hashlib
import json
import subprocess
import sys
from pathlib import Path

RECORDS = Path("/run/ryu-vnf-app/example-driver")


def call(*argv, check=True):
    done = subprocess.run(argv, stdout=subprocess.PIPE, text=True)
    if check and done.returncode:
        sys.exit(1)  # the controller reports the last lines of standard error
    return done.stdout


def name_of(request):
    """Ids come from users, so they stay out of interface and file names."""
    return "ex" + hashlib.sha256(f"{request['switch']} {request['id']}".encode()).hexdigest()[:10]


def boot(name, bridge, ports):
    call("ip", "netns", "add", name)
    call("ip", "netns", "exec", name, "sysctl", "-qew", "net.ipv6.conf.default.disable_ipv6=1")
    call("ip", "-n", name, "link", "add", "wire", "up", "type", "bridge", "mcast_snooping", "0")
    for port in ports:
        call("ip", "link", "add", port, "type", "veth", "peer", "name", port, "netns", name)
        call("sysctl", "-qew", f"net.ipv6.conf.{port}.disable_ipv6=1")
        call("ip", "netns", "exec", name, "ethtool", "-K", port, "tx", "off")
        call("ip", "-n", name, "link", "set", port, "master", "wire", "up")
        call("ip", "-n", name, "link", "set", port, "type", "bridge_slave", "learning", "off")
        call("ip", "link", "set", port, "up")
        call("ovs-vsctl", "add-port", bridge, port)


def shut_down(name, ports):
    for port in ports:
        call("ovs-vsctl", "--if-exists", "del-port", port)
        call("ip", "link", "delete", port, check=False)
    call("ip", "netns", "delete", name, check=False)


def start(request):
    name, wanted = name_of(request), f'datapath_id="{request["switch"]}"'
    bridge = call("ovs-vsctl", "--bare", "--columns=name", "find", "Bridge", wanted).strip()
    if not bridge:
        sys.exit(f"no bridge here has datapath id {request['switch']}")
    ports = [name + side for side in ("a" if request["tap"] else "ab")]
    RECORDS.mkdir(parents=True, exist_ok=True)
    save(name, {**request, "ports": ports, "alive": False})  # first, so that `list` shows a start cut short
    boot(name, bridge, ports)
    save(name, {**request, "ports": ports, "alive": True})
    return {"ports": ports}


def save(name, record):
    (RECORDS / name).write_text(json.dumps(record))
    (RECORDS / name).replace(RECORDS / f"{name}.json")


def stop(request):
    name = name_of(request)
    shut_down(name, [name + "a", name + "b"])
    (RECORDS / f"{name}.json").unlink(missing_ok=True)
    return {}


def list_instances(request):
    records = [json.loads(file.read_text()) for file in RECORDS.glob("*.json")]
    for record in records:
        record["alive"] &= Path("/run/netns", name_of(record)).exists()
    return {"instances": [record for record in records if record["switch"] == request["switch"]]}


def counters(request):
    links = json.loads(call("ip", "-n", name_of(request), "-s", "-json", "link", "show", "type", "veth"))
    return {"counters": {"passed_packets": sum(link["stats64"]["rx"]["packets"] for link in links)}}


if __name__ == "__main__":
    actions = {"start": start, "stop": stop, "list": list_instances, "counters": counters}
    print(json.dumps({"version": 1, **actions[sys.argv[-1]](json.load(sys.stdin))}))
