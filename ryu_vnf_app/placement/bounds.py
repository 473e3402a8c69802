"""What a plan reports of a proven lower bound."""

from __future__ import annotations


def reported_bound(bound: float, cost: float) -> float:
    """The cost itself where only the noise of arithmetic parts the two.

    A wider tolerance would hide real savings: beside nine rejections, half a hop is 6e-8 of the cost.
    """
    noise = min(1e-6, 1e-9 * (1 + cost)) + 1e-12 * cost
    return cost if bound >= cost - noise else bound
