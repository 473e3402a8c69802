"""Keeps a controller from leading while there are signs of newer policies than it has.

Nobody then sets up new flows. That does less harm than a packet which skips a chain that was asked for.
"""

from __future__ import annotations

import time
from collections.abc import Mapping
from typing import Literal

from ryu_vnf_app.cluster.history import CLOCK_SLACK_MS, FileMark, History, Version, short_hash
from ryu_vnf_app.model.config import Config
from ryu_vnf_app.model.wiring import switch_id

Finding = Literal["known", "lost", "from a wrong clock"]


def mark_of(config: Config, given_at: float) -> FileMark:
    text = config.model_dump_json(include={"groups", "policies"}, exclude_defaults=True)
    return FileMark(short_hash(text), given_at)


def judge(history: History, generation: int, accepted: int = 0) -> Finding:
    """What it means that a switch has seen this generation. Those up to `accepted` are given up."""
    if generation > max(history.latest, time.time_ns() // 10**6) + CLOCK_SLACK_MS:
        return "from a wrong clock"
    return "known" if history.has(generation) or generation <= max(history.waived, accepted) else "lost"


def lost_generation(version: Version, seen: Mapping[int, int], accepted: int) -> str | None:
    """`seen` is by datapath id. A switch that is new to the cluster may have seen another cluster's."""
    witnesses = seen.keys() & set(version.state.switches)
    lost = [
        (seen[dpid], dpid) for dpid in witnesses if judge(version.history, seen[dpid], accepted) == "lost"
    ]
    if not lost:
        return None
    generation, dpid = max(lost)
    return (
        f"switch {switch_id(dpid)} has seen generation {generation}, which etcd has lost, so policies may be "
        "missing. Start the controller that led last. If its state_dir is gone too, start this one with "
        f"`cluster.accept_generation: {generation}`"
    )


def is_outdated(own: FileMark, history: History) -> bool:
    """Whether a leader has had other policies, from a later file. A time in the future says nothing."""
    newest = history.file
    if newest is None or newest.digest == own.digest:
        return False
    return own.given_at < newest.given_at <= time.time() + CLOCK_SLACK_MS / 1000
