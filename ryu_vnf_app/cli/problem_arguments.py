"""The arguments that name a problem."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ryu_vnf_app.model import Problem


def add_problem_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("problem", metavar="PROBLEM", help="a problem in YAML or JSON")


def problem_from_arguments(args: argparse.Namespace) -> Problem:
    from ryu_vnf_app.formats import load_problem

    return load_problem(args.problem)
