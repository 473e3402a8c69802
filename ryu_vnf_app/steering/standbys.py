"""Lets a rendered path fail over to the standbys of its instances.

Say that `fw-b` is the standby of `fw-a`. The segment to `fw-a` gets `fw-b` as its second goal. The flow
gets a *backup rule* behind `fw-b`: a copy of its rule behind `fw-a`, which leads to the same goal.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache
from typing import NamedTuple, Optional

from ryu_vnf_app.steering.entries import exact
from ryu_vnf_app.steering.rendered_paths import (
    Choice,
    Choices,
    ClassifierRule,
    RenderedPath,
    Segment,
    Standby,
    Step,
)

Standbys = Mapping[tuple[int, int], Standby]  # by the switch and the port of the instance
# The steps from one switch as far as another, without the last switch's own. None: there is no way.
WayBetween = Callable[[int, int], Optional[Segment]]


class _Stop(NamedTuple):
    """A switch that a segment must visit, with its taps there."""

    dpid: int
    taps: tuple[int, ...]


@lru_cache(maxsize=1 << 13)
def _ending_at(choice: Choice, standby: Standby | None) -> tuple[Choice]:
    segment = choice.segment
    return (choice._replace(segment=(*segment[:-1], segment[-1]._replace(standby=standby))),)


def with_standbys(rendered: RenderedPath, standbys: Standbys) -> RenderedPath:
    """The same path, with just these second goals. A select group cannot hold the group that they need."""
    rules = []
    for rule in rendered:
        if len(rule.choices) == 1:
            last = rule.choices[0].segment[-1]
            if (standby := standbys.get(last[:2])) != last.standby:
                rule = rule._replace(choices=_ending_at(rule.choices[0], standby))
        rules.append(rule)
    return tuple(rules)


def starting_at(dpid: int, segment: Segment, between: WayBetween) -> Segment | None:
    """A segment with the same goal, from another switch."""
    steps: list[Step] = []
    here = _Stop(dpid, ())
    for step in [*(each for each in segment[:-1] if each.taps), segment[-1]]:
        if step.dpid != here.dpid:
            way = between(here.dpid, step.dpid)
            if way is None:
                return None
            steps += (way[0]._replace(taps=here.taps) if here.taps else way[0], *way[1:])
            here = _Stop(step.dpid, ())
        here = _Stop(here.dpid, here.taps + step.taps)
    return (*steps, segment[-1]._replace(taps=here.taps))


def backup_rules(
    rendered: RenderedPath, standbys: Standbys, moved: Callable[[int, Choices], Optional[Choices]]
) -> Iterator[ClassifierRule]:
    """For each rule behind an instance. A split flow may have rules of its own behind the standby."""
    copied_from = {rule[:2]: rule[:2] for rule in rendered}
    for rule in rendered:
        standby = standbys.get((rule.dpid, rule.in_port or 0))
        if standby is not None and copied_from.setdefault(standby[:2], rule[:2]) == rule[:2]:
            scope = exact(in_port=standby.port) + tuple([each for each in rule.scope if each[0] != "in_port"])
            if (choices := moved(standby.dpid, rule.choices)) is not None:
                yield rule._replace(dpid=standby.dpid, in_port=standby.port, choices=choices, scope=scope)
