"""One measured run: a lab for the scenario, its traffic, and the result with its notes."""

from __future__ import annotations

import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Optional

from mininet_topos.lab.session import Session, run_session
from mininet_topos.playback.hosts import PACKET_MBIT
from mininet_topos.playback.player import Player
from mininet_topos.playback.staging import config_of, left_out, shape_of
from mininet_topos.playback.tally import Tally
from ryu_vnf_app.model.base import Record
from ryu_vnf_app.model.errors import RunError
from ryu_vnf_app.model.replay import Run
from ryu_vnf_app.replay.meter import summarise
from ryu_vnf_app.replay.scenario import Period, Scenario

NAME = "measured"
_PACKETS_PER_S = 2000  # which two cores send, forward in userspace and follow, beside the planner
_KEPT_UP = 0.99
# Is given the dashboard's address. What it yields is told how many steps are made.
Watch = Callable[[Optional[str]], AbstractContextManager[Callable[[int], None]]]


class Outcome(Record):
    run: Run
    error: Optional[str]  # about packets that arrived without having crossed their chain


def _offered_mbps(scenario: Scenario, period: Period) -> float:
    return sum(mbps * (1 + flow.reply) for flow, mbps in zip(scenario.flows, period.mbps))


def fitting_shrink(scenario: Scenario) -> float:
    peak_mbps = max(_offered_mbps(scenario, period) for period in scenario.periods())
    return float(f"{peak_mbps / (_PACKETS_PER_S * PACKET_MBIT):.2g}")


def packets_due(scenario: Scenario, shrink: float) -> float:
    mbit = sum(_offered_mbps(scenario, period) * period.duration_s for period in scenario.periods())
    return mbit / (shrink * PACKET_MBIT)


def _shortfalls(scenario: Scenario, shrink: float, tally: Tally) -> Iterator[str]:
    due = packets_due(scenario, shrink)
    if tally.sent < _KEPT_UP * due - 2 * len(scenario.flows):  # each direction may owe part of a packet
        yield f"the senders could not keep up, and sent {tally.sent / due:.1%} of the trace: raise --shrink"
    if tally.without_room:
        yield f"the switches could not keep up, and dropped {tally.without_room} packets: raise --shrink"
    if tally.untracked:
        yield (
            f"{tally.untracked} of {tally.sent} packets arrived but were not seen all along their way, "
            "and are missing from loads and cost"
        )


def _skipping(scenario: Scenario, tally: Tally) -> str | None:
    for number, _ in tally.skipped.most_common(1):
        flow = scenario.flows[number]
        return (
            f"{sum(tally.skipped.values())} packets arrived without having crossed their chain, "
            f"most of them between {flow.pair[0]} and {flow.pair[1]} ({', '.join(flow.policy.chain)})"
        )
    return None


def outcome_of(scenario: Scenario, shrink: float, tally: Tally, has_netem: bool, seconds: float) -> Outcome:
    if not tally.sent:
        raise RunError("the hosts sent no packet")
    steps, by_routes = tally.steps()
    error = _skipping(scenario, tally)
    notes = [*filter(None, [error]), *_shortfalls(scenario, shrink, tally), *left_out(scenario, has_netem)]
    if any(step.delay_ms for step in by_routes):
        delay_ms = summarise(by_routes).delay_ms
        notes.append(f"by the problem's own delays, the routes that the packets took have {delay_ms:.4g} ms")
    run = Run(name=NAME, kind="measured", summary=summarise(steps), steps=steps, notes=notes, seconds=seconds)
    return Outcome(run=run, error=error)


def measure(
    scenario: Scenario, shrink: float, watch: Watch, manager: str | None = None, kernel: bool | None = None
) -> Outcome | int:
    """With the rates divided by `shrink`. A lab that fails says why, and returns its exit status."""
    with tempfile.TemporaryDirectory(prefix="vnfctl-") as folder:
        config, result = Path(folder, "config.json"), Path(folder, "outcome.json")
        config.write_text(config_of(scenario, shrink).model_dump_json(exclude_defaults=True), "utf-8")

        def work(session: Session) -> int:
            if not session.wait_until_ready():
                raise RunError("the controller has not learned the whole network in a minute")
            began = time.monotonic()
            with watch(session.url) as stepped:
                tally = Player(session, scenario, shrink).play(stepped)
            seconds = round(time.monotonic() - began, 2)
            outcome = outcome_of(scenario, shrink, tally, session.network.has_netem, seconds)
            result.write_text(outcome.model_dump_json(), "utf-8")
            return 0

        status = run_session(config, shape_of(scenario), work, manager, kernel)
        return status or Outcome.model_validate_json(result.read_bytes())
