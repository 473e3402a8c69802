"""The classes of connections by which a large flow is split over several routes.

A connection's class is bits 1 to 3 of its source port XOR its destination port. That is the same in both
directions and at every switch, which no switch's hash is known to be. Bit 0 is left out because Linux gives
its clients even ports. Class 0 also holds all that shows no ports, such as ICMP and fragments.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from ryu_vnf_app.model.wiring import TRANSPORTS
from ryu_vnf_app.steering.entries import intersect
from ryu_vnf_app.steering.oxm import EXACT, Match
from ryu_vnf_app.steering.terms import PORT_FIELDS

CLASSES = 8
_MASK = (CLASSES - 1) << 1


class Split(NamedTuple):
    routes: tuple[int, ...]  # for each class, the number of its route
    protocols: tuple[int, ...]  # those that are told apart by their ports


def class_matches(match: Match, number: int, protocols: Iterable[int]) -> Iterator[Match]:
    """The packets of `match` that are in one class other than 0.

    Seven classes of TCP and UDP make 112 rules for each direction, in each switch where their routes part.
    """
    for protocol in protocols:
        name = TRANSPORTS[protocol]
        for source in range(CLASSES):
            ports = (f"{name}_src", source << 1, _MASK), (f"{name}_dst", (source ^ number) << 1, _MASK)
            narrowed = intersect(match, (("ip_proto", protocol, EXACT), *ports))
            if narrowed is not None:
                yield narrowed


def class_of(match: Match) -> int:
    """Of one of those matches."""
    mixed = 0
    for name, value, _ in match:
        mixed ^= value if name in PORT_FIELDS else 0
    return (mixed & _MASK) >> 1
