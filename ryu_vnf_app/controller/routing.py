"""From a flow and its courses to the lane that steers it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from ipaddress import IPv4Address
from itertools import product, zip_longest

from ryu_vnf_app.controller.flows import Course, Courses, Flow, FlowKey, Steered
from ryu_vnf_app.controller.pool import Pool
from ryu_vnf_app.controller.splitting import split_of
from ryu_vnf_app.controller.world import LiveInstance, World, mac_of
from ryu_vnf_app.model.config import Policy
from ryu_vnf_app.model.config.translation import confusable
from ryu_vnf_app.model.wiring import (
    ADVERTISEMENT,
    ETH_ARP,
    ETH_IPV4,
    ETH_IPV6,
    ICMPV6,
    SOLICITATION,
    Endpoint,
)
from ryu_vnf_app.network.frames import ARP_REPLY, ARP_REQUEST, Address
from ryu_vnf_app.network.hosts import Host, HostKey
from ryu_vnf_app.network.topology import Trunk
from ryu_vnf_app.steering.classes import Split
from ryu_vnf_app.steering.classifier import applies, shares_a_rank
from ryu_vnf_app.steering.lanes import (
    Choice,
    Direction,
    Fork,
    Gate,
    Lane,
    Path,
    Step,
    Tree,
    Visit,
    closed_lane,
    make_lane,
    multicast_lane,
    plain_leg,
)
from ryu_vnf_app.steering.rules import (
    COUNTED,
    PUNT,
    Kind,
    Match,
    Priority,
    cookie,
    exact,
    intersect,
    join,
    kind_of,
)
from ryu_vnf_app.steering.terms import Term, fragment_matches, header_matches

_Matches = list[tuple[int, Match]]


class NotYet(Exception):
    """A part of the course is not there. The message says which."""


def _trunks(world: World, walk: tuple[int, ...]) -> tuple[Trunk, ...]:
    try:
        return tuple(world.topology.best[pair] for pair in zip(walk, walk[1:]))
    except KeyError:
        raise NotYet("a link of its route is down") from None


def _narrowed(found: _Matches, src: Address, dst: Address) -> _Matches:
    ends = exact(**{f"ipv{src.version}_src": int(src), f"ipv{src.version}_dst": int(dst)})
    narrowed = ((priority, intersect(match, ends)) for priority, match in found)
    return list(dict.fromkeys((priority, match) for priority, match in narrowed if match is not None))


def _own_matches(world: World, flow: Flow) -> Iterator[tuple[bool, bool, _Matches]]:
    """For each direction: whether it is opposite, whether it is of replies, and its matches."""
    key = flow.key
    if flow.policy is None:
        yield False, False, [(Term(None, False, ()).flow_priority, exact(eth_type=key.eth_type))]
        return
    terms, addresses = world.book.terms_by_direction(flow), key.addresses or key.routed
    step = 0 if key.routed is None else Priority.ROUTED_STEP
    for opposite, reply in product((False, True)[: 1 + flow.two_way], (False, True)):
        sender, receiver = (flow.dst, flow.src) if reply != opposite else (flow.src, flow.dst)
        if flow.nat is not None:
            found = _matches_behind_nat(world, flow, reply)
        else:
            found = [
                (term.flow_priority + step, term.match)
                for term in terms.get((opposite, reply), ())
                if applies(term, sender, receiver, world.topology.is_at)
            ]
        yield (
            opposite,
            reply,
            found if addresses is None else _narrowed(found, *addresses[:: -1 if reply else 1]),
        )


def _multicast_matches(world: World, flow: Flow) -> _Matches:
    """Of a policy without a chain, or of none. Its requests and replies alike are only passed on."""
    if flow.policy is None:
        return next(_own_matches(world, flow))[2]
    terms = world.book.classifier.terms_of(flow.policy.name, flow.key.eth_type)
    return [
        (term.flow_priority, term.match)
        for term in terms
        if not flow.policy.chain
        and term.target is None
        and (flow.fragments or not term.fragment)
        and applies(term, flow.src, None, world.topology.is_at)
    ]


def _matches_behind_nat(world: World, flow: Flow, reply: bool) -> _Matches:
    """Behind a NAT, a policy knows its packets by destination alone. No catch applies to them."""
    policy, book = flow.policy, world.book
    assert policy is not None
    function = policy.chain[book.nat_position(policy) or 0]
    crossing = [book.policies[name] for name in book.slots[function]]
    bare = policy.match.model_copy(update={"src": None, "src_port": None})
    found = [match for match in header_matches(bare, reply) if ("eth_type", ETH_IPV4, -1) in match]
    instance = world.instances.get(flow.nat or "")
    address = None if instance is None or instance.retired else world.translated_address(instance, policy)
    if instance is None or address is None or mac_of(address) != flow.key.src.mac:
        return []  # the address may soon stand for another chain, even at the same port
    sharing = [other for other in crossing if world.translated_address(instance, other) == address]
    if not any(confusable(policy, other, function, by_port=False) for other in sharing):
        found += dict.fromkeys(piece for match in found for piece in fragment_matches(match))
    priority = Priority.TRANSLATED + len(crossing) - crossing.index(policy)
    return [(priority, match) for match in dict.fromkeys(found)]


def directions_of(world: World, flow: Flow) -> tuple[Direction, ...]:
    """How the flow's packets are recognised, and what is owed to them. Empty if it can have none."""
    key, policy = flow.key, flow.policy
    chain = () if policy is None else (*policy.chain, policy.on_failure)
    if flow.is_multicast:
        matches = tuple(_multicast_matches(world, flow))
        return (Direction(False, matches, key.src.mac, key.dst.mac, key.policy, chain),) if matches else ()
    found = []
    for opposite, reply, own in _own_matches(world, flow):
        macs = (key.dst.mac, key.src.mac) if reply != opposite else (key.src.mac, key.dst.mac)
        if own:
            direction = Direction(reply, tuple(own), *macs, key.policy, chain)
            found.append(direction._replace(opposite=opposite, routed=key.routed is not None))
    return tuple(found)


def _opposite(world: World, course: Course, path: Path) -> Path:
    """The way of the second host's requests: through the same instances, and in the same order."""
    if not path.visits or path.visits[0].hop == path.visits[-1].hop:
        back = path.backwards()
        return back._replace(
            visits=tuple(each._replace(hop=len(path.trunks) - each.hop) for each in path.visits)
        )
    first, last, shortest = path.visits[0].hop, path.visits[-1].hop, world.topology.shortest_walk
    before, after = shortest(path.dst.dpid, course.walk[first]), shortest(course.walk[last], path.src.dpid)
    if before is None or after is None:
        raise NotYet("a link of its route is down")
    trunks = _trunks(world, before) + path.trunks[first:last] + _trunks(world, after)
    visits = tuple(each._replace(hop=each.hop - first + len(before) - 1) for each in path.visits)
    return Path(path.share, path.dst, path.src, trunks, visits)


def _delay_ms(world: World, trunks: Iterable[Trunk]) -> float:
    return sum(world.topology.links[out].delay_ms for out, _ in trunks)


def _tree(world: World, src: Endpoint) -> Tree:
    """To every other edge port that cables lead to. Branches without one are left off."""
    switches, onward = world.topology.switches, defaultdict[int, list[Trunk]](list)
    forks = []
    for trunk in reversed([None, *world.topology.tree_from(src.dpid)]):
        dpid = src.dpid if trunk is None else trunk[1].dpid
        ports = tuple(sorted(port for port in switches[dpid].edge_ports() if (dpid, port) != src))
        if ports or onward[dpid] or trunk is None:
            forks.append(Fork(dpid, ports, tuple(sorted(onward[dpid]))))
            if trunk is not None:
                onward[trunk[0].dpid].append(trunk)
    return tuple(reversed(forks))


class Router:
    def __init__(self, world: World, pool: Pool) -> None:
        self._world, self._pool = world, pool

    def courses(self, flow: Flow) -> Courses | None:
        if flow.is_planned:
            return flow.courses
        present = flow.courses[0].walk if flow.courses else ()
        walk = self._world.topology.shortest_walk(flow.src.dpid, flow.dst.dpid, present)
        flow.courses, flow.remark = ((Course(1, walk),), None) if walk else ((), "no path joins its hosts")
        return flow.courses

    def closed(self, flow: Flow, directions: tuple[Direction, ...]) -> Lane:
        """Drops a flow in the switch, which still counts it, and spares the controller its packets."""
        path = Path(1, flow.src, flow.dst, ())
        own = [
            each for each in directions if flow.key.addresses is None or each.reply == (flow.nat is not None)
        ]
        lane = make_lane(own, [path], flow.key.src.vlan_vid, flow.key.eth_type, opposite=[path.backwards()])
        return closed_lane(lane)

    def open(self, flow: Flow, directions: tuple[Direction, ...], courses: Courses) -> tuple[Lane, Steered]:
        """Raises NotYet. It starts the instances that are missing."""
        world, key = self._world, flow.key
        if flow.is_multicast:
            tree = _tree(world, flow.src)
            everywhere = Path(1, flow.src, flow.src, tuple(trunk for fork in tree for trunk in fork.trunks))
            lane = multicast_lane(directions[0], flow.src, tree, key.src.vlan_vid, key.eth_type)
            return lane, Steered(directions, courses, (everywhere,))
        position = None if key.addresses is None else world.book.nat_position(flow.policy)
        courses, split = self._split(flow, courses)
        crossed = [
            [self._pool.require(c.instance, c.function, each.walk[c.hop]) for c in each.calls]
            for each in courses
        ]
        paths = [self._path(flow, course, instances) for course, instances in zip(courses, crossed)]
        ways = list(directions)
        if flow.nat is not None:
            ways = [each if each.reply else each._replace(from_nat=position) for each in ways]
        elif paths[0].visits and paths[0].visits[-1].position == position:
            nat, visit, path = crossed[0][-1], paths[0].visits[-1], paths[0]
            assert nat is not None and nat.dpid is not None
            address = self._link_onward(flow, nat, courses[0], path)
            paths = [
                Path(
                    1, flow.src, Endpoint(nat.dpid, nat.ports[0]), path.trunks[: visit.hop], path.visits[:-1]
                )
            ]
            ways = [
                each._replace(from_nat=position) if each.reply else each._replace(to_nat=mac_of(address))
                for each in ways
            ]
        else:
            world.flows.link(flow, None)
            if position is not None and self._fits_both_ways(flow):  # it bypasses the NAT
                ways = [each for each in ways if not each.reply]
        opposite = tuple(_opposite(world, *each) for each in zip(courses, paths)) if flow.two_way else ()
        for path, other in zip(paths, opposite):
            flow.spent_ms = max(flow.spent_ms, _delay_ms(world, other.trunks) - _delay_ms(world, path.trunks))
        lane = make_lane(ways, paths, key.src.vlan_vid, key.eth_type, split, opposite)
        lane += (*self._arp_answers(flow), *self._catches_at_nat(flow, lane))
        return lane, Steered(directions, courses, tuple(paths), split, opposite)

    def _split(self, flow: Flow, courses: Courses) -> tuple[Courses, Split | None]:
        """The courses that get connections, and which. Without a split, a hash decides between several."""
        if flow.policy is None or len(courses) == 1:
            return courses, None
        method = self._world.book.split_method(flow.policy, self._world.topology)
        if method != "ports":
            return courses if method == "hash" else (courses[0]._replace(share=1),), None
        split = split_of(self._world, flow, courses)
        used = sorted(set(split.routes))
        return tuple(courses[n] for n in used), split._replace(routes=tuple(map(used.index, split.routes)))

    def _fits_both_ways(self, flow: Flow) -> bool:
        """Whether a translated flow's answers would be requests themselves, on the level of its replies."""
        assert flow.policy is not None and flow.key.addresses is not None
        match, (client, server) = flow.policy.match, flow.key.addresses
        ends = (match.src, server), (match.dst, client)
        swapped = all(net is None or address in net for net, address in ends)
        return swapped and shares_a_rank(flow.policy, self._world.config)

    def _catches_at_nat(self, flow: Flow, lane: Lane) -> Iterator[Gate]:
        """The catches of a policy with `ingress` know its clients by MAC address, and a NAT loses that."""
        if flow.nat is not None or flow.key.addresses is None:
            return
        world, (client, server) = self._world, flow.key.addresses
        for gate in lane:
            if gate.cookie & COUNTED and kind_of(gate.cookie) == Kind.EXIT and gate.in_port is not None:
                lowest, place = min(gate.matches)[0], exact(in_port=gate.in_port)
                found = [
                    (term.catch_priority, join(term.match, place))
                    for term in world.book.classifier.terms
                    if term.target is not None
                    and term.catch_priority > lowest
                    and ("eth_type", ETH_IPV4, -1) in term.match
                    and applies(term, flow.dst, flow.src, world.topology.is_at)
                ]
                if matches := tuple(_narrowed(found, server, client)):
                    yield gate._replace(matches=matches, cookie=cookie(Kind.GUARD), choices=())

    def _arp_answers(self, flow: Flow) -> Iterator[Gate]:
        """Lets the server's switch answer for a translated address, also while the controller is away."""
        server = self._world.hosts.by_key.get(flow.key.dst)
        if flow.nat is None or flow.key.addresses is None or server is None:
            return
        ours, our_mac, mac, (dpid, port) = (
            int(flow.key.addresses[0]),
            flow.key.src.mac,
            server.key.mac,
            server.at,
        )
        for theirs in (int(address) for address in server.addresses if address.version == 4):
            question = exact(eth_type=ETH_ARP, eth_src=mac, arp_op=ARP_REQUEST, arp_spa=theirs, arp_tpa=ours)
            answer = {"eth_src": our_mac, "arp_sha": our_mac, "arp_spa": ours, "arp_op": ARP_REPLY}
            answer.update(eth_dst=mac, arp_tha=mac, arp_tpa=theirs)
            rule = Priority.RESOLVE, join(question, exact(in_port=port, vlan_vid=0))
            back = Choice(1, tuple(answer.items()), (Step(dpid, port),))
            yield Gate(dpid, port, (rule,), cookie(Kind.RESOLVE), (back,), 0, ETH_ARP)

    def _path(self, flow: Flow, course: Course, instances: list[LiveInstance | None]) -> Path:
        visits = []
        for call, instance, position in zip(course.calls, instances, self._positions(flow, course)):
            if instance is None or not instance.works or instance.retired:
                state = "cannot be started yet" if instance is None else f"is {instance.phase}"
                raise NotYet(f"instance {call.instance} {'is down' if state == 'is running' else state}")
            visits.append(
                Visit(call.hop, position, instance.ports, self._world.config.functions[call.function].tap)
            )
        return Path(course.share, flow.src, flow.dst, _trunks(self._world, course.walk), tuple(visits))

    def _positions(self, flow: Flow, course: Course) -> list[int]:
        """Where in the policy's chain each call stands. It refuses a course that would break the promise."""
        policy, nat = flow.policy, self._world.book.nat_position(flow.policy)
        if policy is None or flow.key.routed is not None:
            return []
        first = nat + 1 if nat is not None and flow.nat is not None else 0
        ahead = iter(list(enumerate(policy.chain))[first:])
        positions = [next((at for at, name in ahead if name == call.function), -1) for call in course.calls]
        last = nat if nat is not None and flow.nat is None else len(policy.chain) - 1
        whole = positions == list(range(first, last + 1))
        past_nat = nat in positions[:-1]
        if -1 in positions or past_nat or not (whole or policy.on_failure == "bypass"):
            raise NotYet("its chain has changed")
        return positions

    def _link_onward(self, flow: Flow, nat: LiveInstance, course: Course, path: Path) -> IPv4Address:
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
        delay = _delay_ms(world, path.trunks[: path.visits[-1].hop])
        delay += sum(world.config.functions[call.function].delay_ms for call in course.calls)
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
        self, flow: Flow, directions: tuple[Direction, ...], steered: Steered | None = None
    ) -> bool:
        """Whether the lane that a flow has may stay while a better one is not ready."""
        world, steered = self._world, steered or flow.steered
        if steered.directions != directions:
            return False
        for course, path in zip(steered.courses, steered.paths):
            for call, visit in zip_longest(course.calls, path.visits):
                instance = world.instances.get(call.instance)
                if instance is None or instance.function != call.function:
                    return False
                # A path does not visit a NAT, but ends there.
                if instance.ports != visit.ports if visit else instance.ports[:1] != (path.dst.port,):
                    return False
                # A NAT's successor may need its addresses, and so cannot start before it is given up.
                ends_now = instance.retired and (instance.appliance or instance.addresses)
                if instance.dpid != course.walk[call.hop] or ends_now:
                    return False
        for out, arrival in (trunk for path in steered.paths + steered.opposite for trunk in path.trunks):
            link = world.topology.links.get(out)
            if link is None or link.far_end(out) != arrival or not world.topology.switches[out.dpid].usable:
                return False
        return True

    def resolution_lane(self, dpid: int, host: Host) -> Lane:
        """Takes ARP and neighbour discovery from a switch's edge to one host; the controller gets a copy."""
        walk = self._world.topology.shortest_walk(dpid, host.at.dpid)
        if walk is None:
            return ()
        leg = plain_leg(Path(1, Endpoint(dpid, 0), host.at, _trunks(self._world, walk)))
        arp = [exact(arp_tpa=int(address)) for address in host.addresses if address.version == 4]
        discovery = [
            exact(ip_proto=ICMPV6, icmpv6_type=SOLICITATION, ipv6_nd_target=int(address))
            for address in host.addresses
            if address.version == 6 and self._world.topology.switches[dpid].abilities.icmpv6_type
        ]
        if discovery:
            discovery.append(exact(ip_proto=ICMPV6, icmpv6_type=ADVERTISEMENT, eth_dst=host.key.mac))
        # Addressed to the host itself, the frame also tells a later controller whose lane this is.
        first, gates = (*PUNT, ("eth_dst", host.key.mac)), []
        for eth_type, found in ((ETH_ARP, arp), (ETH_IPV6, discovery)):
            common = exact(eth_type=eth_type, vlan_vid=host.key.vlan_vid)
            rules = tuple((Priority.RESOLVE, join(common, match)) for match in found)
            if rules:
                mark = cookie(Kind.RESOLVE)
                gates.append(
                    Gate(dpid, None, rules, mark, (Choice(1, first, leg),), host.key.vlan_vid, eth_type)
                )
        return tuple(gates)
