"""From the routes of one flow to its rendered path (RFC 7665's rendered service path).

The instances cut a route into segments. Where each begins, a classifier rule recognises the flow's packets
and labels them; behind an instance, that is a reclassifier rule. A chain of two functions thus has one
classifier rule, two reclassifier rules and three segments in each direction.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple, Optional

from ryu_vnf_app.model.wiring import ETH_VLAN, Endpoint
from ryu_vnf_app.steering.classes import CLASSES, Split, class_matches
from ryu_vnf_app.steering.entries import (
    COUNTED,
    OPPOSITE,
    REPLY,
    SPLIT,
    Actions,
    Kind,
    Priority,
    cookie,
    exact,
    kind_of,
)
from ryu_vnf_app.steering.meanings import BY_HOSTS, Selector, ingress_meaning, reclassifier_meaning
from ryu_vnf_app.steering.oxm import Match

_WEIGHTS = 100  # a switch builds a table from the weights of a select group; small ones keep it small


class Standby(NamedTuple):
    """The port that takes a segment's packets if the instance at its end has failed."""

    dpid: int
    port: int
    mac: int = 0  # of a routed instance


class Step(NamedTuple):
    """What happens at one switch."""

    dpid: int
    out_port: int
    taps: tuple[int, ...] = ()
    next_in_port: int = 0  # where it arrives at the next switch
    standby: Optional[Standby] = None  # only of a last step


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


Choices = tuple[Choice, ...]


class ClassifierRule(NamedTuple):
    """Recognises unlabelled packets, and sends them on their next segment. Each match is one flow entry."""

    dpid: int
    in_port: Optional[int]
    matches: tuple[tuple[int, Match], ...]  # with priorities
    cookie: int
    choices: Choices
    vlan_vid: int  # that its packets have on that segment, labels aside
    eth_type: int
    tree: Tree = ()  # instead of choices
    segment: int = 0  # how many come before the one that it begins
    scope: Match = ()  # further fields of every match. The matches themselves are shared by many flows


RenderedPath = tuple[ClassifierRule, ...]


class Visit(NamedTuple):
    """A stop at an instance, after so many links of a path."""

    hop: int
    position: int  # in the policy's whole chain
    ports: tuple[int, ...]
    tap: bool
    macs: tuple[int, ...] = ()  # of a routed instance, at each of its ports


visit_of = lru_cache(maxsize=1 << 12)(Visit)  # many paths share each


class Path(NamedTuple):
    """A route in terms of ports."""

    share: float
    src: Endpoint
    dst: Endpoint
    links: tuple[tuple[Endpoint, Endpoint], ...]
    visits: tuple[Visit, ...] = ()

    def backwards(self) -> Path:
        links = tuple([(far, near) for near, far in reversed(self.links)])
        visits = [
            visit_of(len(links) - hop, position, ports[::-1], tap, macs[::-1])
            for hop, position, ports, tap, macs in reversed(self.visits)
        ]
        return Path(self.share, self.dst, self.src, links, tuple(visits))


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
    selector: Selector = BY_HOSTS


_Port = tuple[int, int]
step_of, _cookie = (
    lru_cache(maxsize=1 << 12)(Step),
    lru_cache(maxsize=1 << 12)(cookie),
)  # many rules share each


@lru_cache(maxsize=1 << 13)
def _only_way(
    links: tuple[tuple[Endpoint, Endpoint], ...], end: _Port, taps: tuple[tuple[int, int], ...]
) -> tuple[Choice]:
    """Many flows share each segment. A tap is given by the number of links before it, and its port."""
    outs = [*[(out, arrival.port) for out, arrival in links], (end, 0)]
    steps = [
        step_of(dpid, port, tuple(tap for at, tap in taps if at == hop) if taps else (), next_in_port)
        for hop, ((dpid, port), next_in_port) in enumerate(outs)
    ]
    return (Choice(1, (), tuple(steps)),)


# The port where it starts, the stop before it, the way, and the MAC address of a router that it ends at or 0.
_Stretch = tuple[_Port, Optional[Visit], tuple[Choice], int]


def _segments(path: Path) -> list[_Stretch]:
    links, segments = path.links, list[_Stretch]()
    start: _Port = path.src
    before, hop = None, 0
    taps: tuple[tuple[int, int], ...] = ()
    for visit in path.visits:
        at, _, ports, tap, macs = visit
        if tap:
            taps += ((at - hop, ports[0]),)
            continue
        dpid = links[at - 1][1].dpid if at else path.src.dpid
        way = _only_way(links[hop:at], (dpid, ports[0]), taps)
        segments.append((start, before, way, macs[0] if macs else 0))
        start, before, hop, taps = (dpid, ports[-1]), visit, at, ()
    segments.append((start, before, _only_way(links[hop:], path.dst, taps), 0))
    return segments


_Way = tuple[Actions, Segment]


def _retagging(old: int, new: int) -> Actions:
    """A router or a NAT gets a host's packets without their VLAN tag."""
    if old == new:
        return ()
    return (("push_vlan", ETH_VLAN), ("vlan_vid", new)) if new else (("pop_vlan", 0),)


def _rules_along(direction: Direction, path: Path, vlan_vid: int, eth_type: int) -> list[ClassifierRule]:
    """One for each segment."""
    reply, matches, src_mac, dst_mac, policy, chain, from_nat, to_nat, opposite, selector = direction
    flags, macs = REPLY * reply | OPPOSITE * opposite, exact(eth_src=src_mac) + exact(eth_dst=dst_mac)
    segments, rules = _segments(path.backwards() if reply else path), []
    for number, ((dpid, port), before, choices, router) in enumerate(segments):
        position = from_nat if before is None else before.position
        if position is None:
            kind, meaning = Kind.CLASSIFIER, ingress_meaning(policy, selector.kind, selector.prefix_length)
        else:
            kind, meaning = Kind.RECLASSIFIER, reclassifier_meaning(reply, chain, position, selector.detail)
        mark = _cookie(kind, meaning, flags if before else flags | COUNTED)
        # Out of a NAT or a router, a packet has lost its MAC addresses.
        has_macs = not before.macs if before else from_nat is None
        addressee = router or (to_nat if number == len(segments) - 1 else None)
        tag_in, tag_on = vlan_vid if has_macs else 0, 0 if addressee else vlan_vid
        scope = exact(in_port=port, vlan_vid=tag_in) + macs * has_macs
        if addressee or not has_macs:
            first: Actions = () if has_macs else (("eth_dst", dst_mac), ("eth_src", src_mac))
            first += (("eth_dst", addressee),) if addressee else ()
            choices = (choices[0]._replace(first=first + _retagging(tag_in, tag_on)),)
        rules.append(ClassifierRule(dpid, port, matches, mark, choices, tag_on, eth_type, (), number, scope))
    if len({segment[0] for segment in segments}) < len(segments):
        raise Ambiguous
    return rules


def _merged(by_path: Iterable[list[ClassifierRule]]) -> Iterator[tuple[ClassifierRule, dict[int, _Way]]]:
    """One rule for each port where a segment of any path starts, with the way on of each such path."""
    rules: dict[object, ClassifierRule] = {}
    ways: dict[object, dict[int, _Way]] = defaultdict(dict)
    for number, along in enumerate(by_path):
        for rule in along:
            start = rule.dpid, rule.in_port
            if rules.get(start, rule).cookie != rule.cookie:
                raise Ambiguous
            rules[start], ways[start][number] = rule, rule.choices[0][1:]
    return ((rule, ways[start]) for start, rule in rules.items())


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
    """One instance serves two positions of a chain, so the switches could not tell where a packet is."""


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
        if len(own) == 1 and not split:
            rules += _rules_along(direction, own[0], vlan_vid, eth_type)
            continue
        for rule, by_path in _merged(_rules_along(direction, path, vlan_vid, eth_type) for path in own):
            rules += _split_by_class(rule, by_path, split) if split else [_split_by_hash(rule, by_path, own)]
    return tuple(rules)


def render_multicast(
    direction: Direction, src: Endpoint, tree: Tree, vlan_vid: int, eth_type: int
) -> RenderedPath:
    (rule,) = _rules_along(direction, Path(1, src, src, ()), vlan_vid, eth_type)
    return (rule._replace(choices=(), tree=tree),)


def dropping(rendered: RenderedPath) -> RenderedPath:
    """A rendered path that drops the same packets at the edge, and still counts them."""
    return tuple(rule._replace(choices=()) for rule in rendered if kind_of(rule.cookie) == Kind.CLASSIFIER)


def plain_segment(path: Path) -> Segment:
    """The only segment of a path without instances."""
    return _segments(path)[0][2][0].segment
