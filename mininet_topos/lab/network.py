"""A Mininet network on a private Open vSwitch. Use it only inside `run_isolated`."""

from __future__ import annotations

import resource
from collections import defaultdict
from collections.abc import Iterable, Sequence
from ipaddress import IPv4Address
from pathlib import Path
from typing import Any

from mininet_topos.lab.isolation import LAB_DIR
from mininet_topos.lab.shaping import LACKING, LINK_OPTIONS, kernel_has, queue_commands
from mininet_topos.lab.system import import_mininet
from mininet_topos.shapes import Shape
from mininet_topos.topo_file import CustomShape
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
    return name_switches(
        {n: (name, shape.places.get(n, {}).get("label")) for n, name in shape.bridges.items()}
    )


class Network:
    """The user's own `Topo`; or else switches sN, and hosts hN with addresses 10.0.0.N/8 and fd00::N/64.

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
        self._bridges = shape.bridges
        self.kernel = kernel is not False and has_kernel_datapath()
        if kernel and not self.kernel:
            raise RunError("this kernel has no Open vSwitch datapath")
        self._of_switches = {
            "datapath": "kernel" if self.kernel else "user",
            "protocols": "OpenFlow13",
            "batch": True,
        }
        self.net = Mininet(switch=OVSSwitch, controller=None, autoSetMacs=True)
        remote = self.net.addController("c0", controller=RemoteController, port=controller[1])
        remote.ip = controller[0]  # as an argument, an IPv6 address would be taken for HOST:PORT
        self.trunks: list[Any] = []
        self._queues_wanted: set[str] = set()
        # By datapath id and port. A veth pair claims 10 Gbit/s, so the controller must be told.
        self.port_mbps = defaultdict[int, dict[int, float]](dict)
        if isinstance(shape, CustomShape):
            self._add_custom(shape)
        else:
            self._add_numbered()
        for number, names in names_in(shape).items():  # for `link` and `switch` at Mininet's prompt
            for name in (names.shown, as_word(names.shown)):
                self.net.nameToNode.setdefault(name, self.net[self._bridges[number]])

    def _add_numbered(self) -> None:
        shape, net = self.shape, self.net
        for name in self._bridges.values():
            net.addSwitch(name, **self._of_switches)
        for number, at in enumerate(shape.hosts, 1):
            host = net.addHost(f"h{number}", ip=f"{IPv4Address('10.0.0.0') + number}/8")
            net.addLink(host, net[f"s{at}"], port2=self.free_port(at))
        for index, (a, b) in enumerate(shape.links):
            self.trunks.append(
                net.addLink(f"s{a}", f"s{b}", port1=self.free_port(a), port2=self.free_port(b))
            )
            self._note_speed(self.trunks[-1], shape.bandwidths_mbps.get(index))
        self._queues_wanted = {"htb"} if shape.bandwidths_mbps else set()
        self._queues_wanted |= {"netem"} if shape.delays_ms else set()

    def _add_custom(self, shape: CustomShape) -> None:
        """As `mn --custom --link tc` would, but on this Open vSwitch."""
        from mininet.link import TCLink

        topo, net = shape.topo, self.net
        self._taken |= shape.used_ports
        try:
            for name in topo.hosts():
                net.addHost(name, **topo.nodeInfo(name))
            for name in topo.switches():
                net.addSwitch(name, **{**topo.nodeInfo(name), **self._of_switches})
            for *_, options in topo.links(sort=True, withInfo=True):
                wanted = {queue for queue, keys in LINK_OPTIONS.items() if any(map(options.get, keys))}
                self._queues_wanted |= wanted
                link = net.addLink(**{"cls": TCLink if wanted else None, **options})
                self._note_speed(link, options.get("bw"))
                if topo.isSwitch(options["node1"]) and topo.isSwitch(options["node2"]):
                    self.trunks.append(link)
        except Exception as error:  # Mininet raises no kind of its own
            raise RunError(f"Mininet cannot build this topology: {str(error).strip()}") from None

    def _note_speed(self, link: Any, mbps: float | None) -> None:
        for end in (link.intf1, link.intf2):
            if mbps and end.node.name in self._bridges.values():
                self.port_mbps[int(end.node.dpid, 16)][end.node.ports[end]] = mbps

    @property
    def has_netem(self) -> bool:
        return kernel_has("netem")

    def shortcomings(self) -> list[str]:
        lacking = sorted(queue for queue in self._queues_wanted if not kernel_has(queue))
        return [f"this kernel has no {queue}, so the links do not get {LACKING[queue]}" for queue in lacking]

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
            steps = [f"ethtool -K {name} tx off" for name in host.intfNames()]
            if not isinstance(self.shape, CustomShape):
                steps.append(f"ip address add fd00::{number}/64 dev {host.intf()} nodad")
            host.sendCmd("; ".join(steps) or "true")
        for host in self.net.hosts:
            host.waitOutput()
        self.net.start()
        self._shape_trunks()

    def attach(self, switch: int, interfaces: Sequence[tuple[str, int]]) -> None:
        """Adds interfaces of the lab's own namespace to a running switch, each with its port number."""
        words = []
        for name, port in interfaces:
            words += [
                "--",
                "add-port",
                self._bridges[switch],
                name,
                "--",
                "set",
                "Interface",
                name,
                f"ofport_request={port}",
            ]
        run(["ovs-vsctl", *words])

    def _shape_trunks(self) -> None:
        bandwidths, delays = self.shape.bandwidths_mbps, self.shape.delays_ms
        steps = [
            f"{step}\n"
            for index, trunk in enumerate(self.trunks)
            for end in (trunk.intf1, trunk.intf2)
            for step in queue_commands(end.name, bandwidths.get(index), delays.get(index))
        ]
        run(["tc", "-batch", "-"], "".join(steps))


def namespace_of(host: Any) -> Path:
    return Path(f"/proc/{host.pid}/ns/net")
