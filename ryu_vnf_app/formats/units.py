"""Units of rate and delay, as files spell them. One that is not understood is never guessed.

- Bits a second are spelt as in `bit/s`, `kbps`, `Mb/s`, `Gbit/s`, `MBITPERSEC` or `BITSPERSEC`.
- Bytes a second are spelt as in `MB/s`, `MBps` or `MByte/s`.
- A delay is in `s`, `ms`, `us` or `ns`. The Greek letter may stand for the `u`.
"""

from __future__ import annotations

import re
from typing import NamedTuple

from ryu_vnf_app.model.errors import InputError

_MBPS = {"": 1e-6, "k": 1e-3, "m": 1, "g": 1e3, "t": 1e6}
_PREFIXES = {"kilo": "k", "mega": "m", "giga": "g", "tera": "t"}
_RATE = re.compile(
    r"(kilo|mega|giga|tera|[kmgt]?) ?(bits?|bytes?|b)(?:[ _]?(?:/|per)[ _]?s(?:ec(?:ond)?)?|(ps))",
    re.IGNORECASE,
)
_MS = {
    **dict.fromkeys(("s", "sec", "seconds"), 1e3),
    **dict.fromkeys(("ms", "msec", "milliseconds"), 1),
    **dict.fromkeys(("us", "usec", "\N{GREEK SMALL LETTER MU}s", "microseconds"), 1e-3),
    "ns": 1e-6,
}


class Unit(NamedTuple):
    base: str  # "mbps" or "ms"
    factor: float  # to that


def unit_of(text: str) -> Unit | None:
    """A capital B is a byte. In `MB/S`, where all is in capitals, it could be either, but `MBPS` is bits."""
    text = text.strip()
    if text.casefold() in _MS:
        return Unit("ms", _MS[text.casefold()])
    rate = _RATE.fullmatch(text)
    if rate is None or (rate[2] == "B" and text.isupper() and not rate[3]):
        return None
    is_bytes = rate[2].lower().startswith("byte") or (rate[2] == "B" and not text.isupper())
    prefix = rate[1].lower()
    return Unit("mbps", _MBPS[_PREFIXES.get(prefix, prefix)] * (8 if is_bytes else 1))


def scaled(value: float, factor: float) -> float:
    """Divides where that is exact: 5000000 * 1e-6 is not 5."""
    return value / round(1 / factor) if factor in (1e-3, 1e-6) else value * factor


def check_scale(scale: float) -> None:
    if not 0 <= scale < float("inf"):
        raise InputError(f"the scale must be a number from 0 up, not {scale:g}")


def split_unit(name: str) -> tuple[str, str]:
    """`Rate (Gbit/s)`, `rate_gbps` and `rate in Gbps` are `rate` and a unit. So is all in brackets."""
    if bracketed := re.fullmatch(r"(.*?)\s*[(\[]\s*(?:in )?(.*?)\s*[)\]]", name.strip()):
        return bracketed[1], bracketed[2]
    for cut in re.finditer(r"^|\s+in\s+|[\s_,-]+|(?<=[a-z])(?=[A-Z])", name):
        if unit_of(name[cut.end() :]) is not None:
            return name[: cut.start()], name[cut.end() :]
    return name, ""
