"""Which routes a flow had over time, as its packets show."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections import Counter
from collections.abc import Iterable

from ryu_vnf_app.controller.routes import LiveRoute, LiveRoutes

_OUTAGE_S = 5  # after a shorter one, a flow that comes back on other instances has moved


def with_shares(routes: Iterable[LiveRoute]) -> LiveRoutes:
    """From the route of each packet."""
    counts = Counter(routes)
    total = sum(counts.values())
    return tuple(route._replace(share=count / total) for route, count in sorted(counts.items()))


class History:
    """A flow keeps its routes until others are seen, until it loses all for long, or until it has expired."""

    def __init__(self, connections: int, idle_s: float) -> None:
        self._connections, self._idle_s = connections, idle_s
        self.times = [-math.inf]
        self._routes: list[LiveRoutes] = [()]
        self._recent: list[LiveRoute] = []
        self._candidate: tuple[float, LiveRoutes] = -math.inf, ()
        self._sent_s = self._lost_since = math.inf

    def at(self, time_s: float) -> LiveRoutes:
        expired = time_s > self._sent_s + self._idle_s
        return () if expired else self._routes[bisect_right(self.times, time_s) - 1]

    def lost(self, time_s: float) -> None:
        self._sent(time_s)
        self._lost_since = min(self._lost_since, time_s)
        if time_s > self._lost_since + _OUTAGE_S:
            self._change(self._lost_since, ())

    def arrived(self, time_s: float, route: LiveRoute) -> None:
        self._sent(time_s)
        self._lost_since = math.inf
        self._recent.append(route)
        if len(self._recent) == self._connections:
            routes, self._recent = with_shares(self._recent), []
            # A turn over the connections that spans a move shows a split that never was. So two must agree.
            if routes != self._candidate[1]:
                self._candidate = time_s, routes
                if self._connections > 1:
                    return
            self._change(*self._candidate)

    def _sent(self, time_s: float) -> None:
        if time_s > self._sent_s + self._idle_s:
            self._change(self._sent_s + self._idle_s, ())
        self._sent_s = time_s

    def _change(self, time_s: float, routes: LiveRoutes) -> None:
        if routes != self._routes[-1]:
            self.times.append(max(time_s, self.times[-1]))
            self._routes.append(routes)
            self._candidate = time_s, routes
