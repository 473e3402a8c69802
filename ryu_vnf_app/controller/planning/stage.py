"""Gives each flow its routes: at once when it is new, and again when a change of the network hits it.

Only a new configuration, or an answer of the planner that moves flows, has the whole running plan built
again. That is fitted to the network and the flows as they are by then, and validated, before it is used.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Mapping

from ryu_vnf_app.controller.bindings.binder import Binder
from ryu_vnf_app.controller.bindings.table import Holder, Pins
from ryu_vnf_app.controller.pace import Work
from ryu_vnf_app.controller.planning.demands import LiveDemand, demand_of, pins_of
from ryu_vnf_app.controller.planning.equal_cost import spread
from ryu_vnf_app.controller.planning.evacuation import follow_planner, plan_moves
from ryu_vnf_app.controller.planning.reservations import Reservations
from ryu_vnf_app.controller.planning.running_plan import RunningPlan, obeys
from ryu_vnf_app.controller.planning.snapshot import Snapshot
from ryu_vnf_app.controller.routes import FlowPlan, LiveRoutes, Urgency
from ryu_vnf_app.controller.traffic.flow import Flow
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.model import InvalidPlan, Totals

_FEW = 5
_UPKEEP_S = 0.2
_FOR_NEW_FLOWS = 0.4  # of a slice. With larger batches, the switches and the controller take turns at idling
_UNREACHABLE = FlowPlan((), 0, "its switch cannot be used")


def _dismantle(running: RunningPlan, demands: dict[str, LiveDemand]) -> Work:
    """Freeing a running plan of 10,000 flows all at once would stop the loop for 60 ms."""
    while demands:
        running.remove(demands.popitem()[0])
        yield


class Planning:
    """`routed` is told of each flow that has new routes."""

    def __init__(
        self,
        world: World,
        snapshot: Snapshot,
        routed: Callable[[Flow, Urgency], None],
    ) -> None:
        self._world, self._routed = world, routed
        self.snapshot, self.running = snapshot, RunningPlan(snapshot)
        self.booked: dict[str, LiveDemand] = {}
        self.cost: float | None = None
        self._binder, self.reservations = Binder(world), Reservations(world)
        self._proposed: dict[Flow, LiveRoutes] = {}  # for when their state has moved
        self.is_pressed = False  # the plan that is being made is to bring relief
        self._upkeep_at = 0.0
        self._displaced: dict[Flow, None] = {}
        self._short: dict[Flow, None] = {}  # rejected or over a limit, so any change may help them
        self._retries: dict[Flow, None] = {}
        self._drifted: dict[Flow, None] = {}  # booked with another rate than they have now
        self._surging: dict[Flow, None] = {}
        self._rebuild: Work | None = None
        self._recomputing = False  # the running plan is of no use until the rebuild is done
        self._lacks_adopted = False  # meanwhile, it has only the flows that began after a restart
        self._discarded: deque[Work] = deque()

    @property
    def repairing(self) -> bool:
        """Whether some flow's routes may not fit the network as it is now."""
        return bool(self._recomputing or self._displaced or self._world.bindings.displaced)

    @property
    def refitting(self) -> bool:
        """Whether flows that a change has hit are getting new routes just now."""
        return bool(self._displaced) and not self._recomputing

    @property
    def settled(self) -> bool:
        """Whether every flow has the routes that it needs now. Better ones may be on their way."""
        return not (self.repairing or self._retries or self._world.flows.added)

    @property
    def rebuilding(self) -> bool:
        """Whether the last answer of the planner, or a surge, is still being taken in."""
        return self._rebuild is not None or bool(self._drifted or self._surging)

    @property
    def busy(self) -> bool:
        return not self.settled or (self.rebuilding and not self.has_backlog)

    @property
    def has_backlog(self) -> bool:
        """Optimising can wait for flows that hold packets, unless an instance or a link is filling up."""
        return not (self._world.rush.has_time or self.is_pressed)

    @property
    def waiting(self) -> int:
        """How many flows have yet to be fitted."""
        return len(self._world.flows.added) + len(self._displaced)

    def follow(self, snapshot: Snapshot, recompute: bool = False) -> bool:
        """Takes the network as it is now. Returns whether more than its figures have changed."""
        changed = recompute or snapshot.outline() != self.snapshot.outline()
        self.snapshot = snapshot
        if recompute or (changed and self._recomputing) or not snapshot.asks_the_same(self.running.snapshot):
            if changed:
                self.recompute()
        elif not self._recomputing:
            if changed:
                self._rebuild = None  # its proposal was for another network
            self._rebase(changed)
        return changed

    def _rebase(self, changed: bool) -> None:
        former, snapshot, flows = self.running.snapshot, self.snapshot, self._world.flows.by_id
        if not changed and former.problem == snapshot.problem:
            return
        hit = [flows[name] for name in self.running.rebase(snapshot) if name in flows]
        if (former.reach, former.part_of) != (snapshot.reach, snapshot.part_of):
            hit += self._with_another_chain()
        # Flows that must stay on their instances choose first.
        hit.sort(key=lambda flow: flow not in self._world.bindings.of_flow)
        self.reservations.book(self.running)
        self._displaced.update(dict.fromkeys(hit))
        self._retries.update(self._short)

    def _with_another_chain(self) -> list[Flow]:
        """The flows that are now to bypass a function, or to stop doing so."""
        world = self._world
        if all(policy.on_failure == "drop" for policy in world.config.policies):
            return []
        return [
            flow
            for flow in map(world.flows.by_id.get, self.booked)
            if flow and flow.policy and flow.policy.on_failure == "bypass" and flow.is_planned
            if demand_of(world, self.snapshot, flow).chain != self.booked[flow.id].chain
        ]

    def recompute(self) -> None:
        """Books every flow again, on its present routes if it can. The incremental work must equal this."""
        if not self.booked:  # as after a restart, when new flows must not wait for the adopted ones
            self.running, self._lacks_adopted = RunningPlan(self.snapshot), True
            self.reservations.book(self.running, is_interim=True)
        self._rebuild, self._recomputing = self._build({}), True

    def propose(self, moves: Mapping[str, LiveRoutes]) -> None:
        """Likewise in idle moments, and with these flows on other routes."""
        self._proposed = follow_planner(self._world, moves, self.snapshot.excluded)
        self._rebuild = self._build(moves)

    def tick(self, is_adopting: bool) -> list[tuple[Holder, str]]:
        """Sees to the instances that no flow speaks for. Returns those of `min_instances`."""
        world, reservations = self._world, self.reservations
        if world.now >= self._upkeep_at and not self._recomputing and self._rebuild is None:
            self._upkeep_at = world.now + _UPKEEP_S
            if reservations.awaits_adoption and not is_adopting:
                reservations.awaits_adoption = any(flow.is_adopted for flow in world.flows.added)
                self._retries.update(self._short)
            world.journal.set_alarms("min-instances", reservations.choose_least(self.running))
            if not self.repairing:
                plan_moves(world, self.running, reservations.least)
            reservations.book(self.running)
        return list(reservations.least.items())

    def rebook(self, demands: Iterable[LiveDemand]) -> None:
        """Books again, in idle moments, the flows whose demands have changed. Those that shrink go first."""
        growth = {}
        for demand in demands:
            flow, booked = self._world.flows.by_id.get(demand.id), self.booked.get(demand.id)
            if flow is not None and booked != demand:
                growth[flow] = demand.load_mbps - (booked.load_mbps if booked else 0)
        self._drifted = dict.fromkeys(sorted(growth, key=growth.__getitem__))
        if growth:
            self._drifted.update(self._short)

    def make_room(self, flows: Iterable[Flow]) -> None:
        """Moves these, in idle moments, to instances that run. Only the planner may start one for them."""
        self._surging.update(dict.fromkeys(flows))

    def revert(self, flow: Flow, routes: LiveRoutes) -> None:
        """For a flow that has gone back to its former rules."""
        flow.plan = flow.plan._replace(routes=routes)
        self.running.remove(flow.id)
        self._displaced[flow] = None

    def forget(self, flow: Flow) -> None:
        self._proposed.pop(flow, None)
        for queue in (self._displaced, self._short, self._retries, self._drifted, self._surging):
            queue.pop(flow, None)
        self._binder.release(flow)
        self._world.spreading.set_walks(flow, [])
        # A new flow may have taken its name.
        if flow.id not in self._world.flows.by_id and self.booked.pop(flow.id, None) is not None:
            self.running.remove(flow.id)

    def advance(self) -> None:
        flows, pace, backlog = self._world.flows, self._world.pace, self.has_backlog
        if self._discarded and pace.work_on(self._discarded[0]):
            self._discarded.popleft()
        if self._rebuild is not None and (self._recomputing or not backlog) and pace.work_on(self._rebuild):
            self._rebuild, self._recomputing, self._lacks_adopted = None, False, False
        if not self._recomputing:
            self._displaced.update(self._world.bindings.displaced)
            self._fit_all(pace.drain(self._displaced, slices=3), Urgency.REPAIR)
        for flow in pace.drain(flows.added, slices=1 if self._recomputing else _FOR_NEW_FLOWS):
            if not flow.is_planned:
                self._routed(flow, Urgency.SETUP)
            elif flow.plan.routes is None or flow.kind == "from-nat":
                self._fit_all([flow], Urgency.SETUP)
            elif flow.id not in self.booked:  # it is adopted
                self._fit_all(() if self._recomputing else [flow], Urgency.REVIEW)
                self._routed(flow, Urgency.REVIEW)
        if not self.repairing:
            self._fit_all(pace.drain(self._retries), Urgency.SETUP)
            if not backlog:
                for flow in pace.drain(self._surging):
                    self._move_to_room(flow)
                self._fit_all(pace.drain(self._drifted), Urgency.REVIEW)

    def _present_routes(self, flow: Flow, pins: Pins) -> LiveRoutes:
        if flow in self._proposed and obeys(self._proposed[flow], pins):
            return self._proposed.pop(flow)
        return flow.plan.routes or (flow.path.inherited if flow.nat else ())

    def _bind(self, snapshot: Snapshot, flow: Flow) -> Pins:
        world = self._world
        if not (world.book.stateful or world.bindings.of_flow):
            return ()
        chain = flow.chain(world.book)
        sizes = () if world.book.stateful.isdisjoint(chain) else map(snapshot.largest_mbps.get, chain)
        self._binder.bind(flow, min(filter(None, sizes), default=None))
        return pins_of(world, snapshot, flow)

    def _fit_all(self, flows: Iterable[Flow], urgency: Urgency) -> None:
        world, running = self._world, self.running
        for flow in flows:
            world.bindings.displaced.pop(flow, None)
            if flow in world.flows and flow.is_planned:
                pins = self._bind(running.snapshot, flow)
                world.bindings.displaced.pop(flow, None)
                demand = demand_of(world, running.snapshot, flow)
                if running.knows(demand) and not (
                    self._lacks_adopted and flow.key.policy in world.book.counting_flows
                ):
                    self.cost = self.cost if self.booked else None  # that of no flows says nothing
                    self.booked[flow.id] = demand
                    plan = running.admit(demand, self._present_routes(flow, pins), pins)
                    self._apply(flow, self._spread(running, flow, demand, plan), urgency)
                elif not self._recomputing:  # or else the plan that is being built takes it
                    self._apply(flow, _UNREACHABLE, urgency)

    def _spread(self, running: RunningPlan, flow: Flow, demand: LiveDemand, plan: FlowPlan) -> FlowPlan:
        """Books a flow's new routes on paths of the same cost that have fewer flows, if they have room."""
        former = flow.plan.routes or flow.path.inherited
        if not plan.routes or plan.routes == former or plan.remark is not None:
            return plan
        routes = spread(self._world, plan.routes, former)
        if routes != plan.routes and running.rewalk(demand, routes):
            plan = plan._replace(routes=routes)
        self._world.spreading.set_walks(flow, [route.walk for route in plan.routes or ()])
        return plan

    def _move_to_room(self, flow: Flow) -> None:
        world, running, routes = self._world, self.running, flow.plan.routes
        if not (routes and flow in world.flows and flow.id in self.booked):
            return
        demand, pins = demand_of(world, running.snapshot, flow), pins_of(world, running.snapshot, flow)
        plan = running.admit_to_running(
            demand, routes, pins, runs=lambda name: name in world.instances and world.instances[name].works
        )
        if plan is None:
            plan = running.admit(self.booked[flow.id], routes, pins)
        else:
            self.booked[flow.id], plan = demand, self._spread(running, flow, demand, plan)
        self._apply(flow, plan, Urgency.REVIEW)

    def _apply(self, flow: Flow, plan: FlowPlan, urgency: Urgency, is_stale: bool = False) -> None:
        """`is_stale`: its bindings may have changed since it was fitted, or its NAT have moved."""
        world = self._world
        if world.book.stateful and plan.routes:
            pins = pins_of(world, self.running.snapshot, flow)
            if is_stale and not (obeys(plan.routes, pins) and plan.routes[0].walk[0] == flow.src.dpid):
                self._displaced[flow] = None
                return
            if (refusal := self._binder.settle(flow, plan.routes)) is not None:
                self.running.remove(flow.id)
                plan = FlowPlan((), 0, refusal)
        if not plan.routes and flow in world.bindings.of_flow and self._binder.fall_back(flow):
            self._displaced[flow] = None
            return
        former, flow.plan = flow.plan.routes, plan
        world.spreading.set_walks(flow, [route.walk for route in plan.routes or ()])
        if plan.remark is None:
            self._short.pop(flow, None)
        else:
            self._short[flow] = None
        if plan.routes != former or (flow.kind == "from-nat" and not flow.confirmed):
            world.journal.counters["flows_moved"] += bool(former and plan.routes and plan.routes != former)
            self._routed(flow, urgency if former else Urgency.SETUP)

    def _build(self, proposal: Mapping[str, LiveRoutes]) -> Work:
        world, snapshot = self._world, self.snapshot
        running, demands = RunningPlan(snapshot), {}
        admitted: dict[Flow, FlowPlan] = {}
        # Flows that must stay where they are choose first, and those that the planner rejected last.
        rounds: tuple[list[tuple[Flow, LiveRoutes]], ...] = ([], [], [])
        for flow in [flow for flow in world.flows.by_id.values() if flow.is_planned]:
            present = flow.plan.routes or ()
            proposed = proposal.get(flow.id, present)
            pins = self._bind(snapshot, flow) if flow in world.flows else ()
            if pins and not (obeys(proposed, pins) and len(proposed) == 1):
                proposed = present
            rounds[0 if pins else 1 if proposed else 2].append((flow, proposed or present))
            yield

        def book(flows: list[tuple[Flow, LiveRoutes]]) -> Work:
            unbooked = []
            for flow, routes in (each for each in flows if each[0] in world.flows):
                pins = self._bind(snapshot, flow)
                demand = demands[flow.id] = demand_of(world, snapshot, flow)
                if not running.knows(demand):
                    admitted[flow] = _UNREACHABLE
                elif (plan := running.keep(demand, routes) if obeys(routes, pins) else None) is None:
                    unbooked.append((flow, demand, routes, pins))
                else:
                    admitted[flow] = plan
                yield
            for flow, demand, routes, pins in unbooked:
                admitted[flow] = running.admit(demand, routes, pins)
                yield

        self.reservations.book(running)
        for flows in rounds:
            yield from book(flows)
        for flow in (each for each in admitted if each in world.flows):  # none can take another's room now
            admitted[flow] = self._spread(running, flow, demands[flow.id], admitted[flow])
            yield
        totals = Totals()
        try:
            yield from running.check(totals)
        except InvalidPlan as error:
            world.journal.alarm("planner", "validation", f"a plan was not used: {error}", world.now + 60)
            return
        while True:  # flows have come and gone in the meantime
            for flow in [flow for flow in admitted if flow not in world.flows]:
                del admitted[flow], demands[flow.id]
                running.remove(flow.id)
            late = [flow for flow in world.flows.by_id.values() if flow.is_planned and flow not in admitted]
            late_work = book(
                [(flow, self._present_routes(flow, self._bind(snapshot, flow))) for flow in late]
            )
            if len(late) <= _FEW:
                deque(late_work, maxlen=0)
                break
            yield from late_work
        self._discarded.append(_dismantle(self.running, self.booked))
        self.running, self.booked, self.cost = running, demands, totals.cost
        self._displaced.clear()
        self._retries.clear()
        for flow, plan in admitted.items():
            self._apply(flow, plan, Urgency.REPAIR if self._recomputing else Urgency.REVIEW, is_stale=True)
        self._rebase(changed=False)  # figures may have drifted meanwhile
