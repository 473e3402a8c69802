"""Makes a planner's answer keep together the flows that share a bundle.

The algorithms place each flow by itself. Where they part a bundle, it goes whole to the instance that most
of its load was given, or else to one with room. That plan is taken only if it is worth the moves.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ryu_vnf_app.controller.bindings.table import Holder, holders_on
from ryu_vnf_app.controller.planning.demands import LiveDemand
from ryu_vnf_app.controller.planning.running_plan import RunningPlan
from ryu_vnf_app.controller.planning.snapshot import Snapshot
from ryu_vnf_app.controller.routes import LiveRoutes, Role
from ryu_vnf_app.model import Totals

Flows = Sequence[tuple[LiveDemand, LiveRoutes]]
Moves = dict[str, LiveRoutes]


class Movable(NamedTuple):
    """A bundle, as the planner's process knows it."""

    role: Role
    holder: Holder
    flows: tuple[str, ...]
    price: float  # of moving its state


def as_one_demand(snapshot: Snapshot, function: str, demands: Sequence[LiveDemand]) -> LiveDemand:
    """All their load on one function, between the ends of the heaviest."""
    rate, reply = sum(each.rate_mbps for each in demands), sum(each.reply_mbps for each in demands)
    bounds = [each.max_delay_ms for each in demands if each.max_delay_ms is not None]
    heaviest = max(demands, key=lambda each: each.load_mbps)
    whole = heaviest._replace(chain=(function,), rate_mbps=rate, reply_mbps=reply, splittable=False)
    largest = snapshot.largest_mbps.get(function) or whole.load_mbps
    return whole._replace(max_delay_ms=min(bounds, default=None)).scaled(
        min(1, largest / (whole.load_mbps or 1))
    )


def _holder(routes: LiveRoutes, role: Role) -> Holder | None:
    return holders_on(routes[0]).get(role) if routes else None


def keep_together(
    snapshot: Snapshot, flows: Flows, bundles: Sequence[Movable], moves: Moves, move_cost: float
) -> Moves:
    present = {demand.id: routes for demand, routes in flows}
    proposed, demands = {**present, **moves}, {demand.id: demand for demand, _ in flows}
    votes = [defaultdict[Holder, float](float) for _ in bundles]
    for bundle, tally in zip(bundles, votes):
        for name in bundle.flows:
            tally[_holder(proposed[name], bundle.role) or bundle.holder] += demands[name].load_mbps + 1e-9
    if all(len(tally) == 1 for tally in votes):
        return moves
    bundled = {name for bundle in bundles for name in bundle.flows}
    others = [(demand, proposed[demand.id] or routes) for demand, routes in flows if demand.id not in bundled]
    holders = _choose(snapshot, others, bundles, votes, demands)
    price = sum(
        b.price + move_cost * len(b.flows) for b, holder in zip(bundles, holders) if holder != b.holder
    )
    unbundled = {name: routes for name, routes in moves.items() if name not in bundled}
    if not price:
        return unbundled
    before = _fit(snapshot, others, bundles, [each.holder for each in bundles], demands, present)
    after = _fit(snapshot, others, bundles, holders, demands, proposed)
    if (round(after.short_mbps, 6), after.cost + price) >= (round(before.short_mbps, 6), before.cost):
        return unbundled
    return {
        **unbundled,
        **{name: each for name, each in after.routes.items() if each and each != present[name]},
    }


def _plan_with(snapshot: Snapshot, flows: Flows) -> RunningPlan:
    running = RunningPlan(snapshot)
    for demand, routes in flows:
        if running.keep(demand, routes) is None:
            running.admit(demand, routes)
    return running


def _choose(
    snapshot: Snapshot,
    others: Flows,
    bundles: Sequence[Movable],
    votes: Sequence[Mapping[Holder, float]],
    demands: Mapping[str, LiveDemand],
) -> list[Holder]:
    """Bundles that were not parted choose first, and the heaviest of the rest next."""
    running, chosen = _plan_with(snapshot, others), {}
    offered = {(b.role.function, holder): None for b, tally in zip(bundles, votes) for holder in tally}
    for number in sorted(range(len(bundles)), key=lambda n: (len(votes[n]) > 1, -sum(votes[n].values()))):
        bundle, function = bundles[number], bundles[number].role.function
        whole = as_one_demand(snapshot, function, [demands[name] for name in bundle.flows])
        whole = whole._replace(id=f"bundle:{number}")
        wishes = sorted(votes[number], key=votes[number].__getitem__, reverse=True)
        wishes += [holder for of, holder in offered if of == function and holder not in wishes]
        fitting = (each for each in wishes if running.reserve(whole, ((1, {Role(function): each}),)))
        chosen[number] = next(fitting, None) or running.suggest(whole, in_full=True) or bundle.holder
    return [chosen[number] for number in range(len(bundles))]


class _Outcome(NamedTuple):
    short_mbps: float  # that there is no room for
    cost: float
    routes: Moves


def _fit(
    snapshot: Snapshot,
    others: Flows,
    bundles: Sequence[Movable],
    holders: Sequence[Holder],
    demands: Mapping[str, LiveDemand],
    former: Moves,
) -> _Outcome:
    running, pins = _plan_with(snapshot, others), defaultdict[str, dict[Role, Holder]](dict)
    for bundle, holder in zip(bundles, holders):
        for name in bundle.flows:
            pins[name][bundle.role] = holder
    plans = {name: running.admit(demands[name], former[name], ((1, held),)) for name, held in pins.items()}
    totals = Totals()
    for _ in running.check(totals):
        pass
    short = sum(
        (1 - plan.admitted) * demands[name].load_mbps + (plan.remark is not None) * 1e-3
        for name, plan in plans.items()
    )
    return _Outcome(short, totals.cost, {name: plan.routes or () for name, plan in plans.items()})
