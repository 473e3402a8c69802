"""Points in time, as traces spell them.

A date may be written as `2004-03-01T18:30:00Z`, `2004-03-01 18:30`, `01.03.2004 18:30`, `20040301-1830` or
`20040301`. Without a zone, there is no daylight saving. `01/03/2004` could be either of two days, and is
refused.

A time of day is written as `18:30` or `18:30:00`. The next day starts at `24:00`.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from datetime import datetime, timezone
from statistics import median_low
from typing import NamedTuple

from dateutil.parser import isoparse

SINGLE_STEP_S = 3600.0

# SNDlib's 200403, 20040301 and 20040301-0000.
_STAMP = re.compile(r"((?:19|20)\d\d)(\d\d)(?:(\d\d)(?:[-_]?(\d\d)(\d\d)(\d\d)?|[-_](\d\d))?)?")
_CLOCK = re.compile(r"(\d{1,6}):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?")
_TO_ISO = [
    (r"^(\d\d?)\.(\d\d?)\.(\d{4})", r"\3-\2-\1"),  # with dots, the day always comes first
    (r"^(\d{4})[/.](\d\d?)[/.](\d\d?)", r"\1-\2-\3"),
    (r"(?<=[- ])(\d)(?=[-: ]|$)", r"0\1"),
    (r" ?(UTC|GMT)$", "Z"),
    (r"(?<=:\d\d) (?=[-+]\d)", ""),
]


class Moment(NamedTuple):
    seconds: float
    kind: str  # only moments of one kind can be compared


def moment_of(text: str) -> Moment | None:
    """A date, perhaps with a time and a zone, or a time of day."""
    if clock := _CLOCK.fullmatch(text):
        seconds = float((clock[3] or "0").replace(",", "."))
        return Moment(3600 * int(clock[1]) + 60 * int(clock[2]) + seconds, "a time of day")
    if stamp := _STAMP.fullmatch(text):
        year, month, day, hour, minute, second, bare_hour = stamp.groups()
        text = f"{year}-{month}-{day or '01'}T{hour or bare_hour or '00'}:{minute or '00'}:{second or '00'}"
    for old, new in _TO_ISO:
        text = re.sub(old, new, text)
    try:
        date: datetime = isoparse(text)
    except (ValueError, OverflowError):
        return None
    if date.tzinfo is None:
        return Moment(date.replace(tzinfo=timezone.utc).timestamp(), "a date without a time zone")
    return Moment(date.timestamp(), "a date with a time zone")


def stamp_of(text: str) -> Moment | None:
    """Only digits such as 20040301-0000."""
    return moment_of(text) if _STAMP.fullmatch(text) else None


def usual_step(times: Sequence[float]) -> float:
    """The median, and of two the lower, since the other may be a gap. `times` are in order."""
    return median_low([later - earlier for earlier, later in zip(times, times[1:])] or [SINGLE_STEP_S])
