"""What a switch may still do after it has confirmed a change.

Open vSwitch answers a barrier once its rules have changed, and corrects the flows in its datapath's cache
only afterwards. That mostly takes a few milliseconds. It has two effects:

- A removed rule goes on taking packets. If the chain [fw, ids] has become [ids, fw], the old rule behind
  `ids` would deliver them without `fw`. So it counts as gone only `in_flight_s` after the confirmation.
- The cached flow of a removed rule then punts, until it has been idle for 10 s. If the rule comes back in
  that time, its first packets are lost. So a path that needs it waits for a tenth of `in_flight_s`.
"""

from __future__ import annotations

import math
from collections import OrderedDict, deque
from collections.abc import Iterator

from ryu_vnf_app.steering.desired import Place
from ryu_vnf_app.steering.entries import Kind, Rule
from ryu_vnf_app.steering.installed import Write
from ryu_vnf_app.steering.reclassifiers import Reclassifiers

_CACHED_S = 10  # Open vSwitch's default `max-idle`
_USUAL_LAG = 0.1  # of `in_flight_s`


class _Times(OrderedDict[Place, float]):
    """The oldest first."""

    def note(self, place: Place, now: float) -> None:
        self[place] = now
        self.move_to_end(place)

    def take_until(self, limit: float) -> list[Place]:
        taken = []
        while self and next(iter(self.values())) <= limit:
            taken.append(self.popitem(last=False)[0])
        return taken


class Lag:
    def __init__(self) -> None:
        self.clean_before = -math.inf  # whatever was released before this time takes no packet any more
        self.reclassifiers = Reclassifiers()  # those that are removed, and may still take packets
        self.returning = _Times()  # rules that are back, and may not take packets yet
        self._removed: dict[Place, Rule] = {}  # the same reclassifier rules
        self._removed_at = _Times()
        self._punting = _Times()  # removed rules whose flows may still be cached
        self._samples: deque[tuple[float, float]] = deque()  # a time, and `clean_before` as confirmed then

    def removed_from(self, dpid: int) -> Iterator[Rule]:
        """The reclassifier rules that may still take packets there."""
        return (rule for (at, _), rule in self._removed.items() if at == dpid)

    def on_confirmed(self, dpid: int, write: Write, now: float) -> None:
        for old in write.remove:
            if isinstance(old, Rule) and old.kind in (Kind.LABEL, Kind.RECLASSIFIER):
                place = dpid, old.key
                self._punting.note(place, now)
                if old.kind == Kind.RECLASSIFIER:
                    self._removed[place] = old
                    self._removed_at.note(place, now)
                    self.reclassifiers.add(dpid, old)
        for new in write.add if self._punting else ():
            if self._punting.pop((dpid, new.key), None) is not None:
                self.returning.note((dpid, new.key), now)

    def advance(self, now: float, in_flight_s: float, clean_before: float) -> list[Place]:
        """Takes `clean_before` as the switches have confirmed it. Returns the rules that are back at work."""
        self._samples.append((now, clean_before))
        while self._samples and self._samples[0][0] <= now - in_flight_s:
            self.clean_before = self._samples.popleft()[1]
        for place in self._removed_at.take_until(now - in_flight_s):
            self.reclassifiers.discard(place[0], self._removed.pop(place))
        self._punting.take_until(now - _CACHED_S)
        return self.returning.take_until(now - _USUAL_LAG * in_flight_s)
