"""Picks the leader: the controller whose lease the key `leader` hangs on.

A leader renews its lease, and then reads that the key is still its own. That lets it act for `lease_s` from
when it began to ask. etcd's leases last whole seconds, at least two, and are removed up to half a second
late. So a standby does not wait for that: it takes the key once the lease has not been renewed for `lease_s`.
It then looks at the old lease once more before it acts. A renewal that it missed before taking the key shows
now, and one that comes later is followed by a read that tells the old leader to stop.
"""

from __future__ import annotations

import math
import random
import socket
import time
from dataclasses import dataclass
from typing import Literal, Optional

from pydantic import BaseModel, Field, ValidationError

from ryu_vnf_app.cluster.etcd import Etcd, Stored
from ryu_vnf_app.cluster.history import CLOCK_SLACK_MS, generation_after, generation_in
from ryu_vnf_app.model.errors import RunError

_POLL_S, _RENEWALS_IN_A_LEASE = 0.1, 6


def clock() -> float:
    """It also counts the time for which the machine was suspended."""
    return time.clock_gettime(time.CLOCK_BOOTTIME)


class Leader(BaseModel):
    """What the key says."""

    version: Literal[1] = 1
    generation: int
    lease_s: float = Field(gt=1, allow_inf_nan=False)
    machine: str
    url: Optional[str]

    def __str__(self) -> str:
        return f"{self.url} (on {self.machine})" if self.url else f"on {self.machine}"


@dataclass
class Tenure:
    """One spell as the leader. Once it has lapsed, nothing revives it."""

    generation: int
    revision: int  # of the key
    until: float
    follows: int = 0  # the generation before its own

    def holds(self) -> bool:
        return clock() < self.until

    def end(self) -> None:
        self.until = -math.inf


def _etcd_seconds(lease_s: float) -> int:
    return math.ceil(lease_s)


class _Silence:
    """Watches another's lease. etcd gives what is left in whole seconds, so 0 is the one sharp reading."""

    def __init__(self, etcd: Etcd, lease: int, lease_s: float) -> None:
        self._etcd, self.lease = etcd, lease
        self._beyond_s = lease_s - (_etcd_seconds(lease_s) - 1)
        self._since, self._asked_at = math.inf, -math.inf

    def is_long_enough(self) -> bool:
        asked_at = clock()
        left = self._etcd.seconds_left(self.lease)
        if left > 0:
            self._since = math.inf
        elif self._since == math.inf or clock() - self._asked_at >= 1:  # a renewal could hide in such a gap
            self._since = clock()
        self._asked_at = asked_at
        return left < 0 or asked_at - self._since >= self._beyond_s


class Election:
    """Call `step` again and again, `pause_s` apart."""

    def __init__(self, etcd: Etcd, lease_s: float, url: str | None) -> None:
        self._etcd, self._lease_s, self._url = etcd, lease_s, url
        self._lease = 0  # ours, while we hold or try to take the key
        self._former: _Silence | None = None
        self.leader: Leader | None = None
        self.tenure: Tenure | None = None
        self._follows = 0
        # What etcd has made of our lease, if that is more. It grants at least 1.5 times its election timeout.
        self.lengthened_s: int | None = None
        self.stands = True  # whether to take the key when it is free

    @property
    def pause_s(self) -> float:
        if self.tenure is not None:
            return self._lease_s / _RENEWALS_IN_A_LEASE
        return _POLL_S

    def step(self) -> None:
        """Raises RunError."""
        if self.tenure is not None and not self.tenure.holds():
            self.resign()
        if self._lease and self._keep():
            return
        self.resign()
        key = self._read()
        if key is not None and self.leader is not None:
            if self._former is None or self._former.lease != key.lease:
                self._former = _Silence(self._etcd, key.lease, self.leader.lease_s)
            if not self._former.is_long_enough():
                return
            self.leader = None
        if self.stands:
            self._claim(key)
            self._keep()

    def resign(self) -> None:
        if self.tenure is not None:
            self.tenure.end()
        lease, self._lease, self.tenure = self._lease, 0, None
        if lease:
            self.leader = None
            self._etcd.revoke(lease)

    def _read(self) -> Stored | None:
        key = self._etcd.get("leader")
        try:
            self.leader = key and Leader.model_validate_json(key.value)
        except ValidationError:
            self.leader = None
            raise RunError("the key `leader` in etcd is damaged, or was written by a newer release") from None
        return key

    def _keep(self) -> bool:
        """Whether the key is ours."""
        until, lease = clock() + self._lease_s, self._lease
        key = self._read() if self._etcd.renew(lease) else None
        if key is None or self.leader is None or not key.lease == lease == self._lease:
            return False
        if self.tenure is not None:
            self.tenure.until = until if self.tenure.holds() else -math.inf
        elif self._former is None or self._former.is_long_enough():
            self._former, self.tenure = (
                None,
                Tenure(self.leader.generation, key.revision, until, self._follows),
            )
        return True

    def _claim(self, key: Stored | None) -> None:
        last = self._etcd.get("generation")
        self._follows = generation_in(last)
        generation = generation_after(self._follows)
        if generation > generation_after(0) + CLOCK_SLACK_MS:  # a change that etcd has lost may have had it
            generation += random.randrange(1000)
        leader = Leader(
            generation=generation, lease_s=self._lease_s, machine=socket.gethostname(), url=self._url
        )
        self._lease, granted_s = self._etcd.grant(_etcd_seconds(self._lease_s))
        self.lengthened_s = granted_s if granted_s > _etcd_seconds(self._lease_s) else None
        self._etcd.change(
            {"leader": key.revision if key else 0, "generation": last.revision if last else 0},
            {"leader": leader.model_dump_json().encode(), "generation": b"%d" % generation},
            leases={"leader": self._lease},
        )
