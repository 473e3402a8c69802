"""What the controller asks of a driver."""

from __future__ import annotations

from dataclasses import dataclass
from ipaddress import IPv4Address
from typing import NamedTuple, Optional, Protocol, Union

from ryu_vnf_app.model.config import FunctionConfig
from ryu_vnf_app.model.config.programs import FirewallRule
from ryu_vnf_app.model.config.values import Address, Prefix

# Health probes are frames of this type. A function that passes them on in both directions is watched.
PROBE_ETH_TYPE = 0x88B5
# The optional actions that an instance needs for its state to move.
HANDOVER = frozenset({"connections", "export", "import", "forget"})


class DriverError(Exception):
    """A call to a driver failed. The message says why."""


class Unreachable(DriverError):
    """The site's machine does not answer. Its instances may well be working."""


def translated_mac(address: IPv4Address) -> bytes:
    """The MAC address that stands for a translated address. Frames enter a NAT addressed to it."""
    return b"\x02\x76" + address.packed


@dataclass(frozen=True)
class InstanceSpec:
    id: str
    function: str
    settings: FunctionConfig
    dpid: int
    # Changes whenever the instance must be updated or replaced. A driver only stores it.
    revision: str = ""
    addresses: tuple[IPv4Address, ...] = ()  # for a NAT


@dataclass(frozen=True)
class Running:
    id: str
    function: str
    dpid: int
    ports: tuple[Union[int, str], ...]  # OpenFlow numbers or interface names; requests enter at the first
    revision: str = ""
    addresses: tuple[IPv4Address, ...] = ()
    alive: bool = True
    actions: frozenset[str] = frozenset()  # the optional ones that work on it


class Connections(NamedTuple):
    """The open connections from one client to one port of one server.

    The client is the end that opened a connection. A related one, as of FTP, counts as its master does.
    """

    client: Address
    server: Address
    proto: int = 0  # 0: not told
    port: int = 0  # the server's
    address: Optional[IPv4Address] = None  # what a NAT translates the client to
    number: int = 1


class Selection(NamedTuple):
    """The connections whose client is in `clients`, and not in `excepted`."""

    clients: tuple[Prefix, ...]
    excepted: tuple[Prefix, ...] = ()
    # Only `forget` is given these. They narrow it to a NAT's address, and to what the rules drop.
    address: Optional[IPv4Address] = None
    rules: Optional[tuple[FirewallRule, ...]] = None  # the first match wins; without one, it stays


class Driver(Protocol):
    """Calls may block, and several may be under way at once. Instances outlive the controller.

    The calls after `counters` are optional, and are made only for an instance that has them in `actions`.
    """

    # What the site's NATs can do, as of the last `running`. With all of HANDOVER, each gets every address.
    actions: frozenset[str]

    def start(self, spec: InstanceSpec) -> Running:
        """Return once the instance forwards. A start that fails leaves nothing behind."""

    def stop(self, instance: str) -> None:
        """Remove all of it, also if it is dead, half started or unknown."""

    def running(self) -> list[Running]:
        """The site's instances, also those of an earlier controller. Dead ones are not `alive`."""

    def counters(self, instance: str) -> dict[str, float]:
        """What the function itself counts, such as packets passed and dropped.

        Raises DriverError if the instance is started or stopped at any time during the call.
        """

    def connections(self, instance: str) -> list[Connections]:
        """Those that it tracks. Closed ones are left out."""

    def export_state(self, instance: str, selection: Selection) -> str:
        """The state of these connections, as text that only drivers read. The instance keeps it."""

    def import_state(self, instance: str, state: str, final: bool) -> list[Connections]:
        """Adds connections to those that it has, and returns those that it cannot take.

        A move makes several copies, and the instance may be carrying the connections by then. So a copy
        never sets a connection back. Unless `final`, packets of connections that a later copy will bring
        may come first, and must not be taken for new ones.
        """

    def forget(self, instance: str, selection: Selection) -> list[Connections]:
        """Removes the state of these connections. Returns those that were open."""

    def update(self, spec: InstanceSpec) -> list[Connections] | None:
        """Changes a running instance to this revision at one stroke, and returns the connections that ends.

        None: it cannot be changed that far, and is as it was.
        """
