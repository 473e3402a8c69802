"""Runs other programs from a green thread: no shell, a deadline, and a failure that says why."""

from __future__ import annotations

import os
import shutil
import signal
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from typing import TypeVar

from ryu_vnf_app.vnf.driver import DriverError
from ryu_vnf_app.vnf.fence import require_mandate

MOST_OUTPUT = 4 << 20
MOST_STATE = 64 << 20  # for answers that list connections or carry their state

Item = TypeVar("Item")


class ExitError(DriverError):
    """A program ran, and ended with a status other than 0."""

    def __init__(self, name: str, status: int, reason: str) -> None:
        super().__init__(f"`{name}` failed with status {status}: {reason}")
        self.status, self.reason = status, reason


def wait_until(condition: Callable[[], object], seconds: float) -> bool:
    started = time.monotonic()
    while not condition():
        waited = time.monotonic() - started
        if waited > seconds:
            return False
        time.sleep(min(0.001 + waited / 10, 0.05))
    return True


def in_turns(items: Iterable[Item]) -> Iterator[Item]:
    """Lets other green threads run during a long loop."""
    for count, item in enumerate(items, 1):
        if not count % 500:
            time.sleep(0)
        yield item


def locate(program: str) -> str | None:
    """Also looks in the sbin folders, which Debian leaves out of most users' PATH."""
    return shutil.which(program) or shutil.which(program, path="/usr/local/sbin:/usr/sbin:/sbin")


def last_words(output: bytes) -> str:
    lines = [line.strip() for line in output[-2000:].decode(errors="replace").splitlines()]
    return "; ".join([line for line in lines if line.strip("^~ ")][-3:])[-400:] or "it gave no reason"


def run(
    argv: Sequence[str],
    text: str = "",
    timeout_s: float = 30,
    name: str | None = None,
    most: int = MOST_OUTPUT,
) -> str:
    """The standard output of `argv`, given `text` as input. Errors call it `name`."""
    name = name or " ".join(argv[:4])
    # Files, because a pipe would stay open for as long as any daemon that the program starts.
    with tempfile.TemporaryFile() as given, tempfile.TemporaryFile() as out, tempfile.TemporaryFile() as err:
        given.write(text.encode())
        given.seek(0)
        try:
            command = [locate(argv[0]) or argv[0], *argv[1:]]
            require_mandate()
            process = subprocess.Popen(command, stdin=given, stdout=out, stderr=err, start_new_session=True)
        except (OSError, ValueError) as error:
            raise DriverError(f"cannot run {argv[0]}: {getattr(error, 'strerror', error)}") from None

        def flooded() -> bool:
            return max(os.fstat(file.fileno()).st_size for file in (out, err)) > most

        try:
            in_time = wait_until(lambda: process.poll() is not None or flooded(), timeout_s)
        finally:
            if process.poll() is None:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
                wait_until(lambda: process.poll() is not None, 5)
        if not in_time:
            raise DriverError(f"`{name}` did not finish within {timeout_s:g} s")
        if flooded():
            raise DriverError(f"`{name}` printed more than {most >> 20} MiB")
        out.seek(0)
        err.seek(0)
        if process.returncode:
            raise ExitError(name, process.returncode, last_words(err.read() or out.read()))
        return out.read().decode(errors="replace")
