"""`vnfctl plan`: the running plan."""

from __future__ import annotations

import argparse
from collections import Counter

from ryu_vnf_app.cli.client import Controller, add_client_arguments, cost_and_gap, flow_title, print_json
from ryu_vnf_app.cli.tables import print_blocks, table


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--problem", action="store_true", help="print the live problem, for `vnfctl solve`")
    add_client_arguments(parser)


def run(args: argparse.Namespace) -> int:
    controller = Controller(args)
    plan = controller.get("problem" if args.problem else "plan")
    if args.json or args.problem:
        print_json(plan)
        return 0
    titles = {flow["id"]: flow_title(flow) for flow in controller.get("flows")}
    facts = [
        ("algorithm", f"{plan['algorithm']}, {plan['solve_seconds']:.2f} s"),
        ("cost", cost_and_gap(plan["cost"], plan["lower_bound"])),
        *(("note", note) for note in plan["notes"]),
    ]
    crossings = Counter(stop["instance"] for route in plan["routes"] for stop in route["stops"])
    instances = [
        (i["id"], i["function"], controller.switch(i["node"]), crossings[i["id"]]) for i in plan["instances"]
    ]
    routes = [(titles.get(r["demand"], r["demand"]), controller.walk(r)) for r in plan["routes"]]
    rejected = [(titles.get(r["demand"], r["demand"]), r["reason"]) for r in plan["rejected"]]
    print_blocks(
        table([], facts),
        table(["Instance", "Function", "Switch", "Routes"], instances),
        table(["Flow", "Route"], routes),
        table(["Rejected", "Reason"], rejected),
    )
    return 0
