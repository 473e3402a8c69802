"""Values that are well formed, but too large to work with.

They are refused where they come in, and not by the models: a policy that the state already holds must open.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from math import prod

from ryu_vnf_app.model.base import MOST_MBPS, Record
from ryu_vnf_app.model.config.policies import Policy
from ryu_vnf_app.model.config.root import Config
from ryu_vnf_app.model.config.values import port_blocks
from ryu_vnf_app.model.errors import FieldError

_MOST_PORT_PAIRS, _MOST_BY_LISTS = 2500, 25_000
_LARGEST_FACTOR = 1e100  # the planner multiplies up to three of these, and adds up the products


def excesses_of(config: Config) -> Iterator[FieldError]:
    optimizer = config.optimizer
    yield from _too_large(optimizer, ["headroom"], "optimizer")
    yield from _too_large(
        optimizer.objective, ["setup", "links", "delay", "traffic"], "optimizer", "objective"
    )
    for name, function in config.functions.items():
        yield from _too_large(function, ["cost", "delay_ms"], "functions", name)
        for site, terms in function.at.items():
            yield from _too_large(terms, ["cost"], "functions", name, "at", site)
    for index, policy in enumerate(config.policies):
        yield from (
            FieldError(each.cause, "policies", index, *each.path) for each in excesses_of_policy(policy)
        )
    yield from excesses_of_lists(config.policies)


def excesses_of_lists(policies: Sequence[Policy]) -> Iterator[FieldError]:
    """These also hold for what the state has, since a group in the file can grow."""
    by_lists = 0
    for index, policy in enumerate(policies):
        by_lists += _matches_by_lists(policy)
        if by_lists > _MOST_BY_LISTS:
            cause = (
                f"the lists and groups of the policies up to here need over {_MOST_BY_LISTS:,} matches in "
                "each switch. Join addresses into wider prefixes"
            )
            yield FieldError(cause, "policies", index, "match")


def excesses_of_policy(policy: Policy) -> Iterator[FieldError]:
    yield from _too_large(policy, ["initial_mbps"], most=MOST_MBPS)
    src, dst = (len(list(port_blocks(each or ()))) for each in (policy.match.src_port, policy.match.dst_port))
    if min(src, dst) > 1 and src * dst > _MOST_PORT_PAIRS:
        cause = (
            f"`src_port` needs {src:,} matches and `dst_port` {dst:,}, and a switch needs rules for each of "
            f"their {src * dst:,} pairs. The limit is {_MOST_PORT_PAIRS:,}: leave one list out, or use ranges"
        )
        yield FieldError(cause, "match")
    if (needed := _matches_by_lists(policy)) > _MOST_PORT_PAIRS:
        cause = (
            f"a switch needs rules for each of the {needed:,} combinations of its addresses, protocols, "
            f"ports and VLANs. The limit is {_MOST_PORT_PAIRS:,}: join addresses into wider prefixes"
        )
        yield FieldError(cause, "match")


def _matches_by_lists(policy: Policy) -> int:
    """0 if it has no lists but those of ports."""
    match = policy.match
    if not (match.has_lists or match.vlan):
        return 0
    ends = [each for each in (match.src, match.dst) if each is not None]
    pairs = sum(prod(len(each.in_version(version)) for each in ends) for version in match.ip_versions)
    ports = prod(len(list(port_blocks(each))) for each in (match.src_port, match.dst_port) if each)
    vlans = sum(high - low + 1 for low, high in match.vlan or ((0, 0),))
    return pairs * len(match.proto or [None]) * ports * vlans


def _too_large(
    record: Record | None, keys: list[str], *path: str, most: float = _LARGEST_FACTOR
) -> Iterator[FieldError]:
    for key in keys:
        if (value := getattr(record, key, None) or 0) > most:
            yield FieldError(f"must be at most {most:g}, not {value:g}", *path, key)
