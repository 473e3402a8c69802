"""What the parts of the controller share: the configuration, and all that has been learned."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from ipaddress import IPv4Address
from typing import Literal, Optional, Union

from ryu_vnf_app.controller.flows import Flow, Flows
from ryu_vnf_app.controller.journal import Journal
from ryu_vnf_app.controller.pace import Pace
from ryu_vnf_app.model.config import Appliance, Config, Policy
from ryu_vnf_app.model.config.programs import Firewall, Nat
from ryu_vnf_app.model.config.translation import address_slots
from ryu_vnf_app.model.wiring import LOCAL_PORT, VLAN_PRESENT, Endpoint, switch_id
from ryu_vnf_app.network.frames import CONTROLLER_MAC
from ryu_vnf_app.network.hosts import Host, Hosts
from ryu_vnf_app.network.probes import Watch
from ryu_vnf_app.network.switches import Port
from ryu_vnf_app.network.topology import Topology
from ryu_vnf_app.steering.classifier import Classifier, shares_a_rank
from ryu_vnf_app.steering.terms import Term
from ryu_vnf_app.vnf.driver import translated_mac

Phase = Literal["starting", "wiring", "running", "stopping"]  # wiring: started, but its ports are not up yet


def mac_of(address: IPv4Address) -> int:
    return int.from_bytes(translated_mac(address), "big")


class Rulebook:
    """A configuration, with what follows from it."""

    def __init__(self, config: Config, former_levels: Mapping[str, int]) -> None:
        self.config = config
        self.classifier = Classifier(config, former_levels)
        self.policies = {policy.name: policy for policy in config.policies}
        translating = [name for name in config.functions if config.translates(name)]
        self.slots = {name: address_slots(config.policies, name) for name in translating}
        self.stateful = frozenset(translating).union(n for n, f in config.functions.items() if f.keeps_state)
        addresses = [a for f in config.functions.values() if isinstance(f.run, Nat) for a in f.run.addresses]
        for rewrites in filter(None, (appliance.rewrites for appliance in config.appliances)):
            addresses += [rewrites.src, *rewrites.by_policy.values()]
        self.translated = {mac_of(address): address for address in addresses}
        self.port_whitelists = frozenset(
            name
            for name, each in config.functions.items()
            if isinstance(each.run, Firewall) and each.run.needs_replies_told_apart
        )
        self.joined = frozenset(policy.name for policy in config.policies if self._joins(policy))

    def _joins(self, policy: Policy) -> bool:
        """Whether all that two hosts send each other under it is one flow, whichever is the client.

        Both ends of one connection can send requests. Where the classifier has no terms for just those
        packets, this is how they come to share their instances.
        """
        if not policy.symmetric or not policy.chain or self.nat_position(policy) is not None:
            return False
        if policy.match.src_port or policy.match.dst_port:
            return not self.stateful.isdisjoint(policy.chain)
        return not shares_a_rank(policy, self.config)

    def terms_by_direction(self, flow: Flow) -> dict[tuple[bool, bool], list[Term]]:
        """The terms that a policy's flow has gates for, by whether they are opposite and whether replies."""
        assert flow.key.policy is not None
        routed, found = flow.key.routed, defaultdict[tuple[bool, bool], list[Term]](list)
        for term in self.classifier.terms_of(flow.key.policy, flow.key.eth_type):
            if term.fragment and not flow.fragments:
                continue
            if not term.both_ways:
                ways = [(False, term.reply), (True, term.reply)][
                    : 1 + (flow.two_way and flow.key.policy in self.joined)
                ]
            elif routed is not None:  # the lower address is the client
                ways = [(False, False), (False, True)] if int(routed[0]) < int(routed[1]) else []
            else:
                ways = [(False, False), (True, False)][: 2 * flow.two_way]
            for way in ways:
                found[way].append(term)
        return found

    def split_method(self, policy: Policy, topology: Topology) -> Literal["ports", "hash"] | None:
        """How the switches can spread a flow. A hash may differ between two directions, or two packets."""
        if topology.can_mask_ports and self.classifier.has_free_levels:
            return "ports"
        # A bucket of a select group has only one output, and a tap needs a second.
        simple = not any(name in self.stateful or self.config.functions[name].tap for name in policy.chain)
        return "hash" if topology.can_select and simple and not policy.symmetric else None

    def nat_position(self, policy: Policy | None) -> int | None:
        chain = [] if policy is None else policy.chain
        return next((position for position, name in enumerate(chain) if name in self.slots), None)

    def address_meanings(self, function: str) -> list[tuple[str, int]]:
        """What decides which of a NAT's addresses a connection gets. It keeps that one for life."""
        slots = list(self.slots.get(function, {}).items())
        while slots and slots[-1][1] == 0:  # the first address is for all the rest
            slots.pop()
        return [(self.policies[name].match.model_dump_json(exclude_defaults=True), n) for name, n in slots]

    def address_groups(self, function: str) -> list[tuple[IPv4Address, ...]]:
        """The addresses of a built-in NAT, in the shares that its instances get."""
        run = self.config.functions[function].run
        if not isinstance(run, Nat):
            return []
        size = len(set(self.slots[function].values())) or 1
        return [tuple(run.addresses[at : at + size]) for at in range(0, len(run.addresses) - size + 1, size)]


@dataclass(eq=False)
class LiveInstance:
    id: str
    function: str
    dpid: Optional[int]
    appliance: Optional[Appliance] = None
    port_names: tuple[Union[int, str], ...] = ()
    ports: tuple[int, ...] = ()  # empty until all of them are known
    phase: Phase = "running"
    since: float = 0  # in this phase
    fault: Optional[str] = None
    retired: Optional[str] = None  # why it will never get a flow again
    draining_since: Optional[float] = None
    revision: str = ""
    addresses: tuple[IPv4Address, ...] = ()
    watch: Watch = field(default_factory=Watch)
    lanes: int = 0
    idle_since: float = 0

    @property
    def works(self) -> bool:
        return self.phase == "running" and self.fault is None


class World:
    def __init__(self, book: Rulebook, now: float, pace: Pace) -> None:
        self.pace = pace
        self.book = book
        self.now = now
        self.topology = Topology()
        self.hosts = Hosts()
        self.flows = Flows()
        self.instances: dict[str, LiveInstance] = {}
        self.journal = Journal()
        self.typical_mbps: dict[str, float] = {}  # of the flows of each policy
        self.switch_macs: set[int] = set()
        self.shaken = True  # something about switches, links or instances has changed
        self.adoption_begun = False
        self.ready = False  # what an earlier controller left has been adopted

    @property
    def config(self) -> Config:
        return self.book.config

    def remove_host(self, host: Host, why: str) -> None:
        for flow in list(self.flows.by_host.get(host.key, ())):
            self.flows.remove(flow)
        self.hosts.remove(host)
        self.journal.note("host", f"host {host} at {self.port_name(host.at)} {why}")

    def is_label(self, vlan_vid: int) -> bool:
        low, high = self.config.labels.bounds
        return self.config.labels.kind == "vlan" and low <= vlan_vid & ~VLAN_PRESENT <= high

    def is_ours(self, src_mac: int, port: Port) -> bool:
        """Whether a frame is the controller's own, or chatter of a switch's machine from a cable's far end.

        A host on an internal port has that port's own address.
        """
        return src_mac == CONTROLLER_MAC or (src_mac in self.switch_macs and src_mac != port.description.mac)

    def first_guess_mbps(self, policy: Policy | None) -> float:
        """The rate to place a new flow with. That matters most where it can never be moved again."""
        return 0 if policy is None else max(policy.initial_mbps, self.typical_mbps.get(policy.name, 0))

    def switch_name(self, dpid: int) -> str:
        switch = self.topology.switches.get(dpid)
        return switch_id(dpid) if switch is None else switch.name

    def port_name(self, end: Endpoint) -> str:
        return f"{self.switch_name(end.dpid)}:{'LOCAL' if end.port == LOCAL_PORT else end.port}"

    def translated_address(self, instance: LiveInstance, policy: Policy) -> IPv4Address | None:
        """What a NAT makes the source address of a policy's requests."""
        if instance.appliance is not None:
            rewrites = instance.appliance.rewrites
            return None if rewrites is None else rewrites.by_policy.get(policy.name, rewrites.src)
        slot = self.book.slots[instance.function][policy.name]
        return instance.addresses[slot] if slot < len(instance.addresses) else None
