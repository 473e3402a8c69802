"""The kinds of value that flags take."""

from __future__ import annotations

import argparse
import math
import re
from collections.abc import Callable, Container

from ryu_vnf_app.model.errors import InputError

_SECONDS_IN = {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}
_TIME = r"(\d+\.?\d*)\s*(s|min|m|h|d|)"


def amount(word: str) -> float:
    try:
        value = float(word)
    except ValueError:
        value = math.nan
    if not 0 <= value < math.inf:
        raise argparse.ArgumentTypeError(f"{word!r} is not a number from 0 up")
    return value


def seconds(word: str) -> float:
    if not (value := amount(word)):
        raise argparse.ArgumentTypeError("it must be above 0")
    return value


def count(word: str) -> int:
    if not word.isdecimal() or int(word) < 1:
        raise argparse.ArgumentTypeError(f"expected a whole number from 1 up, not {word!r}")
    return int(word)


def span_of(words: str) -> tuple[float, float | None] | None:
    """The seconds of a time such as `90s`, or of two such as `36h-2d`. In `2-5h`, both are hours."""
    found = re.fullmatch(rf"{_TIME}(?:\s*-\s*{_TIME})?", words.strip())
    if found is None:
        return None
    until_s = None if found[3] is None else float(found[3]) * _SECONDS_IN[found[4] or found[2]]
    return float(found[1]) * _SECONDS_IN[found[2] or found[4] or ""], until_s


def duration(word: str) -> float:
    span = span_of(word)
    if span is None or span[1] is not None or not span[0] < math.inf:
        raise argparse.ArgumentTypeError(f"{word!r} is not a time such as 90s, 5m, 36h or 2d")
    return span[0]


def names(words: str) -> list[str]:
    return [word.strip() for word in words.split(",") if word.strip()]


def refuse_flags(
    args: argparse.Namespace,
    add: Callable[[argparse.ArgumentParser], None],
    why: str,
    but: Container[str] = (),
) -> None:
    """Raises InputError if one of the flags that `add` adds was given. `but` names exceptions."""
    parser = argparse.ArgumentParser()
    add(parser)
    for action in parser._actions:
        is_given = getattr(args, action.dest, action.default) != action.default
        if action.option_strings and is_given and action.dest not in but:
            raise InputError(f"{action.option_strings[0]} {why}")
