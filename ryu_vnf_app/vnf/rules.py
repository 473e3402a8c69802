"""The nftables rules of the built-in functions. Only numbers and parsed addresses get into them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from ipaddress import IPv4Address, IPv6Address
from typing import NamedTuple

from ryu_vnf_app.model.config.match_fields import MATCH_FIELDS, MatchField
from ryu_vnf_app.model.config.programs import (
    Command,
    Container,
    Firewall,
    FirewallRule,
    Limiter,
    Nat,
    Program,
    StatefulFirewall,
)
from ryu_vnf_app.vnf.conntrack.entries import ENDED
from ryu_vnf_app.vnf.driver import PROBE_ETH_TYPE, translated_mac

FIRST, SECOND = "in0", "out0"
_FROM_CLIENTS = 1
_COUNTERS = "".join(f"counter {name} {{}}\n" for name in ("passed", "dropped"))
_PASS, _DROP = 'counter name "passed" accept', 'counter name "dropped" drop'
_COUNT = 'counter name "passed"'
# Frames that are not IP under at most one VLAN tag. Their own bytes tell, because in newer kernels
# `meta protocol` looks through a second tag and PPPoE, while a bridge shows neither to the IP hooks.
_IP_TYPES, _TAG_TYPES = "0x0800, 0x86dd", "0x8100, 0x88a8"
_NOT_IP = (
    f"@ll,96,16 != {{ {_IP_TYPES}, {_TAG_TYPES} }}",
    f"@ll,96,16 {{ {_TAG_TYPES} }} @ll,128,16 != {{ {_IP_TYPES} }}",
)
# The two ends choose the port of a related connection, so it must not be that of a system service.
_KNOWN = [
    f"ct state established {_PASS}",
    f"ct state related meta l4proto {{ icmp, ipv6-icmp }} {_PASS}",
    f"ct state related meta l4proto {{ tcp, udp }} th dport >= 1024 {_PASS}",
]


class Helper(NamedTuple):
    """A part of the kernel that reads a control connection, and expects the connections agreed there."""

    name: str
    protocol: str
    port: int


# Only those that open one port between the same two hosts. SIP's, H.323's and IRC's can be led to open more.
NAT_HELPERS = (Helper("ftp", "tcp", 21), Helper("tftp", "udp", 69))
# In these two the client opens every connection, which a NAT allows anyway.
FIREWALL_HELPERS = (*NAT_HELPERS, Helper("sane", "tcp", 6566), Helper("amanda", "udp", 10080))


def ruleset(program: Program, exits: dict[str, str | None], addresses: Sequence[IPv4Address]) -> str:
    """`exits` gives, for each interface, the one by which its frames leave; None for a tap."""
    if isinstance(program, (Nat, StatefulFirewall)):
        tracked = _translating(addresses) if isinstance(program, Nat) else _tracking(program)
        entries = {name: _to_connection_tracking(program, name, addresses) for name in exits}
    else:
        tracked = ""
        entries = {name: _stateless(program, name, exit) for name, exit in exits.items()}
    chains = []
    for name, exit in exits.items():
        lines = entries[name]
        if exit is not None and not _forwards_itself(program):
            # Priority 1:0 takes a probe past a limiter's queue.
            lines = [f'meta protocol {PROBE_ETH_TYPE:#x} meta priority set 1:0 fwd to "{exit}"', *lines]
        elif exit is not None:
            lines = [f"meta protocol {PROBE_ETH_TYPE:#x} accept", *lines]
        chains.append(_chain(name, f'type filter hook ingress device "{name}" priority 0', lines))
    own = "" if tracked or isinstance(program, Limiter) else _COUNTERS
    return f"table netdev vnf {{\n{own}{''.join(chains)}}}\n{tracked}"


def replacement(program: Program, exits: dict[str, str | None], addresses: Sequence[IPv4Address]) -> str:
    """Swaps the rules of a running instance in one transaction. Its chains and counters stay."""
    lines = ruleset(program, exits, addresses).splitlines()
    flushes = [f"flush {line.rstrip(' {')}" for line in lines if line.startswith("table ")]
    # Some kernels refuse a chain that is declared again with its device.
    return "\n".join([*flushes, *(line for line in lines if not line.startswith("type ")), ""])


def arrival_rules(table: str, clients: Mapping[str, Sequence[Sequence[int]]], seconds: int) -> str:
    """For that long, TCP connections of these ranges of addresses, by IP version, can only begin with a SYN.

    A packet from the middle of one must wait for its entry. A NAT would give it another port, and the
    server would answer that with a reset.
    """
    parts = [f"set during {{ type inet_proto; flags timeout; elements = {{ tcp timeout {seconds}s }} }}\n"]
    lines = []
    for version, family, address in (("4", "ip", IPv4Address), ("6", "ip6", IPv6Address)):
        if ranges := ", ".join(f"{address(first)}-{address(last)}" for first, last in clients[version]):
            form = f"type ipv{version}_addr; flags interval"
            parts.append(f"set clients{version} {{ {form}; elements = {{ {ranges} }} }}\n")
            stray = "ct state new tcp flags & (syn | ack) != syn meta l4proto @during"
            lines += [f"{stray} {family} {end}addr @clients{version} drop" for end in "sd"]
    parts.append(_chain("wait", "type filter hook forward priority -10", lines))
    return f"table inet {table} {{\n{''.join(parts)}}}\n"


def without_table(table: str) -> str:
    """It need not exist."""
    return f"add table inet {table}\ndelete table inet {table}\n"


def helper_rules(helpers: Sequence[Helper]) -> str:
    """They come after the `judge` chain, so only a connection that it accepted gets a helper."""
    parts = []
    for name, protocol, port in helpers:
        parts.append(f'ct helper {name} {{ type "{name}" protocol {protocol}; }}\n')
        assign = f'ct state new {protocol} dport {port} ct helper set "{name}"'
        parts.append(_chain(name, "type filter hook forward priority 10", [assign]))
    return f"table inet helpers {{\n{''.join(parts)}}}\n"


def _forwards_itself(program: Program) -> bool:
    return isinstance(program, (Command, Container)) and not program.forward


def _chain(name: str, hook: str, lines: Sequence[str]) -> str:
    return "\n".join([f"chain {name} {{", hook, *lines, "}\n"])


def _stateless(program: Program, interface: str, exit: str | None) -> list[str]:
    onward = "drop" if exit is None else f'fwd to "{exit}"'
    if isinstance(program, Limiter):
        return [onward]
    if _forwards_itself(program):
        return [_COUNT]
    if not isinstance(program, Firewall):
        return [f"{_COUNT} {onward}"]
    verdicts = {"accept": f"{_COUNT} {onward}", "drop": _DROP}
    # The last is RFC 1858's: such a fragment could overwrite the TCP header that was judged.
    lines = [f"{match} {_DROP}" for match in (*_NOT_IP, "ip protocol tcp ip frag-off & 0x1fff == 1")]
    return [*lines, *_judging(program, verdicts, swapped=interface == SECOND)]


def _judging(
    program: Firewall | StatefulFirewall, verdicts: Mapping[str, str], swapped: bool = False
) -> Iterator[str]:
    """A rule's counter has no name, so it starts from 0 when the rules change. A comment says whose it is."""
    for number, rule in enumerate(program.rules, 1):
        for match in _matches(rule, swapped):
            yield f'{match} counter {verdicts[rule.action]} comment "rule_{number}"'
    yield f'counter {verdicts[program.default]} comment "default"'


def _condition(field: MatchField, rule: FirewallRule, version: int, swapped: bool) -> str:
    """A set must not have overlapping elements, and ranges do not."""
    end, ranges = (field.end_in(swapped) or "")[:1], field.ranges(rule, version)
    family, address = ("ip", IPv4Address) if version == 4 else ("ip6", IPv6Address)
    name = {"prefix": f"{family} {end}addr", "protocol": "meta l4proto", "ports": f"th {end}port"}[field.kind]
    text = address if field.kind == "prefix" else int
    items = (f"{text(low)}-{text(high)}" if low < high else str(text(low)) for low, high in ranges)
    return f"{name} {{ {', '.join(items)} }}"


def _matches(rule: FirewallRule, swapped: bool = False) -> Iterator[str]:
    given = [each for each in MATCH_FIELDS if each.of(rule) is not None]
    for version in rule.ip_versions:
        family = "ip" if version == 4 else "ip6"
        words = [f"meta protocol {family}"]
        words += [_condition(each, rule, version, swapped) for each in given if each.kind != "ports"]
        ports = [_condition(each, rule, version, swapped) for each in given if each.kind == "ports"]
        yield " ".join([*words, *ports])
        if ports and rule.action == "accept":
            # Later fragments have no ports. They are useless without the first, which is judged in full.
            yield " ".join([*words, "ip frag-off & 0x1fff != 0" if version == 4 else "frag frag-off != 0"])


def _to_connection_tracking(program: Program, interface: str, addresses: Sequence[IPv4Address]) -> list[str]:
    """The IP hooks cannot see the port or the MAC address, so a mark carries them there."""
    if isinstance(program, StatefulFirewall):
        mark = _FROM_CLIENTS if interface == FIRST else 0
        return [*(f"{match} drop" for match in _NOT_IP), f"meta mark set {mark}"]
    lines = ["meta protocol != ip drop", "meta pkttype set host", "meta mark set 0"]
    if interface == FIRST:
        marks = ", ".join(f"{translated_mac(address).hex(':')} : {int(address)}" for address in addresses)
        lines.append(f"meta mark set ether daddr map {{ {marks} }}")
    return lines


def _tracking(program: StatefulFirewall) -> str:
    verdicts = {"accept": _PASS, "drop": _DROP}
    lines = [
        f"ct mark {ENDED} {_DROP}",
        *_KNOWN,
        f"ct state invalid {_DROP}",
        f"meta mark != {_FROM_CLIENTS} {_DROP}",
        *_judging(program, verdicts),
    ]
    return (
        f"table inet vnf {{\n{_COUNTERS}{_chain('judge', 'type filter hook forward priority 0', lines)}}}\n"
    )


def _translating(addresses: Sequence[IPv4Address]) -> str:
    judge = [*_KNOWN, f'iifname "{FIRST}" ct state new,related {_PASS}', _DROP]
    by_mark = {0: addresses[0], **{int(address): address for address in addresses}}
    translate = [f"snat to meta mark map {{ {', '.join(f'{mark} : {to}' for mark, to in by_mark.items())} }}"]
    chains = [
        _chain("judge", "type filter hook forward priority 0", judge),
        _chain("translate", "type nat hook postrouting priority 100", translate),
        _chain("silence", "type filter hook output priority 0", ["drop"]),
    ]
    return f"table ip vnf {{\n{_COUNTERS}{''.join(chains)}}}\n"
