"""Sends probes, and learns from those that come back: links, their delay, and whether instances forward."""

from __future__ import annotations

from ryu_vnf_app.controller.inventory.congestion import Congestion
from ryu_vnf_app.controller.inventory.overload import Overloads
from ryu_vnf_app.controller.inventory.selftests import SelfTests
from ryu_vnf_app.controller.inventory.watches import Watches
from ryu_vnf_app.controller.outside import Wire
from ryu_vnf_app.controller.routed.checks import RoutedAppliances
from ryu_vnf_app.controller.world import LiveInstance, World
from ryu_vnf_app.model.wiring import VLAN_PRESENT, Endpoint
from ryu_vnf_app.network.probes import Form, Probe, Prober
from ryu_vnf_app.network.switches import Port, PortDescription, Switch
from ryu_vnf_app.network.topology import Link
from ryu_vnf_app.steering.entries import CONTROLLER

_PROBATION_S = 0.2  # without a probe coming through, before a port counts as an edge
_FORMER_TRUNK_PROBATION_S, _REPLUGGED_S = 3, 1
_EDGE_PROBE_S = 3
_LEAST_MTU = 576
TRIES = 6  # of a circular probe, before a link counts as leading through an ordinary switch
_SILENT_PERIODS = 3
_ECHO_AFTER_MS = 5  # of waiting at a link. An echo then shows how much of that is the controller's own
_LATE_S = 0.5  # a frame from a port that has been down for longer was not sent before it went down


class Discovery:
    def __init__(self, world: World, wire: Wire) -> None:
        self._world, self._wire, self._prober = world, wire, Prober()
        self._topology = world.topology
        self._round_at: dict[int, float] = {}  # only for switches that hand probes to the controller
        self._edges_at: dict[int, float] = {}
        self._asked_since: dict[int, float] = {}  # the oldest echo that may be unanswered
        self._instances_at: dict[int, list[LiveInstance]] = {}
        self.instance_behind: dict[Endpoint, LiveInstance] = {}
        self.loops: dict[Endpoint, tuple[Endpoint, float]] = {}  # the other end, and since when
        # Ports that can have no hosts now, and why. Traffic takes them before it looks at another frame.
        self.vacated: dict[Endpoint, str] = {}
        self.narrowed: set[Endpoint] = set()  # likewise, those that may no longer have all their VLANs
        self.watches, self.congestion = Watches(world, wire), Congestion(world)
        self.overloads = Overloads(world, self.watches)
        self.self_tests, self.routed = SelfTests(world, wire), RoutedAppliances(world, wire, self.watches)

    def listen_to(self, dpid: int) -> None:
        """Begins to probe a switch, which must hold the rule that hands probes over."""
        self._round_at.setdefault(dpid, 0)
        self.self_tests.begin(dpid)

    def stop_listening(self, dpid: int) -> None:
        self._round_at.pop(dpid, None)
        self._edges_at.pop(dpid, None)
        self._asked_since.pop(dpid, None)
        self.self_tests.end(dpid)

    def declare_ports(self) -> None:
        """Gives ports the roles that the configuration and the instances imply."""
        world = self._world
        self._instances_at, self.instance_behind = {}, {}
        for instance in world.instances.values():
            if instance.dpid is not None and instance.phase != "stopping":
                self._instances_at.setdefault(instance.dpid, []).append(instance)
                self.instance_behind.update(
                    (Endpoint(instance.dpid, port), instance) for port in instance.ports
                )
        for dpid, switch in self._topology.switches.items():
            given = (
                {switch.port_called(each.port): each for each in switch.settings.ports}
                if switch.settings
                else {}
            )
            for number, port in switch.ports.items():
                end, settings = Endpoint(dpid, number), given.get(number)
                stated = None if settings is None else settings.mbps
                port.declared_mbps = switch.port_mbps.get(number) if stated is None else stated
                if port.vlans != (vlans := None if settings is None else settings.vlans):
                    port.vlans = vlans
                    self.narrowed.add(end)
                role = "instance" if end in self.instance_behind else settings.role if settings else "auto"
                if role != port.declared:
                    port.declared = role
                    port.relearn()
                    self._topology.unjoin(end)
                    self._probe_soon(dpid)
                    if port.role != "edge":
                        self.vacate(end, "is on a port that is no edge")

    def _probe_soon(self, dpid: int) -> None:
        if dpid in self._round_at:
            self._round_at[dpid] = 0

    def vacate(self, end: Endpoint, why: str) -> None:
        """Hands on that a port's hosts are gone. `why` continues a sentence about a host."""
        self.vacated.setdefault(end, why)
        self._world.needs_refresh = True

    def on_port(self, switch: Switch, description: PortDescription, present: bool) -> None:
        end, port = Endpoint(switch.dpid, description.number), switch.ports.get(description.number)
        if port is not None and present and port.description == description:
            return
        self._world.needs_refresh = True
        if port is not None and present and port.is_replaced_by(description):
            self.on_port(switch, port.description, present=False)
            port = None
        if not present:
            switch.ports.pop(end.port, None)
            self._topology.unjoin(end)
        elif port is None:
            switch.ports[end.port] = Port(description, described_at=self._world.now)
        else:
            was_up, port.carries = port.up, port.carries and not port.description.up and not description.up
            if description.name != port.description.name:  # a policy's `ingress` may give either name
                self.vacate(end, "is on a port that was renamed")
            port.former_mac = port.description.mac or port.former_mac
            port.description, port.described_at = description, self._world.now
            if was_up == port.up:
                return
            port.relearn()
            link = self._topology.links.get(end)
            if link is not None:
                link.is_cable, link.circular_probes_tried = False, 0
                for liveness in link.liveness.values():
                    liveness.heard_at = None
        self._probe_soon(switch.dpid)
        if not (present and description.up):
            self.vacate(end, "has left")

    def on_packet(self, switch: Switch, at: Endpoint, data: bytes) -> Port | None:
        """Takes note of any packet-in. Returns its port, if that is in use."""
        port, switch.packet_in_at = switch.ports.get(at.port), self._world.now
        if at.port == CONTROLLER:
            self.self_tests.on_frame(switch, data)
        if port is None or not switch.managed:
            return None
        # A frame is better evidence than the port's state, unless it may be older than that.
        if not port.up and port.is_out_of_sight and self._world.now > port.described_at + _LATE_S:
            port.carries, self._world.needs_refresh = True, True
            port.relearn()
            self._probe_soon(at.dpid)
        return port if port.up else None

    def take_for_edge(self, port: Port) -> None:
        """Spares a port its probation, since an earlier controller had a host there."""
        port.learned, self._world.needs_refresh = "edge", True

    def reconsider(self, at: Endpoint, port: Port) -> bool:
        """After a host's frame on a trunk port: has the port tried again if probes no longer cross it.

        Returns whether it is. While the far switch is away, the frame may be one that it let through.
        """
        world, link = self._world, self._topology.links.get(at)
        far = None if link is None else link.far_end(at)
        explained = far is not None and not self._topology.switches[far.dpid].connected
        if explained or (link is not None and link.up) or not self._is_silent(port):
            return False
        port.relearn()
        port.was_trunk, world.needs_refresh = False, True
        self._probe_soon(at.dpid)
        return True

    def probe_again(self, at: Endpoint) -> None:
        """For an edge port at which another port's host has shown up. It may be a link that was silent."""
        port = self._topology.port(at)
        if port is not None and port.declared == "auto" and at.dpid in self._round_at:
            self._send(at)

    def _is_silent(self, port: Port) -> bool:
        return self._world.now > port.probe_at + _SILENT_PERIODS * self._world.config.timers.probe_s

    def tick(self) -> None:
        now = self._world.now
        self.self_tests.tick()
        for end in list(self.loops):
            port = self._topology.port(end)
            if (
                port is None
                or port.role != "trunk"
                or end in self._topology.links
                or (end.dpid in self._round_at and self.reconsider(end, port))
            ):
                del self.loops[end]
        due = sorted((at, dpid) for dpid, at in self._round_at.items() if at <= now)
        for _, dpid in self._world.pace.some(due):
            period, switch = self._world.config.timers.probe_s, self._topology.switches[dpid]
            asked_at = self._asked_since.get(dpid, 0)
            switch.stalled = switch.answered_at < asked_at < now - period / 2
            soon = not switch.stalled and self._round(switch)
            self._round_at[dpid] = now + (period / 8 if soon else period)
        self.watches.tick()

    def _send(self, end: Endpoint, form: Form = "plain", patiently: bool = False, size: int = 0) -> None:
        prober = self.congestion.prober if patiently else self._prober
        probe = prober.make(end, self._world.now, form, self._world.config.labels.kind == "mpls", size)
        self._wire.emit(end.dpid, probe, [end.port])

    def _try_larger(self, end: Endpoint, link: Link) -> None:
        """Each probe that sets a new record leads to further ones, so the largest size is soon known."""
        known, wanted = link.carried.get(end, _LEAST_MTU - 1), self._world.config.limits.host_mtu
        for size in (known + 4**power for power in range(7) if known + 4**power < wanted):
            self._send(end, "sized", size=size)

    def _round(self, switch: Switch) -> bool:
        """Probes one switch's ports. Returns whether something is uncertain, and worth asking again soon."""
        world, now, uncertain = self._world, self._world.now, False
        period, queueing = world.config.timers.probe_s, False
        with_edges = now >= self._edges_at.get(switch.dpid, 0)
        if with_edges:
            self._edges_at[switch.dpid] = now + _EDGE_PROBE_S
        for number, port in switch.ports.items():
            end = Endpoint(switch.dpid, number)
            if not port.up or port.declared != "auto" or (port.learned == "edge" and not with_edges):
                continue
            link = self._topology.links.get(end)
            is_watched = link is not None and self.congestion.watches(end, link)
            self._send(end, patiently=is_watched)
            if port.learned == "new":
                uncertain = True
                self._serve_probation(switch, port, end)
            elif port.learned == "trunk" and link is not None:
                liveness, far = link.liveness[end], self._topology.switches[link.far_end(end).dpid]
                if far.connected:
                    liveness.sent(now, max(switch.answered_at, far.answered_at))
                uncertain |= liveness.suspect
                queueing |= link.queue_ms(end) > _ECHO_AFTER_MS
                answers = now - far.answered_at < 2 * period and not far.counter_refresh_s
                if (is_watched or self.congestion.watches(end, link)) and answers:
                    self._wire.read_port_counters(far.dpid)
                world.needs_refresh |= (link.up and liveness.silent(now, period)) or (
                    link.damped and not self._topology.flaps(link, now)
                )
                if with_edges and link.up and link.carried.get(end, 0) < world.config.limits.host_mtu:
                    link.full_frames_tried += 1
                    self._send(end, "sized", size=world.config.limits.host_mtu)
                    if link.full_frames_tried > len(link.ends):  # the first ones were lost
                        self._try_larger(end, link)
                if link.up and not link.is_cable and (with_edges or link.circular_probes_tried < TRIES):
                    link.circular_probes_tried += 1
                    self._send(end, "circular")
        for instance in self._instances_at.get(switch.dpid, ()):
            if instance.legs:
                uncertain |= self.routed.check(instance, switch)
            elif instance.ports and instance.phase in ("wiring", "running") and world.is_probed(instance):
                self._send(Endpoint(switch.dpid, instance.ports[0]))
                instance.liveness.sent(now, switch.answered_at)
                self.watches.sent(instance, switch)
                uncertain |= instance.liveness.suspect
                world.needs_refresh |= instance.fault is None and instance.liveness.silent(now, period)
        if uncertain or with_edges or queueing:
            self._wire.echo(switch.dpid, now)
            if switch.answered_at >= self._asked_since.get(switch.dpid, 0):
                self._asked_since[switch.dpid] = now
        return uncertain

    def _serve_probation(self, switch: Switch, port: Port, end: Endpoint) -> None:
        if port.first_probed_at is None:
            port.first_probed_at = self._world.now
        # A cable that still led to its former far end would have brought that port up too.
        link = self._topology.links.get(end)
        far = None if link is None else link.far_end(end)
        other = None if far is None else self._topology.port(far)
        replugged = (
            far is not None and self._topology.switches[far.dpid].connected and not (other and other.up)
        )
        wait = (
            _PROBATION_S if not port.was_trunk else _REPLUGGED_S if replugged else _FORMER_TRUNK_PROBATION_S
        )
        if switch.answered_at > port.first_probed_at and self._world.now >= port.first_probed_at + wait:
            port.learned, port.was_trunk, self._world.needs_refresh = "edge", False, True
            self._topology.unjoin(end)

    def on_probe(self, at: Endpoint, port: Port, token: bytes, tag: int) -> None:
        world, now = self._world, self._world.now
        probe = self._prober.redeem(token, now)
        if probe is None:
            if not (
                self._redeem_late(token, at) or self.watches.redeem(token, at, self.instance_behind.get(at))
            ):
                world.journal.counters["probes_refused"] += 1
            return
        switch = self._topology.switches[probe.sender.dpid]
        switch.answered_at = max(switch.answered_at, probe.sent_at)
        if port.role in ("trunk", "instance"):  # no throttle takes those from the probes' own rule
            self._topology.switches[at.dpid].freshness.on_probe(now)
        if tag and probe.form == "plain":
            message = (
                f"frames that are sent untagged come in at {world.port_name(at)} with VLAN id "
                f"{tag & ~VLAN_PRESENT}. Let the switch hand them over as they came (Aruba: `packet-in "
                "vlan-tagging input-form`), and let nothing on the cable tag them"
            )
            world.journal.alarm("tagged", world.port_name(at), message, now + 30)
        instance = self.instance_behind.get(probe.sender)
        if instance is not None:
            if at == (instance.dpid, instance.ports[-1]):
                world.needs_refresh |= instance.fault is not None
                instance.liveness.heard(now)
                self.watches.heard(instance, switch, probe.sent_at)
            return
        sender = self._topology.port(probe.sender)
        if (
            sender is None
            or at == probe.sender
            or not (sender.up and port.up and sender.declared == port.declared == "auto")
        ):
            return
        port.probe_at = sender.probe_at = now
        known = self._topology.links.get(at)
        if known is None or known.far_end(at) != probe.sender:
            # A working link is not given up for a probe that something has carried to another port.
            if any(link is not None and link.up for link in (known, self._topology.links.get(probe.sender))):
                return
            if at.dpid == probe.sender.dpid:
                self._block_loop(at, port, probe.sender, sender)
                return
        link = self._topology.join(at, probe.sender)
        liveness = link.liveness[probe.sender]
        if liveness.heard_at is None or liveness.silent(now, world.config.timers.probe_s):
            world.needs_refresh = True
            if link.liveness[at].heard_at is None and at.dpid in self._round_at:
                self._send(at)
        liveness.heard(now)
        for end, each in ((at, port), (probe.sender, sender)):
            if each.learned != "trunk":
                each.learned, each.was_trunk, world.needs_refresh = "trunk", True, True
                self.vacate(end, "was seen through a trunk")
        if probe.size > link.carried.get(probe.sender, 0):
            link.carried[probe.sender] = probe.size
            self._try_larger(probe.sender, link)
        link.is_cable |= probe.form == "circular"
        here = self._topology.switches[at.dpid]
        if switch.round_trips and here.round_trips:
            link.measure(1000 * (now - probe.sent_at - (switch.round_trip_s + here.round_trip_s) / 2))
        self._note_wait(link, probe)

    def _redeem_late(self, token: bytes, at: Endpoint) -> bool:
        """Of a probe that may have been in a long queue. It keeps a link up, but makes none."""
        probe, link = self.congestion.prober.redeem(token, self._world.now), self._topology.links.get(at)
        if probe is not None and link is not None and link.far_end(at) == probe.sender and link.up:
            link.liveness[probe.sender].heard(self._world.now)
            for port in filter(None, map(self._topology.port, link.ends)):
                port.probe_at = self._world.now
            self._note_wait(link, probe)
        return probe is not None

    def _note_wait(self, link: Link, probe: Probe) -> None:
        """What delays an echo as well is not the link's doing."""
        wait_ms = 1000 * (self._world.now - probe.sent_at) - link.delay_ms
        if wait_ms > _ECHO_AFTER_MS:
            round_trips = [self._topology.switches[end.dpid].round_trips for end in link.ends]
            wait_ms -= 1000 * max([each[-1] if each else 0 for each in round_trips])
        link.note_wait(probe.sender, wait_ms)

    def _block_loop(self, at: Endpoint, port: Port, other_end: Endpoint, other: Port) -> None:
        """Two ports of one switch that are wired together: a stray cable, or an instance nobody has named."""
        for end, each, far in ((at, port, other_end), (other_end, other, at)):
            self._topology.unjoin(end)
            self.loops.setdefault(end, (far, self._world.now))
            if each.learned != "trunk":
                each.learned, self._world.needs_refresh = "trunk", True
                self.vacate(end, "was seen through a loop")
