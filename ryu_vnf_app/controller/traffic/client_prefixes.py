"""The flows into which two hosts' traffic is divided by client address. Their prefixes never overlap."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterator
from ipaddress import ip_network
from typing import Generic, TypeVar

from ryu_vnf_app.model.config.values import Prefix
from ryu_vnf_app.network.frames import Address

T = TypeVar("T")


class ClientPrefixes(Generic[T]):
    def __init__(self) -> None:
        self._starts: list[int] = []  # in order
        self._entries: list[tuple[Prefix, T]] = []

    def __len__(self) -> int:
        return len(self._entries)

    def __iter__(self) -> Iterator[T]:
        return (flow for _, flow in self._entries)

    def _around(self, address: Address) -> list[tuple[Prefix, T]]:
        after = bisect_left(self._starts, int(address) + 1)
        return self._entries[max(0, after - 1) : after + 1]

    def covering(self, address: Address) -> T | None:
        return next((flow for prefix, flow in self._around(address) if address in prefix), None)

    def overlaps(self, prefix: Prefix) -> bool:
        return any(prefix.overlaps(other) for other, _ in self._around(prefix.network_address))

    def widest_free(self, address: Address) -> Prefix:
        """The shortest prefix of an uncovered address that holds no other flow's."""
        differing = [
            (int(address) ^ int(each.network_address)).bit_length() for each, _ in self._around(address)
        ]
        length = address.max_prefixlen + 1 - min(differing) if differing else 0
        return ip_network((address, length), strict=False)

    def add(self, prefix: Prefix, flow: T) -> None:
        at = bisect_left(self._starts, int(prefix.network_address))
        self._starts.insert(at, int(prefix.network_address))
        self._entries.insert(at, (prefix, flow))

    def remove(self, prefix: Prefix) -> None:
        at = bisect_left(self._starts, int(prefix.network_address))
        del self._starts[at], self._entries[at]
