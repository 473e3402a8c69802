"""Notices a flow of which a function lets nothing through, as a firewall may.

Each segment of a path begins at a rule. Packets that meet one segment's rule, and not the next one's, have
ended in the instance between the two.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

from ryu_vnf_app.controller.routes import LiveRoutes, LiveStop
from ryu_vnf_app.controller.traffic.flow import Flow
from ryu_vnf_app.steering.dataplane import Backup, Dataplane
from ryu_vnf_app.steering.entries import OPPOSITE, REPLY, Rule


@dataclass
class _Watch:
    """Of a flow's requests on its present routes, by segment."""

    routes: LiveRoutes
    since: float
    counted_at: dict[int, float] = field(default_factory=dict)
    unmatched_at: dict[int, float] = field(default_factory=dict)  # since when the next has counted none


class Blocking:
    def __init__(self, dataplane: Dataplane) -> None:
        self._dataplane = dataplane
        self._watches = WeakKeyDictionary[Flow, _Watch]()

    def note(self, dpid: int, rules: Iterable[Rule], began: float, now: float) -> None:
        """Takes rules that have counted packets. None of those came before `began`."""
        for rule in (each for each in rules if not each.cookie & (REPLY | OPPOSITE)):
            name = self._dataplane.desired.owners[dpid].get(rule.key)
            flow = name.of if isinstance(name, Backup) else name
            if not isinstance(flow, Flow) or not flow.is_planned:
                continue
            routes, watch = flow.path.rendering.routes, self._watches.get(flow)
            if watch is None or watch.routes != routes:
                watch = self._watches[flow] = _Watch(routes, now)
            entries = self._dataplane.rendered_paths[name].entries
            segment = next((n for at, each, n in entries if (at, each.key) == (dpid, rule.key)), 0)
            watch.counted_at[segment] = now
            watch.unmatched_at.pop(segment - 1, None)
            if began > watch.counted_at.get(segment + 1, watch.since):
                watch.unmatched_at.setdefault(segment, now)

    def stop_of(self, flow: Flow, counted_until: Callable[[int], float]) -> LiveStop | None:
        """The one that nothing comes out of. `counted_until`: up to when a switch's counters are known."""
        watch, rendering = self._watches.get(flow), flow.path.rendering
        if watch is None or watch.routes != rendering.routes or not (rendering.paths and flow.confirmed):
            return None
        route, path = rendering.routes[0], rendering.paths[0]
        inline = (stop for stop, visit in zip(route.stops, path.visits) if not visit.tap)
        for segment, stop in enumerate(inline):
            if counted_until(route.walk[stop.hop]) > watch.unmatched_at.get(segment, math.inf):
                return stop
        return None
