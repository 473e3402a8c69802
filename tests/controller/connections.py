"""The connections that stateful instances hold, and the judge of whether one was cut.

A connection lives from the first request that a stateful function sees. Each later packet must find its
state in whichever instance it reaches. It is excused only if that state went with an instance that failed,
or if its own policy has changed.
"""

from collections import Counter
from dataclasses import dataclass
from ipaddress import IPv4Address
from itertools import permutations
from math import inf
from typing import NamedTuple, Optional

from ryu_vnf_app.model.wiring import IP_VERSIONS, TCP
from ryu_vnf_app.network.hosts import HostKey
from ryu_vnf_app.vnf.driver import Connections

_LAG_S = 0.3  # of a switch behind its confirmation
_RECORDING_S = 1  # for a new binding to be stored
_NOTICING_S = 3  # for the controller to notice that the switches have turned to a standby


class Cut(AssertionError):
    pass


class Key(NamedTuple):
    request: tuple  # a Datagram
    function: str
    occurrence: int = 0
    alias: Optional[tuple] = None  # of its client, behind a NAT

    @property
    def client(self):
        return self.alias.ip if self.alias else self.request.address(self.request.sender)

    def report(self, address: Optional[IPv4Address] = None):
        request = self.request
        return Connections(
            self.client, request.address(request.receiver), request.proto, request.port, address
        )


@dataclass(eq=False)
class Life:
    """Of one connection at one function. A copy of its state is the same object in another instance."""

    duties: tuple
    last_at: object  # the box that it crossed last
    opened_at: float
    over: bool = False
    alias: Optional[tuple] = None  # that a NAT gave it first
    missed_at: Optional[float] = None  # since when its packets have come to a standby that lacks it


def is_selected(selection, found, src_port):
    if not any(found.client in each for each in selection.clients):
        return False
    if any(found.client in each for each in selection.excepted) or selection.address not in (
        None,
        found.address,
    ):
        return False
    for rule in selection.rules or ():
        ports = (rule.dst_port, found.port), (rule.src_port, src_port)
        in_range = all(not ranges or any(a <= port <= b for a, b in ranges) for ranges, port in ports)
        if (
            in_range
            and rule.proto in (None, (found.proto,))
            and (rule.dst is None or found.server in rule.dst)
        ):
            return rule.action == "drop"
    return selection.rules is None


class Ledger:
    """`duty` gives a datagram's policy under a configuration."""

    def __init__(self, net, duty):
        self.net, self.duty, self.lives = net, duty, {}
        self.judging = False  # or else instances only keep their state
        self.counts = Counter()
        self._being_left = {}  # boxes out of use, with until when former rules may still lead there
        self._standing_by = {}  # instances and their standbys, with until when the switches may know them
        self._recorded_before, self.rules_lost_at = 0.0, -inf

    def _duties(self, request):
        """None while configurations that disagree about it may be in force."""
        ways = request, request.answer()
        first, *others = ([self.duty(config, way) for way in ways] for config, _ in self.net.oracle.configs)
        return first if all(each == first for each in others) else None

    def _key(self, box, packet, backwards):
        datagram = packet.datagram.connection
        before = [each for each, _ in packet.crossed]
        if backwards:
            request = datagram.answer()
            alias = None if box.addresses or any(each.addresses for each in before) else datagram.to_alias
        else:
            request, alias = datagram, packet.alias if not box.addresses else None
        config = self.net.oracle.configs[-1][0]
        owed = self.duty(config, request)
        if backwards and self.duty(config, request.answer()).policy is not owed.policy:
            return None  # only a policy's own replies are promised the instances of its requests
        occurrence = sum(each.function == box.function for each in before)
        times = owed.chain.count(box.function)
        if times > 1 and "nat" in owed.chain:
            return None
        key = Key(request, box.function, times - 1 - occurrence if backwards else occurrence, alias)
        turned = key._replace(request=request.answer())
        both_ways = (
            owed.policy
            and owed.policy.symmetric
            and "nat" not in owed.chain
            and self.duty(config, turned.request) == owed
        )
        return turned if both_ways and turned in self.lives and key not in self.lives else key

    def cross(self, box, packet, backwards):
        """Returns whether the packet passes."""
        datagram = packet.datagram
        if datagram is None or datagram.fragment or datagram.is_error or backwards is None:
            return True
        if (key := self._key(box, packet, backwards)) is None:
            return True
        if self._is_given_up(box) or self._began_on_a_former_route(packet):  # such rules are on their way out
            return box.state.get(key) is self.lives.get(key)
        life = self.lives.get(key)
        if life is not None and box.addresses:
            life.alias = life.alias or life.last_at.connections.get(key.request, [None])[0]
            if backwards and datagram.to_alias != life.alias:  # it is for an earlier one with these ports
                return True
        if life is not None and not life.over and box.state.get(key) is not life:
            lag_s = _LAG_S * (self.net.now <= self._being_left.get(box, 0))
            if packet.entered_at < life.opened_at + lag_s:  # it went by rules from before this one
                return False
            if self._is_on_its_way(box, key, life) or self._is_yet_to_be_fetched(box, key, life):
                self.counts["waited for a copy"] += 1
                return False
            self._cut(key, life, f"reached {box.id} without its state")
        if life is not None and not life.over:
            self.counts["moved"] += life.last_at is not box
            self.counts["went on"] += 1
            life.last_at, life.missed_at = box, None
        elif not backwards:
            duties = self._duties(key.request)
            doomed = duties is None or self._has_failed(box) or self.net.now <= self._being_left.get(box, 0)
            self.lives[key] = box.state[key] = Life(duties, box, self.net.now, over=doomed)
        return True

    def _is_given_up(self, box):
        instance = self.net.controller and self.net.controller.world.instances.get(box.id)
        return bool(instance and (instance.retired or instance.is_overdue(self.net.now)))

    def _began_on_a_former_route(self, packet):
        """Of a split flow. The instance that it has crossed may now lead on to those of another class.

        Or it did so until now, and its switch has lagged behind the confirmation of the new rule.
        """
        crossed = {box.id for box, _ in packet.crossed}
        if not crossed or self.net.controller is None:
            return False
        datagram, world = packet.datagram, self.net.controller.world
        number = (datagram.port ^ datagram.src_port) >> 1 & 7 if datagram.proto == TCP else 0
        flows = world.flows.by_host.get(HostKey(datagram.vlan_vid, datagram.sender.mac), ())
        policy = self.duty(world.config, datagram).policy
        ways = [
            {stop.instance for stop in flow.path.class_routes[number].stops}
            for flow in flows
            if flow.path.rendering.split and flow.policy == policy
            if datagram.receiver.mac in (flow.key.src.mac, flow.key.dst.mac)
            if IP_VERSIONS[flow.key.eth_type] == datagram.version
        ]
        tables = self.net.switches
        lagged = any(tables[dpid].entries.get(rule.key) != rule for _, dpid, rule in packet.trail)
        return any(lagged or not crossed <= way for way in ways)

    def _is_on_its_way(self, box, key, life):
        """Whether an instance that hands over has it, and a move between that and this one is under way."""
        boxes = [b for b in self.net.boxes.values() if b.hands_over and b.state.get(key) is life]
        controller = self.net.controller
        if controller is None or not controller.world.ready:
            return bool(boxes)
        transit = controller.world.bindings.in_transit
        unknown = (b for b in boxes if getattr(controller.world.instances.get(b.id), "unsurveyed", True))
        return any(b.id in bundle.leftovers for bundle in transit for b in (*boxes, box) if boxes) or any(
            unknown
        )

    def _is_yet_to_be_fetched(self, box, key, life):
        """An instance and its standby lack each other's newest connections, until the next copy."""
        holders = (b for b in self.net.boxes.values() if b.hands_over and b.state.get(key) is life)
        pairs = (pair for each in holders for pair in permutations((each.id, box.id)))
        if not any(self.net.now <= self._standing_by.get(pair, 0) for pair in pairs):
            return False
        life.missed_at = life.missed_at or self.net.now
        return self.net.now < life.missed_at + _NOTICING_S

    def _cut(self, key, life, how):
        if self.judging:
            chains = [(each.policy.name, each.chain) for each in life.duties if each.policy]
            raise Cut(f"at {self.net.now:.3f}, a connection of {life.last_at.id} {how}\n{key}\n{chains}")
        life.over = True

    def lose(self, box, keys, how):
        """An instance gives up state."""
        for key in keys:
            life = box.state.pop(key)
            elsewhere = any(other.state.get(key) is life for other in self.net.boxes.values())
            if not (life.over or elsewhere):
                self._cut(key, life, f"was lost when {box.id} {how}")

    def _has_failed(self, box):
        net = self.net
        return box.hung or not all(net.switches[end.dpid].ports.get(end.port) for end in box.ends)

    def _excused_at(self, box):
        """The keys of the connections that the controller cannot help cutting.

        An instance that it cannot reach, it must go round: with the state if it can have it, or else without.
        """
        world = self.net.controller and self.net.controller.world
        instance = world.instances.get(box.id) if world else None
        if self._has_failed(box):
            return box.state
        if instance is None or instance.phase != "running" or not world.ready:
            return ()
        if instance.retired == "it died" or instance.is_overdue(self.net.now + 0.1):
            return box.state
        if box.hands_over:
            return ()
        if box.addresses and instance.retired:  # a NAT that owns its addresses cannot change their meaning
            return box.state
        if instance.fault is not None:
            return box.state
        apart = self._apart_from(box)
        return apart and [
            key for key in box.state if {key.request.sender.at, key.request.receiver.at} & apart
        ]

    def _apart_from(self, box):
        """The ports of the hosts that the controller knows no way to."""
        if self.net.controller is None or not self.net.controller.world.ready:
            return set()
        part_of = self.net.controller.world.topology.part_of
        own = part_of.get(box.ends[0].dpid, "none")
        return {host.at for host in self.net.hosts.values() if part_of.get(host.at.dpid) != own}

    def _unrecorded_at(self, box):
        """Those of talks so young that only the rules knew of them."""
        if box.hands_over:
            return []

        def talk(key):
            request = key.request
            return {request.sender, request.receiver}, request.version, request.vlan_vid, key.occurrence

        living = [(key, life) for key, life in box.state.items() if not life.over]
        known = [(talk(key), life.duties) for key, life in living if life.opened_at < self._recorded_before]
        return [key for key, life in living if (talk(key), life.duties) not in known]

    def excuse(self):
        """Call it after anything that may have changed the network, or what the controller knows of it."""
        controller = self.net.controller
        ready = controller and controller.world.ready
        if ready:
            self._recorded_before = self.net.now - _RECORDING_S
            self._follow_standbys(controller)
        forgotten = not ready and self.rules_lost_at >= self._recorded_before
        functions = self.net.oracle.configs[-1][0].functions
        for box in [each for each in self.net.boxes.values() if functions[each.function].keeps_state]:
            for key in [*self._excused_at(box), *(self._unrecorded_at(box) if forgotten else ())]:
                box.state[key].over = True
            if box.hands_over:
                continue
            if forgotten or self._has_failed(box) or self._is_given_up(box) or self._apart_from(box):
                self._being_left[box] = inf
            elif self._being_left.get(box) == inf and controller and controller.settled:
                self._being_left[box] = self.net.now + _LAG_S

    def _follow_standbys(self, controller):
        """The switches go on failing over to a former one until all have their new rules."""
        instances = controller.world.instances.values()
        present = {(each.id, each.standby.id): inf for each in instances if each.standby and each.hands_over}
        former = [pair for pair, until in self._standing_by.items() if until == inf and pair not in present]
        if former and controller.settled and all(each.connected for each in self.net.switches.values()):
            present.update(dict.fromkeys(former, self.net.now + _LAG_S))
        self._standing_by.update(present)

    def excuse_mistaken(self, nat, requests):
        """Of connections that are ended for their address, those that pass for another policy's.

        A fragment shows no ports, and a NAT does not know in which of its client's VLANs a connection is.
        """
        config = self.net.oracle.configs[-1][0]

        def is_mistaken(request):
            twins = (request._replace(vlan_vid=each) for each in request.sender.attached.vlans)
            by_fragment = nat.connections[request][1]
            return by_fragment or any(self.duty(config, each) != self.duty(config, request) for each in twins)

        self.close(set(filter(is_mistaken, requests)))

    def follow_policies(self):
        self.lives = {key: life for key, life in self.lives.items() if not life.over}
        for key, life in self.lives.items():
            life.over = self._duties(key.request) != life.duties

    def close(self, requests):
        for box in self.net.boxes.values():
            box.connections = {key: each for key, each in box.connections.items() if key not in requests}
            for key, life in box.state.items():
                life.over |= key.request in requests

    def close_all(self):
        self.lives.clear()
        for box in self.net.boxes.values():
            box.state.clear()
            box.connections.clear()
