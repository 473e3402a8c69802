"""Keeping the time limit with algorithms that have no answer until they finish."""

from __future__ import annotations

import time
from typing import Callable

from ryu_vnf_app.model import Plan
from ryu_vnf_app.placement.options import Options


class GaveUp(Exception):
    """An algorithm cannot finish within its time or memory. The message says which part."""


class Deadline:
    def __init__(self, seconds: float) -> None:
        self._end = time.monotonic() + seconds

    def seconds_left(self) -> float:
        return self._end - time.monotonic()

    def passed(self) -> bool:
        return self.seconds_left() <= 0


def with_fallback(
    attempt: Callable[[Deadline], Plan], fallback: Callable[[], Plan], name: str, options: Options
) -> Plan:
    """The attempt's plan, or if it gives up, that of the quick algorithm `name` from the same paper.

    The quick one runs first. Its time is then also set aside for the repair of the attempt's result.
    """
    started = time.monotonic()
    spare = fallback()
    reserve = time.monotonic() - started + min(1, options.time_limit / 20)
    try:
        return attempt(Deadline(options.seconds_left() - reserve))
    except GaveUp as reason:
        return spare.model_copy(update={"notes": [f"{reason}, so {name} made this plan", *spare.notes]})
