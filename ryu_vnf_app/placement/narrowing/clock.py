"""Sharing the time limit with the steps that follow an algorithm."""

from __future__ import annotations

from ryu_vnf_app.placement.options import Options


class GaveUp(Exception):
    """An algorithm cannot finish within its time or memory. The message says which part."""


def seconds_for_search(options: Options) -> float:
    """The time left, less a fifth of the limit for a fallback and the repair step."""
    return options.seconds_left() - options.time_limit / 5
