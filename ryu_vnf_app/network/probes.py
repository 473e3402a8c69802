"""Probes that only this controller can make, and the watch on whatever they should come back through."""

from __future__ import annotations

import os
from typing import Literal, NamedTuple

from ryu_vnf_app.model.wiring import ETH_PROBE, ETH_VLAN, VLAN_PRESENT, Endpoint
from ryu_vnf_app.network.frames import CONTROLLER_MAC, ethernet

_TOKEN_BYTES = 16
_FRESH_S = 2
LONGEST_QUEUE_S = 30  # that a probe is waited for, where a link or an instance is overloaded
_TO = 0x0276_FFFF_FFFF  # unicast, because bridges keep LLDP's group address to themselves
_TO_ITSELF = 0x0276_FFFF_FFFE
_HEAD = ethernet(_TO, CONTROLLER_MAC, 0, ETH_PROBE, b"")[:14]
_TYPE, _TAG = ETH_PROBE.to_bytes(2, "big"), ETH_VLAN.to_bytes(2, "big")
_SILENT_PERIODS, _LEAST_MISSES = 2.5, 6


# OpenFlow tells neither a port's MTU nor what a cable leads through, so two forms of probe find out:
#   sized     as long as a packet of some size with a label
#   circular  addressed to its own source, so that a learning switch drops it
Form = Literal["plain", "sized", "circular"]


class Probe(NamedTuple):
    sender: Endpoint
    sent_at: float
    form: Form
    size: int = 0


def token_of(data: bytes) -> bytes | None:
    """None if the frame is no probe."""
    at = 16 if data[12:14] == _TAG else 12
    return data[at + 2 : at + 2 + _TOKEN_BYTES] if data[at : at + 2] == _TYPE else None


class Prober:
    """A probe holds just a random token, which is good for one arrival. It cannot be forged or replayed."""

    def __init__(self, fresh_s: float = _FRESH_S) -> None:
        self._fresh_s = fresh_s
        self._recent: dict[bytes, Probe] = {}
        self._older: dict[bytes, Probe] = {}
        self._recent_since = 0.0
        self._tokens: list[bytes] = []

    def make(
        self, sender: Endpoint, now: float, form: Form = "plain", mpls: bool = False, size: int = 0
    ) -> bytes:
        if now - self._recent_since > self._fresh_s:
            self._recent, self._older, self._recent_since = {}, self._recent, now
        if not self._tokens:
            stock = os.urandom(256 * _TOKEN_BYTES)
            self._tokens = [stock[at : at + _TOKEN_BYTES] for at in range(0, len(stock), _TOKEN_BYTES)]
        token = self._tokens.pop()
        self._recent[token] = Probe(sender, now, form, size)
        if form == "plain":
            return (_HEAD + token).ljust(60, b"\0")
        if form == "circular":
            return ethernet(_TO_ITSELF, _TO_ITSELF, 0, ETH_PROBE, token)
        size, tag = (size + 4, 0) if mpls else (size, VLAN_PRESENT | 1)
        return ethernet(_TO, CONTROLLER_MAC, tag, ETH_PROBE, token.ljust(size, b"\0"))

    def redeem(self, token: bytes, now: float) -> Probe | None:
        probe = self._recent.pop(token, None) or self._older.pop(token, None)
        return probe if probe is not None and now - probe.sent_at <= self._fresh_s else None


class Liveness:
    """One way through a link or an instance. It cannot fail before a probe has come through once."""

    def __init__(self) -> None:
        self.heard_at: float | None = None
        self.misses = 0
        self.excused = False  # other packets are seen to come through
        self._overdue = False
        self._sent_at: float | None = None

    def sent(self, now: float, switch_answered_at: float) -> None:
        """A probe counts as missed only if a switch has answered since: a stall is not a failure."""
        self._overdue = self._sent_at is not None
        if self._sent_at is None or switch_answered_at >= self._sent_at:
            self.misses, self._sent_at = self.misses + self._overdue, now

    def heard(self, now: float) -> None:
        self.heard_at, self.misses, self._sent_at, self._overdue = now, 0, None, False

    @property
    def suspect(self) -> bool:
        return self.heard_at is not None and self._overdue and self.misses < 3 * _LEAST_MISSES

    def silent(self, now: float, period_s: float) -> bool:
        if self.heard_at is None or self.excused or self.misses < _LEAST_MISSES:
            return False
        return now - self.heard_at >= _SILENT_PERIODS * period_s
