"""OpenFlow's controller roles, for a cluster: a switch reaches the leader's controller only as its master.

A new connection may write, whoever leads. So nothing is sent to a switch before it has accepted the leader's
generation id, which it refuses once it has seen a higher one. Accepting makes the former master a slave.
Each switch is first asked which generation it has seen, since that is a record of what etcd may have lost.
"""

from __future__ import annotations

import struct
from dataclasses import dataclass
from typing import Any, Callable

from ryu_vnf_app.model.wiring import switch_id
from ryu_vnf_app.openflow.channel import Channel
from ryu_vnf_app.openflow.connection import Connection
from ryu_vnf_app.openflow.errors import describe_error
from ryu_vnf_app.openflow.framework import hub
from ryu_vnf_app.openflow.session import ERROR, HEADER, VERSION

ROLE_REQUEST, ROLE_REPLY = 24, 25
NO_CHANGE, MASTER, SLAVE = 0, 2, 3
_NO_GENERATION = 2**64 - 1
_ROLE = struct.Struct("!I4xQ")
_OUR_XIDS = 0x7D000000

Admits = Callable[[int, int], bool]  # whether to ask for a switch, by its datapath id and its generation


@dataclass
class _Switch:
    datapath: Any
    awaited: tuple[int, int] | None = None  # the xid of the last request, and the role that it asked for
    generation: int | None = None  # the highest that it is known to have seen
    is_slave: bool = False
    refusal: str | None = None


class Roles:
    """Holds all connections, and lends the leader's `Channel` those on which it is the master."""

    def __init__(self) -> None:
        self._switches: dict[Connection, _Switch] = {}
        self._channel: Channel | None = None
        self._admits: Admits = lambda *_: False
        self._lent: set[Connection] = set()
        self._generation: int | None = None  # our own, or else the latest leader's
        self._requests = 0

    @property
    def refusals(self) -> dict[str, str]:
        """Messages, by switch."""
        return {switch_id(each.datapath.id): each.refusal for each in self._switches.values() if each.refusal}

    @property
    def generations(self) -> dict[int, int]:
        """By datapath id, for the switches that have seen any."""
        return {e.datapath.id: e.generation for e in self._switches.values() if e.generation is not None}

    def lead(self, channel: Channel, generation: int, admits: Admits) -> None:
        self._admits = admits
        self._start_over(channel, generation)

    def advance(self, generation: int) -> None:
        """Tells the switches of the leader's next generation, ahead of any rule that comes of it."""
        if self._channel is not None and generation != self._generation:
            self._generation = generation
            for connection in self._lent:
                self._ask(connection, MASTER, generation)

    def stand_by(self, generation: int | None) -> None:
        """As a slave, it gets no packet-ins. `generation` is the latest leader's."""
        if self._channel is not None or self._generation != generation:
            self._start_over(None, generation)

    def ask_again(self, also_slaves: bool) -> None:
        """For a standby: a request can cross the leader's, and generations move on."""
        for connection, switch in self._switches.items():
            if self._channel is None and switch.awaited is None and (also_slaves or not switch.is_slave):
                self._ask(connection, NO_CHANGE)

    def wrap(self, socket: Any) -> Connection:
        return Connection(socket, self._on_readable)

    def connected(self, datapath: Any) -> None:
        self._switches[datapath.socket] = _Switch(datapath)
        self._ask(datapath.socket, NO_CHANGE)

    def disconnected(self, datapath: Any) -> None:
        connection = datapath.socket
        self._switches.pop(connection, None)
        if connection in self._lent and self._channel is not None:
            self._lent.discard(connection)
            self._channel.disconnected(datapath)

    def _start_over(self, channel: Channel | None, generation: int | None) -> None:
        for connection in self._lent:
            connection.abandon_session()
        self._channel, self._generation, self._lent = channel, generation, set()
        for connection, switch in self._switches.items():
            switch.refusal, switch.is_slave = None, False
            self._ask(connection, NO_CHANGE)

    def _ask(self, connection: Connection, role: int, generation: int = 0) -> None:
        self._requests += 1
        xid = _OUR_XIDS | self._requests & 0xFFFFFF
        self._switches[connection].awaited = xid, role
        head = HEADER.pack(VERSION, ROLE_REQUEST, HEADER.size + _ROLE.size, xid)
        connection.send_soon(head + _ROLE.pack(role, generation))

    def _on_readable(self, connection: Connection) -> None:
        if connection in self._lent and self._channel is not None and not self._channel.ended:
            self._channel.on_readable(connection)
            return
        if connection in self._lent:
            connection.abandon_session()
        others = []
        for kind, xid, message in connection.read():
            switch = self._switches.get(connection)
            if kind not in (ROLE_REPLY, ERROR) or xid & 0xFF000000 != _OUR_XIDS:
                others.append(message)
            elif switch is not None and switch.awaited is not None and switch.awaited[0] == xid:
                asked, switch.awaited, body = switch.awaited[1], None, message[HEADER.size :]
                self._on_answer(connection, asked, kind, body)
        if others:
            connection.pass_to_manager(b"".join(others))

    def _on_answer(self, connection: Connection, asked: int, kind: int, body: bytes) -> None:
        switch, channel = self._switches[connection], self._channel
        is_reply = kind == ROLE_REPLY and len(body) >= _ROLE.size
        role, generation = _ROLE.unpack_from(body) if is_reply else (None, _NO_GENERATION)
        if generation != _NO_GENERATION:
            switch.generation = generation
        switch.is_slave = role == SLAVE
        if asked == NO_CHANGE:
            self._ask_for_role(connection, switch)
        elif asked == role == MASTER and channel is not None:
            hub.spawn(self._lend, connection, channel)  # this is called from the hub itself
        elif asked == MASTER:
            cause = describe_error(body) if kind == ERROR and len(body) >= 4 else "it gave another role"
            name = switch_id(switch.datapath.id)
            switch.refusal = f"switch {name} does not take this leader for its master: {cause}"

    def _ask_for_role(self, connection: Connection, switch: _Switch) -> None:
        seen, ours = switch.generation, self._generation
        if self._channel is None:
            generation = ours if seen is None else seen  # a higher one would erase what it has seen
            if generation is not None and not switch.is_slave:
                self._ask(connection, SLAVE, generation)
        elif (
            ours is not None
            and not self._channel.ended
            and (seen is None or self._admits(switch.datapath.id, seen))
        ):
            self._ask(connection, MASTER, ours)

    def _lend(self, connection: Connection, channel: Channel) -> None:
        if channel is self._channel and connection in self._switches and connection not in self._lent:
            self._lent.add(connection)
            if self._generation is not None and self._switches[connection].generation != self._generation:
                self._ask(connection, MASTER, self._generation)
            channel.connected(self._switches[connection].datapath)
