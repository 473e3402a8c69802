"""Judges every packet that reaches a host. It shares nothing with the controller's classifier."""

from collections import Counter, defaultdict
from functools import lru_cache
from typing import NamedTuple

from ryu_vnf_app.model.wiring import ETH_ARP, IP_VERSIONS
from ryu_vnf_app.network.frames import CONTROLLER_MAC
from ryu_vnf_app.steering.entries import SELECT_IDS
from tests.controller.boxes import Router
from tests.controller.traffic import ICMP, TCP, Client, Everyone


class Violation(AssertionError):
    pass


class Duty(NamedTuple):
    """The policy that a packet belongs to, and in which direction."""

    policy: object = None
    reply: bool = False

    @property
    def chain(self):
        return self.policy.chain[:: -1 if self.reply else 1] if self.policy else []

    @property
    def is_free(self):
        return not (self.chain or self.is_denied)

    @property
    def is_denied(self):
        return self.policy is not None and self.policy.action == "drop"

    @property
    def may_skip(self):
        return self.policy is not None and self.policy.on_failure == "bypass"

    def is_way(self, crossed):
        """Whether a packet crossed this chain and nothing else."""
        ahead = iter(self.chain)
        in_order = all(box.function in ahead and way in (None, self.reply) for box, way in crossed)
        return in_order and (self.may_skip or len(crossed) == len(self.chain))

    def is_within(self, crossed):
        ahead = (box.function for box, way in crossed if way in (None, self.reply))
        return self.may_skip or all(name in ahead for name in self.chain)


def _has_vlan(ranges, vlan_vid):
    return ranges is None or any(low <= vlan_vid & 0xFFF <= high for low, high in ranges)


def may_use(config, at, vlan_vid):
    """Whether a port has that VLAN."""
    ports = (port for each in config.switches if each.switch == at.dpid for port in each.ports)
    return all(_has_vlan(each.vlans, vlan_vid) for each in ports if each.port == at.port)


def _takes(match, datagram, any_ports):
    for nets, end in ((match.src, datagram.sender), (match.dst, datagram.receiver)):
        address = datagram.address(end)
        if nets is not None and not (address and any(address in each for each in nets.prefixes)):
            return False
    if not _has_vlan(match.vlan, datagram.vlan_vid):
        return False
    for ranges, port in ((match.src_port, datagram.src_port), (match.dst_port, datagram.port)):
        if not (any_ports or ranges is None or any(low <= port <= high for low, high in ranges)):
            return False
    ingress, at = match.ingress, datagram.sender.at
    if ingress and not (at and ingress.switch == at.dpid and ingress.port in (None, at.port)):
        return False
    hidden = any_ports and (datagram.version, datagram.fragment) == (6, "later")
    return hidden or match.proto is None or datagram.proto in match.proto


def duties(config, datagram, any_ports=False):
    """All that match, in order of precedence. What is sent to a NAT's address can only be a reply."""
    answer = datagram.answer()
    for policy in config.policies:
        if not datagram.to_alias and _takes(policy.match, datagram, any_ports):
            yield Duty(policy, False)
        if policy.symmetric and _takes(policy.match, answer, any_ports):
            yield Duty(policy, True)
    yield Duty()


_duties = {}  # each with its configuration, whose id thus stays its own


def duty(config, datagram):
    question = id(config), datagram, datagram.sender.at, datagram.receiver.at
    if question not in _duties:
        if len(_duties) > 5000:
            _duties.clear()
        _duties[question] = next(duties(config, datagram)), config
    return _duties[question][0]


def _shared_an_address(config, owed, crossed):
    """Whether all that it crossed beside its chain are taps that other policies have behind its NAT."""
    way = [box for box, _ in crossed][:: -1 if owed.reply else 1]
    nat = next((box for box in way if box.addresses and box.hands_over), None)
    if nat is None or owed.policy is None:
        return False
    behind = Counter(box.function for box in way[way.index(nat) + 1 :])
    rests = (
        each.chain[each.chain.index(nat.function) + 1 :]
        for each in config.policies
        if nat.function in each.chain
    )
    taps = {name for rest in rests for name in rest if config.functions[name].tap}
    extra = Counter(box.function for box in way) - Counter(owed.chain)
    return bool(extra) and extra.keys() <= taps and not extra - behind


def _crossed_its_chain(config, packet):
    datagram, crossed = packet.datagram, packet.crossed
    owed = duty(config, datagram)
    if owed.is_denied and not datagram.is_error:
        return False
    if datagram.is_error:
        # It retraces the packet that it is about, under whichever policy has translated that one. A policy
        # may also match the error itself.
        translating = (each for each in duties(config, datagram) if any(map(config.translates, each.chain)))
        itself = duty(config, datagram._replace(proto=ICMP))
        is_its_own_way = itself.is_way(crossed) and not itself.is_denied
        return is_its_own_way or any(each.is_within(crossed) for each in translating)
    if packet.mixed or _shared_an_address(config, owed, crossed):
        return owed.is_within(crossed)
    if not datagram.fragment:
        return owed.is_way(crossed)
    # A fragment may go the way of any policy that it could belong to, if that includes its own.
    return owed.is_within(crossed) and any(each.is_way(crossed) for each in duties(config, datagram, True))


@lru_cache(maxsize=1000)
def _splits(rule):
    if any(name == "group" and value >> 24 == SELECT_IDS >> 24 for name, value in rule.actions):
        return "split by a group"
    if any(name[:4] in ("tcp_", "udp_") and 0 < mask < 16 for name, _, mask in rule.match):
        return "split by ports"
    return None


def kinds(packet):
    datagram = packet.datagram
    yield f"IPv{datagram.version}" + " fragment" * bool(datagram.fragment)
    yield from filter(None, (_splits(rule) for _, _, rule in packet.trail))
    facts = {
        "TCP": datagram.proto == TCP,
        "tagged": datagram.vlan_vid,
        "translated": packet.alias,
        "reply through a NAT": datagram.to_alias,
        "ICMP error relayed": datagram.is_error and not packet.trail,
        "reply": any(backwards for _, backwards in packet.crossed),
        "tapped": any(box.tap for box, _ in packet.crossed),
        "one port": any(len(box.ends) == 1 and not box.tap for box, _ in packet.crossed),
        "routed": any(isinstance(box, Router) for box, _ in packet.crossed),
        "behind a router": isinstance(datagram.sender, Client),
        "released without TABLE": packet.released_without_table,
    }
    yield from (kind for kind, holds in facts.items() if holds)


class Oracle:
    def __init__(self):
        self.configs = []  # that may be in force, each with the time after which no packet may enter under it
        self.knows_all_traffic = False  # or else a test also sends frames of its own making
        self.delivered = Counter()  # by kind
        self.reached = defaultdict(set)

    def judge(self, packet, host):
        """Returns whether the packet is a datagram for this host."""
        datagram = packet.datagram
        if datagram is None:
            self._judge_other(packet, host)
            return False
        self._require(not packet.labelled, "has a label on, or the wrong type", packet, host)
        meant = packet.sent_as
        if packet.alias or datagram.to_alias:
            meant = datagram._replace(to_alias=None).frame(packet.serial, packet.alias)
        if datagram.to_alias and isinstance(datagram.sender, Client):  # it has its flow's MAC addresses
            meant = meant[:6] + datagram.sender.mac.to_bytes(6, "big") + meant[12:]
        self._require(packet.render() == meant, "is damaged", packet, host)
        self._require(host.number not in self.reached[packet.serial], "came twice", packet, host)
        self.reached[packet.serial].add(host.number)

        configs = [config for config, until in self.configs[::-1] if packet.entered_at <= until]
        ends = datagram.sender.at, host.at
        allowed = any(all(may_use(config, at, datagram.vlan_vid) for at in ends) for config in configs)
        self._require(allowed, "is of a VLAN that a port does not have", packet, host)
        if isinstance(datagram.receiver, Everyone):
            self._require(host.at != datagram.sender.at, "came back to its sender", packet, host)
            free = any(duty(config, datagram).is_free for config in configs)
            self._require(free and not packet.crossed, "is multicast of a chain", packet, host)
            self.delivered["multicast by switches" if packet.trail else "multicast by the controller"] += 1
            return True
        if host.at != datagram.receiver.at:
            plain = any(duty(config, datagram).policy is None for config in configs)
            self._require(
                plain and packet.flooded and not packet.trail, "reached the wrong host", packet, host
            )
            self.delivered["flooded"] += 1
            return False
        kept = any(_crossed_its_chain(config, packet) for config in configs)
        self._require(kept, "did not cross its chain", packet, host)
        if packet.crossed:
            self.delivered.update(set(kinds(packet)))
        return host is datagram.receiver.attached

    def _judge_other(self, packet, host):
        headers = packet.headers
        if headers["eth_src"] == CONTROLLER_MAC and "arp_op" not in headers:
            return  # its probes
        resolves = "arp_op" in headers or "ipv6_nd_target" in headers
        if resolves:
            self._require(not packet.labelled, "has a label on, or the wrong type", packet, host)
            configs = [config for config, until in self.configs if packet.entered_at <= until]
            ends = {host.at, packet.began_at} if packet.trail else {host.at}
            allowed = any(all(may_use(each, at, headers["vlan_vid"]) for at in ends) for each in configs)
            self._require(allowed or not configs, "is of a VLAN that a port does not have", packet, host)
        elif self.knows_all_traffic and headers["eth_type"] in (ETH_ARP, *IP_VERSIONS):
            self._require(False, "was sent by nobody", packet, host)

    def judge_at_instance(self, packet, box):
        if packet.datagram is not None:
            # On its way to a router or a NAT, a packet is without its host's tag.
            if (box.tap or box.addresses or isinstance(box, Router)) and not packet.headers["vlan_vid"]:
                packet = packet.copy({**packet.headers, "vlan_vid": packet.datagram.vlan_vid})
            self._require(not packet.labelled, "has a label on, or the wrong type", packet, box)

    def _require(self, holds, complaint, packet, where):
        if not holds:
            went = [(box.id, backwards) for box, backwards in packet.crossed]
            lines = [
                f"a packet {complaint}",
                f"{packet.datagram}",
                f"{packet.headers}",
                f"at {where}, after {went}",
            ]
            lines += [f"{when:.3f} s{dpid} {rule}" for when, dpid, rule in packet.trail]
            raise Violation("\n".join(lines))
