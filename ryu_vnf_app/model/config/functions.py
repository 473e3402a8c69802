"""Functions, and where their instances come from."""

from __future__ import annotations

from ipaddress import IPv4Address
from typing import Literal, Optional

from pydantic import Field, model_validator

from ryu_vnf_app.model.base import Amount, Name, Record
from ryu_vnf_app.model.config.programs import Nat, Program, StatefulFirewall
from ryu_vnf_app.model.config.values import PortRef, Seconds, SwitchRef, parse_switch
from ryu_vnf_app.model.errors import FieldError
from ryu_vnf_app.model.problem import Function


class FunctionConfig(Function):
    """A function of a problem, plus how to run it. `sites` and `at` name switches."""

    run: Optional[Program] = Field(None, description="What a `netns` site runs. Absent: it cannot host this.")
    stateful: bool = Field(False, description="Its flows stay on their instances.")
    tap: bool = Field(False, description="It gets a copy of each packet, and sends nothing back.")
    probe: bool = Field(True, description="Send health probes through its instances.")
    drain_timeout_s: Seconds = Field(
        300, description="How long a draining stateful instance keeps its flows."
    )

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
        return self


class Rewrites(Record):
    """The source address that requests have when they leave the appliance."""

    src: IPv4Address
    by_policy: dict[Name, IPv4Address] = Field(default_factory=dict, description="Exceptions to `src`.")


class Appliance(Record):
    """Requests enter at the first port and leave at the last; replies go the other way."""

    id: Name
    function: Name
    switch: SwitchRef
    ports: list[PortRef] = Field(min_length=1, max_length=2)
    drain: bool = False
    probe: Optional[bool] = Field(None, description="Absent: as its function says.")
    rewrites: Optional[Rewrites] = None


class Site(Record):
    switch: SwitchRef
    resources: dict[Name, Amount] = Field(default_factory=dict)
    driver: Literal["netns", "command"] = "netns"
    command: Optional[list[str]] = Field(None, min_length=1, description="For the `command` driver.")
    functions: Optional[list[Name]] = Field(None, description="Absent: all that its driver can run.")
    timeout_s: Seconds = Field(30, description="For one start or stop.")

    @model_validator(mode="after")
    def _check_site(self) -> Site:
        if (self.driver == "command") != (self.command is not None):
            raise FieldError("`driver: command` and the `command` key go together", "driver")
        return self

    def can_run(self, name: str, function: FunctionConfig) -> bool:
        listed = self.functions is None or name in self.functions
        return listed and (self.driver == "command" or function.run is not None)
