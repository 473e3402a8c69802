"""Gives clients their addresses, and keeps what each address stands for true to the policies.

A new client gets addresses of its own while there are any, so that it can be moved by itself.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from ipaddress import IPv4Address
from itertools import product

from ryu_vnf_app.controller.bindings import bundles
from ryu_vnf_app.controller.bindings.table import Binding, Bundle
from ryu_vnf_app.controller.nat import sharing
from ryu_vnf_app.controller.nat.addresses import Clash, Lease, Use
from ryu_vnf_app.controller.policy_book import mac_of
from ryu_vnf_app.controller.routes import Role
from ryu_vnf_app.controller.traffic.flow import Flow
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.model.config import Policy, PolicyMatch
from ryu_vnf_app.model.config.address_sets import AddressSet
from ryu_vnf_app.model.config.match_fields import OF_ONE_CLIENT, VLAN
from ryu_vnf_app.model.config.programs import FirewallRule
from ryu_vnf_app.model.config.ranges import holds, merged, shared
from ryu_vnf_app.model.config.values import protocols_in
from ryu_vnf_app.model.wiring import Endpoint, vlan_id
from ryu_vnf_app.network.hosts import HostKey
from ryu_vnf_app.vnf.driver import Connections


def _free(world: World, function: str) -> list[IPv4Address]:
    owned = {
        address for each in world.instances.values() if not each.hands_over for address in each.addresses
    }
    pool = world.book.address_pools.get(function, ())
    return [each for each in pool if world.addresses.is_free(each) and each not in owned]


def _slots(world: World, function: str) -> int:
    return len(set(world.book.slots[function].values())) or 1


def _users(world: World, use: Use) -> list[Policy]:
    return [world.book.policies[name] for name in use.users]


def _suits(world: World, use: Use, policy: Policy, function: str) -> bool:
    return not use.closing and not any(sharing.conflicts(policy, _users(world, use), function))


def leases_addresses(world: World, bundle: Bundle) -> bool:
    """Or else its instance has addresses of its own."""
    instance = world.instances.get(bundle.holders[0].instance) if bundle.holders else None
    if instance is not None and instance.phase != "starting":
        return instance.hands_over
    return bundle.role.function in world.sharing_addresses and not world.bindings.rehearsal


def bundle_for(world: World, flow: Flow, role: Role) -> Bundle | None:
    """Of a new client. None if it is to have a new one."""
    function, policy, vlan_vid = role.function, flow.policy, flow.key.src.vlan_vid
    if policy is None or not leases_addresses(world, Bundle(role)):
        return None
    if len(_free(world, function)) >= _slots(world, function):
        return None

    def misfit(bundle: Bundle) -> tuple[bool, bool, int]:
        suits = any(_suits(world, use, policy, function) for use in world.addresses.of(bundle))
        host = next(iter(bundle.bindings)).host
        return not suits, host is not None and host.vlan_vid != vlan_vid, len(bundle.bindings)

    return min((each for each in world.addresses.bundles if each.role == role), key=misfit, default=None)


def may_start_afresh(world: World, binding: Binding) -> bool:
    """Whether a client loses nothing by taking other addresses, and there are some."""
    function = binding.bundle.role.function
    unused = not binding.connections and not any(flow.path.rendering.paths for flow in binding.flows)
    return unused and len(_free(world, function)) >= _slots(world, function)


def policies_of(world: World, binding: Binding) -> list[Policy]:
    """Those that take packets of the client through its NAT."""
    at, client = world.addresses.ports.get(binding), binding.client
    assert not isinstance(client, HostKey)
    vlans = world.addresses.client_vlans.get(binding, ())
    crossing = map(world.book.policies.__getitem__, world.book.slots.get(binding.bundle.role.function, ()))
    return [
        policy
        for policy in crossing
        if policy.match.takes_addresses(client.network_address, None)
        if policy.match.vlan is None or shared(policy.match.vlan, vlans)
        if policy.match.ingress is None or (at and world.topology.is_at(at, policy.match.ingress))
    ]


def is_hidden(world: World, binding: Binding, policy: Policy) -> bool:
    """Whether earlier policies have come to take all that this one took of the client."""
    return policy.name not in _takers(world, binding, Lease(IPv4Address(0), policy.match))


def _takers(world: World, binding: Binding, lease: Lease) -> tuple[str, ...]:
    return sharing.takers(policies_of(world, binding), lease, world.addresses.client_vlans.get(binding))


def _set(world: World, binding: Binding, leases: Iterable[Lease]) -> None:
    pool = world.book.address_pools.get(binding.bundle.role.function, ())
    taken = {lease: _takers(world, binding, lease) for lease in leases if lease.address in pool}
    world.bindings.version += taken != world.addresses.leases.get(binding, {})
    world.addresses.set_leases(binding, taken)


def add_lease(world: World, binding: Binding, lease: Lease) -> None:
    """The address comes to the client's bundle, or the two bundles become one."""
    if lease.address not in world.book.address_pools.get(binding.bundle.role.function, ()):
        return
    use = world.addresses.uses.get(lease.address)
    if use is None or use.bundle is None:
        world.addresses.give(lease.address, binding.bundle)
    else:
        bundles.merge(world, use.bundle, binding.bundle)
    earlier = world.addresses.leases.get(binding, ())
    if all(each.address != lease.address for each in earlier):  # they must tie it to their VLAN
        world.flows.changed.update({flow: None for flow in binding.flows if flow.path.rendering.paths})
    _set(world, binding, [*earlier, lease])


def _place(world: World, binding: Binding, at: Endpoint, vlan_vid: int) -> bool:
    """Returns whether that is news."""
    addresses, vlan = world.addresses, vlan_id(vlan_vid)
    vlans = addresses.client_vlans.get(binding, ())
    if addresses.ports.get(binding) == at and holds(vlans, vlan):
        return False
    addresses.ports[binding], addresses.client_vlans[binding] = at, merged([*vlans, (vlan, vlan)])
    return True


def note_port(world: World, binding: Binding, at: Endpoint, vlan_vid: int) -> None:
    """At another port or in another VLAN, other policies may take the connections that a client has."""
    former = world.addresses.ports.get(binding)
    if _place(world, binding, at, vlan_vid):
        _set(world, binding, list(world.addresses.leases.get(binding, ())))
        review(world, first_sight=former is None)


def lease_for(world: World, flow: Flow, binding: Binding) -> Use | None:
    """The address for a flow's new connections. None if it has its instance's, or if there is none for it."""
    policy, function, addresses = flow.policy, binding.bundle.role.function, world.addresses
    if policy is None or world.bindings.rehearsal:
        return None
    note_port(world, binding, flow.src, flow.key.src.vlan_vid)
    if not leases_addresses(world, binding.bundle):
        addresses.set_leases(binding, {})
        for spare in (each for each in addresses.of(binding.bundle) if not each.users):
            addresses.give(spare.address, None)
        return None
    if is_hidden(world, binding, policy):  # its lease would be taken for another policy's
        return None
    leased = addresses.leases.get(binding, {})
    own = [addresses.uses[lease.address] for lease, names in leased.items() if policy.name in names]
    own = [use for use in own if not use.closing] or own
    use = next(
        (each for each in own if not each.closing and not _imposes(world, each, policy, function)), None
    )
    use = use or _find(world, binding, policy, shares=not own) or next(iter(own), None)
    if use is not None:
        lease = sharing.lease_of(policies_of(world, binding), policy, use.address)
        if lease not in leased:
            add_lease(world, binding, lease)
            review(world)
    return use


def _imposes(world: World, use: Use, policy: Policy, function: str) -> bool:
    """Whether others cross a tap only because this policy shares their address."""
    own = set(sharing.rest_of(policy, function))
    return any(own - set(other.chain) for other in sharing.conflicts(policy, _users(world, use), function))


def _find(world: World, binding: Binding, policy: Policy, shares: bool) -> Use | None:
    """`shares`: as a last resort, it may be one where taps must be shared."""
    addresses, bundle, function = world.addresses, binding.bundle, binding.bundle.role.function
    if not addresses.of(bundle):  # enough for all its policies, which others would otherwise take
        for address in _free(world, function)[: _slots(world, function)]:
            addresses.give(address, bundle)

    def best(uses: Iterable[Use]) -> Use | None:
        suiting = (use for use in uses if _suits(world, use, policy, function))
        return min(suiting, key=lambda use: (policy.name not in use.users, not use.users), default=None)

    if use := best(addresses.of(bundle)):
        return use
    others = [use for use in addresses.uses.values() if use.bundle and use.bundle.role == bundle.role]
    leased = {lease.address for leases in addresses.leases.values() for lease in leases}
    spare = [*_free(world, function), *(use.address for use in others if use.address not in leased)]
    if spare:
        use = addresses.give(spare[0], bundle)
        use.closing = False
        return use
    if (use := best(others)) or not shares:
        return use
    for use in (*addresses.of(bundle), *others):
        if not use.closing and sharing.can_share(world.config, policy, _users(world, use), function):
            return use
    if len(others) > 1 and not any(use.closing for use in others):
        closing = min(others, key=lambda use: sum(map(len, use.users.values())))
        closing.closing = True
        world.flows.changed.update(dict.fromkeys(closing.bundle.flows if closing.bundle else ()))
    return None


def adopt(world: World, flow: Flow) -> None:
    """Leases the address that an earlier controller's rules ask a NAT for."""
    for role, binding in list(world.bindings.of_flow.get(flow, {}).items()):
        address, policy = flow.path.inherited_address, flow.policy
        if (
            address
            and policy
            and role.function in world.book.slots
            and leases_addresses(world, binding.bundle)
        ):
            _place(world, binding, flow.src, flow.key.src.vlan_vid)
            world.addresses.inherited.add((address, policy.name))
            add_lease(world, binding, sharing.lease_of(policies_of(world, binding), policy, address))


def reconfigure(world: World) -> None:
    """After a change of policies."""
    addresses = world.addresses
    for clash in [each for of_binding in addresses.clashes.values() for each in of_binding]:
        if clash.ended_at is None and clash.due_at is not None:  # its connections may be spared now
            addresses.clashes.discard(clash.binding, clash)
            for lease in clash.leases:
                add_lease(world, clash.binding, lease)
    for binding, leases in list(addresses.leases.items()):
        _set(world, binding, list(leases))
    for use in list(addresses.uses.values()):
        use.closing, addresses.unreviewed[use] = False, None
        if use.bundle and use.address not in world.book.address_pools.get(use.bundle.role.function, ()):
            addresses.give(use.address, None)
    review(world)


def review(world: World, first_sight: bool = False) -> None:
    """Brings the flows behind the NAT in line with the users of their address.

    `first_sight`: of a client's port since a restart. Its policies then only seem to be new users.
    """
    addresses = world.addresses
    while addresses.unreviewed:
        use = next(iter(addresses.unreviewed))
        function = use.bundle.role.function if use.bundle else ""
        _settle_clashes(world, use, function, first_sight)
        del addresses.unreviewed[use]
        users, former = _users(world, use), use.treated
        use.treated = {each.name: sharing.treatment(world.config, each, users, function) for each in users}
        if any(_differs(use.treated.get(name), old, function) for name, old in former.items()):
            use.changed_at = world.now
        valid = {each.name: each for each in use.treated.values()}
        before = {each.name: each for each in former.values()}
        for flow in world.flows.from_mac(mac_of(use.address)):
            name = flow.key.policy or ""
            if name not in before or _differs(valid.get(name), before[name], function):
                use.ending.append(flow)
                use.changed_at = world.now
                world.flows.remove(flow)
            else:
                flow.policy = valid[name]
        use.waiting = (use.waiting | use.treated.keys() - former.keys()) if use.changed_at else set()
        use.closing &= bool(users)


def _differs(new: Policy | None, old: Policy, function: str) -> bool:
    return (
        new is None or function not in old.chain or sharing.look(new, function) != sharing.look(old, function)
    )


def _settle_clashes(world: World, use: Use, function: str, first_sight: bool) -> None:
    """Of policies that cannot share the address, those stay for which nothing has changed."""

    def claim(policy: Policy) -> tuple[bool, bool, int]:
        former = use.treated.get(policy.name)
        is_new = (use.address, policy.name) not in world.addresses.inherited
        changed = (is_new or not first_sight) if former is None else _differs(policy, former, function)
        return changed, is_new, -len(use.users[policy.name])

    staying: list[Policy] = []
    for policy in sorted(_users(world, use), key=claim):
        if sharing.can_share(world.config, policy, staying, function):
            staying.append(policy)
    leaving = frozenset(use.users) - {each.name for each in staying}
    for binding in {each: None for name in sorted(leaving) for each in use.users[name]}:
        policies, leases = policies_of(world, binding), world.addresses.leases[binding]
        had = {name for lease, names in leases.items() if lease.address == use.address for name in names}
        kept = [each for each in policies if each.name in had - leaving]
        # A connection does not show its VLAN, so it ends if it could be of a policy that leaves.
        sure = [each for each in policies if each.match.vlan is None or each.name in had & leaving]
        ordered = [*sure, *(each for each in kept if each not in sure)]
        rules = [rule for each in ordered for rule in _rules(each, each in kept)] + [
            FirewallRule(action="drop")
        ]
        own = tuple(lease for lease in leases if lease.address == use.address)
        world.addresses.clashes.add(binding, Clash(binding, use.address, leaving, tuple(rules), own))
        others = [lease for lease in leases if lease.address != use.address]
        _set(world, binding, others + [sharing.lease_of(policies, each, use.address) for each in kept])
        world.flows.changed.update(binding.flows)


def _rules(policy: Policy, stays: bool) -> Iterator[FirewallRule]:
    """Without lists of addresses or protocols, which a driver need not know."""
    match = policy.match
    fields = {each.name: each.of(match) for each in OF_ONE_CLIENT if each != VLAN}
    servers: Sequence[object] = (
        [AddressSet.of(each) for each in match.dst.in_version(4)] if match.dst else [None]
    )
    protocols: Sequence[object] = (
        [(each,) for each in protocols_in(match.proto, 4)] if match.proto else [None]
    )
    for dst, proto in product(servers, protocols):
        stated = {key: value for key, value in {**fields, "dst": dst, "proto": proto}.items() if value}
        yield FirewallRule.model_construct(action="accept" if stays else "drop", **stated)


def take_report(world: World, binding: Binding, found: Sequence[Connections], complete: bool) -> None:
    """Leases what a client is found to have. If the report is `complete`, all else is given back."""
    present, policies = world.addresses.leases.get(binding, {}), policies_of(world, binding)
    function = binding.bundle.role.function
    if (
        len(present) == 1
        and _slots(world, function) == 1
        and {each.address for each in found} == {e.address for e in present}
    ):
        return
    crossing = (world.book.policies[name].match for name in world.book.slots.get(function, ()))
    exact = any(match.ingress or match.vlan for match in crossing)
    leases: dict[Lease, None] = {} if complete else dict.fromkeys(present)
    for flow in binding.flows if complete else ():
        address = None if flow.onward is None else flow.onward.key.addresses
        asked = (lease for lease, names in present.items() if flow.key.policy in names)
        wanted = [each.address for each in asked if address is None or each.address == address[0]]
        leases.update({sharing.lease_of(policies, flow.policy, each): None for each in wanted if flow.policy})
    for each in found:
        if each.address is None:
            continue
        lease = sharing.lease_for_report(each.address, each)
        names = _takers(world, binding, lease)
        known = {name for old, taken in present.items() if old.address == each.address for name in taken}
        names = tuple(name for name in names if name in known) or names
        if exact and binding not in world.addresses.ports:  # which policy it has is not known yet
            leases[lease] = None
        elif not names:
            leases[Lease(each.address, PolicyMatch(), tuple(policy.match for policy in policies))] = None
        for name in names:
            leases[sharing.lease_of(policies, world.book.policies[name], each.address)] = None
    for lease in [each for each in leases if each not in present]:
        add_lease(world, binding, lease)
    _set(world, binding, [each for each in world.addresses.leases.get(binding, ()) if each in leases])
