"""The bindings as they are stored, for a later controller.

An instance that reports its connections says more, and more surely. For all others, this is the only record
of the clients that are quiet at the time.
"""

from __future__ import annotations

from collections.abc import Generator
from ipaddress import IPv4Address, ip_address, ip_network
from itertools import chain
from typing import Literal, Optional

from pydantic import BaseModel, ValidationError

from ryu_vnf_app.controller.bindings.table import Binding, Bundle, Client, Holder, Peer
from ryu_vnf_app.controller.nat.addresses import Use
from ryu_vnf_app.controller.pace import Work
from ryu_vnf_app.controller.routes import Role
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.network.hosts import HostKey


class _Binding(BaseModel):
    client: str  # a prefix, or a host as its VLAN and its MAC address in hex
    host: Optional[str] = None
    extra: bool = False
    policy: Optional[str] = None
    peers: list[str] = []
    talks: list[tuple[str, str]] = []
    callers: list[str] = []


class BundleRecord(BaseModel):
    function: str
    occurrence: int = 0
    instances: list[str]
    bindings: list[_Binding]
    addresses: dict[IPv4Address, list[str]] = {}  # of a NAT, each with the policies that use it


class _Document(BaseModel):
    version: Literal[1]
    bundles: list[BundleRecord]


def _text(value: Client | Peer) -> str:
    return f"{value.vlan_vid:x}@{value.mac:012x}" if isinstance(value, HostKey) else str(value)


def _host(text: str) -> HostKey:
    vlan_vid, mac = text.split("@")
    return HostKey(int(vlan_vid, 16), int(mac, 16))


def _client(text: str) -> Client:
    return _host(text) if "@" in text else ip_network(text)


def _record(world: World, binding: Binding) -> _Binding:
    """Behind a NAT's clients stand thousands of servers, and nothing depends on knowing them."""
    peers = () if binding.bundle.role.function in world.book.slots else binding.peers
    return _Binding(
        client=_text(binding.client),
        host=binding.host and _text(binding.host),
        extra=binding.extra,
        policy=binding.policy,
        peers=sorted(map(_text, peers)),
        talks=sorted((subject, _text(other)) for subject, other in binding.talks),
        callers=sorted(map(_text, binding.callers)),
    )


def _policies_using(world: World, use: Use, bundle: Bundle) -> list[str]:
    """A client's policies may depend on its port. Until that is known, the last record still holds."""
    ports, inherited = world.addresses.ports, world.addresses.inherited
    names = {name for name, users in use.users.items() if any(each in ports for each in users)}
    if not all(each in ports for each in bundle.bindings):
        crossing = world.book.slots.get(bundle.role.function, ())
        names.update(name for name in crossing if (use.address, name) in inherited)
    return sorted(names or use.users)


def write(world: World) -> Generator[None, None, str]:
    table, parts = world.bindings, []
    for bundle in {each: None for bundles in table.held_by.values() for each in bundles}:
        records = []
        for binding in list(bundle.bindings) if bundle.has_state else ():
            records.append(_record(world, binding))
            yield
        if records and bundle.holders:
            (function, occurrence), instances = bundle.role, [each.instance for each in bundle.holders]
            used = ((use.address, _policies_using(world, use, bundle)) for use in world.addresses.of(bundle))
            record = BundleRecord(
                function=function,
                occurrence=occurrence,
                instances=instances,
                bindings=records,
                addresses={address: names for address, names in used if names},
            )
            parts.append(record.model_dump_json(exclude_defaults=True))
    return f'{{"version": 1, "bundles": [{",".join(parts)}]}}'


def read(text: bytes) -> list[BundleRecord]:
    """Raises ValueError."""
    try:
        return _Document.model_validate_json(text).bundles
    except ValidationError as error:
        raise ValueError(error.errors()[0]["msg"]) from None


def restore(world: World, records: list[BundleRecord]) -> Work:
    """Adds to the bindings that adopted flows have. Raises ValueError."""
    held = []
    for record in records:
        world.addresses.inherited.update((each, n) for each, names in record.addresses.items() for n in names)
        instances = [world.instances.get(name) for name in record.instances]
        found = [
            each for each in instances if each and each.function == record.function and each.dpid is not None
        ]
        if found and len(found) == len(instances) and record.function in world.book.stateful:
            held.append((record, tuple(Holder(each.id, each.dpid or 0) for each in found)))
        yield
    for record, holders in held:  # rules do not show which of a client's bindings is its main one
        for each in (each for each in record.bindings if each.extra):
            if adopted := _same(world, record, each, holders):
                adopted.extra, adopted.policy = True, each.policy
        yield
    for record, holders in held:
        yield from _restore_bundle(world, record, holders)


def _same(
    world: World, record: BundleRecord, stored: _Binding, holders: tuple[Holder, ...]
) -> Binding | None:
    known = world.bindings.by_client.of((Role(record.function, record.occurrence), _client(stored.client)))
    alike = (each for each in known if each.bundle.holders == holders and each.policy == stored.policy)
    # The rules of a split flow are newer than its record, and may no longer show that it is split.
    of_its_flow = (
        each
        for each in (known if stored.policy else ())
        for flow in each.flows
        if flow.key.policy == stored.policy and _text(flow.key.dst) in stored.peers
    )
    return next(chain(of_its_flow, alike), None)


def recall_hosts(world: World, records: list[BundleRecord]) -> Work:
    """A record may be older than a client's last move, but still knows the router that it is behind."""
    table = world.bindings
    for record in records:
        for each in record.bindings:
            known = table.by_client.of((Role(record.function, record.occurrence), _client(each.client)))
            for binding in known:
                if binding.host is None and each.host:
                    table.set_host(binding, _host(each.host))
            yield


def _restore_bundle(world: World, record: BundleRecord, holders: tuple[Holder, ...]) -> Work:
    table, role = world.bindings, Role(record.function, record.occurrence)
    bundle = None
    for each in record.bindings:
        client, peers = _client(each.client), [_host(p) if "@" in p else ip_address(p) for p in each.peers]
        known = table.by_client.of((role, client))
        binding, is_vacant = _same(world, record, each, holders), all(other.extra for other in known)
        if binding is not None and is_vacant and not each.extra:
            binding.extra = False
        bundle = bundle or (binding.bundle if binding and not binding.extra else None)
        if binding is None and (each.extra or is_vacant):
            if bundle is None or record.function in world.book.slots:  # its address will tie a NAT's clients
                bundle = Bundle(role, has_state=True)
                table.set_holders(bundle, holders)
            binding = table.add(client, bundle, world.now, _host(each.host) if each.host else None)
            binding.extra, binding.policy, binding.knows_all_peers = each.extra, each.policy, False
        if binding is not None:
            table.add_peers(binding, peers)
            binding.talks.update((subject, _client(other)) for subject, other in each.talks)
            hosts = (
                b
                for b in binding.bundle.bindings
                if isinstance(b.client, HostKey) and b.client == binding.host
            )
            binding.stands_in = None if binding.is_wide or each.extra else next(hosts, None)
            for caller in each.callers:
                table.add_caller(binding, _client(caller))
        yield
