"""Counting a request's proper cuts without listing them.

A proper cut gives each node of the path one position of the chain, and the positions never fall along the
path. A placement hits the cut if some node has the function of its position, and it satisfies the request
if and only if it hits them all. Counts are Python integers, so they cannot overflow.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Sequence

from ryu_vnf_app.placement.tomassilli.covering import Location, Request


def _table(path: Sequence[str], chain: Sequence[str], placement: Collection[Location]) -> list[list[int]]:
    """The paper's N(r, c): the unhit cuts of the first r nodes and the first c + 1 functions.

    Node r either takes position c, if that function is not there, or the cut never gets that far:
    N(r, c) = N(r, c - 1) + N(r - 1, c). That is the paper's sum, formed one term at a time.
    """
    table = [[1] * len(chain)]
    for node in path:
        row, count = [], 0
        for function, above in zip(chain, table[-1]):
            if (node, function) not in placement:
                count += above
            row.append(count)
        table.append(row)
    return table


def count_unhit(request: Request, placement: Collection[Location]) -> int:
    return _table(request.path, request.chain, placement)[-1][-1]


def count_newly_hit(request: Request, placement: Collection[Location]) -> dict[Location, int]:
    """For each location, how many of the unhit cuts it would hit. Those that hit none are left out."""
    path, chain = request
    before = _table(path, chain, placement)
    unhit = before[-1][-1]
    if not unhit:
        return {}
    after = _table(path[::-1], chain[::-1], placement)
    hit: dict[Location, int] = defaultdict(int)
    for hop, node in enumerate(path):
        for function, heads, tails in zip(chain, before[hop], reversed(after[len(path) - 1 - hop])):
            if heads and tails and (node, function) not in placement:
                hit[node, function] += heads * tails
    if len(set(path)) < len(path):
        # A cut may hold a revisited node's location twice, and would have been counted twice.
        placed = {(node, function) for node in path for function in chain if (node, function) in placement}
        for location in hit:
            if path.count(location[0]) > 1:
                hit[location] = unhit - count_unhit(request, placed | {location})
    return hit
