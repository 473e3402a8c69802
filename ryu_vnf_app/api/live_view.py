"""The dashboard's view of a running controller."""

from __future__ import annotations

import heapq
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Callable

from ryu_vnf_app.api.flow_search import shown_state, tests_for
from ryu_vnf_app.api.view import FlowView, LinkView, NodeView, View, busier_direction
from ryu_vnf_app.model.layout import Layout
from ryu_vnf_app.model.status import Alarm, FlowStatus, Operations, Summary, TopologyStatus

_MOST_SHOWN = 200
_FLOWS_PER_TURN = 500
# A dead switch explains the alarms of its links and instances, and those explain most others.
_CAUSES_FIRST = {kind: rank for rank, kind in enumerate(("switch-down", "link-down", "instance-down"))}


def live_view(
    operations: Operations,
    layout: Layout,
    search: str,
    selected: str | None,
    pause: Callable[[], None],
) -> View:
    """Only the flows that match `search` are listed, the dropped and the largest first."""
    loads: dict[tuple[str, str], float] = defaultdict(float)
    dropping, topology, labels = False, operations.topology(), operations.labels()
    flows, matching, chosen = operations.flows(), [], None
    tests = tests_for(
        search, flows, [(each, labels[each.id]) for each in topology.switches], operations.hosts
    )
    for index, flow in enumerate(flows):
        dropping |= flow.state == "dropped"
        if index % _FLOWS_PER_TURN == 0:
            pause()
        for route in flow.routes:
            for a, b in zip(route.walk, route.walk[1:]):
                loads[a, b] += flow.rate_mbps * route.share
                loads[b, a] += flow.reply_mbps * route.share
        if all(test(flow) for test in tests):
            matching.append(flow)
        if flow.id == selected:
            chosen = _flow_view(flow)
    shown = heapq.nsmallest(
        _MOST_SHOWN, matching, key=lambda flow: (flow.state != "dropped", -flow.rate_mbps - flow.reply_mbps)
    )
    pause()
    summary, alarms = operations.summary(), operations.alarms()
    nodes = []
    for switch in topology.switches:
        place = layout.place(int(switch.id, 16), switch.name)
        where, label = (place.latitude, place.longitude), labels[switch.id]
        nodes.append(NodeView(switch.id, label, *where, switch.site, switch.connected, switch.name))
    counted = ("switches", "links", "hosts", "flows", "instances", "rules")
    return View(
        caption=f"{summary.algorithm} planner, {summary.manager}",
        state=_state(summary, dropping, alarms),
        cost=summary.cost,
        lower_bound=summary.lower_bound,
        figures={name: getattr(summary, name) for name in counted},
        nodes=nodes,
        links=list(_link_views(topology, loads)),
        instances=operations.instances(),
        flows=[_flow_view(flow) for flow in shown],
        matching_flows=len(matching),
        selected=chosen,
        history=operations.history(),
        alarms=sorted(alarms, key=lambda each: _CAUSES_FIRST.get(each.kind, len(_CAUSES_FIRST)))[
            :_MOST_SHOWN
        ],
        events=operations.events()[-_MOST_SHOWN:],
    )


def _state(summary: Summary, dropping: bool, alarms: Sequence[Alarm]) -> str:
    """The worst that holds. Every other kind of drop raises an alarm."""
    if not summary.ready:
        return "starting"
    if dropping or alarms:
        return "dropping traffic" if dropping else "has alarms"
    return "in sync" if summary.settled else "updating"


def _link_views(topology: TopologyStatus, loads: Mapping[tuple[str, str], float]) -> Iterator[LinkView]:
    """`loads` are those that the flows imply, for ports whose counters do not tell."""
    parallel = Counter(frozenset((link.a, link.b)) for link in topology.links if link.up)
    for link in topology.links:
        counted = [each for each in (link.a_to_b_mbps, link.b_to_a_mbps) if each is not None]
        implied = busier_direction(loads, link.a, link.b) / (parallel[frozenset((link.a, link.b))] or 1)
        load = max(counted, default=implied) if link.up else 0
        yield LinkView(link.a, link.b, link.delay_ms, link.bandwidth_mbps, load, link.up)


def _flow_view(flow: FlowStatus) -> FlowView:
    routers = (flow.src, flow.src_router), (flow.dst, flow.dst_router)
    src, dst = (f"{end} via {router}" if router else end for end, router in routers)
    mbps, state = flow.rate_mbps + flow.reply_mbps, shown_state(flow)
    title = flow.policy or "no policy"
    return FlowView(flow.id, title, src, dst, flow.chain, mbps, state, flow.reason, flow.routes, flow.skipped)
