"""`vnfctl check`: validate a configuration or a problem."""

from __future__ import annotations

import argparse
import json
import sys

from ryu_vnf_app.cli.problem_arguments import add_problem_arguments, problem_options


def configure(parser: argparse.ArgumentParser) -> None:
    add_problem_arguments(parser, "FILE", also="a configuration; ")
    parser.add_argument(
        "--json", action="store_true", help="print it as it was understood, in this program's format"
    )


def run(args: argparse.Namespace) -> int:
    from ryu_vnf_app.formats.problems import load_any
    from ryu_vnf_app.model import InputError, Problem
    from ryu_vnf_app.model.config import Config
    from ryu_vnf_app.model.config.hidden import hidden_entries
    from ryu_vnf_app.steering.classifier import Classifier

    content = load_any(args.problem, **problem_options(args))
    if isinstance(content, Config):
        kind, sections = "configuration", ("functions", "appliances", "sites", "policies")
        try:
            Classifier(content)
        except InputError as error:
            raise InputError(str(error), args.problem) from None
        for warning in (*content.warnings(), *hidden_entries(content)):
            print(f"{args.problem}: warning: {warning}", file=sys.stderr)
    elif isinstance(content, Problem):
        kind, sections = "problem", ("nodes", "links", "functions", "demands")
    else:
        raise InputError("this is a plan, where a configuration or a problem is needed", args.problem, 1)
    if args.json:
        print(json.dumps(content.model_dump(mode="json", exclude_none=True), indent=1))
    else:
        counts = ", ".join(f"{section}: {len(getattr(content, section))}" for section in sections)
        print(f"{args.problem}: a valid {kind} ({counts})")
    return 0
