"""A whole configuration, and the checks that span its sections."""

from __future__ import annotations

from itertools import combinations
from pathlib import Path
from typing import Literal, Optional

from pydantic import Field, ValidationInfo, field_validator, model_validator

from ryu_vnf_app.model.base import Name, Record, require_unique
from ryu_vnf_app.model.config.address_sets import Group, GroupName
from ryu_vnf_app.model.config.cluster import Cluster
from ryu_vnf_app.model.config.functions import Appliance, FunctionConfig, Site
from ryu_vnf_app.model.config.groups import GroupLookup
from ryu_vnf_app.model.config.nat_addresses import address_slots, confusable
from ryu_vnf_app.model.config.policies import Policy
from ryu_vnf_app.model.config.programs import Nat, StatefulFirewall
from ryu_vnf_app.model.config.ranges import shared
from ryu_vnf_app.model.config.settings import Api, Labels, Limits, OpenFlow, Optimizer, SwitchSettings, Timers
from ryu_vnf_app.model.errors import FieldError
from ryu_vnf_app.model.problem import Objective

_USUAL_CAPACITY_MBPS = 1000


class Config(Record):
    version: Literal[1] = 1
    state_dir: Optional[Path] = Field(None, description="Absent: nothing is stored.")
    cluster: Optional[Cluster] = Field(None, description="Absent: one controller, and no etcd.")
    optimizer: Optimizer = Field(default_factory=Optimizer)
    groups: dict[GroupName, Group] = Field(default_factory=dict, description="Names for lists of prefixes.")
    functions: dict[Name, FunctionConfig] = Field(default_factory=dict)
    appliances: list[Appliance] = Field(default_factory=list)
    sites: list[Site] = Field(default_factory=list)
    policies: list[Policy] = Field(default_factory=list, description="The first match wins.")
    switches: list[SwitchSettings] = Field(default_factory=list)
    labels: Labels = Field(default_factory=Labels)
    openflow: OpenFlow = Field(default_factory=OpenFlow)
    api: Api = Field(default_factory=Api)
    timers: Timers = Field(default_factory=Timers)
    limits: Limits = Field(default_factory=Limits)

    def translates(self, function: str) -> bool:
        """Whether the function changes the source address."""
        return isinstance(self.functions[function].run, Nat) or any(
            appliance.rewrites is not None for appliance in self.appliances if appliance.function == function
        )

    def objective(self) -> Objective:
        """The stated one. By default, an instance is worth four hops of what fills the smallest one."""
        if self.optimizer.objective is not None:
            return self.optimizer.objective
        capacities = filter(None, (each.capacity_mbps for each in self.functions.values()))
        return Objective(
            setup=100, links=1, traffic=min(25 / min(capacities, default=_USUAL_CAPACITY_MBPS), 1e6)
        )

    def warnings(self) -> list[str]:
        """What is allowed, but probably not meant."""
        served = {appliance.function for appliance in self.appliances}
        served.update(n for n, f in self.functions.items() for site in self.sites if site.can_run(n, f))
        return [
            f"policy {policy.name!r}: {name!r} has no appliance, and no site can run it (a netns site needs "
            f"its `run` key), so traffic will {'skip it' if policy.on_failure == 'bypass' else 'be dropped'}"
            for policy in self.policies
            for name in dict.fromkeys(policy.chain)
            if name not in served
        ]

    @field_validator("functions")
    @classmethod
    def _fill_in_rules(
        cls, functions: dict[str, FunctionConfig], info: ValidationInfo
    ) -> dict[str, FunctionConfig]:
        if "groups" not in info.data:  # they have a fault of their own
            return functions
        lookup = GroupLookup(info.data["groups"])
        return {name: lookup.for_function(name, function) for name, function in functions.items()}

    @field_validator("policies")
    @classmethod
    def _fill_in_policies(cls, policies: list[Policy], info: ValidationInfo) -> list[Policy]:
        if "groups" not in info.data:
            return policies
        lookup = GroupLookup(info.data["groups"])
        return [lookup.for_policy(policy, index) for index, policy in enumerate(policies)]

    @model_validator(mode="after")
    def _check_references(self) -> Config:
        require_unique((appliance.id for appliance in self.appliances), "appliance", "appliances", "id")
        require_unique((site.switch for site in self.sites), "the site at switch", "sites", "switch")
        require_unique((policy.name for policy in self.policies), "policy", "policies", "name")
        require_unique((entry.switch for entry in self.switches), "switch", "switches", "switch")
        for index, appliance in enumerate(self.appliances):
            self._require_function(appliance.function, "appliances", index, "function")
            if appliance.routed is not None and self.functions[appliance.function].tap:
                raise FieldError("a tap only gets copies, so it cannot route", "appliances", index, "routed")
        for index, site in enumerate(self.sites):
            for position, name in enumerate(site.functions or []):
                self._require_function(name, "sites", index, "functions", position)
        for index, policy in enumerate(self.policies):
            for position, name in enumerate(policy.chain):
                self._require_function(name, "policies", index, "chain", position)
        self._check_ports()
        self._check_vlans()
        self._check_translating_policies()
        self._check_translated_addresses()
        return self

    def _require_function(self, name: str, *path: str | int) -> None:
        if name not in self.functions:
            raise FieldError(
                f"unknown function {name!r} (known: {', '.join(self.functions) or 'none'})", *path
            )

    def _check_ports(self) -> None:
        users = {
            (entry.switch, port.port): f"its role `{port.role}`"
            for entry in self.switches
            for port in entry.ports
            if port.role != "auto"
        }
        unmanaged = {entry.switch for entry in self.switches if not entry.managed}
        for index, appliance in enumerate(self.appliances):
            if appliance.switch in unmanaged:
                raise FieldError(f"switch {appliance.switch} is not managed", "appliances", index, "switch")
            for position, port in enumerate(appliance.ports):
                if (appliance.switch, port) in users:
                    user = users[appliance.switch, port]
                    cause = f"port {port} of switch {appliance.switch} is used twice, first by {user}"
                    raise FieldError(cause, "appliances", index, "ports", position)
                users[appliance.switch, port] = f"appliance {appliance.id!r}"

    def _check_vlans(self) -> None:
        low, high = self.labels.bounds
        for index, policy in enumerate(self.policies if self.labels.kind == "vlan" else ()):
            for first, _ in shared(policy.match.vlan or (), ((low, high),)):
                cause = (
                    f"VLAN id {first} is among the controller's labels, {low} to {high}: move `labels.range`"
                )
                raise FieldError(cause, "policies", index, "match", "vlan")

    def _check_translating_policies(self) -> None:
        translating = {name for name in self.functions if self.translates(name)}
        for index, policy in enumerate(self.policies):
            names = [name for name in policy.chain if name in translating]
            tracking = [
                name for name in policy.chain if isinstance(self.functions[name].run, StatefulFirewall)
            ]
            if len(names) > 1:
                raise FieldError("a chain can translate addresses only once", "policies", index, "chain")
            if (names or tracking) and not policy.symmetric:
                cause = f"replies must come back through {(names or tracking)[0]!r}: set `symmetric: true`"
                raise FieldError(cause, "policies", index, "chain")
            if names and 4 not in policy.match.ip_versions:
                raise FieldError(f"{names[0]!r} translates IPv4 only", "policies", index, "match")

    def _check_translated_addresses(self) -> None:
        owners: dict[object, str] = {}

        def claim(address: object, owner: str, *path: str | int) -> None:
            if address in owners:
                raise FieldError(f"{address} is already the translated address of {owners[address]}", *path)
            owners[address] = owner

        for name, function in self.functions.items():
            if isinstance(function.run, Nat):
                path = ("functions", name, "run", "addresses")
                for address in function.run.addresses:
                    claim(address, f"function {name!r}", *path)
                needed = len(set(address_slots(self.policies, name).values()))
                if needed > len(function.run.addresses):
                    cause = (
                        f"{name!r} needs {needed} addresses: policies that go on differently after it cannot "
                        "be told apart by destination, protocol or port"
                    )
                    raise FieldError(cause, *path)
        for index, appliance in enumerate(self.appliances):
            self._check_rewrites(appliance, index)
            if appliance.rewrites is not None:
                for address in {appliance.rewrites.src, *appliance.rewrites.by_policy.values()}:
                    claim(address, f"appliance {appliance.id!r}", "appliances", index, "rewrites")

    def _check_rewrites(self, appliance: Appliance, index: int) -> None:
        name, rewrites = appliance.function, appliance.rewrites
        if rewrites is None:
            if self.translates(name):
                cause = f"other instances of {name!r} translate addresses, so this one needs `rewrites` too"
                raise FieldError(cause, "appliances", index)
            return
        if self.functions[name].tap or len(appliance.ports) < 2:
            raise FieldError("rewriting needs two ports, and no tap", "appliances", index, "rewrites")
        crossing = {policy.name: policy for policy in self.policies if name in policy.chain}
        for policy in rewrites.by_policy.keys() - crossing.keys():
            cause = f"no policy {policy!r} crosses {name!r}"
            raise FieldError(cause, "appliances", index, "rewrites", "by_policy", policy)
        for one, other in combinations(crossing.values(), 2):
            addresses = {rewrites.by_policy.get(policy.name, rewrites.src) for policy in (one, other)}
            if len(addresses) == 1 and confusable(one, other, name):
                cause = (
                    f"policies {one.name!r} and {other.name!r} go on differently after {name!r}, but "
                    f"cannot be told apart once both come from {addresses.pop()}: "
                    "give one another address in `by_policy`"
                )
                raise FieldError(cause, "appliances", index, "rewrites")
