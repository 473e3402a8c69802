"""Alarms, recent events and counters. All are bounded."""

from __future__ import annotations

import logging
import math
import time
from collections import Counter, deque
from collections.abc import Callable, Iterable, Mapping
from itertools import islice
from typing import Literal

from ryu_vnf_app.model.status import Alarm, Event
from ryu_vnf_app.model.switch_names import with_names
from ryu_vnf_app.model.wiring import switch_id

log = logging.getLogger("ryu_vnf_app")
MOST_EVENTS, _MOST_ALARMS_OF_A_KIND = 1000, 100
# They exist from the start, or Prometheus would miss their first rise. `Drops` adds one for each cause.
COUNTERS = (
    *("clients_cut", "clients_moved", "connections_cut", "handovers_failed"),
    *("floods", "flows_moved", "flows_opened", "icmp_errors_relayed", "packets_in", "probes_refused"),
    *("packets_denied", "packets_dropped_flood", "packets_dropped_late", "packets_dropped_no_chain"),
    *("instances_started", "instances_stopped", "instances_updated", "link_failures", "switch_errors"),
    *("planner_failures", "plans", "plans_discarded", "reloads", "takeovers"),
    *("rules_found_changed", "rules_refused", "rules_sent", "updates", "updates_aborted"),
)


def _one_line(text: str) -> str:
    """Names come from users and switches; none may start a line of the log or steer a terminal."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


class Journal:
    """A switch's id in a message is replaced by `switch_name`."""

    def __init__(self, switch_name: Callable[[int], str] = switch_id) -> None:
        self._switch_name = switch_name
        self.events: deque[Event] = deque(maxlen=MOST_EVENTS)
        self._keep: Callable[[Event], None] = lambda _: None
        self.counters = Counter(dict.fromkeys(COUNTERS, 0))
        self.denied: Counter[str] = Counter()  # packets, by the policy whose action has dropped them
        self._alarms: dict[str, dict[str, tuple[Alarm, float]]] = {}

    def go_on_from(self, earlier: Iterable[Event], keep: Callable[[Event], None]) -> None:
        """Puts those before its own events. `keep` gets all of its own, from the first."""
        own, self.events, self._keep = self.events, deque(earlier, MOST_EVENTS), keep
        for event in own:
            self.add(event)

    def add(self, event: Event) -> None:
        """Gives it the next number."""
        number = self.events[-1].number + 1 if self.events else 1
        self.events.append(event.model_copy(update={"number": number}))
        self._keep(self.events[-1])

    def note(self, kind: str, message: str, level: Literal["info", "warning"] = "info") -> None:
        message = with_names(message, self._switch_name)
        self.add(Event(number=0, time=time.time(), level=level, kind=kind, message=message))
        log.log(logging.INFO if level == "info" else logging.WARNING, "%s", _one_line(message))

    def alarm(self, kind: str, subject: str, message: str, until: float = math.inf) -> None:
        raised = self._alarms.setdefault(kind, {})
        if subject not in raised:
            if len(raised) >= _MOST_ALARMS_OF_A_KIND:
                return
            self.note(kind, message, "warning")
        message = with_names(message, self._switch_name)
        since = raised[subject][0].since if subject in raised else time.time()
        raised[subject] = Alarm(kind=kind, subject=subject, message=message, since=since), until

    def set_alarms(self, kind: str, messages: Mapping[str, str]) -> None:
        """Makes these, by subject, the only alarms of their kind."""
        raised = self._alarms.get(kind, {})
        for subject in raised.keys() - messages.keys():
            self.note(kind, f"cleared: {raised.pop(subject)[0].message}")
        for subject, message in islice(messages.items(), _MOST_ALARMS_OF_A_KIND):
            self.alarm(kind, subject, message)

    def deny(self, policy: str, packets: int = 1) -> None:
        """That is what the operator asked for, so it raises no alarm."""
        self.counters["packets_denied"] += packets
        self.denied[policy] += packets

    def expire(self, now: float) -> None:
        for raised in self._alarms.values():
            for subject in [subject for subject, (_, until) in raised.items() if until <= now]:
                del raised[subject]

    @property
    def alarms(self) -> list[Alarm]:
        return [alarm for raised in self._alarms.values() for alarm, _ in raised.values()]
