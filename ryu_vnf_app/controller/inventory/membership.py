"""Which switches take part: who may connect, who has been away too long, and who refuses too much."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Callable

from ryu_vnf_app.controller.inventory.discovery import Discovery
from ryu_vnf_app.controller.inventory.selftests import note_foreign_rules
from ryu_vnf_app.controller.outside import Refusal, Unreadable, Wire
from ryu_vnf_app.controller.pace import Work
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.model.wiring import Abilities, Endpoint, switch_id
from ryu_vnf_app.network.switches import PortDescription, Switch
from ryu_vnf_app.steering.installed import Write
from ryu_vnf_app.steering.punt_rules import PROBE_RULE
from ryu_vnf_app.steering.rules import LOCAL, Entry, Group, Meter, Rule, is_ours, values
from ryu_vnf_app.steering.ruleset import Ruleset

Reader = Callable[[int, Sequence[Entry]], None]
_AWAY_S = 2.5  # Open vSwitch tries again after one second
RECONNECT_S = 10  # and after a long absence, every eight
_AUDITED_RULES_PER_S = 2000
_COMMON_SILENCE, _CATCHING_UP, _MOST_PATIENCE = 0.7, 0.4, 3  # times `answer_s`
_STRIKES, _FIRST_BAR_S, _LONGEST_BAR_S = 3, 2, 60
_LEARNED_LIMIT_S = 300
_FIRST_RESERVED_PORT = 0xFFFFFF00


def _is_real(port: PortDescription) -> bool:
    return port.number <= _FIRST_RESERVED_PORT or port.number == LOCAL


class Membership:
    def __init__(self, world: World, wire: Wire, rules: Ruleset, discovery: Discovery) -> None:
        self._world, self._wire, self._rules, self._discovery = world, wire, rules, discovery
        self._switches = world.topology.switches
        self._readers: dict[int, list[Reader]] = defaultdict(list)
        self.reading: dict[int, Work] = {}
        self.barred: dict[int, float] = {}
        self._online: dict[int, int] = {}  # the table in use, for each open connection
        self._given_up_at: dict[int, float] = {}
        self._purging: dict[int, float] = {}  # with when each may last have sent an old label
        self._unprobed: set[int] = set()
        self._audit_at: dict[int, float] = {}
        self._strikes: Counter[int] = Counter()
        self._limit_learned_at: dict[int, float] = {}
        self._struck_at: dict[int, float] = {}
        self._audited_at: dict[int, float] = {}
        self._patient_until = -math.inf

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
        switch.name, switch.reported, switch.refused, switch.answered_at = name, abilities, {}, world.now
        real = {port.number: port for port in ports if _is_real(port)}
        for port in [port for number, port in switch.ports.items() if number not in real]:
            self._discovery.on_port(switch, port.description, present=False)
        for description in real.values():
            self._discovery.on_port(switch, description, present=True)
        self._online[dpid] = -1
        self._configure(switch)

    def on_port(self, dpid: int, description: PortDescription, present: bool) -> None:
        if dpid in self._online and _is_real(description):
            self._discovery.on_port(self._switches[dpid], description, present)

    def reconfigure(self) -> None:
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
        self._world.unjudged, table = True, switch.abilities.table
        if self._online.get(switch.dpid) == -1 and (
            switch.managed or switch.dpid in self._rules.updates.installed
        ):
            self._online[switch.dpid], switch.answered_at = table, self._world.now
            self._wire.read(switch.dpid, table)
        elif self._online.get(switch.dpid, table) not in (table, -1):
            self._wire.close(switch.dpid)

    def on_entries(self, dpid: int, entries: Iterable[Entry]) -> None:
        """`entries` may be lazy. They are taken in by `advance`."""
        everything: list[Entry] = []
        foreign: list[Entry] = []
        differences: list[Entry] = []

        def ours() -> Iterator[Entry]:
            for entry in entries:
                everything.append(entry)
                if is_ours(entry):
                    yield entry
                else:
                    foreign.append(entry)

        def take_in(steps: Work, known: bool) -> Work:
            yield from steps
            note_foreign_rules(self._switches[dpid], foreign)
            for reader in self._readers.pop(dpid, ()):
                reader(dpid, everything)
            self._on_read(dpid, known, differences)

        updates = self._rules.updates
        self.reading[dpid] = take_in(
            updates.installed.observe(dpid, ours(), differences), dpid in updates.installed
        )

    def to_read(self, with_audits: bool) -> list[int]:
        """Switches that wait for it to take part come before those that are only being audited."""
        waiting = [dpid for dpid in self.reading if with_audits or not self._switches[dpid].connected]
        return sorted(waiting, key=lambda dpid: self._switches[dpid].connected)

    def advance(self, with_audits: bool) -> None:
        pace = self._world.pace
        for dpid in pace.some(self.to_read(with_audits)):
            try:
                if pace.work_on(self.reading[dpid]):
                    del self.reading[dpid]
            except Unreadable as error:
                del self.reading[dpid]
                self._world.journal.note("switch", f"switch {self._switches[dpid].name}: {error}", "warning")
                self._wire.close(dpid)

    def _on_read(self, dpid: int, known: bool, differences: list[Entry]) -> None:
        world, switch = self._world, self._switches[dpid]
        self._rules.labels.reserve(dpid, differences)
        self._audit_at[dpid] = world.now + max(
            world.config.timers.audit_s, self._rule_total() / _AUDITED_RULES_PER_S
        )
        if known and differences:
            world.journal.counters["rules_found_changed"] += len(differences)
            what = f"{len(differences)} entries, such as {differences[0]}"
            message = f"switch {switch.name} differs in {what}; mending"
            world.journal.note("rules", message, "warning")
        if not switch.connected:
            switch.connected, switch.answered_at, world.unjudged = True, world.now, True
            switch.packet_in_at = world.now
            self._given_up_at.pop(dpid, None)
            self._rules.updates.on_answer(dpid, Write())  # its table has told what became of its last write
            self._unprobed.add(dpid)
            self._begin_probing(dpid)
            world.journal.note("switch", f"switch {switch.name} is connected")
            if not known and world.phase != "listening":
                # Its old rules send labels that its neighbours may since have given another meaning.
                self._purging[dpid] = world.now

    def _rule_total(self) -> int:
        return sum(self._rules.desired.rule_counts.values())

    def audit_soon(self, dpid: int) -> None:
        """Has a switch's table read back, but not more than once a second."""
        if dpid in self._audit_at and self._audit_at[dpid] < math.inf:
            self._audit_at[dpid] = min(self._audit_at[dpid], self._audited_at.get(dpid, 0) + 1)

    def audit(self, dpid: int, reader: Reader | None = None) -> None:
        """Reads a switch's entries back. `reader` sees them all, as they were before any mending."""
        if dpid not in self._audit_at:
            return
        if reader is not None:
            self._readers[dpid].append(reader)
        self._audit_at[dpid], self._audited_at[dpid] = math.inf, self._world.now
        self._wire.read(dpid, self._online[dpid])

    def on_disconnect(self, dpid: int) -> None:
        if self._online.pop(dpid, None) is None:
            return
        switch = self._switches[dpid]
        if switch.connected:
            self._world.journal.note("switch", f"switch {switch.name} has disconnected", "warning")
            self._given_up_at[dpid] = self._world.now + _AWAY_S
        switch.connected = False
        self._audit_at.pop(dpid, None)
        self._readers.pop(dpid, None)
        self.reading.pop(dpid, None)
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
        world, updates = self._world, self._rules.updates
        for dpid, until in list(self._given_up_at.items()):
            over = until <= world.now or self._is_dead(self._switches[dpid])
            if over and self._online and dpid not in self.reading:
                del self._given_up_at[dpid]
                updates.forget(dpid)
                world.journal.note("switch", f"switch {world.switch_name(dpid)} is lost", "warning")
        self._purging.update(
            (dpid, world.now) for dpid in self._purging if updates.installed.holds_paths(dpid)
        )
        gone_by = world.now - world.config.timers.in_flight_s
        self._purging = {dpid: at for dpid, at in self._purging.items() if at > gone_by}
        self.barred = {dpid: until for dpid, until in self.barred.items() if until > world.now}
        for dpid, switch in self._switches.items():
            usable = (
                dpid in updates.installed
                and switch.managed
                and dpid not in self._purging
                and dpid not in self.barred
            )
            if usable != switch.usable:
                switch.usable, world.unjudged = usable, True
                for number in () if usable else switch.ports:
                    self._discovery.vacate(Endpoint(dpid, number), "is on a switch that cannot be used")

    def idle(self) -> set[int]:
        """The switches that must get no rules at all."""
        return {dpid for dpid, switch in self._switches.items() if dpid in self.barred or not switch.managed}

    def tick(self) -> None:
        world, now = self._world, self._world.now
        if self._given_up_at or self._purging or self.barred:
            self.judge()
        self._close_silent()
        for dpid in [dpid for dpid, at in self._limit_learned_at.items() if now - at > _LEARNED_LIMIT_S]:
            del self._limit_learned_at[dpid]
            self._switches[dpid].refused.pop("max_rules", None)
            world.unjudged = True
        at, dpid = min(((at, dpid) for dpid, at in self._audit_at.items()), default=(math.inf, 0))
        if at <= now:
            self.audit(dpid)

    @property
    def patient(self) -> bool:
        """Whether all switches have just been silent together, which is no fault of any one of them."""
        return self._world.now < self._patient_until

    def _close_silent(self) -> None:
        world, now, answer_s = self._world, self._world.now, self._world.config.timers.answer_s
        switches = [self._switches[dpid] for dpid, table in self._online.items() if table >= 0]
        latest = max((switch.answered_at for switch in switches), default=now)
        if len(switches) > 1 and now - latest > _COMMON_SILENCE * answer_s:
            self._patient_until = min(now + _CATCHING_UP * answer_s, latest + _MOST_PATIENCE * answer_s)
        for switch in (each for each in switches if now - each.answered_at > answer_s):
            if switch.asked_at <= switch.answered_at:  # the silence may have been our own
                switch.asked_at = now
                self._wire.echo(switch.dpid, now)
            elif now - switch.asked_at > 1 and not self.patient:
                world.journal.note("switch", f"switch {switch.name} does not answer", "warning")
                self._wire.close(switch.dpid)

    def on_echo(self, dpid: int, sent_at: float) -> None:
        switch = self._switches[dpid]
        switch.answered_at = max(switch.answered_at, sent_at)
        switch.round_trips.append(self._world.now - sent_at)
        switch.round_trip_s = min(switch.round_trips)

    def on_confirmed(self, dpid: int) -> None:
        """For a switch that has taken a whole write."""
        struck_at = self._struck_at.get(dpid, math.inf)
        if self._switches[dpid].usable and self._world.now - struck_at > _LONGEST_BAR_S:
            del self._strikes[dpid], self._struck_at[dpid]
        self._begin_probing(dpid)

    def _begin_probing(self, dpid: int) -> None:
        installed = self._rules.updates.installed.get(dpid, ())
        if dpid in self._unprobed and PROBE_RULE.key in installed and self._switches[dpid].connected:
            self._unprobed.discard(dpid)
            self._discovery.listen_to(dpid)

    def on_refused(self, dpid: int, refusals: Sequence[Refusal]) -> None:
        """Learns what the switch cannot do. Call it after the rendered paths have been rolled back."""
        world, switch = self._world, self._switches[dpid]
        first = refusals[0]
        self._begin_probing(dpid)  # the rest of the write has taken effect
        world.journal.counters["rules_refused"] += len(refusals)
        world.journal.alarm(
            "refused",
            switch.name,
            f"switch {switch.name} refused {first.entry}: {first.cause}",
            world.now + 60,
        )
        before = dict(switch.refused)
        for entry, table_full, _ in refusals:
            names = {name for name, _ in entry.actions} if isinstance(entry, Rule) else set()
            if table_full:
                installed = self._rules.updates.installed.get(dpid, {}).values()
                switch.refused["max_rules"] = max(1, sum(isinstance(each, Rule) for each in installed))
                self._limit_learned_at[dpid] = world.now
            elif isinstance(entry, Rule) and "icmpv6_type" in values(entry.match):
                switch.refused["icmpv6_type"] = False
            elif isinstance(entry, Meter) or "meter" in names:
                switch.refused["meters"] = False
            elif isinstance(entry, Group):
                switch.refused["select" if entry.type == "select" else "failover"] = False
        world.unjudged = True
        if before == switch.refused and any(
            each.entry.key in self._rules.desired.tables[dpid] for each in refusals
        ):
            self._strike(switch)

    def _strike(self, switch: Switch) -> None:
        """A switch that keeps refusing a rule that it needs would hold up every path across it."""
        world, dpid = self._world, switch.dpid
        self._strikes[dpid] += 1
        self._struck_at[dpid] = world.now
        if self._strikes[dpid] >= _STRIKES:
            seconds = min(_LONGEST_BAR_S, _FIRST_BAR_S * 2 ** min(self._strikes[dpid] - _STRIKES, 10))
            self.barred[dpid] = world.now + seconds
            self._purging[dpid] = world.now
            message = f"switch {switch.name} refuses rules that it needs, and is left out for {seconds} s"
            world.journal.alarm("switch-left-out", switch.name, message, world.now + seconds + 5)
