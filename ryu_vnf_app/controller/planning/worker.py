"""The planner's process, and the controller's handle on it.

Solving on the event loop would leave the switches' echoes unanswered. Jobs and answers cross the pipes
in small pieces, so that a large one does not hold the loop up either.
"""

from __future__ import annotations

import os
import pickle
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import suppress
from dataclasses import replace
from io import BufferedIOBase
from typing import Any

from ryu_vnf_app.controller.planning.jobs import Answer, Job, run_job
from ryu_vnf_app.model.errors import InputError, RunError
from ryu_vnf_app.placement import auto

_FLOWS_IN_A_PIECE = 200
_SLACK_S = 15  # for loading, converting and validating


def _send(stream: BufferedIOBase, message: Any) -> None:
    flows = message.flows
    pieces = [flows[at : at + _FLOWS_IN_A_PIECE] for at in range(0, len(flows), _FLOWS_IN_A_PIECE)]
    parts: list[object] = [replace(message, flows=[]), *pieces, []]
    for part in parts:
        stream.write(pickle.dumps(part))
        time.sleep(0)
    stream.flush()


def _receive(stream: BufferedIOBase) -> Any:
    message = pickle.load(stream)
    while not isinstance(message, Exception) and (piece := pickle.load(stream)):
        message.flows += piece
        time.sleep(0)
    return message


class PlannerProcess:
    """Calls block, so they belong in the background. A process that dies or hangs is replaced."""

    def __init__(self) -> None:
        self._running: tuple[subprocess.Popen[bytes], socket.socket, BufferedIOBase] | None = None

    def start(self) -> None:
        if self._running is not None and self._running[0].poll() is not None:
            self.stop()
        if self._running is None:
            ours, theirs = socket.socketpair()
            with theirs:
                command = [sys.executable, "-m", __name__, str(theirs.fileno())]
                environment = {**os.environ, "PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
                process = subprocess.Popen(
                    command, stdin=subprocess.DEVNULL, pass_fds=[theirs.fileno()], env=environment
                )
            self._running = process, ours, ours.makefile("rwb")

    def __call__(self, job: Job) -> Answer:
        self.start()
        assert self._running is not None
        _, connection, stream = self._running
        patience = 2 * job.optimizer.time_limit_s + _SLACK_S
        connection.settimeout(patience)
        try:
            _send(stream, job)
            answer = _receive(stream)
        except (OSError, EOFError, pickle.UnpicklingError) as error:
            self.stop()
            what = f"gave no answer in {patience:g} s" if isinstance(error, socket.timeout) else "died"
            raise RunError(f"the planner's process {what} while running {job.optimizer.algorithm}") from None
        if isinstance(answer, Exception):
            raise answer
        assert isinstance(answer, Answer)
        return answer

    def stop(self) -> None:
        if self._running is not None:
            (process, connection, stream), self._running = self._running, None
            process.kill()
            with suppress(OSError):
                stream.close()
            connection.close()
            process.wait()


def _leave_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(1)
    os._exit(0)


def serve(descriptor: int) -> None:
    for number in (signal.SIGINT, signal.SIGHUP):  # meant for the controller, which ends this process itself
        signal.signal(number, signal.SIG_IGN)
    os.nice(5)
    threading.Thread(target=_leave_with, args=[os.getppid()], daemon=True).start()
    if auto.is_compiled():
        auto.prepare_core(wait=False)  # loads it, which would otherwise use up the first run's time
    connection = socket.socket(fileno=descriptor)
    connection.setblocking(True)
    with suppress(EOFError, ConnectionError), connection.makefile("rwb") as stream:
        while True:
            job = _receive(stream)
            try:
                answer = run_job(job)
            except Exception as error:
                fault = (
                    InputError(str(error))
                    if isinstance(error, InputError)
                    else RunError(f"the planner failed: {error!r}")
                )
                stream.write(pickle.dumps(fault))
                stream.flush()
            else:
                _send(stream, answer)


if __name__ == "__main__":
    serve(int(sys.argv[1]))
