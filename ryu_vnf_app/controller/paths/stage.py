"""Keeps each flow's rendered path in line with its routes, and goes back to the old one if it is refused."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterator
from itertools import chain, islice, product
from typing import Callable, NamedTuple, Optional

from ryu_vnf_app.controller.inventory.pool import Pool
from ryu_vnf_app.controller.paths.arp import resolution_path
from ryu_vnf_app.controller.paths.compiler import PathCompiler
from ryu_vnf_app.controller.paths.directions import directions_of
from ryu_vnf_app.controller.paths.walks import NotYet
from ryu_vnf_app.controller.traffic.flows import Flow, Rendering, instances_of
from ryu_vnf_app.controller.traffic.metering import Counted
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.network.hosts import HostKey
from ryu_vnf_app.steering.classes import CLASSES, class_of
from ryu_vnf_app.steering.desired import Place
from ryu_vnf_app.steering.labels import OutOfLabels
from ryu_vnf_app.steering.rendered_paths import RenderedPath
from ryu_vnf_app.steering.rules import COUNTED, OPPOSITE, REPLY, SPLIT, Rule
from ryu_vnf_app.steering.ruleset import Compiled, MustWait, Ruleset, TableFull, rules_needed, switches_of

_LONGEST_RETRY_S = 30
_RESOLUTION_DELAY_S = 0.3  # lets the first flow of a new host go first
_RESOLUTION_PERIOD_S = 5
_Resolution = tuple[int, HostKey]


class _Former(NamedTuple):
    compiled: Optional[Compiled]
    steered: Rendering


class PathStage:
    def __init__(self, world: World, pool: Pool, rules: Ruleset, confirmed: Callable[[Flow], None]) -> None:
        self._world, self._pool, self._rules, self._confirmed = world, pool, rules, confirmed
        self._router = PathCompiler(world, pool)
        self.counted: dict[Place, Counted] = {}  # the rules whose counters give rates
        self.unplanned_rules: Counter[int] = (
            Counter()
        )  # at most, by switch, for rendered paths that no plan knows of
        self._review: dict[Flow, None] = {}
        self._waiting: dict[Flow, None] = {}
        self._former: dict[
            Flow, _Former
        ] = {}  # of the rendered paths that changed since the last confirmed update
        self._resolutions: set[_Resolution] = set()
        self._resolutions_due: dict[_Resolution, None] = {}
        self._hosts_seen = -1
        self._resolve_at = 0.0
        self._style = 0
        self._style_of: dict[Hashable, int] = {}

    @property
    def busy(self) -> bool:
        flows = self._world.flows
        return bool(flows.changed or flows.removed or self._review or self._resolutions_due)

    @property
    def unconfirmed(self) -> bool:
        return bool(self._former)

    @property
    def reviewing(self) -> bool:
        return bool(self._review or self._resolutions_due or self._world.flows.removed)

    def review_all(self, restyle: bool = False) -> None:
        """`restyle`: the same rendered path would now give other rules."""
        self._style += restyle
        self._review.update(dict.fromkeys(self._world.flows.by_id.values()))
        self._choose_resolutions(renew=True)

    def review_multicast(self) -> None:
        self._review.update(self._world.flows.multicast)

    def retry_waiting(self) -> None:
        ready = [flow for flow in self._waiting if flow.retry_at <= self._world.now]
        for flow in ready:
            del self._waiting[flow]
        self._review.update(dict.fromkeys(ready))

    def tick(self) -> None:
        world = self._world
        self.retry_waiting()
        if world.hosts.version != self._hosts_seen:
            self._resolve_at = min(self._resolve_at, world.now + _RESOLUTION_DELAY_S)
        if world.now >= self._resolve_at:
            self._choose_resolutions(renew=world.hosts.version != self._hosts_seen)

    def _resolution_pairs(self) -> Iterator[_Resolution]:
        world = self._world
        hosts = [key for key, host in world.hosts.by_key.items() if host.addresses]
        edges = {host.at.dpid for host in world.hosts.by_key.values()}
        if len(hosts) * len(edges) <= world.config.limits.resolution_lanes:
            yield from product(sorted(edges), hosts)
            return
        for flow in world.flows.by_id.values():  # too many to join all: those that talk come first
            yield from ((flow.src.dpid, flow.key.dst), (flow.dst.dpid, flow.key.src))

    def _choose_resolutions(self, renew: bool) -> None:
        world, chosen = self._world, dict[_Resolution, None]()
        for pair in self._resolution_pairs():
            if len(chosen) >= world.config.limits.resolution_lanes:
                break
            chosen[pair] = None
        due = [pair for pair in chosen if renew or pair not in self._rules.rendered_paths]
        self._resolutions_due.update(dict.fromkeys([*(self._resolutions - chosen.keys()), *due]))
        self._resolutions, self._hosts_seen = set(chosen), world.hosts.version
        self._resolve_at = world.now + _RESOLUTION_PERIOD_S

    def advance(self, forget: Callable[[Flow], None]) -> None:
        """Sets some of the rendered paths that are due. No update may be under way."""
        flows, pace = self._world.flows, self._world.pace
        for flow in pace.drain(flows.removed):
            self._set(flow, (), Rendering())
            for queue in (self._review, self._waiting, self._former):
                queue.pop(flow, None)
            forget(flow)
        if flows.removed:  # a new flow may have the classifier rules of one that is still to go
            return
        for flow in chain(pace.drain(flows.changed, slices=3), pace.drain(self._review)):
            if flow in flows and not flows.removed:
                self._steer(flow)
            elif flow in flows:
                self._review[flow] = None
                return
        for pair in islice(pace.drain(self._resolutions_due), 1 if flows.changed else None):
            self._resolve(pair)

    def _resolve(self, pair: _Resolution) -> None:
        host = self._world.hosts.by_key.get(pair[1])
        rendered = resolution_path(self._world, pair[0], host) if host and pair in self._resolutions else ()
        rules = self._rules
        if pair not in rules.rendered_paths:  # a small table is kept mostly for flows
            limits = ((dpid, rules.abilities[dpid].max_rules) for dpid in switches_of(rendered))
            if any(
                limit is not None and 2 * rules.desired.rule_counts[dpid] >= limit for dpid, limit in limits
            ):
                return
        try:
            self._set_path(pair, rendered, planned=False)
        except (OutOfLabels, TableFull):
            self._set_path(pair, (), planned=False)

    def _set_path(self, name: Hashable, rendered: RenderedPath, planned: bool) -> bool:
        old = self._rules.rendered_paths.get(name)
        if rendered == (old.rendered if old else ()) and self._style_of.get(name, self._style) == self._style:
            return False
        self._rules.set_path(name, rendered)
        self._note_path(name, old, planned)
        return True

    def _note_path(self, name: Hashable, old: Compiled | None, planned: bool) -> None:
        new = self._rules.rendered_paths.get(name)
        self._style_of[name] = self._style
        if new is None:
            del self._style_of[name]
        for compiled, count in ((old, self.unplanned_rules.subtract), (new, self.unplanned_rules.update)):
            rules = tuple(
                rule for rule in (compiled.rendered if compiled else ()) if not planned or rule.cookie & SPLIT
            )
            if rules:
                count(rules_needed(rules))
        if isinstance(name, Flow):
            for place, *_ in _counted(old):
                if self.counted.get(place, (None,))[0] is name:
                    del self.counted[place]
            self.counted.update((place, (name, back, number)) for place, back, number in _counted(new))

    def _record(self, flow: Flow, steered: Rendering) -> None:
        self._pool.count_flows(instances_of(steered.routes), 1)
        self._pool.count_flows(instances_of(flow.steered.routes), -1)
        flow.steered = steered
        if steered.routes:  # they outlast a wait, so that connections return to their stateful instances
            routes = steered.split.routes if steered.split else (0,) * CLASSES
            flow.class_routes = tuple(steered.routes[route] for route in routes)
        flow.state = "steered" if steered.paths else "dropped" if steered.directions else "pending"

    def _set(self, flow: Flow, rendered: RenderedPath, steered: Rendering) -> None:
        former = _Former(self._rules.rendered_paths.get(flow), flow.steered)
        if self._set_path(flow, rendered, _is_in_plan(flow)) or steered != flow.steered:
            # Only a rendered path for the same packets and the same chain can be gone back to.
            same = bool(rendered) and steered.directions == flow.steered.directions
            self._former[flow] = self._former.get(flow, former) if same else _Former(None, Rendering())
            flow.confirmed &= same and bool(former.steered.paths) and bool(steered.paths)
            self._record(flow, steered)
        elif not flow.confirmed and flow.state != "pending":
            self._former.setdefault(flow, former)

    def _steer(self, flow: Flow) -> None:
        world, router = self._world, self._router
        directions = directions_of(world, flow)
        if not directions or directions[0].reply:
            world.flows.remove(flow)
            return
        self._waiting.pop(flow, None)
        try:
            routes = router.routes(flow)
            if routes is None:
                raise NotYet("it is being planned")
            if world.now < flow.retry_at:
                raise NotYet(flow.obstacle)
            if routes:
                self._set(flow, *router.open(flow, directions, routes))
            else:
                world.flows.link(flow, None)
                self._set(flow, router.closed(flow, directions), Rendering(directions))
            flow.obstacle = None
        except MustWait as wait:
            self._wait(flow, str(wait), not wait.for_own_rules and router.still_safe(flow, directions))
        except (OutOfLabels, TableFull) as error:
            kind, name = (
                "labels" if isinstance(error, OutOfLabels) else "table-full",
                world.switch_name(error.dpid),
            )
            world.journal.alarm(kind, name, str(error), world.now + _LONGEST_RETRY_S)
            self._back_off(flow)
            self._wait(flow, str(error), router.still_safe(flow, directions))
        except NotYet as cause:
            self._wait(flow, str(cause), router.still_safe(flow, directions))

    def _wait(self, flow: Flow, obstacle: str, keep: bool) -> None:
        flow.obstacle, self._waiting[flow] = obstacle, None
        if not keep:
            self._set(flow, (), Rendering())

    def _back_off(self, flow: Flow) -> None:
        flow.retry_at = self._world.now + min(_LONGEST_RETRY_S, 2 ** min(flow.refusals, 5))
        flow.refusals += 1

    def confirm(self) -> None:
        """The switches hold every rendered path that has been set."""
        former, self._former = self._former, {}
        for flow in former:
            flow.confirmed = flow.state != "pending"
            if flow.confirmed:
                flow.refusals *= flow.obstacle is not None
                self._confirmed(flow)
                self._world.flows.changed.update(dict.fromkeys(c for c in flow.clients if c in self._waiting))

    def roll_back(self, switches: set[int]) -> None:
        """Returns each flow to its former path. Those that needed one of `switches` wait before a retry."""
        for name in [name for name in self._resolutions if name in self._rules.rendered_paths]:
            if switches & switches_of(self._rules.rendered_paths[name].rendered):
                self._set_path(name, (), planned=False)
        for flow, former in list(self._former.items()):
            tried = self._rules.rendered_paths.get(flow)
            if tried is None or not flow.steered.paths:
                continue
            if not self._router.still_safe(flow, former.steered.directions, former.steered):
                former = _Former(None, Rendering())
            self._rules.restore(flow, former.compiled)
            self._note_path(flow, tried, _is_in_plan(flow))
            self._record(flow, former.steered)
            self._former[flow], self._waiting[flow] = former, None
            flow.confirmed &= flow.state == "steered"
            if former.steered.routes and flow.is_planned:
                flow.routes = former.steered.routes
            if switches & switches_of(tried.rendered):
                self._back_off(flow)
                flow.obstacle = "a switch refused its rules"


def _is_in_plan(flow: Flow) -> bool:
    """Whether the plan counts its rules. That must not change while the flow lives."""
    return flow.policy is not None and flow.key.routed is None and not flow.is_multicast


def _counted(compiled: Compiled | None) -> Iterator[tuple[Place, bool, int]]:
    for dpid, rule in compiled.entries if compiled else ():
        if isinstance(rule, Rule) and rule.cookie & COUNTED:
            backwards = bool(rule.cookie & REPLY) != bool(rule.cookie & OPPOSITE)
            yield (dpid, rule.key), backwards, class_of(rule.match) if rule.cookie & SPLIT else 0
