"""A replay of three hours, with a failed link and then a failed site."""

from ryu_vnf_app.model import Link, Node
from ryu_vnf_app.model.replay import InstanceLoad, Replay, Run, Step, Summary
from ryu_vnf_app.model.trace import Failure
from tests.api.fake import HOSTILE


def run(name, kind, site):
    steps = [
        Step(
            time_s=3600 * hour,
            duration_s=3600,
            offered_mbps=mbps,
            instances=1,
            cost=100,
            over_mbps=max(0, mbps - 100),
            dropped_mbps=hour,
            delay_ms=2.5 if hour else None,
            moves=2,
            moved_mbps=1,
            starts=0,
            link_mbps=[mbps, 0],
            placement=[
                InstanceLoad(id="i", function="fw", node=site, load_mbps=mbps, capacity_mbps=100, flows=3)
            ],
        )
        for hour, mbps in enumerate([40, 120, 60])
    ]
    shares = {"over_share": 0.0909, "dropped_share": 0, "moved_share": 0.02}
    summary = Summary(instance_hours=3, cost=100, delay_ms=2.5, moves=6, starts=1, **shares)
    return Run(name=name, kind=kind, summary=summary, steps=steps, seconds=0.25)


def three_hours():
    unfit = Run(name="sang-tree", kind="loop", summary=None, steps=[], notes=["It needs a tree."], seconds=0)
    return Replay(
        nodes=[Node(id=name, resources={}) for name in "abc"],
        links=[Link(a="a", b="b", bandwidth_mbps=125), Link(a="b", b="c")],
        failures=[Failure(nodes=("c", "b"), from_s=3600, until_s=7200), Failure(nodes=("c",), from_s=7200)],
        runs=[unfit, run("auto", "loop", "a"), run(HOSTILE, "yardstick", "b")],
    )
