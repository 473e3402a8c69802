"""Functions, and where their instances come from."""

from __future__ import annotations

from collections.abc import Hashable
from ipaddress import IPv4Address
from pathlib import Path
from typing import Literal, Optional

from pydantic import Field, model_validator

from ryu_vnf_app.model.base import Amount, Count, Name, Record
from ryu_vnf_app.model.config.programs import Container, ContainerLimits, Nat, Program, StatefulFirewall
from ryu_vnf_app.model.config.values import (
    Address,
    InterfaceAddresses,
    PortRef,
    Seconds,
    SwitchRef,
    parse_switch,
)
from ryu_vnf_app.model.errors import FieldError
from ryu_vnf_app.model.problem import Function

_LEAST_CPUS, _LEAST_MEMORY_MIB = 0.01, 6  # that Docker and Podman take


class FunctionConfig(Function):
    """A function of a problem, plus how to run it. `sites` and `at` name switches."""

    run: Optional[Program] = Field(None, description="What a `netns` site runs. Absent: it cannot host this.")
    stateful: bool = Field(False, description="Each client stays with one of its instances.")
    tap: bool = Field(False, description="It gets a copy of each packet, and sends nothing back.")
    probe: bool = Field(True, description="Send health probes through its instances.")
    drain_timeout_s: Seconds = Field(
        300,
        description="How long a drained stateful instance keeps its clients. "
        "An upgrade, or a site's removal, has a limit only if this is given.",
    )
    connection_idle_s: Seconds = Field(
        7440,  # RFC 5382: longer than TCP's keepalive
        description="How long a quiet client stays with a stateful instance that cannot report connections.",
    )
    min_instances: Count = Field(0, description="So many always run, at different sites if there are any.")
    standby: bool = Field(
        False,
        description="A second instance is always ready, and has a copy of the connections of the first.",
    )

    @property
    def least_instances(self) -> int:
        return max(self.min_instances, 2 * self.standby)

    @property
    def keeps_state(self) -> bool:
        return self.stateful or isinstance(self.run, (Nat, StatefulFirewall))

    @model_validator(mode="after")
    def _check_function(self) -> FunctionConfig:
        for key in ("sites", "at"):
            for switch in getattr(self, key) or []:
                try:
                    parse_switch(switch)
                except ValueError as error:
                    raise FieldError(str(error), key) from None
        if self.tap and isinstance(self.run, Nat):
            raise FieldError("a tap only gets copies, so it cannot translate addresses", "tap")
        if self.max_instances is not None and self.min_instances > self.max_instances:
            raise FieldError(f"it is more than `max_instances`, {self.max_instances}", "min_instances")
        if self.standby and self.max_instances is not None and self.max_instances < 2:
            raise FieldError(
                f"it needs a second instance, but `max_instances` is {self.max_instances}", "standby"
            )
        if isinstance(self.run, Container):
            _check_limits(self.resources, "resources")
            for switch, terms in self.at.items():
                _check_limits(terms.resources or {}, "at", switch, "resources")
        return self


def _check_limits(resources: dict[str, float], *path: str) -> None:
    cpus, memory_mib = ContainerLimits.of(resources)
    if resources.keys() >= {"ram", "memory"}:
        raise FieldError("`ram` and `memory` both limit a container's memory: keep one", *path)
    if cpus is not None and cpus < _LEAST_CPUS:
        raise FieldError(f"a container's `cpu` is in cores, and at least {_LEAST_CPUS}", *path)
    if memory_mib is not None and memory_mib < _LEAST_MEMORY_MIB:
        raise FieldError(f"a container's memory is in MiB, and at least {_LEAST_MEMORY_MIB}", *path)


class Rewrites(Record):
    """The source address that requests have when they leave the appliance."""

    src: IPv4Address
    by_policy: dict[Name, IPv4Address] = Field(default_factory=dict, description="Exceptions to `src`.")


class Routed(Record):
    """The appliance is an IP router. The controller is its next hop, whichever address it asks for."""

    address: InterfaceAddresses = Field(
        description="Its own, of either IP version: one, or one for each port."
    )
    check: Literal["arp", "ping"] = Field("arp", description="`arp` is neighbour discovery for IPv6.")


class Appliance(Record):
    """Requests enter at the first port and leave at the last; replies go the other way."""

    id: Name
    function: Name
    switch: SwitchRef
    ports: list[PortRef] = Field(min_length=1, max_length=2)
    drain: bool = False
    probe: Optional[bool] = Field(None, description="Absent: as its function says.")
    rewrites: Optional[Rewrites] = None
    routed: Optional[Routed] = Field(None, description="Absent: it passes frames as they are.")

    @property
    def leg_addresses(self) -> tuple[Address, ...]:
        """One for each port, if it is routed."""
        return () if self.routed is None else (self.routed.address * 2)[: len(self.ports)]

    @model_validator(mode="after")
    def _check_routed(self) -> Appliance:
        if self.routed is not None and len(self.routed.address) not in (1, len(self.ports)):
            cause = f"give one address, or one for each of its ports in their order: it has {len(self.ports)}"
            raise FieldError(cause, "routed", "address")
        if self.routed is not None and self.rewrites is not None:
            raise FieldError(
                "a routed appliance cannot translate addresses: use a NAT of its own", "rewrites"
            )
        return self


class Ssh(Record):
    """How a site's `host` is reached. What is absent is left to ssh and its own configuration."""

    port: Optional[int] = Field(None, ge=1, le=65535)
    key: Optional[Path] = Field(None, description="The private key to log in with.")
    known_hosts: Optional[Path] = Field(None, description="It must already hold the host's key.")
    vnfctl: list[str] = Field(["vnfctl"], min_length=1, description="What runs `vnfctl` there, as root.")


class Site(Record):
    switch: SwitchRef
    resources: dict[Name, Amount] = Field(default_factory=dict)
    driver: Literal["netns", "command"] = "netns"
    command: Optional[list[str]] = Field(None, min_length=1, description="For the `command` driver.")
    functions: Optional[list[Name]] = Field(None, description="Absent: all that its driver can run.")
    drain: bool = Field(False, description="Its instances give their clients to other sites, and stop.")
    timeout_s: Seconds = Field(30, description="For one start or stop.")
    engine: Optional[Literal["podman", "docker"]] = Field(None, description="Absent: whichever is installed.")
    host: Optional[str] = Field(
        None,
        pattern=r"^([A-Za-z0-9_][A-Za-z0-9_.-]*@)?[A-Za-z0-9_:][A-Za-z0-9_.:%-]*$",
        description="[USER@]HOST, where the driver runs by SSH. Absent: the controller's machine.",
    )
    ssh: Ssh = Field(default_factory=Ssh)

    @model_validator(mode="after")
    def _check_site(self) -> Site:
        if (self.driver == "command") != (self.command is not None):
            raise FieldError("`driver: command` and the `command` key go together", "driver")
        if self.engine is not None and self.driver == "command":
            raise FieldError("`engine` is for the netns driver; a command picks its own", "engine")
        if self.host is None and self.ssh != Ssh():
            raise FieldError("`ssh` says how to reach a `host`, and there is none", "ssh")
        if self.host is not None and self.host.count(":") == 1:
            raise FieldError("give the port as `ssh: {port: N}`", "host")
        return self

    @property
    def home(self) -> Hashable:
        """Who has its instances. Under another home, the driver would not find those that run."""
        return self.driver, tuple(self.command or ()), self.host

    def can_run(self, name: str, function: FunctionConfig) -> bool:
        listed = self.functions is None or name in self.functions
        return listed and (self.driver == "command" or function.run is not None)
