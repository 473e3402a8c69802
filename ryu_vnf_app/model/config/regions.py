"""Sets of packets, as policies and firewall rules describe them, and whether some together cover another."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Generic, NamedTuple, TypeVar

from ryu_vnf_app.model.config.match_fields import MATCH_FIELDS
from ryu_vnf_app.model.config.policies import Headers
from ryu_vnf_app.model.config.ranges import Ranges, gaps, holds, shared
from ryu_vnf_app.model.config.values import Prefix, port_blocks

T = TypeVar("T")
_ANY_PORT = ((0, 65535),)
_MOST_PIECES = 20_000


class Region(NamedTuple):
    """The packets that have one of the given values in every field."""

    version: Ranges
    proto: Ranges
    src: Ranges
    dst: Ranges
    src_port: Ranges
    dst_port: Ranges
    vlan: Ranges

    def swapped(self) -> Region:
        """The replies to these packets."""
        return self._replace(src=self.dst, dst=self.src, src_port=self.dst_port, dst_port=self.src_port)

    def within(self, other: Region) -> Region | None:
        fields = []
        for own, theirs in zip(self, other):
            if not (common := shared(own, theirs)):
                return None
            fields.append(common)
        return Region(*fields)

    def without(self, other: Region) -> Iterator[Region]:
        """The rest, in pieces that do not overlap. The two must have packets in common."""
        fields = list(self)
        for number, (own, theirs) in enumerate(zip(self, other)):
            if rest := shared(own, gaps(theirs)):
                yield Region._make([*fields[:number], rest, *fields[number + 1 :]])
            fields[number] = shared(own, theirs)


def addresses_in(prefix: Prefix | None, version: int) -> Ranges:
    if prefix is None:
        return ((0, (1 << (32 if version == 4 else 128)) - 1),)
    return ((int(prefix.network_address), int(prefix.broadcast_address)),)


def regions_of(headers: Headers) -> list[Region]:
    """One for each IP version."""
    return [
        Region(
            version=((version, version),),
            **{each.name: each.ranges(headers, version) for each in MATCH_FIELDS},
        )
        for version in headers.ip_versions
    ]


class Regions(Generic[T]):
    """Regions with their owners, indexed by the leading bits that all packets of a region have in common."""

    def __init__(self) -> None:
        # By the number of bits that vary in each field, and then by the values of the others.
        self._index: dict[tuple[int, ...], dict[tuple[int, ...], list[tuple[int, Region, T]]]] = {}
        self._count = 0

    def add(self, region: Region, owner: T) -> None:
        """It is indexed once for each block of its ports at one end, since a list has few bits in common."""
        end = "src_port" if region.dst_port == _ANY_PORT else "dst_port"
        for low, size in port_blocks(getattr(region, end)):
            part = region._replace(**{end: ((low, low + size - 1),)})
            varying = tuple((field[0][0] ^ field[-1][1]).bit_length() for field in part)
            alike = self._index.setdefault(varying, defaultdict(list))
            alike[_leading_bits(part, varying)].append((self._count, region, owner))
        self._count += 1

    def cover(self, region: Region, counts: Callable[[T], bool]) -> list[T] | None:
        """Owners that `counts` accepts, and whose regions together hold all of this one; or else None.

        A region that only tens of thousands of pieces could cover is taken not to be covered.
        """
        pieces, owners = [region], dict[int, T]()
        for _ in range(_MOST_PIECES):
            if not pieces:
                return [owners[number] for number in sorted(owners)]
            piece = pieces.pop()
            found = min(self._holding_first_packet(piece, counts), default=None)
            if found is None:
                return None
            number, holder, owners[number] = found
            pieces += piece.without(holder)
        return None

    def _holding_first_packet(
        self, piece: Region, counts: Callable[[T], bool]
    ) -> Iterator[tuple[int, Region, T]]:
        first = [field[0][0] for field in piece]
        for varying, alike in self._index.items():
            for number, region, owner in alike.get(_leading_bits(piece, varying), ()):
                inside = map(holds, region, first)
                if all(inside) and counts(owner):
                    yield number, region, owner
                    break


def _leading_bits(region: Region, varying: tuple[int, ...]) -> tuple[int, ...]:
    return tuple([field[0][0] >> bits for field, bits in zip(region, varying)])
