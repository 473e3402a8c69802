"""The entries of the kernel's connection table, as plain values. Addresses and ports are in network order."""

from __future__ import annotations

from typing import NamedTuple, Optional

INET, INET6 = 2, 10
TCP, UDP, SCTP = 6, 17, 132
WITH_PORTS = (TCP, UDP, 33, SCTP, 136)
SEEN_REPLY, ASSURED = 2, 4  # bits of an entry's status
SYN_RECV, ESTABLISHED, TIME_WAIT, CLOSE, SYN_SENT2 = 2, 3, 7, 8, 9  # TCP's states, in their order
SCTP_CLOSED = 1
# The mark of a TCP connection that a firewall's new rules have ended. The firewall drops its packets.
ENDED = 0xFFFFFFFF
IDLE_S = 7440  # how long RFC 5382 wants an idle TCP connection kept

# Family, protocol, source, destination, source port and destination port. An address has 16 bytes, of which
# IPv4 uses the first four. For ICMP, the id stands for the source port, and type and code for the other.
Direction = tuple[int, int, bytes, bytes, bytes, bytes]
# The position of the last change in a stream's length, and the offsets before and after it.
Adjustment = tuple[int, int, int]
NO_ADJUSTMENT = (0, 0, 0)


class TableError(Exception):
    """The message says what could not be done, and why."""


class Details(NamedTuple):
    """What few entries have."""

    master: Optional[Direction] = None  # of a related connection
    helper: bytes = b""
    adjustments: tuple[Adjustment, ...] = (NO_ADJUSTMENT, NO_ADJUSTMENT)  # where a NAT has rewritten FTP
    tags: tuple[int, ...] = (0, 0)  # SCTP's


NO_DETAILS = Details()


class Entry(NamedTuple):
    original: Direction
    reply: Direction
    status: int
    timeout: int
    state: int  # of TCP or SCTP
    # Tells a connection from a later one between the same ports. It is the kernel's id of the first entry,
    # which copies keep as their mark.
    identity: int
    liberal: bool  # its TCP windows are not checked: it is a copy, or was picked up in mid-stream
    details: Details = NO_DETAILS

    @property
    def request(self) -> Direction:
        """What its client asked for. A related connection counts as its master does."""
        return self.details.master or self.original

    @property
    def closed(self) -> bool:
        if self.original[1] == TCP:
            return self.state in (TIME_WAIT, CLOSE) or self.identity == ENDED
        return self.original[1] == SCTP and self.state == SCTP_CLOSED

    @property
    def address(self) -> bytes:
        """A NAT's, or empty. It is the destination of a related connection that the server opened."""
        if self.reply[3] != self.original[2]:
            return self.reply[3][:4]
        return self.original[3][:4] if self.reply[2] != self.original[3] else b""


class Expectation(NamedTuple):
    """A related connection that has been agreed on, and not yet opened."""

    master: Direction
    expected: Direction
    mask: Direction
    timeout: int
    flags: int
    translated: Optional[Direction] = None  # these three are a NAT's
    side: int = 0
    function: bytes = b""


def reverse(direction: Direction) -> Direction:
    family, proto, source, destination, source_port, port = direction
    return family, proto, destination, source, port, source_port


def number_of(family: int, address: bytes) -> int:
    return int.from_bytes(address[:4] if family == INET else address, "big")
