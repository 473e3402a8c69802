"""A rendered path as entries, and what decides each entry's turn in an update."""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

from ryu_vnf_app.steering.entries import COUNTED, SPLIT, Entry, Key, Kind, Meter, Rule
from ryu_vnf_app.steering.oxm import port_and_macs
from ryu_vnf_app.steering.parts import Part
from ryu_vnf_app.steering.rendered_paths import RenderedPath

PathEntry = tuple[int, Entry, int]  # an entry after its switch, and before the number of its segment


class Compiled(NamedTuple):
    """A rendered path as entries. Its label rules and failover groups are parts of the shared fabric."""

    rendered: RenderedPath
    entries: list[PathEntry]
    parts: list[Part]
    follows: Hashable = None  # the name of a path that it leads into


def is_at_the_edge(entry: Entry) -> bool:
    """Whether packets reach it without any other rule of its path sending them there."""
    return isinstance(entry, Rule) and (
        entry.kind in (Kind.CLASSIFIER, Kind.RESOLVE) or bool(entry.cookie & SPLIT)
    )


def takes_a_class(entry: Entry) -> bool:
    return isinstance(entry, Rule) and bool(entry.cookie & SPLIT)


def turn(each: PathEntry) -> tuple[int, bool]:
    """The highest goes first."""
    _, entry, segment = each
    return segment, takes_a_class(entry)


def waiting_for_others(entries: list[Entry], classes_wait: bool) -> set[Key]:
    """Where both a rule and those for its classes are among these, the keys of the one kind."""
    if not any(map(takes_a_class, entries)):
        return set()
    rules = [(e, (e.cookie | SPLIT, port_and_macs(e.key))) for e in entries if isinstance(e, Rule)]
    first = {kin for rule, kin in rules if takes_a_class(rule) != classes_wait}
    return {rule.key for rule, kin in rules if takes_a_class(rule) == classes_wait and kin in first}


def is_always_fed(entry: Entry) -> bool:
    """The rule at a NAT is fed by another path. The rest of its own only empties once it is removed."""
    at_a_nat = isinstance(entry, Rule) and entry.kind == Kind.RECLASSIFIER and bool(entry.cookie & COUNTED)
    return at_a_nat or is_at_the_edge(entry)


def punts(entry: Entry) -> bool:
    return entry.kind == Kind.PUNT if isinstance(entry, Rule) else isinstance(entry, Meter)


def goes_at_once(want: Entry, have: Entry | None) -> bool:
    """Of an entry of a path. A select group is named after its buckets, so it never leads anywhere new."""
    return not isinstance(want, Rule) or want.kind == Kind.PUNT or not (have or is_at_the_edge(want))
