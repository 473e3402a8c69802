"""The process that does one action on the table of the namespace that it runs in.

Its input is a line of JSON, and for `import` the state after it. It answers `export` with the state, and the
other actions with a line of JSON and then a line for each group of connections.
"""

from __future__ import annotations

import fcntl
import gc
import json
import os
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any

from .entries import ENDED, IDLE_S, INET, TCP, WITH_PORTS, Entry, TableError
from .expectations import Taken, merge_expectations
from .filters import Clients, Rules
from .merge import merge
from .state import State, decode, encode
from .table import Table

Request = dict[str, Any]


def main() -> None:
    gc.disable()  # it would walk over all entries again and again
    request = json.loads(sys.stdin.readline())
    try:
        sys.stdout.write(_ACTIONS[request["action"]](Table(), request))
    except (TableError, OSError) as error:
        sys.exit(str(error))
    sys.stdout.flush()
    os._exit(0)  # without freeing each entry


def _report(entries: Iterable[Entry], **head: Any) -> str:
    groups: Counter[tuple[int, int, bytes, bytes, bytes, bytes]] = Counter()
    for entry in entries:
        if not entry.closed:
            family, proto, client, server, _, port = entry.request
            groups[family, proto, client, server, port if proto in WITH_PORTS else b"", entry.address] += 1
    lines = [json.dumps(head)]
    for (family, proto, client, server, port, address), count in groups.items():
        size, number = 4 if family == INET else 16, int.from_bytes(port, "big")
        lines.append(f"{client[:size].hex()},{server[:size].hex()},{proto},{number},{address.hex()},{count}")
    return "\n".join(lines)


def _changing(request: Request) -> Taken:
    """Waits for the worker of a controller that was killed. The lock lasts until this process ends."""
    fcntl.flock(os.open(request["folder"], os.O_RDONLY), fcntl.LOCK_EX)
    return Taken(os.path.join(request["folder"], "expectations.json"))


def _allowed(request: Request) -> Callable[[Entry], bool]:
    """Whether this NAT has a connection's address, or this firewall's rules accept it."""
    if request["addresses"] is not None:
        addresses = set(map(bytes.fromhex, request["addresses"]))
        return lambda entry: entry.address in addresses

    @cache
    def rules() -> Rules:
        from .firewall import read_rules  # slow to load, and a repeated copy does not need it

        return read_rules(request["nft"])

    return lambda entry: not entry.address and rules().accept(entry.request)


def _check(table: Table, request: Request) -> str:
    table.expectations()
    return _report([])


def _connections(table: Table, request: Request) -> str:
    return _report(table.entries())


def _export(table: Table, request: Request) -> str:
    clients = Clients.of(request["clients"], request["excepted"])
    # Expectations first: one that is used meanwhile is then in the copy as a connection.
    expectations = [each for each in table.expectations() if each.master in clients]
    entries = [each for each in table.entries() if each.request in clients and each.identity != ENDED]
    return encode(State(clients, entries, expectations, time.time()))


def _import(table: Table, request: Request) -> str:
    state, taken = decode(sys.stdin.read()), _changing(request)
    refused = merge(table, state.entries, _allowed(request))
    merge_expectations(table, state, taken)
    return _report(refused, clients=state.clients.ranges)


def _forget(table: Table, request: Request) -> str:
    taken, clients = _changing(request), Clients.of(request["clients"], request["excepted"])
    entries = [entry for entry in table.entries() if entry.request in clients]
    if request["address"] is not None:
        entries = [entry for entry in entries if entry.address.hex() == request["address"]]
    if request["rules"] is not None:
        rules = Rules(request["rules"])
        entries = [entry for entry in entries if not rules.accept(entry.request)]
    taken.forget(entry.original for entry in entries if entry.details.helper)
    return _report([entry for entry in entries if table.delete(entry)])  # with their expectations


def _enforce(table: Table, request: Request) -> str:
    """Ends the connections that the instance would not let in now."""
    _changing(request)
    allowed, ended = _allowed(request), []
    for entry in table.entries():
        if entry.identity == ENDED:
            if allowed(entry):
                table.delete(entry)
        elif not entry.closed and not allowed(entry):
            ended.append(entry)
    masters = {entry.original for entry in ended}
    for expectation in table.expectations():
        if expectation.master in masters:
            table.unexpect(expectation)
    for entry in ended:
        if entry.original[1] == TCP and not entry.address:
            # Without an entry, its next packet could pass as a new connection: that of an FTP transfer
            # does, and so does the server's where both ends enter at the first port.
            table.update(entry, entry._replace(identity=ENDED, timeout=min(entry.timeout, IDLE_S)))
        else:
            table.delete(entry)
    return _report(ended)


_ACTIONS = {
    "check": _check,
    "connections": _connections,
    "export": _export,
    "import": _import,
    "forget": _forget,
    "enforce": _enforce,
}
