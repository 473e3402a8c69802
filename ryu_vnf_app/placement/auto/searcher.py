"""One search, as Python drives it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ryu_vnf_app.placement.auto.budget import Budget
from ryu_vnf_app.placement.auto.core import entries
from ryu_vnf_app.placement.auto.core.arrays import (
    ADOPT,
    ANNEAL,
    BEST,
    CURRENT,
    DEMAND_STATE,
    FACILITY_STATE,
    HEAP_ITEM,
    INCUMBENT,
    INF,
    NONE,
    PART,
    PLACE,
    PLACED,
    POLISH,
    RETURN_TO_BEST,
    SLOT,
    STATUS,
    STOP,
    USER,
    VISIT,
    Array,
    Model,
    Routes,
    Search,
)
from ryu_vnf_app.placement.auto.core.insertion_costs import NOISE_TABLE_SIZE
from ryu_vnf_app.placement.auto.graph import with_room
from ryu_vnf_app.placement.auto.pricing import Priced, new_layers

BATCH = 256  # demands routed between looks at the clock
STAGES = 20  # temperatures in one cooling
END_TEMPERATURE = 0.01  # like every start temperature, in units of a typical instance's price
NO_DEMANDS = np.zeros(0, np.int64)


def new_routes(model: Model) -> Routes:
    """Routes in which every demand is rejected, in every version."""
    demands, versions = model.demands, INCUMBENT + 1
    placed = np.zeros((versions, len(demands)), PLACED)
    placed["cost"], placed["partial"] = demands["penalty"] + demands["move_cost"], True
    parts = np.zeros((versions, demands["most_parts"].sum()), PART)
    return Routes(
        placed, parts, np.zeros((versions, (demands["most_parts"] * demands["length"]).sum()), STOP)
    )


class Searcher:
    """One large-neighbourhood search with its own arrays. It starts from the best version of `routes`."""

    def __init__(self, priced: Priced, routes: Routes, random: np.random.Generator) -> None:
        self.priced, self.model, self.random = priced, priced.model, random
        model, demands = self.model, len(self.model.demands)
        status = np.zeros(1, STATUS)
        status["random"] = random.integers(2**62)
        slots = np.zeros(model.facilities["slots"].sum(), SLOT)
        slots["facility"] = np.repeat(np.arange(len(model.facilities)), model.facilities["slots"])
        slots["first_user"] = NONE
        slots["running"][list(priced.encoding.running)] = True
        users = np.zeros(routes.stops.shape[1], USER)
        users["demand"] = np.repeat(np.arange(demands), model.demands["most_parts"] * model.demands["length"])
        demand_states = np.zeros(demands, DEMAND_STATE)
        demand_states["blocker"] = NONE
        layers = new_layers(model)
        self._spare_paths = 4096 + 32 * demands if priced.encoding.network_limited else 0
        self.search = Search(
            status=status,
            routes=Routes(*(array.copy() for array in routes)),
            slots=slots,
            open_slots=np.zeros(len(slots), np.int64),
            users=users,
            facility_states=np.zeros(len(model.facilities), FACILITY_STATE),
            taken=np.zeros(model.room.shape),
            licences=np.zeros(len(model.functions), np.int64),
            used=np.zeros(len(model.network.limits)),
            probe=np.zeros(len(model.network.limits)),
            demand_states=demand_states,
            queue=np.zeros(demands, HEAP_ITEM),
            touched=np.zeros(demands, np.int64),
            unsaved=np.zeros(demands, np.int64),
            visits=np.zeros(len(layers.frames), VISIT),
            kept=layers.frames.copy(),
            noise_table=random.random(NOISE_TABLE_SIZE),
            layers=layers,
            paths=with_room(priced.paths, self._spare_paths),
        )
        self.search.routes.placed[CURRENT]["parts"] = 0  # nothing is booked yet
        self.return_to_best()

    def _advance(
        self, task: int, numbers: Array = NO_DEMANDS, moves: int = 0, temperature: float = 0.0
    ) -> None:
        paths = self.search.paths
        if len(paths.trie) - paths.size[0] < self._spare_paths // 2:
            self.search = self.search._replace(
                paths=with_room(paths, max(self._spare_paths, len(paths.trie) // 2))
            )
        entries.advance(self.model, self.search, int(task), numbers, moves, temperature)

    @property
    def cost(self) -> float:
        """Of the best routes, with the prices of switching from the running plan."""
        return float(self.search.status["best"][0])

    @property
    def falls_short(self) -> bool:
        """Whether the best routes leave something unserved that an empty network could serve."""
        placed, demands = self.search.routes.placed[BEST], self.model.demands
        avoidable = (
            placed["cost"] - demands["move_cost"] - demands["least_cost"] >= self.model.terms["unserved"] / 2
        )
        return bool((placed["partial"] & avoidable).any())

    @property
    def price_of_change(self) -> float:
        """What any other plan would pay for switching. Nothing unless all routes are the running ones."""
        unchanged = self.search.routes.placed[BEST]["on_incumbent"].all()
        return float(self.model.demands["move_cost"].min(initial=INF)) if unchanged and self.cost else 0.0

    def fork(self, random: np.random.Generator) -> Searcher:
        """Another search that goes on from the best routes of this one."""
        other = Searcher(replace(self.priced, paths=self.search.paths), self.search.routes, random)
        other.search.demand_states["frozen"] = self.search.demand_states["frozen"]
        return other

    def follow(self, guide: Array) -> None:
        """Makes the search favour the instances that the relaxation opens; see `Bound.guide`."""
        self.search.facility_states["guide"] = guide

    def adopt(self, kept_only: bool = False) -> None:
        """Books the incumbent routes. Where they no longer all fit, the largest demands give way."""
        demands = self.model.demands
        numbers = np.flatnonzero(self.search.routes.placed[INCUMBENT]["parts"])
        numbers = numbers[np.argsort(demands["load"][numbers], kind="stable")]
        self._advance(ADOPT, numbers[demands["keep"][numbers]])
        if not kept_only:
            self._advance(ADOPT, numbers[~demands["keep"][numbers]])

    def place(
        self, budget: Budget, discount: float, guide_weight: float = 0, lightest_first: bool = False
    ) -> None:
        """Routes the demands that have no route."""
        numbers = self.random.permutation(len(self.model.demands))
        if lightest_first:
            numbers = numbers[np.argsort(self.model.demands["load"][numbers], kind="stable")]
        self._reroute(PLACE, numbers, budget, discount, guide_weight)

    def polish(self, budget: Budget) -> None:
        """Routes each demand again, for shorter walks and more even loads at no higher cost."""
        self.return_to_best()
        self._reroute(POLISH, np.arange(len(self.model.demands)), budget, 1, 0)

    def _reroute(
        self, task: int, numbers: Array, budget: Budget, discount: float, guide_weight: float
    ) -> None:
        status = self.search.status
        status["discount"], status["guide_weight"], status["noise"] = discount, guide_weight, 0
        for first in range(0, len(numbers), BATCH):
            batch = numbers[first : first + BATCH]
            if first and budget.seconds_left() <= 0:
                if task == POLISH:
                    break
                batch = batch[self.model.demands["must_route"][batch]]
            self._advance(task, batch)

    def anneal(self, moves: int, start_temperature: float, budget: Budget, enough: float) -> int:
        """Cools down over `moves` moves, or sooner to keep the budget. Stops at a cost of `enough`.

        Returns the moves made.
        """
        unit, made, size = self.model.terms["unit"][0], 0, 4
        for stage in range(STAGES if len(self.model.demands) else 0):
            temperature = (
                unit * start_temperature * (END_TEMPERATURE / start_temperature) ** (stage / (STAGES - 1))
            )
            count, largest = moves * (stage + 1) // STAGES - moves * stage // STAGES, 1
            for piece in budget.part(1 / (STAGES - stage)).slices(count, size):
                self._advance(ANNEAL, moves=piece, temperature=temperature)
                made, largest = made + piece, max(largest, piece)
            size = largest
            if self.cost <= enough:
                break
        return made

    def return_to_best(self) -> None:
        self._advance(RETURN_TO_BEST)
