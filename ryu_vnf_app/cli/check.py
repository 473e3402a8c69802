"""`vnfctl check`: validate a configuration or a problem."""

from __future__ import annotations

import argparse

from ryu_vnf_app.cli.problem_arguments import add_problem_arguments, problem_from_arguments


def configure(parser: argparse.ArgumentParser) -> None:
    add_problem_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from ryu_vnf_app.formats.document import parse_document
    from ryu_vnf_app.formats.native import config_from, kind_of
    from ryu_vnf_app.formats.text import read_source
    from ryu_vnf_app.model.config import Config

    document = parse_document(read_source(args.problem))
    if kind_of(document) is Config:
        for warning in config_from(document).warnings():
            print(f"{args.problem}: warning: {warning}")
    else:
        problem_from_arguments(args)
    print(f"{args.problem}: valid")
    return 0
