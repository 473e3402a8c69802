"""Turns the switches' counters into the rates of flows, and into the loads of ports."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping

from ryu_vnf_app.controller.outside import PortCount, RuleCount
from ryu_vnf_app.controller.traffic.flow import Flow
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.model.wiring import Endpoint
from ryu_vnf_app.network.counters import UNCOUNTED, SlowCounter, lacks_bytes
from ryu_vnf_app.network.rates import NEGLIGIBLE_MBPS, Rate
from ryu_vnf_app.steering.classes import CLASSES
from ryu_vnf_app.steering.desired import Place
from ryu_vnf_app.steering.entries import Key

# What a counted rule stands for: a flow, whether it runs from its second host to its first, and a class.
Counted = tuple[Flow, bool, int]
_USUAL_PACKET_BYTES = 1000.0
_SIZE_MEMORY = 0.7  # the weight that earlier readings keep in the mean size of a switch's packets


class _PortMeter:
    __slots__ = ("bytes", "packets", "rate", "slow")

    def __init__(self, packets: int, size: int, now: float) -> None:
        self.packets, self.bytes, self.rate, self.slow = packets, size, Rate(), SlowCounter(now)
        self.rate.add(0, now)


class Metering:
    def __init__(self, world: World, counted: Mapping[Place, Counted]) -> None:
        self._world, self.counted = world, counted
        self.policy_bytes = Counter[str]()
        self._totals: dict[int, dict[Key, int]] = defaultdict(dict)  # bytes, or packets where there are none
        self._fresh: dict[int, dict[Key, int]] = defaultdict(dict)
        self._denied: dict[int, dict[Key, int]] = defaultdict(dict)  # packets, of the rules that drop
        self._freshly_denied: dict[int, dict[Key, int]] = defaultdict(dict)
        self._slow: dict[int, dict[Key, SlowCounter]] = defaultdict(dict)
        self._ports: dict[int, dict[int, _PortMeter]] = defaultdict(dict)
        self._sizes: dict[int, tuple[float, float]] = {}  # packets and bytes that a switch has sent of late

    def on_counters(self, dpid: int, readings: Iterable[RuleCount], last: bool) -> None:
        world, switch, fresh = self._world, self._world.topology.switches[dpid], self._fresh[dpid]
        refresh_s, slow = switch.counter_refresh_s, self._slow[dpid]
        for key, packets, size in readings:
            owner = self.counted.get((dpid, key))
            if owner is None:
                continue
            if owner[0].is_denied and packets != UNCOUNTED:
                self._count_denied(owner[0], (dpid, key), packets)
            if switch.counts_bytes and lacks_bytes(packets, size):
                switch.counts_bytes = False
                self._totals[dpid].clear()
                fresh.clear()
            total = fresh[key] = size if switch.counts_bytes else packets
            if total == UNCOUNTED:  # nothing says that it is idle
                owner[0].active_at = world.now
                continue
            known = self._totals[dpid].get(key)
            # A counter restarts when its rule is replaced. A first reading only sets the starting point.
            gained: float = total if known is None or total < known else total - known
            if gained:
                self._note_activity(*owner[:2])
            gained *= 1 if switch.counts_bytes else self._packet_bytes(dpid)
            if gained and (known is not None or not owner[0].is_adopted):
                self._count_for_policy(owner[0], gained)
            gained *= known is not None
            if not refresh_s:
                self._book(owner, gained)
                continue
            counter = slow.setdefault(key, SlowCounter(world.now, new=known is None))
            if (spread := counter.spread(gained, world.now, refresh_s)) is not None:
                self._book(owner, spread)
        if last:
            self._totals[dpid] = self._fresh.pop(dpid)
            self._denied[dpid] = self._freshly_denied.pop(dpid, {})
            self._slow[dpid] = {key: each for key, each in slow.items() if key in fresh}

    def _count_denied(self, flow: Flow, place: Place, packets: int) -> None:
        """A rule that replaces another goes on with its counter, so then a first reading counts nothing."""
        dpid, key = place
        if flow.confirmed and flow.path.state == "dropped":
            known = self._denied[dpid].get(key, packets if key in self._totals[dpid] else 0)
            self._freshly_denied[dpid][key] = packets
            self._world.journal.deny(flow.key.policy or "", packets - known if packets >= known else packets)
        elif key in self._denied[dpid]:
            self._freshly_denied[dpid][key] = self._denied[dpid][key]

    def _count_for_policy(self, flow: Flow, size: float) -> None:
        """Behind a NAT or a router, packets are met for a second time."""
        if flow.key.policy and flow.kind not in ("from-nat", "exempted") and flow.path.state == "steered":
            self.policy_bytes[flow.key.policy] += round(size)

    def _note_activity(self, flow: Flow, backwards: bool) -> None:
        flow.active_at = self._world.now
        host = self._world.hosts.by_key.get(flow.hosts(backwards)[0])
        if host is not None:
            host.seen_at, host.questions = self._world.now, 0

    def _book(self, owner: Counted, gained: float) -> None:
        flow, backwards, number = owner
        flow.load.rates[backwards].add(gained, self._world.now)
        if flow.path.rendering.split is None:
            flow.load.class_rates = ()
        else:
            flow.load.class_rates = flow.load.class_rates or tuple(Rate() for _ in range(CLASSES))
            flow.load.class_rates[number].add(gained, self._world.now)

    def _packet_bytes(self, dpid: int) -> float:
        packets, size = self._sizes.get(dpid, (0, 0))
        return size / packets if packets >= 1 else _USUAL_PACKET_BYTES

    def on_port_counters(self, dpid: int, readings: Iterable[PortCount]) -> None:
        now, before, meters = self._world.now, self._ports[dpid], {}
        refresh_s = self._world.topology.switches[dpid].counter_refresh_s
        all_packets, all_bytes = (_SIZE_MEMORY * each for each in self._sizes.get(dpid, (0, 0)))
        for port, packets, size, _ in readings:
            if lacks_bytes(packets, size):
                continue
            meter = before.get(port)
            if meter is None or size < meter.bytes:
                meters[port] = _PortMeter(packets, size, now)
                continue
            gained = size - meter.bytes
            all_packets, all_bytes = all_packets + max(0, packets - meter.packets), all_bytes + gained
            meters[port], meter.packets, meter.bytes = meter, packets, size
            spread = meter.slow.spread(gained, now, refresh_s) if refresh_s else gained
            if spread is not None:
                meter.rate.add(spread, now)
        self._ports[dpid], self._sizes[dpid] = meters, (all_packets, all_bytes)

    def sent_mbps(self, end: Endpoint) -> float | None:
        """None if the port's counters do not tell."""
        meter = self._ports[end.dpid].get(end.port)
        if meter is None or not meter.rate.known or not meter.bytes:
            return None
        return meter.rate.mbps if meter.rate.mbps > NEGLIGIBLE_MBPS else 0.0  # probes alone
