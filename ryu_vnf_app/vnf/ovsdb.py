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
    in_band: list[str]  # the controllers and managers for whose traffic it has hidden rules
    ports: list[Port]  # without its own


def bridges() -> list[Bridge]:
    def by_uuid(table: str, *columns: str) -> dict[str, dict[str, Any]]:
        return {row["_uuid"]: row for row in select(table, ["_uuid", *columns])}

    def listed(value: Any) -> list[Any]:
        return value if isinstance(value, list) else [value]

    settings = ("datapath_type", "protocols", "fail_mode", "other_config")
    rows = by_uuid("Bridge", "name", "datapath_id", "controller", "ports", *settings)
    controllers, members = by_uuid("Controller", "target", "connection_mode"), by_uuid("Port", "interfaces")
    # Open vSwitch makes no in-band rules for a manager at this address, though it does for a controller.
    managers = [
        row
        for row in select("Manager", ["target", "connection_mode"])
        if ":127.0.0.1:" not in f"{row['target']}:"
    ]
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
        remotes = [controllers[uuid] for uuid in listed(row["controller"]) if uuid in controllers]
        disabled = row["other_config"].get("disable-in-band", "").lower() == "true"
        bridge = Bridge(
            name=row["name"],
            dpid=int(row["datapath_id"], 16) if row["datapath_id"] else None,
            userspace=row["datapath_type"] == "netdev",
            protocols=listed(row["protocols"]),
            secure=row["fail_mode"] == "secure",
            controllers=[remote["target"] for remote in remotes],
            in_band=[] if disabled else [r["target"] for r in (*remotes, *managers) if _is_in_band(r)],
            ports=[ports[uuid] for uuid in own if uuid in ports and ports[uuid].name != row["name"]],
        )
        found.append(bridge)
    return found


def _is_in_band(remote: dict[str, Any]) -> bool:
    """Open vSwitch makes in-band rules only for what it calls itself, over IPv4."""
    kind, _, address = remote["target"].partition(":")
    return (
        kind in ("tcp", "ssl") and not address.startswith("[") and remote["connection_mode"] != "out-of-band"
    )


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
