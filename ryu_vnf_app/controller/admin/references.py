"""Finds the switch that an operator means."""

from __future__ import annotations

from contextlib import suppress

from ryu_vnf_app.model import InputError
from ryu_vnf_app.model.config import Ingress, Policy
from ryu_vnf_app.model.config.values import parse_switch
from ryu_vnf_app.model.status import NotFound
from ryu_vnf_app.network.switches import Switch
from ryu_vnf_app.network.topology import Topology

_MOST_NAMED = 30


def _listing(switches: list[Switch]) -> str:
    names = [switch.name for switch in sorted(switches, key=lambda switch: switch.dpid)]
    return ", ".join(names[:_MOST_NAMED]) + (", ..." if names[_MOST_NAMED:] else "") or "none"


def find_switch(topology: Topology, reference: str) -> Switch:
    """By any name that the configuration takes, or else by the bare hex digits of older instances' ids."""
    switches = list(topology.switches.values())
    found = [each for each in switches if reference == each.id or each.is_called(reference)]
    try:
        found = found or [each for each in switches if each.is_called(parse_switch(reference))]
    except ValueError as error:
        raise InputError(str(error)) from None
    if not reference.isdigit():  # a number is decimal
        found = found or [each for each in switches if reference == f"{each.dpid:x}"]
    if not found:
        raise NotFound(f"there is no switch {reference!r} (known: {_listing(switches)})")
    if len(found) > 1:
        raise InputError(f"several switches are called {reference!r}: give one of {_listing(found)}")
    return found[0]


def with_known_ingress(topology: Topology, policy: Policy) -> Policy:
    """Puts the datapath id for a name that only commands take. Other names may be of a switch yet to come."""
    ingress = policy.match.ingress
    if ingress is not None and isinstance(ingress.switch, str) and topology.find(ingress.switch) is None:
        with suppress(NotFound):
            ingress = Ingress(switch=find_switch(topology, ingress.switch).id, port=ingress.port)
            return policy.model_copy(update={"match": policy.match.model_copy(update={"ingress": ingress})})
    return policy
