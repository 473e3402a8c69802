"""The dashboard's view of a running controller."""

from __future__ import annotations

import heapq
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import Callable

from ryu_vnf_app.api.view import FlowView, LinkView, NodeView, View, busier_direction
from ryu_vnf_app.model.layout import Layout
from ryu_vnf_app.model.status import Alarm, FlowStatus, Operations, Summary, SwitchStatus, TopologyStatus
from ryu_vnf_app.model.switch_names import as_word

_MOST_SHOWN = 200
_FLOWS_PER_TURN = 500


def live_view(
    operations: Operations,
    layout: Layout,
    search: str,
    selected: str | None,
    pause: Callable[[], None],
) -> View:
    """Only the flows that match `search` are listed, the dropped and the largest first."""
    loads: dict[tuple[str, str], float] = defaultdict(float)
    words, matching, chosen = search.casefold().split(), [], None
    dropping, topology, labels = False, operations.topology(), operations.labels()
    meant = {
        word: {each.id for each in topology.switches if _is_meant(each, labels[each.id], word)}
        for word in words
    }
    for index, flow in enumerate(operations.flows()):
        dropping |= flow.state == "dropped"
        if index % _FLOWS_PER_TURN == 0:
            pause()
        for route in flow.routes:
            for a, b in zip(route.walk, route.walk[1:]):
                loads[a, b] += flow.rate_mbps * route.share
                loads[b, a] += flow.reply_mbps * route.share
        if not words or _matches(flow, meant):
            matching.append(flow)
        if flow.id == selected:
            chosen = _flow_view(flow)
    shown = heapq.nsmallest(
        _MOST_SHOWN, matching, key=lambda flow: (flow.state != "dropped", -flow.rate_mbps)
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
        links=_link_views(topology, loads),
        instances=operations.instances(),
        flows=[_flow_view(flow) for flow in shown],
        matching_flows=len(matching),
        selected=chosen,
        history=operations.history(),
        alarms=alarms[:_MOST_SHOWN],
        events=operations.events()[-_MOST_SHOWN:],
    )


def _state(summary: Summary, dropping: bool, alarms: Sequence[Alarm]) -> str:
    """The worst that holds. Every other kind of drop raises an alarm."""
    if not summary.ready:
        return "starting"
    if dropping or alarms:
        return "dropping traffic" if dropping else "has alarms"
    return "in sync" if summary.settled else "updating"


def _link_views(topology: TopologyStatus, loads: Mapping[tuple[str, str], float]) -> list[LinkView]:
    # A walk names switches, not ports, so parallel links are drawn with equal shares.
    parallel = Counter(frozenset((link.a, link.b)) for link in topology.links if link.up)
    return [
        LinkView(
            link.a,
            link.b,
            link.delay_ms,
            link.bandwidth_mbps,
            busier_direction(loads, link.a, link.b) / parallel[frozenset((link.a, link.b))] if link.up else 0,
            link.up,
        )
        for link in topology.links
    ]


def _is_meant(switch: SwitchStatus, label: str, word: str) -> bool:
    """Only by a whole name, or a whole word of its label: `s1` is not `s12`."""
    dpid = int(switch.id, 16)
    names = (
        *label.split(),
        as_word(label),
        switch.name,
        switch.id,
        f"{dpid:#x}",
        f"dpid:{dpid:x}",
        str(dpid),
    )
    return word in map(str.casefold, names)


def _matches(flow: FlowStatus, meant: Mapping[str, set[str]]) -> bool:
    """`meant` has each word of the search, with the switches that it names."""
    stops = (stop.instance for route in flow.routes for stop in route.stops)
    text = " ".join((flow.policy or "", flow.src, flow.dst, flow.state, *flow.chain, *stops)).casefold()
    crossed = {switch for route in flow.routes for switch in route.walk}
    return all(word in text or switches & crossed for word, switches in meant.items())


def _flow_view(flow: FlowStatus) -> FlowView:
    title = flow.policy or "no policy"
    return FlowView(
        flow.id, title, flow.src, flow.dst, flow.chain, flow.rate_mbps, flow.state, flow.reason, flow.routes
    )
