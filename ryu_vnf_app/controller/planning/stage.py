"""Gives every flow its routes: at once when it is new, and again whenever the snapshot or the rates change.

Whatever the planner answers is fitted to the network and the flows as they are by then, and validated,
before any of it is used. Long work is done in slices between events.
"""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Mapping
from typing import Callable

from ryu_vnf_app.controller.outside import Background
from ryu_vnf_app.controller.pace import Work
from ryu_vnf_app.controller.planning.jobs import Answer, Job
from ryu_vnf_app.controller.planning.running_plan import Admission, RunningPlan
from ryu_vnf_app.controller.planning.snapshot import LiveDemand, Snapshot, demand_of, stateful_instances
from ryu_vnf_app.controller.traffic.flows import Flow, LiveRoutes, instances_of
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.model import InvalidPlan, Totals
from ryu_vnf_app.model.status import PlanSample

Planner = Callable[[Job], Answer]
_FEW, _BACKLOG = 5, 10
_LEAST_GAP_S = 0.2
_FALLBACK_S = 60
_UNREACHABLE = Admission((), 0, "its switch cannot be used")


def _dismantle(running: RunningPlan, needs: dict[str, LiveDemand]) -> Work:
    """Freeing a running plan of 10,000 flows all at once would stop the loop for 60 ms."""
    while needs:
        running.remove(needs.popitem()[0])
        yield


class Planning:
    def __init__(self, world: World, background: Background, planner: Planner, snapshot: Snapshot) -> None:
        self._world, self._background, self._planner = world, background, planner
        self.snapshot, self.running = snapshot, RunningPlan(snapshot)
        self.answer: Answer | None = None
        self.history: deque[PlanSample] = deque(maxlen=720)
        self.cost: float | None = None
        self._rebuild: Work | None = None
        self._snapshot: Work | None = None
        self._solving = self._urgent = False
        self._due_at = self._not_before = 0.0
        self._fallback_until = 0.0
        self._answered: object = None
        self._booked: dict[str, LiveDemand] = {}
        self._discarded: deque[Work] = deque()

    @property
    def busy(self) -> bool:
        optimising = (self._rebuild or self._snapshot) is not None and not self._backlog
        return self._urgent or optimising or bool(self._world.flows.added)

    @property
    def repairing(self) -> bool:
        return self._urgent or bool(self._world.flows.added)

    @property
    def _backlog(self) -> bool:
        """Optimising can wait for flows that hold packets; a repair cannot."""
        return len(self._world.flows.added) + len(self._world.flows.changed) > _BACKLOG

    @property
    def due(self) -> bool:
        idle = not self._solving and self._rebuild is None and self._snapshot is None
        return idle and self._world.now >= max(self._due_at, self._not_before)

    def set_snapshot(self, snapshot: Snapshot, always_repair: bool = False) -> None:
        changed = always_repair or snapshot.outline() != self.snapshot.outline()
        self.snapshot = snapshot
        if changed:
            self.repair()
            self.plan_soon()

    def repair(self, proposal: Mapping[str, LiveRoutes] | None = None) -> None:
        self._rebuild = self._rebuild_plan(proposal or {})
        self._snapshot, self._urgent = None, self._urgent or proposal is None

    def plan_soon(self) -> None:
        self._due_at = 0

    def hold_off(self, seconds: float) -> None:
        self._not_before = max(self._not_before, self._world.now + seconds)

    def forget(self, flow: Flow) -> None:
        """Unless a new flow has taken its name."""
        if flow.id not in self._world.flows.by_id and self._booked.pop(flow.id, None) is not None:
            self.running.remove(flow.id)

    def advance(self) -> None:
        flows, backlog = self._world.flows, self._backlog
        if self._discarded and self._world.pace.work_on(self._discarded[0]):
            self._discarded.popleft()
        if (
            self._rebuild is not None
            and (self._urgent or not backlog)
            and self._world.pace.work_on(self._rebuild)
        ):
            self._rebuild, self._urgent = None, False
        for flow in self._world.pace.drain(flows.added):
            if not flow.is_planned:
                flows.changed[flow] = None
            elif flow.routes is None:
                demand = demand_of(self._world, self.running.snapshot, flow)
                if self.running.knows(demand):  # or else the running plan that is being built takes it
                    self._booked[flow.id] = demand
                    self._apply(flow, self.running.admit(demand, flow.inherited if flow.nat else ()))
        if self._snapshot is not None and not backlog and self._world.pace.work_on(self._snapshot):
            self._snapshot = None

    def _apply(self, flow: Flow, admission: Admission) -> None:
        if flow.routes and admission.routes and admission.routes != flow.routes:
            self._world.journal.counters["flows_moved"] += 1
        flow.admitted, flow.remark = admission.scale, admission.remark
        self._world.flows.set_routes(flow, admission.routes)

    def _rebuild_plan(self, proposal: Mapping[str, LiveRoutes]) -> Work:
        world, snapshot = self._world, self.snapshot
        running, needs = RunningPlan(snapshot), {}
        admitted: dict[Flow, Admission] = {}
        # Flows that must stay where they are choose first, and those that the planner rejected last.
        rounds: tuple[list[tuple[Flow, LiveRoutes]], ...] = ([], [], [])
        for flow in [flow for flow in world.flows.by_id.values() if flow.is_planned]:
            present = flow.routes or ()
            proposed, stay = proposal.get(flow.id, present), stateful_instances(snapshot, present)
            if stay and not (stay <= instances_of(proposed) and len(present) == len(proposed) == 1):
                proposed = present
            rounds[0 if stay else 1 if proposed else 2].append((flow, proposed or present))
            yield

        def book(flows: list[tuple[Flow, LiveRoutes]]) -> Work:
            unbooked = []
            for flow, routes in (each for each in flows if each[0] in world.flows):
                demand = needs[flow.id] = demand_of(world, snapshot, flow)
                admission = running.keep(demand, routes) if running.knows(demand) else _UNREACHABLE
                if admission is None:
                    unbooked.append((flow, demand, routes))
                else:
                    admitted[flow] = admission
                yield
            for flow, demand, routes in unbooked:
                admitted[flow] = running.admit(demand, routes)
                yield

        for flows in rounds:
            yield from book(flows)
        totals = Totals()
        try:
            yield from running.check(totals)
        except InvalidPlan as error:
            world.journal.alarm("planner", "validation", f"a plan was not used: {error}", world.now + 60)
            return
        while True:  # flows have come and gone in the meantime
            for flow in [flow for flow in admitted if flow not in world.flows]:
                del admitted[flow], needs[flow.id]
                running.remove(flow.id)
            late = [flow for flow in world.flows.by_id.values() if flow.is_planned and flow not in admitted]
            late_work = book([(flow, flow.routes or (flow.inherited if flow.nat else ())) for flow in late])
            if len(late) <= _FEW:
                deque(late_work, maxlen=0)
                break
            yield from late_work
        self._discarded.append(_dismantle(self.running, self._booked))
        self.running, self._booked, self.cost = running, needs, totals.cost
        for flow, admission in admitted.items():
            if admission != (flow.routes, flow.admitted, flow.remark):
                self._apply(flow, admission)

    def start_job(self, snapshot: Snapshot) -> None:
        self.set_snapshot(snapshot)
        if self.due:  # or else the plan must be repaired first
            self._due_at = self._world.now + self._world.config.optimizer.period_s
            self._snapshot = self._run_job()

    def fill(self, job: Job) -> Work:
        """Adds the flows as they are now to a job."""
        world, snapshot = self._world, job.snapshot
        for flow in list(world.flows.by_id.values()):
            if (
                flow.is_planned
                and flow in world.flows
                and {flow.src.dpid, flow.dst.dpid} <= snapshot.part_of.keys()
            ):
                demand, routes = demand_of(world, snapshot, flow), flow.routes or ()
                if flow.admitted < 1 and stateful_instances(snapshot, routes):  # it cannot move to more room
                    demand = demand.scaled(flow.admitted)
                job.flows.append((demand, routes))
                yield

    def _run_job(self) -> Work:
        world, optimizer = self._world, self._world.config.optimizer
        if world.now < self._fallback_until:
            optimizer = optimizer.model_copy(update={"algorithm": "auto", "parameters": {}})
        job = Job(self.snapshot, optimizer)
        yield from self.fill(job)
        if not job.flows:
            self.answer, self.cost = None, 0
            return
        question = optimizer, job.snapshot.outline(), frozenset(demand.id for demand, _ in job.flows)
        job.answered, self._solving = question == self._answered, True

        def done(result: Answer | Exception) -> None:
            self._solving = False
            self.hold_off(_LEAST_GAP_S)
            if isinstance(result, Exception):
                self._failed(job, result)
            elif question[1] != self.snapshot.outline():
                world.journal.counters["plans_discarded"] += 1
            else:
                self._answered = question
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
        self.repair()

    def _take(self, job: Job, answer: Answer) -> None:
        world = self._world
        world.journal.counters["plans"] += 1
        fallback = (
            {job.optimizer.algorithm: f"auto plans instead: {answer.fallback}"} if answer.fallback else {}
        )
        world.journal.set_alarms("fallback", fallback)
        moves = dict(answer.flows)
        self.answer, answer.flows = answer, []
        self.history.append(PlanSample(time=time.time(), cost=answer.cost, lower_bound=answer.lower_bound))
        moving = sum(map(bool, moves.values()))
        if moving:
            world.journal.note(
                "plan", f"{answer.algorithm} moves {moving} of {len(job.flows)} flows; cost {answer.cost:g}"
            )
        drifted = any(self._booked.get(demand.id) != demand for demand, _ in job.flows)
        if moves or drifted or job.snapshot.problem != self.running.snapshot.problem:
            self.repair(moves)
        else:
            self.cost = answer.cost
