"""A placement problem: a network, a catalogue of functions, and demands. An absent limit is no limit."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any, Literal, Optional

from pydantic import Field, model_validator

from ryu_vnf_app.model.base import Amount, Count, Name, Record, require_unique
from ryu_vnf_app.model.errors import FieldError


def has_in_order(crossed: Iterable[str], chain: Iterable[str]) -> bool:
    """Whether the functions of `chain` are among those `crossed`, in the same order."""
    ahead = iter(crossed)
    return all(function in ahead for function in chain)


class Objective(Record):
    """The weight of each term of the cost."""

    setup: Amount = 1
    links: Amount = 0
    delay: Amount = 0
    detour: Amount = 0
    unserved: Amount = 1_000_000
    traffic: Amount = Field(0, description="Link costs times the Mbit/s that cross them, both ways.")


class Node(Record):
    id: Name
    resources: Optional[dict[Name, Amount]] = Field(
        None, description="Makes the node a site. A kind that is not named is unlimited."
    )
    max_rules: Optional[Count] = Field(
        None, description="Each route takes its demand's `rules` for every visit and every stop here."
    )
    label: Optional[str] = None
    latitude: Optional[float] = Field(None, ge=-90, le=90)
    longitude: Optional[float] = Field(None, ge=-180, le=180)


class Link(Record):
    a: Name
    b: Name
    cost: Amount = 1
    delay_ms: Amount = 0
    bandwidth_mbps: Optional[Amount] = Field(None, description="For each direction.")


class SiteTerms(Record):
    """What differs for a function at one site."""

    cost: Optional[Amount] = None
    resources: Optional[dict[Name, Amount]] = None
    capacity_mbps: Optional[Amount] = None
    max_flows: Optional[Amount] = None


class Function(Record):
    """Cost, resources, capacity and `max_flows` are those of one instance."""

    cost: Amount = 1
    resources: dict[Name, Amount] = Field(default_factory=dict)
    capacity_mbps: Optional[Amount] = None
    max_flows: Optional[Amount] = None
    delay_ms: Amount = 0
    max_instances: Optional[Count] = None
    sites: Optional[list[Name]] = Field(None, description="Absent: every site.")
    at: dict[Name, SiteTerms] = Field(default_factory=dict)

    def at_site(self, node: str) -> Function:
        """This function with the terms of one site filled in."""
        terms = self.at.get(node)
        if terms is None:
            return self
        return self.model_copy(update={key: value for key, value in terms if value is not None})


class Demand(Record):
    id: Name
    src: Name
    dst: Name
    chain: list[Name] = Field(default_factory=list)
    rate_mbps: Amount = 0
    reply_mbps: Amount = Field(
        0, description="Retraces the route: it loads the instances and the links back."
    )
    max_delay_ms: Optional[Amount] = Field(None, description="Links and functions together.")
    ordered: bool = True
    path: Optional[list[Name]] = Field(None, description="Its present route.")
    pinned: bool = Field(False, description="The walk must equal `path`.")
    splittable: bool = Field(False, description="Shares of it may take different routes and instances.")
    best_effort: bool = Field(False, description="Always routed, but functions may be left out.")
    distinct: bool = Field(False, description="No instance may serve two positions of the chain.")
    rules: Count = Field(1, description="What it takes from a node's `max_rules` at each visit and stop.")

    @property
    def load_mbps(self) -> float:
        """What the whole demand puts on each instance that it crosses."""
        return self.rate_mbps + self.reply_mbps

    def is_served_by(self, functions: list[str]) -> bool:
        """Whether a route may cross just these functions, in this order."""
        if functions == self.chain:
            return True
        if len(functions) != len(self.chain) and not self.best_effort:
            return False
        if self.ordered:
            return has_in_order(self.chain, functions)
        return not Counter(functions) - Counter(self.chain)


class Problem(Record):
    version: Literal[1] = 1
    objective: Objective = Field(default_factory=Objective)
    nodes: list[Node]
    links: list[Link] = Field(default_factory=list)
    functions: dict[Name, Function] = Field(default_factory=dict)
    demands: list[Demand] = Field(default_factory=list)

    @cached_property
    def node_by_id(self) -> dict[str, Node]:
        return {node.id: node for node in self.nodes}

    @cached_property
    def demand_by_id(self) -> dict[str, Demand]:
        return {demand.id: demand for demand in self.demands}

    @cached_property
    def neighbours(self) -> dict[str, dict[str, Link]]:
        found: dict[str, dict[str, Link]] = {node.id: {} for node in self.nodes}
        for link in self.links:
            found[link.a][link.b] = found[link.b][link.a] = link
        return found

    @cached_property
    def hosting(self) -> dict[str, dict[str, Function]]:
        """For each function, the sites that may host it, with its terms there."""
        sites = [node.id for node in self.nodes if node.resources is not None]
        found = {}
        for name, function in self.functions.items():
            allowed = set(sites if function.sites is None else function.sites)
            found[name] = {site: function.at_site(site) for site in sites if site in allowed}
        return found

    def model_copy(self, *, update: Optional[Mapping[str, Any]] = None, deep: bool = False) -> Problem:
        """An unchecked copy. pydantic's own would carry the cached look-ups over, and they would be stale."""
        source = super().model_copy(deep=True) if deep else self
        fields = {name: getattr(source, name) for name in Problem.model_fields}
        return Problem.model_construct(**{**fields, **(update or {})})

    @model_validator(mode="after")
    def _check_references(self) -> Problem:
        require_unique((node.id for node in self.nodes), "node", "nodes", "id")
        require_unique((demand.id for demand in self.demands), "demand", "demands", "id")
        self._check_links()
        for name, function in self.functions.items():
            for index, site in enumerate(function.sites or []):
                self._require_node(site, "functions", name, "sites", index)
            for site in function.at:
                self._require_node(site, "functions", name, "at", site)
        for index, demand in enumerate(self.demands):
            self.check_demand(demand, index)
        return self

    def _require_node(self, node: str, *path: str | int) -> None:
        if node not in self.node_by_id:
            raise FieldError(f"unknown node {node!r}", *path)

    def _check_links(self) -> None:
        pairs = set()
        for index, link in enumerate(self.links):
            self._require_node(link.a, "links", index, "a")
            self._require_node(link.b, "links", index, "b")
            if link.a == link.b:
                raise FieldError(f"a link joins {link.a!r} to itself", "links", index)
            if frozenset((link.a, link.b)) in pairs:
                cause = f"a second link joins {link.a!r} and {link.b!r}; give one with their total bandwidth"
                raise FieldError(cause, "links", index)
            pairs.add(frozenset((link.a, link.b)))

    def check_demand(self, demand: Demand, index: int = 0) -> None:
        """Raises FieldError if it does not suit this network and these functions."""
        self._require_node(demand.src, "demands", index, "src")
        self._require_node(demand.dst, "demands", index, "dst")
        for position, function in enumerate(demand.chain):
            if function not in self.functions:
                raise FieldError(f"unknown function {function!r}", "demands", index, "chain", position)
        path = demand.path
        if path is None:
            if demand.pinned or (self.objective.detour and demand.chain):
                need = "`pinned`" if demand.pinned else "the `detour` weight"
                raise FieldError(f"demand {demand.id!r} has no `path`, which {need} needs", "demands", index)
            return
        for position, node in enumerate(path):
            self._require_node(node, "demands", index, "path", position)
        if not path or (path[0], path[-1]) != (demand.src, demand.dst):
            cause = f"the path must lead from {demand.src!r} to {demand.dst!r}"
            raise FieldError(cause, "demands", index, "path")
        for a, b in zip(path, path[1:]):
            if b not in self.neighbours[a]:
                raise FieldError(f"no link joins {a!r} and {b!r}", "demands", index, "path")
