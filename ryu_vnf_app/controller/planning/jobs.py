"""One run of the planner on a snapshot of the live state. It runs in the worker process."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Callable, Optional, Union

from ryu_vnf_app import placement
from ryu_vnf_app.controller.planning.bundling import Movable, keep_together
from ryu_vnf_app.controller.planning.demands import LiveDemand
from ryu_vnf_app.controller.planning.live_routes import Translator
from ryu_vnf_app.controller.planning.snapshot import Snapshot
from ryu_vnf_app.controller.routes import LiveRoutes, instances_of
from ryu_vnf_app.model import Front, InputError, Plan, Problem, measure
from ryu_vnf_app.model.config import Optimizer
from ryu_vnf_app.placement.adaptation import with_paths
from ryu_vnf_app.placement.fitting import repair
from ryu_vnf_app.placement.fitting.booked_routes import Outline

Solve = Callable[..., Union[Plan, Front]]  # as `placement.solve`


@dataclass
class Job:
    """A question to the planner: a snapshot, and each flow with the routes that it has."""

    snapshot: Snapshot
    optimizer: Optimizer
    flows: list[tuple[LiveDemand, LiveRoutes]] = field(default_factory=list)
    # The running plan is this algorithm's answer for these flows, so only a gain is a reason to change it.
    answered: bool = False
    what_if: bool = False  # the answer holds the plan, and a refusal is an error
    afresh: bool = False  # the algorithm is not shown the routes
    iterations: Optional[int] = None
    keep: list[str] = field(default_factory=list)  # flows whose state cannot move, and reservations
    bundles: list[Movable] = field(default_factory=list)


@dataclass
class Answer:
    """The planner's result, as changes to the routes of the job."""

    algorithm: str
    cost: float
    lower_bound: Optional[float]
    seconds: float
    flows: list[tuple[str, LiveRoutes]]  # those that move; no routes: rejected
    fallback: Optional[str] = None
    plan: Optional[Plan] = None
    penalty: float = 0  # the part of the cost that is for rejected flows


def _solve(job: Job, problem: Problem, previous: Plan, solve: Solve) -> tuple[Plan, str | None]:
    settings = job.optimizer
    surcharges: dict[str, float] = defaultdict(float)
    for bundle in job.bundles:
        for name in bundle.flows:
            surcharges[name] += bundle.price / len(bundle.flows)

    def attempt(algorithm: str, parameters: dict[str, object]) -> Plan:
        if algorithm == "auto":
            parameters = {"threads": 1, **parameters}  # the other core forwards packets
        result = solve(
            problem if algorithm == "auto" and not problem.objective.detour else with_paths(problem),
            algorithm,
            time_limit=settings.time_limit_s,
            seed=settings.seed,
            iterations=job.iterations,
            previous=None if job.afresh else previous,
            move_cost=settings.move_cost,
            start_cost=settings.start_cost,
            move_surcharges=surcharges,
            keep=job.keep,
            parameters=parameters,
        )
        return placement.pick(problem, result, settings.front_weights)  # type: ignore[arg-type]

    try:
        return attempt(settings.algorithm, settings.parameters), None
    except Exception as error:  # an algorithm from another package may raise anything
        if job.what_if or settings.algorithm == "auto":
            raise
        cause = str(error) if isinstance(error, InputError) else f"{settings.algorithm} failed: {error!r}"
        return attempt("auto", {}), cause


def run_job(job: Job, solve: Solve = placement.solve) -> Answer:
    snapshot, translator = job.snapshot, Translator(job.snapshot)
    problem = snapshot.problem.model_copy(
        update={"demands": [demand.in_problem() for demand, _ in job.flows]}
    )
    if problem.objective.detour:
        problem = with_paths(problem)
        problem = problem.model_copy(update={"demands": [each for each in problem.demands if each.path]})
    former = [route for demand, routes in job.flows for route in translator.plan_routes(demand, routes)]
    previous = Plan(instances=list(translator.instances.values()), routes=former)
    plan, fallback = _solve(job, problem, previous, solve)

    matched, instances = translator.match_up(plan, former), {each.id: each for each in plan.instances}
    planned: dict[str, list[Outline]] = defaultdict(list)
    for route in plan.routes:
        planned[route.demand].append((route.share, route.walk, [(s.instance, s.hop) for s in route.stops]))
    moves = []
    for demand, routes in job.flows:
        proposed = matched.live_routes(planned[demand.id], instances)
        if sorted(proposed) != sorted(routes):
            moves.append((demand.id, proposed))
    if job.bundles and not job.afresh:
        moves = list(
            keep_together(snapshot, job.flows, job.bundles, dict(moves), job.optimizer.move_cost).items()
        )
    answer = Answer(plan.algorithm, plan.cost, plan.lower_bound, plan.solve_seconds, moves, fallback)
    if plan.rejected:
        answer.penalty = problem.objective.unserved * measure(problem, plan).unserved
    if job.what_if:
        answer.plan = matched.with_real_names(plan)
    elif job.answered and moves and plan.algorithm != "auto":
        # Only `auto` weighs a move against its gain. The others would move flows on every change of a rate.
        running = set().union(*(instances_of(routes) for _, routes in job.flows))
        started = set().union(*(instances_of(routes) for _, routes in moves)) - running
        price = job.optimizer.move_cost * len(moves) + job.optimizer.start_cost * len(started)
        moved = dict(moves).keys()
        price += sum(bundle.price for bundle in job.bundles if not moved.isdisjoint(bundle.flows))
        present = repair(problem, previous).cost
        if present - plan.cost <= price:
            answer.flows, answer.cost = [], present
    return answer
