"""A model of a switch's table, and of a packet's journey through such tables.

It serves `trace`, `verify`, and the adoption of rules after a restart.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Callable, Literal, NamedTuple, Optional

from ryu_vnf_app.model.wiring import ETH_MPLS, VLAN_PRESENT, Endpoint, Headers
from ryu_vnf_app.steering.entries import (
    CONTROLLER,
    IN_PORT,
    NORMAL,
    Actions,
    Entry,
    Group,
    Key,
    Rule,
)
from ryu_vnf_app.steering.oxm import Match

Output = tuple[int, Headers]
Taken = tuple[Rule, list[Output]]
Visible = Optional[Callable[[Rule], bool]]
_LONGEST_JOURNEY = 5000
_SET_ORDER, _FIELDS_ARE_SET = {"pop_vlan": 0, "pop_mpls": 1, "push_mpls": 2, "push_vlan": 3, "output": 5}, 4


_Shape = tuple[tuple[str, int], ...]  # the names and the masks of a match's fields


def _split(match: Match) -> tuple[_Shape, tuple[int, ...]]:
    return tuple([(name, mask) for name, _, mask in match]), tuple([value for _, value, _ in match])


class Table:
    """A lookup takes one step for each combination of fields and masks that its rules have."""

    def __init__(self, entries: Iterable[Entry] = ()) -> None:
        self.groups: dict[int, Group] = {}
        self._index: dict[_Shape, dict[tuple[int, ...], dict[Key, Rule]]] = {}
        for entry in entries:
            self.put(entry)

    @property
    def rules(self) -> list[Rule]:
        return [rule for alike in self._index.values() for rules in alike.values() for rule in rules.values()]

    def put(self, entry: Entry) -> None:
        if isinstance(entry, Rule):
            shape, values = _split(entry.match)
            self._index.setdefault(shape, {}).setdefault(values, {})[entry.key] = entry
        elif isinstance(entry, Group):
            self.groups[entry.id] = entry

    def remove(self, entry: Entry) -> None:
        if isinstance(entry, Rule):
            shape, values = _split(entry.match)
            self._index.get(shape, {}).get(values, {}).pop(entry.key, None)
        elif isinstance(entry, Group):
            self.groups.pop(entry.id, None)

    def matching(self, headers: Headers) -> list[Rule]:
        found, value_of = list[Rule](), headers.get
        for shape, alike in self._index.items():
            if rules := alike.get(tuple([value_of(name, 0) & mask for name, mask in shape])):
                found += rules.values()
        return found

    def take(self, headers: Headers, down: Container[int], bucket: int, only: Visible = None) -> Taken | None:
        """What becomes of a packet. `only` hides all other rules from it."""
        rule = max(filter(only, self.matching(headers)), key=lambda rule: rule.priority, default=None)
        return rule and (rule, self.apply(rule.actions, headers, down, bucket))

    def apply(self, actions: Actions, headers: Headers, down: Container[int], bucket: int) -> list[Output]:
        """The packets that leave. A select group takes its bucket number `bucket`."""
        outputs: list[Output] = []
        headers = dict(headers)
        for name, value in actions:
            if name == "output":
                if value != headers["in_port"]:
                    outputs.append((headers["in_port"] if value == IN_PORT else value, dict(headers)))
            elif name == "group":
                group = self.groups.get(value, Group(value, "all", ()))
                chosen = [each for each in group.buckets if each.watch_port not in down]
                if group.type != "all" and chosen:
                    chosen = [chosen[bucket % len(chosen) if group.type == "select" else 0]]
                for each in chosen:
                    outputs += self.apply(_as_action_set(each.actions), headers, down, bucket)
            else:
                _change(headers, name, value)
        return outputs


@lru_cache(maxsize=1 << 10)
def _as_action_set(actions: Actions) -> Actions:
    """What a bucket does: of each kind of action only the last, in a fixed order. A group hides an output."""
    last = dict(actions)
    if last.pop("group", None) is not None:
        last["output"] = NORMAL  # only a foreign group holds another; its packets go who knows where
    return tuple(sorted(last.items(), key=lambda action: _SET_ORDER.get(action[0], _FIELDS_ARE_SET)))


def _change(headers: Headers, name: str, value: int) -> None:
    """Tags and labels that lie under the outer one are kept as the digits of one number."""
    if name == "push_vlan":
        headers["vlans_under"] = headers.get("vlans_under", 0) << 16 | headers.get("vlan_vid", 0)
        headers["vlan_vid"] = headers.get("vlan_vid", 0) | VLAN_PRESENT
    elif name == "pop_vlan":
        headers["vlans_under"], headers["vlan_vid"] = divmod(headers.get("vlans_under", 0), 1 << 16)
    elif name == "push_mpls":
        headers["labels_under"] = headers.get("labels_under", 0) << 20 | headers.get("mpls_label", 0)
        headers["eth_type"] = ETH_MPLS
    elif name == "pop_mpls":
        headers["labels_under"], headers["mpls_label"] = divmod(headers.get("labels_under", 0), 1 << 20)
        headers["eth_type"] = value
    elif name != "meter":
        headers[name] = value


class Passage(NamedTuple):
    """What is behind a port that leads into an instance."""

    instance: str
    out_port: Optional[int]  # None: a tap
    backwards: bool = False
    rewrite: Optional[Callable[[Headers], Optional[Headers]]] = None  # it gives None to drop the packet


class Wiring(NamedTuple):
    links: Mapping[Endpoint, Endpoint]
    passages: Mapping[Endpoint, Passage]
    down: Mapping[int, Container[int]]


class Lookup(NamedTuple):
    """One table lookup of a packet's journey."""

    at: Endpoint
    rule: Rule
    passages: list[Passage]


@dataclass
class Journey:
    """All that happens to one packet and its copies."""

    lookups: list[Lookup] = field(default_factory=list)
    outcome: Literal["delivered", "controller", "dropped", "loop"] = "dropped"
    # Each copy that left the network: where, as what, and the instances that it had crossed.
    deliveries: list[tuple[Endpoint, Headers, tuple[Passage, ...]]] = field(default_factory=list)
    unmatched: int = 0  # copies that met no rule

    @property
    def passages(self) -> list[Passage]:
        return [passage for lookup in self.lookups for passage in lookup.passages]


def follow(
    tables: Mapping[int, Table],
    wiring: Wiring,
    start: Endpoint,
    headers: Headers,
    bucket: int = 0,
    only: Visible = None,
) -> Journey:
    """Pushes one packet through the tables. `only` hides all other rules from it."""
    journey = Journey()
    moving: deque[tuple[Endpoint, Headers, tuple[Passage, ...]]] = deque([(start, headers, ())])
    while moving:
        at, headers, crossed = moving.popleft()
        headers = {**headers, "in_port": at.port}
        table, down = tables.get(at.dpid) or Table(), wiring.down.get(at.dpid, ())
        if (taken := table.take(headers, down, bucket, only)) is None:
            journey.unmatched += 1
            continue
        if len(journey.lookups) == _LONGEST_JOURNEY:
            journey.outcome = "loop"
            break
        journey.lookups.append(Lookup(at, taken[0], []))
        for port, sent in taken[1]:
            out = Endpoint(at.dpid, port)
            passage = wiring.passages.get(out)
            if port == CONTROLLER:
                journey.outcome = "controller"
            elif port in down:
                continue
            elif passage is not None:
                journey.lookups[-1].passages.append(passage)
                if passage.out_port is None:  # a tap has seen the copies that leave after its own
                    crossed += (passage,)
                elif (passed := passage.rewrite(sent) if passage.rewrite else sent) is not None:
                    moving.append((Endpoint(at.dpid, passage.out_port), passed, (*crossed, passage)))
            elif out in wiring.links:
                moving.append((wiring.links[out], sent, crossed))
            else:
                journey.deliveries.append((out, sent, crossed))
    if journey.deliveries:
        journey.outcome = "delivered"
    return journey
