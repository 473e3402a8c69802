"""One switch with fixed rules and no controller: h1 and h3 are clients, and h2 is the server."""

import os
import socket
import sys
from pathlib import Path

from mininet_topos.shapes import Shape
from ryu_vnf_app.model.config import FunctionConfig, Site
from ryu_vnf_app.vnf import make_driver
from ryu_vnf_app.vnf.driver import InstanceSpec
from ryu_vnf_app.vnf.processes import run

RELAY = [sys.executable, str(Path(__file__).with_name("relay_program.py")), "{in}", "{out}"]


def build(lab, state_dir=None, **site):
    """Returns the site's driver."""
    lab.build(Shape(1, [], [1, 1, 1]))
    for host in lab.hosts.values():
        steps = [
            f"neighbour add {address} lladdr {other.mac} dev {host.interface}"
            for other in lab.hosts.values()
            for address in (other.ip, other.ip6)
            if other is not host
        ]
        run(host.entering(["ip", "-batch", "-"]), "\n".join(steps))
    return make_driver(Site(switch=1, **site), 1, state_dir)


def spec(program, id="one", addresses=(), **settings):
    return InstanceSpec(id, "f", FunctionConfig(run=program, **settings), 1, "r1", addresses)


def set_rules(*rules):
    run(["ovs-ofctl", "-O", "OpenFlow13", "--bundle", "replace-flows", "s1", "-"], "\n".join(rules))
    run(["ovs-appctl", "revalidator/purge"])


def put_inline(lab, instance):
    first, second = instance.ports
    back = [f"in_port={first},dl_dst={lab.hosts[n].mac},actions={n}" for n in (1, 3)]
    requests = [f"in_port={n},actions={first}" for n in (1, 3)]
    set_rules(*requests, f"in_port={second},actions=2", f"in_port=2,actions={second}", *back)


def leftovers():
    """The namespaces, interfaces and switch ports of instances."""
    interfaces = [name for _, name in socket.if_nameindex()] + run(["ovs-vsctl", "list-ports", "s1"]).split()
    return os.listdir("/run/netns") + [name for name in interfaces if name.startswith(("vnf", "ex"))]
