"""`vnfctl what-if`: plan for a failure, more load or another algorithm, touching nothing."""

from __future__ import annotations

import argparse
from collections import defaultdict
from typing import Any

from ryu_vnf_app.cli.client import Controller, add_client_arguments, cost_and_gap, flow_title, print_json
from ryu_vnf_app.cli.tables import figure, print_blocks, table
from ryu_vnf_app.cli.values import amount


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--fail-link", nargs=2, action="append", default=[], metavar=("A", "B"), help="switch names or ids")
    add("--fail-site", action="append", default=[], metavar="SWITCH", help="it can host no instance")
    add("--scale", type=amount, default=1, metavar="FACTOR", help="multiplies every rate")
    add("--algorithm", metavar="NAME", help="(default: the controller's)")
    add("--time-limit", type=amount, default=2, metavar="S", help="seconds (default: 2)")
    add_client_arguments(parser)


def run(args: argparse.Namespace) -> int:
    controller = Controller(args, patience_s=min(args.time_limit, 120) + 120)
    query = {
        "fail_links": args.fail_link,
        "fail_sites": args.fail_site,
        "scale": args.scale,
        "algorithm": args.algorithm,
        "time_limit_s": args.time_limit,
    }
    result = controller.send("POST", "what-if", query)
    if args.json:
        print_json(result)
    else:
        _describe(controller, result)
    return 0


def _describe(controller: Controller, result: dict[str, Any]) -> None:
    plan = result["plan"]
    change = plan["cost"] - result["cost_now"]
    counts = {key: len(result[key]) for key in ("started", "stopped", "moved", "newly_rejected")}
    degraded = result.get("degraded", {})
    flow_counts = f"{counts['moved']} moved, {counts['newly_rejected']} newly rejected"
    facts = [
        ("algorithm", f"{plan['algorithm']}, {plan['solve_seconds']:.2f} s"),
        ("cost now", figure(result["cost_now"])),
        (
            "cost then",
            f"{cost_and_gap(plan['cost'], plan['lower_bound'])} ({'+' * (change >= 0)}{figure(change)})",
        ),
        (
            "instances",
            f"{len(plan['instances'])}, with {counts['started']} started and {counts['stopped']} stopped",
        ),
        ("flows", flow_counts + (f", {len(degraded)} degraded" if degraded else "")),
        *(("note", note) for note in plan["notes"]),
    ]
    places = {each["id"]: (each["function"], each["switch"]) for each in controller.get("instances")}
    places.update((each["id"], (each["function"], each["node"])) for each in plan["instances"])
    instances = [
        (verb, name, function, controller.switch(switch))
        for verb, key in (("start", "started"), ("stop", "stopped"))
        for name in result[key]
        for function, switch in [places.get(name, (None, None))]
    ]
    flows = {flow["id"]: flow for flow in controller.get("flows")}
    titles = {name: flow_title(flow) for name, flow in flows.items()}
    routes = defaultdict(list)
    for route in plan["routes"]:
        routes[route["demand"]].append(route)
    moves: list[tuple[str, str, str]] = []
    for name in result["moved"]:
        now = flows[name]["routes"] if name in flows else []
        moves.append((titles.get(name, name), "now", "; ".join(map(controller.walk, now))))
        moves.append((" ", "then", "; ".join(map(controller.walk, routes[name]))))
    reasons = {each["demand"]: each["reason"] for each in plan["rejected"]}
    print_blocks(
        table([], facts),
        table(["Change", "Instance", "Function", "Switch"], instances),
        table(["Moved", "When", "Route"], moves),
        table(["Degraded", "Reason"], [(titles.get(name, name), why) for name, why in degraded.items()]),
        table(
            ["Rejected", "Reason"],
            [(titles.get(name, name), reasons.get(name)) for name in result["newly_rejected"]],
        ),
    )
