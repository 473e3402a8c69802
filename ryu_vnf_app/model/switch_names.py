"""The names of a switch: its label in the layout, its bridge's name, and its datapath id."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import NamedTuple, Optional

from ryu_vnf_app.model.config.values import parse_switch
from ryu_vnf_app.model.wiring import switch_id

# Also that of a switch's side node in the live problem, but not one in a path or in an instance's id.
_ID = re.compile(r"(?<![\w/])([0-9a-f]{16})(?:/wired)?(?!\w|-\d{1,9}\b)")


class Names(NamedTuple):
    shown: str
    accepted: frozenset[str]  # as well as the datapath id


@lru_cache(maxsize=1 << 12)
def as_word(name: str) -> str:
    """A name as it stands in an instance's id: `São Paulo` is `Sao_Paulo`. Dashes part the id itself."""
    letters = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    return re.sub(r"[^A-Za-z0-9.]+", "_", letters).strip("_")[:32]


@lru_cache(maxsize=1 << 12)
def _is_name(text: str) -> bool:
    """`7` is not: it means datapath id 7."""
    try:
        return parse_switch(text) == text
    except ValueError:
        return False


def possible_names(bridge: str, label: str | None) -> set[str]:
    """Switches that have none of these in common can be named one by one."""
    return {bridge, label or "", as_word(label or ""), as_word(bridge)} - {""}


def name_switches(given: Mapping[int, tuple[str, Optional[str]]]) -> dict[int, Names]:
    """From each switch's bridge and label. It is shown by the first of label, bridge and id that only it has.

    A bridge's name never comes to mean another switch, since a policy may rely on it.
    """
    bridges = {bridge for bridge, _ in given.values()}
    accepted = {}
    for dpid, (bridge, label) in given.items():
        others = possible_names(bridge, label)
        accepted[dpid] = frozenset([bridge, *(n for n in others if n not in bridges and _is_name(n))])
    holders = Counter(name for names in accepted.values() for name in names)
    found = {}
    for dpid, (bridge, label) in given.items():
        own = (name for name in (label, bridge) if name and name in accepted[dpid] and holders[name] == 1)
        found[dpid] = Names(next(own, switch_id(dpid)), accepted[dpid])
    return found


def with_names(text: str, name_of: Callable[[int], str]) -> str:
    """For a text of the planner or of steering, which know switches only by their ids."""
    return _ID.sub(lambda found: name_of(int(found[1], 16)), text)
