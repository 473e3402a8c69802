"""Lange et al., Figures 5 and 6: how the front develops, and the annealing beside the Viterbi heuristic."""

from __future__ import annotations

import random
from typing import NamedTuple, Optional

import networkx as nx

from ryu_vnf_app.experiments.form import Row, Settings, Table, over_draws
from ryu_vnf_app.experiments.networks import links_of, nodes_of, published
from ryu_vnf_app.experiments.solving import NO_HURRY, plan_by, share_repaired
from ryu_vnf_app.model import Demand, Front, Function, Objective, Problem, measure
from ryu_vnf_app.placement import Options
from ryu_vnf_app.placement.lange.annealing import anneal
from ryu_vnf_app.placement.lange.archive import Archive
from ryu_vnf_app.placement.lange.indicators import Indices, epsilon, hypervolume

# Table II
FUNCTIONS = {
    name: Function(cost=cpu, resources={"cpu": cpu}, delay_ms=delay_ms, capacity_mbps=mbps)
    for name, cpu, delay_ms, mbps in (
        ("firewall", 4, 0.045, 900),
        ("proxy", 4, 0.04, 900),
        ("ids", 8, 0.001, 600),
        ("nat", 2, 0.01, 900),
    )
}

# What the baseline pays for a cpu, in hops. The paper does not say, and the quotients depend on it.
BASELINE_SETUPS = {"quotients": 10, "quotients-cheap-instances": 0.1}


class Scenario(NamedTuple):
    name: str
    network: str
    sites: Optional[int]  # None: every node
    mean_mbps: float
    slack: float  # the delay bound over the least delay
    start: str = "mixed"
    p_create: float = 0.2


SCENARIOS = [
    Scenario("Internet2", "sndlib/abilene", 7, 45, 3.2),
    Scenario("Geant.1", "sndlib/geant", None, 6.5, 3.5),
    Scenario("Geant.2", "sndlib/geant", 6, 6.5, 3.5),
    Scenario("Germany.1", "sndlib/germany50", None, 3.6, 35, "fewest-instances", 0),
    Scenario("Germany.2", "sndlib/germany50", 5, 3.6, 3.5, "least-delay"),
]


def scenario_problem(scenario: Scenario, rng: random.Random) -> Problem:
    """The network's own traffic matrix, scaled to the paper's mean rate, with 0 to 4 functions a demand."""
    graph = published(scenario.network)
    sites = rng.sample(list(graph), scenario.sites or len(graph))
    away = dict(nx.all_pairs_dijkstra_path_length(graph, weight="delay_ms"))
    matrix = graph.graph["demands"]
    scale = scenario.mean_mbps * len(matrix) / sum(matrix.values())
    demands = []
    for number, ((src, dst), rate) in enumerate(matrix.items()):
        chain = rng.sample(list(FUNCTIONS), rng.randint(0, len(FUNCTIONS)))
        least = min(away[src][site] + away[site][dst] for site in sites) if chain else away[src][dst]
        bound = scenario.slack * (least + sum(FUNCTIONS[name].delay_ms for name in chain))
        mbps = min(rate * scale, 600)  # what one IDS takes
        demands.append(
            Demand(id=f"d{number}", src=src, dst=dst, chain=chain, rate_mbps=mbps, max_delay_ms=bound)
        )
    return Problem(
        objective=Objective(setup=10, links=1),
        nodes=nodes_of(graph, {site: {"cpu": 160} for site in sites}),
        links=links_of(graph, 10_000),
        functions=FUNCTIONS,
        demands=demands,
    )


def _quotients(problem: Problem, front: Front, setup: float) -> Row:
    """Equations 25 and 26. Above 1, the annealing is better. `setup` is the baseline's weight."""
    single = plan_by("viterbi", problem.model_copy(update={"objective": Objective(setup=setup, links=1)}))
    ours = [measure(problem, plan).objectives for plan in front.front]
    theirs = [measure(problem, single).objectives]
    both, indices = ours + theirs, Indices(problem)
    return {
        "hypervolume": max(hypervolume([point], both) for point in ours) / hypervolume(theirs, both),
        "epsilon": epsilon(theirs, both) / epsilon(ours, both),
        "weighted sum": indices.weighted_sum([single]) / indices.weighted_sum(front.front),
        "rejected by annealing": len(front.front[0].rejected),
        "rejected by Viterbi": len(single.rejected),
        **share_repaired(single, *front.front),
    }


def _levels(settings: Settings, problem: Problem, iterations: int) -> tuple[list[Row], Front]:
    """The indicators of the front at every second temperature level, and the final front."""
    fronts: list[list[list[float]]] = []

    def observe(archive: Archive) -> None:
        fronts.append(archive.points.tolist())

    options = Options(NO_HURRY, settings.seed, iterations, parameters={"start": "least-delay"})
    final = anneal(problem, options, observe)
    met, samples = [point for front in fronts for point in front], settings.choose(2000, 100_000, 100_000)
    return [
        {"hypervolume": hypervolume(front, met, samples), "epsilon": epsilon(front, fronts[-1])}
        for front in fronts[::2]
    ], final


def _development(settings: Settings, iterations: int) -> list[Table]:
    settings.report("lange: the front by temperature level")
    problems = [
        scenario_problem(SCENARIOS[0], settings.random("development", run))
        for run in settings.numbers_of_draws()
    ]
    runs = [_levels(settings, problem, iterations) for problem in problems]
    by_level = zip(*(rows for rows, _ in runs))
    levels: list[Row] = [{"level": 2 * number, **over_draws(rows)} for number, rows in enumerate(by_level)]
    problem, final = problems[0], runs[0][1]
    indices = Indices(problem)
    plans: list[Row] = []
    for plan in final.front:
        of_plan = indices.of(plan)
        plans.append(
            {
                "mean delay index": of_plan[0],
                "cpu": measure(problem, plan).cpu,
                "weighted sum": sum(of_plan) / 4,
            }
        )
    return [
        Table(
            "levels",
            "Internet2: the front by temperature level",
            levels,
            "level",
            ["hypervolume", "epsilon"],
            "indicator",
        ),
        Table(
            "front",
            "Internet2: the first draw's final front",
            plans,
            "mean delay index",
            ["cpu"],
            kind="scatter",
        ),
    ]


def run(settings: Settings) -> list[Table]:
    draws, iterations = settings.numbers_of_draws(full=50), settings.choose(100, 3000, 20_000)
    rows: dict[str, list[Row]] = {name: [] for name in BASELINE_SETUPS}
    for scenario in SCENARIOS[: settings.choose(1, 5, 5)]:
        runs: dict[str, list[Row]] = {name: [] for name in BASELINE_SETUPS}
        for draw in draws:
            settings.report(f"lange: {scenario.name}, draw {draw + 1} of {len(draws)}")
            problem = scenario_problem(scenario, settings.random(scenario.name, draw))
            parameters = {"start": scenario.start, "p_create": scenario.p_create}
            front = anneal(problem, Options(NO_HURRY, settings.seed, iterations, parameters=parameters))
            for name, setup in BASELINE_SETUPS.items():
                runs[name].append(_quotients(problem, front, setup))
        for name in BASELINE_SETUPS:
            rows[name].append({"scenario": scenario.name, **over_draws(runs[name])})
    shown, label = ["hypervolume", "epsilon", "weighted sum"], "quotient (above 1: annealing wins)"
    return _development(settings, 5 * iterations) + [
        Table(
            name,
            f"Annealing over Viterbi with setup weight {setup}",
            rows[name],
            "scenario",
            shown,
            label,
            "bar",
        )
        for name, setup in BASELINE_SETUPS.items()
    ]
