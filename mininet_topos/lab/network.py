"""A Mininet network on a private Open vSwitch. Use it only inside `run_isolated`."""

from __future__ import annotations

import resource
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import partial
from ipaddress import IPv4Address
from pathlib import Path
from typing import Any

from mininet_topos.lab.isolation import LAB_DIR
from mininet_topos.lab.system import import_mininet
from mininet_topos.shapes import Shape
from ryu_vnf_app.model.errors import RunError
from ryu_vnf_app.model.switch_names import Names, as_word, name_switches
from ryu_vnf_app.vnf.driver import DriverError
from ryu_vnf_app.vnf.processes import run

TRUNK_MTU = 1600  # a full-size packet, a host's own VLAN tag and a label


def start_open_vswitch() -> None:
    daemon = ["--pidfile", "--detach", "--log-file"]
    run(["ovsdb-tool", "create", f"{LAB_DIR}/conf.db"])
    run(["ovsdb-server", f"{LAB_DIR}/conf.db", f"--remote=punix:{LAB_DIR}/db.sock", *daemon])
    run(["ovs-vsctl", "--no-wait", "init"])
    run(["ovs-vswitchd", *daemon])


def has_kernel_datapath() -> bool:
    try:
        run(["ovs-dpctl", "add-dp", "trial"])
        run(["ovs-dpctl", "del-dp", "trial"])
    except DriverError:
        return False
    return True


def names_in(shape: Shape) -> dict[int, Names]:
    """As the controller will name its switches."""
    numbers = range(1, shape.switches + 1)
    return name_switches({n: (f"s{n}", shape.places.get(n, {}).get("label")) for n in numbers})


class Network:
    """Switches sN, and hosts hN with addresses 10.0.0.N/8 and fd00::N/64.

    Hosts take the lowest port numbers of their switch, then trunks; both skip the `reserved` ones.
    """

    def __init__(
        self,
        shape: Shape,
        controller: tuple[str, int] = ("127.0.0.1", 6653),
        reserved: Iterable[tuple[int, int]] = (),
        kernel: bool | None = None,
    ) -> None:
        import_mininet()
        from mininet.log import setLogLevel
        from mininet.net import Mininet
        from mininet.node import OVSSwitch, RemoteController

        most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (min(most, 65536), most))
        Mininet.inited = True  # or it would raise limits of the whole machine, for good
        setLogLevel("critical")
        start_open_vswitch()
        self.shape, self._taken = shape, set(reserved)
        self.has_netem = False  # until links have been given their delays
        self.kernel = kernel is not False and has_kernel_datapath()
        if kernel and not self.kernel:
            raise RunError("this kernel has no Open vSwitch datapath")
        datapath = "kernel" if self.kernel else "user"
        switch = partial(OVSSwitch, datapath=datapath, protocols="OpenFlow13", batch=True)
        self.net = Mininet(switch=switch, controller=None, autoSetMacs=True)
        remote = self.net.addController("c0", controller=RemoteController, port=controller[1])
        remote.ip = controller[0]  # as an argument, an IPv6 address would be taken for HOST:PORT
        for number in range(1, shape.switches + 1):
            self.net.addSwitch(f"s{number}")
        for number, at in enumerate(shape.hosts, 1):
            host = self.net.addHost(f"h{number}", ip=f"{IPv4Address('10.0.0.0') + number}/8")
            self.net.addLink(host, self.net[f"s{at}"], port2=self.free_port(at))
        self.trunks: list[Any] = [
            self.net.addLink(f"s{a}", f"s{b}", port1=self.free_port(a), port2=self.free_port(b))
            for a, b in shape.links
        ]
        for number, names in names_in(shape).items():  # for `link` and `switch` at Mininet's prompt
            for name in (names.shown, as_word(names.shown)):
                self.net.nameToNode.setdefault(name, self.net[f"s{number}"])

    def free_port(self, switch: int) -> int:
        port = next(port for port in range(1, 65280) if (switch, port) not in self._taken)
        self._taken.add((switch, port))
        return port

    def start(self) -> None:
        ends = [end.name for link in self.trunks for end in (link.intf1, link.intf2)]
        run(["ip", "-batch", "-"], "".join(f"link set {end} mtu {TRUNK_MTU}\n" for end in ends))
        self.net.build()
        for number, host in enumerate(self.net.hosts, 1):
            # The userspace datapath passes unfinished checksums on as they are, and TCP would hang.
            host.sendCmd(
                f"ethtool -K {host.intf()} tx off; ip address add fd00::{number}/64 dev {host.intf()} nodad"
            )
        for host in self.net.hosts:
            host.waitOutput()
        self.net.start()
        self._delay_trunks()

    def attach(self, switch: int, interfaces: Sequence[tuple[str, int]]) -> None:
        """Adds interfaces of the lab's own namespace to a running switch, each with its port number."""
        words = []
        for name, port in interfaces:
            words += [
                "--",
                "add-port",
                f"s{switch}",
                name,
                "--",
                "set",
                "Interface",
                name,
                f"ofport_request={port}",
            ]
        run(["ovs-vsctl", *words])

    def _delay_trunks(self) -> None:
        steps = [
            f"qdisc replace dev {end} root netem delay {delay_ms:.3f}ms limit 10000\n"
            for index, delay_ms in self.shape.delays_ms.items()
            for end in (self.trunks[index].intf1, self.trunks[index].intf2)
        ]
        with suppress(DriverError):  # not every kernel has netem
            run(["tc", "-batch", "-"], "".join(steps))
            self.has_netem = bool(steps)


def namespace_of(host: Any) -> Path:
    return Path(f"/proc/{host.pid}/ns/net")
