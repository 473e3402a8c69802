"""The `netns` driver: each instance is a network namespace, wired to a bridge of the local Open vSwitch.

An instance is noted twice. A file under /run is written first, so that a start that was cut short is
found. Its ports carry the same note in the switch's database, which unlike /run survives a reboot.
"""

from __future__ import annotations

import hashlib
import logging
import os
import re
import secrets
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

from pydantic import ValidationError

from ryu_vnf_app.model.config.programs import Command, Container, ContainerLimits
from ryu_vnf_app.vnf import ovsdb
from ryu_vnf_app.vnf.containers import InstanceContainer, find_engine, require_image
from ryu_vnf_app.vnf.driver import HANDOVER, Connections, DriverError, InstanceSpec, Running, Selection
from ryu_vnf_app.vnf.fence import Mandate, fenced, require_mandate
from ryu_vnf_app.vnf.interfaces import has_carrier, mtu_of
from ryu_vnf_app.vnf.namespace import Namespace
from ryu_vnf_app.vnf.netns_note import Note, read_note
from ryu_vnf_app.vnf.processes import run, wait_until
from ryu_vnf_app.vnf.program import KeptProgram
from ryu_vnf_app.vnf.tracking import Tracker, missing_library

RUN_DIR = Path("/run/ryu-vnf-app")
_SITE_KEY, _NOTE_KEY = "vnf-site", "vnf-instance"
# Open vSwitch leaves these to controllers, so an instance never gets the number of an unplugged appliance.
_PORT_NUMBERS = range(32768, 65278, 2)
_LARGEST_MTU = 65535  # of a veth
_STATEFUL, _STATELESS = ("stateful-firewall", "nat"), ("firewall", "limiter")  # those that can be updated

log = logging.getLogger(__name__)


def _stateful_actions() -> frozenset[str]:
    return frozenset() if missing_library() else HANDOVER | {"update"}


class NetnsDriver:
    def __init__(
        self,
        dpid: int,
        state_dir: Path | None,
        timeout_s: float,
        engine: str | None = None,
        mandate: Mandate | None = None,
    ) -> None:
        self._dpid, self._state_dir, self._timeout_s = dpid, state_dir, timeout_s
        self._site = f"{dpid:016x}"
        self._engine = engine
        self._fenced = partial(fenced, mandate, RUN_DIR / f"{self._site}.generations")
        self.actions = _stateful_actions()
        self._locked: set[str] = set()  # being changed in any way
        self._busy: set[str] = set()  # being started or stopped
        self._changes = 0

    def start(self, spec: InstanceSpec) -> Running:
        if os.geteuid() != 0:
            raise DriverError("the netns driver needs root")
        token, program, engine = secrets.token_hex(4), spec.settings.run, None
        if isinstance(program, Container):
            engine = find_engine(self._engine)
            require_image(engine, program.image, self._timeout_s)
        note = Note(
            id=spec.id,
            function=spec.function,
            revision=spec.revision,
            addresses=spec.addresses,
            ports=tuple(f"vnf{token}{side}" for side in ("a" if spec.settings.tap else "ab")),
            has_program=isinstance(program, (Command, Container)),
            engine=engine,
        )
        with self._changing(spec.id):
            bridge = self.bridge()
            self._remove(spec.id)
            try:
                self._build(spec, note)
                return self._attach(note, bridge)
            except BaseException:
                with suppress(DriverError, OSError):  # what stays is reported by `running`
                    self._remove(spec.id, note)
                raise

    def stop(self, instance: str) -> None:
        with self._changing(instance):
            self._remove(instance)

    def running(self) -> list[Running]:
        """Also widens the instances, if a switch port's MTU has been raised since they started."""
        self.actions = _stateful_actions()
        with self._fenced():
            self._follow_mtu()
        while True:
            changes = self._changes
            notes, numbers = self._survey()
            if changes == self._changes:  # or the survey saw a start or stop half done
                return [self._describe(note, numbers) for note in notes if note.id not in self._busy]

    def counters(self, instance: str) -> dict[str, float]:
        # A start attaches its ports last, under new names, and a stop detaches them first. So the same
        # ports before and after mean a whole instance in between, whichever process changes it.
        if ports := self._attached_ports(instance):
            try:
                counted = Namespace(self._name(instance), ports).counters()
            except DriverError:
                if self._attached_ports(instance) == ports:
                    raise
            else:
                if self._attached_ports(instance) == ports:
                    return counted
        raise DriverError(f"instance {instance!r} is not running")

    def connections(self, instance: str) -> list[Connections]:
        return self._tracker(self._offering(instance, "connections")).connections()

    def export_state(self, instance: str, selection: Selection) -> str:
        return self._tracker(self._offering(instance, "export")).export_state(selection)

    def import_state(self, instance: str, state: str, final: bool) -> list[Connections]:
        with self._alone_with(instance):
            return self._tracker(self._offering(instance, "import")).import_state(state, final)

    def forget(self, instance: str, selection: Selection) -> list[Connections]:
        with self._alone_with(instance):
            return self._tracker(self._offering(instance, "forget")).forget(selection)

    def update(self, spec: InstanceSpec) -> list[Connections] | None:
        with self._alone_with(spec.id):
            old, program = self._note_of(spec.id), spec.settings.run
            same = old.function == spec.function and spec.settings.tap == (len(old.ports) == 1)
            if not (same and program and program.kind == self._kind(old) and "update" in self._actions(old)):
                return None
            new = old.model_copy(update={"revision": spec.revision, "addresses": spec.addresses})
            tracker = self._tracker(new) if program.kind in _STATEFUL else None
            if tracker:
                tracker.check()  # while nothing has changed
            # If this is cut short, it is of no revision, and has the addresses that it has either way.
            kept = tuple(sorted(set(old.addresses) & set(new.addresses)))
            self._file(old.model_copy(update={"revision": "", "addresses": kept}))
            try:
                self._note_at_ports(new)
                self._namespace(old).change(program, spec.settings.tap, spec.addresses, mtu_of(old.ports[0]))
            except DriverError:
                with suppress(DriverError):
                    self._file(old)
                    self._note_at_ports(old)
                raise
            ended = tracker.enforce() if tracker else []
            self._file(new)
            return ended

    def _note_of(self, instance: str) -> Note:
        for note in self._filed(self._folder(instance)):
            if instance not in self._busy and all(map(has_carrier, note.ports)):
                return note
        raise DriverError(f"instance {instance!r} is not running")

    def _offering(self, instance: str, action: str) -> Note:
        note = self._note_of(instance)
        if action not in self._actions(note):
            reason = missing_library() or "it tracks no connections"
            raise DriverError(f"instance {instance!r} has no action `{action}`: {reason}")
        return note

    def _tracker(self, note: Note) -> Tracker:
        addresses = note.addresses if self._kind(note) == "nat" else None
        return Tracker(self._namespace(note), self._folder(note.id), addresses, self._timeout_s)

    def _actions(self, note: Note) -> frozenset[str]:
        kind = self._kind(note)
        return (
            _stateful_actions() if kind in _STATEFUL else frozenset(["update"] if kind in _STATELESS else [])
        )

    def _kind(self, note: Note) -> str:
        """Of a built-in function that is whole; else empty.

        It is filed beside the note, since earlier releases would not read a note that had it.
        """
        file, kind = self._kind_file(note), ""
        with suppress(OSError):
            kind = file.read_text()
        if not kind and not note.has_program:
            with suppress(DriverError, OSError):
                if self._attached_ports(note.id) == note.ports and self._namespace(note).path.exists():
                    kind = self._namespace(note).kind()
                    file.write_text(kind)
        return kind

    def _attached_ports(self, instance: str) -> tuple[str, ...]:
        notes, numbers = self._survey()
        return next((n.ports for n in notes if n.id == instance and numbers.keys() >= set(n.ports)), ())

    def _follow_mtu(self) -> None:
        notes = [note for folder in (RUN_DIR / self._site).glob("*") for note in self._filed(folder)]
        wanted = _needed_mtu() if notes else 0
        for note in notes:
            narrow = any(0 < mtu_of(port) < wanted for port in note.ports)
            if narrow and self._attached_ports(note.id) == note.ports:
                try:
                    self._namespace(note).widen(wanted)
                except DriverError as error:
                    log.warning("cannot raise the MTU of instance %s to %d: %s", note.id, wanted, error)

    @contextmanager
    def _changing(self, instance: str) -> Iterator[None]:
        with self._alone_with(instance):
            self._busy.add(instance)
            try:
                yield
            finally:
                self._busy.discard(instance)
                self._changes += 1

    @contextmanager
    def _alone_with(self, instance: str) -> Iterator[None]:
        wait_until(lambda: instance not in self._locked, float("inf"))
        self._locked.add(instance)
        try:
            with self._fenced():
                yield
        except OSError as error:
            raise DriverError(str(error)) from None
        finally:
            self._locked.discard(instance)

    def _name(self, instance: str) -> str:
        """Of its namespace and its folder."""
        plain = re.sub(r"[^A-Za-z0-9_.-]", "_", instance)[:80]
        if plain != instance:
            plain += "+" + hashlib.sha256(instance.encode(errors="replace")).hexdigest()[:12]
        return f"vnf-{self._dpid:x}-{plain}"

    def _folder(self, instance: str) -> Path:
        return RUN_DIR / self._site / self._name(instance)

    def _kind_file(self, note: Note) -> Path:
        return self._folder(note.id) / f"{note.ports[0]}.kind"

    def _namespace(self, note: Note) -> Namespace:
        return Namespace(self._name(note.id), note.ports)

    def _program(self, note: Note) -> KeptProgram:
        return KeptProgram(self._namespace(note), self._folder(note.id) / "pid", self._container(note))

    def _container(self, note: Note) -> InstanceContainer | None:
        """Its name is never used again, so that nothing left of a former instance is in the way."""
        name = f"{self._name(note.id).replace('+', '_')}-{note.ports[0][3:-1]}"
        return None if note.engine is None else InstanceContainer(note.engine, name, self._timeout_s)

    def bridge(self) -> str:
        rows = ovsdb.select("Bridge", ["name"], ["datapath_id", "==", self._site])
        if not rows:
            raise DriverError(f"this machine's Open vSwitch has no bridge with datapath id {self._site}")
        return str(rows[0]["name"])

    def _build(self, spec: InstanceSpec, note: Note) -> None:
        settings, folder = spec.settings, self._folder(spec.id)
        if settings.run is None:
            raise DriverError(f"function {spec.function!r} has no `run` key")
        require_mandate()
        folder.mkdir(parents=True)
        self._file(note)
        holder = None
        if isinstance(settings.run, Container) and (container := self._container(note)):
            holder = container.hold_network(settings.run.image, spec.id)
        self._namespace(note).create(settings.run, settings.tap, spec.addresses, _needed_mtu(), holder)
        if isinstance(settings.run, (Command, Container)):
            home = (
                self._state_dir.absolute() / "instances" / folder.name
                if self._state_dir
                else folder / "files"
            )
            probed = settings.probe and not settings.tap and not settings.run.forward
            limits = ContainerLimits.of(settings.resources)
            self._program(note).start(settings.run, spec.id, home, probed, self._timeout_s, limits)
        else:
            self._kind_file(note).write_text(self._namespace(note).kind())

    def _file(self, note: Note) -> None:
        require_mandate()
        folder = self._folder(note.id)
        (folder / "note.new").write_text(note.text())
        (folder / "note.new").replace(folder / "note.json")

    def _note_at_ports(self, note: Note) -> None:
        words = [word for port in note.ports for word in ("--", "set", "Interface", port, _as_setting(note))]
        run(["ovs-vsctl", "--no-wait", *words], timeout_s=self._timeout_s, name="ovs-vsctl set")

    def _attach(self, note: Note, bridge: str) -> Running:
        # If a number is taken, Open vSwitch picks another.
        first, words = secrets.choice(_PORT_NUMBERS), []
        for number, port in enumerate(note.ports, first):
            words += [
                "--",
                "add-port",
                bridge,
                port,
                "--",
                "set",
                "Interface",
                port,
                f"ofport_request={number}",
            ]
            words += [f'external_ids:{_SITE_KEY}="{self._site}"', _as_setting(note)]
        run(["ovs-vsctl", *words], timeout_s=self._timeout_s, name="ovs-vsctl add-port")
        numbers = self._survey()[1]
        if not wait_until(lambda: self._describe(note, numbers).alive, 2):
            raise DriverError(f"its ports did not come up on bridge {bridge}")
        return self._describe(note, numbers)

    def _remove(self, instance: str, *known: Note) -> None:
        notes: Sequence[Note] = ()
        try:
            notes = known or [note for note in self._survey()[0] if note.id == instance]
            words = [
                word for n in notes for port in n.ports for word in ("--", "--if-exists", "del-port", port)
            ]
            if words:
                run(["ovs-vsctl", "--no-wait", *words], timeout_s=self._timeout_s, name="ovs-vsctl del-port")
        finally:
            filed = [*known, *self._filed(self._folder(instance))]
            Namespace(self._name(instance), filed[0].ports if filed else ()).destroy()
            # If this fails, the note stays, so that the container is found and removed later.
            for note in {*filed, *notes}:
                self._program(note).remove_container()
            require_mandate()
            shutil.rmtree(self._folder(instance), ignore_errors=True)

    def _survey(self) -> tuple[list[Note], dict[str, int]]:
        """The site's instances, and the OpenFlow numbers of those ports that the switch has opened."""
        ours = ["external_ids", "includes", ["map", [[_SITE_KEY, self._site]]]]
        notes, numbers = {}, {}
        for row in ovsdb.select("Interface", ["name", "ofport", "external_ids"], ours):
            with suppress(ValueError):  # not a note of this version
                note = read_note(bytes.fromhex(row["external_ids"].get(_NOTE_KEY, "")))
                notes[note.id] = note
            if isinstance(row["ofport"], int) and row["ofport"] > 0:
                numbers[row["name"]] = row["ofport"]
        for folder in (RUN_DIR / self._site).glob("*"):
            notes.update({note.id: note for note in self._filed(folder)})
        return sorted(notes.values(), key=lambda note: note.id), numbers

    @staticmethod
    def _filed(folder: Path) -> list[Note]:
        with suppress(OSError, ValidationError):
            return [read_note((folder / "note.json").read_bytes())]
        return []

    def _describe(self, note: Note, numbers: dict[str, int]) -> Running:
        alive = all(port in numbers and has_carrier(port) for port in note.ports)
        alive = alive and (not note.has_program or self._program(note).alive())
        ports = tuple(numbers.get(port, port) for port in note.ports)
        actions = self._actions(note) if alive else frozenset()
        return Running(
            note.id, note.function, self._dpid, ports, note.revision, note.addresses, alive, actions
        )


def _as_setting(note: Note) -> str:
    return f'external_ids:{_NOTE_KEY}="{note.text().encode().hex()}"'


def _needed_mtu() -> int:
    """That of the widest other port, so that an instance is never the narrowest place on a path."""
    rows = ovsdb.select("Interface", ["mtu", "external_ids"])
    sizes = [row["mtu"] or 0 for row in rows if _SITE_KEY not in row["external_ids"]]
    return min(max([1500, *sizes]), _LARGEST_MTU)
