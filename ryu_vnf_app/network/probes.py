"""Probes that only this controller can make, and the watch on whatever they should come back through."""

from __future__ import annotations

import hmac
import struct
from typing import NamedTuple

from ryu_vnf_app.model.wiring import ETH_PROBE, Endpoint
from ryu_vnf_app.network.frames import CONTROLLER_MAC, Frame, ethernet

_BODY = struct.Struct("!QId")
_TAG_BYTES = 16
_FRESH_S = 2
_TO = 0x0276_FFFF_FFFF  # unicast, because bridges keep LLDP's group address to themselves
_SILENT_PERIODS, _LEAST_MISSES = 4, 6


class Probe(NamedTuple):
    sender: Endpoint
    sent_at: float


class Prober:
    def __init__(self, secret: bytes) -> None:
        self._secret = secret

    def _tag(self, body: bytes) -> bytes:
        return hmac.digest(self._secret, body, "sha256")[:_TAG_BYTES]

    def make(self, sender: Endpoint, now: float, payload_bytes: int = 0, vlan_vid: int = 0) -> bytes:
        body = _BODY.pack(*sender, now)
        return ethernet(
            _TO, CONTROLLER_MAC, vlan_vid, ETH_PROBE, (body + self._tag(body)).ljust(payload_bytes, b"\0")
        )

    def read(self, frame: Frame, now: float) -> Probe | None:
        """None for a probe that is forged or old."""
        body = frame.data[frame.payload_at :][: _BODY.size]
        if not hmac.compare_digest(self._tag(body), frame.data[frame.payload_at + _BODY.size :][:_TAG_BYTES]):
            return None
        dpid, port, sent_at = _BODY.unpack(body)
        return Probe(Endpoint(dpid, port), sent_at) if 0 <= now - sent_at <= _FRESH_S else None


class Watch:
    """One way through a link or an instance. It cannot fail before a probe has come through once."""

    def __init__(self) -> None:
        self.heard_at: float | None = None
        self.misses = 0
        self._sent_at: float | None = None

    def sent(self, now: float, switch_answered_at: float) -> None:
        """A probe counts as missed only if a switch has answered since: a stall is not a failure."""
        if self._sent_at is not None and switch_answered_at < self._sent_at:
            return
        if self._sent_at is not None:
            self.misses += 1
        self._sent_at = now

    def heard(self, now: float) -> None:
        self.heard_at, self.misses, self._sent_at = now, 0, None

    @property
    def suspect(self) -> bool:
        return self.heard_at is not None and 0 < self.misses < 3 * _LEAST_MISSES

    def silent(self, now: float, period_s: float) -> bool:
        if self.heard_at is None or self.misses < _LEAST_MISSES:
            return False
        return now - self.heard_at >= _SILENT_PERIODS * period_s
