"""`vnfctl driver`: the netns driver as an executable of the command driver's protocol.

A controller runs it by SSH on a site's `host`. Each call is a process, and leaves only the instances behind.
"""

from __future__ import annotations

import argparse
import fcntl
import json
import os
import sys
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from ipaddress import IPv4Address
from pathlib import Path
from typing import Any, Literal, Optional

from pydantic import BaseModel, Field, ValidationError

from ryu_vnf_app.model.base import Amount, Name
from ryu_vnf_app.model.config import FunctionConfig
from ryu_vnf_app.model.config.programs import FirewallRule, Program
from ryu_vnf_app.model.config.values import PrefixValue
from ryu_vnf_app.model.errors import InputError, RunError
from ryu_vnf_app.vnf import readiness
from ryu_vnf_app.vnf.command import first_fault
from ryu_vnf_app.vnf.driver import Connections, DriverError, InstanceSpec, Selection
from ryu_vnf_app.vnf.fence import Mandate
from ryu_vnf_app.vnf.netns import RUN_DIR, NetnsDriver


class _Request(BaseModel):
    version: Literal[1]
    switch: str = Field(pattern="^[0-9a-f]{16}$")
    generation: Optional[int] = None


class _Check(_Request):
    programs: dict[Name, Program] = Field(default_factory=dict)


class _OfInstance(_Request):
    id: Name


class _Start(_OfInstance):
    function: Name
    revision: str = ""
    addresses: tuple[IPv4Address, ...] = ()
    tap: bool = False
    probe: bool = True
    resources: dict[Name, Amount] = Field(default_factory=dict)
    run: Program

    def spec(self) -> InstanceSpec:
        settings = FunctionConfig(run=self.run, tap=self.tap, probe=self.probe, resources=self.resources)
        return InstanceSpec(
            self.id, self.function, settings, int(self.switch, 16), self.revision, self.addresses
        )


class _Select(_OfInstance):
    clients: tuple[PrefixValue, ...]
    excepted: tuple[PrefixValue, ...] = ()
    address: Optional[IPv4Address] = None
    rules: Optional[tuple[FirewallRule, ...]] = None

    def selection(self) -> Selection:
        return Selection(self.clients, self.excepted, self.address, self.rules)


class _Import(_OfInstance):
    state: str
    final: bool


_FORMS: dict[str, type[_Request]] = {
    "start": _Start,
    "stop": _OfInstance,
    "list": _Request,
    "counters": _OfInstance,
    "check": _Check,
    "connections": _OfInstance,
    "export": _Select,
    "import": _Import,
    "forget": _Select,
    "update": _Start,
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("action", choices=_FORMS, help="its request is read from the standard input")
    parser.add_argument("--engine", choices=("podman", "docker"), help="default: whichever is installed")
    parser.add_argument("--state-dir", type=Path, metavar="FOLDER", help="for the instances' logs and files")
    parser.add_argument(
        "--timeout", type=float, default=30, metavar="SECONDS", help="for each step of an action"
    )


def run(args: argparse.Namespace) -> int:
    if os.geteuid() != 0:
        raise RunError("the netns driver needs root: log in as root, or put sudo into `ssh.vnfctl`")
    try:
        answer = _answer(args, _FORMS[args.action].model_validate_json(sys.stdin.buffer.read()))
    except ValidationError as error:
        raise InputError(f"the request is wrong, or of a newer release: {first_fault(error)}") from None
    except (DriverError, OSError) as error:
        raise RunError(str(error)) from None
    print(json.dumps({"version": 1, **answer}, default=_as_json))
    return 0


def _as_json(value: object) -> object:
    return sorted(value) if isinstance(value, frozenset) else str(value)


def _listed(connections: list[Connections] | None) -> dict[str, Any]:
    return {"connections": [each._asdict() for each in connections or []]}


def _answer(args: argparse.Namespace, request: _Request) -> dict[str, Any]:
    dpid = int(request.switch, 16)
    mandate = None if request.generation is None else Mandate(request.generation)
    driver = NetnsDriver(dpid, args.state_dir, args.timeout, args.engine, mandate)
    if isinstance(request, _Check):
        faults = list(readiness.faults(request.programs, args.engine))
        try:
            driver.bridge()
        except DriverError as error:
            faults.append((str(error), None))
        return {"faults": faults}
    if not isinstance(request, _OfInstance):
        return {"instances": [vars(each) for each in driver.running()], "actions": driver.actions}
    if args.action == "counters":
        return {"counters": driver.counters(request.id)}
    if args.action == "connections":
        return _listed(driver.connections(request.id))
    if args.action == "export" and isinstance(request, _Select):
        return {"state": driver.export_state(request.id, request.selection())}
    with _alone_with(request):
        return _change(driver, args.action, request)


def _change(driver: NetnsDriver, action: str, request: _OfInstance) -> dict[str, Any]:
    if isinstance(request, _Import):
        return _listed(driver.import_state(request.id, request.state, request.final))
    if isinstance(request, _Select):
        return _listed(driver.forget(request.id, request.selection()))
    if not isinstance(request, _Start):
        driver.stop(request.id)
        return {}
    if action == "update":
        ended = driver.update(request.spec())
        return {"updated": ended is not None, **_listed(ended)}
    started = driver.start(request.spec())
    return {"ports": started.ports, "actions": started.actions}


@contextmanager
def _alone_with(request: _OfInstance) -> Iterator[None]:
    """A start goes on when its connection breaks, and the stop that follows must wait for it."""
    RUN_DIR.mkdir(exist_ok=True)
    with (RUN_DIR / f"{request.switch}.lock").open("a") as file:
        fcntl.lockf(file, fcntl.LOCK_EX, 1, zlib.crc32(request.id.encode(errors="replace")))
        yield
