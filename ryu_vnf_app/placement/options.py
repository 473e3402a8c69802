"""What every algorithm is given beside its problem, and how it refuses one."""

from __future__ import annotations

import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Callable, Optional

from ryu_vnf_app.model import InputError, Plan


class Refused(InputError):
    """The problem lies outside an algorithm's model."""


@dataclass(frozen=True)
class Options:
    time_limit: float = 10.0
    seed: int = 0
    # With an iteration limit, the result must not depend on the clock unless the time limit strikes first.
    iterations: Optional[int] = None
    # The running plan. It may name demands, links and sites that the problem no longer has.
    previous: Optional[Plan] = None
    move_cost: float = 0.0  # for each demand whose walk or instances differ from `previous`
    start_cost: float = 0.0  # for each instance that `previous` does not have
    keep: frozenset[str] = (
        frozenset()
    )  # demands that stay on their `previous` instances while those can serve
    parameters: Mapping[str, Any] = field(default_factory=dict)  # an algorithm's own settings
    progress: Optional[Callable[[str], None]] = None
    started: float = field(default_factory=time.monotonic)
    move_surcharges: Mapping[str, float] = field(default_factory=dict)  # on top of `move_cost`, by demand
    strict: bool = False  # a plan that needed the shared repair is an error
    time_s: Optional[float] = None  # in a replay, the time since its start

    def seconds_left(self) -> float:
        return self.started + self.time_limit - time.monotonic()

    def report(self, message: str) -> None:
        if self.progress is not None:
            self.progress(message)
