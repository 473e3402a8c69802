"""Crichigno et al., Figures 3 and 4: the program, its relaxation and the greedy heuristic on NSFNET."""

from __future__ import annotations

import random
import time

from ryu_vnf_app.experiments.form import Row, Settings, Table, over_draws
from ryu_vnf_app.experiments.networks import links_of, nodes_of, published
from ryu_vnf_app.experiments.solving import plan_by, share_repaired
from ryu_vnf_app.model import Demand, Function, Objective, Problem, SiteTerms, measure
from ryu_vnf_app.placement.crichigno.ilp import JointProgram

FUNCTIONS = [f"f{index}" for index in range(5)]
KINDS = ("cpu", "memory", "storage")
METHODS = ("LP", "ILP", "greedy")
MEASURES = ("served", "setup", "routing")


def nsf_problem(rng: random.Random, requests: int, datacenters: int, functions: int) -> Problem:
    """Section IV. With one generator, a larger problem holds every smaller one. Links cost 1 to 10."""
    graph = published("sndlib/nobel-us")
    links = [link.model_copy(update={"cost": rng.randint(1, 10)}) for link in links_of(graph)]
    sizes: dict[str, dict[str, float]] = {}
    offers: dict[str, dict[str, SiteTerms]] = {name: {} for name in FUNCTIONS}
    for node in rng.sample(list(graph), len(graph)):
        size: dict[str, float] = {kind: rng.randint(34, 300) for kind in KINDS}
        for name in rng.sample(FUNCTIONS, 3):
            needs: dict[str, float] = {kind: rng.randint(0, 100) for kind in KINDS}
            offers[name][node] = SiteTerms(
                cost=rng.randint(0, 100), resources=needs, max_flows=rng.randint(1, 3)
            )
        if len(sizes) < datacenters:
            sizes[node] = size
    demands = []
    for number in range(requests):
        src, dst = rng.sample(list(graph), 2)
        chain = rng.sample(FUNCTIONS, len(FUNCTIONS))[:functions]
        demands.append(
            Demand(id=f"r{number}", src=src, dst=dst, chain=chain, ordered=False, best_effort=True)
        )
    return Problem(
        objective=Objective(setup=1, links=1, unserved=1000),
        nodes=nodes_of(graph, sizes),
        links=links,
        functions={name: Function(sites=list(at), at=at) for name, at in offers.items()},
        demands=demands,
    )


def _relaxation(problem: Problem) -> tuple[float, float, float]:
    joint = JointProgram(problem, time.monotonic() + 600)
    values = joint.program.solve(relaxed=True).values or []
    return (
        sum(values[here] for choices in joint.served.values() for _, _, here in choices),
        sum(
            values[count] * problem.hosting[name][site].cost
            for (name, site), count in joint.instances.items()
        ),
        sum(
            values[link] * cost
            for links in joint.links.values()
            for link, cost in zip(links, joint.topology.cost)
        ),
    )


def _compare(problem: Problem, seconds: float, with_ratios: bool) -> Row:
    requested = sum(len(demand.chain) for demand in problem.demands)
    figures, proven, plans = {"LP": _relaxation(problem)}, False, []
    for method, algorithm in (("ILP", "joint-ilp"), ("greedy", "joint-greedy")):
        plan = plan_by(algorithm, problem, seconds)
        totals = measure(problem, plan)
        figures[method] = requested - totals.unserved, totals.setup, totals.links
        proven = proven or plan.gap == 0
        plans.append(plan)
    row: Row = {
        f"{method} {name}": figures[method][at] for at, name in enumerate(MEASURES) for method in METHODS
    }
    for at, name in enumerate(MEASURES) if with_ratios else ():
        relaxed = figures["LP"][at]
        row.update(
            {
                f"{each} / LP {name}": figures[each][at] / relaxed if relaxed > 1e-6 else None
                for each in METHODS[1:]
            }
        )
    return {**row, "ILP proven": float(proven), **share_repaired(*plans)}


def run(settings: Settings) -> list[Table]:
    seconds = settings.choose(2, 5, 300)

    def sweep(varied: str, values: list[int], draws: range, **fixed: int) -> list[Row]:
        rows = []
        for value in values:
            settings.report(f"crichigno: {value} {varied}")
            problems = (nsf_problem(settings.random(run), **{varied: value}, **fixed) for run in draws)
            runs = [_compare(problem, seconds, with_ratios=varied == "requests") for problem in problems]
            rows.append({varied: value, **over_draws(runs)})
        return rows

    usual, many = settings.numbers_of_draws(15), settings.numbers_of_draws(40, 100)
    requests = sweep(
        "requests",
        settings.choose([1, 2], [1, 3, 5, 10, 15], list(range(1, 16, 2))),
        usual,
        datacenters=11,
        functions=5,
    )
    sites = settings.choose([3], [1, 3, 5, 8, 11], list(range(1, 12)))
    sweeps = [
        (
            "datacenters",
            "13 requests of one function",
            sweep("datacenters", sites, many, requests=13, functions=1),
        )
    ]
    lengths = settings.choose([1], [1, 3, 5], [1, 2, 3, 4, 5])
    for count in settings.choose([3], [3, 11], [3, 11]):
        rows = sweep("functions", lengths, usual, requests=15, datacenters=count)
        sweeps.append((f"functions-{count}", f"15 requests, {count} datacenters", rows))

    def panel(name: str, title: str, rows: list[Row], shown: str) -> Table:
        label = "functions served" if shown == "served" else f"{shown} cost"
        return Table(
            name, title, rows, next(iter(rows[0])), [f"{method} {shown}" for method in METHODS], label
        )

    tables = []
    for shown in MEASURES:
        columns = ["requests", *(f"{method} {shown}" for method in METHODS)]
        columns += [
            *(f"{method} / LP {shown}" for method in METHODS[1:]),
            "ILP proven",
            "share repaired",
            "draws",
        ]
        rows = [{column: row[column] for column in columns} for row in requests]
        tables.append(panel(f"requests-{shown}", "11 datacenters, five functions a request", rows, shown))
    return tables + [panel(name, title, rows, "served") for name, title, rows in sweeps]
