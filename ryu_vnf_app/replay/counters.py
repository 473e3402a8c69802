"""What the switches' rules and ports would count, smoothed as the controller smooths it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

from ryu_vnf_app.controller.planning.snapshot import dpid_of
from ryu_vnf_app.controller.routes import LiveRoutes
from ryu_vnf_app.controller.traffic.flow import Flow
from ryu_vnf_app.controller.traffic.telemetry.forecast import Load, Part
from ryu_vnf_app.model.wiring import switch_id
from ryu_vnf_app.network.rates import Rate
from ryu_vnf_app.replay.scenario import Scenario

_BYTES_PER_MBIT = 125_000


class Counters:
    """They have their own clock, which runs only while they count."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._now = self._read_at = 0.0
        self._sent = [0.0] * len(scenario.flows)  # Mbit since the last reading
        self._passed: dict[Part, float] = defaultdict(float)  # likewise
        self._rates: dict[Part, Rate] = {}
        self._limits: dict[Part, float | None] = {}
        for link in scenario.network.links:
            a, b = dpid_of(link.a), dpid_of(link.b)
            self._limits[a, b] = self._limits[b, a] = link.bandwidth_mbps
        self._traffic: object = None
        self._loads: dict[Part, float] = {}  # under that traffic

    def count(self, rates: Sequence[float], routes: Sequence[LiveRoutes], seconds: float) -> None:
        self._now += seconds
        self._sent = [sent + mbps * seconds for sent, mbps in zip(self._sent, rates)]
        if (rates, routes) != self._traffic:
            self._traffic, self._loads = (rates, routes), self._loads_of(rates, routes)
        for part, mbps in self._loads.items():
            self._passed[part] += mbps * seconds

    def _loads_of(self, rates: Sequence[float], routes: Sequence[LiveRoutes]) -> dict[Part, float]:
        loads: dict[Part, float] = defaultdict(float)
        hosting = self._scenario.network.hosting
        for flow, mbps, own in zip(self._scenario.flows, rates, routes):
            for route in own:
                there, back = route.share * mbps, route.share * mbps * flow.reply
                for a, b in zip(route.walk, route.walk[1:]):
                    loads[a, b] += there
                    loads[b, a] += back
                for name, function, hop in route.stops:
                    loads[name] += there + back
                    if name not in self._limits:
                        self._limits[name] = hosting[function][switch_id(route.walk[hop])].capacity_mbps
        return {part: mbps for part, mbps in loads.items() if self._limits[part] is not None}

    def read(self, flows: Sequence[Flow | None]) -> dict[Part, Load]:
        """Brings the flows' rates up to date. Returns the load of each part with a limit."""
        for traced, flow, sent in zip(self._scenario.flows, flows, self._sent):
            if flow is not None:
                there, back = flow.load.rates
                there.add(sent * _BYTES_PER_MBIT if there.started else 0, self._now)
                if traced.reply:
                    back.add(sent * _BYTES_PER_MBIT * traced.reply if back.started else 0, self._now)
        for part in self._passed.keys() - self._rates.keys():
            self._rates[part] = Rate()
            self._rates[part].add(0, self._read_at)
        for part, rate in self._rates.items():
            rate.add(self._passed.get(part, 0) * _BYTES_PER_MBIT, self._now)
        self._sent, self._read_at = [0.0] * len(flows), self._now
        self._passed.clear()
        return {part: Load(rate.mbps, self._limits[part] or 0) for part, rate in self._rates.items()}
