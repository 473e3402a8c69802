"""The connection table of this network namespace, through libnetfilter_conntrack.

That is the library under conntrack-tools. Their `conntrack` command can neither show nor set an entry's
master, its sequence adjustments or its TCP flags.
"""

from __future__ import annotations

import ctypes
import errno
import os
import struct
import sys
from collections.abc import Callable, Iterable, Sequence
from ctypes import c_int, c_void_p, string_at
from operator import itemgetter
from typing import Any

from .entries import (
    ASSURED,
    INET,
    NO_ADJUSTMENT,
    NO_DETAILS,
    SCTP,
    SEEN_REPLY,
    TCP,
    UDP,
    Details,
    Direction,
    Entry,
    Expectation,
    TableError,
)

LIBRARY = "libnetfilter_conntrack.so.3"
_CREATE, _UPDATE, _DESTROY, _DUMP = 0, 1, 2, 5
_ALL_MESSAGES, _CONTINUE = 7, 1
_EXPECTED, _SEQ_ADJUST = 1, 64  # bits of an entry's status
_SACK_PERMITTED, _LIBERAL = 2, 8  # TCP's flags

# The library's numbers for attributes. Those of a Direction are in its order, with IPv6's addresses.
_ORIGINAL, _REPLY, _MASTER = (15, 17, 4, 5, 8, 9), (16, 18, 6, 7, 10, 11), (43, 44, 39, 40, 41, 42)
_AS_IPV4 = {4: 0, 5: 1, 6: 2, 7: 3, 39: 37, 40: 38}
_TCP_STATE, _TIMEOUT, _MARK, _ID, _STATUS, _SCTP_STATE, _HELPER = 19, 24, 25, 31, 32, 52, 55
_SNAT, _DNAT, _SNAT_PORT, _DNAT_PORT = 20, 21, 22, 23
_TCP_FLAGS, _TCP_MASKS, _SCTP_TAGS = (33, 34), (35, 36), (53, 54)
_ADJUSTMENTS = ((46, 47, 48), (49, 50, 51))
_EXP_DIRECTIONS, _EXP_NUMBERS, _EXP_TRANSLATED, _EXP_SIDE, _EXP_FUNCTION = (0, 1, 2), (3, 5), 8, 9, 10

_NETLINK_NETFILTER = 12
# The head of an empty request to create an expectation. The family follows it.
_NEW_EXPECTATION = struct.pack("IHHII", 20, 0x200, 0x605, 0, 0)

_DIRECTION_FORMS = ("B", "B", "16s", "16s", "2s", "2s")
_Callback = ctypes.CFUNCTYPE(c_int, c_int, c_void_p, c_void_p)
_Values = list[tuple[int, bytes]]
_word = struct.Struct("I").pack
_byte = struct.Struct("B").pack


def load() -> ctypes.CDLL:
    try:
        library = ctypes.CDLL(LIBRARY, use_errno=True)
    except OSError:
        raise TableError(f"{LIBRARY} of conntrack-tools is missing") from None
    for name in ("nfct_open", "nfct_new", "nfct_get_attr", "nfexp_new", "nfexp_get_attr"):
        getattr(library, name).restype = c_void_p
    return library


class _Layout:
    """Reads many attributes of an object at one stroke, which is five times quicker than a call for each.

    The library hands out pointers into its objects, so one sample shows where the attributes lie.
    """

    def __init__(self, library: ctypes.CDLL, *fields: tuple[int, str]) -> None:
        sample, places = c_void_p(library.nfct_new()), []
        for attribute, _ in fields:
            library.nfct_set_attr(sample, attribute, bytes(16))
            places.append(library.nfct_get_attr(sample, attribute) - sample.value)
        library.nfct_destroy(sample)
        order = sorted(range(len(fields)), key=places.__getitem__)
        form = "="
        for index in order:
            form += f"{places[index] - struct.calcsize(form)}x{fields[index][1]}"
        self.size, self._unpack = struct.calcsize(form), struct.Struct(form).unpack_from
        self._reorder = itemgetter(*map(order.index, range(len(fields))))

    def read(self, image: bytes) -> Any:
        return self._reorder(self._unpack(image))


class Table:
    """The calls that change something return False if the table was not as they supposed, or is full."""

    def __init__(self) -> None:
        self._library = library = load()
        self._handles = {
            kind: c_void_p(library.nfct_open(number, 0)) for kind, number in (("nfct", 1), ("nfexp", 2))
        }
        if not all(self._handles.values()):
            raise _failure("open")
        original, reply, master = (
            list(zip(attributes, _DIRECTION_FORMS)) for attributes in (_ORIGINAL, _REPLY, _MASTER)
        )
        words = [(attribute, "I") for attribute in (_STATUS, _TIMEOUT, _MARK, _ID)]
        tcp = [(attribute, "B") for attribute in (_TCP_STATE, *_TCP_FLAGS)]
        self._common = _Layout(library, *original, *reply, *words, *tcp, (_HELPER, "B"))
        rare = [(attribute, "I") for attribute in (*_ADJUSTMENTS[0], *_ADJUSTMENTS[1], *_SCTP_TAGS)]
        self._rare = _Layout(library, *master, *rare, (_SCTP_STATE, "B"), (_HELPER, "16s"))
        self._direction = _Layout(library, *original)

    def entries(self) -> list[Entry]:
        images: list[bytes] = []
        at = (ctypes.c_char * max(self._common.size, self._rare.size)).from_address
        self._dump("nfct", lambda found: images.append(at(found).raw))
        entries = []
        for image in images:
            row = self._common.read(image)
            status, timeout, mark, kernel_id, state, flags, reply_flags, helped = row[12:]
            details = NO_DETAILS
            if helped or status & (_EXPECTED | _SEQ_ADJUST) or row[1] == SCTP:
                rare = self._rare.read(image)
                tags, state = (rare[12:14], rare[14]) if row[1] == SCTP else (details.tags, state)
                master = rare[:6] if status & _EXPECTED else None
                details = Details(master, rare[15].partition(b"\0")[0], (rare[6:9], rare[9:12]), tags)
            liberal = bool(flags & reply_flags & _LIBERAL)
            status &= SEEN_REPLY | ASSURED
            entries.append(
                Entry(row[:6], row[6:12], status, timeout, state, mark or kernel_id, liberal, details)
            )
        return entries

    def create(self, entry: Entry) -> bool:
        original, reply, details = entry.original, entry.reply, entry.details
        values = _direction(_ORIGINAL, original) + _progress(entry, entry.status, entry.state)
        values += [(_TIMEOUT, _word(entry.timeout)), (_MARK, _word(entry.identity))]
        # The kernel translates only what it is told to change itself, so the reply is given untranslated.
        # The library tells it of no ports but TCP's and UDP's; others, as ICMP's id, are given translated.
        ports = (original[5], original[4]) if original[1] in (TCP, UDP) else reply[4:]
        values += _direction(_REPLY, (*original[:2], original[3], original[2], *ports))
        if reply[3] != original[2]:
            values += [(_SNAT, reply[3]), *[(_SNAT_PORT, reply[5])] * (original[1] in (TCP, UDP))]
        if reply[2] != original[3]:
            values += [(_DNAT, reply[2]), *[(_DNAT_PORT, reply[4])] * (original[1] in (TCP, UDP))]
        if details.master:
            values += _direction(_MASTER, details.master)
        return self._change(_CREATE, values)

    def update(self, old: Entry, new: Entry) -> bool:
        """Writes only what differs, since packets may be changing the rest."""
        status = new.status | (_EXPECTED if old.details.master else 0) if new.status != old.status else 0
        values = _direction(_ORIGINAL, old.original)
        values += _progress(new, status, new.state if new.state != old.state else 0)
        if new.timeout != old.timeout:
            values.append((_TIMEOUT, _word(new.timeout)))
        if new.identity != old.identity:
            values.append((_MARK, _word(new.identity)))
        return self._change(_UPDATE, values)

    def delete(self, entry: Entry) -> bool:
        return self._change(_DESTROY, _direction(_ORIGINAL, entry.original))

    def expectations(self) -> list[Expectation]:
        found: list[Expectation] = []

        def read(pointer: int) -> None:
            def value(attribute: int, size: int = -1) -> bytes:
                place = self._library.nfexp_get_attr(c_void_p(pointer), attribute)
                return string_at(place, size) if place else b""

            def direction(attribute: int) -> Any:
                image = value(attribute, self._direction.size)
                return self._direction.read(image) if image else None

            master, expected, mask = map(direction, _EXP_DIRECTIONS)
            timeout, flags = (int.from_bytes(value(n, 4), sys.byteorder) for n in _EXP_NUMBERS)
            side = int(any(value(_EXP_SIDE, 1)))
            nat = (direction(_EXP_TRANSLATED), side, value(_EXP_FUNCTION))
            found.append(Expectation(master, expected, mask, timeout, flags, *nat))

        self._dump("nfexp", read)
        return found

    def expect(self, expectation: Expectation) -> bool:
        """The library reads what a NAT adds to an expectation, but does not write it. So that is appended."""
        import socket  # slow to load, and seldom needed

        target = self._expectation(expectation)
        room = ctypes.create_string_buffer(_NEW_EXPECTATION + _byte(expectation.expected[0]), 1024)
        self._library.nfexp_nlmsg_build(room, target)
        self._library.nfexp_destroy(target)
        rest = room.raw[4 : int.from_bytes(room.raw[:4], sys.byteorder)] + _translation(expectation)
        with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, _NETLINK_NETFILTER) as link:
            link.send(_word(4 + len(rest)) + rest)
            return not any(link.recv(4096)[16:20])  # the answer's error number

    def unexpect(self, expectation: Expectation) -> bool:
        target = self._expectation(expectation)
        done = _done(self._library.nfexp_query(self._handles["nfexp"], _DESTROY, target))
        self._library.nfexp_destroy(target)
        return done

    def _expectation(self, expectation: Expectation) -> c_void_p:
        library, target = self._library, c_void_p(self._library.nfexp_new())
        for attribute, number in zip(_EXP_NUMBERS, (expectation.timeout, expectation.flags)):
            library.nfexp_set_attr(target, attribute, _word(number))
        for attribute, direction in zip(_EXP_DIRECTIONS, expectation[:3]):
            part = self._object(_direction(_ORIGINAL, direction))
            library.nfexp_set_attr(target, attribute, part)
            library.nfct_destroy(part)
        return target

    def _object(self, values: Iterable[tuple[int, bytes]]) -> c_void_p:
        target, put = c_void_p(self._library.nfct_new()), self._library.nfct_set_attr
        for attribute, value in values:
            put(target, attribute, value)
        return target

    def _change(self, query: int, values: _Values) -> bool:
        target = self._object(values)
        done = _done(self._library.nfct_query(self._handles["nfct"], query, target))
        self._library.nfct_destroy(target)
        return done

    def _dump(self, kind: str, take: Callable[[int], None]) -> None:
        handle = self._handles[kind]

        def each(_kind: int, found: int, _data: int) -> int:
            take(found)
            return _CONTINUE

        callback = _Callback(each)
        self._library[f"{kind}_callback_register"](handle, _ALL_MESSAGES, callback, None)
        query = getattr(self._library, f"{kind}_query")
        if query(handle, _DUMP, _word(0)) < 0:  # of every family
            raise _failure("read")
        self._library[f"{kind}_callback_unregister"](handle)


def _direction(attributes: Sequence[int], direction: Direction) -> _Values:
    family, proto, source, destination, source_port, port = direction
    of_family, of_proto, of_source, of_destination, of_source_port, of_port = attributes
    if family == INET:
        of_source, of_destination = _AS_IPV4[of_source], _AS_IPV4[of_destination]
    return [
        (of_family, _byte(family)),
        (of_proto, _byte(proto)),
        (of_source, source),
        (of_destination, destination),
        (of_source_port, source_port),
        (of_port, port),
    ]


_LIBERAL_VALUES = [(attribute, _byte(_LIBERAL | _SACK_PERMITTED)) for attribute in (*_TCP_FLAGS, *_TCP_MASKS)]


def _progress(entry: Entry, status: int, state: int) -> _Values:
    """What both a new and a changed entry are given. A status or state of 0 is left as it is."""
    values, details = [(_STATUS, _word(status))] if status else [], entry.details
    if entry.original[1] == TCP:
        values += _LIBERAL_VALUES  # the kernel tells nobody a connection's windows
        if state:
            values.append((_TCP_STATE, _byte(state)))
    elif entry.original[1] == SCTP and state:
        values += [(_SCTP_STATE, _byte(state)), *zip(_SCTP_TAGS, map(_word, details.tags))]
    if details is not NO_DETAILS:
        if details.helper:  # naming it also makes FTP's take the next line wherever the stream has got to
            values.append((_HELPER, details.helper))
        for attributes, adjustment in zip(_ADJUSTMENTS, details.adjustments):
            if adjustment != NO_ADJUSTMENT:
                values += zip(attributes, map(_word, adjustment))
    return values


def _translation(expectation: Expectation) -> bytes:
    """CTA_EXPECT_NAT and CTA_EXPECT_FN, as <linux/netfilter/nfnetlink_conntrack.h> numbers them."""

    def attribute(kind: int, value: bytes) -> bytes:
        return struct.pack("HH", 4 + len(value), kind) + value + bytes(-len(value) % 4)

    def nest(kind: int, *members: bytes) -> bytes:
        return attribute(kind | 0x8000, b"".join(members))

    if expectation.translated is None:
        return b""
    _, proto, source, destination, source_port, port = expectation.translated
    addresses = nest(1, attribute(1, source[:4]), attribute(2, destination[:4]))
    ports = nest(2, attribute(1, _byte(proto)), attribute(2, source_port), attribute(3, port))
    nat = nest(10, attribute(1, expectation.side.to_bytes(4, "big")), nest(2, addresses, ports))
    return nat + attribute(11, expectation.function + b"\0")


def _done(result: int) -> bool:
    if result < 0 and ctypes.get_errno() in (errno.EPERM, errno.EBADF):
        raise _failure("change")
    return result >= 0


def _failure(verb: str) -> TableError:
    return TableError(f"cannot {verb} the kernel's connection table: {os.strerror(ctypes.get_errno())}")
