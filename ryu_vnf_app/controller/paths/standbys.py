"""Which standbys a flow can use, and the rules that it needs behind them."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

from ryu_vnf_app.controller.paths.walks import links_along
from ryu_vnf_app.controller.routes import Rendering, instances_of
from ryu_vnf_app.controller.traffic.flows import Flow
from ryu_vnf_app.controller.world import LiveInstance, World
from ryu_vnf_app.steering.rendered_paths import RenderedPath, Segment, Standby, Step
from ryu_vnf_app.steering.standbys import Standbys, backup_rules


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


def _way_between(world: World, start: int, end: int) -> Segment | None:
    walk = world.topology.shortest_walk(start, end)
    return (walk and tuple(Step(*out, (), arrival.port) for out, arrival in links_along(world, walk))) or None


def backup_path(world: World, rendered: RenderedPath, standbys: Standbys) -> RenderedPath:
    return tuple(backup_rules(rendered, standbys, partial(_way_between, world)))
