"""What a flow knows its packets by, beside its policy and hosts, and how its rules' cookies say so."""

from __future__ import annotations

from collections.abc import Hashable
from functools import lru_cache
from typing import Literal, NamedTuple

from ryu_vnf_app.steering.entries import MEANING, digest

# hosts      by nothing more; or by two addresses, if its policy has a NAT
# exempted   by two addresses; its packets cross their chain on the other side of a router
# addresses  by two addresses, since it crosses a routed function
# clients    by a prefix of its first host's addresses
KeyKind = Literal["hosts", "exempted", "addresses", "clients"]
KEY_KINDS: tuple[KeyKind, ...] = ("hosts", "exempted", "addresses", "clients")
PREFIX_LENGTH = 0xFF  # the bits of a classifier rule's cookie that hold it


class Selector(NamedTuple):
    kind: KeyKind = "hosts"
    prefix_length: int = 0
    # Overlapping reclassifier rules that differ in this do not stand in for each other, so the new one waits.
    detail: Hashable = None


BY_HOSTS = Selector()


@lru_cache(maxsize=1 << 12)
def ingress_meaning(policy: str | None, kind: KeyKind = "hosts", prefix_length: int = 0) -> int:
    """What the cookie of a classifier rule says, so that a later controller knows whose it is."""
    if kind == "clients":
        return digest(policy, kind) & MEANING & ~PREFIX_LENGTH | prefix_length
    if kind == "exempted":
        return digest(policy, "routed")  # as rules in the switches already have it
    return digest(policy) if kind == "hosts" else digest(policy, kind)


@lru_cache(maxsize=1 << 12)
def reclassifier_meaning(reply: bool, chain: tuple[str, ...], position: int, detail: Hashable) -> int:
    """Which point of which chain a reclassifier rule serves."""
    return digest(reply, chain, position) if detail is None else digest(reply, chain, position, detail)
