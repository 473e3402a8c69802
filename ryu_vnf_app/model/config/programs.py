"""What the `netns` driver runs in an instance: the `run` key of a function."""

from __future__ import annotations

from typing import Annotated, Literal, Union

from pydantic import Field

from ryu_vnf_app.model.base import Record
from ryu_vnf_app.model.config.policies import Headers
from ryu_vnf_app.model.config.values import Addresses


class FirewallRule(Headers):
    action: Literal["accept", "drop"]


class Firewall(Record):
    kind: Literal["firewall"]
    rules: list[FirewallRule] = Field(default_factory=list, description="The first match wins.")
    default: Literal["accept", "drop"] = "accept"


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
    rate_mbps: float = Field(gt=0, allow_inf_nan=False)


class Command(Record):
    kind: Literal["command"]
    argv: list[str] = Field(min_length=1)


Program = Annotated[
    Union[Firewall, StatefulFirewall, Nat, Counter, Limiter, Command], Field(discriminator="kind")
]
