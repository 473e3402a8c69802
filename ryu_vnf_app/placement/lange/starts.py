"""Initial solutions. The fourth strategy, a short run from random ones, is in `annealing`."""

from __future__ import annotations

import random
from collections import Counter
from math import inf
from typing import Callable

from ryu_vnf_app.placement.lange.setting import Request, Setting
from ryu_vnf_app.placement.lange.solution import Solution
from ryu_vnf_app.placement.lange.stages import candidates, cheapest_sites, weighted_sites

_TRIES = 4
_TIE = 1e-7  # ms

Late = Callable[[], bool]


def _on_its_path(setting: Setting, request: Request) -> list[int]:
    delay, least = setting.delay, request.least_delay + _TIE
    return [site for site in request.sites if delay[site][request.start] + delay[site][request.goal] <= least]


def _assign_randomly(solution: Solution, number: int, rng: random.Random, even: bool) -> None:
    request = solution.setting.requests[number]
    for _ in range(_TRIES):
        stages = [candidates(solution, request, first, create=True) for first in request.pools]
        sites = weighted_sites(solution.setting, request, stages, rng, even)
        if sites is None or solution.assign(number, sites):
            return


def _fill(
    solution: Solution, rng: random.Random, late: Late, opening: Callable[[int], float] | None
) -> Solution:
    setting = solution.setting
    for number in rng.sample(range(len(setting.requests)), len(setting.requests)):
        if late():
            break
        request = setting.requests[number]
        sites = (
            None if opening is None else cheapest_sites(solution, request, setting.paths.from_sites, opening)
        )
        if sites is None or not solution.assign(number, sites):
            _assign_randomly(solution, number, rng, even=opening is None)
    solution.repack()
    solution.keep()
    return solution


def at_random(setting: Setting, rng: random.Random, late: Late) -> Solution:
    return _fill(Solution(setting), rng, late, None)


def least_delay(setting: Setting, rng: random.Random, late: Late) -> Solution:
    """Every function on its request's shortest path by way of a site, sharing instances if that is free."""
    return _fill(Solution(setting), rng, late, lambda pool: _TIE)


def _central_instances(setting: Setting, paths: list[list[int]], rng: random.Random) -> Counter[int]:
    """For each function as few instances as its load needs, each where most unserved shortest paths cross."""
    planned: Counter[int] = Counter()
    stocks = list(setting.stocks)
    for first, users in setting.users.items():
        waiting = [number for number, _ in users if paths[number]]
        while waiting:
            crossing = Counter([site for number in waiting for site in paths[number]])
            possible = [
                terms
                for terms in setting.terms[first : first + len(setting.nodes)]
                if terms.flows >= 1 and all(amount <= stocks[stock] for stock, amount in terms.needs)
            ]
            if not possible:
                break
            terms = max(possible, key=lambda terms: (crossing[terms.site], rng.random()))
            mbps, flows, unserved = terms.mbps, terms.flows, []
            for number in sorted(waiting, key=lambda number: terms.site not in paths[number]):
                if setting.requests[number].mbps <= mbps and flows >= 1:
                    mbps, flows = mbps - setting.requests[number].mbps, flows - 1
                else:
                    unserved.append(number)
            if len(unserved) == len(waiting):
                break
            planned[first + terms.site] += 1
            for stock, amount in terms.needs:
                stocks[stock] -= amount
            waiting = unserved
    return planned


def fewest_instances(setting: Setting, rng: random.Random, late: Late) -> Solution:
    """Shortest routes over central instances. Where those cannot serve a request, more are opened."""
    paths = [_on_its_path(setting, request) for request in setting.requests]
    planned = _central_instances(setting, paths, rng)
    centrality = Counter([site for path in paths for site in path])
    longest = 1 + max((delay for row in setting.delay for delay in row if delay < inf), default=0)
    dear = longest * (2 + max((len(request.pools) for request in setting.requests), default=0))
    solution = Solution(setting)

    def opening(pool: int) -> float:
        if len(solution.pools[pool]) < planned[pool]:
            return 0.0
        return dear * (2 - centrality[setting.terms[pool].site] / len(paths))

    return _fill(solution, rng, late, opening)
