"""Which traffic crosses which chain."""

from __future__ import annotations

from typing import Literal, Optional

from pydantic import Field, model_validator

from ryu_vnf_app.model.base import Amount, Name, Record
from ryu_vnf_app.model.config.match_fields import KEPT_BY_NAT, MATCH_FIELDS
from ryu_vnf_app.model.config.values import WITH_PORTS, PortRanges, PortRef, PrefixValue, Protocol, SwitchRef
from ryu_vnf_app.model.errors import FieldError


class Ingress(Record):
    switch: SwitchRef
    port: Optional[PortRef] = None


class Headers(Record):
    """An absent field matches everything. Without prefixes, both IPv4 and IPv6 match."""

    src: Optional[PrefixValue] = None
    dst: Optional[PrefixValue] = None
    proto: Optional[Protocol] = None
    src_port: Optional[PortRanges] = None
    dst_port: Optional[PortRanges] = None

    @model_validator(mode="after")
    def _check_headers(self) -> Headers:
        if self.src is not None and self.dst is not None and self.src.version != self.dst.version:
            raise FieldError("`src` and `dst` mix IPv4 and IPv6", "dst")
        for key in (each.name for each in MATCH_FIELDS if each.kind == "ports"):
            if getattr(self, key) is not None and self.proto not in WITH_PORTS:
                raise FieldError(f"`{key}` needs `proto` to be tcp, udp or sctp", key)
        if not self.ip_versions:
            raise FieldError("IPv4 prefixes go with `icmp`, and IPv6 prefixes with `icmpv6`", "proto")
        return self

    @property
    def ip_versions(self) -> list[int]:
        needs: list[int] = [prefix.version for prefix in (self.src, self.dst) if prefix is not None]
        needs += [version for proto, version in ((1, 4), (58, 6)) if self.proto == proto]
        return [version for version in (4, 6) if all(version == need for need in needs)]


class PolicyMatch(Headers):
    ingress: Optional[Ingress] = Field(None, description="Where the sender is attached.")

    def behind_a_nat(self) -> PolicyMatch:
        """What is left to know its packets by there."""
        return self.model_copy(update={each.name: None for each in MATCH_FIELDS if each not in KEPT_BY_NAT})


class Policy(Record):
    name: Name
    match: PolicyMatch
    chain: list[Name] = Field(max_length=32, description="Empty: exempt from the policies that follow.")
    symmetric: bool = Field(False, description="Replies retrace the same instances.")
    max_delay_ms: Optional[Amount] = None
    on_failure: Literal["drop", "bypass"] = "drop"
    split: bool = Field(True, description="A flow larger than one instance is spread over several.")
    initial_mbps: Amount = Field(0, description="The rate assumed for a flow until it is measured.")
