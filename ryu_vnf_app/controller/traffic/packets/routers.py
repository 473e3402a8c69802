"""Applies a policy once to packets that cross the switches twice, before a router and after it.

The chain is crossed on the client's side of the router. On the other side the conversation gets an exempted
flow, which has no chain and takes just its two addresses. Any host can send from any address, so that needs
proof: a probe that is given to the client's gateway must come back from the router's other side.
"""

from __future__ import annotations

import os
from collections import defaultdict
from dataclasses import dataclass
from ipaddress import IPv4Address
from itertools import islice, permutations
from typing import NamedTuple

from ryu_vnf_app.controller.outside import Wire
from ryu_vnf_app.controller.policy_book import mac_of
from ryu_vnf_app.controller.traffic.flow import Flow, FlowKey
from ryu_vnf_app.controller.traffic.hosts.resolution import Resolution
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.model.config import Policy
from ryu_vnf_app.model.wiring import ETH_IPV4, ETH_IPV6
from ryu_vnf_app.network import frames
from ryu_vnf_app.network.frames import CONTROLLER_MAC, Address, Frame
from ryu_vnf_app.network.hosts import Host, HostKey
from ryu_vnf_app.steering.terms import Term

_TOKEN_BYTES = 16
_WAIT_S = 0.3  # for a probe. After that, the conversation crosses its chain on both sides
_AGAIN_S = 5
_GRACE_S = 3  # for the flow on the client's side to appear
_MOST_ROUTERS = 4  # in a row
_MOST_TESTS, _MOST_GATEWAYS, _MOST_ASKED = 1000, 8, 32
_MOST_FORESEEN, _MOST_PAIRS = 250, 20_000


class Conversation(NamedTuple):
    """The packets of one policy between two IP addresses, on whichever side of a router."""

    policy: str
    client: Address
    server: Address

    def key(self, router: HostKey, far: HostKey) -> FlowKey:
        eth_type = ETH_IPV4 if self.client.version == 4 else ETH_IPV6
        return FlowKey(self.policy, eth_type, router, far, exempted=(self.client, self.server))


@dataclass
class _Probe:
    conversation: Conversation
    given_to: Host
    sent_at: float
    # Toward the client, the hops so far: a router, and the host that sent to it. None: toward the server.
    hops: list[tuple[Host, Host]] | None = None
    routers: int = 1


def conversation_of(term: Term, frame: Frame) -> Conversation | None:
    """Where both ends make requests, the lower address counts as the client, so that both choose one side."""
    src, dst = frame.address("src"), frame.address("dst")
    if term.policy is None or not term.policy.chain or src is None or dst is None:
        return None
    backwards = term.reply or (term.both_ways and int(src) > int(dst))
    return Conversation(term.policy.name, *((dst, src) if backwards else (src, dst)))


class Routers:
    def __init__(self, world: World, wire: Wire, resolution: Resolution) -> None:
        self._world, self._wire, self._resolution = world, wire, resolution
        # Conversations that cross their chain here for want of proof, by the two hosts of this hop, and
        # whether hosts have been asked for the client's address.
        self._unproven: dict[tuple[Conversation, HostKey, HostKey], bool] = {}
        self._probes: dict[bytes, _Probe] = {}
        self._tested_at: dict[tuple[Conversation, HostKey], float] = {}  # with the router that was tried
        self._exempted: dict[Flow, tuple[float, bool]] = {}  # since when, and whether its client was known
        self._hosts_seen = -1

    def observe(self, sender: Host, receiver: Host, frame: Frame) -> None:
        """Takes note of hosts that act as routers. That alone exempts nothing."""
        src, dst = frame.address("src"), frame.address("dst")
        if src is None or dst is None:
            return
        if not (sender.routes or src in sender.addresses or src.is_unspecified):
            sender.foreign = src
            if self._role(sender) != "uplink" and self._world.hosts.owner(src, sender.key.vlan_vid) is None:
                self._resolution.ask(sender, sender.at, src)  # it may be its own after all
        if receiver.disowns(dst) and len(sender.gateways) < _MOST_GATEWAYS:
            receiver.foreign, sender.gateways = dst, sender.gateways | {receiver.key}

    def _client(self, talk: Conversation, vlan_vid: int) -> HostKey | None:
        """Where the client's packets come into the switches: at a host, or under a NAT's MAC address."""
        world = self._world
        if world.book.nat_position(world.book.policies.get(talk.policy)) is not None:
            translated = isinstance(talk.client, IPv4Address) and mac_of(talk.client)
            return HostKey(0, translated) if translated in world.book.translated else None
        owner = world.hosts.owner(talk.client, vlan_vid)
        return None if owner is None else owner.key

    def _gateways(self, talk: Conversation, client: HostKey) -> list[Host]:
        """The hosts that the client's packets of this policy reach through their chain, the server aside."""
        found = []
        for flow in self._world.flows.by_host.get(client, ()):
            ours = any(each.key.policy == talk.policy for each in flow.clients or [flow])
            far = self._world.hosts.by_key.get(flow.key.dst if flow.key.src == client else flow.key.src)
            if ours and flow.kind != "exempted" and far is not None and talk.server not in far.addresses:
                found.append(far)
        return sorted(found, key=lambda host: (not host.routes, host.key))[:_MOST_GATEWAYS]

    def _role(self, host: Host) -> str:
        port = self._world.topology.port(host.at)
        return "host" if port is None else port.declared

    def flow_for(self, talk: Conversation, sender: Host, receiver: Host, frame: Frame) -> Flow | bool:
        """The exempted flow that a packet belongs to. Else whether it should wait for a probe."""
        world, from_client = self._world, frame.address("src") == talk.client
        near, far = (sender, receiver) if from_client else (receiver, sender)
        flow = world.flows.by_key.get(talk.key(near.key, far.key))
        client = self._client(talk, near.key.vlan_vid)
        if flow is not None:
            return flow
        if client != near.key and len(self._unproven) < _MOST_TESTS:
            self._unproven.setdefault((talk, near.key, far.key), False)
        if client is None:
            return False
        if client == near.key:
            # The other side may already have a flow for clients from elsewhere, which would take these too.
            server = world.hosts.owner(talk.server, far.key.vlan_vid)
            return from_client and server not in (None, far) and self._test(talk, far)
        return self._prove(talk, client, near, far, from_client)

    def _prove(
        self, talk: Conversation, client: HostKey, near: Host, far: Host, from_client: bool
    ) -> Flow | bool:
        """`near` is the host of this hop that stands for the client."""
        if self._role(near) == "host":
            return False
        gateways = self._gateways(talk, client)
        if self._role(near) == "uplink" and any(self._role(each) == "uplink" for each in gateways):
            return self._open(talk, near, far) or False
        if not from_client:
            return self._test(talk, near, [(near, far)])
        return any([self._test(talk, gateway) for gateway in gateways])  # noqa: C419

    def _test(self, talk: Conversation, router: Host, hops: list[tuple[Host, Host]] | None = None) -> bool:
        """Gives a probe to a router, unless it has just had one. Returns whether that may still come back."""
        now = self._world.now
        if (talk, router.key) not in self._tested_at:
            if len(self._tested_at) >= _MOST_TESTS or self._role(router) == "host":
                return False
            self._tested_at[talk, router.key] = now
            self._send(_Probe(talk, router, now, hops))
        return now < self._tested_at[talk, router.key] + _WAIT_S

    def _send(self, probe: _Probe) -> None:
        token, (_, client, server), router = os.urandom(_TOKEN_BYTES), probe.conversation, probe.given_to
        self._probes[token] = probe
        ends = (client, server) if probe.hops is None else (server, client)
        data = frames.router_probe(router.key.mac, CONTROLLER_MAC, router.key.vlan_vid, *ends, token)
        self._wire.emit(router.at.dpid, data, [router.at.port])

    def on_probe(self, sender: Host, frame: Frame) -> bool:
        """Returns whether it was one of ours."""
        world = self._world
        at = frame.payload_at + (20 if frame.headers["eth_type"] == ETH_IPV4 else 40)
        probe = self._probes.pop(frame.data[at : at + _TOKEN_BYTES], None)
        if probe is None:
            return False
        talk, to = probe.conversation, HostKey(sender.key.vlan_vid, frame.headers["eth_dst"])
        receiver = world.hosts.by_key.get(to)
        client = self._client(talk, probe.given_to.key.vlan_vid)
        if (
            client is None
            or talk.policy not in world.book.policies
            or not self._may_route(probe, sender, client)
        ):
            return True
        if probe.hops is None and receiver is not None:
            self._open(talk, sender, receiver)
            arrived = talk.server in receiver.addresses
        else:
            arrived = to == client
            for router, far in probe.hops or () if arrived else ():
                self._open(talk, router, far)
        if not arrived and receiver is not None and receiver.routes and probe.routers < _MOST_ROUTERS:
            hops = probe.hops and [*probe.hops, (receiver, sender)]
            self._send(_Probe(talk, receiver, world.now, hops, probe.routers + 1))
        return True

    def _may_route(self, probe: _Probe, sender: Host, client: HostKey) -> bool:
        """Any host with forwarding on sends a probe back by the port that it came by, if it is asked to."""
        owner = self._world.hosts.by_key.get(client)
        if self._role(sender) == "host" or (owner is not None and owner.at in (sender.at, probe.given_to.at)):
            return False
        if sender.at != probe.given_to.at or probe.hops is not None or probe.routers > 1:
            return True
        users = [owner] if owner is not None else self._translated_clients(client)
        return any(probe.given_to.key in each.gateways for each in users)

    def _translated_clients(self, nat: HostKey) -> list[Host]:
        flows, hosts = self._world.flows.from_mac(nat.mac), self._world.hosts.by_key
        return [hosts[each.key.src] for flow in flows for each in flow.clients if each.key.src in hosts]

    def _open(self, talk: Conversation, router: Host, far: Host) -> Flow | None:
        world, key = self._world, talk.key(router.key, far.key)
        present = all(world.hosts.by_key.get(host.key) is host for host in (router, far))
        if (
            key not in world.flows.by_key
            and present
            and world.book.classifier.has_free_levels
            and len(world.flows.by_id) < world.config.limits.flows
        ):
            if router.key == self._client(talk, router.key.vlan_vid):
                return None
            policy, router.foreign = world.book.policies[talk.policy], talk.client
            self._exempted[world.flows.add(key, policy, router.at, far.at, world.now, router.at)] = (
                world.now,
                True,
            )
            world.journal.counters["flows_opened"] += 1
        return world.flows.by_key.get(key)

    def tick(self) -> None:
        now = self._world.now
        if self._tested_at:
            self._tested_at = {test: at for test, at in self._tested_at.items() if now - at < _AGAIN_S}
            self._probes = {
                token: each for token, each in self._probes.items() if now - each.sent_at < _AGAIN_S
            }
        if self._hosts_seen != self._world.hosts.version:
            self._withdraw()

    def _withdraw(self) -> None:
        """An exempted flow lasts only while its client's packets are seen to enter their chain."""
        world, self._hosts_seen = self._world, self._world.hosts.version
        known, self._exempted = self._exempted, {}
        for flow in list(world.flows.exempted):
            assert flow.key.policy is not None and flow.key.exempted is not None
            talk = Conversation(flow.key.policy, *flow.key.exempted)
            client, router = self._client(talk, flow.key.src.vlan_vid), world.hosts.by_key.get(flow.key.src)
            since, had_client = known.get(flow, (world.now, False))
            if client is None and flow not in known:  # an earlier controller knew whose the address is
                self._ask_for_client(talk, flow.key)
            if world.now > since + _GRACE_S:
                holds = client is not None and bool(self._gateways(talk, client))
            else:
                holds = client is not None or not had_client
            if holds and client != flow.key.src and router is not None and self._role(router) != "host":
                self._exempted[flow] = since, had_client or client is not None
            else:
                world.flows.remove(flow)

    def _try_again(self) -> None:
        """A probe can be lost, and a client's address may not have been known."""
        world, hosts = self._world, self._world.hosts.by_key
        for (talk, *ends), asked in list(self._unproven.items()):
            key, (near, far) = talk.key(*ends), map(hosts.get, ends)
            usual, client = key._replace(exempted=None), self._client(talk, ends[0].vlan_vid)
            if talk.policy in world.book.routed:
                usual = usual._replace(addresses=key.exempted)
            steered = world.flows.taking(usual, talk.client) or world.flows.taking(
                usual.turned(), talk.server
            )
            if near is None or far is None or not steered or key in world.flows.by_key or client == near.key:
                del self._unproven[talk, ends[0], ends[1]]
            elif client is not None:
                self._prove(talk, client, near, far, from_client=True)
            elif not asked:
                self._unproven[talk, ends[0], ends[1]] = True
                self._ask_for_client(talk, key)

    def _ask_for_client(self, talk: Conversation, hop: FlowKey) -> None:
        """Asks the hosts that have a flow of the policy, and an address near the client's or none."""
        world, client = self._world, talk.client

        def is_likely(host: Host) -> bool:
            own = [
                each for each in host.addresses if each.version == client.version and not each.is_link_local
            ]
            near = any((int(each) ^ int(client)).bit_length() <= client.max_prefixlen // 2 for each in own)
            flows = world.flows.by_host.get(host.key, ()) if near or not own else ()
            return host.key not in (hop.src, hop.dst) and any(flow.key[:2] == hop[:2] for flow in flows)

        for host in islice(filter(is_likely, world.hosts.by_key.values()), _MOST_ASKED):
            self._resolution.ask(host, host.at, client)

    def review(self) -> None:
        """Also opens exempted flows between hosts whose rules at their routers would hide the need."""
        world = self._world
        self._withdraw()
        self._try_again()
        routers = [host for host in world.hosts.by_key.values() if host.routes]
        if len(routers) < 2:
            return
        ends: dict[tuple[str, int], list[tuple[Host, Host]]] = defaultdict(list)  # a host, and its router
        for router in routers:
            for flow in world.flows.by_host.get(router.key, ()):
                host = world.hosts.by_key.get(flow.key.dst if flow.key.src == router.key else flow.key.src)
                if (
                    flow.is_planned
                    and flow.key.policy
                    and flow.key.addresses is None
                    and host
                    and not host.routes
                ):
                    ends[flow.key.policy, flow.key.eth_type].append((host, router))
        for (name, eth_type), found in ends.items():
            if len({router.key for _, router in found}) > 1:
                for near, far in islice(permutations(found, 2), _MOST_PAIRS):
                    if near[1] is not far[1]:
                        self._foresee(world.book.policies[name], eth_type, *near, *far)

    def _foresee(
        self, policy: Policy, eth_type: int, client: Host, gateway: Host, server: Host, router: Host
    ) -> None:
        world, src, dst = self._world, client.address_for(eth_type), server.address_for(eth_type)
        if src is None or dst is None or src.version != dst.version or src not in client.addresses:
            return
        talk = Conversation(policy.name, src, dst)
        if not policy.chain or not policy.match.takes_addresses(src, dst):
            return
        flow = world.flows.by_key.get(talk.key(router.key, server.key))
        if flow is not None:
            flow.active_at = world.now
        elif len(world.flows.exempted) + len(self._probes) < _MOST_FORESEEN:
            self._test(talk, gateway)
