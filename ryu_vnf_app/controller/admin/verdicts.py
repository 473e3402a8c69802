"""What a function does with the packet of a trace. For the built-in ones, this mirrors vnf/rules.py."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Literal, Optional

from ryu_vnf_app.controller.world import LiveInstance, World
from ryu_vnf_app.model.config import FunctionConfig, Policy, Site
from ryu_vnf_app.model.config.programs import (
    Command,
    Container,
    Firewall,
    FirewallRule,
    Nat,
    StatefulFirewall,
)
from ryu_vnf_app.model.status import Verdict
from ryu_vnf_app.model.wiring import Headers
from ryu_vnf_app.steering.entries import matches
from ryu_vnf_app.steering.terms import header_matches

_Judgement = tuple[Literal["passes", "drops", "unknown"], Optional[str]]
_ANSWERS_ONLY: _Judgement = "unknown", "it passes only answers to connections that it has seen"


def _matches(rule: FirewallRule, headers: Headers, swapped: bool) -> bool:
    return any(matches(each, headers) for each in header_matches(rule, swapped))


def _by_rules(firewall: Firewall | StatefulFirewall, headers: Headers, backwards: bool) -> _Judgement:
    found = (
        (rule.action, n) for n, rule in enumerate(firewall.rules, 1) if _matches(rule, headers, backwards)
    )
    action, number = next(found, (firewall.default, 0))
    if action == "accept" and backwards and isinstance(firewall, StatefulFirewall):
        return _ANSWERS_ONLY
    return (
        "passes" if action == "accept" else "drops",
        f"by its rule {number}" if number else "by its default",
    )


def _judge(function: FunctionConfig, caveat: str | None, headers: Headers, backwards: bool) -> _Judgement:
    """`caveat` is why the instance may not do what the function's `run` says."""
    run = function.run
    if isinstance(run, (Firewall, StatefulFirewall)):
        verdict, reason = _by_rules(run, headers, backwards)
        if caveat is None:
            return verdict, reason
        caveat += f"; a built-in one would drop it {reason}" if verdict == "drops" else ""
    if caveat is not None:
        return "unknown", caveat
    if isinstance(run, (Command, Container)) and not run.forward:
        return "unknown", "its program decides"
    if isinstance(run, Nat) and headers.get("vlan_vid"):
        return "drops", "as it has a VLAN tag"
    return _ANSWERS_ONLY if isinstance(run, Nat) and backwards else ("passes", None)


def _caveat_at(site: Site | None) -> str | None:
    return None if site is not None and site.driver == "netns" else "another driver runs it"


def verdict_of(
    world: World, instance: LiveInstance, site: Site | None, headers: Headers, backwards: bool
) -> Verdict:
    caveat = (
        "it is an appliance" if instance.appliance else instance.retired or instance.fault or _caveat_at(site)
    )
    caveat = caveat or ("it still has its former settings" if instance.outdated else None)
    verdict, reason = _judge(world.config.functions[instance.function], caveat, headers, backwards)
    return Verdict(function=instance.function, instance=instance.id, verdict=verdict, reason=reason)


def foreseen_verdicts(world: World, policy: Policy, headers: Headers, reply: bool) -> Iterator[Verdict]:
    """For a packet that has no instances yet. They end with the first function that drops it."""
    config, translated = world.config, False
    for name in policy.chain[:: -1 if reply else 1]:
        function = config.functions[name]
        if function.tap:  # it only gets a copy
            continue
        caveats = [_caveat_at(site) for site in config.sites if site.can_run(name, function)]
        caveats += ["an appliance may take it" for each in config.appliances if each.function == name]
        caveat = next(filter(None, caveats), None) if caveats else "it has no site and no appliance"
        verdict, reason = _judge(function, caveat, headers, reply)
        rules = function.run.rules if isinstance(function.run, (Firewall, StatefulFirewall)) else []
        if translated and any(rule.src for rule in rules):
            verdict, reason = "unknown", "its rules name sources, and the NAT has yet to choose one"
        yield Verdict(function=name, instance=None, verdict=verdict, reason=reason)
        if verdict == "drops":
            return
        translated |= config.translates(name)
