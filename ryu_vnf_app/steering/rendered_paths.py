"""From the routes of one flow to its rendered path (RFC 7665's rendered service path).

The instances cut a route into segments. Where each begins, a classifier rule recognises the flow's packets
and labels them; behind an instance, that is a reclassifier rule. A chain of two functions thus has one
classifier rule, two reclassifier rules and three segments in each direction.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple, Optional

from ryu_vnf_app.model.wiring import Endpoint
from ryu_vnf_app.steering.classes import CLASSES, Split, class_matches
from ryu_vnf_app.steering.keys import Match
from ryu_vnf_app.steering.rules import (
    COUNTED,
    OPPOSITE,
    REPLY,
    SPLIT,
    Actions,
    Kind,
    Priority,
    cookie,
    digest,
    exact,
    join,
    kind_of,
)

_WEIGHTS = 100  # a switch builds a table from the weights of a select group; small ones keep it small


class Step(NamedTuple):
    """What happens at one switch."""

    dpid: int
    out_port: int
    taps: tuple[int, ...] = ()
    next_in_port: int = 0  # where it arrives at the next switch


Segment = tuple[Step, ...]


class Fork(NamedTuple):
    """Where one switch sends its copies of a multicast packet."""

    dpid: int
    ports: tuple[int, ...]  # at the edge
    links: tuple[tuple[Endpoint, Endpoint], ...]


Tree = tuple[Fork, ...]  # each switch before those that it sends to


class Choice(NamedTuple):
    """One way on from a classifier rule: a weight among the others, rewrites, and the segment."""

    weight: int
    first: Actions
    segment: Segment


class ClassifierRule(NamedTuple):
    """Recognises unlabelled packets, and sends them on their next segment. Each match is one flow entry."""

    dpid: int
    in_port: Optional[int]
    matches: tuple[tuple[int, Match], ...]  # with priorities
    cookie: int
    choices: tuple[Choice, ...]
    vlan_vid: int
    eth_type: int
    tree: Tree = ()  # instead of choices
    segment: int = 0  # how many come before the one that it begins


RenderedPath = tuple[ClassifierRule, ...]


class Visit(NamedTuple):
    """A stop at an instance, after so many links of a path."""

    hop: int
    position: int  # in the policy's whole chain
    ports: tuple[int, ...]
    tap: bool


class Path(NamedTuple):
    """A route in terms of ports."""

    share: float
    src: Endpoint
    dst: Endpoint
    links: tuple[tuple[Endpoint, Endpoint], ...]
    visits: tuple[Visit, ...] = ()

    def backwards(self) -> Path:
        links = tuple([link[::-1] for link in reversed(self.links)])
        visits = tuple(
            Visit(len(links) - visit.hop, visit.position, visit.ports[::-1], visit.tap)
            for visit in reversed(self.visits)
        )
        return Path(self.share, self.dst, self.src, links, visits)


class Direction(NamedTuple):
    """The requests of a flow, or its replies."""

    reply: bool
    matches: tuple[tuple[int, Match], ...]
    src_mac: int
    dst_mac: int
    policy: Optional[str]
    # All that decides what must still happen to a packet, given the position that it has reached.
    chain: tuple[str, ...] = ()
    from_nat: Optional[int] = None  # it starts at a NAT, at this position; its MAC addresses are lost there
    to_nat: Optional[int] = None  # it ends at a NAT, which is addressed by this MAC
    opposite: bool = False  # of connections in which the flow's two hosts swap roles
    routed: bool = False  # its packets cross their chain on the other side of a router


@lru_cache(maxsize=1 << 13)
def _segment(
    links: tuple[tuple[Endpoint, Endpoint], ...], end: Endpoint, taps: tuple[tuple[int, int], ...]
) -> Segment:
    """Many flows share each segment. A tap is given by the number of links before it, and its port."""
    outs = [*((out, arrival.port) for out, arrival in links), (end, 0)]
    return tuple(
        Step(*out, tuple(port for at, port in taps if at == hop) if taps else (), next_in_port)
        for hop, (out, next_in_port) in enumerate(outs)
    )


def _segments(path: Path) -> Iterator[tuple[Endpoint, int | None, Segment]]:
    """Each segment, with the port where it starts and the position of the instance before it."""
    start, position, hop = path.src, None, 0
    taps: tuple[tuple[int, int], ...] = ()
    for visit in path.visits:
        if visit.tap:
            taps += ((visit.hop - hop, visit.ports[0]),)
            continue
        dpid = path.links[visit.hop - 1][1].dpid if visit.hop else path.src.dpid
        yield start, position, _segment(path.links[hop : visit.hop], Endpoint(dpid, visit.ports[0]), taps)
        start, position, hop, taps = Endpoint(dpid, visit.ports[-1]), visit.position, visit.hop, ()
    yield start, position, _segment(path.links[hop:], path.dst, taps)


_Way = tuple[Actions, Segment]


def ingress_meaning(policy: str | None, routed: bool = False) -> int:
    """What the cookie of a classifier rule says, so that a later controller knows whose it is."""
    return digest(policy, "routed") if routed else digest(policy)


def _ways(
    direction: Direction, paths: Sequence[Path]
) -> Iterator[tuple[Endpoint, int | None, int, dict[int, _Way]]]:
    """Each segment's first port, the position of the instance before it, its number, and the ways on."""
    positions: dict[Endpoint, int | None] = {}
    indices: dict[Endpoint, int] = {}
    ways: dict[Endpoint, dict[int, _Way]] = {}
    for number, path in enumerate(paths):
        segments = list(_segments(path))
        for index, (start, position, segment) in enumerate(segments):
            first: Actions = ()
            if index == 0 and direction.from_nat is not None:
                first = ("eth_dst", direction.dst_mac), ("eth_src", direction.src_mac)
            if index == len(segments) - 1 and direction.to_nat is not None:
                first += (("eth_dst", direction.to_nat),)
            if positions.setdefault(start, position) != position:
                raise Ambiguous("one instance serves two positions of the chain")
            ways.setdefault(start, {})[number], indices[start] = (first, segment), index
    return ((start, positions[start], indices[start], by_path) for start, by_path in ways.items())


def _classifier_rule(
    direction: Direction, start: Endpoint, position: int | None, vlan_vid: int, eth_type: int
) -> ClassifierRule:
    """A rule that takes the packets of one direction at a port, and has nowhere to send them yet."""
    flags = REPLY * direction.reply | OPPOSITE * direction.opposite | COUNTED * (position is None)
    place = exact(in_port=start.port, vlan_vid=vlan_vid)
    if position is None and direction.from_nat is not None:
        position = direction.from_nat
    else:
        place = (*place, *exact(eth_src=direction.src_mac), *exact(eth_dst=direction.dst_mac))
    if position is None:
        mark = cookie(Kind.CLASSIFIER, ingress_meaning(direction.policy, direction.routed), flags)
    else:
        mark = cookie(Kind.RECLASSIFIER, digest(direction.reply, direction.chain, position), flags)
    matches = tuple((priority, join(match, place)) for priority, match in direction.matches)
    return ClassifierRule(start.dpid, start.port, matches, mark, (), vlan_vid, eth_type)


def _split_by_class(rule: ClassifierRule, by_path: dict[int, _Way], split: Split) -> Iterator[ClassifierRule]:
    """The rule itself takes class 0. At the edge, each other class has rules, and so counters."""
    usual = by_path.get(split.routes[0]) or next(iter(by_path.values()))
    yield rule._replace(choices=(Choice(1, *usual),))
    for number in range(1, CLASSES):
        way = by_path.get(split.routes[number], usual)
        if way != usual or rule.cookie & COUNTED:
            matches = tuple(
                (priority + Priority.SPLIT_STEP, narrowed)
                for priority, match in rule.matches
                for narrowed in class_matches(match, number, split.protocols)
            )
            yield rule._replace(matches=matches, cookie=rule.cookie | SPLIT, choices=(Choice(1, *way),))


def _split_by_hash(rule: ClassifierRule, by_path: dict[int, _Way], paths: Sequence[Path]) -> ClassifierRule:
    fallback = next(iter(by_path.values()))
    if len(set(by_path.values())) == 1:
        return rule._replace(choices=(Choice(1, *fallback),))
    # With the same buckets in every group, a switch that hashes alike keeps a connection on one route.
    weights = [max(1, round(path.share * _WEIGHTS)) for path in paths]
    choices = tuple(Choice(weight, *by_path.get(n, fallback)) for n, weight in enumerate(weights))
    return rule._replace(choices=choices)


class Ambiguous(Exception):
    """The switches could not tell where in its chain a packet is."""


def render(
    directions: Sequence[Direction],
    paths: Sequence[Path],
    vlan_vid: int,
    eth_type: int,
    split: Split | None = None,
    opposite: Sequence[Path] = (),
) -> RenderedPath:
    """Without `split`, select groups share out several paths. `opposite` are those of opposite requests."""
    rules: list[ClassifierRule] = []
    for direction in directions:
        own = opposite if direction.opposite else paths
        own = [path.backwards() for path in own] if direction.reply else own
        for start, position, index, by_path in _ways(direction, own):
            rule = _classifier_rule(direction, start, position, vlan_vid, eth_type)._replace(segment=index)
            rules += _split_by_class(rule, by_path, split) if split else [_split_by_hash(rule, by_path, own)]
    return tuple(rules)


def render_multicast(
    direction: Direction, src: Endpoint, tree: Tree, vlan_vid: int, eth_type: int
) -> RenderedPath:
    return (_classifier_rule(direction, src, None, vlan_vid, eth_type)._replace(tree=tree),)


def dropping(rendered: RenderedPath) -> RenderedPath:
    """A rendered path that drops the same packets at the edge, and still counts them."""
    return tuple(rule._replace(choices=()) for rule in rendered if kind_of(rule.cookie) == Kind.CLASSIFIER)


def plain_segment(path: Path) -> Segment:
    """The only segment of a path without instances."""
    return next(_segments(path))[2]
