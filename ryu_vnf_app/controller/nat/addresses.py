"""Which clients and policies use each address of a NAT whose instances hand their state over.

Such an instance can translate to any of the function's addresses. Each address belongs to one bundle, and so
is wherever that is. Other NATs own their addresses, and have no part in this.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from ipaddress import IPv4Address
from typing import NamedTuple, Optional

from ryu_vnf_app.controller.bindings.table import Binding, Bundle, Index
from ryu_vnf_app.controller.nat.vlans import VlanTies
from ryu_vnf_app.controller.traffic.flow import Flow
from ryu_vnf_app.model.config import Policy, PolicyMatch
from ryu_vnf_app.model.config.programs import FirewallRule
from ryu_vnf_app.model.config.ranges import Ranges
from ryu_vnf_app.model.wiring import Endpoint


class Lease(NamedTuple):
    """Connections of a client that may have an address. They keep it, whichever policy takes them later."""

    address: IPv4Address
    match: PolicyMatch
    shadows: tuple[PolicyMatch, ...] = ()  # what these match is not meant


@dataclass(eq=False)
class Use:
    """Of one address."""

    address: IPv4Address
    bundle: Optional[Bundle]
    users: Index[str, Binding] = field(default_factory=Index)  # by policy
    treated: dict[str, Policy] = field(default_factory=dict)  # for each, the policy behind the NAT
    # While rules for a former use of the address may be left, new policies must wait.
    changed_at: Optional[float] = None
    ending: list[Flow] = field(default_factory=list)
    waiting: set[str] = field(default_factory=set)
    closing: bool = False  # it is wanted for another policy, and so gets no new connections


@dataclass(eq=False)
class Clash:
    """Connections of a client that must end, since their address now stands for another chain."""

    binding: Binding
    address: IPv4Address
    policies: frozenset[str]  # whose flows wait for that
    rules: tuple[FirewallRule, ...]
    leases: tuple[Lease, ...]  # that the client had of the address
    ended_at: Optional[float] = None
    due_at: Optional[float] = 0  # None: the driver is at work


class Addresses:
    def __init__(self) -> None:
        self.uses: dict[IPv4Address, Use] = {}
        self.leases: dict[Binding, dict[Lease, tuple[str, ...]]] = {}  # each with the policies that take it
        self.ports: dict[Binding, Endpoint] = {}  # of the clients, which a policy's `ingress` asks for
        self.client_vlans: dict[Binding, Ranges] = {}  # likewise for its `vlan`: all that they were seen in
        self.clashes = Index[Binding, Clash]()
        self.vlans = VlanTies()
        self.inherited: set[tuple[IPv4Address, str]] = set()  # uses by policies under an earlier controller
        self.unreviewed: dict[Use, None] = {}
        self._of_bundle = Index[Bundle, Use]()

    def of(self, bundle: Bundle) -> list[Use]:
        return self._of_bundle.of(bundle)

    @property
    def bundles(self) -> list[Bundle]:
        return list(self._of_bundle)

    def is_free(self, address: IPv4Address) -> bool:
        return address not in self.uses or self.uses[address].bundle is None

    def give(self, address: IPv4Address, bundle: Bundle | None) -> Use:
        use = self.uses.setdefault(address, Use(address, None))
        if use.bundle is not None:
            self._of_bundle.discard(use.bundle, use)
        use.bundle = bundle
        if bundle is not None:
            self._of_bundle.add(bundle, use)
        return use

    def set_leases(self, binding: Binding, leases: dict[Lease, tuple[str, ...]]) -> None:
        old, new = (
            {(lease.address, policy) for lease, policies in each.items() for policy in policies}
            for each in (self.leases.pop(binding, {}), leases)
        )
        if leases:
            self.leases[binding] = leases
        for address, policy in sorted(old ^ new):
            use = self.uses[address]
            (use.users.add if (address, policy) in new else use.users.discard)(policy, binding)
            if (policy in use.users) != (policy in use.treated):
                self.unreviewed[use] = None

    def merge(self, bundle: Bundle, other: Bundle) -> None:
        for use in self.of(other):
            self.give(use.address, bundle)

    def end(self, binding: Binding) -> None:
        self.set_leases(binding, {})
        self.ports.pop(binding, None)
        self.client_vlans.pop(binding, None)
        self.clashes.pop(binding, None)
        for use in self.of(binding.bundle) if not binding.bundle.bindings else ():
            self.give(use.address, None)
