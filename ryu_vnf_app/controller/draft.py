"""The running plan, into which flows are fitted one at a time.

A plan keeps every limit of its problem, but a live flow is dropped only when its chain cannot be
completed. So a flow that there is no room for enters the problem with less than its rate, or without its
delay bound, and carries a remark that becomes an alarm.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple, Optional

from ryu_vnf_app.controller.flows import Courses, instances_of
from ryu_vnf_app.controller.ground import Ground, Need, stateful_instances
from ryu_vnf_app.controller.translation import Translator
from ryu_vnf_app.model import Plan, Rejection, Route, Totals
from ryu_vnf_app.model.validation import measure_in_steps
from ryu_vnf_app.model.wiring import switch_id
from ryu_vnf_app.placement.fitting import Fitter

_SCALES = (1, 0.85, 0.7, 0.5, 0.3, 0.1, 0)


class Admission(NamedTuple):
    courses: Courses
    scale: float = 1
    remark: Optional[str] = None


class Draft:
    def __init__(self, ground: Ground) -> None:
        self.ground = ground
        self.translator = Translator(ground)
        self.fitter = Fitter(ground.problem)
        self._opened: set[str] = set()

    def knows(self, need: Need) -> bool:
        problem = self.ground.problem
        ends = all(switch_id(dpid) in problem.node_by_id for dpid in (need.src, need.dst))
        return ends and all(name in problem.functions for name in need.chain)

    def _routes(self, need: Need, courses: Courses) -> list[Route]:
        routes = self.translator.routes(need, courses)
        for name in (stop.instance for route in routes for stop in route.stops):
            if name not in self._opened:
                self._opened.add(name)
                self.fitter.open(self.translator.instances[name])
        return routes

    def _courses(self, need: Need) -> Courses:
        return self.translator.courses(self.fitter.routes[need.id], self.fitter.instances)

    def keep(self, need: Need, courses: Courses) -> Admission | None:
        """Books a flow on the courses that it has, if they still fit."""
        if not courses or not self.fitter.adopt(need.demand(), self._routes(need, courses)):
            return None
        asked = [self.ground.real_function[name] for name in need.chain]
        same = all([call.function for call in course.calls] == asked for course in courses)
        return Admission(courses if same else self._courses(need))

    def _try(self, need: Need, former: Courses, scale: float, bounded: bool, stay: set[str]) -> Courses | str:
        """The courses at this part of the rate, or why there are none."""
        demand = need.scaled(scale).demand(bounded)
        self.fitter.remove(need.id)
        if not (former and self.fitter.adopt(demand, self._routes(need, former))):
            result = self.fitter.fit(demand)
            if isinstance(result, Rejection):
                return result.reason
        courses = self._courses(need)
        return (
            courses if stay <= instances_of(courses) else "it must stay on a stateful instance that is full"
        )

    def admit(self, need: Need, former: Courses = ()) -> Admission:
        """Fits a flow, over its former instances where it can."""
        asked = {self.ground.real_function[name] for name in need.chain}
        held = {call.instance for course in former for call in course.calls if call.function in asked}
        stateful = stateful_instances(self.ground, former) & held
        cause = self._try(need, former, 1, True, stateful)
        if not isinstance(cause, str):
            return Admission(cause)
        for stay in [stateful, set()] if stateful else [stateful]:
            for bounded in (True, False) if need.max_delay_ms is not None else (True,):
                if isinstance(self._try(need, former, 0, bounded, stay), str):
                    continue
                for scale in _SCALES:
                    courses = self._try(need, former, scale, bounded, stay)
                    if not isinstance(courses, str):
                        return Admission(courses, scale, None if scale == 1 and bounded else cause)
        last = self._try(need, (), 0, False, set())
        return Admission((), 0, last) if isinstance(last, str) else Admission(last, 0, cause)

    def remove(self, name: str) -> None:
        self.fitter.remove(name)

    def check(self, totals: Totals) -> Iterator[None]:
        """Validates the plan in steps. Raises InvalidPlan."""
        fitter, routes, used = self.fitter, [], set[str]()
        for name in fitter.routes:
            routes += fitter.routes[name]
            used.update(stop.instance for route in fitter.routes[name] for stop in route.stops)
            yield
        instances = [instance for name, instance in fitter.instances.items() if name in used]
        plan = Plan.model_construct(
            instances=instances, routes=routes, rejected=list(fitter.rejected.values())
        )
        yield from measure_in_steps(fitter.problem, plan, totals)

    def plan(self) -> Plan:
        return self.translator.with_real_names(self.fitter.plan())
