"""Which translated address the flows of each policy get.

Behind a NAT, a packet has lost its sender's address and port. Policies that go on differently after
it, and that the rest of the header cannot tell apart, therefore need different addresses.
"""

from __future__ import annotations

from collections.abc import Sequence

from ryu_vnf_app.model.config.match_fields import KEPT_BY_NAT
from ryu_vnf_app.model.config.policies import Policy


def _rest(policy: Policy, function: str) -> tuple[object, ...]:
    rest = policy.chain[policy.chain.index(function) + 1 :]
    return (*rest, policy.on_failure) if rest else ()


def go_on_alike(one: Policy, other: Policy, function: str) -> bool:
    return _rest(one, function) == _rest(other, function)


def confusable(one: Policy, other: Policy, function: str, by_port: bool = True) -> bool:
    """Whether the two go on differently after `function` with packets that may look the same."""
    fields = (each for each in KEPT_BY_NAT if by_port or each.kind != "ports")
    return not go_on_alike(one, other, function) and all(
        each.overlaps(one.match, other.match) for each in fields
    )


def address_slots(policies: Sequence[Policy], function: str) -> dict[str, int]:
    """For each policy that crosses `function`, which of an instance's addresses it uses."""
    slots: dict[str, int] = {}
    crossing = [policy for policy in policies if function in policy.chain]
    for index, policy in enumerate(crossing):
        taken = {slots[other.name] for other in crossing[:index] if confusable(policy, other, function)}
        slots[policy.name] = min(set(range(len(taken) + 1)) - taken)
    return slots
