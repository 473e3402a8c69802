"""Cohen et al., Figures 3 to 5: the greedy baseline's cost over that of the capacitated algorithm.

TopoHub lacks the paper's Cogent network, so a backbone of much the same size stands in. The paper gives no
setup costs, and at capacity 10 its function sizes would not fit its data centres; those two are ours.

The baseline fills each copy with as many clients as it can hold. With large capacities it therefore opens one
copy of each function, however far the clients are, and that is where it does worst.
"""

from __future__ import annotations

from functools import cache

from ryu_vnf_app.experiments.form import Row, Settings, Table, over_draws
from ryu_vnf_app.experiments.networks import links_of, nodes_of, published, random_shortest_path
from ryu_vnf_app.experiments.solving import plan_by, share_repaired
from ryu_vnf_app.model import Demand, Function, Objective, Problem, SiteTerms
from ryu_vnf_app.model.errors import RunError
from ryu_vnf_app.placement.cohen import greedy
from ryu_vnf_app.placement.cohen.location import LocationProblem

RATIO = "greedy / rounding"


def _problem(
    settings: Settings, run: int, clients: int, functions: int, capacity: int, size: int, setup: int
) -> Problem:
    """`setup` multiplies all setup costs."""
    rng = settings.random(run)  # the same for every point, so that only the varied figure differs
    graph = published(settings.choose("sndlib/germany50", *["backbone/north_america_nosc"] * 2))
    sites = {
        site: {"vms": rng.uniform(100, 500)} for site in rng.sample(list(graph), settings.choose(10, 40, 40))
    }
    paths = [random_shortest_path(graph, rng) for _ in range(400)][:clients]
    catalogue = {
        f"f{index}": Function(
            resources={"vms": size * rng.uniform(0.5, 1.5)},
            max_flows=round(capacity * rng.uniform(0.5, 1.5)),
            at={site: SiteTerms(cost=setup * rng.randint(3, 15)) for site in sites},
        )
        for index in range(functions)
    }
    demands = [
        Demand(
            id=f"d{index}",
            src=path[0],
            dst=path[-1],
            path=path,
            chain=rng.sample(list(catalogue), rng.randint(1, 4)),
            ordered=False,
        )
        for index, path in enumerate(paths)
    ]
    return Problem(
        objective=Objective(detour=1),
        nodes=nodes_of(graph, sites),
        links=links_of(graph),
        functions=catalogue,
        demands=demands,
    )


def _compare(problem: Problem) -> Row:
    plan = plan_by("location-capacitated", problem)
    if "relaxed_cost" not in plan.details:
        raise RunError(f"location-capacitated did not finish: {'; '.join(plan.notes)}")
    raw, overfill = float(plan.details["raw_cost"]), float(plan.details["raw_size_factor"])
    location = LocationProblem(problem)
    baseline = location.figures(greedy.choose(location, max(1, overfill)))["raw_cost"]
    return {
        "LP bound": plan.details["relaxed_cost"],
        "rounding": raw,
        "size factor": overfill,
        "repaired": plan.cost,
        "greedy": baseline,
        RATIO: baseline / raw,
        **share_repaired(plan),
    }


def run(settings: Settings) -> list[Table]:
    usual = {"clients": settings.choose(30, 400, 400), "functions": settings.choose(5, 30, 30), "size": 50}

    @cache  # the sweeps cross
    def measured(**point: int) -> Row:
        return over_draws([_compare(_problem(settings, run, **point)) for run in settings.numbers_of_draws()])

    def sweep(title: str, varied: str, values: list[int], curves: str, levels: list[int]) -> Table:
        rows = []
        for level in levels:
            for value in values:
                point = {**usual, "capacity": 90, "setup": 1, curves: level, varied: value}
                settings.report(f"cohen: {point}")
                rows.append({curves: level, varied: value, **measured(**dict(sorted(point.items())))})
        return Table(varied, title, rows, varied, [RATIO], f"cost, {RATIO}", group=curves)

    return [
        sweep(
            "Fig. 3: by mean capacity of a function, in flows",
            "capacity",
            settings.choose([4, 20], [10, 20, 60, 120, 220], [10, *range(20, 221, 40)]),
            "size",
            settings.choose([50], [50], [25, 50, 75]),
        ),
        sweep(
            "Fig. 4: by number of functions",
            "functions",
            settings.choose([4, 8], [4, 13, 22, 31], [4, 10, 16, 22, 31]),
            "capacity",
            settings.choose([10], [90], [10, 90, 170]),
        ),
        sweep(
            "Fig. 5: by number of clients",
            "clients",
            settings.choose([15, 30], [200, 300, 400], [200, 250, 300, 350, 400]),
            "functions",
            settings.choose([5], [10, 30], [10, 20, 30]),
        ),
        sweep(
            "By a factor on our setup costs",
            "setup",
            settings.choose([10], [1, 10], [1, 3, 10, 30]),
            "capacity",
            settings.choose([4], [10, 90], [10, 90, 170]),
        ),
    ]
