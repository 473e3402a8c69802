"""Tells a full link from a dead one. Probes wait in its queue with all else, and may be dropped there.

So a link whose probes are overdue stays up while its far port goes on receiving, and its probes are waited
for much longer than others.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Optional

from ryu_vnf_app.controller.outside import PortCount
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.model.wiring import Endpoint
from ryu_vnf_app.network.counters import UNCOUNTED
from ryu_vnf_app.network.probes import LONGEST_QUEUE_S, Prober
from ryu_vnf_app.network.topology import Link

_LEAST_BYTES = 1000  # more than a neighbour's own chatter
_TRUSTED_PERIODS = 2


@dataclass
class _Watch:
    """Of one direction of a link."""

    link: Link
    received: Optional[int] = None  # bytes at the far port, when it was last seen to carry
    carried_at: float = -math.inf


class Congestion:
    def __init__(self, world: World) -> None:
        self._world, self.prober = world, Prober(LONGEST_QUEUE_S)
        self._watches: dict[Endpoint, _Watch] = {}  # by the end that sends

    def watches(self, end: Endpoint, link: Link) -> bool:
        """Call it before each probe. Returns whether the far port's counters are to be read."""
        liveness, watch = link.liveness[end], self._watches.get(end)
        if not (link.up and (liveness.suspect or liveness.misses or link.is_congested(end))):
            if self._watches.pop(end, None) is not None:
                liveness.excused = False
            return False
        if watch is None or watch.link is not link:
            watch = self._watches[end] = _Watch(link)
        self._judge(end, watch)
        return True

    def on_port_counters(self, dpid: int, readings: Sequence[PortCount]) -> None:
        received = {port: size for port, _, _, size in readings} if self._watches else {}
        for end, watch in list(self._watches.items()):
            far = watch.link.far_end(end)
            size = received.get(far.port, UNCOUNTED) if far.dpid == dpid else UNCOUNTED
            if self._world.topology.links.get(end) is not watch.link:
                del self._watches[end]
            elif size != UNCOUNTED and (watch.received is None or size < watch.received):
                watch.received = size
            elif size != UNCOUNTED and size >= (watch.received or 0) + _LEAST_BYTES:
                watch.received, watch.carried_at = size, self._world.now
                self._judge(end, watch)

    def _judge(self, end: Endpoint, watch: _Watch) -> None:
        """Frames alone are no proof for long: an ordinary switch in the link may be sending them."""
        now, liveness = self._world.now, watch.link.liveness[end]
        carries = now < watch.carried_at + _TRUSTED_PERIODS * self._world.config.timers.probe_s
        liveness.excused = carries and now < (liveness.heard_at or 0) + LONGEST_QUEUE_S
