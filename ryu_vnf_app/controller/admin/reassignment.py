"""Which of a new list of policies would take the packets that a flow has now."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from ipaddress import ip_network
from typing import NamedTuple, Optional

from ryu_vnf_app.controller.traffic.flow import Flow
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.model.config import Ingress, Policy, PolicyMatch
from ryu_vnf_app.model.config.ranges import Ranges
from ryu_vnf_app.model.config.regions import Region, Regions, addresses_in, regions_of
from ryu_vnf_app.model.wiring import IP_VERSIONS, Endpoint, vlan_id

# Whether the sender of the packets in question, or with True their receiver, is attached at a place.
_IsAt = Callable[[Ingress, bool], bool]
_EVERYTHING = regions_of(PolicyMatch())
_GROUPS = {4: ip_network("224.0.0.0/4"), 6: ip_network("ff00::/8")}


class _Entry(NamedTuple):
    """The requests or the replies of a policy. Each list ends with one without a policy, for all the rest."""

    is_new: bool
    position: int
    policy: Optional[Policy]
    reply: bool
    region: Region

    @property
    def name(self) -> str | None:
        return self.policy.name if self.policy else None

    def applies(self, is_at: _IsAt) -> bool:
        place = self.policy.match.ingress if self.policy else None
        return place is None or is_at(place, self.reply)


def _entries(policies: Sequence[Policy], is_new: bool) -> Iterator[_Entry]:
    for position, policy in enumerate(policies):
        for region in regions_of(policy.match):
            yield _Entry(is_new, position, policy, False, region)
            if policy.symmetric:
                yield _Entry(is_new, position, policy, True, region.swapped())
    yield from (_Entry(is_new, len(policies), None, False, region) for region in _EVERYTHING)


class Reassignment:
    """The controller does not know which ports a flow uses, so it reckons with all that the flow could."""

    def __init__(self, world: World, policies: Sequence[Policy]) -> None:
        self._world, self._new, self._index = world, list(_entries(policies, True)), Regions[_Entry]()
        self._old: dict[str | None, list[_Entry]] = {}
        for entry in (*_entries(world.config.policies, False), *self._new):
            self._index.add(entry.region, entry)
            if not entry.is_new:
                self._old.setdefault(entry.name, []).append(entry)
        self._heirs: dict[str | None, list[tuple[_Entry, _Entry, Region]]] = {}

    def takers(self, flow: Flow) -> list[Policy | None]:
        """In their order. None stands for no policy."""
        found: dict[int, Policy | None] = {}
        if flow.key.eth_type not in IP_VERSIONS or flow.kind == "from-nat" or flow.kind == "exempted":
            return []
        packets = self._packets_of(flow)
        for old, new, shared in self._possible_heirs(flow.key.policy):
            ends = (flow.dst, flow.src) if old.reply else (flow.src, flow.dst)

            def is_at(place: Ingress, receiver: bool, ends: Sequence[Endpoint] = ends) -> bool:
                return self._world.topology.is_at(ends[receiver], place)

            region = shared.within(packets.swapped() if old.reply else packets)
            if region is not None and new.applies(is_at) and self._passes(region, old, new, is_at):
                found[new.position] = new.policy
        return [found[position] for position in sorted(found)]

    def _possible_heirs(self, policy: str | None) -> list[tuple[_Entry, _Entry, Region]]:
        """For any of its flows. That leaves few to be tried for each."""
        if policy not in self._heirs:
            self._heirs[policy] = [
                (old, new, shared)
                for old in self._old.get(policy, ())
                for new in self._new
                if (shared := old.region.within(new.region)) is not None
                and self._passes(shared, old, new, lambda *_: False)
            ]
        return self._heirs[policy]

    def _passes(self, region: Region, old: _Entry, new: _Entry, is_at: _IsAt) -> bool:
        """Whether any of these packets gets as far as the entry in each of the two lists."""

        def comes_first(entry: _Entry) -> bool:
            return entry.position < (new if entry.is_new else old).position and entry.applies(is_at)

        return self._index.cover(region, comes_first) is None

    def _packets_of(self, flow: Flow) -> Region:
        key, version = flow.key, IP_VERSIONS[flow.key.eth_type]
        src, dst = (self._addresses(flow, end, version) for end in (0, 1))
        if key.clients is not None:
            src = addresses_in(key.clients, version)
        if flow.kind == "multicast":
            dst = addresses_in(_GROUPS[version], version)
        vlan = vlan_id(key.src.vlan_vid)
        return _EVERYTHING[version == 6]._replace(src=src, dst=dst, vlan=((vlan, vlan),))

    def _addresses(self, flow: Flow, end: int, version: int) -> Ranges:
        """Of its sender, or with 1 of its receiver. A router may stand for any."""
        host = self._world.hosts.by_key.get((flow.key.src, flow.key.dst)[end])
        if flow.key.addresses is not None:
            known = [flow.key.addresses[end]]
        elif host is None or host.routes:
            known = []
        else:
            known = [*host.addresses, *(flow.first_addresses or ())[end : end + 1]]
        numbers = sorted({int(each) for each in known if each.version == version})
        return tuple((each, each) for each in numbers) or addresses_in(None, version)
