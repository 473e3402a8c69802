"""Wherever connections must be cut, an event says whose, how many and why."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Optional

from ryu_vnf_app.controller.bindings.table import Binding
from ryu_vnf_app.controller.journal import Journal
from ryu_vnf_app.vnf.driver import Connections

_NAMED = 5


class Cuts:
    """Gathers those of one cause, so that a failure makes one event and not one for each client."""

    def __init__(self) -> None:
        # By place and cause, each client with its connections. None: its function does not count them.
        self._pending: dict[tuple[str, str], dict[str, Optional[int]]] = {}

    def add(self, where: str, cause: str, clients: Iterable[tuple[str, int | None]]) -> None:
        for client, number in clients:
            known = self._pending.setdefault((where, cause), {})
            before = known.get(client, 0)
            known[client] = None if number is None or before is None else before + number

    def of_bindings(self, instance: str, cause: str, bindings: Iterable[Binding]) -> None:
        counted = ((str(each), each.connections or None) for each in bindings if each.may_have_connections)
        self.add(f"instance {instance}", cause, counted)

    def of_connections(self, instance: str, cause: str, ended: Iterable[Connections]) -> None:
        self.add(f"instance {instance}", cause, ((str(each.client), each.number) for each in ended))

    def report(self, journal: Journal) -> None:
        pending, self._pending = self._pending, {}
        for (where, cause), clients in pending.items():
            total = sum(filter(None, clients.values()))
            busiest = sorted(clients, key=lambda client: (-(clients[client] or 0), client))[:_NAMED]
            whose = ", ".join(f"{each} ({clients[each]})" if clients[each] else each for each in busiest)
            if len(clients) > _NAMED:
                whose += f" and {len(clients) - _NAMED} more clients"
            how_many = f"{total} connection{'s' * (total != 1)}"
            if None in clients.values():
                how_many = f"at least {how_many}" if total else "any connections"
            journal.counters["connections_cut"] += total
            journal.counters["clients_cut"] += len(clients)
            journal.note("cut", f"cut at {where}: {how_many} of {whose}, because {cause}", "warning")
