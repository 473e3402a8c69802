"""The controller's stages from measured rates to routes, with a trace in place of the switches.

Time in which the loop has come to rest is skipped, which with the default timers changes no result. If a step
has not come to rest after about five simulated minutes, it keeps its last routes from then on, and the run
gets a note.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import networkx as nx

from ryu_vnf_app.controller.bindings.table import Bindings
from ryu_vnf_app.controller.pace import Pace
from ryu_vnf_app.controller.planning.jobs import Answer, Job
from ryu_vnf_app.controller.planning.optimising import Optimising, Planner
from ryu_vnf_app.controller.planning.snapshot import Snapshot, dpid_of
from ryu_vnf_app.controller.planning.stage import Planning
from ryu_vnf_app.controller.policy_book import PolicyBook
from ryu_vnf_app.controller.routes import LiveRoutes
from ryu_vnf_app.controller.traffic.flow import Flow, FlowKey
from ryu_vnf_app.controller.traffic.telemetry.forecast import Forecast
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.model.config import Config
from ryu_vnf_app.model.wiring import ETH_IPV4, Endpoint
from ryu_vnf_app.network.hosts import HostKey
from ryu_vnf_app.network.rates import MEMORY_S, Trend, planned_rate
from ryu_vnf_app.replay.counters import Counters
from ryu_vnf_app.replay.scenario import Period, Scenario, TracedFlow
from ryu_vnf_app.replay.startup import Startup

TimedPlanner = Callable[[Job, float], Answer]  # it is told the time in the trace too
Held = Callable[[list[LiveRoutes], float], None]
_INSTANT_S = 1e-6
_PAUSE_S = 1  # before the planner may be asked again
_RESTLESS_S = 300  # a loop that goes on changing for longer under steady rates is not followed further


class Loop:
    """The planner answers when its time limit is up. New routes take effect once their instances run."""

    def __init__(self, scenario: Scenario, config: Config, planner: TimedPlanner, startup_s: float) -> None:
        self._scenario, self._counters = scenario, Counters(scenario)
        self.startup_s, self._startup = startup_s, Startup(startup_s)
        self._zero_at = math.inf  # when the trace began, by the world's clock
        self.world = World(PolicyBook(config, {}), 0, Pace(stopwatch=lambda: 0))
        self.world.bindings, self.world.handing_over = Bindings(rehearsal=True), scenario.handing_over
        self._flows: list[Flow | None] = [None] * len(scenario.flows)
        self._failed: set[frozenset[int]] = set()
        self._snapshot = self._take_snapshot()
        self._planning = Planning(self.world, self._snapshot, routed=lambda *_: None)
        self._optimising = Optimising(self.world, self._ask, self._timed(planner), self._planning)
        self._forecast = Forecast(self.world)
        self._asked_at, self._answer_at = 0.0, math.inf
        self._deliver: Callable[[], None] = lambda: None  # the answer
        self._read_at = config.timers.stats_s
        self._state: object = None
        self.restless_periods = 0
        self._changed_at = 0.0  # the rates, the planned rates or the routes

    @property
    def routes(self) -> list[LiveRoutes]:
        """Of each flow of the scenario."""
        return [(flow and flow.plan.routes) or () for flow in self._flows]

    def begin(self, period: Period) -> None:
        """Takes its time, and makes its failures the only ones."""
        self._zero_at = self.world.now - period.time_s
        if (failed := self._scenario.failed(period.failures)) != self._failed:
            self._failed = failed
            self._snapshot = self._take_snapshot()
            if self._planning.follow(self._snapshot):
                self._optimising.start_over()

    def run(self, rates: Sequence[float], seconds: float, held: Held) -> None:
        """Lets flows send at these rates. `held` is told the routes of each stretch, and how long it was."""
        world, config = self.world, self.world.config
        self._changed_at, end, counted_s = world.now, world.now + seconds, 0.0
        for _ in self._stretches(end):
            self._open_flows(rates)
            self._plan()
            routes = self._startup.routes_in_use(self.routes, world.now)
            ready_at = self._startup.next_ready_at
            state = routes, [flow and flow.load.planned_mbps for flow in self._flows]
            if state != self._state:
                self._state, self._changed_at = state, world.now
            restless = counted_s > _RESTLESS_S + config.optimizer.calm_s + 4 * config.optimizer.period_s
            if stretch := self._skippable_s(
                min(end, ready_at, math.inf if restless else self._quiet_until(rates))
            ):
                # The counters' clock stands still, so their rates stay as they are.
                self._read_at += stretch
                self.restless_periods += restless
            else:
                stretch = min(end, self._read_at, self._answer_at, ready_at) - world.now
                self._counters.count(rates, routes, stretch)
                counted_s += stretch
            held(routes, stretch)
            self._wait(stretch)
            if world.now >= self._read_at - _INSTANT_S:
                self._read_at += config.timers.stats_s
                self._measure(rates)

    def settle(self, rates: Sequence[float], seconds: float, held: Held) -> None:
        """As `run`, but without the seconds in which rates are measured and the plan follows them."""
        world = self.world
        planned = self.plan_for(rates, world.config.optimizer.headroom)
        end = world.now + seconds
        for _ in self._stretches(end):
            routes = self._startup.routes_in_use(planned, world.now)
            stretch = min(end, self._startup.next_ready_at) - world.now
            held(routes, stretch)
            world.now += stretch

    def _stretches(self, end: float) -> Iterator[None]:
        """Goes on until the clock has reached the end. Even the shortest step gets one."""
        yield
        while self.world.now < end - _INSTANT_S:
            yield

    def plan_for(self, rates: Sequence[float], headroom: float | None = None) -> list[LiveRoutes]:
        """One run of the planner, which is told these rates in place of measured ones."""
        for number, (flow, mbps) in enumerate(zip(self._flows, rates)):
            if flow is not None and not mbps:
                self._close(number, flow)
        self._open_flows(rates)
        for traced, flow, mbps in zip(self._scenario.flows, self._flows, rates):
            if flow is not None:
                rate, reply = mbps, mbps * traced.reply
                flow.load.trends = Trend(rate), Trend(reply)
                if headroom is not None:
                    rate, reply = map(
                        planned_rate, flow.load.planned_mbps, (rate, reply), (headroom, headroom)
                    )
                flow.load.planned_mbps = rate, reply
        self._optimising.plan_soon()
        self._plan()
        if self._answer_at < math.inf:
            self._take_answer()
        self._plan()
        self.world.now += _PAUSE_S
        return self.routes

    def _quiet_until(self, rates: Sequence[float]) -> float:
        """If nothing has changed for longer than the loop remembers, the next time that anything can."""
        config, now = self.world.config, self.world.now
        memory = max(config.optimizer.hold_s, 4 * MEMORY_S) + config.timers.stats_s
        if self._answer_at < math.inf or now < self._changed_at + memory:
            return now
        if not self.world.flows.by_id:
            return math.inf
        if self._asked_at < self._changed_at:
            return now
        silent = (flow for flow, mbps in zip(self._flows, rates) if flow is not None and not mbps)
        ends = [flow.active_at + config.timers.flow_idle_s for flow in silent]
        calm_at = self._optimising.cautious_until
        return min([*ends, calm_at if calm_at > self._asked_at else math.inf])

    def _skippable_s(self, until: float) -> float:
        """Up to a time when the planner would run, and so that a last round over the counters follows."""
        period_s, stats_s = self.world.config.optimizer.period_s, self.world.config.timers.stats_s
        periods = (until - 2 * stats_s - self._asked_at) // period_s
        seconds = self._asked_at + periods * period_s - self.world.now
        return seconds if seconds > stats_s else 0

    def _timed(self, planner: TimedPlanner) -> Planner:
        def plan(job: Job) -> Answer:
            self._asked_at, self._answer_at = self.world.now, self.world.now + job.optimizer.time_limit_s
            return planner(job, max(0, self.world.now - self._zero_at))

        return plan

    def _ask(self, work: Callable[[], Any], done: Callable[[Any], None]) -> None:
        self._deliver = partial(done, work())

    def _wait(self, seconds: float) -> None:
        self.world.now += seconds
        if self._answer_at <= self.world.now + _INSTANT_S:
            self._take_answer()

    def _take_answer(self) -> None:
        self._answer_at = math.inf
        self._deliver()

    def _plan(self) -> None:
        """Lets the planning stage do all that is due."""
        while True:
            self._optimising.start_if_due(lambda: self._snapshot)
            if not (self._planning.busy or self._optimising.busy):
                return
            self._planning.advance()
            self._optimising.advance()

    def _measure(self, rates: Sequence[float]) -> None:
        world = self.world
        loads = self._counters.read(self._flows)
        for number, (flow, mbps) in enumerate(zip(self._flows, rates)):
            if flow is not None and mbps:
                flow.active_at = world.now
            elif flow is not None and world.now - flow.active_at > world.config.timers.flow_idle_s:
                self._close(number, flow)
        deque(self._forecast.review(loads), maxlen=0)
        self._optimising.relieve(self._forecast.relief)

    def _open_flows(self, rates: Sequence[float]) -> None:
        """As their first packets would."""
        for number, (traced, mbps) in enumerate(zip(self._scenario.flows, rates)):
            if mbps and self._flows[number] is None:
                self._flows[number] = self._open(traced)

    def _open(self, traced: TracedFlow) -> Flow:
        world, policy = self.world, traced.policy
        key = FlowKey(policy.name, ETH_IPV4, HostKey(0, traced.src), HostKey(0, traced.dst))
        src, dst = Endpoint(traced.src, 1), Endpoint(traced.dst, 1)
        return world.flows.add(key, policy, src, dst, world.now, src, (world.first_guess_mbps(policy), 0))

    def _close(self, number: int, flow: Flow) -> None:
        self.world.flows.remove(flow)
        self.world.flows.removed.clear()
        self._planning.forget(flow)
        self._flows[number] = None

    def _take_snapshot(self) -> Snapshot:
        network, failed, book = self._scenario.network, self._failed, self.world.book
        links = [link for link in network.links if {dpid_of(link.a), dpid_of(link.b)} not in failed]
        nodes = [
            node.model_copy(update={"resources": None}) if {dpid_of(node.id)} in failed else node
            for node in network.nodes
        ]
        graph = nx.Graph((dpid_of(link.a), dpid_of(link.b)) for link in links)
        graph.add_nodes_from(self._scenario.dpids.values())
        stops = ((route, stop) for routes in self.routes for route in routes for stop in route.stops)
        return Snapshot(
            network.model_copy(update={"nodes": nodes, "links": links}),
            real_function={name: name for name in network.functions},
            excluded=frozenset(stop.instance for route, stop in stops if {route.walk[stop.hop]} in failed),
            part_of={dpid: min(part) for part in nx.connected_components(graph) for dpid in part},
            split_policies=frozenset(book.policies),
        )
