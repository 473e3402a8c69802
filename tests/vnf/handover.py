"""Two instances of one function, `one` and `two`, and the steps of a move between them."""

import sys
from ipaddress import IPv4Address, ip_network

from ryu_vnf_app.model.config import Site
from ryu_vnf_app.vnf import make_driver
from ryu_vnf_app.vnf.driver import Selection, translated_mac
from ryu_vnf_app.vnf.processes import run
from tests.vnf.bench import build, put_inline, set_rules, spec

# The first is longer as text than a client's address, so the NAT must shift FTP's sequence numbers.
PUBLIC, SPARE = IPv4Address("10.0.9.100"), IPv4Address("10.0.9.101")
NAT = {"kind": "nat", "addresses": [PUBLIC, SPARE]}
EVERYONE = Selection((ip_network("10.0.0.0/24"), ip_network("fd00::/64")))
VNFCTL = [sys.executable, "-m", "ryu_vnf_app.cli", "driver"]


def firewall(*rules, default="accept"):
    return {"kind": "stateful-firewall", "rules": list(rules), "default": default}


def spec_of(program, id="one"):
    return spec(program, id, tuple((program or {}).get("addresses", ())))


def through_vnfctl():
    """The site's driver as SSH reaches it, without the SSH."""
    return make_driver(Site(switch=1, driver="command", command=VNFCTL), 1, None)


def inside(instance, *argv, text=""):
    return run(["ip", "netns", "exec", f"vnf-1-{instance}", *argv], text)


def table_of(instance):
    """The lines of conntrack-tools, which do not depend on our own reading of the table."""
    return inside(instance, "conntrack", "-L").splitlines()


def steer(lab, instance, addresses=(PUBLIC, PUBLIC)):
    """A NAT gives these addresses to h1 and to h3."""
    if not instance.addresses:
        put_inline(lab, instance)
        return
    (first, second), server = instance.ports, lab.hosts[2]
    rules = [f"in_port={second},actions=mod_dl_dst:{server.mac},2", f"in_port=2,actions={second}"]
    for port, address in zip((1, 3), addresses):
        client, mac = lab.hosts[port], translated_mac(address).hex(":")
        server.run("ip", "neighbour", "replace", address, "lladdr", mac, "dev", server.interface)
        rules.append(f"in_port={port},ip,actions=mod_dl_dst:{mac},{first}")
        rules.append(f"in_port={first},ip,nw_dst={client.ip},actions=mod_dl_dst:{client.mac},{port}")
    set_rules(*rules)


class Pair:
    """Traffic begins at `one`."""

    def __init__(self, lab, program, other=None, **site):
        self.lab, self.driver = lab, build(lab, **site)
        self.client, self.server, self.neighbour = lab.hosts.values()
        self.ends = self.client, self.server
        self.driver.running()  # as a controller does first
        programs = {"one": program, "two": other or program}
        self.instances = {id: self.driver.start(spec_of(each, id)) for id, each in programs.items()}
        self.steer("one")

    def steer(self, instance, **options):
        steer(self.lab, self.instances[instance], **options)

    def copy(self, final=False, source="one", target="two", selection=EVERYONE):
        return self.driver.import_state(target, self.driver.export_state(source, selection), final)

    def move(self, source="one", target="two"):
        assert self.copy(False, source, target) == []
        self.steer(target)
        assert self.copy(True, source, target) == []
        return self.driver.forget(source, EVERYONE)
