"""A network namespace that does one function's work, joined to the outside by one or two veth pairs."""

from __future__ import annotations

import json
import logging
import os
import signal
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from ipaddress import IPv4Address
from pathlib import Path
from typing import Any

from ryu_vnf_app.model.config.programs import Counter, Limiter, Nat, Program, StatefulFirewall
from ryu_vnf_app.vnf.conntrack.entries import IDLE_S
from ryu_vnf_app.vnf.driver import DriverError
from ryu_vnf_app.vnf.fence import require_mandate
from ryu_vnf_app.vnf.processes import locate, run, wait_until
from ryu_vnf_app.vnf.rules import (
    FIREWALL_HELPERS,
    FIRST,
    NAT_HELPERS,
    SECOND,
    Helper,
    helper_rules,
    replacement,
    ruleset,
)

_QUEUE_S = 0.05
_NEXT_HOP = "169.254.0.1"
_HEADER_BYTES = 18  # Ethernet and one VLAN tag, which the MTU does not count

log = logging.getLogger(__name__)


def _counters_in(entry: dict[str, Any]) -> Iterator[tuple[str, dict[str, int]]]:
    """Of one object in nft's listing: a named counter, or a line of a firewall's rule."""
    if counter := entry.get("counter"):
        yield counter["name"], counter
    elif (rule := entry.get("rule")) and "comment" in rule:
        own = (each["counter"] for each in rule["expr"] if isinstance(each.get("counter"), dict))
        yield from ((rule["comment"], each) for each in own)


@dataclass(frozen=True)
class Namespace:
    name: str
    ports: tuple[str, ...]  # the veths' outer ends

    @property
    def path(self) -> Path:
        return Path("/run/netns", self.name)

    @property
    def interfaces(self) -> tuple[str, ...]:
        return (FIRST, SECOND)[: len(self.ports)]

    def entering(self, program: str, *arguments: str) -> list[str]:
        return ["nsenter", f"--net={self.path}", "--", locate(program) or program, *arguments]

    def create(
        self,
        program: Program,
        tap: bool,
        addresses: Sequence[IPv4Address],
        mtu: int,
        of_pid: int | None = None,
    ) -> None:
        """With one port and no `tap`, frames leave by the port that they came in on.

        With `of_pid`, that process's empty namespace is taken in place of a new one.
        """
        if len(self.ports) == 1 and isinstance(program, (Limiter, Nat, StatefulFirewall)):
            program = Counter(kind="counter")  # these need to tell requests from replies
        _require_addresses(program, addresses)
        self._wire(mtu, of_pid)
        self.apply(ruleset(program, self._exits(tap), addresses))
        steps = [f"link set {name} up" for name in ("lo", *self.interfaces)]
        if isinstance(program, StatefulFirewall):
            steps += self._bridge(mtu)
            self._track(program)
        elif isinstance(program, Nat):
            steps += self._route()
            self._track(program)
        elif isinstance(program, Limiter):
            self._shape(program.rate_mbps, mtu)
        self._inside("ip", "-batch", "-", text="\n".join(steps))

    def kind(self) -> str:
        """Which built-in function it is, by the rules that every release has given that."""
        tables = self._tables()
        if "table ip vnf" in tables:
            return "nat"
        if "table inet vnf" in tables:
            return "stateful-firewall"
        rules = self._inside("nft", "list", "table", "netdev", "vnf")
        if 'counter name "dropped"' in rules:
            return "firewall"
        return "counter" if "counter" in rules else "limiter"

    def change(self, program: Program, tap: bool, addresses: Sequence[IPv4Address], mtu: int) -> None:
        """To another program of its kind. Packets meet either the old one or the new one."""
        if isinstance(program, Limiter):
            self._shape(program.rate_mbps, mtu, "change")
            return
        _require_addresses(program, addresses)
        if isinstance(program, (Nat, StatefulFirewall)):
            self._track(program)  # an earlier release may have started it without
        self.apply(replacement(program, self._exits(tap), addresses))

    def apply(self, rules: str) -> None:
        self._inside("nft", "-f", "-", text=rules)

    def keep_idle_connections(self) -> None:
        """The kernel keeps one for days, but only five minutes if it missed the last acknowledgement.

        It often does with a copied connection, whose windows it does not know. All other timeouts are the
        kernel's, and a connection whose ends have vanished stays listed until its time is up.
        """
        cases = ("unacknowledged", "max_retrans")
        self._set(*(f"net.netfilter.nf_conntrack_tcp_timeout_{case}={IDLE_S}" for case in cases))

    def widen(self, mtu: int) -> None:
        """Raises the MTU. The outer ends come last, so theirs shows whether all of it was done."""
        frame = mtu + _HEADER_BYTES
        for queue in json.loads(self._inside("tc", "-json", "qdisc", "show")):
            if queue["kind"] == "bfifo" and queue["options"]["limit"] < frame:
                place = ("dev", queue["dev"], "parent", queue["parent"])
                self._inside("tc", "qdisc", "change", *place, "bfifo", "limit", str(frame))
        links = json.loads(self._inside("ip", "-json", "link", "show"))
        present = {link["ifname"] for link in links}
        inner = [name for name in (*self.interfaces, "wire") if name in present]
        self._inside("ip", "-batch", "-", text="\n".join(f"link set {name} mtu {mtu}" for name in inner))
        run(["ip", "-batch", "-"], "\n".join(f"link set {port} mtu {mtu}" for port in self.ports), name="ip")

    def destroy(self) -> None:
        for ending in (signal.SIGTERM, signal.SIGKILL):
            for pid in self._processes():
                require_mandate()
                with suppress(ProcessLookupError):
                    os.kill(pid, ending)
            if wait_until(lambda: not self._processes(), 2):
                break
        # The kernel would remove the veths with the namespace, but only some time later.
        for port in self.ports:
            with suppress(DriverError):  # it may never have been made
                run(["ip", "link", "delete", port])
        if self.path.exists():
            run(["ip", "netns", "delete", self.name])

    def holds(self, pid: int) -> bool:
        try:
            return self.path.samefile(f"/proc/{pid}/ns/net")
        except OSError:
            return False

    def counters(self) -> dict[str, float]:
        found: dict[str, float] = {}
        for entry in json.loads(self._inside("nft", "--json", "--terse", "list", "ruleset"))["nftables"]:
            for name, counter in _counters_in(entry):
                for unit in ("packets", "bytes"):
                    found[f"{name}_{unit}"] = found.get(f"{name}_{unit}", 0) + counter[unit]
        if found:
            return found
        queues = json.loads(self._inside("tc", "-s", "-json", "qdisc", "show"))
        keys = {"passed_packets": "packets", "passed_bytes": "bytes", "dropped_packets": "drops"}
        return {name: sum(q[key] for q in queues if q["kind"] == "bfifo") for name, key in keys.items()}

    def _exits(self, tap: bool) -> dict[str, str | None]:
        return dict(zip(self.interfaces, [None] if tap else self.interfaces[::-1]))

    def _tables(self) -> list[str]:
        return self._inside("nft", "list", "tables").splitlines()

    def _processes(self) -> list[int]:
        return [int(name) for name in os.listdir("/proc") if name.isdigit() and self.holds(int(name))]

    def _inside(self, program: str, *arguments: str, text: str = "") -> str:
        return run(self.entering(program, *arguments), text, name=program)

    def _set(self, *settings: str) -> None:
        self._inside("sysctl", "-q", "-w", *settings)

    def _wire(self, mtu: int, of_pid: int | None) -> None:
        pairs = list(zip(self.ports, self.interfaces))
        steps = [f"netns attach {self.name} {of_pid}" if of_pid else f"netns add {self.name}"]
        for port, name in pairs:
            steps.append(f"link add {port} mtu {mtu} type veth peer name {name} mtu {mtu} netns {self.name}")
        run(["ip", "-batch", "-"], "\n".join(steps), name="ip")
        if Path("/proc/sys/net/ipv6").exists():  # or each end would announce itself
            self._set("net.ipv6.conf.all.disable_ipv6=1", "net.ipv6.conf.default.disable_ipv6=1")
            for port in self.ports:
                Path("/proc/sys/net/ipv6/conf", port, "disable_ipv6").write_text("1")
        for port, name in pairs:
            # Programs, and Open vSwitch's userspace datapath, need whole frames with finished checksums.
            run(["ethtool", "-K", port, "tx", "off"])
            self._inside("ethtool", "-K", name, "tx", "off")
        run(["ip", "-batch", "-"], "\n".join(f"link set {port} arp off up" for port in self.ports), name="ip")

    def _bridge(self, mtu: int) -> list[str]:
        """A bridge that floods, and shows its frames to the IP hooks, where connections are tracked."""
        if not Path("/proc/sys/net/bridge").exists():
            run(["modprobe", "br_netfilter"])
        hooks = ("call-iptables", "call-ip6tables", "filter-vlan-tagged")
        self._set(*(f"net.bridge.bridge-nf-{hook}=1" for hook in hooks))
        steps = [f"link add wire mtu {mtu} type bridge mcast_snooping 0"]
        for name in self.interfaces:
            steps += [f"link set {name} master wire", f"link set {name} type bridge_slave learning off"]
        return [*steps, "link set wire up"]

    def _track(self, program: Nat | StatefulFirewall) -> None:
        self.keep_idle_connections()
        if "table inet helpers" in self._tables():
            return
        if isinstance(program, Nat):
            with suppress(DriverError):  # nftables does not load these; they may also be built in
                run(["modprobe", "--all", *(f"nf_nat_{helper.name}" for helper in NAT_HELPERS)])
        self._add_helpers(NAT_HELPERS if isinstance(program, Nat) else FIREWALL_HELPERS)

    def _add_helpers(self, helpers: Sequence[Helper]) -> None:
        """Those that the kernel has. One that it lacks fails the whole call, so then each is tried alone."""
        try:
            self.apply(helper_rules(helpers))
        except DriverError as error:
            if len(helpers) == 1:
                log.warning(
                    "%s will drop the related connections of %s: %s", self.name, helpers[0].name, error
                )
                return
            for helper in helpers:
                self._add_helpers([helper])

    def _route(self) -> list[str]:
        """Whatever its address, a packet leaves by the other interface, to a made-up next hop."""
        filters = [f"net.ipv4.conf.{name}.rp_filter=0" for name in ("all", *self.interfaces)]
        self._set("net.ipv4.ip_forward=1", *filters)
        steps = []
        for table, (entry, exit) in enumerate(((FIRST, SECOND), (SECOND, FIRST)), 1):
            steps += [
                f"neighbour add {_NEXT_HOP} lladdr 02:76:00:00:00:00 dev {exit} nud permanent",
                f"route add default via {_NEXT_HOP} dev {exit} onlink table {table}",
                f"rule add iif {entry} table {table}",
            ]
        return steps

    def _shape(self, rate_mbps: float, mtu: int, verb: str = "add") -> None:
        bits = round(rate_mbps * 1e6)
        burst = min(max(round(bits / 8 * 0.005), 3200), 1 << 24)
        queue = min(max(round(bits / 8 * _QUEUE_S), 16_000, mtu + _HEADER_BYTES), 1 << 26)
        steps = []
        for name in self.interfaces:
            if verb == "add":
                steps.append(f"qdisc add dev {name} root handle 1: htb default 1")
            steps += [
                f"class {verb} dev {name} parent 1: classid 1:1 htb rate {bits}bit "
                f"burst {burst} cburst {burst} quantum 10000",
                f"qdisc {verb} dev {name} parent 1:1 bfifo limit {queue}",
            ]
        self._inside("tc", "-batch", "-", text="\n".join(steps))


def _require_addresses(program: Program, addresses: Sequence[IPv4Address]) -> None:
    if isinstance(program, Nat) and not addresses:
        raise DriverError("a NAT needs an address to translate to")
