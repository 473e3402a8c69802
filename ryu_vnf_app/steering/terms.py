"""A policy's match as the matches that a switch understands."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple, Optional

from ryu_vnf_app.model.config import Ingress, Policy
from ryu_vnf_app.model.config.match_fields import MATCH_FIELDS, MatchField
from ryu_vnf_app.model.config.policies import Headers
from ryu_vnf_app.model.config.values import Address, Prefix, port_blocks, protocols_in
from ryu_vnf_app.model.wiring import ETH_IPV4, ETH_IPV6, IPV6_FRAGMENT, TRANSPORTS, VLAN_PRESENT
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
    contested: bool = False  # some of its fragments may be owed what its own way lacks

    @property
    def vlan_vid(self) -> int | None:
        """None if it takes all VLANs."""
        return values(self.match).get("vlan_vid")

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


def between(src: Address, dst: Address) -> Match:
    return exact(**{f"ipv{src.version}_src": int(src), f"ipv{src.version}_dst": int(dst)})


def _field_matches(
    field: MatchField, match: Headers, reply: bool, version: int, proto: int | None
) -> list[Match]:
    """A packet of that IP version and protocol must fit one of them."""
    value, end = field.of(match), field.end_in(reply)
    if value is None:
        return [()]
    if field.kind == "ports":
        return _port_blocks(f"{TRANSPORTS.get(proto or 0)}_{end}", value)
    if field.kind == "prefix":
        return list(dict.fromkeys(prefix_match(str(end), each) for each in value.in_version(version)))
    if field.kind == "vlans":
        tags = [VLAN_PRESENT | number for low, high in value for number in range(low, high + 1)]
        # A tag with id 0 only gives a priority, and hosts take such a frame as an untagged one.
        return [exact(vlan_vid=each) for each in [0] * (VLAN_PRESENT in tags) + tags]
    return [exact(ip_proto=proto)]


def header_matches(match: Headers, reply: bool = False) -> Iterator[Match]:
    for version in match.ip_versions:
        eth_type = exact(eth_type=ETH_IPV4 if version == 4 else ETH_IPV6)
        protocols: Sequence[int | None] = protocols_in(match.proto, version) if match.proto else [None]
        for proto in protocols:
            choices = [_field_matches(each, match, reply, version, proto) for each in MATCH_FIELDS]
            yield from (join(eth_type, *parts) for parts in product(*choices))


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


def _are_other_places(one: Ingress | None, other: Ingress | None) -> bool:
    """Whether no host can be at both. A name and a number may stand for the same thing."""
    if one is None or other is None:
        return False
    pairs = ((one.switch, other.switch), (one.port, other.port))
    return any(type(a) is type(b) and a != b for a, b in pairs)


def are_apart(one: Term, other: Term) -> bool:
    """Whether their places keep them from sharing a packet."""
    return _are_other_places(one.origin, other.origin) or _are_other_places(one.target, other.target)


def overlap(one: Term, other: Term) -> Match | None:
    return None if are_apart(one, other) else intersect(one.match, other.match)
