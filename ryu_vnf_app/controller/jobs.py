"""One run of the planner on a snapshot of the live state. It runs in the worker process."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Optional

from ryu_vnf_app import placement
from ryu_vnf_app.controller.flows import Courses, instances_of
from ryu_vnf_app.controller.ground import Ground, Need, stateful_instances
from ryu_vnf_app.controller.translation import Translator
from ryu_vnf_app.model import InputError, Plan, Problem, Route
from ryu_vnf_app.model.config import Optimizer
from ryu_vnf_app.placement.adaptation import with_paths
from ryu_vnf_app.placement.fitting import repair


@dataclass
class Job:
    ground: Ground
    optimizer: Optimizer
    flows: list[tuple[Need, Courses]] = field(default_factory=list)
    # The running plan is this algorithm's answer for these flows, so only a gain is a reason to change it.
    answered: bool = False
    rehearsal: bool = False  # the answer holds the plan, and a refusal is an error


@dataclass
class Answer:
    algorithm: str
    cost: float
    lower_bound: Optional[float]
    seconds: float
    flows: list[tuple[str, Courses]]  # those that move; no courses: rejected
    fallback: Optional[str] = None
    plan: Optional[Plan] = None


def _solve(job: Job, problem: Problem, previous: Plan) -> tuple[Plan, str | None]:
    settings = job.optimizer
    keep = [need.id for need, courses in job.flows if stateful_instances(job.ground, courses)]

    def attempt(algorithm: str, parameters: dict[str, object]) -> Plan:
        if algorithm == "auto":
            parameters = {"threads": 1, **parameters}  # the other core forwards packets
        result = placement.solve(
            problem if algorithm == "auto" and not problem.objective.detour else with_paths(problem),
            algorithm,
            time_limit=settings.time_limit_s,
            seed=settings.seed,
            previous=previous,
            move_cost=settings.move_cost,
            start_cost=settings.start_cost,
            keep=keep,
            parameters=parameters,
        )
        return placement.pick(problem, result, settings.front_weights)  # type: ignore[arg-type]

    try:
        return attempt(settings.algorithm, settings.parameters), None
    except Exception as error:  # an algorithm from another package may raise anything
        if job.rehearsal or settings.algorithm == "auto":
            raise
        cause = str(error) if isinstance(error, InputError) else f"{settings.algorithm} failed: {error!r}"
        return attempt("auto", {}), cause


def run_job(job: Job) -> Answer:
    ground, translator = job.ground, Translator(job.ground)
    problem = ground.problem.model_copy(update={"demands": [need.demand() for need, _ in job.flows]})
    if problem.objective.detour:
        problem = with_paths(problem)
        problem = problem.model_copy(update={"demands": [each for each in problem.demands if each.path]})
    former = [route for need, courses in job.flows for route in translator.routes(need, courses)]
    previous = Plan(instances=list(translator.instances.values()), routes=former)
    plan, fallback = _solve(job, problem, previous)

    matched, instances = translator.match_up(plan, former), {each.id: each for each in plan.instances}
    routes: dict[str, list[Route]] = defaultdict(list)
    for route in plan.routes:
        routes[route.demand].append(route)
    moves = []
    for need, courses in job.flows:
        proposed = matched.courses(routes[need.id], instances)
        if sorted(proposed) != sorted(courses):
            moves.append((need.id, proposed))
    answer = Answer(plan.algorithm, plan.cost, plan.lower_bound, plan.solve_seconds, moves, fallback)
    if job.rehearsal:
        answer.plan = matched.with_real_names(plan)
    elif job.answered and moves and plan.algorithm != "auto":
        # Only `auto` weighs a move against its gain. The others would move flows on every change of a rate.
        running = set().union(*(instances_of(courses) for _, courses in job.flows))
        started = set().union(*(instances_of(courses) for _, courses in moves)) - running
        price = job.optimizer.move_cost * len(moves) + job.optimizer.start_cost * len(started)
        present = repair(problem, previous).cost
        if present - plan.cost <= price:
            answer.flows, answer.cost = [], present
    return answer
