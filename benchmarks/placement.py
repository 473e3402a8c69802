"""Runs `auto` beside `exact` and the papers' algorithms on generated problems.

    python -m benchmarks.placement [compare] [front] [scale] [tight] [replan] [--seed N] [--exact-seconds S]

Without a name, all parts run, in about six minutes.
"""

from __future__ import annotations

import argparse
import math
import multiprocessing
import random
import statistics
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from itertools import islice
from typing import Any

from benchmarks import problems as shapes
from ryu_vnf_app import placement
from ryu_vnf_app.model import Front, Plan, Problem, measure
from ryu_vnf_app.model.config import Config
from ryu_vnf_app.placement import auto

CHAIN, ONPATH = ["chain-greedy", "chain-rounding"], ["onpath-fng", "onpath-frg"]


def cases(seed: int) -> Iterator[tuple[str, Problem, float, list[str]]]:
    """Each with its time limit and the algorithms of the paper whose shape it has."""
    tree, dense = shapes.random_tree(200, seed), shapes.random_graph(40, 234, seed)
    yield "chains, MCI, 160", shapes.chain_problem("topozoo/Internetmci", 160, seed), 2, CHAIN
    yield "chains, germany50, 400", shapes.chain_problem("sndlib/germany50", 400, seed), 5, CHAIN
    yield "on path, random 40, 90", shapes.onpath_problem(dense, 90, seed), 2, ONPATH
    yield "on path, tree 200, 400", shapes.onpath_problem(tree, 400, seed, upstream=True), 2, ["onpath-tree"]
    location = shapes.location_problem("gabriel/200/0", 400, seed)
    yield "location, Gabriel 200, 400", location, 5, ["location-capacitated", "location-greedy"]
    yield (
        "joint, NSF, 15",
        shapes.joint_problem("sndlib/nobel-us", 15, seed),
        5,
        ["joint-ilp", "joint-greedy"],
    )
    delay = shapes.delay_problem("sndlib/germany50", 662, seed, sites=50, mean_mbps=4)
    yield "delay, germany50, 662", delay, 2, ["pareto-annealing"]


def plans_of(problem: Problem, algorithm: str, seconds: float, **options: Any) -> list[Plan]:
    result = placement.solve(problem, algorithm, time_limit=seconds, **options)
    return result.front if isinstance(result, Front) else [result]


def print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_head(*cells: str) -> None:
    print()
    print_row(*cells)
    print_row(*["---"] * len(cells))


def compare(args: argparse.Namespace) -> None:
    def summary(plan: Plan) -> str:
        proof = "" if plan.gap is None else f"gap {plan.gap:.1%}, "
        return f"{plan.cost:g} ({proof}{plan.solve_seconds:.1f} s)"

    print_head(
        "Shape, network, demands", "Limit", "`auto`", f"`exact`, {args.exact_seconds:g} s", "The paper's best"
    )
    for name, problem, seconds, peers in cases(args.seed):
        (ours,), (exact,) = plans_of(problem, "auto", seconds), plans_of(problem, "exact", args.exact_seconds)
        peer = min(
            (plan for peer in peers for plan in plans_of(problem, peer, seconds)), key=lambda plan: plan.cost
        )
        print_row(name, f"{seconds} s", summary(ours), summary(exact), f"`{peer.algorithm}` {summary(peer)}")


def epsilon(ours: Sequence[Sequence[float]], theirs: Sequence[Sequence[float]]) -> float:
    """The least factor by which `theirs` must be worsened for `ours` to match every point of it."""
    return max(min(max(x / y for x, y in zip(mine, other)) for mine in ours) for other in theirs)


def front(args: argparse.Namespace) -> None:
    print_head(
        "Network, demands", "`pareto-front`, 2 s", "`pareto-annealing`, 10 s", "Epsilon", "The other way"
    )
    for network, demands, sites in (("geant", 462, 6), ("germany50", 662, 50)):
        problem = shapes.delay_problem(f"sndlib/{network}", demands, args.seed, sites=sites, mean_mbps=5)
        ours, theirs = (
            [
                measure(problem, plan).objectives
                for plan in plans_of(problem, name, seconds)
                if not plan.rejected
            ]
            for name, seconds in (("pareto-front", 2), ("pareto-annealing", 10))
        )
        factors = (f"{epsilon(a, b):.3f}" for a, b in ((ours, theirs), (theirs, ours)))
        print_row(f"{network}, {demands}", f"{len(ours)} plans", f"{len(theirs)} plans", *factors)


def peak_mib() -> float:
    """Linux starts a child's `ru_maxrss` at its parent's, so this reads the peak of the present program."""
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1024


def scale_row(demands: int, seconds: float, weights: dict[str, float], seed: int) -> list[str]:
    auto.compile_core()
    idle = peak_mib()
    mean_mbps = min(2, 20_000 / demands)  # or the sites would be too small
    problem = shapes.delay_problem("backbone/north_america", demands, seed, mean_mbps=mean_mbps)
    problem = problem.model_copy(update={"objective": problem.objective.model_copy(update=weights)})
    (plan,) = plans_of(problem, "auto", seconds)
    first, peak = 1000 * float(plan.details["first_plan_seconds"]), peak_mib()
    figures = [f"{first:.0f} ms", f"{plan.solve_seconds:.1f} s", f"{plan.cost:g}", f"{plan.gap:.1%}"]
    return [
        f"{demands:,}",
        ", ".join(weights),
        f"{seconds} s",
        *figures,
        f"{peak:.0f} MiB",
        f"{peak - idle:.0f} MiB",
    ]


def scale(args: argparse.Namespace) -> None:
    """Each size has a process of its own, for the sake of the peak."""
    print_head(
        "Demands", "Also weighed", "Limit", "First plan", "Answer", "Cost", "Gap", "Peak memory", "Above idle"
    )
    traffic, both = {"traffic": 1.0}, {"traffic": 1.0, "delay": 1.0}
    sizes = [
        (1000, 2, {}),
        (3000, 5, {}),
        *((10_000, 10, each) for each in ({}, traffic, both)),
        (100_000, 30, {}),
    ]
    for demands, seconds, weights in sizes:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            print_row(*pool.submit(scale_row, demands, seconds, weights, args.seed).result())


def tight(args: argparse.Namespace) -> None:
    """Five problems of each kind, each built round a plan that serves all. `auto` has 2 s."""
    print_head("Tight", "Nodes", "Demands", "All served", "Cost over that plan's", "Gap")
    for limits, nodes, demands in (
        ("links", 24, 30),
        ("links", 24, 80),
        ("rules", 50, 100),
        ("sites", 24, 60),
        ("links rules sites", 24, 40),
    ):
        seeds = range(args.seed, args.seed + 5)
        cases = [
            shapes.tight_problem(shapes.random_graph(nodes, 2 * nodes, n), demands, 6, limits, n)
            for n in seeds
        ]
        answers = [(plans_of(problem, "auto", 2)[0], planted) for problem, planted in cases]
        served = [(plan.cost / planted.cost, plan.gap) for plan, planted in answers if not plan.rejected]
        ratios, gaps = zip(*served) if served else ([math.nan], [math.nan])
        spans = f"{min(ratios):.2f} to {max(ratios):.2f}", f"{min(gaps):.0%} to {max(gaps):.0%}"
        print_row(limits.replace(" ", ", "), nodes, demands, f"{len(served)} of 5", *spans)


def noisy_periods(steady: Problem, seed: int) -> Iterator[Problem]:
    """After the first period, rates vary by 10%. One that passes its planned rate gets new headroom."""
    rng, headroom = random.Random(seed), 0.1
    planned = [demand.rate_mbps * (1 + headroom) for demand in steady.demands]
    objective = Config.model_validate({"functions": steady.model_dump()["functions"]}).objective()
    while True:
        demands = [each.model_copy(update={"rate_mbps": rate}) for each, rate in zip(steady.demands, planned)]
        yield steady.model_copy(update={"demands": demands, "objective": objective})
        measured = [demand.rate_mbps * rng.uniform(0.9, 1.1) for demand in steady.demands]
        planned = [now * (1 + headroom) if now > before else before for before, now in zip(planned, measured)]


def replan(args: argparse.Namespace) -> None:
    """With the controller's defaults: one thread, 1 s, and its prices of switching."""
    print_head("Demands", "Median", "Longest", "Routes moved in 100 periods")
    settings = {"move_cost": 2, "start_cost": 10, "parameters": {"threads": 1}}
    for demands in (4, 40, 200):
        steady = shapes.delay_problem("sndlib/geant", demands, args.seed, sites=6, mean_mbps=20)
        periods = noisy_periods(steady, args.seed)
        (plan,), seconds, moves = plans_of(next(periods), "auto", 1), [], 0
        for problem in islice(periods, 100):
            started = time.perf_counter()
            (following,) = plans_of(problem, "auto", 1, previous=plan, **settings)
            seconds.append(time.perf_counter() - started)
            moves += sum(before != after for before, after in zip(plan.routes, following.routes))
            plan = following
        print_row(demands, *(f"{1000 * pick(seconds):.0f} ms" for pick in (statistics.median, max)), moves)


def main() -> None:
    parts = {part.__name__: part for part in (compare, front, scale, tight, replan)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument("--seed", type=int, default=0, help="of the problems")
    parser.add_argument("--exact-seconds", type=float, default=5, help="the time limit of `exact`")
    args = parser.parse_args()
    for name in set(args.parts) - set(parts):
        parser.error(f"unknown part {name!r}")
    auto.compile_core()
    for name in args.parts or parts:
        parts[name](args)


if __name__ == "__main__":
    main()
