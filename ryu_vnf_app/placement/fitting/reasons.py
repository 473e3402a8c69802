"""Says which limit stops a demand."""

from __future__ import annotations

from collections.abc import Sequence
from math import inf

from ryu_vnf_app.model import Demand
from ryu_vnf_app.placement.fitting.ledger import Conflict, Ledger, padded
from ryu_vnf_app.placement.fitting.routing import SMALLEST_SHARE, delay_left
from ryu_vnf_app.placement.fitting.search import Search


def _no_room(ledger: Ledger, function: str, nodes: Sequence[int], mbps: float, share: float) -> str:
    """Why none of `nodes`, which may all host the function, can take one more stop."""
    terms = {node: ledger.hosts[function][node] for node in nodes}
    large = [node for node in nodes if padded(terms[node].capacity_mbps) >= mbps]
    if not large:
        most = max(each.capacity_mbps or 0 for each in terms.values())
        return f"its {mbps:g} Mbit/s are over the capacity_mbps of one {function} ({most:g})"
    large = [node for node in large if padded(terms[node].max_flows) >= share]
    if not large:
        return f"the max_flows of {function} allow no flow"
    slots = [slot for node in nodes for slot in ledger.slots_at[node].get(function, ())]
    limits = {"capacity_mbps" if slot.mbps < mbps else "max_flows" for slot in slots}
    full = f"every {function} in reach is at its {' or '.join(sorted(limits))}, and " if slots else ""
    if not ledger.licensed(function):
        most = ledger.problem.functions[function].max_instances or 0
        return f"{full}max_instances ({most}) allows no further {function}"
    kinds = " or ".join(sorted({ledger.lacking(function, node) or "resources" for node in large}))
    return f"{full}no site in reach has the {kinds} for a new {function}"


def _describe(ledger: Ledger, conflict: Conflict) -> str:
    names, head = ledger.topology.names, ledger.topology.head
    if conflict.arc is not None:
        ends = f"{names[head[conflict.arc ^ 1]]} to {names[head[conflict.arc]]}"
        limit = ledger.problem.links[conflict.arc // 2].bandwidth_mbps
        return f"too little is left of the bandwidth_mbps from {ends} ({limit:g})"
    node = ledger.problem.nodes[conflict.node or 0]
    if conflict.function is None:
        return f"too little is left of the max_rules of {node.id} ({node.max_rules})"
    limits = list(node.resources or {})
    if ledger.problem.functions[conflict.function].max_instances is not None:
        limits.append("max_instances")
    return f"its other stops leave too little {' or '.join(limits)} for {conflict.function} at {node.id}"


def _sites_in_reach(ledger: Ledger, demand: Demand) -> dict[int, float]:
    """The sites that a route could cross, with the least link delay of such a route."""
    topology = ledger.topology
    if demand.pinned and demand.path:
        delay = sum(topology.delay[arc] for arc in topology.arcs_along(demand.path) or ())
        return {topology.index[name]: delay for name in demand.path}
    to_sites = topology.quickest.to_sites
    through = to_sites[topology.index[demand.src]] + to_sites[topology.index[demand.dst]]
    return {site: delay for site, delay in zip(topology.sites, through.tolist()) if delay < inf}


def out_of_reach(ledger: Ledger, demand: Demand) -> str | None:
    """What would stop the demand even if the network were empty, as far as that is quick to see."""
    topology = ledger.topology
    if demand.pinned and topology.arcs_along(demand.path or ()) is None:
        return "a link of its pinned path is down"
    reach = _sites_in_reach(ledger, demand)
    if not reach and topology.path(demand.src, demand.dst) is None:
        return f"no path leads from {demand.src} to {demand.dst}"
    allowed = delay_left(ledger, demand, demand.chain)
    for function in [] if demand.best_effort else demand.chain:
        hosts = ledger.hosts[function]
        delays = [delay for node, delay in reach.items() if node in hosts]
        if not delays:
            where = " on its pinned path" if demand.pinned else " in reach" if hosts else ""
            return f"no site{where} can host {function}"
        if min(delays) > allowed:
            return f"no site within its max_delay_ms ({demand.max_delay_ms:g}) can host {function}"
    return None


def _function_reason(ledger: Ledger, demand: Demand, share: float) -> str | None:
    reach, allowed = _sites_in_reach(ledger, demand), delay_left(ledger, demand, demand.chain)
    mbps, rows = share * demand.load_mbps, ledger.topology.site_row
    for function in demand.chain:
        nodes = [node for node in reach if node in ledger.hosts[function]]
        near = [node for node in nodes if reach[node] <= allowed]
        prices = ledger.prices(function, mbps, share)
        if all(prices[rows[node]] == inf for node in near):
            bound = f"within its max_delay_ms ({demand.max_delay_ms:g}), " if len(near) < len(nodes) else ""
            return bound + _no_room(ledger, function, near, mbps, share)
    return None


def _whole_reason(ledger: Ledger, demand: Demand) -> str | None:
    reason = None if demand.best_effort else _function_reason(ledger, demand, 1.0)
    if reason is not None:
        return reason
    before = set(ledger.slots)
    search = Search(ledger, demand, 1.0, [] if demand.best_effort else demand.chain, demand.ordered)
    booking = search.book()
    if booking is not None:
        ledger.release(demand, booking)
        for slot in {slot for slot in booking.slots if slot.id not in before}:
            ledger.close(slot)
        return None
    if search.obstacle is not None:
        bound = "" if demand.max_delay_ms is None else f" within its max_delay_ms ({demand.max_delay_ms:g})"
        return f"{_describe(ledger, search.obstacle)}, and no other route{bound} has room"
    if demand.max_delay_ms is not None and search.least_delay < inf:
        least = f" ({search.least_delay:g} ms)" if search.least_delay > demand.max_delay_ms else ""
        return f"its quickest route with room{least} is over its max_delay_ms ({demand.max_delay_ms:g})"
    return "the sites with room for its functions are not in the order of its chain along its pinned path"


def why_not(ledger: Ledger, demand: Demand) -> str | None:
    """For a demand that is not out of reach. None if it fits as a whole."""
    if demand.splittable and not demand.best_effort:
        reason = _function_reason(ledger, demand, SMALLEST_SHARE)
        if reason is not None:
            return reason
    reason = _whole_reason(ledger, demand)
    return f"{reason}; in shares it does not fit either" if reason and demand.splittable else reason
