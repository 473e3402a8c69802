"""Which standbys a flow can use, and the rules that it needs behind them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Optional

from ryu_vnf_app.controller.paths.walks import links_along
from ryu_vnf_app.controller.routes import Rendering, instances_of
from ryu_vnf_app.controller.traffic.flow import Flow
from ryu_vnf_app.controller.world import LiveInstance, World
from ryu_vnf_app.steering.rendered_paths import Choices, Segment, Standby, step_of
from ryu_vnf_app.steering.standbys import Standbys, starting_at

_MOST_KEPT = 20_000


def _protected(world: World, flow: Flow, rendering: Rendering) -> Iterator[LiveInstance]:
    policy = flow.policy
    if policy is None or not rendering.paths:
        return
    # Past a standby, all classes of a split flow would go on to the instances of one.
    if len(rendering.routes) > 1 and not world.book.stateful.isdisjoint(policy.chain):
        return
    for name in sorted(instances_of(rendering.routes).union(filter(None, [flow.nat]))):
        instance = world.instances.get(name)
        # Behind a standby, nothing would say which of two places in the chain a packet has reached.
        if (
            instance is not None
            and instance.standby is not None
            and instance.fails_over
            and policy.chain.count(instance.function) == 1
        ):
            yield instance


def standbys_of(world: World, flow: Flow, rendering: Rendering) -> tuple[Standbys, frozenset[str]]:
    """By the ports that they stand in for, and by their names."""
    ports, names = dict[tuple[int, int], Standby](), set[str]()
    for instance in _protected(world, flow, rendering):
        standby = instance.standby
        assert standby is not None and standby.dpid is not None and instance.dpid is not None
        names.add(standby.id)
        for own, other, mac in zip(instance.ports, standby.ports, standby.macs or (0, 0)):
            ports[instance.dpid, own] = Standby(standby.dpid, other, mac)
    return ports, frozenset(names)


class BackupWays:
    """Shortest ways from standbys, for one state of the links. Many flows share each."""

    def __init__(self, world: World) -> None:
        self._world = world
        self._between: dict[tuple[int, int], Optional[Segment]] = {}
        self._choices: dict[tuple[int, Choices], Optional[Choices]] = {}

    def starting_at(self, dpid: int, choices: Choices) -> Choices | None:
        """The same goals, from another switch. None if it cannot reach them."""
        if (dpid, choices) not in self._choices:
            if len(self._choices) > _MOST_KEPT:
                self._choices.clear()
            moved = [(each, starting_at(dpid, each.segment, self._way)) for each in choices]
            found = tuple(each._replace(segment=segment) for each, segment in moved if segment)
            self._choices[dpid, choices] = found if len(found) == len(choices) else None
        return self._choices[dpid, choices]

    def _way(self, start: int, end: int) -> Segment | None:
        if (start, end) not in self._between:
            links = links_along(self._world, self._world.topology.shortest_walk(start, end) or ())
            self._between[start, end] = (
                tuple(step_of(*out, (), arrival.port) for out, arrival in links) or None
            )
        return self._between[start, end]
