"""Runs the planner every period, and hands its answer to the running plan."""

from __future__ import annotations

import math
import time
from collections import deque
from collections.abc import Callable

from ryu_vnf_app.controller.outside import Background
from ryu_vnf_app.controller.pace import Work
from ryu_vnf_app.controller.planning.demands import demand_of
from ryu_vnf_app.controller.planning.jobs import Answer, Job
from ryu_vnf_app.controller.planning.snapshot import Snapshot, stateful_instances
from ryu_vnf_app.controller.planning.stage import Planning
from ryu_vnf_app.controller.traffic.forecast import Relief
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.model.config import Optimizer
from ryu_vnf_app.model.status import PlanSample

Planner = Callable[[Job], Answer]
_LEAST_GAP_S = 0.2
_FALLBACK_S = 60
_PRESSED = 20  # times the price of a move, in a plan that brings relief
_CAUTION = 8  # likewise, for `calm_s` after it
_HASTE = 0.2  # of the time limit, for a plan that brings relief


def add_flows(world: World, job: Job) -> Work:
    """Adds the flows as they are now to a job."""
    snapshot = job.snapshot
    for flow in list(world.flows.by_id.values()):
        if (
            flow.is_planned
            and flow in world.flows
            and {flow.src.dpid, flow.dst.dpid} <= snapshot.part_of.keys()
        ):
            demand, routes = demand_of(world, snapshot, flow), flow.plan.routes or ()
            if flow.plan.admitted < 1 and stateful_instances(snapshot, routes):  # it cannot move to more room
                demand = demand.scaled(flow.plan.admitted)
            job.flows.append((demand, routes))
            yield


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
        return idle and self._world.now >= max(self._due_at, self._not_before)

    def plan_soon(self) -> None:
        """And at the plain price of a move."""
        self._due_at, self.cautious_until = 0, -math.inf

    def relieve(self, relief: Relief) -> None:
        """For when a load nears its limit. It may pass, so few flows move, now and for `calm_s`."""
        if relief.needs_plan:
            self._due_at, self._pressed = 0, True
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
        job = Job(self._planning.snapshot, self._for_the_load(optimizer, pressed))
        yield from add_flows(world, job)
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
        moves = dict(answer.flows)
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
