"""From a flow and its routes to the rendered path that steers it. Nothing here changes anything."""

from __future__ import annotations

from itertools import zip_longest

from ryu_vnf_app.controller.bindings.lookup import opens_doomed_connections
from ryu_vnf_app.controller.nat import sides
from ryu_vnf_app.controller.nat.rendering import cut_at_nat, nat_arp_answers
from ryu_vnf_app.controller.paths import address_punts
from ryu_vnf_app.controller.paths.walks import links_along, multicast_tree, opposite_path
from ryu_vnf_app.controller.routes import LiveRoute, LiveRoutes, NotYet, Rendering
from ryu_vnf_app.controller.traffic.flow import Flow
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.steering.classes import Split
from ryu_vnf_app.steering.entries import Kind, kind_of
from ryu_vnf_app.steering.rendered_paths import (
    Direction,
    Path,
    RenderedPath,
    dropping,
    render,
    render_multicast,
    visit_of,
)

Directions = tuple[Direction, ...]


def path_of(world: World, flow: Flow, route: LiveRoute) -> Path:
    """A route in terms of ports. Raises NotYet if a link or an instance of it does not work."""
    if route.walk[0] != flow.src.dpid:
        raise NotYet("its NAT has moved")
    visits = []
    for stop, position in zip(route.stops, _positions(world, flow, route)):
        instance = world.instances.get(stop.instance)
        if instance is None or (instance.function, instance.dpid) != (stop.function, route.walk[stop.hop]):
            raise NotYet(f"instance {stop.instance} cannot be started yet")
        if not instance.works or instance.retired:
            raise NotYet(
                f"instance {stop.instance} is {'down' if instance.phase == 'running' else instance.phase}"
            )
        tap, macs = world.config.functions[stop.function].tap, instance.macs if instance.legs else ()
        visits.append(visit_of(stop.hop, position, instance.ports, tap, macs))
    return Path(
        route.share, flow.src, flow.dst, links_along(world, route.walk, flow.path.cables), tuple(visits)
    )


def _positions(world: World, flow: Flow, route: LiveRoute) -> list[int]:
    """Where in the policy's chain each stop stands. It refuses a route that would break the promise."""
    policy, at_nat = flow.policy, world.book.nat_position(flow.policy)
    if policy is None or flow.kind == "exempted":
        return []
    if at_nat is None and [stop.function for stop in route.stops] == policy.chain:
        return list(range(len(route.stops)))
    first = at_nat + 1 if at_nat is not None and flow.kind == "from-nat" else 0
    ahead = iter(list(enumerate(policy.chain))[first:])
    positions = [next((at for at, name in ahead if name == stop.function), -1) for stop in route.stops]
    last = at_nat if at_nat is not None and flow.kind == "to-nat" else len(policy.chain) - 1
    whole = positions == list(range(first, last + 1))
    past_nat = at_nat in positions[:-1]
    if -1 in positions or past_nat or not (whole or policy.on_failure == "bypass"):
        raise NotYet("its chain has changed")
    return positions


def compile_unicast(
    world: World,
    flow: Flow,
    directions: Directions,
    routes: LiveRoutes,
    paths: list[Path],
    split: Split | None,
) -> tuple[RenderedPath, Rendering]:
    """A flow that leads to a NAT must have been joined to the one behind it."""
    ways, paths = cut_at_nat(world, flow, directions, paths)
    opposite = tuple(opposite_path(world, *each) for each in zip(routes, paths)) if flow.two_way else ()
    rendered = render(ways, paths, flow.key.src.vlan_vid, flow.key.eth_type, split, opposite)
    if flow.key.addresses is not None:
        rendered += (*nat_arp_answers(world, flow), *_punt_rules(world, flow, rendered))
    return rendered, Rendering(directions, routes, tuple(paths), split, opposite)


def _punt_rules(world: World, flow: Flow, rendered: RenderedPath) -> RenderedPath:
    carrying = tuple(rule for rule in rendered if kind_of(rule.cookie) == Kind.RECLASSIFIER)
    return tuple(address_punts.punt_rules(world, flow, carrying))


def _lacks_punt_rules(world: World, flow: Flow, rendered: RenderedPath) -> bool:
    """Whether an earlier path takes packets from an instance that are now another policy's."""
    held = {
        (rule.dpid, rule.in_port, match)
        for rule in rendered
        if kind_of(rule.cookie) == Kind.PUNT
        for match in rule.matches
    }
    needed = _punt_rules(world, flow, rendered)
    return any((rule.dpid, rule.in_port, match) not in held for rule in needed for match in rule.matches)


def compile_multicast(
    world: World, flow: Flow, directions: Directions, routes: LiveRoutes
) -> tuple[RenderedPath, Rendering]:
    tree = multicast_tree(world, flow.src, flow.key.src.vlan_vid)
    everywhere = Path(1, flow.src, flow.src, tuple(link for fork in tree for link in fork.links))
    rendered = render_multicast(directions[0], flow.src, tree, flow.key.src.vlan_vid, flow.key.eth_type)
    return rendered, Rendering(directions, routes, (everywhere,))


def compile_drop(world: World, flow: Flow, directions: Directions) -> tuple[RenderedPath, Rendering]:
    """Drops a flow in the switch, which still counts it, and spares the controller its packets."""
    path, translated = Path(1, flow.src, flow.dst, ()), world.book.nat_position(flow.policy) is not None
    own = [each for each in directions if not translated or each.reply == (flow.kind == "from-nat")]
    rendered = render(own, [path], flow.key.src.vlan_vid, flow.key.eth_type, opposite=[path.backwards()])
    return dropping(rendered), Rendering(directions)


def is_still_safe(
    world: World, flow: Flow, rendered: RenderedPath, rendering: Rendering, directions: Directions
) -> bool:
    """Whether a path that was rendered earlier may stay or come back while a better one is not ready."""
    if rendering.directions != directions or _lacks_punt_rules(world, flow, rendered):
        return False
    if sides.is_held_up(world, flow):
        return False
    for route, path in zip(rendering.routes, rendering.paths):
        for stop, visit in zip_longest(route.stops, path.visits):
            instance = world.instances.get(stop.instance)
            if instance is None or instance.function != stop.function or instance.phase != "running":
                return False
            # A path does not visit a NAT, but ends there.
            if instance.ports != visit.ports if visit else instance.ports[:1] != (path.dst.port,):
                return False
            if visit and bool(visit.macs) != bool(instance.legs):
                return False
            # A NAT's successor may need its addresses, and so cannot start before it is given up.
            ends_now = instance.retired and (
                instance.appliance or (instance.addresses and not instance.standby)
            )
            if instance.dpid != route.walk[stop.hop] or ends_now:
                return False
        if opens_doomed_connections(world, flow, route, was_left=rendering is not flow.path.rendering):
            return False
    for out, arrival in (ends for path in rendering.paths + rendering.opposite for ends in path.links):
        link = world.topology.links.get(out)
        if link is None or link.far_end(out) != arrival or not world.topology.switches[out.dpid].usable:
            return False
    return True
