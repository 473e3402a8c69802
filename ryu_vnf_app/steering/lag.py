"""What a switch may still do after it has confirmed a change.

Open vSwitch answers a barrier once its rules have changed, and corrects the flows in its datapath's cache
only afterwards. That mostly takes a few milliseconds. It has two effects:

- A removed rule goes on taking packets. If the chain [fw, ids] has become [ids, fw], the old rule behind
  `ids` would deliver them without `fw`. So it counts as gone only a grace period after the confirmation.
- The cached flow of a removed rule then punts, until it has been idle for 10 s. If the rule comes back in
  that time, its first packets are lost. So a path that needs it waits for a tenth of that period. Where
  the classes of a former split stand above it, whose labels may be gone, the wait begins once they go.
"""

from __future__ import annotations

import math
from collections import OrderedDict, deque
from collections.abc import Callable

from ryu_vnf_app.steering.desired import Place
from ryu_vnf_app.steering.entries import Kind, Rule
from ryu_vnf_app.steering.grace import Grace
from ryu_vnf_app.steering.installed import Write

_CACHED_S = 10  # Open vSwitch's default `max-idle`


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
    def __init__(self, grace: Grace) -> None:
        self._grace = grace
        self.clean_before = -math.inf  # whatever was released before this time takes no packet any more
        self.returning: set[Place] = set()  # rules that are back, and may not take packets yet
        self._shadowed: dict[Place, list[bytes]] = {}  # some of those, with the keys of the rules above them
        self._back = _Times()  # the others
        self._removed = _Times()  # rules whose flows may still be cached
        self._samples: deque[tuple[float, float]] = deque()  # a time, and `clean_before` as confirmed then

    def may_still_take_packets(self, place: Place) -> bool:
        """Of a rule that is not installed."""
        return not self._grace.is_over(self._removed.get(place, -math.inf))

    def on_confirmed(self, dpid: int, write: Write) -> None:
        now = self._grace.now
        for old in write.remove:
            if isinstance(old, Rule) and old.kind in (Kind.LABEL, Kind.RECLASSIFIER):
                self._removed.note((dpid, old.key), now)
        for new in write.add if self._removed else ():
            if self._removed.pop((dpid, new.key), None) is not None:
                self.returning.add((dpid, new.key))
                self._back.note((dpid, new.key), now)

    def on_shadowed(self, place: Place, above: list[bytes]) -> None:
        self.returning.add(place)
        self._shadowed[place] = above

    def advance(self, clean_before: float, has_leftovers: Callable[[int, list[bytes]], bool]) -> list[Place]:
        """Takes `clean_before` as the switches have confirmed it. Returns the rules that are back at work."""
        grace = self._grace
        self._samples.append((grace.now, clean_before))
        while self._samples and grace.is_over(self._samples[0][0]):
            self.clean_before = self._samples.popleft()[1]
        self._removed.take_until(min(grace.began_at, grace.now - _CACHED_S))
        for place in [at for at, above in self._shadowed.items() if not has_leftovers(at[0], above)]:
            del self._shadowed[place]
            self._back.note(place, grace.now)
        at_work = [each for each in self._back.take_until(grace.cached_before) if each not in self._shadowed]
        self.returning.difference_update(at_work)
        return at_work
