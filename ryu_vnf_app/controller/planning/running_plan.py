"""The running plan, into which flows are fitted one at a time.

A plan keeps every limit of its problem, but a live flow is dropped only when its chain cannot be
completed. So a flow that there is no room for enters the problem with less than its rate, or without its
delay bound, and carries a remark that becomes an alarm.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, Optional

from ryu_vnf_app.controller.pace import Work
from ryu_vnf_app.controller.planning.demands import LiveDemand
from ryu_vnf_app.controller.planning.snapshot import Snapshot, stateful_instances
from ryu_vnf_app.controller.planning.translation import Translator, renamed
from ryu_vnf_app.controller.routes import LiveRoutes, instances_of
from ryu_vnf_app.model import Plan, Rejection, Route, Totals
from ryu_vnf_app.model.validation import measure_in_steps
from ryu_vnf_app.model.wiring import switch_id
from ryu_vnf_app.placement.fitting import Fitter

_SCALES = (1, 0.85, 0.7, 0.5, 0.3, 0.1, 0)


class Admission(NamedTuple):
    """A flow's routes, the part of its rate that they have room for, and why that is not all."""

    routes: LiveRoutes
    scale: float = 1
    remark: Optional[str] = None


class RunningPlan:
    """A fitter, spoken to in terms of real switches and instances."""

    def __init__(self, snapshot: Snapshot) -> None:
        self.snapshot = snapshot
        self.translator = Translator(snapshot)
        self.fitter = Fitter(snapshot.problem)
        self._opened: set[str] = set()

    def rebase(self, snapshot: Snapshot) -> list[str]:
        """Moves to a later snapshot of the same functions. Returns the flows that lost their place."""
        former, self.snapshot, self.translator = self.translator, snapshot, Translator(snapshot)
        displaced = self.fitter.rebase(
            snapshot.problem, self.translator.inherit(former, self.fitter.instances)
        )
        self._opened = set(self.fitter.instances)
        return displaced

    def knows(self, demand: LiveDemand) -> bool:
        """Whether the snapshot has the demand's switches and functions."""
        problem = self.snapshot.problem
        ends = all(switch_id(dpid) in problem.node_by_id for dpid in (demand.src, demand.dst))
        return ends and all(name in problem.functions for name in demand.chain)

    def _plan_routes(self, demand: LiveDemand, routes: LiveRoutes) -> list[Route]:
        planned = self.translator.plan_routes(demand, routes)
        for name in (stop.instance for route in planned for stop in route.stops):
            if name not in self._opened:
                self._opened.add(name)
                self.fitter.open(self.translator.instances[name])
        return planned

    def _live_routes(self, demand: LiveDemand) -> LiveRoutes:
        routes = self.translator.live_routes(self.fitter.routes[demand.id], self.fitter.instances)
        del self.fitter.routes.built[demand.id]  # the flow keeps them, in a much smaller form
        return routes

    def keep(self, demand: LiveDemand, routes: LiveRoutes) -> Admission | None:
        """Books a flow on the routes that it has, if they still fit."""
        if not routes or not self.fitter.adopt(demand.in_problem(), self._plan_routes(demand, routes)):
            return None
        asked = [self.snapshot.real_function[name] for name in demand.chain]
        same = all([stop.function for stop in route.stops] == asked for route in routes)
        if not same:
            return Admission(self._live_routes(demand))
        del self.fitter.routes.built[demand.id]
        return Admission(routes)

    def _try(
        self, demand: LiveDemand, former: LiveRoutes, scale: float, bounded: bool, stay: set[str]
    ) -> LiveRoutes | str:
        """The routes at this part of the rate, or why there are none."""
        scaled = demand.scaled(scale).in_problem(bounded)
        self.fitter.remove(demand.id)
        if not (former and self.fitter.adopt(scaled, self._plan_routes(demand, former))):
            result = self.fitter.fit(scaled)
            if isinstance(result, Rejection):
                return result.reason
        routes = self._live_routes(demand)
        return routes if stay <= instances_of(routes) else "it must stay on a stateful instance that is full"

    def admit(self, demand: LiveDemand, former: LiveRoutes = ()) -> Admission:
        """Fits a flow, over its former instances where it can."""
        asked = {self.snapshot.real_function[name] for name in demand.chain}
        held = {stop.instance for route in former for stop in route.stops if stop.function in asked}
        stateful = stateful_instances(self.snapshot, former) & held
        cause = self._try(demand, former, 1, True, stateful)
        if not isinstance(cause, str):
            return Admission(cause)
        for stay in [stateful, set()] if stateful else [stateful]:
            for bounded in (True, False) if demand.max_delay_ms is not None else (True,):
                if isinstance(self._try(demand, former, 0, bounded, stay), str):
                    continue
                for scale in _SCALES:
                    routes = self._try(demand, former, scale, bounded, stay)
                    if not isinstance(routes, str):
                        return Admission(routes, scale, None if scale == 1 and bounded else cause)
        last = self._try(demand, (), 0, False, set())
        return Admission((), 0, last) if isinstance(last, str) else Admission(last, 0, cause)

    def remove(self, name: str) -> None:
        self.fitter.remove(name)

    def _validated(self, totals: Totals, parts: list[Plan]) -> Work:
        """Appends the plan as it is at the first step. Raises InvalidPlan."""
        fitter = self.fitter
        problem, view, known, rejected = (
            fitter.problem,
            fitter.routes.copy(),
            dict(fitter.instances),
            dict(fitter.rejected),
        )
        routes, used = list[Route](), set[str]()
        for demand in problem.demands:
            if demand.id in view:
                routes += view[demand.id]
                used.update(stop.instance for route in view[demand.id] for stop in route.stops)
            elif demand.id not in rejected:
                rejected[demand.id] = Rejection(demand=demand.id, reason="it has not been fitted yet")
            yield
        instances = [instance for name, instance in known.items() if name in used]
        parts.append(
            Plan.model_construct(instances=instances, routes=routes, rejected=list(rejected.values()))
        )
        yield from measure_in_steps(problem, parts[0], totals)

    def check(self, totals: Totals) -> Work:
        """Validates the plan, and fills in `totals`. Raises InvalidPlan."""
        return self._validated(totals, [])

    def plan(self, paced: Callable[[Iterable[Any]], Iterator[Any]]) -> Plan:
        """With the names of the real instances. It may change during the pauses that `paced` makes."""
        names, totals, parts = dict(self.translator.real), Totals(), list[Plan]()
        deque(paced(self._validated(totals, parts)), maxlen=0)
        return renamed(parts[0], names, paced).model_copy(update={"cost": totals.cost})
