"""Shows on standard error how far long work has come."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext

from ryu_vnf_app.placement import auto

_LINE_EVERY_S = 10


@contextmanager
def spinner(subject: str, duration: str) -> Iterator[Callable[[str], None] | None]:
    if not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    status = TextColumn(f"of {duration}  {{task.description}}", markup=False)
    with Progress(
        SpinnerColumn(), TimeElapsedColumn(), status, console=Console(stderr=True), transient=True
    ) as display:
        task = display.add_task(subject, total=None)
        yield lambda message: display.update(task, description=f"{subject}: {message}")


@contextmanager
def step_bars(steps: int) -> Iterator[Callable[[str, int], None]]:
    """Takes a name, and how many of its steps are made. Without a terminal, it prints a line now and then."""
    if not sys.stderr.isatty():
        said_at = time.monotonic()

        def say(name: str, made: int) -> None:
            nonlocal said_at
            if 0 < made < steps and time.monotonic() > said_at + _LINE_EVERY_S:
                said_at = time.monotonic()
                print(f"vnfctl: {name}: step {made} of {steps}", file=sys.stderr, flush=True)

        yield say
        return
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TaskID, TextColumn

    columns = TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn()
    # It has no thread of its own, because the caller may fork.
    with Progress(*columns, console=Console(stderr=True), transient=True, auto_refresh=False) as display:
        tasks: dict[str, TaskID] = {}

        def draw(name: str, made: int) -> None:
            if name not in tasks:
                tasks[name] = display.add_task(name, total=steps)
            if display.tasks[tasks[name]].completed != made:
                display.update(tasks[name], completed=made, refresh=True)

        yield draw


def prepare_core() -> bool:
    """Compiles or loads `auto`'s core, in this process. Returns whether it had only to be loaded."""
    compiled = auto.is_compiled()
    if not compiled:
        print(
            "vnfctl: compiling the search core, once. This takes about a minute", file=sys.stderr, flush=True
        )
    with nullcontext() if compiled else spinner("compiling", "about a minute"):
        failure = auto.prepare_core(wait=True)
    if failure is not None:
        print(f"vnfctl: {failure}", file=sys.stderr)
    return compiled
