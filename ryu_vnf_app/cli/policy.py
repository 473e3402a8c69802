"""`vnfctl policy`: list, add, change or remove policies."""

from __future__ import annotations

import argparse
from typing import Any

from ryu_vnf_app.cli.client import Controller, add_client_arguments, confirm, print_json, segment
from ryu_vnf_app.cli.tables import figure, print_blocks, table
from ryu_vnf_app.cli.values import amount, names
from ryu_vnf_app.model.config.match_fields import MATCH_FIELDS
from ryu_vnf_app.model.config.values import parse_switch
from ryu_vnf_app.model.errors import InputError
from ryu_vnf_app.model.wiring import switch_id

_ANY = "any"
_HEADERS = tuple(each.name for each in MATCH_FIELDS)
_SETTINGS = ("chain", "symmetric", "max_delay_ms", "on_failure", "split", "initial_mbps")


def _listed(words: str) -> str | list[str]:
    return names(words) if "," in words else words


def _bound(word: str) -> str | float:
    return word if word == _ANY else amount(word)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Example: vnfctl policy add web --dst 10.0.1.0/24 --proto tcp --port 80 --chain fw,ids"
    parser.add_argument("action", nargs="?", choices=["list", "add", "change", "remove"], default="list")
    parser.add_argument("name", nargs="?", metavar="NAME")
    add = parser.add_argument_group(
        "match", f"`change` keeps what is not given; `{_ANY}` clears it"
    ).add_argument
    add("--src", type=_listed, metavar="ADDRESSES", help="prefixes and groups, such as staff,10.9.0.0/16")
    add("--dst", type=_listed, metavar="ADDRESSES")
    add("--proto", type=_listed, metavar="NAMES", help="such as tcp,udp")
    add("--src-port", type=_listed, metavar="PORTS")
    add("--port", "--dst-port", dest="dst_port", type=_listed, metavar="PORTS", help="such as 80,8000-8099")
    add("--vlan", type=_listed, metavar="IDS", help="such as 10,20-29; 0 is untagged")
    add("--ingress", nargs="+", metavar=("SWITCH", "PORT"), help="where the sender is attached")
    add = parser.add_argument_group("treatment").add_argument
    add("--chain", type=names, metavar="F1,F2", help="'' exempts the traffic from later policies")
    add("--action", dest="treatment", choices=["drop"], help="in place of a chain")
    add("--symmetric", action=argparse.BooleanOptionalAction, help="replies retrace the same instances")
    add("--max-delay-ms", type=_bound, metavar="MS")
    add("--on-failure", choices=["drop", "bypass"])
    add("--split", action=argparse.BooleanOptionalAction, help="spread a flow larger than one instance")
    add("--initial-mbps", type=amount, metavar="MBPS", help="the rate assumed until it is measured")
    add_client_arguments(parser)


def _given(args: argparse.Namespace, keys: tuple[str, ...]) -> dict[str, Any]:
    values = {key: getattr(args, key) for key in keys}
    return {key: None if value == _ANY else value for key, value in values.items() if value is not None}


def _changes(args: argparse.Namespace) -> tuple[dict[str, Any], dict[str, Any]]:
    match = _given(args, _HEADERS)
    if args.ingress:
        if len(args.ingress) > 2:
            raise InputError("--ingress takes a switch, and perhaps a port")
        match["ingress"] = None if args.ingress == [_ANY] else dict(zip(("switch", "port"), args.ingress))
    settings = _given(args, _SETTINGS)
    if args.treatment:
        settings = {"chain": [], "max_delay_ms": None, **settings, "action": args.treatment}
    return match, settings


def _words(value: Any) -> str:
    items = value.values() if isinstance(value, dict) else value if isinstance(value, list) else [value]
    return ",".join(str(item) for item in items if item is not None)


def _row(controller: Controller, entry: dict[str, Any]) -> tuple[object, ...]:
    policy = entry["policy"]
    if ingress := policy["match"].get("ingress"):
        switch = parse_switch(ingress["switch"])
        ingress["switch"] = controller.switch(switch_id(switch) if isinstance(switch, int) else switch)
    terms = [f"{key}={_words(value)}" for key, value in policy["match"].items() if value is not None]
    options: list[Any] = [
        policy["symmetric"] and "symmetric",
        policy["on_failure"] == "bypass" and "bypass on failure",
        policy["max_delay_ms"] is not None and f"at most {figure(policy['max_delay_ms'])} ms",
        not policy["split"] and "not split",
    ]
    match, chain = " ".join(terms) or "everything", " > ".join(policy["chain"]) or "(exempt)"
    if policy.get("action"):
        chain = "(drop)"
        options.append(f"{entry['denied_packets']:,} denied")
    return policy["name"], entry["source"], match, chain, entry["flows"], ", ".join(filter(None, options))


def run(args: argparse.Namespace) -> int:
    controller = Controller(args)
    match, settings = _changes(args)
    if args.action != "list" and not args.name:
        raise InputError(f"`policy {args.action}` needs the policy's name")
    if (args.action in ("add", "change")) != bool(match or settings):
        need = (
            "takes no match or treatment" if match or settings else "needs options such as --dst and --chain"
        )
        raise InputError(f"`policy {args.action}` {need}")
    path = f"policies/{segment(args.name)}" if args.name else "policies"
    if args.action == "add":
        answer = controller.send("POST", "policies", {"name": args.name, "match": match, **settings})
    elif args.action == "change":
        old = controller.get(path)["policy"]
        if "chain" in settings:  # it takes the place of an action
            old.pop("action", None)
        answer = controller.send("PUT", path, {**old, "match": {**old["match"], **match}, **settings})
    elif args.action == "remove":
        controller.send("DELETE", path)
        confirm(args, f"Removed policy {args.name}.")
        return 0
    else:
        answer = controller.get(path)
    if args.json:
        print_json(answer)
    else:
        rows = [_row(controller, entry) for entry in (answer if isinstance(answer, list) else [answer])]
        print_blocks(
            table(["Policy", "From", "Match", "Chain", "Flows", "Options"], rows) or ["No policies."]
        )
    return 0
