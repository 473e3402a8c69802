"""Reads the local Open vSwitch's database. Every site is polled often, and ovs-vsctl would cost a process."""

from __future__ import annotations

import json
import os
import socket
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from ryu_vnf_app.vnf.driver import DriverError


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
