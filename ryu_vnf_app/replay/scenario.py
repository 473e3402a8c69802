"""What a replay is about: a network, the flows of a trace, and failures, all in the controller's terms.

For a configuration's stateful functions, the flows from one node count as one client. With the built-in
stateful firewall and NAT, a client can move to another instance. All its flows then move at once, at the
price `optimizer.state_cost`. With any other stateful function, the client stays where it is.
"""

from __future__ import annotations

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator, Sequence
from copy import copy
from typing import NamedTuple, Optional

from ryu_vnf_app.model import Demand, InputError, Problem
from ryu_vnf_app.model.base import MOST_MBPS
from ryu_vnf_app.model.config import Config, FunctionConfig, Policy
from ryu_vnf_app.model.config.policies import PolicyMatch
from ryu_vnf_app.model.config.programs import Nat, StatefulFirewall
from ryu_vnf_app.model.trace import Failure, Matrix, Pair, Trace
from ryu_vnf_app.model.wiring import switch_id
from ryu_vnf_app.replay.renaming import problem_with_nodes

FIRST_PORT = 10_000  # each policy matches a UDP port of its own


class TracedFlow(NamedTuple):
    """The part of a pair's traffic that has one chain. `src` and `dst` are datapath ids."""

    pair: Pair
    src: int
    dst: int
    policy: Policy
    share: float  # of the pair's rate
    reply: float  # what comes back, for each Mbit/s


class Period(NamedTuple):
    """A time in which nothing changes. `mbps` has a rate for each flow of the scenario."""

    time_s: float
    duration_s: float
    mbps: list[float]
    failures: tuple[Failure, ...]


class _Treatment(NamedTuple):
    chain: tuple[str, ...]
    max_delay_ms: Optional[float]
    symmetric: bool


class Scenario:
    """The nth node becomes the switch with datapath id n. `settings` gives the optimizer and the timers."""

    def __init__(
        self,
        problem: Problem,
        trace: Trace,
        settings: Config,
        chain: Sequence[str] = (),
        failures: Sequence[Failure] = (),
    ) -> None:
        self.problem, self.trace, self.failures = problem, trace, list(failures)
        self.dpids = {node.id: number for number, node in enumerate(problem.nodes, 1)}
        self.own_names = {switch_id(dpid): name for name, dpid in self.dpids.items()}
        switches = {name: switch for switch, name in self.own_names.items()}
        self.network = problem_with_nodes(problem.model_copy(update={"demands": []}), switches)
        self.notes = list(_left_out(problem.demands))
        self._policies: dict[_Treatment, Policy] = {}
        demands: dict[Pair, list[Demand]] = defaultdict(list)
        for demand in problem.demands:
            demands[demand.src, demand.dst].append(demand)
        peaks = {pair: mbps for pair, mbps in trace.peaks.items() if mbps}
        named = set().union(*peaks, *(failure.nodes for failure in failures))
        if unknown := named - self.dpids.keys():
            raise InputError(f"unknown node {min(unknown)!r}")
        if unknown := set(chain) - problem.functions.keys():
            raise InputError(f"unknown function {min(unknown)!r}")
        if not peaks:
            raise InputError("the trace has no traffic: every rate is 0")
        self.flows = [flow for pair in peaks for flow in self._flows_of(pair, demands[pair], list(chain))]
        self.peak_mbps = [peaks[flow.pair] * flow.share for flow in self.flows]
        for flow, mbps in zip(self.flows, self.peak_mbps):
            if not max(mbps, mbps * flow.reply) <= MOST_MBPS:
                whose = " to ".join(flow.pair)
                raise InputError(
                    f"the traffic from {whose}, or its replies, must be at most {MOST_MBPS:g} Mbit/s"
                )
        stateful = {name for name, function in settings.functions.items() if function.keeps_state}
        built_in = (Nat, StatefulFirewall)
        self.handing_over = {
            name for name, each in settings.functions.items() if isinstance(each.run, built_in)
        }
        self.config = Config(
            optimizer=settings.optimizer.model_copy(update={"objective": problem.objective}),
            timers=settings.timers,
            policies=list(self._policies.values()),
            functions={
                name: FunctionConfig(**dict(function), stateful=name in stateful)
                for name, function in self.network.functions.items()
            },
        )
        ends = (each for failure in failures for each in (failure.from_s, failure.until_s or 0))
        changes = {matrix.time_s for matrix in trace.matrices}.union(ends)
        self.times = sorted(time_s for time_s in changes if time_s < trace.end_s)

    def _flows_of(self, pair: Pair, demands: list[Demand], chain: list[str]) -> Iterator[TracedFlow]:
        """A pair's rate is divided among its demands as their own rates are."""
        demands = demands or [Demand(id="-", src=pair[0], dst=pair[1], chain=chain)]
        total = sum(demand.rate_mbps for demand in demands)
        shares: dict[_Treatment, float] = defaultdict(float)
        replies: dict[_Treatment, float] = defaultdict(float)
        for demand in demands:
            if not demand.chain:
                choice = f", from {', '.join(self.problem.functions)}" if self.problem.functions else ""
                raise InputError(
                    f"the traffic from {pair[0]} to {pair[1]} has no chain: give --chain{choice}"
                )
            treatment = _Treatment(
                tuple(demand.chain), demand.max_delay_ms, bool(total and demand.reply_mbps)
            )
            shares[treatment] += demand.rate_mbps / total if total else 1 / len(demands)
            replies[treatment] += demand.reply_mbps / total if total else 0
        src, dst = (self.dpids[node] for node in pair)
        for treatment, share in shares.items():
            if share:
                yield TracedFlow(pair, src, dst, self._policy(treatment), share, replies[treatment] / share)

    def _policy(self, treatment: _Treatment) -> Policy:
        if treatment not in self._policies:
            number = len(self._policies)
            self._policies[treatment] = Policy(
                name=f"chain{number + 1}",
                match=PolicyMatch.model_validate({"proto": "udp", "dst_port": FIRST_PORT + number}),
                **treatment._asdict(),
            )
        return self._policies[treatment]

    def periods(self) -> Iterator[Period]:
        starts = [matrix.time_s for matrix in self.trace.matrices]
        for time_s, end_s in zip(self.times, [*self.times[1:], self.trace.end_s]):
            matrix = self.trace.matrices[bisect_right(starts, time_s) - 1].mbps
            rates = [matrix.get(flow.pair, 0) * flow.share for flow in self.flows]
            failures = tuple(each for each in self.failures if each.lasts_at(time_s))
            yield Period(time_s, end_s - time_s, rates, failures)

    def sped_up(self, factor: float) -> Scenario:
        """The same steps and failures in less time. The controller's timers stay as they are."""
        fast = copy(self)
        matrices = tuple(Matrix(time_s / factor, mbps) for time_s, mbps in self.trace.matrices)
        fast.trace = Trace(matrices, self.trace.end_s / factor)
        fast.times = [time_s / factor for time_s in self.times]
        fast.failures = [
            Failure(nodes=x.nodes, from_s=x.from_s / factor, until_s=x.until_s and x.until_s / factor)
            for x in self.failures
        ]
        return fast

    def failed(self, failures: Sequence[Failure]) -> set[frozenset[int]]:
        """Each link as its two datapath ids, and each site as its one."""
        return {frozenset(self.dpids[node] for node in failure.nodes) for failure in failures}


def _left_out(demands: Sequence[Demand]) -> Iterator[str]:
    for key in ("ordered", "path", "pinned", "best_effort", "distinct", "rules"):
        if count := sum(getattr(demand, key) != Demand.model_fields[key].default for demand in demands):
            yield f"a policy of the controller has no `{key}`, so that of {count} demands is left out"
