"""From a flow and its courses to the lane that steers it."""

from __future__ import annotations

from collections.abc import Iterator
from ipaddress import IPv4Address
from itertools import zip_longest

from ryu_vnf_app.controller.arp_lanes import nat_arp_answers
from ryu_vnf_app.controller.directions import between
from ryu_vnf_app.controller.flows import Course, Courses, Flow, FlowKey, Steered
from ryu_vnf_app.controller.pool import Pool
from ryu_vnf_app.controller.rulebook import mac_of
from ryu_vnf_app.controller.splitting import split_of
from ryu_vnf_app.controller.walks import NotYet, delay_ms, multicast_tree, opposite_path, trunks_along
from ryu_vnf_app.controller.world import LiveInstance, World
from ryu_vnf_app.model.config import Policy
from ryu_vnf_app.model.wiring import (
    ETH_IPV4,
    Endpoint,
)
from ryu_vnf_app.network.hosts import HostKey
from ryu_vnf_app.steering.classes import Split
from ryu_vnf_app.steering.classifier import applies, shares_a_rank
from ryu_vnf_app.steering.lanes import (
    Direction,
    Gate,
    Lane,
    Path,
    Visit,
    closed_lane,
    make_lane,
    multicast_lane,
)
from ryu_vnf_app.steering.rules import (
    COUNTED,
    Kind,
    cookie,
    exact,
    join,
    kind_of,
)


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
            tree = multicast_tree(world, flow.src)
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
        opposite = tuple(opposite_path(world, *each) for each in zip(courses, paths)) if flow.two_way else ()
        for path, other in zip(paths, opposite):
            flow.spent_ms = max(flow.spent_ms, delay_ms(world, other.trunks) - delay_ms(world, path.trunks))
        lane = make_lane(ways, paths, key.src.vlan_vid, key.eth_type, split, opposite)
        lane += (*nat_arp_answers(world, flow), *self._catches_at_nat(flow, lane))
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
                if matches := tuple(between(found, server, client)):
                    yield gate._replace(matches=matches, cookie=cookie(Kind.GUARD), choices=())

    def _path(self, flow: Flow, course: Course, instances: list[LiveInstance | None]) -> Path:
        visits = []
        for call, instance, position in zip(course.calls, instances, self._positions(flow, course)):
            if instance is None or not instance.works or instance.retired:
                state = "cannot be started yet" if instance is None else f"is {instance.phase}"
                raise NotYet(f"instance {call.instance} {'is down' if state == 'is running' else state}")
            visits.append(
                Visit(call.hop, position, instance.ports, self._world.config.functions[call.function].tap)
            )
        return Path(course.share, flow.src, flow.dst, trunks_along(self._world, course.walk), tuple(visits))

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
        delay = delay_ms(world, path.trunks[: path.visits[-1].hop])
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
