"""Reads the local Open vSwitch's database. Every site is polled often, and ovs-vsctl would cost a process."""

from __future__ import annotations

import json
import os
import socket
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from ryu_vnf_app.vnf.driver import DriverError


@dataclass(frozen=True)
class Port:
    name: str
    number: int | None  # absent if the switch could not open it
    up: bool
    mtu: int | None
    error: str | None


@dataclass(frozen=True)
class Bridge:
    name: str
    dpid: int | None
    userspace: bool
    protocols: list[str]  # empty for the default, which includes OpenFlow 1.3
    secure: bool
    controllers: list[str]
    ports: list[Port]  # without its own


def bridges() -> list[Bridge]:
    def by_uuid(table: str, *columns: str) -> dict[str, dict[str, Any]]:
        return {row["_uuid"]: row for row in select(table, ["_uuid", *columns])}

    def listed(value: Any) -> list[Any]:
        return value if isinstance(value, list) else [value]

    rows = by_uuid(
        "Bridge", "name", "datapath_id", "datapath_type", "protocols", "fail_mode", "controller", "ports"
    )
    controllers, members = by_uuid("Controller", "target"), by_uuid("Port", "interfaces")
    ports = {
        uuid: Port(row["name"], number if number > 0 else None, up, row["mtu"] or None, row["error"] or None)
        for uuid, row in by_uuid("Interface", "name", "ofport", "link_state", "mtu", "error").items()
        for number, up in [(row["ofport"] or 0, row["link_state"] == "up")]
    }
    found = []
    for row in sorted(rows.values(), key=lambda row: str(row["name"])):
        # A row may go between two queries.
        own = [
            uuid
            for port in listed(row["ports"])
            if port in members
            for uuid in listed(members[port]["interfaces"])
        ]
        bridge = Bridge(
            name=row["name"],
            dpid=int(row["datapath_id"], 16) if row["datapath_id"] else None,
            userspace=row["datapath_type"] == "netdev",
            protocols=listed(row["protocols"]),
            secure=row["fail_mode"] == "secure",
            controllers=[
                controllers[uuid]["target"] for uuid in listed(row["controller"]) if uuid in controllers
            ],
            ports=[ports[uuid] for uuid in own if uuid in ports and ports[uuid].name != row["name"]],
        )
        found.append(bridge)
    return found


def select(table: str, columns: Sequence[str], *where: list[Any]) -> list[dict[str, Any]]:
    """Rows that meet RFC 7047 conditions. Maps come as dicts, and sets of none or many as lists."""
    path = os.path.join(os.environ.get("OVS_RUNDIR") or "/var/run/openvswitch", "db.sock")
    query = {"op": "select", "table": table, "columns": list(columns), "where": list(where)}
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_STREAM) as connection:
            connection.settimeout(5)
            connection.connect(path)
            request = {"id": 0, "method": "transact", "params": ["Open_vSwitch", query]}
            connection.sendall(json.dumps(request).encode())
            answer = _receive(connection)
    except OSError as error:
        raise DriverError(f"cannot reach Open vSwitch at {path}: {error.strerror or error}") from None
    result = (answer.get("result") or [answer])[0]
    if "rows" not in result:
        raise DriverError(f"Open vSwitch refused a query: {result.get('error')}")
    return [{column: _plain(value) for column, value in row.items()} for row in result["rows"]]


def _receive(connection: socket.socket) -> Any:
    received = b""
    while part := connection.recv(1 << 20):
        received += part
        with suppress(ValueError):  # the answer is not complete yet
            return json.JSONDecoder().raw_decode(received.decode())[0]
    raise ConnectionError("it hung up")


def _plain(value: Any) -> Any:
    if not isinstance(value, list):
        return value
    kind, content = value
    if kind == "set":
        return [_plain(member) for member in content]
    return dict(content) if kind == "map" else content
