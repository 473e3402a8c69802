"""`vnfctl verify`: check the rules in the switches against every policy."""

from __future__ import annotations

import argparse

from ryu_vnf_app.cli.client import Controller, add_client_arguments, print_json
from ryu_vnf_app.cli.tables import print_blocks, table

configure = add_client_arguments


def run(args: argparse.Namespace) -> int:
    controller = Controller(args, patience_s=300)
    result = controller.send("POST", "verify")
    violations, unread = result["violations"], result["unread"]
    if args.json:
        print_json(result)
    else:
        verdict = f"violations: {len(violations)}" if violations else "no rule that was read breaks a policy"
        facts = [
            ("read", f"switches {result['switches']:,}, rules {result['rules']:,}"),
            ("followed", f"classes of packets {result['packets']:,}"),
            *(("no answer", controller.switch(switch)) for switch in unread),
            ("result", verdict if violations or unread else "every policy holds"),
        ]
        details = [
            table(
                [],
                [
                    ("policy", v["policy"]),
                    ("fault", v["message"]),
                    ("switch", controller.switch(v["switch"])),
                    ("rule", v["rule"]),
                ],
            )
            for v in violations
        ]
        print_blocks(table([], facts), *details)
    return 1 if violations or unread else 0
