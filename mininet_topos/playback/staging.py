"""A scenario as the lab's network and the controller's configuration, with capacities scaled down."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import TypeVar

from mininet_topos.shapes import MOST_SWITCHES, Shape
from ryu_vnf_app.model import InputError, SiteTerms
from ryu_vnf_app.model.config import Config, FunctionConfig, PortSettings, Site, SwitchSettings
from ryu_vnf_app.model.config.programs import Counter as PassThrough
from ryu_vnf_app.replay.scenario import Scenario, TracedFlow

Terms = TypeVar("Terms", FunctionConfig, SiteTerms)
Host = tuple[int, bool]  # its switch, and whether it is the second host there


def hosts_of(flow: TracedFlow) -> tuple[Host, Host]:
    """Traffic from a node to itself needs a second host, or it would never reach the switch."""
    return (flow.src, False), (flow.dst, flow.src == flow.dst)


def all_hosts(scenario: Scenario) -> list[Host]:
    """h1, h2, ..."""
    return sorted({host for flow in scenario.flows for host in hosts_of(flow)})


def shape_of(scenario: Scenario) -> Shape:
    nodes, links, dpids = scenario.problem.nodes, scenario.problem.links, scenario.dpids
    if len(nodes) > MOST_SWITCHES:
        raise InputError(f"the network has {len(nodes)} nodes, and the lab takes at most {MOST_SWITCHES}")
    return Shape(
        switches=len(nodes),
        links=[(dpids[link.a], dpids[link.b]) for link in links],
        hosts=[switch for switch, _ in all_hosts(scenario)],
        delays_ms={index: link.delay_ms for index, link in enumerate(links) if link.delay_ms},
        places={
            dpids[n.id]: {"label": n.label or n.id, "latitude": n.latitude, "longitude": n.longitude}
            for n in nodes
        },
    )


def _smaller(terms: Terms, shrink: float) -> Terms:
    return terms.model_copy(update={"capacity_mbps": terms.capacity_mbps and terms.capacity_mbps / shrink})


def _stand_in(function: FunctionConfig, shrink: float) -> FunctionConfig:
    at = {site: _smaller(terms, shrink) for site, terms in function.at.items()}
    return _smaller(function, shrink).model_copy(update={"at": at, "run": PassThrough(kind="counter")})


def _port_speeds(scenario: Scenario, shape: Shape, shrink: float) -> list[SwitchSettings]:
    ports: dict[int, list[PortSettings]] = defaultdict(list)
    taken = Counter(shape.hosts)  # the lab numbers a switch's ports in this order
    for link, ends in zip(scenario.problem.links, shape.links):
        for switch in ends:
            taken[switch] += 1
            if link.bandwidth_mbps is not None:
                ports[switch].append(PortSettings(port=taken[switch], mbps=link.bandwidth_mbps / shrink))
    return [SwitchSettings(switch=switch, ports=own) for switch, own in ports.items()]


def config_of(scenario: Scenario, shrink: float) -> Config:
    """A Mbit/s costs as much more as there are fewer, so that every plan keeps its cost."""
    config, objective = scenario.config, scenario.problem.objective
    objective = objective.model_copy(update={"traffic": objective.traffic * shrink})
    sites = [
        Site(switch=scenario.dpids[node.id], resources=node.resources)
        for node in scenario.problem.nodes
        if node.resources is not None
    ]
    changes = {
        "optimizer": config.optimizer.model_copy(update={"objective": objective}),
        "functions": {name: _stand_in(function, shrink) for name, function in config.functions.items()},
        "sites": sites,
        "switches": _port_speeds(scenario, shape_of(scenario), shrink),
    }
    return config.model_copy(update=changes)


def left_out(scenario: Scenario, has_netem: bool) -> Iterator[str]:
    """What of the problem the lab lacks, or the controller cannot be told."""
    problem = scenario.problem
    if any(link.cost != 1 for link in problem.links):
        yield "the controller cannot be told the links' costs, and plans with 1 for each"
    if any(node.max_rules is not None for node in problem.nodes):
        yield "the controller is not told `max_rules`, because a real switch also holds other rules"
    if not has_netem and any(link.delay_ms for link in problem.links):
        minded = problem.objective.delay or any(p.max_delay_ms is not None for p in scenario.config.policies)
        also = ", and the controller plans without" if minded else ""
        yield f"this kernel has no netem, so the links have no delay{also}"
    if any(problem.functions[name].delay_ms for policy in scenario.config.policies for name in policy.chain):
        yield "the functions' delays are not emulated"
