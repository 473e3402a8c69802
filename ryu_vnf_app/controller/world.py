"""What every stage may read: the time, the configuration, and all that has been learned.

Each field has one stage that writes it; tests/test_layers.py holds the table.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from ipaddress import IPv4Address
from typing import Literal, NamedTuple, Optional, Union

from ryu_vnf_app.controller.bindings.cuts import Cuts
from ryu_vnf_app.controller.bindings.table import Bindings
from ryu_vnf_app.controller.fence import Fence
from ryu_vnf_app.controller.journal import Journal
from ryu_vnf_app.controller.nat.addresses import Addresses
from ryu_vnf_app.controller.pace import Pace, Rush
from ryu_vnf_app.controller.policy_book import PolicyBook
from ryu_vnf_app.controller.traffic.flows import Flows
from ryu_vnf_app.model import SiteTerms
from ryu_vnf_app.model.base import MOST_MBPS
from ryu_vnf_app.model.config import Appliance, Config, FunctionConfig, Policy
from ryu_vnf_app.model.config.values import parse_switch
from ryu_vnf_app.model.wiring import LOCAL_PORT, VLAN_PRESENT, Endpoint, switch_id
from ryu_vnf_app.network.frames import CONTROLLER_MAC, Address
from ryu_vnf_app.network.hosts import Host, Hosts
from ryu_vnf_app.network.legs import Leg
from ryu_vnf_app.network.probes import Liveness
from ryu_vnf_app.network.spreading import Spreading
from ryu_vnf_app.network.switches import Port, Switch
from ryu_vnf_app.network.topology import Topology
from ryu_vnf_app.steering.grace import Grace
from ryu_vnf_app.vnf.driver import HANDOVER

# Waiting for an earlier controller's switches; following its rules; removing its dead ends; at work.
Phase = Literal["listening", "adopting", "closing", "running"]
# Wiring: it has started, but its ports are not up yet.
InstancePhase = Literal["starting", "wiring", "running", "stopping"]


class Kind(NamedTuple):
    """What cannot change in a running instance."""

    taps: bool
    translates: bool


@dataclass(eq=False)
class LiveInstance:
    """An appliance, or an instance that a site's driver runs."""

    id: str
    function: str
    dpid: Optional[int]
    appliance: Optional[Appliance] = None
    port_names: tuple[Union[int, str], ...] = ()
    ports: tuple[int, ...] = ()  # empty until all of them are known
    phase: InstancePhase = "running"
    since: float = 0  # in this phase
    fault: Optional[str] = None
    retired: Optional[str] = None  # why it will never get a flow again
    draining_since: Optional[float] = None
    drain_cause: Optional[str] = None  # unless an operator has drained just this instance
    drain_limit_s: float = math.inf
    kind: Optional[Kind] = None
    revision: str = ""
    outdated: bool = False  # its function has a later revision
    superseded: bool = False  # and a successor has shown that this works
    is_fallback: bool = False  # it must run until then, and a little longer
    upgrade_fault: Optional[str] = None
    must_answer: bool = False  # it counts as started only once a probe has come through
    actions: frozenset[str] = frozenset()  # the optional ones of its driver
    unsurveyed: bool = False  # an earlier controller left it, and its connections are not known yet
    addresses: tuple[IPv4Address, ...] = ()
    liveness: Liveness = field(default_factory=Liveness)
    legs: tuple[Leg, ...] = ()  # of a routed appliance, one for each port
    achieved_mbps: Optional[float] = None  # while it is overloaded: the load that it really manages
    flow_count: int = 0
    idle_since: float = 0
    standby: Optional[LiveInstance] = field(default=None, repr=False)  # takes its flows if it fails
    fails_over: bool = False  # its switch has the groups to send them there
    backup_count: int = 0  # the flows that would come to it that way
    backed_at: float = -math.inf  # when that last changed
    is_surplus: bool = False  # it is to be stopped, as soon as it is nobody's standby
    is_rewired: bool = False  # rules for what was at its ports before may be left

    @property
    def works(self) -> bool:
        return self.phase == "running" and self.fault is None

    @property
    def hands_over(self) -> bool:
        return self.actions >= HANDOVER

    @property
    def has_unknown_leases(self) -> bool:
        """Of a NAT: its connections may have any address, which the rules behind it would misread."""
        return self.unsurveyed and self.hands_over and bool(self.addresses)

    def is_overdue(self, now: float) -> bool:
        """Whether it has been draining for longer than it may."""
        return self.draining_since is not None and now >= self.draining_since + self.drain_limit_s

    @property
    def ending_cause(self) -> str:
        """Why it cannot keep its connections."""
        if self.retired is None:
            return f"it is still draining after its `drain_timeout_s` of {self.drain_limit_s:g}"
        return f"it is down: {self.fault}" if self.fault else self.retired

    @property
    def macs(self) -> tuple[int, ...]:
        """Of its legs, with 0 for one that is not known."""
        return tuple([leg.mac or 0 for leg in self.legs])

    def leg_at(self, port: int) -> Leg | None:
        return next((leg for leg, own in zip(self.legs, self.ports) if own == port), None)


def terms_at(function: FunctionConfig, switch: Switch) -> SiteTerms:
    """What a function's configuration says of it at this switch in particular."""
    found = (terms for name, terms in function.at.items() if switch.is_called(parse_switch(name)))
    return next(found, SiteTerms())


class World:
    def __init__(self, book: PolicyBook, now: float, pace: Pace) -> None:
        self.pace, self.rush = pace, Rush()
        self.book = book
        self.now = now
        self.grace = Grace(book.config.timers.in_flight_s, now)
        self.fence = Fence(self.grace)
        self.topology = Topology()
        self.spreading = Spreading()
        self.hosts = Hosts()
        self.flows = Flows()
        self.instances: dict[str, LiveInstance] = {}
        self.bindings, self.addresses, self.cuts = Bindings(), Addresses(), Cuts()
        self.handing_over: set[str] = set()  # functions whose instances will all be able to
        self.sharing_addresses: set[str] = set()  # NATs of which some will
        self.journal = Journal(self.switch_name)
        self.typical_mbps: dict[str, float] = {}  # of the flows of each policy
        self.achieved_mbps: dict[tuple[str, int], float] = {}  # of overloaded functions, at their sites
        self.switch_macs: set[int] = set()
        self.needs_refresh = True  # the inventory has had an event since it was refreshed
        self.phase: Phase = "listening"

    @property
    def ready(self) -> bool:
        return self.phase == "running"

    @property
    def config(self) -> Config:
        return self.book.config

    def is_label(self, vlan_vid: int) -> bool:
        """Whether a VLAN id is one of those that are kept for labels."""
        low, high = self.config.labels.bounds
        return self.config.labels.kind == "vlan" and low <= vlan_vid & ~VLAN_PRESENT <= high

    def is_ours(self, src_mac: int, port: Port) -> bool:
        """Whether a frame is the controller's own, or chatter of a switch's machine from a cable's far end.

        A host on an internal port has that port's own address.
        """
        return src_mac == CONTROLLER_MAC or (src_mac in self.switch_macs and src_mac != port.description.mac)

    def is_behind_router(self, host: Host, address: Address) -> bool:
        """Whether an address that a host sends from, or is sent to, seems to be another machine's."""
        port = self.topology.port(host.at)
        is_uplink = port is not None and port.declared == "uplink"
        return host.disowns(address) or (is_uplink and address not in host.addresses)

    def is_probed(self, instance: LiveInstance) -> bool:
        function = self.config.functions.get(instance.function)
        if function is None or function.tap:
            return False
        own = None if instance.appliance is None else instance.appliance.probe
        return function.probe if own is None else own

    def first_guess_mbps(self, policy: Policy | None) -> float:
        """The rate to place a new flow with. That matters most where it cannot be moved again."""
        if policy is None:
            return 0
        return max(min(policy.initial_mbps, MOST_MBPS), self.typical_mbps.get(policy.name, 0))

    def switch_name(self, dpid: int) -> str:
        switch = self.topology.switches.get(dpid)
        return switch_id(dpid) if switch is None else switch.name

    def port_name(self, end: Endpoint) -> str:
        return f"{self.switch_name(end.dpid)}:{'LOCAL' if end.port == LOCAL_PORT else end.port}"

    def capacity_mbps(self, instance: LiveInstance) -> float | None:
        function = self.config.functions.get(instance.function)
        switch = None if instance.dpid is None else self.topology.switches.get(instance.dpid)
        own = None if function is None or switch is None else terms_at(function, switch).capacity_mbps
        declared = function.capacity_mbps if own is None and function is not None else own
        at_site = (
            None if instance.appliance else self.achieved_mbps.get((instance.function, instance.dpid or 0))
        )
        return min(
            (each for each in (declared, instance.achieved_mbps or at_site) if each is not None), default=None
        )
