"""`vnfctl status`: the running controller at a glance."""

from __future__ import annotations

import argparse
import time
from datetime import timedelta

from ryu_vnf_app.cli.client import Controller, add_client_arguments, cost_and_gap, print_json
from ryu_vnf_app.cli.tables import figure, print_blocks, table

_SHOWN_EVENTS = 5


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--switches", action="store_true", help="list the switches, with all their names")
    add_client_arguments(parser)


def _clock(seconds: float) -> str:
    return time.strftime("%H:%M:%S", time.localtime(seconds))


def _show_switches(controller: Controller, as_json: bool) -> None:
    switches = controller.get("topology")["switches"]
    if as_json:
        print_json([{**each, "label": controller.switch(each["id"])} for each in switches])
        return
    rows = [
        (controller.switch(s["id"]), s["name"], s["id"], "up" if s["connected"] else "down", s["rules"])
        for s in switches
    ]
    print_blocks(table(["Switch", "Bridge", "Datapath id", "State", "Rules"], rows) or ["No switches."])


def run(args: argparse.Namespace) -> int:
    controller = Controller(args)
    if args.switches:
        _show_switches(controller, args.json)
        return 0
    summary = controller.get("status")
    standby = summary.get("role") == "standby"
    instances = [] if standby else controller.get("instances")
    alarms, events = controller.get("alarms"), controller.get("events")
    if args.json:
        print_json({"status": summary, "instances": instances, "alarms": alarms, "events": events})
        return 0
    state = (
        "starting" if not summary["ready"] else "in sync" if summary["settled"] else "updating the switches"
    )
    if standby:
        state = f"standby; the leader is {summary['leader'] or 'not known'}"
    elif summary.get("role"):
        state = f"leader, {state}"
    uptime = timedelta(seconds=round(summary["uptime_s"]))
    counts = ", ".join(
        f"{name} {summary[name]:,}" for name in ("switches", "links", "hosts", "flows", "rules")
    )
    facts = [
        (
            "controller",
            f"{controller.url}, version {summary['version']} on {summary['manager']}, up {uptime}",
        ),
        ("state", state),
        ("network", counts),
        ("cost", f"{cost_and_gap(summary['cost'], summary['lower_bound'])} ({summary['algorithm']})"),
        ("alarms", len(alarms) or "none"),
    ]
    facts = [fact for fact in facts if not (standby and fact[0] in ("network", "cost"))]
    loads = [
        (
            *(each["id"], each["function"], controller.switch(each["switch"]), each["state"], each["flows"]),
            each.get("clients") or None,
            " of ".join(figure(each[key]) for key in ("load_mbps", "capacity_mbps") if each[key] is not None),
            each.get("standby"),
            each["reason"],
        )
        for each in instances
    ]
    print_blocks(
        table([], facts),
        table(["Since", "Alarm", "Message"], [(_clock(a["since"]), a["kind"], a["message"]) for a in alarms]),
        table(
            ["Instance", "Function", "Switch", "State", "Flows", "Clients", "Mbit/s", "Standby", "Reason"],
            loads,
        ),
        table(["Time", "Event"], [(_clock(e["time"]), e["message"]) for e in events[-_SHOWN_EVENTS:]]),
    )
    return 0
