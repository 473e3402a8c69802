"""The small values of a configuration, in the forms that people write them."""

from __future__ import annotations

import ipaddress
import re
from collections.abc import Iterable, Iterator
from typing import Annotated, Any, Union

from pydantic import BeforeValidator, Field, PlainSerializer, PlainValidator, WithJsonSchema

from ryu_vnf_app.model.config.ranges import Ranges, merged

Address = Union[ipaddress.IPv4Address, ipaddress.IPv6Address]
Prefix = Union[ipaddress.IPv4Network, ipaddress.IPv6Network]
PROTOCOLS = {"icmp": 1, "tcp": 6, "udp": 17, "gre": 47, "esp": 50, "icmpv6": 58, "sctp": 132}
WITH_PORTS = (6, 17, 132)
_LAST_PORT_NUMBER = 0xFFFFFF00


def parse_switch(value: Any) -> Union[int, str]:
    """A datapath id as a number, or the name of a bridge."""
    if isinstance(value, bool) or not isinstance(value, (int, str)) or value == "":
        raise ValueError("a switch is a datapath id or a bridge's name")
    if isinstance(value, str):
        text = value.strip().lower()
        if re.fullmatch(r"(0x|dpid:)[0-9a-f]{1,16}|([0-9a-f]{2}:){7}[0-9a-f]{2}", text):
            return int(text.removeprefix("dpid:").replace(":", ""), 16)
        if re.fullmatch(r"[0-9a-f]{16}", text) and (text[0] == "0" or not text.isdigit()):
            return int(text, 16)
        if not re.fullmatch(r"[0-9]+", text):
            if text.startswith(("0x", "dpid:")):
                raise ValueError(f"{value!r} is not a datapath id: it needs 1 to 16 hex digits")
            return value.strip()
        if text[0] == "0" and int(text) > 9:
            raise ValueError(f"{text} could be hex or decimal: write 0x{text.lstrip('0')} or {int(text)}")
        value = int(text)
    if len(str(value)) == 16:
        raise ValueError(f"{value} could be hex or decimal: write 0x{value} or {value:#x}")
    if not 0 <= value < 1 << 64:
        raise ValueError("a datapath id has 64 bits")
    return int(value)


def parse_port(value: Any) -> Union[int, str]:
    """An OpenFlow port number, or an interface's name. `3(s1-eth3)` is port 3."""
    if isinstance(value, str):
        numbered = re.fullmatch(r"([0-9]+)(\(.*\):?)?", value.strip())
        if numbered is None and value.strip():
            return value.strip()
        value = int(numbered[1]) if numbered else None
    if isinstance(value, bool) or not isinstance(value, int) or not 0 < value <= _LAST_PORT_NUMBER:
        raise ValueError("a port is a number from 1 up or an interface's name")
    return value


def parse_prefix(value: Any) -> Prefix:
    try:
        interface = ipaddress.ip_interface(str(value).strip())
    except ValueError:
        raise ValueError(f"{value!r} is not an IPv4 or IPv6 prefix") from None
    if int(interface.ip) != int(interface.network.network_address):
        raise ValueError(f"{value} has host bits set: write {interface.network} or {interface.ip}")
    return interface.network


def parse_addresses(value: Any) -> tuple[Address, ...]:
    """One IPv4 or IPv6 address of an interface, or a list of them."""
    found = []
    for item in _as_list(value):
        try:
            address = ipaddress.ip_address(str(item).strip())
        except ValueError:
            hint = ": leave out the prefix length" if "/" in str(item) else ""
            raise ValueError(f"{item!r} is not an IPv4 or IPv6 address{hint}") from None
        if address.is_multicast or address.is_unspecified or address.is_loopback:
            raise ValueError(f"no interface can have the address {address}")
        found.append(ipaddress.ip_address(address.packed))  # without a zone
    return tuple(found)


def parse_protocol(value: Any) -> int:
    text = str(value).strip().lower()
    if text in PROTOCOLS:
        return PROTOCOLS[text]
    if re.fullmatch(r"[0-9]{1,3}", text) and int(text) < 256:
        return int(text)
    raise ValueError(f"unknown protocol {value!r}: give {', '.join(PROTOCOLS)} or a number up to 255")


def protocol_name(number: int) -> Union[int, str]:
    return next((name for name, known in PROTOCOLS.items() if known == number), number)


def parse_protocols(value: Any) -> tuple[int, ...]:
    return tuple(dict.fromkeys(map(parse_protocol, items_of(value, "protocols"))))


def protocols_in(protocols: Iterable[int], version: int) -> list[int]:
    """Each IP version has an ICMP of its own."""
    return [each for each in protocols if each != PROTOCOLS["icmpv6" if version == 4 else "icmp"]]


def _parse_ranges(value: Any, what: str, most: int, example: str) -> Ranges:
    ranges = []
    for item in items_of(value, f"{what}s"):
        found = re.fullmatch(r"([0-9]+)(?:\s*-\s*([0-9]+))?", str(item).strip())
        if found is None or not 0 <= int(found[1]) <= int(found[2] or found[1]) <= most:
            raise ValueError(f"{item!r} is not a {what} up to {most} or a range such as {example}")
        ranges.append((int(found[1]), int(found[2] or found[1])))
    return merged(ranges)


def parse_port_ranges(value: Any) -> Ranges:
    """`80`, `8000-8099` or a list of those."""
    return _parse_ranges(value, "port", 65535, "8000-8099")


def parse_vlans(value: Any) -> Ranges:
    """0 stands for frames without a tag."""
    return _parse_ranges(value, "VLAN id", 4094, "10-19")


def port_blocks(ranges: Ranges) -> Iterator[tuple[int, int]]:
    """The first port and the size of each block that a switch can match under one mask."""
    for low, high in ranges:
        while low <= high:
            size = min(low & -low or 65536, 1 << (high - low + 1).bit_length() - 1)
            yield low, size
            low += size


def one_or_list(values: Iterable[Any]) -> Any:
    items = list(values)
    return items[0] if len(items) == 1 else items


def _write_ranges(ranges: Ranges) -> Any:
    return one_or_list(low if low == high else f"{low}-{high}" for low, high in ranges)


def _write_switch(switch: Union[int, str]) -> Union[int, str]:
    return f"{switch:#x}" if isinstance(switch, int) and switch > 0xFFFF else switch


def _as_list(value: Any) -> Any:
    return value if isinstance(value, (list, tuple)) else [value]


def items_of(value: Any, what: str) -> Any:
    """Of one value, or of a list that must not be empty."""
    if not _as_list(value):
        raise ValueError(f"the list of {what} is empty")
    return _as_list(value)


_NUMBER_OR_TEXT: dict[str, Any] = {"type": ["integer", "string"]}
_ONE_OR_LIST = WithJsonSchema({"anyOf": [_NUMBER_OR_TEXT, {"type": "array", "items": _NUMBER_OR_TEXT}]})

SwitchRef = Annotated[
    Union[int, str],
    PlainValidator(parse_switch),
    PlainSerializer(_write_switch),
    WithJsonSchema(_NUMBER_OR_TEXT),
]
PortRef = Annotated[Union[int, str], PlainValidator(parse_port), WithJsonSchema(_NUMBER_OR_TEXT)]
PrefixValue = Annotated[
    Prefix, PlainValidator(parse_prefix), PlainSerializer(str), WithJsonSchema({"type": "string"})
]
Protocol = Annotated[
    int, PlainValidator(parse_protocol), PlainSerializer(protocol_name), WithJsonSchema(_NUMBER_OR_TEXT)
]
Protocols = Annotated[
    tuple[int, ...],
    PlainValidator(parse_protocols),
    PlainSerializer(lambda numbers: one_or_list(map(protocol_name, numbers))),
    _ONE_OR_LIST,
]
PortRanges = Annotated[
    Ranges, PlainValidator(parse_port_ranges), PlainSerializer(_write_ranges), _ONE_OR_LIST
]
Vlans = Annotated[Ranges, PlainValidator(parse_vlans), PlainSerializer(_write_ranges), _ONE_OR_LIST]
InterfaceAddresses = Annotated[
    tuple[Address, ...],
    PlainValidator(parse_addresses),
    PlainSerializer(lambda addresses: list(map(str, addresses))),
    WithJsonSchema({"anyOf": [{"type": "string"}, {"type": "array", "items": {"type": "string"}}]}),
]
Addresses = Annotated[list[ipaddress.IPv4Address], BeforeValidator(_as_list), Field(min_length=1)]
Seconds = Annotated[float, Field(gt=0, allow_inf_nan=False)]
