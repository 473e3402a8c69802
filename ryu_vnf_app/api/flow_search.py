"""The dashboard's filter. A flow is listed if each word of it matches."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import lru_cache, partial
from ipaddress import ip_network

from ryu_vnf_app.model.config.values import Prefix
from ryu_vnf_app.model.status import FlowStatus, HostStatus, SwitchStatus
from ryu_vnf_app.model.switch_names import as_word

Test = Callable[[FlowStatus], bool]


@lru_cache(maxsize=1 << 14)
def _prefix(text: str) -> Prefix | None:
    with suppress(ValueError):
        return ip_network(text, strict=False)
    return None


def _names(switch: SwitchStatus, label: str) -> set[str]:
    """Only whole ones, and the words of its label: `s1` is not `s12`."""
    dpid = int(switch.id, 16)
    numbers = switch.id, f"{dpid:#x}", f"dpid:{dpid:x}", str(dpid)
    return {each.casefold() for each in (*label.split(), as_word(label), switch.name, *numbers)}


def _overlaps(wanted: Prefix, addresses: Sequence[str]) -> bool:
    own = filter(None, map(_prefix, addresses))
    return any(each.version == wanted.version and each.overlaps(wanted) for each in own)


def _has_address(wanted: Prefix, flow: FlowStatus) -> bool:
    return _overlaps(wanted, [flow.src, flow.dst, *flow.addresses])


def _may_reach(wanted: Prefix, flow: FlowStatus) -> bool:
    """Only one of the addresses that a flow has behind a router is known."""
    routed = (end for end, router in ((flow.src, flow.src_router), (flow.dst, flow.dst_router)) if router)
    return any(each.version == wanted.version for each in filter(None, map(_prefix, routed)))


def _has_text(word: str, switches: set[str], flow: FlowStatus) -> bool:
    stops = (stop.instance for route in flow.routes for stop in route.stops)
    words = (flow.policy or "no policy", flow.src, flow.dst, shown_state(flow), *flow.chain, *stops)
    return word in " ".join(words).casefold() or any(switches.intersection(r.walk) for r in flow.routes)


def shown_state(flow: FlowStatus) -> str:
    if flow.state == "steered" and (flow.blocked_by or flow.skipped):
        return "blocked" if flow.blocked_by else "bypassing"
    return flow.state


def tests_for(
    search: str,
    flows: Sequence[FlowStatus],
    switches: Sequence[tuple[SwitchStatus, str]],
    hosts: Callable[[], Sequence[HostStatus]],
) -> list[Test]:
    """One for each word. Each switch comes with its label."""
    tests: list[Test] = []
    for word in search.casefold().split():
        if (wanted := _prefix(word)) is None:
            meant = {switch.id for switch, label in switches if word in _names(switch, label)}
            tests.append(partial(_has_text, word, meant))
        else:
            is_known = any(_has_address(wanted, each) for each in flows)
            is_known = is_known or any(_overlaps(wanted, each.addresses) for each in hosts())
            tests.append(partial(_has_address if is_known else _may_reach, wanted))
    return tests
