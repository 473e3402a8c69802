"""The timed work on a NAT's addresses: ending connections that clash, and letting new users in."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from ipaddress import IPv4Address

from ryu_vnf_app.controller.bindings import bundles
from ryu_vnf_app.controller.bindings.selections import known_prefixes
from ryu_vnf_app.controller.inventory.pool import Pool
from ryu_vnf_app.controller.nat import leasing, sharing, sides
from ryu_vnf_app.controller.nat.addresses import Clash
from ryu_vnf_app.controller.outside import Background
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.model.config.programs import FirewallRule
from ryu_vnf_app.vnf.driver import Connections, Selection

_RETRY_S = _SWEEP_S = 2


class AddressUpkeep:
    def __init__(self, world: World, pool: Pool, background: Background) -> None:
        self._world, self._pool, self._background = world, pool, background
        self._swept_at = 0.0

    def tick(self, clean_before: float) -> None:
        """`clean_before`: the rules that were released before then have left the switches."""
        world, addresses = self._world, self._world.addresses
        leasing.review(world)
        everywhere = world.now >= self._swept_at + _SWEEP_S
        self._swept_at = world.now if everywhere else self._swept_at
        addresses.vlans.expire(world.flows, world.now, clean_before, everywhere)
        for use in list(addresses.uses.values()):
            if use.changed_at is not None:
                use.ending = [flow for flow in use.ending if flow in world.flows.removed]
                if use.ending:
                    use.changed_at = world.now
                elif use.changed_at < clean_before:
                    use.changed_at, use.waiting = None, set()
            elif use.bundle is None and not use.users:
                del addresses.uses[use.address]
        if addresses.clashes:
            self._end_clashes(clean_before)
        self._follow_moves()

    def _follow_moves(self) -> None:
        """No client's flow takes that of an older address along."""
        world = self._world
        for bundle in world.bindings.in_transit:
            for flow in (each for each in sides.flows_behind(world, bundle) if not each.clients):
                nat = sides.holder_of(world, world.book.translated[flow.key.src.mac])
                if nat is not None and nat.works and flow.policy is not None:
                    sides.open_behind(world, nat, flow.policy, flow.key, flow.dst)

    def _end_clashes(self, clean_before: float) -> None:
        """Their flows must have stopped first, or the connections would be opened again."""
        world, clashes = self._world, self._world.addresses.clashes
        due = defaultdict[tuple[str, IPv4Address, tuple[FirewallRule, ...]], list[Clash]](list)
        for clash in [each for of_binding in clashes.values() for each in of_binding]:
            bundle = clash.binding.bundle
            instance = world.instances.get(bundle.holders[0].instance) if bundle.holders else None
            steered = (
                f for f in clash.binding.flows if f.key.policy in clash.policies and f.path.rendering.paths
            )
            bundles.discard_copies(world, bundle)  # or else a failure would bring the connections back
            if clash.ended_at is not None:
                if world.grace.is_over(clash.ended_at):
                    clashes.discard(clash.binding, clash)
            elif clash.due_at is None or bundle in world.bindings.in_transit:
                continue
            elif not clash.due_at or any(steered):
                clash.due_at = world.now
            elif instance is None or instance.phase != "running":
                clash.ended_at = world.now
            elif clash.due_at < clean_before:
                clash.due_at = None
                due[instance.id, clash.address, clash.rules].append(clash)
        for (name, address, rules), group in due.items():
            clients = tuple(known_prefixes(world, (each.binding.client for each in group)))
            forget = self._pool.sites.driver_of(world.instances[name]).forget
            work = partial(forget, name, Selection(clients, (), address, rules))
            self._background(work, partial(self._forgotten, name, group))

    def _forgotten(self, name: str, group: list[Clash], result: list[Connections] | Exception) -> None:
        world, address = self._world, group[0].address
        if isinstance(result, Exception):
            message = f"{name} could not end connections of {address}, and their clients wait: {result}"
            world.journal.alarm("handover", name, message, world.now + 30)
        else:
            policies = ", ".join(sorted(group[0].policies))
            cause = f"policy {policies} now takes them, and their address {address} stands for another chain"
            world.cuts.of_connections(name, cause, result)
        for clash in group:
            bundle = clash.binding.bundle
            if (
                isinstance(result, Exception)
                or bundle in world.bindings.in_transit
                or not bundle.is_held_by(name)
            ):
                clash.due_at = world.now + _RETRY_S
            else:
                clash.ended_at = world.now

    def alarms(self) -> Iterator[tuple[str, str]]:
        policies = self._world.book.policies
        for use in self._world.addresses.uses.values():
            function = use.bundle.role.function if use.bundle else ""
            for name, treated in use.treated.items():
                own = sharing.rest_of(policies[name], function)
                if taps := [each for each in sharing.rest_of(treated, function) if each not in own]:
                    yield (
                        f"{name} at {use.address}",
                        f"traffic of policy {name} from {use.address} is also copied to {', '.join(taps)}, "
                        "while connections of a tapped policy have that address too. If that lasts, give "
                        f"{function} more addresses",
                    )
