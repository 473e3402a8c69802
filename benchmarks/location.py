"""Runs `auto` beside HiGHS on the textbook programs for facility location, set cover and bin packing.

python -m benchmarks.location [FILE ...] [--seconds S] [--seed N]

Without files, it generates problems. Each file must be a problem in which all demands need one function.

Files are in this project's format (docs/formats.md). To convert a public problem, give it one function, and
make each customer a demand for that function from its own node to itself. Each facility or set becomes a
site.

- Facility location: a customer's demand is its `rate_mbps`. Put each facility's opening cost and capacity in
  the function's `at`, as `cost` and `capacity_mbps`. Give each site and the function `resources: {cpu: 1}`,
  so that a site holds one instance. Link each customer to each site, and set `objective: {links: 1}`. A walk
  crosses its link twice, so the link's `cost` is half the cost of that assignment.
- Set cover: each element is a customer, with links of `delay_ms: 1` to the sets that hold it. Its
  `max_delay_ms` of 2 keeps it to those. Put each set's cost in the function's `at`.
- Bin packing: there is one node, which is a site and both ends of every demand. An item's size is its
  `rate_mbps`, and a bin's size is the function's `capacity_mbps`.

Where the costs of assignment break the triangle inequality, a walk over other nodes would undercut the direct
link. Add the same constant to each of those costs to prevent that. The printed costs and bounds then include
the constant once for each customer, so subtract it before you compare them with a published optimum. The
generators in benchmarks/problems.py show all three forms.
"""

from __future__ import annotations

import argparse
import math
import time

import numpy as np

from benchmarks import problems as shapes
from benchmarks.placement import plans_of, print_head, print_row
from ryu_vnf_app.formats import load_problem
from ryu_vnf_app.model import Problem
from ryu_vnf_app.placement import auto
from ryu_vnf_app.placement.auto.location.costs import LocationCosts
from ryu_vnf_app.placement.milp import Program, TooLarge

SPARE_INSTANCES = 1.05  # times the fewest that could hold the load


def textbook_program(costs: LocationCosts, deadline: float) -> tuple[Program, list[float]]:
    """With the price of each variable. Without capacities and travel, it needs no variables for demands."""
    program, prices, total = Program(deadline), [], costs.loads.sum()

    def variable(price: float) -> int:
        prices.append(price)
        return program.variable(price)

    copies = np.minimum(costs.most_copies, np.floor(SPARE_INSTANCES * total / costs.capacities) + 1)
    sites = np.repeat(np.arange(len(copies)), copies.astype(int))
    opened, carried = [variable(costs.setups[site]) for site in sites], [[] for _ in sites]
    is_cover = np.isinf(costs.capacities).all() and not costs.costs[np.isfinite(costs.costs)].any()
    for load, row in zip(costs.loads, costs.costs[:, sites]):
        reached = np.flatnonzero(np.isfinite(row))
        choices = [opened[at] if is_cover else variable(row[at]) for at in reached]
        program.require([(choice, 1) for choice in choices], least=1, most=math.inf if is_cover else 1)
        for at, choice in () if is_cover else zip(reached, choices):
            carried[at].append((choice, load))
            if len(copies) > 1:  # the usual program for bin packing has no such rows
                program.require([(choice, 1), (opened[at], -1)], most=0)
    for instance, site, terms in zip(opened, sites, carried):
        if costs.capacities[site] < math.inf:
            program.require([*terms, (instance, -round(costs.capacities[site], 6))], most=0)
    return program, prices


def by_highs(problem: Problem, seconds: float) -> list[str]:
    """Building the program takes none of its time."""
    costs = LocationCosts(problem)
    try:
        program, prices = textbook_program(costs, math.inf)
    except TooLarge as error:
        return [str(error), "", ""]
    started = time.monotonic()
    program.deadline = started + seconds
    values, bound, _ = program.solve()
    cost = "none" if values is None else f"{costs.offset + np.dot(prices, values):.10g}"
    proven = "none" if math.isinf(bound) else f"{costs.offset + bound:.10g}"
    return [cost, proven, f"{time.monotonic() - started:.1f} s"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("files", nargs="*", metavar="FILE")
    parser.add_argument("--seconds", type=float, default=10, help="for each of the two")
    parser.add_argument("--seed", type=int, default=0, help="of the problems")
    args = parser.parse_args()
    problems = {name: load_problem(name) for name in args.files} or {
        "location, 80 sites, 400 demands": shapes.facility_problem(80, 400, args.seed, spare=3),
        "location, 100 sites, 2,000 demands": shapes.facility_problem(100, 2000, args.seed, spare=5),
        "cover, 5,000 sites, 500 demands": shapes.cover_problem(5000, 500, args.seed, density=0.02),
        "packing, 10,000 demands": shapes.packing_problem(10_000, args.seed),
    }
    auto.compile_core()
    print_head("Problem", "`auto`", "Its bound", "Time", "HiGHS", "Its bound", "Time")
    for name, problem in problems.items():
        (plan,) = plans_of(problem, "auto", args.seconds)
        ours = f"{plan.cost:.10g}", f"{plan.lower_bound:.10g}", f"{plan.solve_seconds:.1f} s"
        print_row(name, *ours, *by_highs(problem, args.seconds))


if __name__ == "__main__":
    main()
