"""The running plan, into which flows are fitted one at a time.

A plan keeps every limit of its problem, but a live flow is dropped only when its chain cannot be
completed. So a flow that there is no room for enters the problem with less than its rate, or without its
delay bound, and carries a remark that becomes an alarm.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Container, Iterable, Iterator
from typing import Any

from ryu_vnf_app.controller.bindings.table import Holder, Pins, holders_on
from ryu_vnf_app.controller.pace import Work
from ryu_vnf_app.controller.planning.demands import LiveDemand
from ryu_vnf_app.controller.planning.live_routes import Translator, renamed
from ryu_vnf_app.controller.planning.snapshot import Snapshot
from ryu_vnf_app.controller.routes import FlowPlan, LiveRoutes, Role, instances_of, roles_in
from ryu_vnf_app.model import Demand, Plan, Rejection, Route, Totals
from ryu_vnf_app.model.validation import measure_in_steps
from ryu_vnf_app.model.wiring import switch_id
from ryu_vnf_app.placement.fitting import Fitter

_SCALES = (1, 0.85, 0.7, 0.5, 0.3, 0.1, 0)


def obeys(routes: LiveRoutes, pins: Pins) -> bool:
    """Whether routes cross the pinned instances, or bypass their functions."""
    if not pins:
        return True
    crossed = [holders_on(route) for route in routes]
    return len(routes) == len(pins) and all(
        any(all(found.get(role, holder) == holder for role, holder in held.items()) for found in crossed)
        for _, held in pins
    )


class RunningPlan:
    """A fitter, spoken to in terms of real switches and instances."""

    def __init__(self, snapshot: Snapshot) -> None:
        self.snapshot = snapshot
        self.translator = Translator(snapshot)
        self.fitter = Fitter(snapshot.problem, keep_routes=False)
        self._opened: set[str] = set()
        self._pinning: set[str] = set()  # the instances that the demand at hand must cross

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

    def _open(self, holder: Holder, function: str) -> str:
        """A site that is full may have an idle instance to give up for it."""
        instance = self.translator.pinned(holder, function)
        if not self.fitter.open(instance):
            used = {each.id for each in self.fitter.used_instances()}
            for name in [name for name in self.fitter.instances if name not in used | self._pinning]:
                self.fitter.close(name)
                self._opened.discard(name)
            self.fitter.open(instance)
        self._pinning.add(instance.id)
        return instance.id

    def _place_over(self, demand: LiveDemand, scaled: Demand, pins: Pins) -> bool:
        roles = roles_in(self.snapshot.real_function[name] for name in demand.chain)
        self._pinning.clear()
        shares = [
            (
                share,
                [
                    self._open(held[role], name) if role in held else None
                    for role, name in zip(roles, demand.chain)
                ],
            )
            # A share that has a choice comes last, or it would take the room of one that has none.
            for share, held in sorted(pins, key=lambda each: -len(each[1]))
        ]
        return self.fitter.place_over(scaled, shares)

    def reserve(self, demand: LiveDemand, pins: Pins) -> bool:
        """Books a demand in full over these instances, or else leaves it out of the plan."""
        if self.knows(demand) and self._place_over(demand, demand.in_problem(), pins):
            return True
        self.remove(demand.id)
        return False

    def suggest(self, demand: LiveDemand, in_full: bool = False) -> Holder | None:
        """Books a demand for one function, and says at which instance."""
        plan = self.admit(demand)
        if not plan.routes or (in_full and plan.remark is not None):
            self.remove(demand.id)
            return None
        return holders_on(plan.routes[0])[Role(demand.chain[0])]

    def new_holder(self, function: str, dpid: int, taken: Container[Holder]) -> Holder:
        """An instance that neither runs nor is planned."""
        names, plan_id = self.translator.names_at(function, dpid), self.translator.plan_id
        free = (n for n in names if n not in self.snapshot.places and plan_id(n) not in self.fitter.instances)
        return next(each for name in free if (each := Holder(name, dpid)) not in taken)

    def _live_routes(self, demand: LiveDemand) -> LiveRoutes:
        return self.translator.live_routes(self.fitter.routes.outlines(demand.id), self.fitter.instances)

    def keep(self, demand: LiveDemand, routes: LiveRoutes) -> FlowPlan | None:
        """Books a flow on the routes that it has, if they still fit."""
        if not routes or not self.fitter.adopt(demand.in_problem(), self._plan_routes(demand, routes)):
            return None
        asked = [self.snapshot.real_function[name] for name in demand.chain]
        same = all([stop.function for stop in route.stops] == asked for route in routes)
        return FlowPlan(routes if same else self._live_routes(demand))

    def rewalk(self, demand: LiveDemand, routes: LiveRoutes) -> bool:
        """Books a flow on other walks of the same length, between the same stops. False changes nothing."""
        booked = self.fitter.routes.outlines(demand.id)
        walks = [self.translator.with_side_nodes(new.walk, old) for new, (_, old, _) in zip(routes, booked)]
        return self.fitter.rewalk(demand.id, walks)

    def _try(
        self, demand: LiveDemand, former: LiveRoutes, scale: float, bounded: bool, pins: Pins
    ) -> LiveRoutes | str:
        """The routes at this part of the rate, or why there are none."""
        scaled = demand.scaled(scale).in_problem(bounded)
        self.fitter.remove(demand.id)
        if former and obeys(former, pins) and self.fitter.adopt(scaled, self._plan_routes(demand, former)):
            return self._live_routes(demand)
        if not pins:
            rejection = self.fitter.place(scaled)
            return self._live_routes(demand) if rejection is None else rejection.reason
        # Its other instances stay too, if they can.
        others = holders_on(former[0]) if len(former) == len(pins) == 1 else {}
        others = {role: each for role, each in others.items() if each.instance not in self.snapshot.excluded}
        wishes = [((1.0, {**others, **pins[0][1]}),)] if others.keys() - pins[0][1].keys() else []
        if any(self._place_over(demand, scaled, each) for each in (*wishes, pins)):
            return self._live_routes(demand)
        return "it must stay on a stateful instance that is full"

    def _remembers(self, demand: LiveDemand, former: LiveRoutes) -> bool:
        """Whether the fitter has just taken these routes from a flow, and knows all that is left of them."""
        return self.fitter.remembers(demand.id) and all(
            name in self.snapshot.excluded or self.translator.plan_id(name) in self.fitter.instances
            for name in instances_of(former)
        )

    def admit(self, demand: LiveDemand, former: LiveRoutes = (), pins: Pins = ()) -> FlowPlan:
        """Fits a flow, over its former instances where it can. It leaves its `pins` only as a last resort."""
        if (
            former
            and not pins
            and self._remembers(demand, former)
            and self.fitter.place(demand.in_problem()) is None
        ):
            return FlowPlan(self._live_routes(demand))
        cause = self._try(demand, former, 1, True, pins)
        if not isinstance(cause, str):
            return FlowPlan(cause)
        for given_up, stay in enumerate(self._fewer_and_fewer(pins)):
            if given_up == 1 and self._lacks_only_rules(demand, pins):
                return FlowPlan((), 0, "a table on the way to the instance with its connections is full")
            for bounded in (True, False) if demand.max_delay_ms is not None else (True,):
                if isinstance(self._try(demand, former, 0, bounded, stay), str):
                    continue
                for scale in _SCALES:
                    routes = self._try(demand, former, scale, bounded, stay)
                    if not isinstance(routes, str):
                        return FlowPlan(routes, scale, None if scale == 1 and bounded else cause)
        last = self._try(demand, (), 0, False, ())
        return FlowPlan((), 0, last) if isinstance(last, str) else FlowPlan(last, 0, cause)

    def _fewer_and_fewer(self, pins: Pins) -> Iterator[Pins]:
        """All of them, all but those of one role, and none. An instance that does not run goes first."""
        yield pins
        holders = {role: holder for _, held in pins for role, holder in held.items()}
        if len(holders) > 1:
            for role in sorted(holders, key=lambda role: holders[role].instance in self.snapshot.places):
                yield tuple((share, {r: h for r, h in held.items() if r != role}) for share, held in pins)
        if pins:
            yield ()

    def _lacks_only_rules(self, demand: LiveDemand, pins: Pins) -> bool:
        """Rules come and go within seconds, so connections have a better chance if their flow waits."""
        found = self._try(demand._replace(rules=0), (), 0, False, pins)
        self.fitter.remove(demand.id)
        return not isinstance(found, str)

    def admit_to_running(
        self, demand: LiveDemand, former: LiveRoutes, pins: Pins, runs: Callable[[str], bool]
    ) -> FlowPlan | None:
        """Fits a flow in full, unless that would start an instance. Then it is left without a booking."""
        fitter, was_open = self.fitter, set(self.fitter.instances)
        in_use = {self.translator.real[each.id] for each in fitter.used_instances()}
        routes = self._try(demand, former, 1, True, pins)
        if not isinstance(routes, str) and all(map(runs, instances_of(routes) - in_use)):
            return FlowPlan(routes)
        fitter.remove(demand.id)
        for name in fitter.instances.keys() - was_open:  # or the next flow would take it for free
            fitter.close(name)
        return None

    def remove(self, name: str) -> None:
        self.fitter.remove(name)

    def _validate(self, plan: Plan, totals: Totals) -> Work:
        """Fills in an empty plan with what is booked at the first step. Raises InvalidPlan."""
        problem, outcomes = self.fitter.problem, self.fitter.outcomes()
        plan.instances.extend(self.fitter.used_instances())
        for outcome in outcomes:
            if isinstance(outcome, Rejection):
                plan.rejected.append(outcome)
            else:
                plan.routes.extend(outcome)
            yield
        yield from measure_in_steps(problem, plan, totals)

    def check(self, totals: Totals) -> Work:
        """Validates the plan, and fills in `totals`. Raises InvalidPlan."""
        return self._validate(Plan(), totals)

    def plan(self, paced: Callable[[Iterable[Any]], Iterator[Any]]) -> Plan:
        """With the names of the real instances. It may change during the pauses that `paced` makes."""
        names, plan, totals = dict(self.translator.real), Plan(), Totals()
        deque(paced(self._validate(plan, totals)), maxlen=0)
        return renamed(plan, names, paced).model_copy(update={"cost": totals.cost})
