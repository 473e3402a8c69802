"""What the `netns` driver runs in an instance: the `run` key of a function."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Annotated, Literal, NamedTuple, Optional, Union

from pydantic import Field

from ryu_vnf_app.model.base import Record
from ryu_vnf_app.model.config.policies import Headers
from ryu_vnf_app.model.config.values import Addresses


class FirewallRule(Headers):
    action: Literal["accept", "drop"]


class Firewall(Record):
    """The rules describe requests. Replies meet the same rules with their two ends swapped."""

    kind: Literal["firewall"]
    rules: list[FirewallRule] = Field(default_factory=list, description="The first match wins.")
    default: Literal["accept", "drop"] = "accept"

    @property
    def needs_replies_told_apart(self) -> bool:
        """Whether it passes requests to some port, and would drop their answers if taken for requests."""
        accepted = [rule for rule in self.rules if rule.action == "accept"]
        answered = {(proto, rule.src_port) for rule in accepted for proto in rule.proto or ()}
        drops_the_rest = self.default == "drop" or any(
            rule.action == "drop" and not rule.dst_port for rule in self.rules
        )
        return drops_the_rest and any(
            rule.dst_port and (proto, rule.dst_port) not in answered
            for rule in accepted
            for proto in rule.proto or ()
        )


class StatefulFirewall(Record):
    """The rules judge new connections from the clients' side. Only their replies come back."""

    kind: Literal["stateful-firewall"]
    rules: list[FirewallRule] = Field(default_factory=list)
    default: Literal["accept", "drop"] = "accept"


class Nat(Record):
    kind: Literal["nat"]
    addresses: Addresses = Field(description="Shared out among the instances.")


class Counter(Record):
    kind: Literal["counter"]


class Limiter(Record):
    kind: Literal["limiter"]
    rate_mbps: float = Field(ge=0.01, le=1_000_000, description="For each direction.")


class Command(Record):
    kind: Literal["command"]
    argv: list[str] = Field(min_length=1, description="`{in}` and `{out}` stand for its interfaces.")
    forward: bool = Field(False, description="The kernel passes the frames on, and the program only watches.")


class Container(Record):
    kind: Literal["container"]
    image: str = Field(pattern=r"^[A-Za-z0-9]\S*$", description="The site must have it. It is never pulled.")
    argv: Optional[list[str]] = Field(
        None, min_length=1, description="As for `command`. Absent: what the image itself runs."
    )
    forward: bool = Field(False, description="The kernel passes the frames on, and the program only watches.")
    env: dict[Annotated[str, Field(pattern=r"^[A-Za-z_]\w*$")], str] = Field(default_factory=dict)
    volumes: list[Annotated[str, Field(pattern=r"^/[^:]*:/[^:]*(:r[ow])?$")]] = Field(
        default_factory=list, description="Each as /ON/THE/SITE:/INSIDE, with :ro if it may only be read."
    )
    capabilities: list[Annotated[str, Field(pattern=r"^[A-Z_]+$")]] = Field(
        default_factory=list, description="Beyond the engine's usual ones, NET_ADMIN and NET_RAW."
    )


class ContainerLimits(NamedTuple):
    """None: no limit."""

    cpus: Optional[float]
    memory_mib: Optional[float]

    @classmethod
    def of(cls, resources: Mapping[str, float]) -> ContainerLimits:
        return cls(resources.get("cpu") or None, resources.get("ram") or resources.get("memory") or None)


Program = Annotated[
    Union[Firewall, StatefulFirewall, Nat, Counter, Limiter, Command, Container], Field(discriminator="kind")
]
