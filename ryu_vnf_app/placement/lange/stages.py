"""The multistage graph of one request: a stage for each function, holding the sites that could serve it."""

from __future__ import annotations

import random
from bisect import bisect
from collections.abc import Sequence
from itertools import accumulate
from math import inf
from typing import Callable

import numpy as np

from ryu_vnf_app.placement.fitting.topology import Floats
from ryu_vnf_app.placement.lange.setting import Request, Setting
from ryu_vnf_app.placement.lange.solution import Solution

_LEAST_WEIGHT = 1e-6  # a route may have no delay at all


def candidates(solution: Solution, request: Request, first: int, create: bool, barred: int = -1) -> list[int]:
    """The sites with room on an instance; if there are none, or to `create`, also those with room for one."""
    pools, mbps, has_room = solution.pools, request.mbps, solution.has_room
    if not create:
        sites = [site for site in request.sites if pools[first + site] and has_room(first + site, mbps)]
        if sites:
            return sites
    can_open = solution.can_open
    return [
        site
        for site in request.sites
        if (first + site != barred and can_open(first + site, mbps)) or has_room(first + site, mbps)
    ]


def draw(weights: Sequence[float], rng: random.Random) -> int:
    totals = list(accumulate(weights))
    return bisect(totals, rng.random() * totals[-1], 0, len(totals) - 1)


def weighted_sites(
    setting: Setting,
    request: Request,
    stages: Sequence[Sequence[int]],
    rng: random.Random,
    even: bool = False,
) -> list[int] | None:
    """Figure 3: from the destination backwards, draws each site by the inverse of the least delay through it.

    Only sites that keep the delay bound are drawn. With `even`, all of them are equally likely.
    """
    between, delay = setting.between, setting.delay
    arrivals: list[dict[int, float]] = []
    for sites in stages:
        if not sites:
            return None
        if not arrivals:
            arrivals.append({site: delay[site][request.start] for site in sites})
            continue
        # By the triangle inequality, the best way to a site that the stage before also has is to stay there.
        before = arrivals[-1]
        arrivals.append(
            {
                site: before[site]
                if site in before
                else min([so_far + between[site][other] for other, so_far in before.items()])
                for site in sites
            }
        )
    chosen: list[int] = []
    node, rest = request.goal, 0.0
    for arrival in reversed(arrivals):
        spare = request.allowed - rest
        totals = {
            site: total for site, so_far in arrival.items() if (total := so_far + delay[site][node]) <= spare
        }
        if not totals:
            return None
        weights = [1.0 if even else 1 / (total + rest + _LEAST_WEIGHT) for total in totals.values()]
        site = list(totals)[draw(weights, rng)]
        rest += delay[site][node]
        node = setting.nodes[site]
        chosen.append(site)
    return chosen[::-1]


def cheapest_sites(
    solution: Solution, request: Request, forwarding: Floats, opening: Callable[[int], float]
) -> list[int] | None:
    """Viterbi's recursion. `forwarding` prices the way from a site to a node, and `opening` a new instance.

    A step after which the delay bound cannot be kept has an infinite penalty.
    """
    setting, mbps = solution.setting, request.mbps
    delay = setting.paths.from_sites
    nodes = np.array([request.start])
    cost, elapsed = np.zeros(1), np.zeros(1)
    choices = []
    for first in request.pools:
        prices = {
            site: 0.0 if solution.has_room(first + site, mbps) else opening(first + site)
            for site in candidates(solution, request, first, create=True)
        }
        if not prices:
            return None
        sites = np.array(list(prices))
        arrival = delay[sites[:, None], nodes] + elapsed
        total = forwarding[sites[:, None], nodes] + cost
        total[arrival + delay[sites, request.goal, None] > request.allowed] = inf
        best, rows = total.argmin(axis=1), np.arange(len(sites))
        cost, elapsed = total[rows, best] + list(prices.values()), arrival[rows, best]
        nodes = np.array([setting.nodes[site] for site in prices])
        choices.append((sites, best))
    if not choices:
        return []
    cost = cost + forwarding[sites, request.goal]
    row, chosen = int(cost.argmin()), []
    if cost[row] == inf:
        return None
    for sites, best in reversed(choices):
        chosen.append(int(sites[row]))
        row = best[row]
    return chosen[::-1]
