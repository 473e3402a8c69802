"""Between courses, over real switches and instances, and the routes of a plan."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Container, Iterable, Mapping, Sequence
from itertools import count

from ryu_vnf_app.controller.flows import Call, Course, Courses
from ryu_vnf_app.controller.ground import Ground, Need, dpid_of
from ryu_vnf_app.model import Instance, Plan, Route, Stop
from ryu_vnf_app.model.wiring import switch_id

_NOWHERE = "-"  # the node of an instance that is gone: no fitter can open it, but it tells the function


class Translator:
    """Keeps which real instance each instance of a plan stands for."""

    def __init__(self, ground: Ground) -> None:
        self.ground = ground
        self.instances: dict[str, Instance] = {}  # those that courses have named, by their id in the plan
        self.real: dict[str, str] = {}
        self._in_plan: dict[str, str] = {}
        self._fixed_at: dict[tuple[str, str], list[str]] = defaultdict(list)
        for name, place in ground.fixed.items():
            self._fixed_at[place].append(name)

    def _bind(self, plan_id: str, name: str) -> None:
        self.real.pop(self._in_plan.get(name, ""), None)
        self.real[plan_id], self._in_plan[name] = name, plan_id

    def _instance(self, call: Call | None, function: str, node: str) -> Instance:
        ground = self.ground
        if call is not None and call.instance not in ground.excluded:
            place = ground.fixed.get(call.instance, (call.function, node))
            if (
                place[0] == function
                and place[1][:16] == node
                and (call.instance in ground.fixed or place not in self._fixed_at)
            ):
                if call.instance not in self._in_plan:
                    self._bind(f"@{call.instance}", call.instance)
                plan_id = self._in_plan[call.instance]
                if plan_id not in self.instances:
                    self.instances[plan_id] = Instance(id=plan_id, function=function, node=place[1])
                return self.instances[plan_id]
        gone = Instance(id=f"gone:{function}", function=function, node=_NOWHERE)
        return self.instances.setdefault(gone.id, gone)

    def routes(self, need: Need, courses: Courses) -> list[Route]:
        """Courses as routes of this need. They will not fit where its chain or instances have changed."""
        routes = []
        for course in courses:
            walk: list[str] = []
            stops: list[Stop] = []
            asked = [self.ground.real_function[name] for name in need.chain]
            calls = [call for call in course.calls if call.function in asked]
            done = 0  # switches of the course that are in the walk
            for function, real in zip(need.chain, asked):
                call = next((call for call in calls if call.function == real), None)
                hop = max(done - 1, 0 if call is None else call.hop)
                if call is not None:
                    calls.remove(call)
                walk += map(switch_id, course.walk[done : hop + 1])
                done = hop + 1
                instance = self._instance(
                    call, function, switch_id(course.walk[hop if call is None else call.hop])
                )
                beside = instance.node.endswith("/wired")
                stops.append(Stop(instance=instance.id, hop=len(walk) - (not beside)))
                if beside:
                    walk += [instance.node, walk[-1]]
            walk += map(switch_id, course.walk[done:])
            routes.append(Route(demand=need.id, share=course.share, walk=walk, stops=stops))
        return routes

    def name(self, instance: Instance, present: Container[str]) -> str:
        """The real instance for one of the plan: one that no other `present` instance stands for."""
        if instance.id not in self.real:
            fixed = self._fixed_at.get((instance.function, instance.node))
            stem = f"{instance.function[:100]}-{dpid_of(instance.node):x}"
            for name in fixed or (f"{stem}-{number}" for number in count(1)):
                taken = name in self.ground.excluded or (not fixed and name in self.ground.fixed)
                if not taken and self._in_plan.get(name) not in present:
                    self._bind(instance.id, name)
                    break
        return self.real[instance.id]

    def courses(self, routes: Iterable[Route], instances: Mapping[str, Instance]) -> Courses:
        courses = []
        for route in routes:
            walk: list[int] = []
            hops = []
            for dpid in map(dpid_of, route.walk):
                if walk[-1:] != [dpid]:
                    walk.append(dpid)
                hops.append(len(walk) - 1)
            calls = []
            for stop in route.stops:
                instance = instances[stop.instance]
                function = self.ground.real_function[instance.function]
                calls.append(Call(self.name(instance, instances), function, hops[stop.hop]))
            courses.append(Course(route.share, tuple(walk), tuple(calls)))
        return tuple(courses)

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
        matched = Translator(self.ground)
        for (new_id, old_id), _ in shared.most_common():
            if new_id not in matched.real and self.real[old_id] not in matched._in_plan:
                matched._bind(new_id, self.real[old_id])
        return matched

    def with_real_names(self, plan: Plan) -> Plan:
        instances = {instance.id: instance for instance in plan.instances}
        names = {each.id: self.name(each, instances) for each in plan.instances}
        renamed = [each.model_copy(update={"id": names[each.id]}) for each in plan.instances]
        routes = [
            route.model_copy(
                update={"stops": [Stop(instance=names[s.instance], hop=s.hop) for s in route.stops]}
            )
            for route in plan.routes
        ]
        return plan.model_copy(update={"instances": renamed, "routes": routes})
