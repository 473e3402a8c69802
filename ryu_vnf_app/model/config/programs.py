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
    """The rules describe requests. Replies meet the same rules with their two ends swapped."""

    kind: Literal["firewall"]
    rules: list[FirewallRule] = Field(default_factory=list, description="The first match wins.")
    default: Literal["accept", "drop"] = "accept"

    @property
    def needs_replies_told_apart(self) -> bool:
        """Whether it passes requests to some port, and would drop their answers if taken for requests."""
        accepted = [rule for rule in self.rules if rule.action == "accept"]
        answered = {(rule.proto, rule.src_port) for rule in accepted}
        drops_the_rest = self.default == "drop" or any(
            rule.action == "drop" and not rule.dst_port for rule in self.rules
        )
        return drops_the_rest and any(
            rule.dst_port and (rule.proto, rule.dst_port) not in answered for rule in accepted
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


Program = Annotated[
    Union[Firewall, StatefulFirewall, Nat, Counter, Limiter, Command], Field(discriminator="kind")
]
