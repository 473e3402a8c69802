"""Finds the policies and firewall rules that can never match, because earlier ones take all their packets."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

from ryu_vnf_app.model.config.policies import Headers, Ingress, Policy
from ryu_vnf_app.model.config.programs import Firewall, FirewallRule, StatefulFirewall
from ryu_vnf_app.model.config.regions import Regions, regions_of
from ryu_vnf_app.model.config.root import Config

T = TypeVar("T")
_MOST_NAMED = 5


class _Taker(NamedTuple):
    name: str
    ingress: Ingress | None


def hidden_entries(config: Config) -> Iterator[str]:
    """A warning for each."""
    yield from _hidden_policies(config.policies)
    for name, function in config.functions.items():
        if isinstance(function.run, (Firewall, StatefulFirewall)):
            yield from (f"function {name!r}: {each}" for each in _hidden_rules(function.run.rules))


def _hidden_policies(policies: Sequence[Policy]) -> Iterator[str]:
    earlier = Regions[_Taker]()
    for policy in policies:
        name, ingress = f"policy {policy.name!r}", policy.match.ingress
        if takers := _takers(earlier, policy.match, partial(_is_wherever, ingress)):
            what = "a request" if policy.symmetric else "a packet"
            yield f"{name} can never match {what}: it is hidden by {_listed([each.name for each in takers])}"
        for region in regions_of(policy.match):
            earlier.add(region, _Taker(name, ingress))
            if policy.symmetric and ingress is None:  # or else it depends on where the receiver is
                earlier.add(region.swapped(), _Taker(f"the replies of {name}", None))


def _is_wherever(place: Ingress | None, taker: _Taker) -> bool:
    wider = taker.ingress
    if wider is None or place is None:
        return wider is None
    return wider.switch == place.switch and wider.port in (None, place.port)


def _hidden_rules(rules: Sequence[FirewallRule]) -> Iterator[str]:
    earlier = Regions[str]()
    for number, rule in enumerate(rules):
        if takers := _takers(earlier, rule, lambda _: True):
            yield f"rules[{number}] can never match: it is hidden by {_listed(takers)}"
        else:
            for region in regions_of(rule):
                earlier.add(region, f"rules[{number}]")


def _takers(earlier: Regions[T], headers: Headers, counts: Callable[[T], bool]) -> list[T]:
    """Empty if any packet is left."""
    found: list[T] = []
    for region in regions_of(headers):
        if (owners := earlier.cover(region, counts)) is None:
            return []
        found += owners
    return list(dict.fromkeys(found))


def _listed(names: list[str]) -> str:
    if len(names) > _MOST_NAMED:
        names = [*names[: _MOST_NAMED - 1], f"{len(names) - _MOST_NAMED + 1:,} more"]
    return " and ".join(filter(None, (", ".join(names[:-1]), names[-1])))
