"""An OpenFlow 1.3 proxy that gives Open vSwitch the habits of hardware.

    Proxy(lab, FirstOutputOnly(), NoByteCounters(ALL_ONES))     # in place of lab.start_controller()

It reads the messages with code of its own, so that it shares no mistake with the product's codec.
"""

import socket
import struct
import threading
import time
from contextlib import suppress

from tests.live import faults
from tests.live.harness import wait_for

ERROR, FEATURES_REPLY, PACKET_IN, PACKET_OUT, FLOW_MOD = 1, 6, 10, 13, 14
MULTIPART_REQUEST, MULTIPART_REPLY = 18, 19
FLOW_STATS, TABLE_FEATURES = 1, 12
BAD_OUT_PORT, BAD_FIELD = (2, 4), (4, 6)
OUTPUT, TABLE_PORT, ICMPV6_TYPE = 0, 0xFFFFFFF9, 29
ALL_ONES = 2**64 - 1
CONTROLLER = ("127.0.0.1", 6655)  # not where the switches look for it, so none gets round the proxy


def message(kind, xid, body=b""):
    return struct.pack("!BBHI", 4, kind, 8 + len(body), xid) + body


def messages(connection):
    """The type, the xid and the body of each message, until the connection ends."""
    with connection.makefile("rb") as source:
        while len(head := source.read(8)) == 8:
            _, kind, length, xid = struct.unpack("!BBHI", head)
            yield kind, xid, source.read(length - 8)


def _number(data, at, size=2):
    return int.from_bytes(data[at : at + size], "big")


def _records(data, length_at):
    """The structures in a run, without their padding."""
    while data:
        length = _number(data, length_at)
        yield data[:length]
        data = data[length + -length % 8 :]


def _is_reply(kind, body, subject):
    return kind == MULTIPART_REPLY and _number(body, 0) == subject


def _actions(packet_out):
    return list(_records(packet_out[16 : 16 + _number(packet_out, 8)], 2))


def _with_counters(body, change):
    """Flow statistics in which `change(rule, packets, size)` has replaced each pair of counters."""
    rules = [
        rule[:32] + struct.pack("!QQ", *change(rule, *struct.unpack_from("!QQ", rule, 32))) + rule[48:]
        for rule in _records(body[8:], 0)
    ]
    return body[:8] + b"".join(rules)


class Refused(Exception):
    """Its arguments are the type and the code of the switch's error."""


class Habit:
    """Each hook returns the body to pass on, or None to swallow the message."""

    def connected(self, link):
        pass

    def to_switch(self, link, kind, xid, body):
        return body

    def to_controller(self, link, kind, xid, body):
        return body


class TaggedPacketIns(Habit):
    """Aruba: an untagged frame comes to the controller with the tag of its port's VLAN."""

    def __init__(self, vlan):
        self._tag = struct.pack("!HH", 0x8100, vlan)

    def to_controller(self, link, kind, xid, body):
        if kind != PACKET_IN:
            return body
        at = 16 + (_number(body, 18) + 7) // 8 * 8 + 2 + 12  # past the match, its padding and two addresses
        if _number(body, at) == 0x8100:
            return body
        return body[:4] + struct.pack("!H", _number(body, 4) + 4) + body[6:at] + self._tag + body[at:]


class NoTablePort(Habit):
    """Aruba: a packet-out cannot go to the table."""

    def __init__(self, says_so):
        self._says_so = says_so

    def to_switch(self, link, kind, xid, body):
        actions = _actions(body) if kind == PACKET_OUT else []
        if not any(_number(each, 0) == OUTPUT and _number(each, 4, 4) == TABLE_PORT for each in actions):
            return body
        if self._says_so:
            raise Refused(*BAD_OUT_PORT)
        return None


class FirstOutputOnly(Habit):
    """Zodiac FX: a packet-out ends at its first output."""

    def to_switch(self, link, kind, xid, body):
        if kind != PACKET_OUT:
            return body
        kept = b""
        for action in _actions(body):
            kept += action
            if _number(action, 0) == OUTPUT:
                break
        return body[:8] + struct.pack("!H6x", len(kept)) + kept + body[16 + _number(body, 8) :]


class NoIcmpv6Type(Habit):
    """Zodiac FX: a rule cannot match that field, even if the table features have it `listed`."""

    def __init__(self, listed):
        self._listed = listed

    @staticmethod
    def _is_it(field):
        return _number(field, 0) == 0x8000 and field[2] >> 1 == ICMPV6_TYPE

    def to_switch(self, link, kind, xid, body):
        fields = body[44 : 40 + _number(body, 42)] if kind == FLOW_MOD else b""
        while fields:
            if self._is_it(fields):
                raise Refused(*BAD_FIELD)
            fields = fields[4 + fields[3] :]
        return body

    def to_controller(self, link, kind, xid, body):
        if self._listed or not _is_reply(kind, body, TABLE_FEATURES):
            return body
        tables = [
            table[2:64] + b"".join(map(self._unlisted, _records(table[64:], 2)))
            for table in _records(body[8:], 0)
        ]
        return body[:8] + b"".join(struct.pack("!H", 2 + len(table)) + table for table in tables)

    def _unlisted(self, table_property):
        kind, rest, kept = _number(table_property, 0), table_property[4:], b""
        while rest and kind in (8, 10):  # the fields that it matches, and those that it can leave out
            size = 8 if _number(rest, 0) == 0xFFFF else 4
            kept, rest = kept + (b"" if self._is_it(rest) else rest[:size]), rest[size:]
        kept += rest
        return struct.pack("!HH", kind, 4 + len(kept)) + kept + bytes(-(4 + len(kept)) % 8)


class SlowCounters(Habit):
    """Dell N-series: the counters of rules are those of the last refresh.

    Odd switches refresh together, so a flow between two of them seems idle both ways for a whole period.
    Even ones lag, so packets that are sent to them seem lost for a while.
    """

    _XID = 0x51000000
    _ALL_RULES = struct.pack("!HH4xB3xII4xQQHH4x", FLOW_STATS, 0, 0xFF, 2**32 - 1, 2**32 - 1, 0, 0, 1, 4)

    def __init__(self, period_s):
        self._period_s, self._refreshed = period_s, {}

    def connected(self, link):
        def refresh():
            time.sleep(0 if link.dpid % 2 else 0.65 * self._period_s)
            with suppress(OSError):
                while True:
                    link.tell_switch(MULTIPART_REQUEST, self._XID, self._ALL_RULES)
                    time.sleep(self._period_s)

        _in_background(refresh)

    def to_controller(self, link, kind, xid, body):
        def stale(rule, *counters):
            key = link.dpid, rule[2], rule[12:14], rule[48 : 48 + _number(rule, 50)]  # table, priority, match
            known = self._refreshed.get(key, (0, 0))
            if xid == self._XID:
                self._refreshed[key] = counters
            elif counters < known:  # the rule was removed, and has been added again
                known = self._refreshed[key] = (0, 0)
            return known

        if not _is_reply(kind, body, FLOW_STATS):
            return body
        body = _with_counters(body, stale)
        return None if xid == self._XID else body


class NoByteCounters(Habit):
    """Rules count only packets, and give `value` for their bytes."""

    def __init__(self, value):
        self._value = value

    def to_controller(self, link, kind, xid, body):
        if not _is_reply(kind, body, FLOW_STATS):
            return body
        return _with_counters(body, lambda rule, packets, size: (packets, self._value))


def _in_background(work, *arguments):
    threading.Thread(target=work, args=arguments, daemon=True).start()


class Link:
    """One switch's connection, and the one to the controller that stands for it."""

    def __init__(self, switch, controller, habits):
        self.dpid = None
        self._switch, self._controller, self._habits = switch, controller, habits
        self._locks = {switch: threading.Lock(), controller: threading.Lock()}
        for end in (switch, controller):
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        _in_background(self._carry, switch, self._from_switch)
        _in_background(self._carry, controller, self._from_controller)

    def tell_switch(self, kind, xid, body):
        self._send(self._switch, kind, xid, body)

    def _send(self, end, kind, xid, body):
        with self._locks[end]:
            end.sendall(message(kind, xid, body))

    def _carry(self, source, handle):
        try:
            with suppress(OSError):
                for each in messages(source):
                    handle(*each)
        finally:
            for end in self._locks:
                with suppress(OSError):
                    end.shutdown(socket.SHUT_RDWR)

    def _from_switch(self, kind, xid, body):
        if kind == FEATURES_REPLY and self.dpid is None:
            self.dpid = _number(body, 0, 8)
            for habit in self._habits:
                habit.connected(self)
        for habit in self._habits:
            if (body := habit.to_controller(self, kind, xid, body)) is None:
                return
        self._send(self._controller, kind, xid, body)

    def _from_controller(self, kind, xid, body):
        try:
            for habit in self._habits:
                if (body := habit.to_switch(self, kind, xid, body)) is None:
                    return
        except Refused as refusal:
            error = struct.pack("!HH", *refusal.args) + message(kind, xid, body)[:64]
            self._send(self._controller, ERROR, xid, error)
        else:
            self.tell_switch(kind, xid, body)


class Proxy:
    """`links` has each connection, so it grows when a switch reconnects."""

    def __init__(self, lab, *habits):
        self.links, self._habits = [], habits
        listener = socket.create_server(("127.0.0.1", 0))
        _in_background(self._accept, listener)
        lab.config["openflow"] = {"port": CONTROLLER[1]}
        lab.start_controller(wait=False)
        # A switch that called too early would wait for seconds before it tried again.
        wait_for(lambda: "listening for switches" in lab.log(), "the controller to listen")
        for switch in range(1, lab.network.shape.switches + 1):
            faults.connect(switch, f"tcp:127.0.0.1:{listener.getsockname()[1]}")
        lab.wait_until_ready()

    def _accept(self, listener):
        while True:
            switch = listener.accept()[0]
            self.links.append(Link(switch, socket.create_connection(CONTROLLER), self._habits))
