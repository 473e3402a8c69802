"""`vnfctl bench`: rerun the papers' experiments."""

from __future__ import annotations

import argparse
import importlib
from pathlib import Path

from ryu_vnf_app.cli.values import count
from ryu_vnf_app.experiments import PAPERS


def _paper(word: str) -> str:
    # `choices` would refuse an empty list before Python 3.12.
    if word not in PAPERS:
        raise argparse.ArgumentTypeError(f"unknown paper {word!r}; choose from {', '.join(PAPERS)}")
    return word


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "Each table goes to DIR/PAPER-NAME.csv, and each paper's plot to DIR/PAPER.png. The terminal shows "
        "the mean and the standard deviation over the draws. The files add the least, the median and the "
        "most, and a plot's whiskers reach from the least to the most. An empty cell was not measured, or "
        "is an optimum that was not proven in time."
    )
    parser.add_argument(
        "papers", nargs="*", type=_paper, metavar="PAPER", help=f"{', '.join(PAPERS)} (default: all)"
    )
    parser.add_argument("--seed", type=int, default=0, help="seeds problems and algorithms (default: 0)")
    parser.add_argument(
        "--output",
        type=Path,
        default=Path("bench-results"),
        metavar="DIR",
        help="where the tables and plots go (default: bench-results)",
    )
    parser.add_argument(
        "--draws",
        type=count,
        metavar="N",
        help="random problems for each point (default: 5 to 40; 2 with --quick; 10 to 100 with --full)",
    )
    size = parser.add_mutually_exclusive_group()
    size.add_argument(
        "--quick",
        dest="size",
        action="store_const",
        const="quick",
        help="only check that everything runs, in seconds; the figures mean little",
    )
    size.add_argument(
        "--full",
        dest="size",
        action="store_const",
        const="full",
        help="more points, near the papers' own sizes; takes hours",
    )
    parser.set_defaults(size="default")


def run(args: argparse.Namespace) -> int:
    from rich.console import Console

    from ryu_vnf_app.experiments import form, output
    from ryu_vnf_app.model.errors import InputError, RunError

    try:
        args.output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make this directory: {error.strerror}", str(args.output)) from error
    console, side = Console(markup=False, highlight=False), Console(stderr=True)
    if not console.is_terminal:
        console.width = 200  # a pipe has no width, and folded figures are hard to read
    for paper in dict.fromkeys(args.papers or PAPERS):
        experiment = importlib.import_module(f"ryu_vnf_app.experiments.{paper}")
        with side.status(paper) as status:
            tables = experiment.run(form.Settings(args.seed, args.size, status.update, args.draws))
        title = f"{paper.capitalize()} et al., seed {args.seed}"
        console.print(title, style="bold")
        for table in tables:
            console.print(output.for_terminal(table))
        plot = args.output / f"{paper}.png"
        try:
            for table in tables:
                output.write_csv(table, args.output / f"{paper}-{table.name}.csv")
            output.write_plot(tables, title, plot)
        except OSError as error:
            raise RunError(f"cannot write {error.filename or args.output}: {error.strerror}") from error
        console.print(f"Wrote {plot} and {args.output / paper}-*.csv\n", soft_wrap=True)
    return 0
