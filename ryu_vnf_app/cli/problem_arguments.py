"""The arguments that name a problem, or the files to make one from."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING, Any

from ryu_vnf_app.cli.values import amount, names

if TYPE_CHECKING:
    from ryu_vnf_app.model import Problem


def _resources(words: str) -> dict[str, float]:
    pairs = [word.partition("=") for word in names(words)]
    if not all(kind and value for kind, _, value in pairs):
        raise argparse.ArgumentTypeError(f"{words!r} is not a list such as cpu=16,ram=64")
    return {kind.strip(): amount(value) for kind, _, value in pairs}


def _attribute(word: str) -> tuple[str, str]:
    name, _, meaning = (part.strip() for part in word.rpartition("="))
    if not (name and meaning):
        raise argparse.ArgumentTypeError(f"{word!r} is not a pair such as NodeCap=cpu or bw=bandwidth_mbps")
    return name, meaning


def add_problem_arguments(
    parser: argparse.ArgumentParser, metavar: str = "PROBLEM", also: str = "", several: bool = False
) -> None:
    parser.add_argument(
        "problem",
        nargs="+" if several else None,
        metavar=metavar,
        help=f"{also}a problem in YAML or JSON; a GraphML, GML, SNDlib or node-link file; "
        "a list of links; an MO-VNFCP folder; or a TopoHub name such as sndlib/geant",
    )
    add = parser.add_argument_group("completing a network").add_argument
    add(
        "--functions",
        metavar="FILE",
        help="replaces the functions with a catalogue: YAML, CSV, a problem, a configuration "
        "or MO-VNFCP's vnfLib",
    )
    add(
        "--demands",
        metavar="FILE",
        help="replaces the demands: CSV with the columns src, dst, rate_mbps, chain, max_delay_ms; "
        "or an SNDlib file, of which only the demands are read",
    )
    add("--chain", type=names, default=[], metavar="F1,F2", help="the chain of the demands that have none")
    add(
        "--sites",
        type=names,
        metavar="N1,N2",
        help="the nodes that may host functions (default: all of a graph)",
    )
    add("--site-resources", type=_resources, metavar="KIND=N,...", help="what each site has, such as cpu=16")
    repeated: dict[str, Any] = {"type": _attribute, "action": "append", "default": []}
    add(
        "--node-attribute",
        metavar="NAME=KIND",
        help="reads a node's attribute as a resource, as in NodeCap=cpu. It limits only the functions "
        "whose resources name that kind. May be repeated",
        **repeated,
    )
    add(
        "--link-attribute",
        metavar="NAME=KEY",
        help="reads a link's attribute, or a column of a table of links, as bandwidth_mbps, delay_ms or "
        "cost. A unit in its name or value is converted. May be repeated",
        **repeated,
    )
    add("--bandwidth", type=amount, metavar="MBPS", help="of the links that have none")
    add("--scale", type=amount, default=1, metavar="FACTOR", help="multiplies every rate")
    add(
        "--encoding",
        metavar="NAME",
        help="of files that are not Unicode, such as cp1251 (default: windows-1252)",
    )


def add_algorithms_argument(group: argparse._ArgumentGroup, default: str) -> None:
    meaning = f"see `vnfctl algorithms`; or all (default: {default})"
    group.add_argument("--algorithm", type=names, action="extend", metavar="A,B", help=meaning)


def algorithms_from_arguments(args: argparse.Namespace, default: list[str]) -> list[str]:
    from ryu_vnf_app.placement import registry

    asked = args.algorithm or default
    return list(registry.algorithms() if "all" in asked else {registry.find(name).name: 0 for name in asked})


def attribute_options(args: argparse.Namespace) -> dict[str, Any]:
    return {"node_attributes": dict(args.node_attribute), "link_attributes": dict(args.link_attribute)}


def problem_options(args: argparse.Namespace) -> dict[str, Any]:
    keys = ("functions", "demands", "chain", "sites", "site_resources", "scale", "encoding")
    return {
        "bandwidth_mbps": args.bandwidth,
        **attribute_options(args),
        **{key: getattr(args, key) for key in keys},
    }


def problem_from_arguments(args: argparse.Namespace) -> Problem:
    from ryu_vnf_app.formats import load_problem

    return load_problem(args.problem, **problem_options(args))
