"""Neighbour generation (Figure 2): move one request, or all the requests of one instance."""

from __future__ import annotations

import random
from bisect import bisect
from itertools import accumulate

from ryu_vnf_app.placement.lange.solution import Solution
from ryu_vnf_app.placement.lange.stages import candidates, draw, weighted_sites

_FLOOR = 0.1  # the weight of a request that is as good as it can be, beside 1 for one with twice that delay
_UNSERVED = 3.0


class Neighbourhood:
    def __init__(self, solution: Solution, rng: random.Random) -> None:
        self.solution, self.setting, self.rng = solution, solution.setting, rng
        self._movable = [
            number
            for number, request in enumerate(self.setting.requests)
            if request.least_delay <= request.allowed
        ]
        least = [self.setting.requests[number].least_delay for number in self._movable]
        self._typical_delay = sum(least) / len(least) if any(least) else 1.0
        self._totals: list[float] = []
        self._draws_left = 0

    def _weight(self, number: int) -> float:
        assignment = self.solution.assignments[number]
        if assignment is None:
            return _UNSERVED
        return _FLOOR + (assignment.delay - self.setting.requests[number].least_delay) / self._typical_delay

    def _draw_request(self) -> int:
        """By its excess delay. The weights are renewed now and then, as doing so takes a pass over all."""
        if self._draws_left == 0:
            self._totals = list(accumulate(map(self._weight, self._movable)))
            self._draws_left = 1 + len(self._movable) // 4
        self._draws_left -= 1
        return self._movable[
            bisect(self._totals, self.rng.random() * self._totals[-1], 0, len(self._totals) - 1)
        ]

    def _draw_instance(self) -> tuple[int, list[int]]:
        """A pool, and the requests of one of its instances. The fewer it serves, the likelier it is."""
        instances = [(pool, each) for pool, bins in enumerate(self.solution.pools) if bins for each in bins]
        pool, chosen = instances[draw([1 / len(each.items) for _, each in instances], self.rng)]
        numbers = list({number: None for number, _ in chosen.items})
        self.rng.shuffle(numbers)
        return pool, numbers

    def _reassign(self, number: int, create: bool, barred: int) -> bool:
        solution, request = self.solution, self.setting.requests[number]
        # Instances with room may exist for each function, and yet be too far from one another.
        for widen in (True,) if create else (False, True):
            stages = [candidates(solution, request, first, widen, barred) for first in request.pools]
            sites = weighted_sites(self.setting, request, stages, self.rng)
            if sites is not None:
                return solution.assign(number, sites)
        return False

    def _attract(self, pool: int) -> None:
        """Moves to a new instance each request that gains by it in delay or hops, and loses in neither."""
        solution, setting = self.solution, self.setting
        site, nodes = setting.terms[pool].site, setting.nodes
        delay, hops = setting.delay[site], setting.hops(site)
        for number, position in setting.users[pool - site]:
            assignment, request = solution.assignments[number], setting.requests[number]
            if assignment is None or delay[request.start] + delay[request.goal] > assignment.delay:
                continue
            sites = assignment.sites
            before = nodes[sites[position - 1]] if position else request.start
            after = nodes[sites[position + 1]] if position + 1 < len(sites) else request.goal
            old_delay, old_hops = setting.delay[sites[position]], setting.hops(sites[position])
            delay_gain = old_delay[before] + old_delay[after] - delay[before] - delay[after]
            hop_gain = old_hops[before] + old_hops[after] - hops[before] - hops[after]
            gains = delay_gain > -1e-8 and hop_gain >= 0 and delay_gain + hop_gain > 1e-8
            if gains and solution.has_room(pool, request.mbps):
                solution.unassign(number)
                if not solution.assign(number, [*sites[:position], site, *sites[position + 1 :]]):
                    solution.assign(number, sites)

    def move(self, p_remove: float, p_create: float) -> bool:
        """Turns the solution into a neighbour, for the caller to keep or undo. False if it found none."""
        solution, rng = self.solution, self.rng
        if not self._movable:
            return False
        if solution.instances and rng.random() < p_remove:
            barred, numbers = self._draw_instance()
        else:
            barred, numbers = -1, [self._draw_request()]
        for number in numbers:
            solution.unassign(number)
        create = rng.random() < p_create
        for number in numbers:
            if not self._reassign(number, create and not solution.opened, barred):
                return False
        for pool in list(solution.opened):
            self._attract(pool)
        solution.repack()
        return True
