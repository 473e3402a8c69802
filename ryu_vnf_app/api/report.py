"""An offline plan, or a front of them, as one HTML file."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator

from ryu_vnf_app.api.encoding import to_json
from ryu_vnf_app.api.page import render_page
from ryu_vnf_app.api.view import FlowView, LinkView, NodeView, View, busier_direction
from ryu_vnf_app.model import Front, Node, Plan, Problem, measure
from ryu_vnf_app.model.status import InstanceStatus
from ryu_vnf_app.placement import pick


def render_html(problem: Problem, result: Plan | Front) -> str:
    plans = result.front if isinstance(result, Front) else [result]
    first = pick(problem, result)
    # The plans of a front share most of their routes, so each distinct flow is stored once.
    numbers: dict[bytes, int] = {}
    flows: list[FlowView] = []

    def number(flow: FlowView) -> int:
        found = numbers.setdefault(to_json(flow), len(flows))
        if found == len(flows):
            flows.append(flow)
        return found

    report = {
        "nodes": list(map(node_view, problem.nodes)),
        "plans": [
            {"view": _view(problem, plan), "flows": list(map(number, _flows(problem, plan)))}
            for plan in plans
        ],
        "flows": flows,
        "first": next(index for index, plan in enumerate(plans) if plan is first),
    }
    return render_page(report)


def node_view(node: Node) -> NodeView:
    return NodeView(node.id, node.label or node.id, node.latitude, node.longitude, node.resources is not None)


def _flows(problem: Problem, plan: Plan) -> Iterator[FlowView]:
    routes = defaultdict(list)
    for route in plan.routes:
        routes[route.demand].append(route)
    reasons = {rejection.demand: rejection.reason for rejection in plan.rejected}
    for demand in sorted(problem.demands, key=lambda demand: (demand.id not in reasons, -demand.load_mbps)):
        state = "rejected" if demand.id in reasons else "routed"
        ends = (demand.id, demand.id, demand.src, demand.dst)
        yield FlowView(
            *ends, demand.chain, demand.load_mbps, state, reasons.get(demand.id), routes[demand.id]
        )


def _view(problem: Problem, plan: Plan) -> View:
    """Without nodes and flows, which the report holds once for all its plans."""
    totals = measure(problem, plan)
    crossings = {(stop.instance, route.demand) for route in plan.routes for stop in route.stops}
    flows = Counter(instance for instance, _ in crossings)
    instances = [
        InstanceStatus.model_construct(
            id=instance.id,
            function=instance.function,
            switch=instance.node,
            ports=[],
            managed=False,
            state="up",
            reason=None,
            flows=flows[instance.id],
            load_mbps=totals.instance_mbps.get(instance.id, 0),
            capacity_mbps=problem.hosting[instance.function][instance.node].capacity_mbps,
        )
        for instance in plan.instances
    ]
    terms = {name: getattr(totals, name) * weight for name, weight in problem.objective if weight}
    return View(
        caption=f"{plan.algorithm}, {plan.solve_seconds:.2f} s",
        cost=plan.cost,
        lower_bound=plan.lower_bound,
        figures={
            "demands": len(problem.demands),
            "rejected": len(plan.rejected),
            "% repaired": 100 * plan.repaired_share,
            "instances": totals.instances,
            "cpu": totals.cpu,
            "hops": totals.hops,
            "delay ms": totals.delay,
        },
        nodes=[],
        links=[
            LinkView(x.a, x.b, x.delay_ms, x.bandwidth_mbps, busier_direction(totals.link_mbps, x.a, x.b))
            for x in problem.links
        ],
        instances=instances,
        flows=[],
        matching_flows=len(problem.demands),
        terms=terms,
        notes=plan.notes,
    )
