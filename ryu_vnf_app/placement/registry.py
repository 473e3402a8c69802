"""The algorithms by name, ours and other packages', and the checks around every run."""

from __future__ import annotations

import importlib
import logging
import sys
import time
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from importlib import metadata
from types import MappingProxyType
from typing import Any, Callable, Optional, Union

from ryu_vnf_app.model import Front, InputError, InvalidPlan, Plan, Problem, validate
from ryu_vnf_app.placement.options import Options, Refused

ENTRY_POINT_GROUP = "ryu_vnf_app.algorithms"

Solver = Callable[[Problem, Options], Union[Plan, Front]]

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Algorithm:
    """`function` is a solver, or "module:name" to import it only when it runs.

    `refusal` gives the reason why a problem is outside the model, or None. `parameters` names the settings
    that it takes. Where they are not given, `refusal` and `PARAMETERS` of the solver's module are used.
    """

    name: str
    function: Union[Solver, str]
    model: str = ""
    guarantee: str = "none"
    source: str = ""
    refusal: Optional[Callable[[Problem], Optional[str]]] = field(default=None, repr=False)
    parameters: Collection[str] = ()
    replans: bool = False  # it starts from `Options.previous`

    def load(self) -> Solver:
        if not isinstance(self.function, str):
            return self.function
        module, _, name = self.function.partition(":")
        solver: Solver = getattr(importlib.import_module(module), name)
        return solver

    def _declared(self, name: str) -> Any:
        home = self.function.partition(":")[0] if isinstance(self.function, str) else self.function.__module__
        return getattr(sys.modules.get(home) or importlib.import_module(home), name, None)

    def refuses(self, problem: Problem) -> str | None:
        check = self.refusal or self._declared("refusal")
        return None if check is None else check(problem)

    def check_parameters(self, given: Iterable[str]) -> None:
        for name in given:
            known = list(self.parameters or self._declared("PARAMETERS") or ())
            if name not in known:
                choice = f"choose from {', '.join(known)}" if known else "it takes none"
                raise InputError(f"{self.name} has no parameter {name!r}; {choice}")


_OURS = "this project"
_COHEN = "Cohen et al., Near Optimal Placement of Virtual Network Functions (2015)"
_SANG = "Sang et al., Provably Efficient Algorithms for Joint Placement and Allocation of Virtual Network Functions (2017)"  # noqa: E501
_TOMASSILLI = "Tomassilli et al., Provably Efficient Algorithms for Placement of Service Function Chains with Ordering Constraints (2018)"  # noqa: E501
_CRICHIGNO = "Crichigno et al., A Routing and Placement Scheme for Network Function Virtualization (2017)"
_LANGE = "Lange et al., A Multi-Objective Heuristic for the Optimization of Virtual Network Function Chain Placement (2017)"  # noqa: E501
_LOCATION = "functions in any order near fixed paths, site sizes"
_RAW = "before repair, for clients at one node"
_ON_PATH = "one function with a capacity, fixed paths, split flows"
_CHAIN = "ordered chains, fixed paths, no capacities"
_JOINT = "functions in any order, free routes, several resources, partial service"

_BUILT_IN = [
    ("auto", "auto:solve", "the whole model", "a proven lower bound with every plan", _OURS),
    ("exact", "exact:solve", "the whole model", "optimal, or a bound at the time limit", _OURS),
    ("fitter", "baseline:solve", "the whole model", "none: it is the shared repair alone", _OURS),
    ("pareto-front", "auto:solve_front", "the whole model, four objectives", "none", _OURS),
    ("location-uncapacitated", "cohen.uncapacitated:solve", _LOCATION,
     f"{_RAW}: 6 x the optimal cost, 4 x the site sizes", _COHEN),
    ("location-capacitated", "cohen.capacitated:solve", f"{_LOCATION}, instance capacities",
     f"{_RAW}: 8 x the optimal cost, 16 x the site sizes (20 and 21 for unequal loads)", _COHEN),
    ("location-greedy", "cohen.greedy:solve", f"{_LOCATION}, instance capacities", "none", _COHEN),
    ("onpath-fng", "sang.greedy:solve_fng", _ON_PATH, "ln(flows) + 2 times the optimum", _SANG),
    ("onpath-frg", "sang.greedy:solve_frg", _ON_PATH, "none: the paper's factor does not hold", _SANG),
    ("onpath-tree", "sang.tree:solve", f"{_ON_PATH}, up or down a tree", "optimal", _SANG),
    ("chain-greedy", "tomassilli.greedy:solve", _CHAIN, "a logarithmic factor", _TOMASSILLI),
    ("chain-rounding", "tomassilli.rounding:solve", _CHAIN, "a logarithmic factor, expected", _TOMASSILLI),
    ("chain-tree", "tomassilli.tree:solve", f"{_CHAIN}, up or down a tree", "optimal", _TOMASSILLI),
    ("joint-ilp", "crichigno.ilp:solve", _JOINT, "optimal, or a bound at the time limit", _CRICHIGNO),
    ("joint-greedy", "crichigno.greedy:solve", _JOINT, "none", _CRICHIGNO),
    ("pareto-annealing", "lange.annealing:solve",
     "ordered chains, delay bounds, capacities, bandwidth, licences, four objectives", "none", _LANGE),
    ("viterbi", "lange.viterbi:solve", "ordered chains, delay bounds, capacities; incremental", "none",
     "Bari et al., On Orchestrating Virtual Network Functions (2015), as described by Lange et al."),
]  # fmt: skip


@cache
def _built_in() -> dict[str, Algorithm]:
    return {
        name: Algorithm(name, f"{__package__}.{home}", model, guarantee, source, replans=name == "auto")
        for name, home, model, guarantee, source in _BUILT_IN
    }


def _entry_points() -> dict[str, Any]:
    found: Any = metadata.entry_points()
    points = (
        found.select(group=ENTRY_POINT_GROUP) if hasattr(found, "select") else found.get(ENTRY_POINT_GROUP)
    )
    return {point.name: point for point in points or () if point.name not in _built_in()}


def _plug_in(point: Any) -> Algorithm:
    try:
        loaded = point.load()
    except Exception as error:  # another package's import may raise anything
        raise InputError(f"algorithm {point.name!r} cannot be loaded from {point.value}: {error}") from error
    if isinstance(loaded, Algorithm):
        return replace(loaded, name=point.name)
    if not callable(loaded):
        raise InputError(f"algorithm {point.name!r}: {point.value} is neither a function nor an Algorithm")
    summary = (loaded.__doc__ or "").strip().partition("\n")[0]
    return Algorithm(point.name, loaded, model=summary, source=point.value)


def algorithms() -> Mapping[str, Algorithm]:
    """Every algorithm by name. One from another package that fails to load is logged and left out."""
    found = dict(_built_in())
    for name, point in sorted(_entry_points().items()):
        try:
            found[name] = _plug_in(point)
        except InputError as error:
            log.warning("%s", error)
    return MappingProxyType(found)


def find(name: str | Algorithm) -> Algorithm:
    if isinstance(name, Algorithm):
        return name
    if name in _built_in():
        return _built_in()[name]
    points = _entry_points()
    if name not in points:
        raise InputError(f"unknown algorithm {name!r}; choose from {', '.join([*_built_in(), *points])}")
    return _plug_in(points[name])


def _accepts(algorithm: Algorithm, problem: Problem) -> bool:
    try:
        return algorithm.refuses(problem) is None
    except Exception:  # a fault in one algorithm must not hide why another refused
        log.debug("%s could not say whether it fits", algorithm.name, exc_info=True)
        return False


def run(algorithm: Algorithm, problem: Problem, options: Options) -> Plan | Front:
    """Runs one algorithm. Whatever comes back has passed validation."""
    algorithm.check_parameters(options.parameters)
    try:
        reason = algorithm.refuses(problem)
        if reason is not None:
            raise Refused(reason)
        result = algorithm.load()(problem, options)
    except Refused as refused:
        others = (other for other in algorithms().values() if other.name != algorithm.name)
        fitting = ", ".join(other.name for other in others if _accepts(other, problem))
        raise Refused(
            f"{algorithm.name} refuses this problem: {refused}. These would fit: {fitting}"
        ) from None
    plans = result.front if isinstance(result, Front) else [result]
    if not plans or not all(isinstance(plan, Plan) for plan in plans):
        raise InvalidPlan(f"{algorithm.name} returned no plan")
    for plan in plans:
        try:
            validate(problem, plan)
        except InvalidPlan as error:
            raise InvalidPlan(f"{algorithm.name} made an invalid plan: {error}") from error
        if options.strict and plan.repaired_share:
            raise InvalidPlan(
                f"{algorithm.name} left {plan.repaired_share:.1%} of the demands to the shared repair, "
                "which a strict run does not allow"
            )
    stamp = {"algorithm": algorithm.name, "solve_seconds": round(time.monotonic() - options.started, 4)}
    plans = [plan.model_copy(update=stamp) for plan in plans]
    return Front(front=plans) if isinstance(result, Front) else plans[0]
