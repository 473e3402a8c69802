"""From the routes of one flow to its lane: the gates that recognise its packets, and the legs between."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Optional

from ryu_vnf_app.model.wiring import Endpoint
from ryu_vnf_app.steering.rules import (
    COUNTED,
    REPLY,
    Actions,
    Kind,
    Match,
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


Leg = tuple[Step, ...]


class Choice(NamedTuple):
    weight: int
    first: Actions
    leg: Leg


class Gate(NamedTuple):
    """Where unlabelled packets are recognised and sent on their next leg."""

    dpid: int
    in_port: Optional[int]
    matches: tuple[tuple[int, Match], ...]  # with priorities
    cookie: int
    choices: tuple[Choice, ...]
    vlan_vid: int
    eth_type: int


Lane = tuple[Gate, ...]


class Visit(NamedTuple):
    hop: int
    position: int  # in the policy's whole chain
    ports: tuple[int, ...]
    tap: bool


class Path(NamedTuple):
    """A route in terms of ports."""

    share: float
    src: Endpoint
    dst: Endpoint
    trunks: tuple[tuple[Endpoint, Endpoint], ...]
    visits: tuple[Visit, ...] = ()

    def backwards(self) -> Path:
        trunks = tuple((b, a) for a, b in reversed(self.trunks))
        visits = tuple(
            Visit(len(trunks) - visit.hop, visit.position, visit.ports[::-1], visit.tap)
            for visit in reversed(self.visits)
        )
        return Path(self.share, self.dst, self.src, trunks, visits)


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


def _legs(path: Path) -> Iterator[tuple[Endpoint, int | None, Leg]]:
    """Each leg, with the port where it starts and the position of the instance before it."""
    start, position = path.src, None
    steps: list[Step] = []
    for hop, dpid in enumerate([path.src.dpid, *(b.dpid for _, b in path.trunks)]):
        taps: tuple[int, ...] = ()
        for visit in (visit for visit in path.visits if visit.hop == hop):
            if visit.tap:
                taps += visit.ports[:1]
                continue
            yield start, position, (*steps, Step(dpid, visit.ports[0], taps))
            start, position, steps, taps = Endpoint(dpid, visit.ports[-1]), visit.position, [], ()
        if hop < len(path.trunks):
            out, arrival = path.trunks[hop]
            steps.append(Step(dpid, out.port, taps, arrival.port))
    yield start, position, (*steps, Step(path.dst.dpid, path.dst.port, taps))


def _gates(direction: Direction, paths: Sequence[Path], vlan_vid: int, eth_type: int) -> Iterator[Gate]:
    macs = exact(eth_src=direction.src_mac, eth_dst=direction.dst_mac)
    positions: dict[Endpoint, int | None] = {}
    ways: dict[Endpoint, dict[int, tuple[Actions, Leg]]] = {}
    for number, path in enumerate(paths):
        legs = list(_legs(path))
        for index, (start, position, leg) in enumerate(legs):
            first: Actions = ()
            if index == 0 and direction.from_nat is not None:
                first = tuple((name, value) for name, value, _ in macs)
            if index == len(legs) - 1 and direction.to_nat is not None:
                first += (("eth_dst", direction.to_nat),)
            if positions.setdefault(start, position) != position:
                raise Ambiguous("one instance serves two positions of the chain")
            ways.setdefault(start, {})[number] = first, leg

    weights = [max(1, round(path.share * _WEIGHTS)) for path in paths]
    for start, by_path in ways.items():
        fallback = next(iter(by_path.values()))
        choices: tuple[Choice, ...] = (Choice(1, *fallback),)
        if len(set(by_path.values())) > 1:
            # The same buckets at every gate make a connection's hash pick the same route at each.
            choices = tuple(Choice(weight, *by_path.get(n, fallback)) for n, weight in enumerate(weights))
        position, flags = positions[start], REPLY if direction.reply else 0
        place = exact(in_port=start.port, vlan_vid=vlan_vid)
        if position is None:
            flags |= COUNTED
            position = direction.from_nat
            place = place if position is not None else join(place, macs)
        else:
            place = join(place, macs)
        if position is None:
            mark = cookie(Kind.INGRESS, digest(direction.policy), flags)
        else:
            mark = cookie(Kind.EXIT, digest(direction.reply, direction.chain, position), flags)
        rules = tuple((priority, join(match, place)) for priority, match in direction.matches)
        yield Gate(start.dpid, start.port, rules, mark, choices, vlan_vid, eth_type)


class Ambiguous(Exception):
    """The switches could not tell where in its chain a packet is."""


def make_lane(directions: Sequence[Direction], paths: Sequence[Path], vlan_vid: int, eth_type: int) -> Lane:
    gates: list[Gate] = []
    for direction in directions:
        ways = [path.backwards() for path in paths] if direction.reply else paths
        gates += _gates(direction, ways, vlan_vid, eth_type)
    return tuple(gates)


def closed_lane(lane: Lane) -> Lane:
    """A lane that drops the same packets at the edge, and still counts them."""
    return tuple(gate._replace(choices=()) for gate in lane if kind_of(gate.cookie) == Kind.INGRESS)


def plain_leg(path: Path) -> Leg:
    return next(_legs(path))[2]
