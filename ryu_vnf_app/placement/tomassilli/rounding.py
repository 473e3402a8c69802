"""`chain-rounding`: SFCFastRounding.

Idea: solve the linear relaxation, in which each request sends a unit of flow through its layered network
and a location's value caps each request's flow there. Then place each function with its value as the
probability, round after round, until every request is satisfied, and drop the instances that none needs.
The cheapest of `iterations` such trials (20 by default) is kept.

The repeated trials and the dropping are this project's design. Instances of the least fractional value are
dropped first. The linear program has a variable for each request, function and hop, and the same optimum as
the program over all cuts. Its rows that tie the use of an instance to that instance being open hold for each
request alone, whereas the paper prints them as a sum over the requests. The package's docstring says how a
problem outside the paper's model is treated.

Complexity: a linear program with O(|D| ls) variables and rows, for paths of l nodes and chains of s
functions, and O(log(number of proper cuts)) expected rounds for each trial.

Guarantee: an expected O(ln |D| + (s - 1) ln l) times the least setup cost.

Reference: Tomassilli et al., "Provably Efficient Algorithms for Placement of Service Function Chains with
Ordering Constraints" (2018), Section IV-D.
"""

from __future__ import annotations

import math
import random
from functools import partial

import numpy as np
from scipy.sparse import coo_array

from ryu_vnf_app.model import Plan, Problem
from ryu_vnf_app.placement.narrowing.clock import Deadline, GaveUp, with_fallback
from ryu_vnf_app.placement.narrowing.fixed_paths import FixedPaths
from ryu_vnf_app.placement.narrowing.linear import minimise
from ryu_vnf_app.placement.options import Options
from ryu_vnf_app.placement.tomassilli.covering import Covering, Location
from ryu_vnf_app.placement.tomassilli.greedy import greedy_plan

TRIALS = 20


def solve(problem: Problem, options: Options) -> Plan:
    covering = Covering(FixedPaths(problem))
    fallback = partial(greedy_plan, covering, options)
    return with_fallback(partial(_best_trial, covering, options), fallback, "chain-greedy", options)


def _best_trial(covering: Covering, options: Options, deadline: Deadline) -> Plan:
    options.report("solving the linear program")
    values = relax(covering, deadline)
    rng = random.Random(options.seed)
    trials = []
    for _ in range(options.iterations or TRIALS):
        drawn = draw(covering, values, rng)
        # The locations that the relaxation wanted least are the first to be dropped.
        drawn.sort(key=lambda location: (values[location], -covering.costs[location]))
        placement = covering.without_unneeded(drawn)
        trials.append((covering.cost(placement), covering.cost(drawn), placement))
        if deadline.passed():
            break
    _, drawn_cost, placement = min(trials)
    relaxed = math.fsum(covering.costs[location] * value for location, value in values.items())
    details = {"relaxed_setup": relaxed, "setup_before_dropping": drawn_cost, "trials": float(len(trials))}
    return covering.plan(placement, (), details)


def relax(covering: Covering, deadline: Deadline) -> dict[Location, float]:
    """The positive values of an optimal fractional placement.

    The paper has a variable for each arc of a layered network. The same flow is described by fewer:
    done[hop, position], the share of the request that has had that function at or before that hop.
    """
    columns = {location: column for column, location in enumerate(covering.costs)}
    if not columns:
        return {}
    rows: list[list[int]] = []  # each says: the first variable is at most the sum of the others
    finished, width = [], len(columns)
    for path, chain in covering.requests:
        if deadline.passed():
            raise GaveUp("the linear program was not built in time")
        for hop, node in enumerate(path):
            for position, function in enumerate(chain):
                done = width + hop * len(chain) + position
                earlier = [done - len(chain)] if hop else []
                here = [columns[node, function]] if (node, function) in columns else []
                rows.append([done, *earlier, *here])
                if position:
                    rows.append([done, done - 1])
        width += len(path) * len(chain)
        finished.append(width - 1)
    signs = [sign for row in rows for sign in (1, -1, -1)[: len(row)]]
    places = (
        [index for index, row in enumerate(rows) for _ in row],
        [column for row in rows for column in row],
    )
    costs, lower = np.zeros(width), np.zeros(width)
    costs[: len(columns)] = list(covering.costs.values())
    lower[finished] = 1
    matrix = coo_array((signs, places), shape=(len(rows), width))
    solution = minimise(costs, matrix, np.zeros(len(rows)), (lower, 1), deadline, "highs-ipm")
    assert solution is not None  # placing everything satisfies every request
    return {location: float(solution[column]) for location, column in columns.items() if solution[column] > 0}


def draw(covering: Covering, values: dict[Location, float], rng: random.Random) -> list[Location]:
    """The union of as many rounds as it takes to satisfy every request."""
    drawn: dict[Location, None] = {}
    waiting = list(covering.requests)
    while waiting:
        drawn.update((location, None) for location, value in values.items() if rng.random() < value)
        waiting = [request for request in waiting if request.hops(drawn) is None]
    return list(drawn)
