"""The data plane of the emulated switches. A packet goes all its way at once, so it takes no time."""

from __future__ import annotations

from dataclasses import dataclass, field

from benchmarks.fake_packets import MASKS, SHIFTS, VLAN_PRESENT, VLAN_VID, Packet
from benchmarks.fake_tables import OUTPUT, POP_VLAN, PUSH_VLAN, SET_FIELD, Actions, Counter, Table

IN_PORT, TABLE, _NORMAL, FLOOD, ALL, CONTROLLER, LOCAL, _ANY = range(0xFFFFFFF8, 1 << 32)
NO_COOKIE = (1 << 64) - 1
FAST_FAILOVER = 3
_TAG, _TAG_SHIFT = MASKS[VLAN_VID], SHIFTS[VLAN_VID]
_NO_TAG, _TAGGED = ~_TAG, VLAN_PRESENT << _TAG_SHIFT
_MOST_COUNTERS = 10_000


@dataclass(eq=False)
class Datapath:
    dpid: int
    table: Table = field(default_factory=Table)
    ports: dict[int, Port] = field(default_factory=dict)

    def new_port(self) -> Port:
        port = Port(self, len(self.ports) + 1)
        self.ports[port.number] = port
        return port


@dataclass(eq=False)
class Port:
    datapath: Datapath = field(repr=False)
    number: int
    up: bool = True
    silent: bool = False  # it loses all that it sends
    beyond: Port | None = field(default=None, repr=False)  # where its packets come in again; None: a host
    function: str | None = None  # of the appliance that lies between
    counter: Counter = field(default_factory=Counter)


class Journey:
    """What would become of one packet. Working that out changes nothing, so it also serves to look."""

    def __init__(
        self, datapath: Datapath, in_port: int, packet: Packet, actions: Actions | None = None
    ) -> None:
        """With `actions`, it is a packet-out."""
        self.counters: list[Counter] = []  # of the rules, groups and ports that it meets
        self.functions: list[str] = []
        self.deliveries: list[tuple[Port, Packet]] = []
        self.packet_ins: list[tuple[int, int, Packet, int]] = []  # switch, port, packet and cookie
        self._rest = packet.rest
        self._arrivals: list[tuple[Datapath, int, int, tuple[int, ...]]] = []
        if actions is None:
            self._arrivals.append((datapath, in_port, packet.bits, packet.inner_tags))
        else:
            self._apply(datapath, in_port, packet.bits, packet.inner_tags, actions, NO_COOKIE)
        while self._arrivals:
            if len(self.counters) > _MOST_COUNTERS:
                raise RuntimeError(f"a packet loops: {packet.render().hex()}")
            datapath, in_port, bits, tags = self._arrivals.pop()
            if (rule := datapath.table.find(bits | in_port)) is not None:
                self.counters.append(rule.counter)
                self._apply(datapath, in_port, bits, tags, rule.actions, rule.cookie)

    def _apply(
        self, here: Datapath, in_port: int, bits: int, tags: tuple[int, ...], actions: Actions, cookie: int
    ) -> None:
        for kind, value, kept in actions:
            if kind == SET_FIELD:
                bits = bits & kept | value
            elif kind == PUSH_VLAN:
                bits, tags = bits | _TAGGED, (*tags, (bits & _TAG) >> _TAG_SHIFT)
            elif kind == POP_VLAN:
                bits, tags = bits & _NO_TAG | (tags[-1] << _TAG_SHIFT if tags else 0), tags[:-1]
            elif kind != OUTPUT:
                self._apply(here, in_port, bits, tags, self._bucket(here, value), NO_COOKIE)
            elif value == CONTROLLER:
                self.packet_ins.append((here.dpid, in_port, Packet(bits, tags, self._rest), cookie))
            elif value == TABLE:
                self._arrivals.append((here, in_port, bits, tags))
            elif value in (FLOOD, ALL):
                for number in here.ports.keys() - {in_port}:
                    self._leave(here.ports[number], bits, tags)
            elif value != in_port:
                self._leave(here.ports.get(in_port if value == IN_PORT else value), bits, tags)

    def _bucket(self, here: Datapath, number: int) -> Actions:
        group = here.table.groups[number]
        self.counters.append(group.counter)
        return next((each.actions for each in group.buckets if here.ports[each.watch_port].up), ())

    def _leave(self, port: Port | None, bits: int, tags: tuple[int, ...]) -> None:
        if port is None or not port.up or port.silent:
            return
        self.counters.append(port.counter)
        if port.function is not None:
            self.functions.append(port.function)
        if port.beyond is None:
            self.deliveries.append((port, Packet(bits, tags, self._rest)))
        else:
            self._arrivals.append((port.beyond.datapath, port.beyond.number, bits, tags))
