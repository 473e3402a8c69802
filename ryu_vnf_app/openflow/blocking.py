"""The controller's `Blocking` on the hub: a real thread does the work."""

from __future__ import annotations

import logging
import sys
from typing import Callable, TypeVar

import eventlet.patcher
import eventlet.semaphore
import eventlet.tpool

from ryu_vnf_app.model.base import Record

T = TypeVar("T")
_SWITCH_INTERVAL_S = 0.0001  # after each system call, the loop waits this long for a thread that computes
_one_at_a_time = eventlet.semaphore.Semaphore()


def share_no_green_lock() -> None:
    """os-ken makes all locks green, and a real thread that has to wait for such a lock never wakes.

    The work needs two kinds: pydantic's, to build a model at its first use, and those of the log's handlers.
    """
    unbuilt = Record.__subclasses__()
    while unbuilt:
        model = unbuilt.pop()
        model.model_rebuild()
        unbuilt += model.__subclasses__()
    for handler in logging.getLogger().handlers:
        handler.lock = eventlet.patcher.original("threading").RLock()


def in_a_thread(work: Callable[[], T]) -> T:
    results: list[T] = []
    errors: list[Exception] = []

    def caught() -> None:  # or the thread pool would print it
        try:
            results.append(work())
        except Exception as error:
            errors.append(error)

    with _one_at_a_time:
        usual_s = sys.getswitchinterval()
        sys.setswitchinterval(_SWITCH_INTERVAL_S)
        try:
            eventlet.tpool.execute(caught)
        finally:
            sys.setswitchinterval(usual_s)
    if errors:
        raise errors.pop()
    return results[0]
