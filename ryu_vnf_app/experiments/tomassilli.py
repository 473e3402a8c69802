"""Tomassilli et al., Figures 3 to 6: the setup cost and the time of the greedy and the rounding algorithm.

TopoHub lacks the paper's Cogent network, so a backbone of much the same size stands in for Figure 6.
"""

from __future__ import annotations

import random
from collections.abc import Sequence
from typing import TYPE_CHECKING, Callable

import networkx as nx

from ryu_vnf_app.experiments.form import Row, Settings, Table, over_draws
from ryu_vnf_app.experiments.networks import links_of, nodes_of, published, random_connected
from ryu_vnf_app.experiments.solving import plan_by, share_repaired
from ryu_vnf_app.model import Demand, Function, Problem, SiteTerms

if TYPE_CHECKING:
    from ryu_vnf_app.experiments.networks import Graph

FUNCTIONS = [f"f{index}" for index in range(30)]
MCI, GERMANY = "topozoo/Internetmci", "sndlib/germany50"


def _problem(graph: Graph, demands: int, rng: random.Random, hops: int = 0) -> Problem:
    """Demands between random pairs of nodes, which are `hops` apart if that is given."""
    functions = {
        name: Function(at={x: SiteTerms(cost=rng.randint(1, 5)) for x in graph}) for name in FUNCTIONS
    }
    paths = [path for _, found in nx.all_pairs_shortest_path(graph) for path in found.values()]
    paths = [path for path in paths if (len(path) == hops + 1 if hops else len(path) > 1)]
    wanted = []
    for index, path in enumerate(rng.choices(paths, k=demands)):
        chain = rng.sample(FUNCTIONS, rng.randint(2, 6))
        wanted.append(Demand(id=f"d{index}", src=path[0], dst=path[-1], path=path, pinned=True, chain=chain))
    return Problem(nodes=nodes_of(graph), links=links_of(graph), functions=functions, demands=wanted)


def _costs(settings: Settings, problem: Problem, with_optimum: bool) -> Row:
    """Ratios are to the relaxation's bound, which unlike `optimum` does not depend on the machine's speed."""
    greedy = plan_by("chain-greedy", problem)
    rounding = plan_by("chain-rounding", problem, seed=settings.seed)
    best = plan_by("exact", problem, seconds=settings.choose(10, 4, 60)) if with_optimum else None
    bound = float(rounding.details["relaxed_setup"])
    return {
        "greedy": greedy.cost,
        "rounding": rounding.cost,
        "optimum": best.cost if best and (best.lower_bound or 0) > best.cost - 1 else None,  # costs are whole
        "LP bound": bound,
        "greedy / bound": greedy.cost / bound,
        "rounding / bound": rounding.cost / bound,
        "greedy undropped / bound": float(greedy.details["setup_before_dropping"]) / bound,
        "rounding undropped / bound": float(rounding.details["setup_before_dropping"]) / bound,
        **share_repaired(greedy, rounding),
    }


def _seconds(settings: Settings, problem: Problem) -> Row:
    row: Row = {"greedy": plan_by("chain-greedy", problem).solve_seconds, "rounding": None}
    if len(problem.demands) <= settings.choose(10, 200, 1200):
        plan = plan_by("chain-rounding", problem, seed=settings.seed)
        row["rounding"] = plan.solve_seconds if "relaxed_setup" in plan.details else None
    return row


def _times(settings: Settings) -> Table:
    graph = published(settings.choose(MCI, *["backbone/north_america_nosc"] * 2))
    rows: list[Row] = []
    for demands in settings.choose([5, 10], [50, 100, 200, 600, 1200], [100, 200, 400, 600, 800, 1000, 1200]):
        settings.report(f"tomassilli: time for {demands} demands")
        problems = (
            _problem(graph, demands, settings.random("time", run)) for run in settings.numbers_of_draws(5, 10)
        )
        rows.append({"demands": demands, **over_draws([_seconds(settings, problem) for problem in problems])})
    return Table(
        "time",
        "Fig. 6: seconds on a backbone",
        rows,
        "demands",
        ["greedy", "rounding"],
        "seconds",
        log_y=True,
    )


def run(settings: Settings) -> list[Table]:
    def sweep(
        name: str,
        title: str,
        x: str,
        values: Sequence[float],
        make: Callable[[float, random.Random], Problem],
    ) -> Table:
        rows = []
        for value in values:
            settings.report(f"tomassilli: {title}, {x} {value}")
            runs: list[Row] = []
            for run in settings.numbers_of_draws():
                all_proven = all(each["optimum"] is not None for each in runs)  # else the column has its gap
                runs.append(_costs(settings, make(value, settings.random(name, run)), all_proven))
            rows.append({x: value, **over_draws(runs)})
        return Table(name, title, rows, x, ["greedy", "rounding", "LP bound"], "setup cost")

    def by_demands(key: str, values: Sequence[int]) -> Table:
        graph, name = published(key), key.partition("/")[2].lower()
        title = f"Fig. 3: {name}"
        return sweep(f"demands-{name}", title, "demands", values, lambda n, rng: _problem(graph, int(n), rng))

    def by_hops(key: str, demands: int, values: Sequence[int]) -> Table:
        graph, name = published(key), key.partition("/")[2].lower()
        title = f"Fig. 4: {name}, {demands} demands"
        return sweep(
            f"hops-{name}", title, "hops", values, lambda n, rng: _problem(graph, demands, rng, int(n))
        )

    def of_density(chance: float, rng: random.Random) -> Problem:
        nodes, demands = settings.choose((10, 8), (100, 400), (100, 400))
        links = nodes - 1 + round(chance * (nodes - 1) * (nodes - 2) / 2)
        return _problem(random_connected(nodes, links, rng), demands, rng)

    chances = settings.choose([0.1, 1], [0.02, 0.1, 0.25, 0.5, 1], [0, 0.02, 0.05, 0.1, 0.25, 0.5, 0.75, 1])
    tables = [
        by_demands(MCI, settings.choose([5, 10], [40, 80, 120, 160], [*range(20, 161, 20)])),
        by_hops(MCI, settings.choose(8, 40, 40), settings.choose([1, 3], [1, 2, 3, 4], [1, 2, 3, 4])),
        sweep("density", "Fig. 5: random networks", "link probability", chances, of_density),
    ]
    if settings.size != "quick":
        tables.append(by_demands(GERMANY, settings.choose([], [100, 200, 300, 400], [*range(50, 401, 50)])))
        tables.append(by_hops(GERMANY, 75, settings.choose([], [1, 3, 5, 7], [*range(1, 8)])))
    return [*tables, _times(settings)]
