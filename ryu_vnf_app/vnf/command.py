"""The `command` driver: the user's executable starts and stops instances.

See docs/developers/driver-protocol.md.
"""

from __future__ import annotations

import json
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from ipaddress import IPv4Address, IPv6Address
from typing import Annotated, Any, Literal, Optional, TypeVar, Union

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, FiniteFloat, ValidationError

from ryu_vnf_app.model.base import Name
from ryu_vnf_app.model.config.programs import Program
from ryu_vnf_app.model.config.values import PortRef
from ryu_vnf_app.vnf.driver import (
    HANDOVER,
    Connections,
    DriverError,
    InstanceSpec,
    Running,
    Selection,
    Unreachable,
)
from ryu_vnf_app.vnf.fence import Mandate, fenced
from ryu_vnf_app.vnf.processes import MOST_OUTPUT, MOST_STATE, in_turns, run

_OPTIONAL = HANDOVER | {"update"}


def _known_actions(value: Any) -> list[str] | None:
    """An older driver may use the key for something else, and a newer one may name more."""
    return [each for each in _OPTIONAL if each in value] if isinstance(value, list) else None


_Actions = Annotated[Optional[frozenset[str]], BeforeValidator(_known_actions)]


class _Answer(BaseModel):
    model_config = ConfigDict(defer_build=True)
    version: Literal[1]


class _Started(_Answer):
    ports: list[PortRef] = Field(min_length=1, max_length=2)
    actions: _Actions = None


class _Listed(BaseModel):
    id: Name
    function: Name
    ports: list[PortRef] = Field(default_factory=list, max_length=2)
    revision: str = ""
    addresses: list[IPv4Address] = Field(default_factory=list)
    alive: bool = True
    actions: _Actions = None


class _List(_Answer):
    instances: list[_Listed]
    actions: _Actions = None


class _Group(BaseModel):
    client: Union[IPv4Address, IPv6Address]
    server: Union[IPv4Address, IPv6Address]
    proto: int = Field(0, ge=0, le=255)
    port: int = Field(0, ge=0, le=65535)
    address: Optional[IPv4Address] = None
    number: int = Field(1, ge=1)


class _Groups(_Answer):
    connections: list[Any]  # checked one by one, since they may be very many


class _Affected(_Groups):
    connections: list[Any] = Field(default_factory=list)


class _Updated(_Affected):
    updated: bool


class _State(_Answer):
    state: str


class _Counters(_Answer):
    counters: dict[Name, FiniteFloat] = Field(default_factory=dict)


class _Faults(_Answer):
    faults: list[tuple[str, Optional[str]]]


AnswerType = TypeVar("AnswerType", bound=_Answer)


def first_fault(error: ValidationError) -> str:
    fault = error.errors()[0]
    place = ".".join(map(str, fault["loc"]))
    return f"{place}: {fault['msg']}" if place else fault["msg"]


def _as_written(record: BaseModel) -> dict[str, Any]:
    return record.model_dump(mode="json", exclude_defaults=True)


def _of_spec(spec: InstanceSpec) -> dict[str, Any]:
    return {
        "id": spec.id,
        "function": spec.function,
        "revision": spec.revision,
        "addresses": [str(address) for address in spec.addresses],
        "tap": spec.settings.tap,
        "resources": spec.settings.resources,
        "probe": spec.settings.probe,
        "run": spec.settings.run and _as_written(spec.settings.run),
    }


def _of_selection(instance: str, selection: Selection) -> dict[str, Any]:
    clients, excepted = ([str(prefix) for prefix in in_turns(each)] for each in selection[:2])
    return {"id": instance, "clients": clients, "excepted": excepted}


class CommandDriver:
    def __init__(
        self, command: Sequence[str], dpid: int, timeout_s: float, mandate: Mandate | None = None
    ) -> None:
        self._mandate = mandate
        self._command, self._dpid, self._timeout_s = list(command), dpid, timeout_s
        self.actions: frozenset[str] = frozenset()
        self._announced: dict[str, frozenset[str]] = {}  # by instance
        self._starting: set[str] = set()
        self._changing: list[str] = []  # an id for each start or stop that is under way
        self._unchanged: dict[str, object] = {}  # a token that lasts until the id's next start or stop

    def start(self, spec: InstanceSpec) -> Running:
        with self._change(spec.id):
            return self._start(spec)

    def _start(self, spec: InstanceSpec) -> Running:
        self._starting.add(spec.id)
        try:
            started = self._ask("start", _Started, _of_spec(spec))
            ports = tuple(started.ports)
            if len(set(ports)) < len(ports):
                raise DriverError(f"`{self._name('start')}` named port {ports[0]} twice")
        except Unreachable:
            raise  # a stop would only wait as long again, and the controller asks for one anyway
        except DriverError:
            with suppress(DriverError):  # the first failure is the one to report
                self.stop(spec.id)
            raise
        finally:
            self._starting.discard(spec.id)
        actions = self._announce(spec.id, started.actions)
        return Running(
            spec.id, spec.function, self._dpid, ports, spec.revision, spec.addresses, True, actions
        )

    def stop(self, instance: str) -> None:
        with self._change(instance):
            self._call("stop", {"id": instance})
            self._announced.pop(instance, None)

    def running(self) -> list[Running]:
        starting = set(self._starting)
        listed = self._ask("list", _List, {})
        self.actions = listed.actions or frozenset()
        return [
            Running(
                i.id, i.function, self._dpid, tuple(i.ports), i.revision, tuple(i.addresses), alive, actions
            )
            for i in listed.instances
            for alive, actions in [(i.alive and bool(i.ports), self._announce(i.id, i.actions))]
            if i.id not in self._starting and (alive or i.id not in starting)
        ]

    def counters(self, instance: str) -> dict[str, float]:
        token = self._unchanged.setdefault(instance, object())
        if instance not in self._changing:
            counted = self._ask("counters", _Counters, {"id": instance}).counters
            if self._unchanged.get(instance) is token:
                return counted
        raise DriverError(f"instance {instance!r} is starting or stopping")

    def connections(self, instance: str) -> list[Connections]:
        return self._groups("connections", self._ask("connections", _Groups, {"id": instance}))

    def export_state(self, instance: str, selection: Selection) -> str:
        return self._ask("export", _State, _of_selection(instance, selection)).state

    def import_state(self, instance: str, state: str, final: bool) -> list[Connections]:
        request = {"id": instance, "state": state, "final": final}
        return self._groups("import", self._ask("import", _Affected, request))

    def forget(self, instance: str, selection: Selection) -> list[Connections]:
        request = _of_selection(instance, selection)
        request["address"] = selection.address and str(selection.address)
        request["rules"] = selection.rules and [_as_written(rule) for rule in selection.rules]
        return self._groups("forget", self._ask("forget", _Affected, request))

    def update(self, spec: InstanceSpec) -> list[Connections] | None:
        if not self._offers(spec.id, "update"):
            return None
        answer = self._ask("update", _Updated, _of_spec(spec))
        return self._groups("update", answer) if answer.updated else None

    def faults(self, programs: Mapping[str, Program]) -> list[tuple[str, str | None]]:
        """Only `vnfctl driver` answers this. See `readiness.faults`."""
        written = {name: _as_written(program) for name, program in programs.items()}
        return self._ask("check", _Faults, {"programs": written}).faults

    def _announce(self, instance: str, own: frozenset[str] | None) -> frozenset[str]:
        self._announced[instance] = self.actions if own is None else own
        return self._announced[instance]

    def _offers(self, instance: str, action: str) -> bool:
        if instance not in self._announced:
            self.running()
        return action in self._announced.get(instance, ())

    def _groups(self, action: str, answer: _Groups) -> list[Connections]:
        with self._reading(action):
            return [Connections(**vars(_Group.model_validate(each))) for each in in_turns(answer.connections)]

    @contextmanager
    def _change(self, instance: str) -> Iterator[None]:
        self._changing.append(instance)
        self._unchanged.pop(instance, None)
        try:
            yield
        finally:
            self._changing.remove(instance)

    def _name(self, action: str) -> str:
        return f"{os.path.basename(self._command[0])} {action}"

    def _call(self, action: str, request: dict[str, Any]) -> str:
        if action in _OPTIONAL and not self._offers(request["id"], action):
            raise DriverError(f"the driver has not announced `{action}` for instance {request['id']!r}")
        request = {"version": 1, "switch": f"{self._dpid:016x}", **request}
        if self._mandate is not None:
            request["generation"] = self._mandate.generation
        with fenced(self._mandate):
            return self._run(
                action, json.dumps(request) + "\n", MOST_STATE if action in _OPTIONAL else MOST_OUTPUT
            )

    def _run(self, action: str, request: str, most: int) -> str:
        return run([*self._command, action], request, self._timeout_s, self._name(action), most)

    def _ask(self, action: str, form: type[AnswerType], request: dict[str, Any]) -> AnswerType:
        with self._reading(action):
            return form.model_validate_json(self._call(action, request))

    @contextmanager
    def _reading(self, action: str) -> Iterator[None]:
        try:
            yield
        except ValidationError as error:
            raise DriverError(f"`{self._name(action)}` gave a bad answer: {first_fault(error)}") from None
