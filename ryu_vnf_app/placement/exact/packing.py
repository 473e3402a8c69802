"""Shares out the stops of a solution among the instances that it counts at each site."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import inf
from typing import NamedTuple, Optional

from ryu_vnf_app.model import Demand, Instance, Problem, Route, Stop
from ryu_vnf_app.model.validation import within

Pool = tuple[str, str]  # function and site
_NOISE = 1e-9


class DraftStop(NamedTuple):
    pool: Pool
    hop: int
    copy: Optional[int]  # None: any instance of the pool


@dataclass
class Draft:
    demand: Demand
    share: float
    walk: list[str]
    stops: list[DraftStop]
    delay: float
    divisible: bool


class Packing:
    """First fit, whole routes first and largest first. What finds no room gets an instance of its own."""

    def __init__(self, problem: Problem, drafts: Sequence[Draft], counts: Mapping[Pool, int]) -> None:
        self._problem = problem
        self._room = {pool: [self._empty(pool) for _ in range(count)] for pool, count in counts.items()}
        self.overfull: frozenset[Pool] = frozenset()
        self.shared_out: frozenset[Pool] = frozenset()  # where a route had to be split to fit
        self.too_slow = frozenset(d.demand.id for d in drafts if not within(d.delay, d.demand.max_delay_ms))
        waiting = sorted(
            drafts, key=lambda draft: (not draft.divisible, draft.share * draft.demand.load_mbps)
        )
        packed: dict[str, list[Draft]] = defaultdict(list)
        while waiting:
            draft = waiting.pop()
            for index in range(len(draft.stops)):
                if draft.stops[index].copy is None:
                    waiting += self._seat(draft, index)
            packed[draft.demand.id].append(draft)
        self.split = frozenset(name for name, parts in packed.items() if len(parts) > 1)
        self._ids: dict[tuple[Pool, Optional[int]], str] = {}
        self._numbers: Counter[str] = Counter()
        self.instances: list[Instance] = []
        self.routes = [
            route for demand in problem.demands for route in self._routes(packed.get(demand.id, []))
        ]

    def _empty(self, pool: Pool) -> list[float]:
        terms = self._problem.hosting[pool[0]][pool[1]]
        return [inf if limit is None else limit for limit in (terms.capacity_mbps, terms.max_flows)]

    def _seat(self, draft: Draft, index: int) -> list[Draft]:
        """Gives one stop its instance. Returns the rest of the route if only a share of it fitted."""
        pool, load = draft.stops[index].pool, draft.demand.load_mbps
        room, rest = self._room[pool], []
        barred = {stop.copy for stop in draft.stops if stop.pool == pool and draft.demand.distinct}
        for copy, (mbps, flows) in enumerate(room):
            share = min(flows, mbps / load if load else inf)
            if copy in barred or share <= _NOISE:
                continue
            if share >= draft.share - _NOISE:
                break
            if draft.divisible:
                rest.append(replace(draft, share=draft.share - share, stops=list(draft.stops)))
                draft.share = share
                self.shared_out |= {pool}
                break
        else:
            self.overfull |= {pool}
            copy = len(room)
            room.append(self._empty(pool))
        # Earlier stops were charged for both pieces. Later ones are charged piece by piece.
        room[copy][0] -= draft.share * load
        room[copy][1] -= draft.share
        draft.stops[index] = draft.stops[index]._replace(copy=copy)
        return rest

    def _instance(self, stop: DraftStop) -> str:
        key, (function, site) = (stop.pool, stop.copy), stop.pool
        if key not in self._ids:
            self._numbers[function] += 1
            self._ids[key] = f"{function}-{self._numbers[function]}"
            self.instances.append(Instance(id=self._ids[key], function=function, node=site))
        return self._ids[key]

    def _routes(self, drafts: Sequence[Draft]) -> list[Route]:
        shares: dict[tuple[tuple[str, ...], tuple[DraftStop, ...]], float] = defaultdict(float)
        for draft in drafts:
            shares[tuple(draft.walk), tuple(draft.stops)] += draft.share
        total = sum(shares.values())
        return [
            Route(
                demand=drafts[0].demand.id,
                share=share / total,
                walk=list(walk),
                stops=[Stop(instance=self._instance(stop), hop=stop.hop) for stop in stops],
            )
            for (walk, stops), share in shares.items()
        ]
