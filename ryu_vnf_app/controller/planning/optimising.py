"""Runs the planner every period, and hands its answer to the running plan."""

from __future__ import annotations

import math
import time
from collections import deque
from collections.abc import Callable

from ryu_vnf_app.controller.bindings.bundles import is_movable, price_of_moving
from ryu_vnf_app.controller.bindings.table import Bundle
from ryu_vnf_app.controller.outside import Background
from ryu_vnf_app.controller.pace import Work
from ryu_vnf_app.controller.planning.bundling import Movable
from ryu_vnf_app.controller.planning.demands import demand_of, pins_of
from ryu_vnf_app.controller.planning.jobs import Answer, Job
from ryu_vnf_app.controller.planning.reservations import RESERVED
from ryu_vnf_app.controller.planning.snapshot import Snapshot
from ryu_vnf_app.controller.planning.stage import Planning
from ryu_vnf_app.controller.traffic.flow import Flow
from ryu_vnf_app.controller.traffic.telemetry.forecast import Relief
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.model.config import Optimizer
from ryu_vnf_app.model.status import PlanSample

Planner = Callable[[Job], Answer]
_LEAST_GAP_S = 0.2
_FALLBACK_S = 60
_MOVE_S = 10  # the longest that the planner waits for state that is on its way
_PRESSED = 20  # times the price of a move, in a plan that brings relief
_CAUTION = 8  # likewise, for `calm_s` after it
_HASTE = 0.2  # of the time limit, for a plan that brings relief


def _movable_bundles(world: World, snapshot: Snapshot, flows: list[Flow]) -> dict[Bundle, None]:
    """A flow that must stay for one bundle keeps its others where they are too."""
    bound = {flow: [each.bundle for each in world.bindings.of_flow.get(flow, {}).values()] for flow in flows}
    held = {bundle: None for bundles in bound.values() for bundle in bundles if bundle.holders}
    stuck = [
        b
        for b in held
        if not is_movable(world, b)
        or snapshot.fixed.get(b.holders[0].instance, (b.role.function,))[0] != b.role.function
    ]
    while stuck:
        if (bundle := stuck.pop()) in held:
            del held[bundle]
            stuck += [other for flow in bundle.flows for other in bound.get(flow, ())]
    return held


def add_flows(world: World, planning: Planning, job: Job) -> Work:
    """Adds the flows as they are now to a job, and what must stay or move together."""
    snapshot, flows = job.snapshot, [flow for flow in world.flows.by_id.values() if flow.is_planned]
    movable = _movable_bundles(world, snapshot, [f for f in flows if f in world.bindings.of_flow])
    added = set()
    for flow in flows:
        if (
            flow in world.flows
            and flow.is_planned
            and {flow.src.dpid, flow.dst.dpid} <= snapshot.part_of.keys()
        ):
            demand, routes = demand_of(world, snapshot, flow), flow.plan.routes or ()
            bundles = [each.bundle for each in world.bindings.of_flow.get(flow, {}).values()]
            if pins_of(world, snapshot, flow) and not any(each in movable for each in bundles):
                job.keep.append(flow.id)
                demand = demand.scaled(flow.plan.admitted)  # it cannot move to more room
            job.flows.append((demand, routes))
            added.add(flow)
            yield
    for bundle in movable:
        if bundle.holders and (names := tuple(flow.id for flow in bundle.flows if flow in added)):
            job.bundles.append(Movable(bundle.role, bundle.holders[0], names, price_of_moving(world, bundle)))
    for demand, routes in planning.reservations.in_a_job() if job.flows else ():
        job.flows.append((demand, routes))
        job.keep.append(demand.id)


class Optimising:
    """One job at a time. An answer is discarded if switches, links or instances have changed since."""

    def __init__(self, world: World, background: Background, planner: Planner, planning: Planning) -> None:
        self._world, self._background, self._planner, self._planning = world, background, planner, planning
        self.answer: Answer | None = None
        self.history: deque[PlanSample] = deque(maxlen=720)
        self._preparation: Work | None = None
        self._solving = False
        self._due_at = self._not_before = self._fallback_until = 0.0
        self._answered: object = None
        self._pressed = False
        self.cautious_until = -math.inf

    @property
    def busy(self) -> bool:
        return self._preparation is not None and not self._planning.has_backlog

    @property
    def due(self) -> bool:
        idle = not (
            self._solving or self._preparation or self._planning.rebuilding or self._planning.repairing
        )
        now = self._world.now
        if not idle or now < max(self._due_at, self._not_before):
            return False
        return not any(
            each.move and now < each.move.since + _MOVE_S for each in self._world.bindings.in_transit
        )

    def plan_soon(self) -> None:
        """And at the plain price of a move."""
        self._due_at, self.cautious_until = 0, -math.inf

    def relieve(self, relief: Relief) -> None:
        """For when a load nears its limit. It may pass, so few flows move, now and for `calm_s`."""
        if relief.needs_plan:
            self._due_at, self._pressed, self._planning.is_pressed = 0, True, True
        if relief.surging:
            self._planning.make_room(relief.surging)
            self.cautious_until = self._world.now + self._world.config.optimizer.calm_s

    def start_over(self) -> None:
        """For when the network has changed."""
        self._preparation = None
        self.plan_soon()

    def hold_off(self, seconds: float) -> None:
        """No job starts for this long."""
        self._not_before = max(self._not_before, self._world.now + seconds)

    def start_if_due(self, take_snapshot: Callable[[], Snapshot]) -> None:
        if self.due:
            self._planning.follow(take_snapshot())  # delays and loads drift without an event
        if self.due:  # or else the running plan must be repaired first
            self._due_at = self._world.now + self._world.config.optimizer.period_s
            self._preparation = self._run_job()

    def advance(self) -> None:
        if self._preparation is not None and self.busy and self._world.pace.work_on(self._preparation):
            self._preparation = None

    def _for_the_load(self, optimizer: Optimizer, pressed: bool) -> Optimizer:
        changes = {}
        if pressed or self._world.now < self.cautious_until:
            changes["move_cost"] = (_PRESSED if pressed else _CAUTION) * optimizer.move_cost
        if pressed and optimizer.algorithm == "auto":  # it has an answer at any time
            changes["time_limit_s"] = _HASTE * optimizer.time_limit_s
        return optimizer.model_copy(update=changes)

    def _run_job(self) -> Work:
        world, optimizer = self._world, self._world.config.optimizer
        if world.now < self._fallback_until:
            optimizer = optimizer.model_copy(update={"algorithm": "auto", "parameters": {}})
        pressed, self._pressed = self._pressed, False
        self._planning.is_pressed = pressed
        job = Job(self._planning.snapshot, self._for_the_load(optimizer, pressed))
        yield from add_flows(world, self._planning, job)
        if not job.flows:
            self.answer, self._planning.cost = None, 0
            return
        question = optimizer, job.snapshot.outline(), frozenset(demand.id for demand, _ in job.flows)
        job.answered, self._solving = question == self._answered, True

        def done(result: Answer | Exception) -> None:
            self._solving = False
            self.hold_off(_LEAST_GAP_S)
            if isinstance(result, Exception):
                self._failed(job, result)
            elif question[1] != self._planning.snapshot.outline():
                world.journal.counters["plans_discarded"] += 1
            else:
                self._answered = question
                if pressed and result.flows:
                    self.cautious_until = world.now + optimizer.calm_s
                self._take(job, result)

        self._background(lambda: self._planner(job), done)

    def _failed(self, job: Job, error: Exception) -> None:
        world = self._world
        world.journal.counters["planner_failures"] += 1
        message = str(error)
        if job.optimizer.algorithm != "auto":
            self._fallback_until, self._due_at = world.now + _FALLBACK_S, 0
            message += f"; auto plans for the next {_FALLBACK_S} s"
        world.journal.alarm("planner", "process", message, world.now + _FALLBACK_S)
        self._planning.propose({})  # so that the plan at least follows the rates

    def _take(self, job: Job, answer: Answer) -> None:
        world, planning = self._world, self._planning
        world.journal.counters["plans"] += 1
        fallback = (
            {job.optimizer.algorithm: f"auto plans instead: {answer.fallback}"} if answer.fallback else {}
        )
        world.journal.set_alarms("fallback", fallback)
        moves = {name: routes for name, routes in answer.flows if not name.startswith(RESERVED)}
        self.answer, answer.flows = answer, []
        self.history.append(
            PlanSample(
                time=time.time(), cost=answer.cost, lower_bound=answer.lower_bound, penalty=answer.penalty
            )
        )
        if moving := sum(map(bool, moves.values())):
            message = f"{answer.algorithm} moves {moving} of {len(job.flows)} flows; cost {answer.cost:g}"
            world.journal.note("plan", message)
        if moves:
            planning.propose(moves)
        else:
            planning.cost = answer.cost
            planning.rebook(demand for demand, _ in job.flows)
