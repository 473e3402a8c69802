"""From a flow and its routes to the rendered path that steers it."""

from __future__ import annotations

from collections.abc import Iterator
from ipaddress import IPv4Address
from itertools import zip_longest

from ryu_vnf_app.controller.inventory.pool import Pool
from ryu_vnf_app.controller.paths.arp import nat_arp_answers
from ryu_vnf_app.controller.paths.directions import between
from ryu_vnf_app.controller.paths.splitting import split_of
from ryu_vnf_app.controller.paths.walks import NotYet, delay_ms, links_along, multicast_tree, opposite_path
from ryu_vnf_app.controller.rulebook import mac_of
from ryu_vnf_app.controller.traffic.flows import Flow, FlowKey, LiveRoute, LiveRoutes, Rendering
from ryu_vnf_app.controller.world import LiveInstance, World
from ryu_vnf_app.model.config import Policy
from ryu_vnf_app.model.wiring import (
    ETH_IPV4,
    Endpoint,
)
from ryu_vnf_app.network.hosts import HostKey
from ryu_vnf_app.steering.classes import Split
from ryu_vnf_app.steering.classifier import applies, shares_a_rank
from ryu_vnf_app.steering.rendered_paths import (
    ClassifierRule,
    Direction,
    Path,
    RenderedPath,
    Visit,
    dropping,
    render,
    render_multicast,
)
from ryu_vnf_app.steering.rules import (
    COUNTED,
    Kind,
    cookie,
    exact,
    join,
    kind_of,
)


class PathCompiler:
    def __init__(self, world: World, pool: Pool) -> None:
        self._world, self._pool = world, pool

    def routes(self, flow: Flow) -> LiveRoutes | None:
        if flow.is_planned:
            return flow.routes
        present = flow.routes[0].walk if flow.routes else ()
        walk = self._world.topology.shortest_walk(flow.src.dpid, flow.dst.dpid, present)
        flow.routes, flow.remark = ((LiveRoute(1, walk),), None) if walk else ((), "no path joins its hosts")
        return flow.routes

    def closed(self, flow: Flow, directions: tuple[Direction, ...]) -> RenderedPath:
        """Drops a flow in the switch, which still counts it, and spares the controller its packets."""
        path = Path(1, flow.src, flow.dst, ())
        own = [
            each for each in directions if flow.key.addresses is None or each.reply == (flow.nat is not None)
        ]
        rendered = render(own, [path], flow.key.src.vlan_vid, flow.key.eth_type, opposite=[path.backwards()])
        return dropping(rendered)

    def open(
        self, flow: Flow, directions: tuple[Direction, ...], routes: LiveRoutes
    ) -> tuple[RenderedPath, Rendering]:
        """Raises NotYet. It starts the instances that are missing."""
        world, key = self._world, flow.key
        if flow.is_multicast:
            tree = multicast_tree(world, flow.src)
            everywhere = Path(1, flow.src, flow.src, tuple(link for fork in tree for link in fork.links))
            rendered = render_multicast(directions[0], flow.src, tree, key.src.vlan_vid, key.eth_type)
            return rendered, Rendering(directions, routes, (everywhere,))
        position = None if key.addresses is None else world.book.nat_position(flow.policy)
        routes, split = self._split(flow, routes)
        crossed = [
            [self._pool.require(c.instance, c.function, each.walk[c.hop]) for c in each.stops]
            for each in routes
        ]
        paths = [self._path(flow, route, instances) for route, instances in zip(routes, crossed)]
        ways = list(directions)
        if flow.nat is not None:
            ways = [each if each.reply else each._replace(from_nat=position) for each in ways]
        elif paths[0].visits and paths[0].visits[-1].position == position:
            nat, visit, path = crossed[0][-1], paths[0].visits[-1], paths[0]
            assert nat is not None and nat.dpid is not None
            address = self._link_onward(flow, nat, routes[0], path)
            paths = [
                Path(1, flow.src, Endpoint(nat.dpid, nat.ports[0]), path.links[: visit.hop], path.visits[:-1])
            ]
            ways = [
                each._replace(from_nat=position) if each.reply else each._replace(to_nat=mac_of(address))
                for each in ways
            ]
        else:
            world.flows.link(flow, None)
            if position is not None and self._fits_both_ways(flow):  # it bypasses the NAT
                ways = [each for each in ways if not each.reply]
        opposite = tuple(opposite_path(world, *each) for each in zip(routes, paths)) if flow.two_way else ()
        for path, other in zip(paths, opposite):
            flow.spent_ms = max(flow.spent_ms, delay_ms(world, other.links) - delay_ms(world, path.links))
        rendered = render(ways, paths, key.src.vlan_vid, key.eth_type, split, opposite)
        rendered += (*nat_arp_answers(world, flow), *self._punt_rules_at_nat(flow, rendered))
        return rendered, Rendering(directions, routes, tuple(paths), split, opposite)

    def _split(self, flow: Flow, routes: LiveRoutes) -> tuple[LiveRoutes, Split | None]:
        """The routes that get connections, and which. Without a split, a hash decides between several."""
        if flow.policy is None or len(routes) == 1:
            return routes, None
        method = self._world.book.split_method(flow.policy, self._world.topology)
        if method != "ports":
            return routes if method == "hash" else (routes[0]._replace(share=1),), None
        split = split_of(self._world, flow, routes)
        used = sorted(set(split.routes))
        return tuple(routes[n] for n in used), split._replace(routes=tuple(map(used.index, split.routes)))

    def _fits_both_ways(self, flow: Flow) -> bool:
        """Whether a translated flow's answers would be requests themselves, on the level of its replies."""
        assert flow.policy is not None and flow.key.addresses is not None
        match, (client, server) = flow.policy.match, flow.key.addresses
        ends = (match.src, server), (match.dst, client)
        swapped = all(net is None or address in net for net, address in ends)
        return swapped and shares_a_rank(flow.policy, self._world.config)

    def _punt_rules_at_nat(self, flow: Flow, rendered: RenderedPath) -> Iterator[ClassifierRule]:
        """The punt rules of a policy with `ingress` know its clients by MAC address, and a NAT loses that."""
        if flow.nat is not None or flow.key.addresses is None:
            return
        world, (client, server) = self._world, flow.key.addresses
        for rule in rendered:
            if (
                rule.cookie & COUNTED
                and kind_of(rule.cookie) == Kind.RECLASSIFIER
                and rule.in_port is not None
            ):
                lowest, place = min(rule.matches)[0], exact(in_port=rule.in_port)
                found = [
                    (term.punt_priority, join(term.match, place))
                    for term in world.book.classifier.terms
                    if term.target is not None
                    and term.punt_priority > lowest
                    and ("eth_type", ETH_IPV4, -1) in term.match
                    and applies(term, flow.dst, flow.src, world.topology.is_at)
                ]
                if matches := tuple(between(found, server, client)):
                    yield rule._replace(matches=matches, cookie=cookie(Kind.PUNT), choices=())

    def _path(self, flow: Flow, route: LiveRoute, instances: list[LiveInstance | None]) -> Path:
        visits = []
        for stop, instance, position in zip(route.stops, instances, self._positions(flow, route)):
            if instance is None or not instance.works or instance.retired:
                state = "cannot be started yet" if instance is None else f"is {instance.phase}"
                raise NotYet(f"instance {stop.instance} {'is down' if state == 'is running' else state}")
            visits.append(
                Visit(stop.hop, position, instance.ports, self._world.config.functions[stop.function].tap)
            )
        return Path(route.share, flow.src, flow.dst, links_along(self._world, route.walk), tuple(visits))

    def _positions(self, flow: Flow, route: LiveRoute) -> list[int]:
        """Where in the policy's chain each stop stands. It refuses a route that would break the promise."""
        policy, nat = flow.policy, self._world.book.nat_position(flow.policy)
        if policy is None or flow.key.routed is not None:
            return []
        first = nat + 1 if nat is not None and flow.nat is not None else 0
        ahead = iter(list(enumerate(policy.chain))[first:])
        positions = [next((at for at, name in ahead if name == stop.function), -1) for stop in route.stops]
        last = nat if nat is not None and flow.nat is None else len(policy.chain) - 1
        whole = positions == list(range(first, last + 1))
        past_nat = nat in positions[:-1]
        if -1 in positions or past_nat or not (whole or policy.on_failure == "bypass"):
            raise NotYet("its chain has changed")
        return positions

    def _link_onward(self, flow: Flow, nat: LiveInstance, route: LiveRoute, path: Path) -> IPv4Address:
        world, key, policy = self._world, flow.key, flow.policy
        assert policy is not None and key.addresses is not None and nat.dpid is not None
        address = world.translated_address(nat, policy)
        if address is None:
            raise NotYet(f"instance {nat.id} has no address for it")
        twin = next(other for other in self._alike_behind(nat, policy))
        behind = FlowKey(
            twin.name, ETH_IPV4, HostKey(0, mac_of(address)), key.dst, (address, key.addresses[1])
        )
        onward, start = world.flows.by_key.get(behind), Endpoint(nat.dpid, nat.ports[-1])
        if onward is not None and (onward.nat, onward.src) != (nat.id, start):
            world.flows.remove(onward)
            onward = None
        if onward is None:
            onward = world.flows.add(behind, twin, start, flow.dst, world.now, start)
            onward.nat, onward.planned_mbps, onward.inherited = nat.id, flow.planned_mbps, flow.inherited
        flow.inherited = ()
        delay = delay_ms(world, path.links[: path.visits[-1].hop])
        delay += sum(world.config.functions[stop.function].delay_ms for stop in route.stops)
        onward.spent_ms = max(onward.spent_ms, delay)
        world.flows.link(flow, onward)
        if onward.state == "pending":
            raise NotYet("the way behind its NAT is not ready")
        return address

    def _alike_behind(self, nat: LiveInstance, policy: Policy) -> Iterator[Policy]:
        """Policies whose packets are the same behind this NAT, and so share one flow there."""
        world = self._world

        def look(each: Policy) -> object:
            rest = each.chain[each.chain.index(nat.function) :]
            match = each.match
            return (
                world.translated_address(nat, each),
                match.dst,
                match.proto,
                match.dst_port,
                rest,
                each.on_failure,
            )

        return (
            each
            for each in map(world.book.policies.__getitem__, world.book.slots[nat.function])
            if look(each) == look(policy)
        )

    def still_safe(
        self, flow: Flow, directions: tuple[Direction, ...], steered: Rendering | None = None
    ) -> bool:
        """Whether the rendered path that a flow has may stay while a better one is not ready."""
        world, steered = self._world, steered or flow.steered
        if steered.directions != directions:
            return False
        for route, path in zip(steered.routes, steered.paths):
            for stop, visit in zip_longest(route.stops, path.visits):
                instance = world.instances.get(stop.instance)
                if instance is None or instance.function != stop.function:
                    return False
                # A path does not visit a NAT, but ends there.
                if instance.ports != visit.ports if visit else instance.ports[:1] != (path.dst.port,):
                    return False
                # A NAT's successor may need its addresses, and so cannot start before it is given up.
                ends_now = instance.retired and (instance.appliance or instance.addresses)
                if instance.dpid != route.walk[stop.hop] or ends_now:
                    return False
        for out, arrival in (ends for path in steered.paths + steered.opposite for ends in path.links):
            link = world.topology.links.get(out)
            if link is None or link.far_end(out) != arrival or not world.topology.switches[out.dpid].usable:
                return False
        return True
