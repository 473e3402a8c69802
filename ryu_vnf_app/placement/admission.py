"""Online admission: demands come and go one at a time, and one that is admitted is never evicted."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from ryu_vnf_app.model import Demand, InputError, Instance, InvalidPlan, Plan, Problem, Rejection, Route
from ryu_vnf_app.model.errors import FieldError
from ryu_vnf_app.placement.choice import pick
from ryu_vnf_app.placement.registry import Algorithm
from ryu_vnf_app.placement.solving import solve

if TYPE_CHECKING:
    from ryu_vnf_app.placement.fitting import Fitter


def _fitted(problem: Problem, plan: Plan) -> Fitter:
    from ryu_vnf_app.placement.fitting import (
        Fitter,  # loads SciPy, which most users of `solve` can do without
    )

    fitter = Fitter(problem, plan)
    fitter.close_idle(list(fitter.instances))
    return fitter


def _stops(routes: Sequence[Route]) -> float:
    return sum(route.share * len(route.stops) for route in routes)


class Admission:
    """Keeps a valid plan for the network and the functions of `problem`, while demands come and go.

    It starts empty, or with the demands of `problem` that `plan` routes.
    """

    def __init__(self, problem: Problem, plan: Plan | None = None) -> None:
        self._network, routed = problem, {route.demand for route in plan.routes} if plan else set()
        running = [demand for demand in problem.demands if demand.id in routed]
        self._fitter = _fitted(problem.model_copy(update={"demands": running}), plan or Plan())
        self.proposal: Plan | None = None  # the algorithm's plan in the last `reoptimize`, taken or not
        if misfits := routed - self._fitter.routes.keys():
            raise InvalidPlan(f"demand {min(misfits)}: the plan's routes for it do not suit the problem")

    @property
    def routes(self) -> Mapping[str, list[Route]]:
        """Of each running demand, by its id."""
        return self._fitter.routes

    @property
    def instances(self) -> Mapping[str, Instance]:
        return self._fitter.instances

    @property
    def problem(self) -> Problem:
        """With just the demands that are running."""
        return self._fitter.problem

    def plan(self) -> Plan:
        """The present state, validated against `problem`."""
        return self._fitter.plan().model_copy(update={"algorithm": "fitter"})

    def admit(self, demand: Demand) -> list[Route] | Rejection:
        """Gives it its cheapest routes that keep every limit, or says which limit stops it. Nothing moves."""
        if demand.id in self.routes:
            raise InputError(f"demand {demand.id} is running already: release it first")
        try:
            self._network.check_demand(demand)
        except FieldError as error:
            raise InputError(f"demand {demand.id}: {error.cause}") from None
        outcome = self._fitter.fit(demand)
        if isinstance(outcome, Rejection):
            self._fitter.remove(demand.id)
        return outcome

    def release(self, demand_id: str) -> None:
        """Frees what it holds. Instances that only it used are closed."""
        if demand_id not in self.routes:
            raise InputError(f"demand {demand_id} is not running")
        crossed = {stop.instance for route in self.routes[demand_id] for stop in route.stops}
        self._fitter.remove(demand_id)
        self._fitter.close_idle(sorted(crossed))

    def reoptimize(
        self, algorithm: str | Algorithm = "auto", *, time_limit: float = 1, **options: Any
    ) -> list[str]:
        """Plans all running demands again, and returns the ids of those that moved.

        `options` are those of `solve`. The new plan is taken only if it is cheaper, and serves each demand as
        fully as the present one.
        """
        problem, present = self.problem, self.plan()
        # Or the algorithm might find it cheaper to reject a demand.
        dear = problem.objective.model_copy(
            update={"unserved": max(problem.objective.unserved, 2 * present.cost)}
        )
        asked = problem.model_copy(update={"objective": dear})
        self.proposal = found = pick(
            asked, solve(asked, algorithm, time_limit=time_limit, previous=present, **options)
        )
        fitter = _fitted(problem, found)
        for name, routes in self.routes.items():
            if name not in fitter.routes or _stops(fitter.routes[name]) < _stops(routes) - 1e-9:
                return []
        if fitter.plan().cost >= present.cost:
            return []
        former, self._fitter = self._fitter, fitter
        return [name for name, routes in former.routes.items() if fitter.routes[name] != routes]
