"""Reads the rules back from the switches, so that `trace` and `verify` also see what others put there."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any, Callable

from ryu_vnf_app.controller.admin.inspection import Inspection
from ryu_vnf_app.controller.inventory.membership import RECONNECT_S
from ryu_vnf_app.controller.loop import Controller
from ryu_vnf_app.model import status
from ryu_vnf_app.steering.tables import Table

_SWITCHES_AT_ONCE, _POLL_S, _MOST_VIOLATIONS = 8, 0.01, 100
_START_S = 2 * RECONNECT_S


def read_back(controller: Controller, pause: Callable[[float], None]) -> tuple[dict[int, Table], list[str]]:
    """The tables as they are now, and the switches that did not answer."""
    audits, switches = controller.inventory.audits, controller.world.topology.switches
    waiting = [dpid for dpid, switch in switches.items() if switch.connected]
    tables: dict[int, Table] = {}
    for at in range(0, len(waiting), _SWITCHES_AT_ONCE):
        batch = waiting[at : at + _SWITCHES_AT_ONCE]
        for dpid in batch:
            audits.audit(dpid, lambda dpid, entries: tables.__setitem__(dpid, Table(entries)))
        for _ in range(int(controller.world.config.timers.answer_s / _POLL_S)):
            if all(dpid in tables or not switches[dpid].connected for dpid in batch):
                break
            pause(_POLL_S)
    unread = [switch.id for dpid, switch in switches.items() if switch.managed and dpid not in tables]
    return dict(tables), unread


def _await_the_start(controller: Controller, pause: Callable[[float], None]) -> None:
    """Just after a restart no switch is known yet, and so no rule would break a policy."""
    world = controller.world
    for _ in range(int(_START_S / _POLL_S)):
        if world.ready or not (world.topology.switches or controller.store.state.switches):
            break
        pause(_POLL_S)
    if not world.ready:
        raise status.Conflict("nothing was verified: the controller is still waiting for its switches")


def verify(
    controller: Controller, pause: Callable[[float], None], paced: Callable[[Iterable[Any]], Iterator[Any]]
) -> status.Verification:
    _await_the_start(controller, pause)
    tables, unread = read_back(controller, pause)
    packets = 0
    violations: dict[object, status.Violation] = {}
    for violation in paced(Inspection(controller.world, tables, controller.dataplane.desired).verify()):
        packets += bool(violation)
        if isinstance(violation, status.Violation) and len(violations) < _MOST_VIOLATIONS:
            violations.setdefault((violation.policy, violation.switch, violation.rule), violation)
    return status.Verification(
        switches=len(tables),
        rules=sum(len(table.rules) for table in tables.values()),
        packets=packets,
        unread=unread,
        violations=list(violations.values()),
    )
