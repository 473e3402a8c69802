"""Compares instances with the configuration: whether each is up to date, and whether it must go."""

from __future__ import annotations

import math

from ryu_vnf_app.controller.inventory.sites import Sites
from ryu_vnf_app.controller.world import Kind, LiveInstance, World
from ryu_vnf_app.model.config import FunctionConfig
from ryu_vnf_app.model.config.programs import Container, ContainerLimits, Nat
from ryu_vnf_app.steering.entries import digest


def kind_of(function: FunctionConfig) -> Kind:
    return Kind(function.tap, isinstance(function.run, Nat))


def _container_limits(function: FunctionConfig) -> list[object]:
    """Its own, and those at particular sites. For other kinds of function, resources only guide placement."""
    if not isinstance(function.run, Container):
        return []
    at_sites = [(name, terms.resources) for name, terms in function.at.items() if terms.resources is not None]
    stated = [("", function.resources), *sorted(at_sites)]
    return [(name, *ContainerLimits.of(resources)) for name, resources in stated]


def revision_of(world: World, function: str, hands_over: bool) -> str:
    """For a NAT that owns its addresses, it includes what they mean: they decide the chain behind it."""
    settings = world.config.functions[function]
    program = settings.run and settings.run.model_dump_json(exclude_defaults=True)
    meanings = [] if hands_over else world.book.address_meanings(function)
    return f"{digest(program, settings.tap, *meanings, *_container_limits(settings)):x}"


def compare(world: World, instance: LiveInstance) -> None:
    """Sees whether a managed instance is up to date, and if not, whether it can still serve."""
    book, name, function = world.book, instance.function, world.config.functions.get(instance.function)
    if function is None:
        instance.retired = "its function is no longer configured"
        return
    if instance.phase == "starting":
        return
    instance.outdated = instance.revision != revision_of(world, name, instance.hands_over)
    kind = kind_of(function)
    if instance.kind is None:  # an earlier controller started it
        looks = Kind(len(instance.port_names) == 1, bool(instance.addresses))
        instance.kind = looks if instance.outdated else kind
    if instance.kind != kind:
        instance.retired = "its function has changed in kind"
    elif instance.hands_over:
        instance.outdated |= set(instance.addresses) != set(book.address_pools.get(name, ()))
    elif kind.translates and (instance.outdated or instance.addresses not in book.address_groups(name)):
        instance.retired = "its addresses, or the policies that they stand for, have changed"


def judge_drain(world: World, sites: Sites, instance: LiveInstance) -> None:
    function, dpid = world.config.functions.get(instance.function), instance.dpid
    ordered = instance.id in sites.drained or bool(instance.appliance and instance.appliance.drain)
    cause = "a new revision takes its place" if instance.superseded and instance.outdated else None
    if instance.appliance is None and function is not None and dpid in world.topology.switches:
        if sites.is_drained(dpid):
            ordered, cause = True, "its site is drained"
        elif not (sites.hosts(instance.function, dpid) and sites.is_open(dpid)):
            cause = "its site no longer runs it"
    instance.drain_cause = cause
    instance.draining_since = (instance.draining_since or world.now) if ordered or cause else None
    limited = function is not None and (ordered or "drain_timeout_s" in function.model_fields_set)
    instance.drain_limit_s = function.drain_timeout_s if function and limited else math.inf
