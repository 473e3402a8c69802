"""Which traffic crosses which chain."""

from __future__ import annotations

from typing import Any, Literal, Optional

from pydantic import ConfigDict, Field, model_validator

from ryu_vnf_app.model.base import Amount, Name, Record
from ryu_vnf_app.model.config.address_sets import AddressesValue, AddressSet
from ryu_vnf_app.model.config.match_fields import KEPT_BY_NAT, MATCH_FIELDS
from ryu_vnf_app.model.config.values import (
    WITH_PORTS,
    Address,
    PortRanges,
    PortRef,
    Protocols,
    SwitchRef,
    Vlans,
    protocols_in,
)
from ryu_vnf_app.model.errors import FieldError


class Ingress(Record):
    switch: SwitchRef
    port: Optional[PortRef] = None


class Headers(Record):
    """An absent field matches everything. Without prefixes, both IPv4 and IPv6 match."""

    src: Optional[AddressesValue] = Field(None, description="A prefix, a group's name, or a list of those.")
    dst: Optional[AddressesValue] = None
    proto: Optional[Protocols] = None
    src_port: Optional[PortRanges] = None
    dst_port: Optional[PortRanges] = None

    @model_validator(mode="after")
    def _check_headers(self) -> Headers:
        for key in (each.name for each in MATCH_FIELDS if each.kind == "ports"):
            if getattr(self, key) is not None and not set(self.proto or [0]).issubset(WITH_PORTS):
                raise FieldError(f"`{key}` needs `proto` to be tcp, udp or sctp", key)
        if all(each is None or each.is_complete for each in (self.src, self.dst)):
            self.require_an_ip_version()
        return self

    def require_an_ip_version(self) -> None:
        if not self._versions_of_addresses():
            raise FieldError("`src` and `dst` mix IPv4 and IPv6", "dst")
        if not self.ip_versions:
            raise FieldError("IPv4 prefixes go with `icmp`, and IPv6 prefixes with `icmpv6`", "proto")

    def _versions_of_addresses(self) -> list[int]:
        ends = [each for each in (self.src, self.dst) if each is not None]
        return [version for version in (4, 6) if all(each.ranges[version] for each in ends)]

    @property
    def ip_versions(self) -> list[int]:
        return [v for v in self._versions_of_addresses() if self.proto is None or protocols_in(self.proto, v)]

    def takes_addresses(self, src: Address | None, dst: Address | None) -> bool:
        """None stands for an address that it takes."""
        ends = (self.src, src), (self.dst, dst)
        return all(own is None or address is None or address in own for own, address in ends)

    def takes_protocol(self, number: int) -> bool:
        return self.proto is None or number in self.proto

    @property
    def has_lists(self) -> bool:
        """Whether it has a group, or a list of addresses or protocols."""
        ends = (each for each in (self.src, self.dst) if each is not None)
        return len(self.proto or ()) > 1 or any(each.groups or len(each.written) > 1 for each in ends)


class PolicyMatch(Headers):
    ingress: Optional[Ingress] = Field(None, description="Where the sender is attached.")
    vlan: Optional[Vlans] = Field(None, description="VLAN ids. 0 stands for frames without a tag.")

    def without_groups(self) -> PolicyMatch:
        """With their addresses in their place."""
        ends = {"src": self.src, "dst": self.dst}
        return self.model_copy(
            update={end: own and AddressSet.of(*own.prefixes) for end, own in ends.items()}
        )

    def behind_a_nat(self) -> PolicyMatch:
        """What is left to know its packets by there."""
        return self.model_copy(update={each.name: None for each in MATCH_FIELDS if each not in KEPT_BY_NAT})


def _chain_may_be_absent(schema: dict[str, Any]) -> None:
    schema["required"].remove("chain")


class Policy(Record):
    model_config = ConfigDict(json_schema_extra=_chain_may_be_absent)

    name: Name
    match: PolicyMatch
    chain: list[Name] = Field(
        max_length=32, description="Empty: exempt from the policies that follow. Not needed with `action`."
    )
    symmetric: bool = Field(False, description="Replies retrace the same instances.")
    max_delay_ms: Optional[Amount] = None
    on_failure: Literal["drop", "bypass"] = "drop"
    split: bool = Field(True, description="A flow larger than one instance is spread over several.")
    initial_mbps: Amount = Field(0, description="The rate assumed for a flow until it is measured.")
    action: Optional[Literal["drop"]] = Field(None, description="Absent: its packets cross the chain.")

    @model_validator(mode="before")
    @classmethod
    def _needs_no_chain_to_drop(cls, data: Any) -> Any:
        return {"chain": [], **data} if isinstance(data, dict) and data.get("action") else data

    @model_validator(mode="after")
    def _check_action(self) -> Policy:
        for key in ("chain", "max_delay_ms") if self.drops else ():
            if getattr(self, key) not in (None, []):
                raise FieldError(f"`action: drop` ends packets at their first switch: leave out `{key}`", key)
        return self

    @property
    def drops(self) -> bool:
        return self.action == "drop"
