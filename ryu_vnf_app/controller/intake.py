"""Deals with the frames that switches hand over: learns hosts, relays ARP and broadcasts, and opens flows.

A packet of a policy is never sent to a port from here. It is held until its lane stands, and then given
back to the table of the switch where it came in.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from ipaddress import IPv4Address

from ryu_vnf_app.controller.flows import Flow, FlowKey
from ryu_vnf_app.controller.outside import Wire
from ryu_vnf_app.controller.world import World, mac_of
from ryu_vnf_app.model.wiring import TAG_TYPES, VLAN_PRESENT, Endpoint, is_multicast
from ryu_vnf_app.network import frames
from ryu_vnf_app.network.frames import ARP_REPLY, CONTROLLER_MAC, Address, Frame
from ryu_vnf_app.network.hosts import Host, HostKey
from ryu_vnf_app.network.switches import Port
from ryu_vnf_app.steering.rules import TABLE
from ryu_vnf_app.steering.terms import Term

_HOLD_S = 3
_MOST_HELD, _MOST_HELD_OF_A_PORT = 20_000, 500
_MOST_PARKED_OF_A_PORT = 16
_RECENT_S, _RESEND_S = 1, 0.1
_Kept = tuple[Endpoint, Frame, float]


class Intake:
    def __init__(self, world: World, wire: Wire) -> None:
        self._world, self._wire = world, wire
        self._counters = world.journal.counters
        self.switch_macs: set[int] = set()
        self.bounced_at: set[int] = set()  # switches that handed over a packet that their rules should take
        self._held: dict[Flow, list[_Kept]] = {}
        self._held_of: Counter[Endpoint] = Counter()
        self._held_count = 0
        self._parked: dict[Endpoint, list[_Kept]] = defaultdict(
            list
        )  # until its port or its receiver is known
        self._parked_for = -1
        self._recent: list[dict[int, Endpoint | None]] = [{}, {}]
        self._recent_since = self._resend_at = 0.0

    def _seen_before(self, data: bytes, at: Endpoint | None) -> tuple[bool, Endpoint | None]:
        """Whether this frame was relayed in the last second or two, and where it had come in."""
        key = hash(data)
        for generation in self._recent:
            if key in generation:
                return True, generation[key]
        self._recent[0][key] = at
        return False, at

    def _drop(self, why: str) -> None:
        self._counters[f"packets_dropped_{why}"] += 1

    def on_frame(
        self, at: Endpoint, port: Port, frame: Frame, relayed: bool, deadline: float | None = None
    ) -> None:
        """`relayed`: the switch has already passed it on, and this is a copy."""
        world, headers = self._world, frame.headers
        deadline = deadline or world.now + _HOLD_S
        vlan_vid, src = headers["vlan_vid"], headers["eth_src"]
        low, high = world.config.labels.bounds
        is_label = world.config.labels.kind == "vlan" and low <= vlan_vid & ~VLAN_PRESENT <= high
        if src in self.switch_macs or src == CONTROLLER_MAC:
            return
        if port.role == "new" or not world.ready or not world.topology.switches[at.dpid].usable:
            if not relayed and not is_label:
                self._park(at, frame, deadline)
        elif is_label or headers["eth_type"] in TAG_TYPES:
            self._drop("labelled")
        elif not src or is_multicast(src) or src in world.book.translated:
            self._drop("malformed")
        elif any(generation.get(hash(frame.data), at) != at for generation in self._recent):
            self._drop("looped")  # it came round over a link that is not yet known for one
        elif (sender := self._learn(at, port, frame)) is None:
            self._drop("over_limit")
        elif frame.resolves:
            self._resolve(sender, frame, relayed)
        else:
            self._forward(sender, port, frame, deadline)

    def _learn(self, at: Endpoint, port: Port, frame: Frame) -> Host | None:
        world, hosts, limits = self._world, self._world.hosts, self._world.config.limits
        key = HostKey(frame.headers["vlan_vid"], frame.headers["eth_src"])
        former = host = hosts.by_key.get(key)
        if host is None or host.at != at:
            crowded = len(hosts.by_port.get(at, ())) >= limits.hosts_per_port and port.declared != "uplink"
            if crowded or (host is None and len(hosts.by_key) >= limits.hosts):
                self._over_limit(at, "hosts")
                return None
            if former is not None:
                world.remove_host(former, f"has moved to {world.port_name(at)}")
            host = hosts.add(key, at, world.now)
            for address in former.addresses if former is not None else ():
                hosts.claim(host, address)
        host.seen_at, host.questions = world.now, 0
        claimed, source = frame.claimed_address, frame.address("src")
        if claimed is not None and not (
            isinstance(claimed, IPv4Address) and mac_of(claimed) in world.book.translated
        ):
            hosts.claim(host, claimed)
        elif source is not None and not source.is_unspecified and port.declared != "uplink":
            host.sent_from = source
        if former is None:
            world.journal.note("host", f"host {host} is at {world.port_name(at)}")
        return host

    def _over_limit(self, at: Endpoint, what: str) -> None:
        name = self._world.port_name(at)
        self._world.journal.alarm(
            "limit",
            f"{what} at {name}",
            f"too many {what}: new ones at {name} are ignored",
            self._world.now + 30,
        )

    def _resolve(self, sender: Host, frame: Frame, relayed: bool) -> None:
        world, headers, vlan_vid = self._world, frame.headers, sender.key.vlan_vid
        asked = frame.asked_address
        if isinstance(asked, IPv4Address) and not vlan_vid and mac_of(asked) in world.book.translated:
            answer = frames.arp(ARP_REPLY, mac_of(asked), int(asked), sender.key.mac, headers["arp_spa"])
            self._wire.emit(sender.at.dpid, answer, [sender.at.port])
            return
        if headers["eth_dst"] == CONTROLLER_MAC:
            return
        repeated, _ = self._seen_before(frame.data, sender.at)
        if is_multicast(headers["eth_dst"]):
            receiver = None if asked is None else world.hosts.by_address.get((vlan_vid, asked))
            # A question that is asked again had no answer where its address was last seen.
            if receiver is None or receiver is sender or repeated:
                self.flood(frame.data, sender.at)
                return
        else:
            receiver = world.hosts.by_key.get(HostKey(vlan_vid, headers["eth_dst"]))
        if receiver is None:
            self.flood(frame.data, sender.at)
        elif not relayed and receiver.at != sender.at:
            self._wire.emit(receiver.at.dpid, frame.data, [receiver.at.port])

    def flood(self, data: bytes, came_from: Endpoint | None) -> None:
        """Straight to every edge port and over no trunk, so loops cannot matter."""
        self._counters["floods"] += 1
        for dpid, switch in self._world.topology.switches.items():
            ports = [port for port in switch.edge_ports() if (dpid, port) != came_from]
            if ports and switch.usable:
                self._wire.emit(dpid, data, ports)

    def _seek(self, address: Address | None, vlan_vid: int) -> None:
        if address is not None:
            question = frames.question(address, vlan_vid)
            if not self._seen_before(question, None)[0]:
                self.flood(question, None)

    def _forward(self, sender: Host, port: Port, frame: Frame, deadline: float) -> None:
        world, headers = self._world, frame.headers
        dst = headers["eth_dst"]
        receiver = world.hosts.by_key.get(HostKey(sender.key.vlan_vid, dst))
        terms = world.book.classifier.classify(
            headers, sender.at, receiver.at if receiver else None, world.topology.is_at
        )
        policy = terms[0].policy if terms else None
        if dst in world.book.translated:
            self._answer_to_nat(sender, frame, deadline)
        elif terms and policy is None:
            self._drop("fragment")
            message = (
                f"fragments from {sender} are dropped: they could belong to policies with different chains"
            )
            world.journal.alarm("fragments", str(sender), message, world.now + 60)
        elif receiver is not None:
            if receiver is not sender and (receiver.at != sender.at or port.declared == "uplink" or terms):
                self._open(sender, receiver, port, frame, terms, deadline)
        elif is_multicast(dst):
            if policy is not None and policy.chain:
                self._drop("multicast")
            elif dst >> 4 != 0x0180C200000:  # those never leave their link
                self._seen_before(frame.data, sender.at)
                self.flood(frame.data, sender.at)
        elif dst != CONTROLLER_MAC:
            self._seek(frame.address("dst"), sender.key.vlan_vid)
            if terms:
                self._park(sender.at, frame, deadline)
            else:
                self._seen_before(frame.data, sender.at)
                self.flood(frame.data, sender.at)

    def _answer_to_nat(self, sender: Host, frame: Frame, deadline: float) -> None:
        addresses = frame.address("dst"), frame.address("src")
        for flow in self._world.flows.by_host.get(HostKey(0, frame.headers["eth_dst"]), ()):
            if flow.key.dst == sender.key and flow.key.addresses == addresses and flow.state == "pending":
                self._hold(flow, sender.at, frame, deadline)
                return
        self._drop("untranslatable")

    def _open(
        self, sender: Host, receiver: Host, port: Port, frame: Frame, terms: list[Term], deadline: float
    ) -> None:
        world, flows, limits = self._world, self._world.flows, self._world.config.limits
        policy, eth_type = terms[0].policy if terms else None, frame.headers["eth_type"]
        key = FlowKey(policy.name if policy else None, eth_type, sender.key, receiver.key)
        answer = key._replace(src=receiver.key, dst=sender.key)
        is_reply = bool(terms) and all(term.reply for term in terms)
        if world.book.nat_position(policy) is not None:
            src, dst = frame.address("src"), frame.address("dst")
            if (
                is_reply
                or sender.key.vlan_vid
                or not (isinstance(src, IPv4Address) and isinstance(dst, IPv4Address))
            ):
                self._drop("untranslatable")
                return
            key = key._replace(addresses=(src, dst))
        elif is_reply or (
            any(term.reply for term in terms) and answer in flows.by_key and key not in flows.by_key
        ):
            key = answer
        flow = flows.by_key.get(key)
        if flow is None:
            crowded = (
                len(flows.opened_by.get(sender.at, ())) >= limits.flows_per_port and port.declared != "uplink"
            )
            if crowded or len(flows.by_id) >= limits.flows:
                self._drop("over_limit")
                self._over_limit(sender.at, "flows")
                return
            ends = (sender.at, receiver.at) if key.src == sender.key else (receiver.at, sender.at)
            flow = flows.add(key, policy, *ends, world.now, sender.at)
            flow.planned_mbps = (world.first_guess_mbps(policy), 0)
            self._counters["flows_opened"] += 1
        flow.active_at = world.now
        if terms and terms[0].fragment and not flow.fragments:
            for each in filter(None, (flow, flow.onward)):
                each.fragments = True
                flows.changed[each] = None
            flow.confirmed = False
        self._hold(flow, sender.at, frame, deadline)

    def _hold(self, flow: Flow, at: Endpoint, frame: Frame, deadline: float) -> None:
        if flow.confirmed and flow.state == "dropped":
            self._drop("no_chain")
        elif flow.confirmed and flow not in self._held and not self._seen_before(frame.data, at)[0]:
            self._wire.emit(
                at.dpid, frame.data, [TABLE], at.port
            )  # it left the switch just before its rule came
        elif self._held_of[at] >= _MOST_HELD_OF_A_PORT or self._held_count >= _MOST_HELD:
            self._drop("queue_full")
        else:
            if flow.confirmed:
                self.bounced_at.add(at.dpid)
            self._held.setdefault(flow, []).append((at, frame, deadline))
            self._held_of[at] += 1
            self._held_count += 1

    def _park(self, at: Endpoint, frame: Frame, deadline: float) -> None:
        if len(self._parked[at]) < _MOST_PARKED_OF_A_PORT:
            self._parked[at].append((at, frame, deadline))
        else:
            self._drop("queue_full")

    def release(self, flow: Flow, send: bool = True) -> None:
        for at, frame, deadline in self._held.pop(flow, ()):
            self._held_of[at] -= 1
            self._held_count -= 1
            if send and flow.state == "steered" and self._world.now < deadline:
                self._seen_before(frame.data, at)
                self._wire.emit(at.dpid, frame.data, [TABLE], at.port)
            else:
                self._drop("no_chain")

    def retry_parked(self, always: bool) -> None:
        world = self._world
        if self._parked and (always or self._parked_for != world.hosts.version):
            parked, self._parked, self._parked_for = self._parked, defaultdict(list), world.hosts.version
            for at, frame, deadline in (kept for waiting in parked.values() for kept in waiting):
                port = world.topology.port(at)
                if port is not None and port.role in ("new", "edge") and world.now < deadline:
                    self.on_frame(at, port, frame, False, deadline)

    def tick(self, may_resend: bool) -> None:
        """Packets that came back from a table are tried again now and then, until their rule is mended."""
        now = self._world.now
        if now - self._recent_since >= _RECENT_S:
            self._recent, self._recent_since = [{}, self._recent[0]], now
            self._held_of += Counter()  # forgets the ports that hold nothing
        if now >= self._resend_at:
            self._resend_at = now + _RESEND_S
            for flow, kept in list(self._held.items()):
                if (flow.confirmed and may_resend) or kept[0][2] <= now:
                    self.release(flow, flow.confirmed)
        self.retry_parked(always=True)
