"""A NAT ends its clients' flows, and begins one that they share. This joins the two sides."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from ryu_vnf_app.controller.paths.directions import punt_rule_above
from ryu_vnf_app.controller.paths.walks import NotYet, delay_ms
from ryu_vnf_app.controller.routes import LiveRoute
from ryu_vnf_app.controller.rulebook import mac_of
from ryu_vnf_app.controller.traffic.flows import Flow, FlowKey
from ryu_vnf_app.controller.world import LiveInstance, World
from ryu_vnf_app.model.config import Policy
from ryu_vnf_app.model.wiring import ETH_IPV4, Endpoint
from ryu_vnf_app.network.hosts import HostKey
from ryu_vnf_app.steering.classifier import shares_a_rank
from ryu_vnf_app.steering.rendered_paths import ClassifierRule, Direction, Path, RenderedPath
from ryu_vnf_app.steering.rules import COUNTED


def _position(world: World, flow: Flow) -> int | None:
    return None if flow.key.addresses is None else world.book.nat_position(flow.policy)


def join_onward(world: World, flow: Flow, route: LiveRoute, path: Path) -> None:
    """Opens the flow behind the NAT that a path leads to, if any. Raises NotYet until that has its rules."""
    key, policy = flow.key, flow.policy
    if flow.nat is not None or not path.visits or path.visits[-1].position != _position(world, flow):
        world.flows.link(flow, None)
        return
    nat = world.instances[route.stops[-1].instance]
    assert policy is not None and key.addresses is not None and nat.dpid is not None
    address = world.translated_address(nat, policy)
    if address is None:
        raise NotYet(f"instance {nat.id} has no address for it")
    shared = _first_alike(world, nat, policy)
    behind = FlowKey(shared.name, ETH_IPV4, HostKey(0, mac_of(address)), key.dst, (address, key.addresses[1]))
    onward, start = world.flows.by_key.get(behind), Endpoint(nat.dpid, nat.ports[-1])
    if onward is not None and (onward.nat, onward.src) != (nat.id, start):
        world.flows.remove(onward)
        onward = None
    if onward is None:
        onward = world.flows.add(behind, shared, start, flow.dst, world.now, start, flow.planned_mbps, nat.id)
        onward.path.inherited = flow.path.inherited
    flow.path.inherited = ()
    delay = delay_ms(world, path.links[: path.visits[-1].hop])
    delay += sum(world.config.functions[stop.function].delay_ms for stop in route.stops)
    onward.path.spent_ms = max(onward.path.spent_ms, delay)
    world.flows.link(flow, onward)
    if onward.path.confirmed_revision is None:
        raise NotYet("the way behind its NAT is not ready")


def _first_alike(world: World, nat: LiveInstance, policy: Policy) -> Policy:
    """Of the policies whose packets are the same behind this NAT, and so share one flow there."""

    def look(each: Policy) -> object:
        rest, match = each.chain[each.chain.index(nat.function) :], each.match
        return (
            world.translated_address(nat, each),
            match.dst,
            match.proto,
            match.dst_port,
            rest,
            each.on_failure,
        )

    crossing = map(world.book.policies.__getitem__, world.book.slots[nat.function])
    return next(each for each in crossing if look(each) == look(policy))


def cut_at_nat(
    world: World, flow: Flow, directions: Sequence[Direction], paths: list[Path]
) -> tuple[Sequence[Direction], list[Path]]:
    """The directions and paths of a flow's own side of its NAT, with the MAC addresses to set there."""
    position, onward = _position(world, flow), flow.onward
    if flow.nat is not None:
        return [each if each.reply else each._replace(from_nat=position) for each in directions], paths
    if onward is not None:
        path, visit = paths[0], paths[0].visits[-1]
        to_nat = Path(
            1, flow.src, Endpoint(onward.src.dpid, visit.ports[0]), path.links[: visit.hop], path.visits[:-1]
        )
        return [
            each._replace(from_nat=position) if each.reply else each._replace(to_nat=onward.key.src.mac)
            for each in directions
        ], [to_nat]
    if position is not None and _fits_both_ways(world, flow):  # it bypasses the NAT
        return [each for each in directions if not each.reply], paths
    return directions, paths


def _fits_both_ways(world: World, flow: Flow) -> bool:
    """Whether a translated flow's answers would be requests themselves, on the level of its replies."""
    assert flow.policy is not None and flow.key.addresses is not None
    match, (client, server) = flow.policy.match, flow.key.addresses
    ends = (match.src, server), (match.dst, client)
    swapped = all(net is None or address in net for net, address in ends)
    return swapped and shares_a_rank(flow.policy, world.config)


def punt_rules(world: World, flow: Flow, reclassifiers: RenderedPath) -> Iterator[ClassifierRule]:
    """The punt rules of a policy with `ingress` know its clients by MAC address, and a NAT loses that."""
    if flow.nat is not None or flow.key.addresses is None:
        return
    for rule in reclassifiers:
        if rule.cookie & COUNTED:
            terms = (term for term in world.book.classifier.terms if term.target is not None)
            yield from punt_rule_above(world, flow, rule, terms, backwards=True)
