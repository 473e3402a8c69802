"""Keeps Python's cycle collector from stopping the loop.

A full collection visits every object, and a large network has millions: that takes a second. Objects that
have survived a slow collection, or any while memory is at a new peak, are therefore taken out of its sight.
They are still freed when their last reference goes, so this only requires that large, long-lived structures
hold no cycles; a test checks that.
"""

from __future__ import annotations

import gc
import sys
import time

_SLOW_S = 0.01
_OLDEST = 2
_GROWTH = 10_000  # blocks of memory


def defer_collections(deferred: bool) -> None:
    """For a repair, of which they would take an eighth."""
    gc.set_threshold(200_000 if deferred else 8000, 1, 1)


def spare_the_new() -> None:
    """While the switches' rules are taken in: nearly all that is new has come to stay."""
    gc.freeze()


def collect_everything() -> None:
    """After a whole controller has been dropped, whose stages do refer to each other. This is slow."""
    gc.unfreeze()
    gc.collect()
    gc.freeze()


def keep_pauses_short() -> None:
    began, most_blocks = 0.0, sys.getallocatedblocks()

    def watch(phase: str, info: dict[str, int]) -> None:
        nonlocal began, most_blocks
        if phase == "start":
            began = time.thread_time()
        elif info["generation"] == _OLDEST and time.thread_time() - began > _SLOW_S:
            gc.freeze()
        elif (blocks := sys.getallocatedblocks()) > most_blocks + _GROWTH:
            most_blocks = blocks  # what is new has come to stay, and need not be visited twice more
            gc.freeze()

    gc.freeze()
    gc.collect()  # the collector paces itself by how much it saw last
    defer_collections(False)
    gc.callbacks.append(watch)
