"""Gives each flow its bindings, and keeps them and the flow's routes in agreement."""

from __future__ import annotations

from ipaddress import ip_network

from ryu_vnf_app.controller.bindings import bundles
from ryu_vnf_app.controller.bindings.lookup import (
    client_of,
    is_routed,
    known_binding,
    peers_of,
    reaches_other_addresses,
    related_bindings,
    server_of,
)
from ryu_vnf_app.controller.bindings.table import MOST_PEERS, Binding, Bundle, Holder, holders_on
from ryu_vnf_app.controller.nat import leasing
from ryu_vnf_app.controller.routes import LiveRoutes, NotYet, Role, roles_in
from ryu_vnf_app.controller.traffic.flow import Flow
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.steering.classes import CLASSES


class Binder:
    def __init__(self, world: World) -> None:
        self._world, self._table = world, world.bindings

    def bind(self, flow: Flow, room_mbps: float | None = None) -> None:
        """Gives a flow a binding for each stateful function. `room_mbps`: what one instance takes of it."""
        world, bound = self._world, self._table.of_flow.get(flow, {})
        chain = flow.policy.chain if flow.policy and flow.is_planned else []
        if bound:
            whole = roles_in(name for name in chain if name in world.book.stateful)
            for role in [role for role in bound if role not in whole]:
                self.leave(flow, role)
        crossed = flow.chain(world.book) if chain else ()
        for role in roles_in(name for name in crossed if name in world.book.stateful):
            if role not in bound:
                self._attach(flow, self._find(flow, role, room_mbps))
            self._note(flow, self._table.of_flow[flow][role])

    def release(self, flow: Flow) -> None:
        for role in list(self._table.of_flow.get(flow, ())):
            self.leave(flow, role)

    def leave(self, flow: Flow, role: Role) -> None:
        self._note_callers(flow, self._table.of_flow[flow][role])
        bundle = self._table.detach(flow, role, self._world.now).bundle
        for binding in [each for each in bundle.bindings if not each.flows] if not bundle.has_state else ():
            bundles.end(self._world, binding)

    def _attach(self, flow: Flow, binding: Binding) -> None:
        self._table.attach(flow, binding)
        own = binding.client == client_of(flow)
        if own:
            self._table.set_host(binding, flow.key.src)
            host = self._world.hosts.by_key.get(flow.key.src)
            if (
                binding.shown_as is None
                and host is not None
                and not (host.routes or is_routed(self._world, flow))
            ):
                binding.shown_as = host.address_for(flow.key.eth_type)
            self._table.add_peers(binding, peers_of(flow))
        elif binding.host is None:  # only its instance's report has told of it, and its server is calling
            self._table.set_host(binding, flow.key.dst)
        self._note_callers(flow, binding)

    def _note(self, flow: Flow, binding: Binding) -> None:
        self._note_callers(flow, binding)
        if binding.bundle.role.function in self._world.book.slots:
            leasing.lease_for(self._world, flow, binding)

    def _note_callers(self, flow: Flow, binding: Binding) -> None:
        own = binding.client == client_of(flow)
        subject, other = flow.key.subject, flow.key.dst if own else client_of(flow)
        is_caller, known = flow.two_way or not own, len(binding.callers) + len(binding.talks)
        if is_caller:
            self._table.add_caller(binding, other)
        if is_caller or flow.key.policy in self._world.book.joined:
            binding.talks.add((subject, other))
            if own and (server := server_of(flow)) and len(binding.talks) < MOST_PEERS:
                binding.talks.add((subject, server))
        self._table.version += known != len(binding.callers) + len(binding.talks)
        is_stateful = binding.bundle.role.function in self._world.book.stateful  # a reload may end that
        if not own and is_stateful and reaches_other_addresses(self._world, flow, binding):
            self._keep_for_the_caller(flow, binding.bundle)

    def _keep_for_the_caller(self, flow: Flow, bundle: Bundle) -> None:
        """A binding of the flow's own client, by which the talk is found from any of those addresses."""
        table, client = self._table, client_of(flow)
        own = (each for each in table.by_client.of((bundle.role, client)) if each.bundle is bundle)
        binding = next(own, None) or self._add(flow, bundle, extra=True)
        table.add_peers(binding, peers_of(flow))
        table.keep_longer(binding, self._world.now)
        self._note_callers(flow, binding)

    def _fetch_callers_state(self, flow: Flow, binding: Binding) -> None:
        """Once one binding takes both hosts' requests, their earlier connections must be here too."""
        world, bundle = self._world, binding.bundle
        if (not flow.two_way and binding.client == client_of(flow)) or flow in binding.two_way_flows:
            return
        binding.two_way_flows.add(flow)
        self._note_callers(flow, binding)
        table, ends = self._table, ((flow.key.dst, flow.key.src), (flow.key.src, flow.key.dst))
        others = [b for host, peer in ends for b in table.by_host.of((bundle.role, host)) if peer in b.peers]
        for other in others if bundle.role.function not in world.handing_over else ():
            # Either may be found for these hosts later, and nothing could follow them to two new instances.
            if other.bundle.holders == bundle.holders and not (other.bundle.is_split or bundle.is_split):
                bundles.merge(world, bundle, other.bundle)
        for name in sorted({h.instance for b in others if b.bundle.has_state for h in b.bundle.holders}):
            if not bundle.is_held_by(name) and bundles.can_hand_over(world, bundle.role.function, name):
                bundles.leave_behind(world, bundle, name, ())

    def _find(self, flow: Flow, role: Role, room_mbps: float | None) -> Binding:
        known = known_binding(self._world, flow, role)
        if known is not None and known.policy is not None:
            return known
        if room_mbps is not None and self._needs_its_own(flow, role, known, room_mbps):
            binding = self._add(flow, Bundle(role), extra=True)
            binding.policy = flow.key.policy if sum(flow.load.planned_mbps) > room_mbps else None
            return binding
        if known is not None and (known.extra or known.client != client_of(flow)):
            return known
        related = [each.bundle for each in related_bindings(self._world, flow, role)]
        if known is None:
            shared = role.function in self._world.book.slots and leasing.bundle_for(self._world, flow, role)
            known = self._add(flow, shared or next(iter(related), None) or Bundle(role))
        for bundle in dict.fromkeys(related):
            if bundle.bindings and self._may_merge(known.bundle, bundle):
                bundles.merge(self._world, known.bundle, bundle)
        if known.is_wide and flow.first_addresses is not None:  # by that it is found at another host too
            first = ip_network(flow.first_addresses[0])
            if (role, first) not in self._table.by_client:
                binding = self._table.add(first, known.bundle, self._world.now, flow.key.src)
                self._table.add_peers(binding, peers_of(flow))
                binding.stands_in = known
        return known

    def _add(self, flow: Flow, bundle: Bundle, extra: bool = False) -> Binding:
        binding = self._table.add(client_of(flow), bundle, self._world.now, flow.key.src)
        binding.extra = extra
        return binding

    def _may_merge(self, bundle: Bundle, other: Bundle) -> bool:
        if not bundle.holders or not other.has_state or other.holders in ((), bundle.holders):
            return True
        return bundles.can_hand_over(self._world, other.role.function, other.holders[0].instance)

    def _needs_its_own(self, flow: Flow, role: Role, known: Binding | None, room_mbps: float) -> bool:
        """A flow that must be split does, and so does one of a host that fills an instance.

        Not if the two ends may have connections already.
        """
        world, policy, mbps = self._world, flow.policy, sum(flow.load.planned_mbps)
        if policy is None or world.book.nat_position(policy) is not None:
            return False
        if known is not None and known.client != client_of(flow):
            return False
        earlier = filter(None, (known, *related_bindings(world, flow, role)))
        if not all(each.knows_all_peers and each.peers.isdisjoint(peers_of(flow)) for each in earlier):
            return False
        if known is None:
            return mbps > room_mbps and policy.split
        if min(mbps, policy.initial_mbps) > room_mbps and policy.split:
            return True
        fills = mbps + sum(sum(each.load.planned_mbps) for each in known.flows) > room_mbps
        return fills and not (flow.opened_by_reply or is_routed(world, flow))

    def settle(self, flow: Flow, routes: LiveRoutes) -> str | None:
        """Takes a flow's new routes, which leave its holders only if they must. Returns why they may not."""
        world = self._world
        if len(routes) != 1 or not world.book.stateful:
            return None  # the classes of a split flow get their holders when it is rendered
        found = {r: each for r, each in holders_on(routes[0]).items() if r.function in world.book.stateful}
        for role, holder in found.items():
            if role not in self._table.of_flow.get(flow, ()):  # it bypasses the NAT before that function
                self._attach(flow, self._find(flow, role, None))
            binding = self._table.of_flow[flow][role]
            present = binding.bundle.holders
            if present == (holder,):
                continue
            if not self._stays_for_others(flow, binding):
                bundles.rebind(world, binding.bundle, (holder,))
                self._table.displaced.pop(flow, None)
            elif not self._part(flow, binding, holder):
                return f"it cannot reach {present[0].instance}, which has its client's address"
        return None

    def fall_back(self, flow: Flow) -> bool:
        """Where a new revision has no room, a new client goes to the old one. Returns whether it does."""
        world, found = self._world, False
        for role, binding in self._table.of_flow[flow].items():
            old = (e for e in world.instances.values() if e.function == role.function and e.superseded)
            serving = (
                each for each in old if each.works and not (each.retired or each.is_overdue(world.now))
            )
            instance = next(serving, None)
            if instance is not None and not binding.bundle.holders:
                self._table.set_holders(binding.bundle, (Holder(instance.id, instance.dpid or 0),))
                found = True
        return found

    def _stays_for_others(self, flow: Flow, binding: Binding) -> bool:
        """Whether other flows can go on using the instance that this one cannot."""
        holders = binding.bundle.holders
        instance = self._world.instances.get(holders[0].instance) if len(holders) == 1 else None
        if instance is None or not instance.works or instance.retired:
            return False
        part_of = self._world.topology.part_of
        if flow.kind == "from-nat" and part_of.get(flow.src.dpid) != part_of.get(holders[0].dpid):
            return True  # the NAT is cut off, and its address may yet move to where this instance is
        return any(other is not flow and other.plan.routes for other in binding.bundle.flows)

    def _part(self, flow: Flow, binding: Binding, holder: Holder) -> bool:
        """Gives a flow a binding of its own. Returns False where its connections would lose their address."""
        world, former = self._world, binding.bundle
        bundle = Bundle(former.role)
        if world.addresses.of(former) and not leasing.may_start_afresh(world, binding):
            return False
        self._table.detach(flow, former.role, world.now)
        own = self._add(flow, bundle, extra=True)
        self._attach(flow, own)
        self._table.set_holders(bundle, (holder,))
        if former.has_state and not world.addresses.of(former):
            bundle.has_state = True
            bundles.leave_behind(world, bundle, former.holders[0].instance, [own])
        self._note(flow, own)
        return True

    def require(self, flow: Flow, class_routes: LiveRoutes) -> None:
        """Takes the route of each class of a flow's connections, before it is steered. Raises NotYet."""
        if flow in self._table.displaced:
            raise NotYet("its client is moving to another instance")
        self._deal(flow, class_routes)
        for role, binding in self._table.of_flow.get(flow, {}).items():
            bundle, holder = binding.bundle, holders_on(class_routes[0]).get(role)
            if holder is not None and holder != next(iter(bundle.holders), None):
                self._table.displaced[flow] = None  # it has gone back to former rules
                raise NotYet("its client is moving to another instance")
            self._fetch_callers_state(flow, binding)
            if holder is not None and bundle.awaits_copy:
                raise NotYet("its client's connections are being copied")

    def _deal(self, flow: Flow, class_routes: LiveRoutes) -> None:
        for role, binding in self._table.of_flow.get(flow, {}).items():
            present = binding.bundle.holders
            if len(class_routes) == 1 and len(present) < 2:
                continue
            holders = tuple(filter(None, (holders_on(route).get(role) for route in class_routes)))
            if holders and holders != (present * CLASSES)[:CLASSES]:
                bundles.rebind(self._world, binding.bundle, holders)
                self._table.displaced.pop(flow, None)

    def note_steered(self, flow: Flow, routes: LiveRoutes) -> None:
        for role, binding in self._table.of_flow.get(flow, {}).items():
            if routes:
                self._note_callers(flow, binding)
            if not binding.bundle.has_state and routes and role in holders_on(routes[0]):
                binding.bundle.has_state = True
                self._table.version += 1

    def adopt(self, flow: Flow) -> None:
        """For a flow of an earlier controller. Where its rules lead, its state is."""
        world, table = self._world, self._table
        routes = flow.path.class_routes or flow.plan.routes or ()
        ways = [holders_on(route) for route in routes]
        for role in (each for each in ways[0] if each.function in world.book.stateful) if ways else ():
            holders = tuple(way[role] for way in ways if role in way)
            split, known = len(set(holders)) > 1, known_binding(self._world, flow, role)
            if split or (known is not None and known.bundle.holders != holders[:1]):
                binding = self._add(flow, Bundle(role), extra=True)
                binding.policy = flow.key.policy if len(set(routes)) > 1 else None
            else:
                binding = known or self._add(flow, Bundle(role))
                binding.policy = binding.policy or (flow.key.policy if len(set(routes)) > 1 else None)
            binding.knows_all_peers, binding.bundle.has_state = False, True
            table.set_holders(binding.bundle, holders)
            self._attach(flow, binding)
