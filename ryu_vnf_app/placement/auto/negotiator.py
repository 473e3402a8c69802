"""One negotiation, as Python drives it: from a plan to arrays, and back."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np

from ryu_vnf_app.model import Instance, Plan, Route, Stop, measure
from ryu_vnf_app.placement.auto.budget import Budget
from ryu_vnf_app.placement.auto.core import entries
from ryu_vnf_app.placement.auto.core.arrays import (
    BEST,
    CURRENT,
    INF,
    MOVER,
    NEGOTIATION_STATUS,
    NONE,
    SLOT,
    SOFT_LIMIT,
    Array,
    Model,
    Negotiation,
)
from ryu_vnf_app.placement.auto.pricing import Priced, new_walks

MOST_CELLS = 20_000_000  # of its tables by demand
# In units of a typical instance's price.
TEMPERATURE, FIRST_WEIGHT, LEAST_WEIGHT, MOST_WEIGHT = 0.03, 1.0, 0.1, 1e4
GROWTH, DECAY = 1.005, 0.996  # of a limit's price: at each move while it is exceeded, and now and then


def _soft_limits(model: Model, facility_of: Array) -> list[tuple[Array, Array | float]]:
    """Each kind of limit in turn, with how much one demand or instance typically takes of it."""

    def typical(amounts: Array) -> float:
        return float(amounts[amounts > 0].mean()) if amounts.any() else 1.0

    demands, arcs, facilities = model.demands, len(model.network.arcs), model.facilities[facility_of]
    of_slots = np.column_stack([facilities["capacity"], facilities["max_flows"]]).ravel()
    return [
        (model.network.limits[:arcs], typical(np.maximum(demands["rate"], demands["reply"]))),
        (model.network.limits[arcs:], typical(demands["rules"])),
        (of_slots, np.tile([typical(demands["load"]), 1.0], len(facilities))),
        (model.room.ravel(), typical(model.needs)),
        (model.functions["licences"], 1.0),
        (np.maximum(demands["slack"], 0), typical(model.network.arcs["delay"])),
        (np.zeros(1), typical(demands["length"])),
    ]


def _limits_and_status(model: Model, facility_of: Array, allowance: int) -> tuple[Array, Array]:
    """With nothing used, and every limit at its first price."""
    kinds, unit = _soft_limits(model, facility_of), model.terms["unit"][0]
    ends = np.cumsum([len(most) for most, _ in kinds])
    limits, status = np.zeros(ends[-1], SOFT_LIMIT), np.zeros(1, NEGOTIATION_STATUS)
    limits["most"] = np.concatenate([most for most, _ in kinds])
    limits["most"][-1] = allowance + 0.5
    limits["scale"] = np.concatenate([np.broadcast_to(scale, len(most)) for most, scale in kinds])
    limits["position"], limits["weight"] = NONE, unit * FIRST_WEIGHT
    for name, first in zip(
        ("first_slot", "first_resource", "first_licence", "first_delay", "allowance"), ends[1:]
    ):
        status[name] = first
    status["best"], status["temperature"] = INF, unit * TEMPERATURE
    status["growth"], status["decay"] = GROWTH, DECAY
    status["least_weight"], status["most_weight"] = unit * LEAST_WEIGHT, unit * MOST_WEIGHT
    return limits, status


def fits_in_memory(model: Model) -> bool:
    limits = len(model.network.limits) + 2 * model.facilities["slots"].sum() + len(model.demands)
    steps = 12 * (model.demands["length"].max(initial=0) + 1) * len(model.network.first_out)
    return bool((limits + steps) * len(model.demands) <= MOST_CELLS)


class Negotiator:
    """Starts from a valid plan. Demands that it splits, pins or serves in part stay as they are.

    `allowance` is the requests that may go unserved for free, among those of the other demands.
    """

    def __init__(self, priced: Priced, plan: Plan, allowance: int, random: np.random.Generator) -> None:
        self._encoding, self._model, model = priced.encoding, priced.model, priced.model
        facility_of = np.repeat(np.arange(len(model.facilities)), model.facilities["slots"])
        limits, status = _limits_and_status(model, facility_of, allowance)
        status["random"] = random.integers(2**62)
        count, walks = len(model.demands), new_walks(model)
        longest = max([len(walks.trail), *map(_step_count, plan.routes)])
        slots, movers = np.zeros(len(facility_of), SLOT), np.zeros(count, MOVER)
        slots["facility"], movers["count"] = facility_of, NONE
        routes = _routes_by_demand(plan)
        movers["movable"] = movable(priced, plan)
        self._state = Negotiation(
            status=status,
            limits=limits,
            exceeded=np.zeros(len(limits), np.int64),
            holders=np.zeros((len(limits), count), np.int16),
            movers=movers,
            movable=np.flatnonzero(movers["movable"]),
            moved=np.zeros(count, np.int64),
            steps=np.zeros((BEST + 1, count, longest), np.int64),
            slots=slots,
            spans=np.zeros(len(model.facilities), np.int64),
            order=np.zeros(len(walks.skip), np.int64),
            walks=walks,
        )
        self._slot_of, self._staying = self._seat(plan.instances), list[Route]()
        for number, demand in enumerate(self._encoding.problem.demands):
            if not movers["movable"][number]:
                self._staying += routes[demand.id]
            elif routes[demand.id]:
                self._enter(number, routes[demand.id][0])
        self._book_staying(plan)

    def _seat(self, instances: Sequence[Instance]) -> dict[str, int]:
        encoding, spans, slot_of = self._encoding, self._state.spans, {}
        for each in instances:
            facility = (
                encoding.function_index[each.function] * encoding.sites + encoding.graph.index[each.node]
            )
            slot_of[each.id] = int(self._model.facilities["first_slot"][facility] + spans[facility])
            spans[facility] += 1
        return slot_of

    def _enter(self, number: int, route: Route) -> None:
        steps = self._encoding.graph.arcs_along(route.walk) or []
        for stop in reversed(route.stops):
            steps.insert(stop.hop, ~self._slot_of[stop.instance])
        self._state.steps[CURRENT, number, : len(steps)] = steps
        self._state.movers["count"][number] = len(steps)

    def _book_staying(self, plan: Plan) -> None:
        """What the other demands use and cost, with their instances, which therefore never close."""
        problem, graph, state, model = self._encoding.problem, self._encoding.graph, self._state, self._model
        used, status = state.limits["used"], state.status[0]
        names = {problem.demands[number].id for number in np.flatnonzero(~state.movers["movable"])}
        users = Counter(stop.instance for route in self._staying for stop in route.stops)
        part = Plan(
            instances=[each for each in plan.instances if each.id in users],
            routes=self._staying,
            rejected=[each for each in plan.rejected if each.demand in names],
        )
        totals = measure(
            problem.model_copy(update={"demands": [problem.demand_by_id[name] for name in sorted(names)]}),
            part,
        )
        status["cost"] = totals.cost
        for pair, mbps in totals.link_mbps.items():
            used[graph.arcs_along(pair)] += mbps
        for node, rules in totals.node_rules.items():
            used[len(graph.network.arcs) + graph.index[node]] += rules
        for name in users:
            slot = self._slot_of[name]
            index, first = state.slots["facility"][slot], status["first_slot"] + 2 * slot
            facility, kinds = model.facilities[index], model.room.shape[1]
            state.slots["users"][slot] = users[name]
            used[first : first + 2] = totals.instance_mbps[name], totals.instance_flows[name]
            used[status["first_resource"] + facility["site"] * kinds :][:kinds] += model.needs[index]
            used[status["first_licence"] + facility["function"]] += 1
        # They may fill a limit to within the validator's tolerance, which is wider than ours.
        state.limits["most"] = np.maximum(state.limits["most"], used)

    @property
    def cost(self) -> float:
        """Of the best valid plan that it has met, or infinity."""
        return float(self._state.status["best"][0])

    def run(self, moves: int, budget: Budget, enough: float = -INF) -> int:
        """Stops sooner at a cost of `enough`. Returns the moves made."""
        made = 0
        for piece in budget.slices(moves if len(self._state.movable) else 0, 16):
            entries.go_on_negotiating(self._model, self._state, piece)
            made += piece
            if self.cost <= enough and not budget.repeatable:
                break
        return made

    def result(self) -> tuple[list[Instance], list[Route]]:
        """The instances and routes of the best plan."""
        encoding, state, names, numbers = self._encoding, self._state, dict[int, Instance](), Counter[str]()

        def stop_at(slot: int, hop: int) -> Stop:
            if slot not in names:
                index, site = divmod(int(state.slots["facility"][slot]), encoding.sites)
                function = encoding.function_names[index]
                numbers[function] += 1
                names[slot] = Instance(
                    id=f"{function}-{numbers[function]}", function=function, node=encoding.graph.names[site]
                )
            return Stop(instance=names[slot].id, hop=hop)

        routes = [
            route.model_copy(
                update={"stops": [stop_at(self._slot_of[each.instance], each.hop) for each in route.stops]}
            )
            for route in self._staying
        ]
        heads = self._model.network.arcs["head"].tolist()
        for number in state.movable.tolist():
            demand, count = encoding.problem.demands[number], state.movers["best_count"][number]
            walk, stops = [demand.src], []
            for step in state.steps[BEST, number, : max(0, count)].tolist():
                if step >= 0:
                    walk.append(encoding.graph.names[heads[step]])
                else:
                    stops.append(stop_at(~step, len(walk) - 1))
            if count != NONE:
                routes.append(Route(demand=demand.id, walk=walk, stops=stops))
        return list(names.values()), routes


def _step_count(route: Route) -> int:
    return len(route.walk) + len(route.stops)


def _routes_by_demand(plan: Plan) -> dict[str, list[Route]]:
    routes = defaultdict(list)
    for route in plan.routes:
        routes[route.demand].append(route)
    return routes


def movable(priced: Priced, plan: Plan) -> Array:
    """By demand: whether it is negotiable, and the plan does not split it."""
    routes = _routes_by_demand(plan)
    whole = np.array([len(routes[each.id]) <= 1 for each in priced.encoding.problem.demands], bool)
    return np.asarray(whole & negotiable(priced.model))


def negotiable(model: Model) -> Array:
    """By demand: whether it is free to take any walk, needs its whole chain, and may be worth serving."""
    demands = model.demands
    return np.asarray(
        ~demands["pinned"] & ~demands["best_effort"] & (demands["least_cost"] < demands["penalty"])
    )
