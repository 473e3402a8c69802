"""Joins a network, functions and demands that come from different files and spell names differently."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from ryu_vnf_app.formats.faults import build, did_you_mean, shown
from ryu_vnf_app.formats.network import Entry
from ryu_vnf_app.formats.table import Column
from ryu_vnf_app.model import Demand, Function, InputError, Node

DEMAND_COLUMNS = [
    Column("src", "source from ingress origin", required=True),
    Column("dst", "destination dest target to egress", required=True),
    Column("id", "name"),
    Column("chain", "functions vnfs sfc", spills=True),
    Column(
        "rate_mbps",
        "rate mbps bandwidth bandwidth_mbps demand demand_mbps traffic traffic_mbps",
        numeric=True,
    ),
    Column("reply_mbps", "reply", numeric=True),
    Column(
        "max_delay_ms", "max_delay delay delay_ms latency latency_ms max_latency max_latency_ms", numeric=True
    ),
    Column("path", "route", spills=True),
    *(Column(flag) for flag in ("ordered", "pinned", "splittable", "best_effort", "distinct")),
]

_LIST_SEPARATOR = re.compile(r"->|[,;|>\n\N{RIGHTWARDS ARROW}]")


class Names:
    """Finds a name as it is, then by an alias, then in another letter case."""

    def __init__(self, what: str, names: Iterable[str], aliases: Mapping[str, str] | None = None) -> None:
        self.what = what
        self.names = list(names)
        self.exact = {**(aliases or {}), **{name: name for name in self.names}}
        self.folded: dict[str, set[str]] = defaultdict(set)
        for word, name in self.exact.items():
            self.folded[_fold(word)].add(name)

    def find(self, word: str) -> str:
        if word in self.exact:
            return self.exact[word]
        found = sorted(self.folded.get(_fold(word), ()))
        if len(found) == 1:
            return found[0]
        found = found or [name for name in self.names if _fold(name).startswith(f"{_fold(word)}#")]
        if found:
            raise InputError(f"{self.what} {shown(word)} could be any of {', '.join(map(shown, found[:5]))}")
        hint = did_you_mean(word, self.names) if self.names else f"; name a file of them with --{self.what}s"
        raise InputError(f"unknown {self.what} {shown(word)}{hint}")

    def find_all(self, words: str | Sequence[str]) -> list[str]:
        """From a list, or from one cell such as `fw > ids`. Spaces separate only what is no name."""
        if isinstance(words, str):
            parts = [part.strip() for part in _LIST_SEPARATOR.split(words)]
            words = [
                word for part in parts for word in ([part] if _fold(part) in self.folded else part.split())
            ]
        return [self.find(word) for word in words]


def _fold(word: str) -> str:
    # A spreadsheet turns the id 7 into 7.0.
    return re.sub(r"^(\d+)[.,]0+$", r"\1", " ".join(word.casefold().split()))


def node_names(nodes: Mapping[str, Node]) -> Names:
    """`nodes` goes by the keys of the network's file, which stay valid as aliases."""
    return Names("node", (node.id for node in nodes.values()), {key: node.id for key, node in nodes.items()})


def join_functions(entries: Iterable[Entry], nodes: Names) -> dict[str, Function]:
    functions = {}
    for fields, source, line in entries:
        name, terms = fields["name"], {key: value for key, value in fields.items() if key != "name"}
        try:
            if name in functions:
                raise InputError(f"function {shown(name)} is defined twice")
            if terms.get("sites") is not None:
                terms["sites"] = nodes.find_all(terms["sites"])
            terms["at"] = {nodes.find(site): value for site, value in terms.get("at", {}).items()}
            functions[name] = build(Function, terms)
        except InputError as error:
            raise source.error(error.cause, line) from None
    return functions


def join_demands(entries: Sequence[Entry], nodes: Names, functions: Names) -> list[Demand]:
    taken = {entry.fields["id"] for entry in entries if "id" in entry.fields}
    free_ids = (name for index in range(1, 2 * len(entries) + 1) if (name := f"d{index}") not in taken)
    demands = []
    for fields, source, line in entries:
        try:
            resolved: dict[str, Any] = {
                **fields,
                "id": fields.get("id") or next(free_ids),
                "src": nodes.find(fields["src"]),
                "dst": nodes.find(fields["dst"]),
                "chain": functions.find_all(fields.get("chain", [])),
                "path": nodes.find_all(fields["path"]) if "path" in fields else None,
            }
            demands.append(build(Demand, resolved))
        except InputError as error:
            raise source.error(error.cause, line) from None
    return demands
