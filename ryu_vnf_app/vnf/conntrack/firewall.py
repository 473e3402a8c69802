"""Reads a stateful firewall's rules back from the kernel.

Earlier releases noted them nowhere else, and what is read here cannot differ from what judges the packets.
"""

from __future__ import annotations

import json
import socket
import subprocess
from typing import Any

from .entries import INET, INET6, TableError
from .filters import Range, Rule, Rules

_FIELDS = {"saddr": "src", "daddr": "dst", "sport": "sport", "dport": "dport"}
_FAMILIES = {"ip": INET, "ip6": INET6, "ipv4": INET, "ipv6": INET6, 0x0800: INET, 0x86DD: INET6}
_ICMP_FAMILIES = {1: INET, 58: INET6}
_PROTOCOLS = {"tcp": 6, "udp": 17, "sctp": 132}


def read_rules(nft: str) -> Rules:
    command = [nft, "--json", "--numeric-protocol", "list", "chain", "inet", "vnf", "judge"]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise TableError(f"cannot read the firewall's rules: {done.stderr.strip()}")
    rules = []
    for item in json.loads(done.stdout)["nftables"]:
        if "rule" in item:
            try:
                rules.append(_rule(item["rule"]["expr"]))
            except (KeyError, TypeError, OSError):
                raise TableError(f"the firewall has a rule of unknown form: {item['rule']['expr']}") from None
    return Rules([rule for rule in rules if rule is not None])


def _rule(statements: list[dict[str, Any]]) -> Rule | None:
    """None for one that does not judge a client's first packet.

    nft leaves out the family and the protocol where another condition implies them.
    """
    conditions: dict[str, list[Range]] = {}
    for match in (statement["match"] for statement in statements if "match" in statement):
        ((kind, left),), right = match["left"].items(), match["right"]
        if kind in ("ct", "&", "exthdr") or left.get("key") == "mark":  # the second and third: fragments
            return None
        if match["op"] != "==":
            raise KeyError(match["op"])
        if kind == "meta" and left["key"] == "l4proto":
            conditions["proto"] = _ranges(right)
            if isinstance(right, int) and right in _ICMP_FAMILIES:
                conditions["family"] = _ranges(_ICMP_FAMILIES[right])
        elif kind == "meta":
            family = right if right in (INET, INET6) else _FAMILIES[right]
            conditions["family"] = _ranges(family)
        else:
            conditions[_FIELDS[left["field"]]] = _ranges(right)
            for name, known in (("family", _FAMILIES), ("proto", _PROTOCOLS)):
                if left["protocol"] in known:
                    conditions[name] = _ranges(known[left["protocol"]])
    return "accept" in statements[-1], conditions


def _ranges(value: Any) -> list[Range]:
    if isinstance(value, int):
        return [(value, value)]
    if isinstance(value, str):
        value = {"prefix": {"addr": value, "len": 128}}
    if "set" in value:
        return [each for member in value["set"] for each in _ranges(member)]
    if "range" in value:
        return [(_ranges(value["range"][0])[0][0], _ranges(value["range"][1])[0][0])]
    text, length = value["prefix"]["addr"], value["prefix"]["len"]
    packed = socket.inet_pton(socket.AF_INET6 if ":" in text else socket.AF_INET, text)
    first = int.from_bytes(packed, "big")
    return [(first, first + (1 << max(len(packed) * 8 - length, 0)) - 1)]
