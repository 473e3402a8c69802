"""Which switches take part: who may connect, who has been away too long, and whom paths may cross."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from ryu_vnf_app.controller.inventory.audits import Audits
from ryu_vnf_app.controller.inventory.discovery import Discovery
from ryu_vnf_app.controller.inventory.keepalive import Keepalive
from ryu_vnf_app.controller.inventory.refusals import Refusals
from ryu_vnf_app.controller.outside import Refusal, Wire
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.model.layout import Layout
from ryu_vnf_app.model.switch_names import name_switches, possible_names
from ryu_vnf_app.model.wiring import Abilities, Endpoint, switch_id
from ryu_vnf_app.network.switches import PortDescription, Switch
from ryu_vnf_app.steering.dataplane import Dataplane
from ryu_vnf_app.steering.entries import LOCAL
from ryu_vnf_app.steering.punt_rules import PROBE_RULE

_AWAY_S = 2.5  # Open vSwitch tries again after one second
RECONNECT_S = 10  # and after a long absence, every eight
_FIRST_RESERVED_PORT = 0xFFFFFF00


def _is_real(port: PortDescription) -> bool:
    return port.number <= _FIRST_RESERVED_PORT or port.number == LOCAL


class Membership:
    """Follows each switch from its connection to its loss, by its audits, echoes and refusals."""

    def __init__(self, world: World, wire: Wire, dataplane: Dataplane, discovery: Discovery) -> None:
        self._world, self._wire, self._dataplane, self._discovery = world, wire, dataplane, discovery
        self._switches = world.topology.switches
        self.audits = Audits(world, wire, dataplane, self._on_read)
        self.keepalive = Keepalive(world, wire)
        self._refusals = Refusals(world, dataplane)
        self._online: dict[int, int] = {}  # the table in use, for each open connection
        self._given_up_at: dict[int, float] = {}
        self._purging: dict[int, float] = {}  # with when each may last have sent an old label
        self._unprobed: set[int] = set()
        self._layout = Layout().read()
        self._names_seen: set[str] = set()

    def refusal(self, dpid: int) -> str | None:
        """Why a switch that is connecting must be turned away."""
        allowed = self._world.config.openflow.allowed_switches
        cause = None
        if allowed is not None and dpid not in allowed:
            cause = "it is not in `allowed_switches`"
        elif dpid in self._online:
            cause = "a switch with the same datapath id is connected"
        if cause is not None:
            message = f"switch {switch_id(dpid)} was refused: {cause}"
            self._world.journal.alarm("switch-refused", switch_id(dpid), message, self._world.now + 30)
        return cause

    def on_switch(self, dpid: int, abilities: Abilities, ports: Sequence[PortDescription]) -> None:
        world = self._world
        name = next((port.name for port in ports if port.number == LOCAL and port.name), switch_id(dpid))
        if not self._online:  # the fault was probably ours, and the others are on their way
            self._given_up_at = dict.fromkeys(self._given_up_at, world.now + RECONNECT_S)
        switch = self._switches.setdefault(dpid, Switch(dpid, name, abilities))
        switch.reported, switch.refused, switch.answered_at = abilities, {}, world.now
        if switch.bridge != name:
            possible = possible_names(name, self._layout.place(dpid, name).label)
            stands_alone = not switch.bridge and self._names_seen.isdisjoint(possible)
            switch.bridge = name
            for other in self._rename([switch] if stands_alone else self._switches.values()):
                if other is not switch:
                    self._configure(other)
        real = {port.number: port for port in ports if _is_real(port)}
        for port in [port for number, port in switch.ports.items() if number not in real]:
            self._discovery.on_port(switch, port.description, present=False)
        for description in real.values():
            self._discovery.on_port(switch, description, present=True)
        self._online[dpid] = -1
        self._configure(switch)

    def _rename(self, switches: Iterable[Switch]) -> list[Switch]:
        """Takes all whose names may clash. Returns those that now answer to other names."""
        given = {s.dpid: (s.bridge, self._layout.place(s.dpid, s.bridge).label) for s in switches}
        self._names_seen.update(*(possible_names(*each) for each in given.values()))
        places = {each.match.ingress.switch for each in self._world.config.policies if each.match.ingress}
        renamed = []
        for dpid, (shown, accepted) in name_switches(given).items():
            switch = self._switches[dpid]
            if changed := accepted ^ switch.accepted_names:
                renamed.append(switch)
            for number in switch.ports if changed & places else ():  # other policies take its hosts now
                self._discovery.vacate(Endpoint(dpid, number), "is on a switch that was renamed")
            switch.name, switch.accepted_names = shown, accepted
            switch.port_mbps = self._layout.place(dpid, switch.bridge).port_mbps
        return renamed

    def on_port(self, dpid: int, description: PortDescription, present: bool) -> None:
        if dpid in self._online and _is_real(description):
            self._discovery.on_port(self._switches[dpid], description, present)

    def reconfigure(self) -> None:
        self._layout.read()
        self._rename(self._switches.values())
        allowed = self._world.config.openflow.allowed_switches
        for dpid, switch in self._switches.items():
            switch.refused = {}
            if dpid in self._online and allowed is not None and dpid not in allowed:
                self._wire.close(dpid)
            self._configure(switch)

    def _configure(self, switch: Switch) -> None:
        switch.settings = next(
            (each for each in self._world.config.switches if switch.is_called(each.switch)), None
        )
        self._world.needs_refresh, table = True, switch.abilities.table
        if self._online.get(switch.dpid) == -1 and (
            switch.managed or switch.dpid in self._dataplane.updates.installed
        ):
            self._online[switch.dpid], switch.answered_at = table, self._world.now
            self.audits.begin(switch.dpid, table)
        elif self._online.get(switch.dpid, table) not in (table, -1):
            self._wire.close(switch.dpid)

    def _on_read(self, dpid: int, known: bool) -> None:
        """A switch counts as connected once its table has been read. `known`: it had been read before."""
        world, switch = self._world, self._switches[dpid]
        if not switch.connected:
            switch.connected, switch.answered_at, world.needs_refresh = True, world.now, True
            switch.packet_in_at = world.now
            self._given_up_at.pop(dpid, None)
            self._dataplane.updates.end_write(dpid)  # its table has told what became of its last write
            self._unprobed.add(dpid)
            self._begin_probing(dpid)
            world.journal.note("switch", f"switch {switch.name} is connected")
            if not known and world.phase != "listening":
                # Its old rules send labels that its neighbours may since have given another meaning.
                self._purging[dpid] = world.now

    def on_disconnect(self, dpid: int) -> None:
        if self._online.pop(dpid, None) is None:
            return
        switch = self._switches[dpid]
        if switch.connected:
            self._world.journal.note("switch", f"switch {switch.name} has disconnected", "warning")
            self._given_up_at[dpid] = self._world.now + _AWAY_S
        switch.connected = False
        self.audits.end(dpid)
        self._discovery.stop_listening(dpid)

    def _is_dead(self, switch: Switch) -> bool:
        """A switch without its connection goes on forwarding; one that is off takes its links down."""
        topology = self._world.topology
        ends = [Endpoint(switch.dpid, number) for number in switch.ports]
        links = [(end, topology.links[end]) for end in ends if end in topology.links]
        far = [topology.port(link.far_end(end)) for end, link in links if link.failed_at or link.up]
        return bool(far) and all(port is None or not port.up for port in far)

    def judge(self) -> None:
        """Decides which switches rendered paths may cross."""
        world, updates = self._world, self._dataplane.updates
        for dpid, until in list(self._given_up_at.items()):
            over = until <= world.now or self._is_dead(self._switches[dpid])
            if over and self._online and dpid not in self.audits.reading:
                del self._given_up_at[dpid]
                updates.forget(dpid)
                world.journal.note("switch", f"switch {world.switch_name(dpid)} is lost", "warning")
        self._purging.update(
            (dpid, world.now) for dpid in self._purging if updates.installed.holds_paths(dpid)
        )
        self._purging = {dpid: at for dpid, at in self._purging.items() if not world.grace.is_over(at)}
        self._refusals.end_suspensions()
        for dpid, switch in self._switches.items():
            usable = (
                dpid in updates.installed
                and switch.managed
                and dpid not in self._purging
                and dpid not in self._refusals.suspended
            )
            if usable != switch.usable:
                switch.usable, world.needs_refresh = usable, True
                for number in () if usable else switch.ports:
                    self._discovery.vacate(Endpoint(dpid, number), "is on a switch that cannot be used")

    def idle(self) -> set[int]:
        """The switches that must get no rules at all."""
        return {
            dpid
            for dpid, switch in self._switches.items()
            if dpid in self._refusals.suspended or not switch.managed
        }

    def tick(self) -> None:
        if self._given_up_at or self._purging or self._refusals.suspended:
            self.judge()
        self.keepalive.tick([self._switches[dpid] for dpid, table in self._online.items() if table >= 0])
        self._refusals.tick()
        self.audits.tick()

    def _begin_probing(self, dpid: int) -> None:
        installed = self._dataplane.updates.installed.get(dpid, ())
        if dpid in self._unprobed and PROBE_RULE.key in installed and self._switches[dpid].connected:
            self._unprobed.discard(dpid)
            self._discovery.listen_to(dpid)

    def on_written(self, dpid: int, refusals: Sequence[Refusal]) -> None:
        """Call it after the rendered paths that needed a refused entry have been rolled back."""
        self._begin_probing(dpid)  # the rest of the write has taken effect
        if not refusals:
            self._refusals.on_confirmed(self._switches[dpid])
        elif self._refusals.on_refused(self._switches[dpid], refusals):
            self._purging[dpid] = self._world.now
