"""Mininet's prompt for commands from a pipe, which notices those that fail. Import it after Mininet."""

from __future__ import annotations

import logging
import os
import subprocess
import sys
from collections.abc import Iterable
from typing import Any

from mininet.cli import CLI
from mininet.log import error, lg, output

from ryu_vnf_app.model.errors import RunError


class _Prompt(CLI):  # type: ignore[misc]
    has_failed = False

    def note_error(self, record: logging.LogRecord) -> bool:
        self.has_failed |= record.levelno >= logging.ERROR
        return True

    def waitForNode(self, node: Any) -> None:
        super().waitForNode(node)
        self.has_failed |= node.cmd("echo $?").split()[-1:] != ["0"]

    def do_sh(self, line: str) -> None:
        self.has_failed |= subprocess.call(line, shell=True, stdin=self.stdin) != 0

    def do_pingall(self, line: str) -> None:
        self.has_failed |= self.mn.pingAll(line) != 0

    def do_pingpair(self, _: str) -> None:
        self.has_failed |= self.mn.pingPair() != 0

    def do_py(self, line: str) -> None:
        if result := eval(line, self.getLocals()):
            output(f"{result}\n")

    def do_px(self, line: str) -> None:
        exec(line, self.getLocals())


def run_commands(net: Any, lines: Iterable[str]) -> None:
    """Runs them all, and then raises RunError if any has failed."""
    failed = []
    # Mininet would pass the following lines to each command as its keyboard input.
    with os.fdopen(os.pipe()[0]) as no_keys:
        prompt = _Prompt(net, stdin=no_keys, script=os.devnull)
        lg.addFilter(prompt.note_error)
        for number, line in enumerate(lines, 1):
            prompt.has_failed = False
            try:
                if not line.lstrip().startswith("#") and prompt.onecmd(prompt.precmd(line)):
                    break
            except Exception as fault:
                error(f"{type(fault).__name__}: {fault}\n")
            sys.stdout.flush()
            if prompt.has_failed:
                failed.append(f"\n  line {number}: {line.strip()}")
    if failed:
        raise RunError(f"{len(failed)} of the commands failed:{''.join(failed)}")
