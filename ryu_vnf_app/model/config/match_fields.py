"""The header fields that policies and firewall rules match on, as one table.

Whatever must treat every field goes through `MATCH_FIELDS`, and asks each for its kind. So a further field of
a known kind needs a row here and a key in `Headers`.
"""

from __future__ import annotations

from typing import Any, Literal, NamedTuple, Optional

from ryu_vnf_app.model.config.ranges import Ranges, merged, shared
from ryu_vnf_app.model.config.values import protocols_in

End = Literal["src", "dst"]
_WHOLE = {"protocol": 255, "ports": 65535, "vlans": 4095}


class MatchField(NamedTuple):
    name: str  # its key in the configuration
    kind: Literal["prefix", "protocol", "ports", "vlans"]
    end: Optional[End] = None  # None: it is the same in a request and in its reply

    def of(self, headers: object) -> Any:
        """Its value in a match. None takes everything."""
        return getattr(headers, self.name, None)

    def end_in(self, reply: bool) -> End | None:
        """Where a packet has it. A match describes requests."""
        return self.end if self.end is None or not reply else "dst" if self.end == "src" else "src"

    def ranges(self, headers: object, version: int = 4) -> Ranges:
        """The values that a match takes in packets of one IP version."""
        value = self.of(headers)
        if value is None:
            return ((0, _WHOLE.get(self.kind) or (1 << (32 if version == 4 else 128)) - 1),)
        if self.kind == "protocol":
            return merged((each, each) for each in protocols_in(value, version))
        return tuple(value.ranges[version] if self.kind == "prefix" else value)

    def overlaps(self, one: object, other: object) -> bool:
        """In IPv4 packets, as for `covers`."""
        return bool(shared(self.ranges(one), self.ranges(other)))

    def covers(self, one: object, other: object) -> bool:
        return shared(self.ranges(one), self.ranges(other)) == self.ranges(other)


VLAN = MatchField("vlan", "vlans")  # only policies have it
MATCH_FIELDS = (
    MatchField("src", "prefix", "src"),
    MatchField("dst", "prefix", "dst"),
    MatchField("proto", "protocol"),
    MatchField("src_port", "ports", "src"),
    MatchField("dst_port", "ports", "dst"),
    VLAN,
)
# A NAT changes the others. It knows its clients by their addresses, so those are told apart elsewhere.
KEPT_BY_NAT = tuple(each for each in MATCH_FIELDS if each.end != "src" and each != VLAN)
OF_ONE_CLIENT = tuple(each for each in MATCH_FIELDS if (each.kind, each.end) != ("prefix", "src"))
