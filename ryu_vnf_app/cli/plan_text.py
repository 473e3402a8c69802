"""Plans and fronts as text for people."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence

from ryu_vnf_app.cli.tables import percent, printable, table
from ryu_vnf_app.model import Front, Instance, Plan, Problem, Route, measure
from ryu_vnf_app.model.plan import REPAIRED_SHARE
from ryu_vnf_app.model.switch_names import with_names
from ryu_vnf_app.model.wiring import switch_id
from ryu_vnf_app.placement import pick

SHOWN_ROWS = 20


def _number(value: float | str) -> str:
    if isinstance(value, str):
        return value
    return f"{value:,.0f}" if abs(value) >= 1e5 else f"{value:,.6g}"


def _table(header: Sequence[str], rows: Sequence[Sequence[str]], most: int | None) -> Iterator[str]:
    if not rows:
        return
    yield ""
    yield from table(header, rows[:most])
    if most is not None and len(rows) > most:
        yield f"... and {len(rows) - most:,} more (--all lists them)"


def _of(used: float, limit: float | None) -> str:
    return _number(round(used, 3)) + ("" if limit is None else f" of {_number(limit)}")


def _walk(route: Route, instances: dict[str, Instance]) -> str:
    stops = defaultdict(list)
    for stop in route.stops:
        stops[stop.hop].append(instances[stop.instance].id)
    return " > ".join(
        f"{node} [{', '.join(stops[hop])}]" if hop in stops else node for hop, node in enumerate(route.walk)
    )


def _named(problem: Problem, text: str) -> str:
    """The nodes of a controller's problem have datapath ids, and their switches' names as labels."""

    def label(dpid: int) -> str:
        node = problem.node_by_id.get(switch_id(dpid))
        return (node and node.label) or switch_id(dpid)

    return with_names(text, label)


def _plan_lines(problem: Problem, plan: Plan, most: int | None) -> Iterator[str]:
    totals = measure(problem, plan)
    terms = [
        f"{term} {_number(getattr(totals, term))}" + ("" if weight == 1 else f" x {_number(weight)}")
        for term, weight in problem.objective
        if weight and getattr(totals, term)
    ]
    yield f"cost       {_number(plan.cost)}" + (f" = {' + '.join(terms)}" if terms else "")
    if plan.lower_bound is None or plan.gap is None:
        yield "gap        unknown: no lower bound"
    elif plan.gap < 1e-9:
        yield "gap        0%: optimal"
    else:
        yield f"gap        {100 * plan.gap:.3g}%: no plan costs less than {_number(plan.lower_bound)}"
    routed = len(problem.demands) - len(plan.rejected)
    instances = {instance.id: instance for instance in plan.instances}
    short = {r.demand for r in plan.routes if len(r.stops) < len(problem.demand_by_id[r.demand].chain)}
    partly = f" ({len(short):,} without some of their functions)" if short else ""
    yield f"demands    {routed:,} routed{partly}, {len(plan.rejected):,} rejected"
    yield f"instances  {len(instances):,}"
    if plan.repaired_share:
        yield f"repaired   {percent(plan.repaired_share)} of the demands, by the shared repair"
    for name, value in plan.details.items():
        if name != REPAIRED_SHARE:
            yield f"detail     {name}: {_number(value)}"
    for note in plan.notes:
        yield f"note       {note}"
    loads = []
    for name, instance in instances.items():
        limits = problem.hosting[instance.function][instance.node]
        mbps = _of(totals.instance_mbps[name], limits.capacity_mbps)
        flows = _of(totals.instance_flows[name], limits.max_flows)
        loads.append([name, instance.function, _named(problem, instance.node), mbps, flows])
    yield from _table(["Instance", "Function", "Node", "Mbit/s", "Flows"], loads, most)
    routes = [[r.demand, f"{r.share:.3g}", _named(problem, _walk(r, instances))] for r in plan.routes]
    yield from _table(["Demand", "Share", "Route"], routes, most)
    rejected = [[each.demand, _named(problem, each.reason)] for each in plan.rejected]
    yield from _table(["Rejected", "Reason"], rejected, most)


def _front_lines(problem: Problem, front: Front, most: int | None) -> Iterator[str]:
    knee = pick(problem, front)
    yield f"front      {len(front.front):,} plan{'' if len(front.front) == 1 else 's'}"
    rows = [
        [f"{number}{' (knee)' if plan is knee else ''}"]
        + [_number(value) for value in (*measure(problem, plan).objectives, plan.cost, len(plan.rejected))]
        + [percent(plan.repaired_share)]
        for number, plan in enumerate(front.front, 1)
    ]
    yield from _table(
        ["Plan", "Delay (ms)", "Hops", "Instances", "CPU", "Cost", "Rejected", "Repaired"], rows, None
    )
    yield from ("", "The knee:")
    yield from _plan_lines(problem, knee, most)


def describe(problem: Problem, result: Plan | Front, everything: bool = False) -> str:
    most = None if everything else SHOWN_ROWS
    if isinstance(result, Front):
        first, lines = result.front[0], _front_lines(problem, result, most)
    else:
        first, lines = result, _plan_lines(problem, result, most)
    return "\n".join([f"algorithm  {first.algorithm}, {first.solve_seconds:.2f} s", *map(printable, lines)])
