"""Learns from their frames where hosts are and which addresses they have. Forgets those that leave."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from ryu_vnf_app.controller.inventory.discovery import Discovery
from ryu_vnf_app.controller.traffic.hosts.resolution import Resolution
from ryu_vnf_app.controller.traffic.packets import drops
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.model.wiring import Endpoint, is_multicast, mac_text
from ryu_vnf_app.network.frames import Frame
from ryu_vnf_app.network.hosts import Host, HostKey
from ryu_vnf_app.network.recent import RecentFrames
from ryu_vnf_app.network.switches import Port

_LATE_S = 1  # after a move, a frame from the former port may have been sent before it
_ASK_AFTER_S = 0.2  # by then a router that has lost its address has noticed
_QUESTIONS = 3
_FLAPS, _FLAP_WINDOW_S = 4, 10


@dataclass
class _Move:
    left: Endpoint
    times: list[float] = field(default_factory=list)  # of this move and those just before it


class Learning:
    def __init__(
        self,
        world: World,
        dropped: drops.Drops,
        recent: RecentFrames,
        resolution: Resolution,
        discovery: Discovery,
    ) -> None:
        self._discovery = discovery
        self._world, self._dropped, self._recent, self._resolution = world, dropped, recent, resolution
        self._moves: dict[HostKey, _Move] = {}
        # Ports that an ambiguous frame came from, and when to ask there. The answer settles it.
        self._to_ask: dict[tuple[HostKey, Endpoint], float] = {}
        self._asked: dict[tuple[HostKey, Endpoint], float] = {}
        self._may_have_inherited_trees = True  # of an earlier controller, and of no flow of ours

    def sender(self, at: Endpoint, port: Port, frame: Frame) -> Host | None:
        """The host that sent a frame. None if the frame must be dropped."""
        world, key = self._world, HostKey(frame.headers["vlan_vid"], frame.headers["eth_src"])
        former = host = world.hosts.by_key.get(key)
        if host is None or host.at != at:
            if not (self._is_news(key, at, frame) and self._has_room(at, port, former is None)):
                return None
            if former is not None:
                self._note_move(former, at)
            host = world.hosts.add(key, at, world.now)
            for address in former.addresses if former is not None else ():
                world.hosts.claim(host, address)
        host.seen_at, host.questions = world.now, 0
        claimed, source = frame.claimed_address, frame.address("src")
        if claimed is not None and not world.book.is_translated(claimed):
            world.hosts.claim(host, claimed)
        elif source is not None and not source.is_unspecified and port.declared != "uplink":
            host.sent_from = source
        if former is None:
            world.journal.note("host", f"host {host} is at {world.port_name(at)}")
        return host

    def forget(self, host: Host, why: str) -> None:
        """Removes a host, and ends its flows."""
        world = self._world
        for flow in world.flows.of_host(host.key):
            world.flows.remove(flow)
        world.hosts.remove(host)
        world.journal.note("host", f"host {host} at {world.port_name(host.at)} {why}")

    def check_idle_hosts(self) -> None:
        """Asks those that have been quiet whether they are there, and forgets those that do not answer."""
        world = self._world
        for host in list(world.hosts.by_key.values()):
            if not world.topology.switches[host.at.dpid].connected:
                host.seen_at = world.now
            if world.now - host.seen_at < world.config.timers.host_idle_s:
                continue
            if host.questions >= _QUESTIONS:
                self.forget(host, "does not answer")
            else:
                host.questions += 1
                self._resolution.ask(host, host.at)

    def _is_news(self, key: HostKey, at: Endpoint, frame: Frame) -> bool:
        """Whether a frame shows that its sender is at this port now, and is no echo and no straggler."""
        world, move = self._world, self._moves.get(key)
        answers = frame.resolves and frame.asked_address is None and not frame.announces
        if answers and self._asked.pop((key, at), None) is not None:
            return True
        if self._recent.came_from_elsewhere(frame.data, at):
            self._dropped.report(drops.LOOPED, world.port_name(at))
        elif self._may_have_come_by_a_tree(key, frame):
            world.journal.counters["packets_dropped_late"] += 1
        elif key not in world.hosts.by_key or move is None or move.left != at or frame.announces:
            return True
        elif world.now < move.times[-1] + _LATE_S:
            world.journal.counters["packets_dropped_late"] += 1
        else:
            return True
        if (key, at) not in self._to_ask:
            self._to_ask[key, at] = world.now + _ASK_AFTER_S
            self._discovery.probe_again(at)
        return False

    def _may_have_come_by_a_tree(self, key: HostKey, frame: Frame) -> bool:
        """The switches send multicast to every edge port unseen, also into a cable that is not known yet."""
        headers = frame.headers
        if frame.resolves or not is_multicast(headers["eth_dst"]):
            return False
        if self._may_have_inherited_trees and key in self._world.hosts.by_key:
            return True
        flows = self._world.flows
        # Routers that share a MAC address send from IP addresses of their own.
        return any(
            (flow.key.src, flow.key.dst.mac, flow.key.eth_type)
            == (key, headers["eth_dst"], headers["eth_type"])
            and flow.source in (None, frame.address("src"))
            for flow in (*flows.by_host.get(key, ()), *flows.ended_multicast)
        )

    def _has_room(self, at: Endpoint, port: Port, is_new: bool) -> bool:
        hosts, limits = self._world.hosts, self._world.config.limits
        crowded = len(hosts.by_port.get(at, ())) >= limits.hosts_per_port and port.declared != "uplink"
        if crowded or (is_new and len(hosts.by_key) >= limits.hosts):
            name, key = self._world.port_name(at), "hosts_per_port" if crowded else "hosts"
            self._dropped.report(drops.OVER_LIMIT, f"hosts at {name}", what="hosts", port=name, key=key)
            return False
        return True

    def _note_move(self, host: Host, to: Endpoint) -> None:
        world = self._world
        times = [*self._moves.get(host.key, _Move(to)).times[1 - _FLAPS :], world.now]
        self._moves[host.key] = _Move(host.at, times)
        self.forget(host, f"has moved to {world.port_name(to)}")
        self._discovery.probe_again(to)
        if len(times) == _FLAPS and world.now - times[0] < _FLAP_WINDOW_S:
            mac, ports = mac_text(host.key.mac), " and ".join(map(world.port_name, sorted([host.at, to])))
            message = (
                f"MAC address {mac} keeps moving between {ports}, and its packets are dropped meanwhile. "
                "Give each interface an address of its own, and set a bond to active-backup"
            )
            world.journal.alarm("mac-flapping", mac, message, world.now + 30)

    def tick(self, clean_before: float) -> None:
        """`clean_before`: the rules that were released before then have left the switches."""
        self._may_have_inherited_trees &= clean_before == -math.inf
        self._world.flows.forget_ended(self._world.now, clean_before)
        now = self._world.now
        for key, at in [place for place, due in self._to_ask.items() if due <= now]:
            del self._to_ask[key, at]
            host = self._world.hosts.by_key.get(key)
            if host is not None and host.at != at:
                self._asked[key, at] = now
                self._resolution.ask(host, at)
        self._asked = {place: at for place, at in self._asked.items() if now - at < _LATE_S}
        self._moves = {
            key: move for key, move in self._moves.items() if now - move.times[-1] < _FLAP_WINDOW_S
        }
