"""All that the controller asks of the world outside. Answers come back as calls to the controller."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Callable, NamedTuple, Protocol, TypeVar, Union

from ryu_vnf_app.steering.rules import CONTROLLER, Entry
from ryu_vnf_app.steering.updates import Write

T = TypeVar("T")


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
        """Answered by `on_counters`."""

    def write(self, dpid: int, write: Write) -> None:
        """Answered by `on_written`."""

    def echo(self, dpid: int, now: float) -> None:
        """Answered by `on_echo`."""

    def emit(self, dpid: int, data: bytes, ports: Sequence[int], in_port: int = CONTROLLER) -> None: ...

    def close(self, dpid: int) -> None:
        """Answered by `on_disconnect`."""


class Background(Protocol):
    def __call__(self, work: Callable[[], T], done: Callable[[Union[T, Exception]], None]) -> None:
        """Runs blocking work elsewhere, and later hands `done` its result or its exception."""
