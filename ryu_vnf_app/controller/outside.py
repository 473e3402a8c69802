"""All that the controller asks of the world outside. Answers come back as calls to the controller."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Callable, NamedTuple, Protocol, TypeVar, Union

from ryu_vnf_app.steering.entries import CONTROLLER, Actions, Entry, Key
from ryu_vnf_app.steering.installed import Write

T = TypeVar("T")
RuleCount = tuple[Key, int, int]  # a rule, and the packets and bytes that it has taken
PortCount = tuple[int, int, int, int]  # a port, those that it has sent, and the bytes that it has received


class Unreadable(Exception):
    """Raised by the entries of a switch, when they turn out to make no sense."""


class Refusal(NamedTuple):
    entry: Entry
    table_full: bool
    cause: str


class Wire(Protocol):
    """The connections to the switches. No call blocks, and one for an absent switch does nothing."""

    def read(self, dpid: int, table: int) -> None:
        """Answered by `on_entries`. Later writes go to this table."""

    def read_counters(self, dpid: int) -> None:
        """Of the rules that give flows their rates. Answered by `on_counters`."""

    def read_port_counters(self, dpid: int) -> None:
        """Answered by `on_port_counters`."""

    def read_all_counters(self, dpid: int) -> None:
        """Of all our rules, and then of the ports. Answered by `on_all_counters`."""

    def write(self, dpid: int, write: Write) -> None:
        """Answered by `on_written`."""

    def echo(self, dpid: int, now: float) -> None:
        """Answered by `on_echo`."""

    def emit(self, dpid: int, data: bytes, ports: Sequence[int], in_port: int = CONTROLLER) -> None: ...

    def emit_at_once(self, dpid: int, data: bytes, ports: tuple[int, ...]) -> None:
        """In one message, of which some switches run only the first output."""

    def apply(self, dpid: int, data: bytes, actions: Actions, in_port: int) -> None:
        """Does to a frame what a rule with these actions would."""

    def close(self, dpid: int) -> None:
        """Answered by `on_disconnect`."""


class Background(Protocol):
    def __call__(self, work: Callable[[], T], done: Callable[[Union[T, Exception]], None]) -> None:
        """Runs blocking work elsewhere, and later hands `done` its result or its exception."""


class Blocking(Protocol):
    def __call__(self, work: Callable[[], T]) -> T:
        """Runs work that would stop the loop, one piece after another. Only the caller waits for it."""


def in_place(work: Callable[[], T]) -> T:
    """The `Blocking` of a program that has no loop to keep going."""
    return work()
