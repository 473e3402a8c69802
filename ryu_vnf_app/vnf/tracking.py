"""The connections that a stateful firewall or a NAT tracks. A process in its namespace does the work."""

from __future__ import annotations

import hashlib
import json
import sys
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from ipaddress import IPv4Address, ip_address
from pathlib import Path
from typing import Any

from ryu_vnf_app.model.config.match_fields import MATCH_FIELDS
from ryu_vnf_app.model.config.programs import FirewallRule
from ryu_vnf_app.vnf.conntrack.entries import TableError
from ryu_vnf_app.vnf.conntrack.filters import FAMILIES, Range, Rule
from ryu_vnf_app.vnf.conntrack.table import load
from ryu_vnf_app.vnf.driver import Connections, DriverError, Selection
from ryu_vnf_app.vnf.namespace import Namespace
from ryu_vnf_app.vnf.processes import MOST_STATE, ExitError, in_turns, locate, run
from ryu_vnf_app.vnf.rules import arrival_rules, without_table

ARRIVAL_S = 30  # the longest that packets wait for a final copy
# The worker's package is loaded by itself, without ours around it, which takes ten times as long.
_WORKER = "import sys; sys.path.append(sys.argv[1]); from conntrack.worker import main; main()"


@cache
def _library() -> object:
    return load()


def missing_library() -> str | None:
    """Why connections cannot be read on this machine, if that is so."""
    try:
        _library()
    except TableError as error:
        return str(error)
    return None


@dataclass(frozen=True)
class Tracker:
    namespace: Namespace
    folder: Path  # the instance's own
    addresses: Sequence[IPv4Address] | None  # None for a firewall
    timeout_s: float

    def check(self) -> None:
        self._ask("check")

    def connections(self) -> list[Connections]:
        return self._ask("connections")[1]

    def export_state(self, selection: Selection) -> str:
        return self._work("export", **_prefixes(selection))

    def import_state(self, state: str, final: bool) -> list[Connections]:
        head, refused = self._ask("import", state)
        self._await_arrivals(head["clients"], final)
        return refused

    def forget(self, selection: Selection) -> list[Connections]:
        address = selection.address and selection.address.packed.hex()
        rules = selection.rules and [each for rule in selection.rules for each in _plain(rule)]
        return self._ask("forget", **_prefixes(selection), address=address, rules=rules)[1]

    def enforce(self) -> list[Connections]:
        """Ends the connections that its rules refuse, or whose address it lacks."""
        return self._ask("enforce")[1]

    def _await_arrivals(self, clients: dict[str, list[Range]], final: bool) -> None:
        """Each move has a table, since several may be under way. A file shows its age."""
        name = "arriving_" + hashlib.sha256(json.dumps(clients).encode()).hexdigest()[:16]
        ages = {file.name: time.time() - file.stat().st_mtime for file in self.folder.glob("arriving_*")}
        if not final and 0 <= ages.get(name, -1) < ARRIVAL_S / 3:
            return
        gone = {name, *(other for other, age in ages.items() if age > ARRIVAL_S)}
        rules = "" if final else arrival_rules(name, clients, ARRIVAL_S)
        self.namespace.apply("".join(map(without_table, gone)) + rules)
        for other in gone:
            (self.folder / other).unlink(missing_ok=True)
        self.namespace.keep_idle_connections()  # an earlier release may have started it
        if not final:
            (self.folder / name).touch()

    def _ask(self, action: str, state: str = "", **request: Any) -> tuple[Any, list[Connections]]:
        head, *lines = self._work(action, state, **request).split("\n")
        parse, found = cache(lambda text: ip_address(bytes.fromhex(text)) if text else None), []
        for line in in_turns(lines):
            client, server, proto, port, address, number = line.split(",")
            fields: Any = (parse(client), parse(server), int(proto), int(port), parse(address), int(number))
            found.append(Connections(*fields))
        return json.loads(head), found

    def _work(self, action: str, state: str = "", **request: Any) -> str:
        request.update(action=action, folder=str(self.folder), nft=locate("nft") or "nft")
        request["addresses"] = self.addresses and [address.packed.hex() for address in self.addresses]
        command = self.namespace.entering(sys.executable, "-IS", "-c", _WORKER, str(Path(__file__).parent))
        try:
            return run(command, f"{json.dumps(request)}\n{state}", self.timeout_s, action, MOST_STATE)
        except ExitError as error:
            raise DriverError(f"`{action}` failed in {self.namespace.name}: {error.reason}") from None


def _prefixes(selection: Selection) -> dict[str, Any]:
    return {
        key: [(each.version, int(each.network_address), each.prefixlen) for each in prefixes]
        for key, prefixes in (("clients", selection.clients), ("excepted", selection.excepted))
    }


def _plain(rule: FirewallRule) -> Iterator[Rule]:
    """One for each IP version."""
    for version in rule.ip_versions:
        conditions: dict[str, Sequence[Range]] = {"family": [(FAMILIES[version],) * 2]}
        for field in (each for each in MATCH_FIELDS if each.of(rule) is not None):
            name = f"{str(field.end)[0]}port" if field.kind == "ports" else field.name
            conditions[name] = field.ranges(rule, version)
        yield rule.action == "accept", conditions
