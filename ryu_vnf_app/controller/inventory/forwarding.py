"""Tells from a switch's counters whether an instance still forwards, while no probe comes through it.

Its ports' counters are up to date, so they show at once that nothing comes out. But they also count what the
instance says by itself. The reclassifier rules behind it count only flows' packets, though with a lag.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ryu_vnf_app.controller.outside import PortCount
from ryu_vnf_app.network.counters import UNCOUNTED
from ryu_vnf_app.network.probes import LONGEST_QUEUE_S
from ryu_vnf_app.steering.entries import Key

_RULE_LAG_S = 1  # Open vSwitch updates its rules' counters twice a second
_LEAST_PACKETS = 100  # of flows, before it is judged whether an instance makes them up
_GROWTH = 1.5  # of the bytes in an instance, beyond which it makes them up
_LOSSY = 0.9


class Passage(NamedTuple):
    """The counters of an instance's ports. Bytes are given for each port."""

    packets_in: int
    bytes_in: tuple[int, ...]
    bytes_out: tuple[int, ...]

    @classmethod
    def of(cls, ports: Sequence[int], readings: Mapping[int, PortCount]) -> Passage | None:
        """None if the switch does not count them."""
        found = [readings.get(port) for port in ports]
        counted = [each for each in found if each is not None and UNCOUNTED not in each]
        if len(counted) < len(ports):
            return None
        _, packets, sent, received = zip(*counted)
        return cls(sum(packets), sent, received)

    def since(self, former: Passage) -> Passage:
        """A counter that has been reset has gained nothing."""
        return Passage(
            max(0, self.packets_in - former.packets_in),
            tuple(max(0, new - old) for new, old in zip(self.bytes_in, former.bytes_in)),
            tuple(max(0, new - old) for new, old in zip(self.bytes_out, former.bytes_out)),
        )


class Forwarding:
    """One spell without probes. Its clock runs only with the readings, so a stall is not a silence."""

    def __init__(self, ports: Sequence[int], probed_both_ways: bool, period_s: float, now: float) -> None:
        self._ports, self._both_ways, self._period_s = ports, probed_both_ways, period_s
        self._read_at, self._clock = now, 0.0
        self._first: Passage | None = None
        self._passed: Passage | None = None  # since the first reading
        self._rules: Mapping[tuple[int, Key], int] | None = None
        self._packets_out = 0
        self._ports_trusted_until = 0.0
        self._rules_trusted_until: float = _RULE_LAG_S

    def on_ports(self, passage: Passage | None, now: float) -> None:
        self._clock += min(now - self._read_at, self._period_s)
        self._read_at, self._first = now, self._first or passage
        if passage is None or self._first is None:
            return
        former, self._passed = self._passed, passage.since(self._first)
        if former is not None and self._passed.bytes_out != former.bytes_out:
            self._ports_trusted_until = self._clock + 2 * self._period_s

    def on_rules(self, packets: Mapping[tuple[int, Key], int], next_in_s: float) -> None:
        """`packets`: of the reclassifier rules, by port and key. `next_in_s`: until they are read again."""
        former, self._rules = self._rules, packets
        if former is None:
            self._rules_trusted_until = self._clock + max(_RULE_LAG_S, 2 * next_in_s)
            return
        exits = self._ports if self._both_ways or self._loses_replies() else self._ports[-1:]
        gained = sum(
            max(0, count - former.get(place, 0)) for place, count in packets.items() if place[0] in exits
        )
        if gained:
            self._packets_out += gained
            self._rules_trusted_until = self._clock + 2 * max(_RULE_LAG_S, next_in_s)

    def _loses_replies(self) -> bool:
        """If it passes all that goes against the probes' way, that load does not explain their loss."""
        return self._passed is not None and self._passed.bytes_out[0] < _LOSSY * self._passed.bytes_in[-1]

    def _makes_packets_up(self) -> bool:
        if self._first is None or self._passed is None or self._packets_out <= _LEAST_PACKETS:
            return False
        # What went in before this spell, and had not come out, may have been waiting in a queue.
        queued = max(0, sum(self._first.bytes_in) - sum(self._first.bytes_out))
        allowance = queued if self._clock < LONGEST_QUEUE_S else 0
        return sum(self._passed.bytes_out) > _GROWTH * sum(self._passed.bytes_in) + allowance

    @property
    def goes_on(self) -> bool:
        trusted_until = min(self._ports_trusted_until, self._rules_trusted_until)
        return self._clock < trusted_until and not self._makes_packets_up()
