"""Instances that take time to start. Until they run, their flows keep the routes that they had."""

from __future__ import annotations

import math

from ryu_vnf_app.controller.routes import LiveRoutes, instances_of


class Startup:
    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._ready_at: dict[str, float] = {}  # of each instance that is planned or in use
        self._in_use: list[LiveRoutes] = []
        self.next_ready_at = math.inf

    def routes_in_use(self, planned: list[LiveRoutes], now: float) -> list[LiveRoutes]:
        """A new flow has none until its instances run."""
        if not self._seconds:
            return planned
        former = self._in_use or [()] * len(planned)
        for name in set().union(*map(instances_of, planned)):
            self._ready_at.setdefault(name, now + self._seconds)
        starting = {name for name, time_s in self._ready_at.items() if time_s > now + 1e-6}
        self._in_use = [
            new if starting.isdisjoint(instances_of(new)) else old for old, new in zip(former, planned)
        ]
        kept = set().union(*map(instances_of, (*planned, *self._in_use)))
        self._ready_at = {name: self._ready_at[name] for name in kept}
        self.next_ready_at = min(map(self._ready_at.__getitem__, starting & kept), default=math.inf)
        return self._in_use
