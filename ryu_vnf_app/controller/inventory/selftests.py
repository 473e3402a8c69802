"""Finds out what a switch does not say of itself, by giving it frames that it should hand straight back."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass

from ryu_vnf_app.controller.outside import Wire
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.model.wiring import ETH_ARP, ETH_PROBE, LOCAL_PORT
from ryu_vnf_app.network import frames
from ryu_vnf_app.network.frames import ARP_REPLY, CONTROLLER_ADDRESS, CONTROLLER_MAC
from ryu_vnf_app.network.switches import Switch
from ryu_vnf_app.steering.entries import CONTROLLER, TABLE, Entry, Priority, Rule, matches

_PERIOD_S, _RETEST_S = 5, 0.05
_MISSES = 3
_THROUGH_TABLE, _STRAIGHT_BACK, _TWICE = (
    frames.ethernet(CONTROLLER_MAC + 1, CONTROLLER_MAC, 0, ETH_PROBE, text)
    for text in (b"table", b"straight", b"twice")
)


def _arp_reply(switch: Switch) -> bytes | None:
    own, address = switch.ports.get(LOCAL_PORT), int(CONTROLLER_ADDRESS)
    if own is None or not own.description.mac:
        return None
    return frames.arp(ARP_REPLY, CONTROLLER_MAC, address, own.description.mac, address)


def note_foreign_rules(switch: Switch, entries: Iterable[Entry]) -> None:
    """A rule that the switch lists may be what keeps the ARP reply, and then none need be hidden."""
    frame = frames.parse(_arp_reply(switch) or b"")
    switch.lists_that_rule = frame is not None and any(
        isinstance(each, Rule) and each.priority >= Priority.MISS and matches(each.match, frame.headers)
        for each in entries
    )


@dataclass
class _Tests:
    due_at: float = 0
    # How many rounds in a row have ended without these coming back.
    table_misses: int = 0
    arp_misses: int = 0
    table_back: bool = False
    arp_back: bool = False
    copies_back: int = 0


class SelfTests:
    """The last frame of a round needs no rule, so when it is back, the others have had their time.

    One goes through the table, which not every switch can do. One is an ARP reply to the switch's own
    interface, which the hidden rules of Open vSwitch's in-band control would take. One has two outputs.
    """

    def __init__(self, world: World, wire: Wire) -> None:
        self._world, self._wire = world, wire
        self._tests: dict[int, _Tests] = {}
        self._next_at = math.inf

    def begin(self, dpid: int) -> None:
        """Once the switch holds the rules that hand frames to the controller."""
        self._tests[dpid], self._next_at = _Tests(), 0

    def end(self, dpid: int) -> None:
        self._tests.pop(dpid, None)

    def tick(self) -> None:
        now = self._world.now
        if now < self._next_at:
            return
        for dpid, tests in self._tests.items():
            if tests.due_at <= now:
                tests.due_at, tests.table_back, tests.arp_back = now + _PERIOD_S, False, False
                tests.copies_back = 0
                self._send(self._world.topology.switches[dpid])
        self._next_at = min((tests.due_at for tests in self._tests.values()), default=math.inf)

    def _send(self, switch: Switch) -> None:
        if switch.has_table_port and (reply := _arp_reply(switch)) is not None:
            self._wire.emit(switch.dpid, reply, [TABLE])
        if not switch.has_many_outputs:
            self._wire.emit_at_once(switch.dpid, _TWICE, (CONTROLLER, CONTROLLER))
        self._wire.emit(switch.dpid, _THROUGH_TABLE, [TABLE])
        self._wire.emit(switch.dpid, _STRAIGHT_BACK, [CONTROLLER])

    def on_frame(self, switch: Switch, data: bytes) -> None:
        tests, frame = self._tests.get(switch.dpid), frames.parse(data)
        if tests is None or frame is None or frame.headers["eth_src"] != CONTROLLER_MAC:
            return
        if frame.headers["eth_type"] == ETH_ARP:
            tests.arp_back, tests.arp_misses, switch.keeps_arp = True, 0, False
        elif data.startswith(b"table", frame.payload_at):
            tests.table_back, tests.table_misses, switch.has_table_port = True, 0, True
        elif data.startswith(b"twice", frame.payload_at):
            tests.copies_back += 1
            switch.has_many_outputs |= tests.copies_back == 2
        elif data.startswith(b"straight", frame.payload_at):
            switch.packet_in_tag = frame.headers["vlan_vid"]
            self._judge(switch, tests)

    def _judge(self, switch: Switch, tests: _Tests) -> None:
        if not tests.table_back:
            tests.table_misses += 1
            switch.has_table_port &= tests.table_misses < _MISSES
        elif not tests.arp_back and _arp_reply(switch) is not None:
            tests.arp_misses += 1
            switch.keeps_arp = tests.arp_misses >= _MISSES
        if 0 < tests.table_misses < _MISSES or 0 < tests.arp_misses < _MISSES:
            tests.due_at = self._world.now + _RETEST_S
            self._next_at = min(self._next_at, tests.due_at)
