"""Decides when an entry that is no longer desired may go: once no packet can be on its way to it.

Changes are numbered in batches. Say batch 7 moves a flow, and so releases the label rules of its old route.
Those are still fed until the flow's classifier rule has been replaced. They therefore become stale only when
the switches have confirmed all of batch 7 and of those before it, and are removed a grace period later.
"""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass, field

from ryu_vnf_app.steering.desired import Place
from ryu_vnf_app.steering.entries import Kind, Meter, Rule
from ryu_vnf_app.steering.grace import Grace
from ryu_vnf_app.steering.installed import Installed

_MOST_IN_A_ROUND = 2000  # which keeps each write short


@dataclass(eq=False)
class Batch:
    """The changes to the desired entries between two comparisons with the installed ones."""

    number: int
    began_at: float
    unconfirmed: int = 0  # places where a switch still differs
    released: set[Place] = field(default_factory=set)
    lasts_until: int = 0  # the number of a later batch that must be confirmed too


class Removals:
    def __init__(self, installed: Installed, grace: Grace) -> None:
        self._installed, self._grace = installed, grace
        self._batches = deque([Batch(0, -math.inf)])
        self._released_in: dict[Place, Batch] = {}
        # For each: a time before it was released, and the time since when no packet has been sent to it.
        self._stale: dict[Place, tuple[float, float]] = {}
        self._steps: deque[set[Place]] = deque()  # of the round of removals that is under way
        self._step_begun = False

    @property
    def batch(self) -> Batch:
        """The one that takes further changes."""
        return self._batches[-1]

    @property
    def settled(self) -> bool:
        return not (self._released_in or self._stale)

    @property
    def confirmed_before(self) -> float:
        """A time such that the switches have confirmed whatever was desired before it."""
        return self._batches[0].began_at

    @property
    def clean_before(self) -> float:
        """A time such that whatever was released before it has left the switches."""
        return next(iter(self._stale.values()), (self.confirmed_before, 0))[0]

    def release(self, place: Place) -> None:
        """Takes an installed entry that is no longer desired."""
        self._released_in[place] = self.batch
        self.batch.released.add(place)

    def cancel(self, place: Place) -> bool:
        """It has gone, or is to be looked at again. Returns whether it was on its way out."""
        if place in self._released_in:
            batch = self._released_in.pop(place)
            batch.released.discard(place)
            # If it is desired again it may stay fed, and it leads to the rest of its batch until replaced.
            batch.lasts_until = self.batch.number
        elif self._stale.pop(place, None) is not None:
            for step in self._steps:
                step.discard(place)
        else:
            return False
        return True

    def end_batch(self) -> None:
        """Begins another, and lets what the confirmed ones have released become stale."""
        batches, now = self._batches, self._grace.now
        if self.batch.unconfirmed or self.batch.released or len(batches) > 1:
            number = self.batch.number + 1
            if not (self.batch.unconfirmed or self.batch.released):
                batches.pop()
            batches.append(Batch(number, now))
        self.batch.began_at = now
        confirmed = lasts_until = 0
        for count, batch in enumerate(batches):
            if lasts_until < batch.number:
                confirmed = count
            if batch.unconfirmed:
                break
            lasts_until = max(lasts_until, batch.lasts_until)
        for batch in [batches.popleft() for _ in range(confirmed)]:
            for place in batch.released:
                del self._released_in[place]
                self._stale[place] = batch.began_at, now

    def due(self) -> set[Place]:
        """The places to clear next."""
        while self._steps and not self._steps[0]:
            self._steps.popleft()
            self._step_begun = False
        if not self._steps:
            self._steps.extend(filter(None, self._next_round()))
        if self._step_begun or not self._steps:
            return set()
        self._step_begun = True
        return self._steps[0]

    def _next_round(self) -> tuple[set[Place], ...]:
        """Rules that carry packets first. Then what those relied on: punt rules and groups, and meters."""
        carrying, relied_on, meters = set[Place](), set[Place](), set[Place]()
        waiting = False
        for place, (_, since) in self._stale.items():
            entry = self._installed[place[0]][place[1]]
            kind = entry.kind if isinstance(entry, Rule) else None
            if kind == Kind.PUNT and not waiting:  # it only has to outlast what became stale before it
                relied_on.add(place)
            elif not self._grace.is_over(since):
                break
            elif kind == Kind.PUNT or (kind != Kind.LABEL and not self._grace.is_over_behind_labels(since)):
                waiting = True
            elif kind not in (Kind.LABEL, Kind.RECLASSIFIER):
                (meters if isinstance(entry, Meter) else relied_on).add(place)
            else:
                carrying.add(place)
                if len(carrying) == _MOST_IN_A_ROUND:
                    return (carrying,)
        return carrying, relied_on, meters
