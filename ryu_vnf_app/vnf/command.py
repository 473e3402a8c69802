"""The `command` driver: the user's executable starts and stops instances. See docs/functions.md."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from ipaddress import IPv4Address
from typing import Any, Literal, TypeVar

from pydantic import BaseModel, ConfigDict, Field, FiniteFloat, ValidationError

from ryu_vnf_app.model.base import Name
from ryu_vnf_app.model.config.values import PortRef
from ryu_vnf_app.vnf.driver import DriverError, InstanceSpec, Running
from ryu_vnf_app.vnf.processes import run


class _Answer(BaseModel):
    model_config = ConfigDict(defer_build=True)
    version: Literal[1]


class _Started(_Answer):
    ports: list[PortRef] = Field(min_length=1, max_length=2)


class _Listed(BaseModel):
    id: Name
    function: Name
    ports: list[PortRef] = Field(default_factory=list, max_length=2)
    revision: str = ""
    addresses: list[IPv4Address] = Field(default_factory=list)
    alive: bool = True


class _List(_Answer):
    instances: list[_Listed]


class _Counters(_Answer):
    counters: dict[Name, FiniteFloat] = Field(default_factory=dict)


AnswerType = TypeVar("AnswerType", bound=_Answer)


class CommandDriver:
    def __init__(self, command: Sequence[str], dpid: int, timeout_s: float) -> None:
        self._command, self._dpid, self._timeout_s = list(command), dpid, timeout_s
        self._starting: set[str] = set()
        self._changing: list[str] = []  # an id for each start or stop that is under way
        self._unchanged: dict[str, object] = {}  # a token that lasts until the id's next start or stop

    def start(self, spec: InstanceSpec) -> Running:
        with self._change(spec.id):
            return self._start(spec)

    def _start(self, spec: InstanceSpec) -> Running:
        request = {
            "id": spec.id,
            "function": spec.function,
            "revision": spec.revision,
            "addresses": [str(address) for address in spec.addresses],
            "tap": spec.settings.tap,
            "resources": spec.settings.resources,
        }
        self._starting.add(spec.id)
        try:
            ports = self._ask("start", _Started, request).ports
            if len(set(ports)) < len(ports):
                raise DriverError(f"`{self._name('start')}` named port {ports[0]} twice")
        except DriverError:
            with suppress(DriverError):  # the first failure is the one to report
                self.stop(spec.id)
            raise
        finally:
            self._starting.discard(spec.id)
        return Running(spec.id, spec.function, self._dpid, tuple(ports), spec.revision, spec.addresses)

    def stop(self, instance: str) -> None:
        with self._change(instance):
            self._call("stop", {"id": instance})

    def running(self) -> list[Running]:
        starting = set(self._starting)
        listed = self._ask("list", _List, {}).instances
        return [
            Running(i.id, i.function, self._dpid, tuple(i.ports), i.revision, tuple(i.addresses), alive)
            for i in listed
            for alive in [i.alive and bool(i.ports)]
            if i.id not in self._starting and (alive or i.id not in starting)
        ]

    def counters(self, instance: str) -> dict[str, float]:
        token = self._unchanged.setdefault(instance, object())
        if instance not in self._changing:
            counted = self._ask("counters", _Counters, {"id": instance}).counters
            if self._unchanged.get(instance) is token:
                return counted
        raise DriverError(f"instance {instance!r} is starting or stopping")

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
        text = json.dumps({"version": 1, "switch": f"{self._dpid:016x}", **request})
        return run([*self._command, action], text + "\n", self._timeout_s, self._name(action))

    def _ask(self, action: str, form: type[AnswerType], request: dict[str, Any]) -> AnswerType:
        try:
            return form.model_validate_json(self._call(action, request))
        except ValidationError as error:
            fault = error.errors()[0]
            place = ".".join(map(str, fault["loc"]))
            cause = f"{place}: {fault['msg']}" if place else fault["msg"]
            raise DriverError(f"`{self._name(action)}` gave a bad answer: {cause}") from None
