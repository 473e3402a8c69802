"""Rules, groups and meters as plain values, and the cookies that mark ours."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Mapping
from functools import lru_cache
from ipaddress import IPv4Address, IPv6Address
from typing import NamedTuple, Union

from ryu_vnf_app.model.wiring import VLAN_PRESENT, mac_text
from ryu_vnf_app.steering.oxm import EXACT, Field, Match, match_of

Action = tuple[str, int]  # an operation, or the name of a field to set, and its argument
Actions = tuple[Action, ...]

IN_PORT, TABLE, NORMAL, FLOOD, ALL, CONTROLLER, LOCAL, ANY = range(0xFFFFFFF8, 0x100000000)
PUNT: Actions = (("output", CONTROLLER),)
_PORT_NAMES = dict(
    zip(range(IN_PORT, ANY), ["IN_PORT", "TABLE", "NORMAL", "FLOOD", "ALL", "CONTROLLER", "LOCAL"])
)


class Priority:
    """All lie below Open vSwitch's default of 32768, so rules for unmanaged ports can go above them."""

    MISS = 2  # Ryu's example applications take every rule of priority 1 for their own
    LEVELS = 100  # four for each level of the classifier: punt rule, throttle, reply, request
    # Added to a flow's priority, these lead into the level above, which the classifier keeps free.
    SPLIT_STEP, EXEMPTED_STEP = 2, 4
    TRANSLATED = 20000
    DISCOVERY = 26000
    RESOLVE = 26002
    LEG_ARP = 26004  # above the punt rules for a routed appliance's ARP
    PROBE = 27000
    LABEL = 28000
    UNMANAGED = 30000


class Kind:
    """What a rule is for. That decides when in an update it may come and go."""

    PUNT = 1  # hands packets to the controller, or drops them
    LABEL = 2  # carries a labelled packet one hop
    CLASSIFIER = 3  # lets a flow in at the edge
    RECLASSIFIER = 4  # picks a flow up where it leaves an instance
    RESOLVE = 5  # takes ARP and neighbour discovery to a known host


# A cookie is: 16 bits of owner, 4 flags, 4 of kind, 40 of meaning.
OWNER, OWNER_MASK = 0x7E6F << 48, 0xFFFF << 48
_OWNER_AND_KIND = OWNER_MASK | 0xF << 40
COUNTED, REPLY = 1 << 45, 1 << 44
OPPOSITE = 1 << 46  # for the connections of a two-way flow in which its two hosts swap roles
SPLIT = 1 << 47  # takes one class of connections out of the classifier rule just below it
MEANING = (1 << 40) - 1
# Group and meter ids have no cookie; ours are those with these top bytes, and this range.
FAILOVER_IDS, SELECT_IDS = 0x7E << 24, 0x7F << 24
METER_IDS = range(1000, 1064)


def cookie(kind: int, meaning: int = 0, flags: int = 0) -> int:
    return OWNER | flags | kind << 40 | meaning


def kind_of(value: int) -> int:
    """The kind of the rule with this cookie, or 0 if it is not ours."""
    return value >> 40 & 0xF if value & OWNER_MASK == OWNER else 0


def runs_backwards(value: int) -> bool:
    """Whether the rule with this cookie takes packets from a flow's second host to its first."""
    return bool(value & REPLY) != bool(value & OPPOSITE)


def digest(*parts: object) -> int:
    """40 bits that are the same in every process."""
    return int.from_bytes(hashlib.blake2b(repr(parts).encode(), digest_size=5).digest(), "big")


# What names an entry in its switch. For a group or a meter, that is a negative number and its id.
Key = Union[bytes, tuple[int, int]]


class Rule(NamedTuple):
    """A flow entry. `keys.rule_key` makes its key from its priority and its match."""

    key: bytes
    actions: Actions
    cookie: int

    @property
    def priority(self) -> int:
        return self.key[0] << 8 | self.key[1]

    @property
    def match(self) -> Match:
        return match_of(self.key)

    @property
    def kind(self) -> int:
        value = self.cookie  # `kind_of`, without the cost of a call
        return value >> 40 & 0xF if value & OWNER_MASK == OWNER else 0

    def __str__(self) -> str:
        fields = [_show_field(*field) for field in self.match]
        head = ",".join([f"cookie={self.cookie:#x}", f"priority={self.priority}", *fields])
        return f"{head} actions={_show_actions(self.actions)}"


class Bucket(NamedTuple):
    actions: Actions
    weight: int = 0
    watch_port: int = ANY


class Group(NamedTuple):
    id: int
    type: str
    buckets: tuple[Bucket, ...]

    @property
    def key(self) -> Key:
        return -1, self.id

    def __str__(self) -> str:
        buckets = "".join(f",bucket={_show_actions(bucket.actions)}" for bucket in self.buckets)
        return f"group_id={self.id},type={self.type}{buckets}"


class Meter(NamedTuple):
    id: int
    packets_per_s: int

    @property
    def key(self) -> Key:
        return -2, self.id

    def __str__(self) -> str:
        return f"meter={self.id},pktps,rate={self.packets_per_s}"


Entry = Union[Rule, Group, Meter]


def rules_of_kind(entries: Iterable[Entry], *kinds: int) -> list[Rule]:
    """Several times as quick as asking each rule for its `kind`."""
    wanted = {cookie(kind) for kind in kinds}
    return [each for each in entries if isinstance(each, Rule) and each.cookie & _OWNER_AND_KIND in wanted]


def is_ours(entry: Entry) -> bool:
    if isinstance(entry, Rule):
        return entry.kind != 0
    if isinstance(entry, Group):
        return entry.id & 0xFF000000 in (FAILOVER_IDS, SELECT_IDS)
    return entry.id in METER_IDS


@lru_cache(maxsize=1 << 11)
def exact(**fields: int) -> Match:
    """Cached, so that the many rules at one port or of one host share these fields."""
    return tuple(sorted((name, value, EXACT) for name, value in fields.items()))


def join(*parts: Iterable[Field]) -> Match:
    """One match from parts that have no field in common."""
    return tuple(sorted([field for part in parts for field in part]))


def without(match: Match, *names: str) -> Match:
    return tuple(field for field in match if field[0] not in names)


def values(match: Match) -> dict[str, int]:
    return {name: value for name, value, _ in match}


def matches(match: Match, headers: Mapping[str, int]) -> bool:
    for name, value, mask in match:  # noqa: SIM110 (a generator costs several times as much)
        if headers.get(name, 0) & mask != value:
            return False
    return True


def intersect(one: Match, other: Match) -> Match | None:
    """The match for the packets that both take, or None if there are none."""
    fields = {field[0]: field for field in one}
    for name, value, mask in other:
        _, known, known_mask = fields.get(name, (name, 0, 0))
        if (value ^ known) & mask & known_mask:
            return None
        fields[name] = (name, value | known, mask | known_mask)
    return tuple(sorted(fields.values()))


def is_within(match: Match, wider: Match) -> bool:
    return intersect(match, wider) == tuple(sorted(match))


def _show_value(name: str, value: int) -> str:
    if name in ("eth_src", "eth_dst", "arp_sha", "arp_tha"):
        return mac_text(value)
    if name.startswith("ipv4") or name in ("arp_spa", "arp_tpa"):
        return str(IPv4Address(value))
    if name in ("ipv6_src", "ipv6_dst", "ipv6_nd_target"):
        return str(IPv6Address(value))
    if name == "vlan_vid":
        return str(value & ~VLAN_PRESENT) if value else "none"
    if name in ("eth_type", "push_vlan", "push_mpls", "pop_mpls"):
        return f"{value:#06x}"
    return _PORT_NAMES.get(value, str(value)) if name in ("output", "in_port") else str(value)


def _show_field(name: str, value: int, mask: int) -> str:
    return f"{name}={_show_value(name, value)}" + ("" if mask == EXACT else f"/{_show_value(name, mask)}")


def _show_actions(actions: Actions) -> str:
    shown = [name if name == "pop_vlan" else f"{name}:{_show_value(name, value)}" for name, value in actions]
    return ",".join(shown) or "drop"
