"""Tells whether an instance has more load than it manages, and measures what it manages.

Counters alone cannot tell, since a function may drop what it likes. But probes wait in the same queue as the
load, so they are lost with it, or come late where the senders slow down, as TCP's do.
"""

from __future__ import annotations

from collections import defaultdict, deque
from dataclasses import dataclass, field
from statistics import median

from ryu_vnf_app.controller.inventory.forwarding import Passage

LATE_S = 0.02  # beyond an instance's usual delay
_SPANS, _STRAINED_SPANS = 5, 4  # a stall spoils fewer
_CALM_SPANS = 3
_LOST_LOAD, _TROUBLED_PROBES = 0.03, 0.25
_LATE_PROBES, _LEAST_QUEUE = 0.5, 8  # a shorter queue, in packets, is a slow wake-up and no backlog
_LEAST_BYTES_PER_S = 5000  # more than the probes themselves


@dataclass
class _Probes:
    """Those of one span, on one way."""

    sent: int = 0
    timely: int = 0
    waits_s: list[float] = field(default_factory=list)  # of the late ones

    def show_strain(self, loses_load: bool, packets_per_s: float) -> bool:
        if not self.sent:
            return False
        if loses_load and self.timely <= (1 - _TROUBLED_PROBES) * self.sent:
            return True
        is_late = len(self.waits_s) >= _LATE_PROBES * self.sent
        return is_late and median(self.waits_s) * packets_per_s >= _LEAST_QUEUE


class Strain:
    """Judges one span of time after another. A way is a leg of a routed appliance, or else 0."""

    def __init__(self, span_s: float) -> None:
        self.span_s = span_s
        self._probes: dict[int, _Probes] = defaultdict(_Probes)
        self._start: tuple[float, Passage | None] | None = None
        self._rates: deque[float | None] = deque(maxlen=_SPANS)  # in Mbit/s; None: it was not strained

    def sent(self, way: int) -> None:
        self._probes[way].sent += 1

    def heard(self, way: int, wait_s: float) -> None:
        if wait_s > LATE_S:
            self._probes[way].waits_s.append(wait_s)
        else:
            self._probes[way].timely += 1

    def is_due(self, now: float) -> bool:
        """Whether the next reading of the ports ends a span."""
        return self._start is None or now >= self._start[0] + self.span_s

    def on_ports(self, passage: Passage | None, now: float) -> None:
        if not self.is_due(now):
            return
        if self._start is not None:
            began, former = self._start
            self._rates.append(
                self._judge(passage.since(former), now - began) if passage and former else None
            )
        self._start = now, passage
        self._probes.clear()

    def _judge(self, passed: Passage, seconds: float) -> float | None:
        offered, output = sum(passed.bytes_in) / seconds, sum(passed.bytes_out) / seconds
        if output < _LEAST_BYTES_PER_S or seconds > 2 * self.span_s:  # the switch or the controller stalled
            return None
        loses_load = offered - output > max(_LOST_LOAD * offered, _LEAST_BYTES_PER_S)
        ways = self._probes.values()
        strained = any(each.show_strain(loses_load, passed.packets_in / seconds) for each in ways)
        return output * 8e-6 if strained else None

    @property
    def achieved_mbps(self) -> float | None:
        """None unless it has been strained for most of the last spans."""
        rates = [each for each in self._rates if each is not None]
        return median(rates) if len(rates) >= _STRAINED_SPANS else None

    @property
    def has_shown(self) -> bool:
        return any(self._rates)

    @property
    def is_over(self) -> bool:
        return len(self._rates) >= _CALM_SPANS and not self.has_shown
