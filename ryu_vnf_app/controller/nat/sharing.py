"""Says which policies take a client's connections, and whether policies can share an address.

Behind a NAT, a packet no longer says who sent it. So policies that go on differently, and that differ only in
their clients, need different addresses. A change of policies can bring two such onto one address, since
connections keep theirs. If only taps tell the two chains apart, both cross all of those taps meanwhile.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from ipaddress import IPv4Address, ip_network

from ryu_vnf_app.controller.nat.addresses import Lease
from ryu_vnf_app.model.config import Config, Policy, PolicyMatch
from ryu_vnf_app.model.config.address_sets import AddressSet
from ryu_vnf_app.model.config.match_fields import OF_ONE_CLIENT, VLAN
from ryu_vnf_app.model.config.nat_addresses import confusable
from ryu_vnf_app.model.config.ranges import Ranges, shared
from ryu_vnf_app.vnf.driver import Connections


def _overlaps(one: PolicyMatch, other: PolicyMatch) -> bool:
    """Here and in `_covers`, both are known to match the client."""
    return all(each.overlaps(one, other) for each in OF_ONE_CLIENT)


def _covers(one: PolicyMatch, other: PolicyMatch, vlans: Ranges | None = None) -> bool:
    """`vlans`: the client's, if they are known."""
    if vlans is not None and one.vlan is not None:
        other = other.model_copy(update={"vlan": shared(VLAN.ranges(other), vlans)})
    return all(each.covers(one, other) for each in OF_ONE_CLIENT)


def takers(policies: Sequence[Policy], lease: Lease, vlans: Ranges | None) -> tuple[str, ...]:
    """Those of a client's policies, in their order, that some connections of the lease may belong to."""
    found, earlier = [], list(lease.shadows)
    for policy in policies:
        hidden = any(_covers(each, policy.match, vlans) for each in earlier)
        if _overlaps(policy.match, lease.match) and not hidden:
            found.append(policy.name)
        if _covers(policy.match, lease.match, vlans):
            break
        earlier.append(policy.match)
    return tuple(found)


def lease_of(policies: Sequence[Policy], policy: Policy, address: IPv4Address) -> Lease:
    """For all that a policy takes of a client that has these policies."""
    earlier = policies[: policies.index(policy)] if policy in policies else ()
    shadows = (each.match for each in earlier if _overlaps(each.match, policy.match))
    return Lease(address, policy.match, tuple(each for each in shadows if not _covers(each, policy.match)))


def lease_for_report(address: IPv4Address, found: Connections) -> Lease:
    ports = ((found.port, found.port),) if found.port else None
    match = PolicyMatch.model_construct(
        dst=AddressSet.of(ip_network(found.server)),
        proto=(found.proto,) if found.proto else None,
        dst_port=ports,
    )
    return Lease(address, match)


def rest_of(policy: Policy, function: str) -> list[str]:
    return policy.chain[policy.chain.index(function) + 1 :]


def _with_taps(config: Config, one: list[str], other: list[str]) -> list[str] | None:
    """A chain that has both in order. None if more than taps tell them apart."""
    one, other, both = list(one), list(other), []
    while one or other:
        if one[:1] == other[:1]:
            both.append(one.pop(0))
            del other[0]
            continue
        tapping = next((each for each in (one, other) if each and config.functions[each[0]].tap), None)
        if tapping is None:
            return None
        both.append(tapping.pop(0))
    return both


def conflicts(policy: Policy, others: Iterable[Policy], function: str) -> Iterator[Policy]:
    return (other for other in others if confusable(policy, other, function))


def can_share(config: Config, policy: Policy, others: Iterable[Policy], function: str) -> bool:
    """If need be, by crossing the others' taps."""
    own = rest_of(policy, function)
    return all(
        _with_taps(config, own, rest_of(other, function)) is not None
        for other in conflicts(policy, others, function)
    )


def treatment(config: Config, policy: Policy, sharing: Iterable[Policy], function: str) -> Policy:
    """The policy that its packets have behind the NAT, at an address that these policies share."""
    others = list(conflicts(policy, sharing, function))
    if not others:
        crossing = (each for each in config.policies if function in each.chain)
        return first_alike(policy, crossing, function)
    rest = rest_of(policy, function)
    before = policy.chain[: len(policy.chain) - len(rest)]
    for other in others:
        rest = _with_taps(config, rest, rest_of(other, function)) or rest
    strict = any(each.on_failure == "drop" and rest_of(each, function) for each in (policy, *others))
    return policy.model_copy(update={"chain": before + rest, "on_failure": "drop" if strict else "bypass"})


def look(policy: Policy, function: str) -> object:
    """All that matters of a policy behind the NAT."""
    match = policy.match
    return (
        match.dst and match.dst.prefixes,
        match.proto,
        match.dst_port,
        rest_of(policy, function),
        policy.on_failure,
    )


def first_alike(policy: Policy, policies: Iterable[Policy], function: str) -> Policy:
    """Policies whose packets are the same behind a NAT share one flow there."""
    return next(each for each in policies if look(each, function) == look(policy, function))
