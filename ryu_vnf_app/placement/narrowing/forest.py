"""The trees that the demands' walks form. The network itself may have any shape."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Optional

from networkx.utils import UnionFind

from ryu_vnf_app.model import Problem
from ryu_vnf_app.placement.narrowing.fixed_paths import Course, FixedPaths


class Forest:
    """Each tree is rooted where the most walks run only up or only down. Roots have depth 1."""

    def __init__(self, courses: Iterable[Course]) -> None:
        walks = [course.walk for course in courses if course.chain]
        self._neighbours: dict[str, dict[str, None]] = {node: {} for walk in walks for node in walk}
        # A path is straight if the root lies beyond its last link or before its first.
        self._pointing: Counter[tuple[str, str]] = Counter()
        for walk in walks:
            for a, b in zip(walk, walk[1:]):
                self._neighbours[a][b] = self._neighbours[b][a] = None
            if len(walk) > 1:
                self._pointing[walk[-2], walk[-1]] += len(walks) + 2  # a tie goes to upstream
                self._pointing[walk[1], walk[0]] += len(walks) + 1
        self.parent: dict[str, Optional[str]] = {}
        for node in self._neighbours:
            if node not in self.parent:
                self.parent.update(self._hang_from(self._best_root(node)))
        self.depth: dict[str, int] = {}
        for node, parent in self.parent.items():
            self.depth[node] = 1 if parent is None else self.depth[parent] + 1

    def _hang_from(self, root: str) -> dict[str, Optional[str]]:
        parents: dict[str, Optional[str]] = {root: None}
        queue = [root]
        for node in queue:
            for child in self._neighbours[node]:
                if child not in parents:
                    parents[child] = node
                    queue.append(child)
        return parents

    def _best_root(self, start: str) -> str:
        straight = {start: 0}  # compared with a root at `start`; moving the root turns one link round
        for node, parent in self._hang_from(start).items():
            if parent is not None:
                straight[node] = (
                    straight[parent] + self._pointing[parent, node] - self._pointing[node, parent]
                )
        return max(straight, key=straight.__getitem__)

    def bottom_up(self) -> list[str]:
        return sorted(self.depth, key=self.depth.__getitem__, reverse=True)

    def legs(self, walk: Sequence[str]) -> list[range]:
        """The hops of each stretch that runs only up or only down. Neighbours share their turning point."""
        depths = [self.depth[node] for node in walk]
        turns = [hop for hop in range(1, len(walk) - 1) if depths[hop - 1] == depths[hop + 1]]
        return [range(start, end + 1) for start, end in zip([0, *turns], [*turns, len(walk) - 1])]

    def count_bent(self, courses: Iterable[Course]) -> int:
        return sum(len(self.legs(course.walk)) > 1 for course in courses if course.chain)


def tree_refusal(problem: Problem) -> Optional[str]:
    links: set[tuple[str, str]] = set()
    joined: UnionFind[str] = UnionFind()
    for course in FixedPaths(problem).find_courses():
        for a, b in zip(course.walk, course.walk[1:]) if course.chain else ():
            if (a, b) not in links and joined[a] == joined[b]:
                return f"the demands' paths must form a tree, but the link {a}-{b} closes a cycle"
            joined.union(a, b)
            links.update([(a, b), (b, a)])
    return None
