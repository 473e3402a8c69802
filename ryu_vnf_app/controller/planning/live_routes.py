"""Translates between live routes, over real switches and instances, and the routes of a plan."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from functools import cached_property, lru_cache
from itertools import accumulate, count, groupby
from operator import ne

from ryu_vnf_app.controller.bindings.table import Holder
from ryu_vnf_app.controller.planning.demands import LiveDemand
from ryu_vnf_app.controller.planning.snapshot import Snapshot, dpid_of
from ryu_vnf_app.controller.routes import LiveRoute, LiveRoutes, LiveStop
from ryu_vnf_app.model import Instance, Plan, Route, Stop
from ryu_vnf_app.model.switch_names import as_word
from ryu_vnf_app.model.wiring import switch_id
from ryu_vnf_app.placement.fitting.booked_routes import Outline

_NOWHERE = "-"  # the node of an instance that is gone: no fitter can open it, but it tells the function
_live_stop = lru_cache(maxsize=1 << 12)(LiveStop)  # many routes share each


class Translator:
    """Keeps which real instance each instance of a plan stands for."""

    def __init__(self, snapshot: Snapshot) -> None:
        self.snapshot = snapshot
        self.instances: dict[str, Instance] = {}  # those that live routes name, by their id in the plan
        self.real: dict[str, str] = {}
        self._in_plan: dict[str, str] = {}
        self._has_side_nodes = any(node.id.endswith("/wired") for node in snapshot.problem.nodes)
        self._fixed_at: dict[tuple[str, str], list[str]] = defaultdict(list)
        for name, place in snapshot.fixed.items():
            self._fixed_at[place].append(name)

    def _bind(self, plan_id: str, name: str) -> None:
        self.real.pop(self._in_plan.get(name, ""), None)
        self.real[plan_id], self._in_plan[name] = name, plan_id

    def _may_stand_for(self, name: str, function: str, node: str) -> bool:
        place = self.snapshot.fixed.get(name)
        if place is None:
            return name not in self.snapshot.excluded and (function, node) not in self._fixed_at
        return place == (function, node)

    def inherit(self, former: Translator, instances: Mapping[str, Instance]) -> list[str]:
        """Keeps the meaning of a plan's instances. Returns those that can stand for nothing real any more."""
        outdated = []
        for plan_id, instance in instances.items():
            name = former.real.get(plan_id)
            same_kind = (name in former.snapshot.fixed) == (name in self.snapshot.fixed)
            if name is not None and same_kind and self._may_stand_for(name, instance.function, instance.node):
                self._bind(plan_id, name)
            else:
                outdated.append(plan_id)
        return outdated

    def _instance(self, stop: LiveStop | None, function: str, node: str) -> Instance:
        snapshot = self.snapshot
        if stop is not None and stop.instance not in snapshot.excluded:
            place = snapshot.fixed.get(stop.instance, (stop.function, node))
            if (
                place[0] == function
                and place[1][:16] == node
                and (stop.instance in snapshot.fixed or place not in self._fixed_at)
            ):
                if stop.instance not in self._in_plan:
                    self._bind(f"@{stop.instance}", stop.instance)
                plan_id = self._in_plan[stop.instance]
                if plan_id not in self.instances:
                    self.instances[plan_id] = Instance(id=plan_id, function=function, node=place[1])
                return self.instances[plan_id]
        gone = Instance(id=f"gone:{function}", function=function, node=_NOWHERE)
        return self.instances.setdefault(gone.id, gone)

    def pinned(self, holder: Holder, function: str) -> Instance:
        """The plan's instance for a holder. It is at no node if it cannot serve as this function."""
        stop = LiveStop(holder.instance, self.snapshot.real_function[function], 0)
        return self._instance(stop, function, switch_id(holder.dpid))

    def plan_routes(self, demand: LiveDemand, routes: LiveRoutes) -> list[Route]:
        """Live routes as routes of the plan. They will not fit where its chain or instances have changed."""
        planned = []
        for route in routes:
            walk: list[str] = []
            stops: list[Stop] = []
            asked = [self.snapshot.real_function[name] for name in demand.chain]
            ahead = [stop for stop in route.stops if stop.function in asked]
            done = 0  # switches of the route that are in the walk
            for function, real in zip(demand.chain, asked):
                stop = next((stop for stop in ahead if stop.function == real), None)
                hop = max(done - 1, 0 if stop is None else stop.hop)
                if stop is not None:
                    ahead.remove(stop)
                walk += map(switch_id, route.walk[done : hop + 1])
                done = hop + 1
                instance = self._instance(
                    stop, function, switch_id(route.walk[hop if stop is None else stop.hop])
                )
                beside = instance.node.endswith("/wired")
                stops.append(Stop(instance=instance.id, hop=len(walk) - (not beside)))
                if beside:
                    walk += [instance.node, walk[-1]]
            walk += map(switch_id, route.walk[done:])
            planned.append(Route(demand=demand.id, share=route.share, walk=walk, stops=stops))
        return planned

    @cached_property
    def _switch_words(self) -> dict[str, str]:
        """What stands for each switch in the ids of new instances. No two have the same."""
        words = {node.id: as_word(node.label or "") for node in self.snapshot.problem.nodes}
        uses = Counter(words.values())
        return {node: word if word and uses[word] == 1 else node for node, word in words.items()}

    def names_at(self, function: str, dpid: int) -> Iterator[str]:
        stem = f"{function[:100]}-{self._switch_words[switch_id(dpid)]}"
        return (f"{stem}-{number}" for number in count(1))

    def name(self, instance: Instance, present: Container[str]) -> str:
        """The real instance for one of the plan: one that no other `present` instance stands for."""
        if instance.id not in self.real:
            fixed = self._fixed_at.get((instance.function, instance.node))
            for name in fixed or self.names_at(instance.function, dpid_of(instance.node)):
                taken = name in self.snapshot.excluded or (not fixed and name in self.snapshot.fixed)
                # One at another switch has the id if that switch once had this one's name.
                taken |= self.snapshot.places.get(name) not in (None, dpid_of(instance.node))
                if not taken and self._in_plan.get(name) not in present:
                    self._bind(instance.id, name)
                    break
        return self.real[instance.id]

    def plan_id(self, name: str) -> str | None:
        """Of the instance that stands for a real one."""
        return self._in_plan.get(name)

    def live_routes(self, planned: Iterable[Outline], instances: Mapping[str, Instance]) -> LiveRoutes:
        routes, real_function = [], self.snapshot.real_function
        for share, nodes, planned_stops in planned:
            walk: Sequence[int] = list(map(dpid_of, nodes))
            hops: Sequence[int] = range(len(walk))
            if self._has_side_nodes:  # such a node has the datapath id of its switch
                hops = list(accumulate(map(ne, walk, walk[1:]), initial=0))
                walk = [dpid for dpid, _ in groupby(walk)]
            stops = []
            for name, hop in planned_stops:
                instance = instances[name]
                real = self.real.get(name) or self.name(instance, instances)
                stops.append(_live_stop(real, real_function[instance.function], hops[hop]))
            routes.append(LiveRoute(share, tuple(walk), tuple(stops)))
        return tuple(routes)

    def with_side_nodes(self, walk: Sequence[int], like: Sequence[str]) -> list[str]:
        """A walk as nodes. It steps aside to instances at the same hops as another of its length does."""
        if not self._has_side_nodes:
            return list(map(switch_id, walk))
        switches = list(map(dpid_of, like))
        hops = accumulate(map(ne, switches, switches[1:]), initial=0)
        return [node if dpid_of(node) == walk[hop] else switch_id(walk[hop]) for node, hop in zip(like, hops)]

    def match_up(self, plan: Plan, former: Sequence[Route]) -> Translator:
        """A translator for a new plan that leaves as many flows as it can on the instances that they have."""
        crossed: dict[str, set[str]] = defaultdict(set)
        for route in former:
            crossed[route.demand].update(stop.instance for stop in route.stops)
        instances = {instance.id: instance for instance in plan.instances}
        shared: Counter[tuple[str, str]] = Counter()
        for route in plan.routes:
            for new in (instances[stop.instance] for stop in route.stops):
                for old in map(self.instances.__getitem__, sorted(crossed[route.demand])):
                    if (old.function, old.node) == (new.function, new.node):
                        shared[new.id, old.id] += 1
        # One that shares no flow is better than a new one, and its id may be from before its switch's name.
        at_place = defaultdict(list)
        for old in self.instances.values():
            at_place[old.function, old.node].append(old.id)
        spare = ((new.id, old) for new in plan.instances for old in at_place[new.function, new.node])
        matched = Translator(self.snapshot)
        for new_id, old_id in (*(pair for pair, _ in shared.most_common()), *spare):
            if new_id not in matched.real and self.real[old_id] not in matched._in_plan:
                matched._bind(new_id, self.real[old_id])
        return matched

    def with_real_names(self, plan: Plan) -> Plan:
        instances = {instance.id: instance for instance in plan.instances}
        return renamed(plan, {each.id: self.name(each, instances) for each in plan.instances})


def renamed(
    plan: Plan, names: Mapping[str, str], paced: Callable[[Iterable[Route]], Iterable[Route]] = iter
) -> Plan:
    """The plan with other ids for its instances."""
    instances = [each.model_copy(update={"id": names[each.id]}) for each in plan.instances]
    routes = [
        route.model_copy(update={"stops": [Stop(instance=names[s.instance], hop=s.hop) for s in route.stops]})
        for route in paced(plan.routes)
    ]
    return plan.model_copy(update={"instances": instances, "routes": routes})
