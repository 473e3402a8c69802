"""A policy's match as the matches that a switch understands."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple, Optional

from ryu_vnf_app.model.config import Ingress, Policy
from ryu_vnf_app.model.config.match_fields import MATCH_FIELDS, MatchField
from ryu_vnf_app.model.config.policies import Headers
from ryu_vnf_app.model.config.values import Prefix, port_blocks
from ryu_vnf_app.model.wiring import ETH_IPV4, ETH_IPV6, IPV6_FRAGMENT, TRANSPORTS
from ryu_vnf_app.steering.entries import Priority, exact, intersect, join, values, without
from ryu_vnf_app.steering.oxm import EXACT, Match

PORT_FIELDS = tuple(f"{name}_{end}" for name in TRANSPORTS.values() for end in ("src", "dst"))
_MOST_SPELLED_OUT = 4096


class Term(NamedTuple):
    """Packets that belong to one direction of one policy."""

    policy: Optional[Policy]  # None: fragments that cannot be given to a policy
    reply: bool
    match: Match
    origin: Optional[Ingress] = None  # where the sender must be attached
    target: Optional[Ingress] = None  # and the receiver
    fragment: bool = False
    level: int = 0
    both_ways: bool = False  # requests that would be requests with their ends swapped as well

    @property
    def punt_priority(self) -> int:
        return Priority.LEVELS + 4 * self.level

    @property
    def flow_priority(self) -> int:
        return self.punt_priority + (2 if self.reply else 3)


def _port_blocks(name: str, ranges: tuple[tuple[int, int], ...] | None) -> list[Match]:
    if ranges is None or ranges == ((0, 65535),):
        return [()]
    return [((name, low, EXACT if size == 1 else 65536 - size),) for low, size in port_blocks(ranges)]


def prefix_match(end: str, prefix: Prefix | None) -> Match:
    """For the address at the `src` or the `dst` end."""
    if prefix is None or not prefix.prefixlen:
        return ()
    mask = EXACT if prefix.prefixlen == prefix.max_prefixlen else int(prefix.netmask)
    return ((f"ipv{prefix.version}_{end}", int(prefix.network_address), mask),)


def _field_matches(field: MatchField, match: Headers, reply: bool) -> list[Match]:
    """A packet must fit one of them."""
    value, end = field.of(match), field.end_in(reply)
    if field.kind == "ports":
        return _port_blocks(f"{TRANSPORTS.get(match.proto or 0)}_{end}", value)
    if field.kind == "prefix":
        return [prefix_match(str(end), value)]
    return [() if value is None else exact(ip_proto=value)]


def header_matches(match: Headers, reply: bool = False) -> Iterator[Match]:
    choices = [_field_matches(each, match, reply) for each in MATCH_FIELDS]
    types = [exact(eth_type=ETH_IPV4 if version == 4 else ETH_IPV6) for version in match.ip_versions]
    return (join(*parts) for parts in product(types, *choices))


def has_ports(match: Match) -> bool:
    return any(field[0] in PORT_FIELDS for field in match)


def fragment_matches(match: Match) -> Iterator[Match]:
    """What a switch sees of the fragments of packets that `match` takes, where that differs.

    Every fragment has ports 0, and those of IPv6 after the first show no protocol.
    """
    fields, bare = values(match), without(match, *PORT_FIELDS)
    if has_ports(match):
        transport = TRANSPORTS[fields["ip_proto"]]
        yield join(bare, exact(**{f"{transport}_src": 0, f"{transport}_dst": 0}))
    if fields["eth_type"] == ETH_IPV6 and fields.get("ip_proto", IPV6_FRAGMENT) != IPV6_FRAGMENT:
        yield join(without(bare, "ip_proto"), exact(ip_proto=IPV6_FRAGMENT))


def without_port_masks(match: Match) -> list[Match]:
    """The same packets, one port at a time. A range too wide for that stays, and the switch refuses it."""
    found = [match]
    for name, value, mask in match:
        if name in PORT_FIELDS and mask != EXACT:
            ports = range(value, value + 65536 - mask)
            if len(found) * len(ports) > _MOST_SPELLED_OUT:
                return [match]
            found = [join(without(each, name), exact(**{name: port})) for each in found for port in ports]
    return found


def _apart(one: Ingress | None, other: Ingress | None) -> bool:
    """Whether no host can be at both. A name and a number may stand for the same thing."""
    if one is None or other is None:
        return False
    pairs = ((one.switch, other.switch), (one.port, other.port))
    return any(type(a) is type(b) and a != b for a, b in pairs)


def overlap(one: Term, other: Term) -> Match | None:
    if _apart(one.origin, other.origin) or _apart(one.target, other.target):
        return None
    return intersect(one.match, other.match)
