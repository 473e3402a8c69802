"""What `src` and `dst` take: a prefix, the name of a group, or a list of those."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cached_property
from itertools import chain
from typing import Annotated, Any, Union

from pydantic import AfterValidator, PlainSerializer, PlainValidator, WithJsonSchema

from ryu_vnf_app.model.config.ranges import Ranges, merged
from ryu_vnf_app.model.config.values import Address, Prefix, items_of, one_or_list, parse_prefix

_GROUP_NAME = re.compile(r"[^\W\d_][\w.-]{0,199}")  # no address has this form


@dataclass(frozen=True)
class AddressSet:
    written: tuple[Union[Prefix, str], ...]
    prefixes: tuple[Prefix, ...]  # those of its groups are missing until `with_groups`

    @classmethod
    def of(cls, *prefixes: Prefix) -> AddressSet:
        return cls(prefixes, prefixes)

    @property
    def groups(self) -> list[str]:
        return [each for each in self.written if isinstance(each, str)]

    @property
    def is_complete(self) -> bool:
        return len(self.prefixes) >= len(self.written)

    @cached_property
    def ranges(self) -> dict[int, Ranges]:
        """By IP version."""
        return {
            version: merged(
                (int(each.network_address), int(each.broadcast_address)) for each in self.in_version(version)
            )
            for version in (4, 6)
        }

    def in_version(self, version: int) -> list[Prefix]:
        return [each for each in self.prefixes if each.version == version]

    def with_groups(self, groups: Mapping[str, AddressSet]) -> AddressSet:
        """Raises ValueError for an unknown one."""
        for name in (name for name in self.groups if name not in groups):
            close = get_close_matches(name, groups, 1)
            hint = f"; did you mean {close[0]!r}?" if close else ""
            raise ValueError(f"{name!r} is not an IPv4 or IPv6 prefix, and `groups` has no such name{hint}")
        parts = (groups[each].prefixes if isinstance(each, str) else (each,) for each in self.written)
        return AddressSet(self.written, tuple(chain.from_iterable(parts)))

    def __contains__(self, address: Address) -> bool:
        return any(address in prefix for prefix in self.prefixes)

    def __hash__(self) -> int:
        return hash(self.written[0])

    def __str__(self) -> str:
        return ",".join(map(str, self.written))


def _parse(value: Any) -> AddressSet:
    if isinstance(value, AddressSet):
        return value
    words = (str(item).strip() for item in items_of(value, "addresses"))
    written = tuple(dict.fromkeys(w if _GROUP_NAME.fullmatch(w) else parse_prefix(w) for w in words))
    return AddressSet(written, tuple(each for each in written if not isinstance(each, str)))


def _require_prefixes(group: AddressSet) -> AddressSet:
    for name in group.groups:
        raise ValueError(f"{name!r} is not an IPv4 or IPv6 prefix, and a group cannot hold another")
    return group


def _require_group_name(name: str) -> str:
    if not _GROUP_NAME.fullmatch(name):
        raise ValueError(
            "a group's name starts with a letter, and has only letters, digits, `_`, `.` and `-`"
        )
    if name == "any":
        raise ValueError("`any` stands for all addresses in `vnfctl policy`: give the group another name")
    return name


_TEXT = {"type": "string"}
AddressesValue = Annotated[
    AddressSet,
    PlainValidator(_parse),
    PlainSerializer(lambda addresses: one_or_list(map(str, addresses.written))),
    WithJsonSchema({"anyOf": [_TEXT, {"type": "array", "items": _TEXT}]}),
]
Group = Annotated[AddressesValue, AfterValidator(_require_prefixes)]
GroupName = Annotated[str, AfterValidator(_require_group_name)]
