"""Writes examples/day.csv: a day of made-up traffic between the cities of examples/day.yaml."""

from __future__ import annotations

import math
import random
from collections.abc import Iterator
from itertools import permutations
from pathlib import Path

SIZES = {"london": 5, "paris": 4, "amsterdam": 3, "frankfurt": 4, "zurich": 2, "milan": 3}
PAIRS = 20
NIGHT_MBPS, DAY_MBPS, BUSIEST_HOUR = 105, 330, 15
SURGE_HOURS, SURGE_CITY, SURGE_FACTOR = (20, 21), "milan", 3.2


def rows(seed: int = 1) -> Iterator[str]:
    chance = random.Random(seed)
    pairs = sorted(chance.sample(list(permutations(SIZES, 2)), PAIRS))
    weights = {(src, dst): SIZES[src] * SIZES[dst] for src, dst in pairs}
    yield "time_s,src,dst,rate_mbps"
    for hour in range(24):
        wave = (1 + math.cos(2 * math.pi * (hour - BUSIEST_HOUR) / 24)) / 2
        total = NIGHT_MBPS + (DAY_MBPS - NIGHT_MBPS) * wave
        for (src, dst), weight in weights.items():
            surge = SURGE_FACTOR if hour in SURGE_HOURS and dst == SURGE_CITY else 1
            mbps = total * weight / sum(weights.values()) * surge * chance.uniform(0.85, 1.15)
            yield f"{hour * 3600},{src},{dst},{mbps:.1f}"


if __name__ == "__main__":
    (Path(__file__).resolve().parents[1] / "examples/day.csv").write_text("\n".join(rows()) + "\n")
