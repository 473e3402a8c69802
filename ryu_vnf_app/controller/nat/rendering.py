"""The matches and the paths on each side of a NAT, and the answers to its servers' ARP."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from ryu_vnf_app.controller.nat.sides import policies_at, position_in
from ryu_vnf_app.controller.paths.arp import arp_answer
from ryu_vnf_app.controller.traffic.flow import Flow
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.model.config.nat_addresses import confusable
from ryu_vnf_app.model.wiring import ETH_IPV4, Endpoint
from ryu_vnf_app.steering.classifier import shares_a_rank
from ryu_vnf_app.steering.entries import Priority
from ryu_vnf_app.steering.oxm import Match
from ryu_vnf_app.steering.rendered_paths import ClassifierRule, Direction, Path
from ryu_vnf_app.steering.terms import fragment_matches, header_matches


def matches_behind(world: World, flow: Flow, reply: bool) -> list[tuple[int, Match]]:
    """Behind a NAT, a policy knows its packets by destination alone. No punt rule applies to them."""
    policy, book, instance = flow.policy, world.book, world.instances.get(flow.nat or "")
    address = book.translated.get(flow.key.src.mac)
    users = policies_at(world, instance, address) if instance and address else {}
    if policy is None or instance is None or policy not in users.values():
        return []  # the address may soon stand for another chain, even at the same port
    if flow.replies_only and not reply:
        return []
    function, own = instance.function, book.policies[policy.name]
    bare = policy.match.behind_a_nat()
    found = [match for match in header_matches(bare, reply) if ("eth_type", ETH_IPV4, -1) in match]
    # Where addresses are leased, any policy that only its ports tell from this one may come to share it.
    others = map(book.policies.__getitem__, book.slots[function] if instance.hands_over else users)
    if not any(confusable(own, o, function, by_port=False) > confusable(own, o, function) for o in others):
        found += dict.fromkeys(piece for match in found for piece in fragment_matches(match))
    crossing = list(book.slots[function])
    priority = Priority.TRANSLATED + len(crossing) - crossing.index(policy.name)
    return [(priority, match) for match in dict.fromkeys(found)]


def cut_at_nat(
    world: World, flow: Flow, directions: Sequence[Direction], paths: list[Path]
) -> tuple[Sequence[Direction], list[Path]]:
    """The directions and paths of a flow's own side of its NAT, with the MAC addresses to set there."""
    position, onward = position_in(world, flow), flow.onward
    if flow.kind == "from-nat":
        untag = flow.key.src.mac if flow.key.src.vlan_vid else None
        return [
            each._replace(to_nat=untag) if each.reply else each._replace(from_nat=position)
            for each in directions
        ], paths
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
    return match.takes_addresses(server, client) and shares_a_rank(flow.policy, world.config)


def nat_arp_answers(world: World, flow: Flow) -> Iterator[ClassifierRule]:
    """Lets the server's switch answer for a translated address, also while the controller is away."""
    server = world.hosts.by_key.get(flow.key.dst)
    if flow.kind != "from-nat" or flow.key.addresses is None or server is None:
        return
    ours, our_mac = int(flow.key.addresses[0]), flow.key.src.mac
    for theirs in (int(address) for address in server.addresses if address.version == 4):
        yield arp_answer(server.at, Priority.RESOLVE, server.key, theirs, ours, our_mac)
