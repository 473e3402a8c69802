"""Finds the connections that a new configuration cuts, so that each cut gets its event."""

from __future__ import annotations

from collections.abc import Mapping

from ryu_vnf_app.controller.bindings.table import Binding
from ryu_vnf_app.controller.nat.addresses import Lease
from ryu_vnf_app.controller.policy_book import PolicyBook
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.model.wiring import mac_text


def report_new_translation(world: World, former: PolicyBook) -> None:
    """A server would see other addresses, even if the function's state is handed over."""
    for binding in world.bindings.all:
        function = binding.bundle.role.function
        translates = function in world.book.slots
        for holder in binding.bundle.holders[:1] if translates != (function in former.slots) else ():
            instance = world.instances.get(holder.instance)
            survives = instance is not None and (instance.hands_over or instance.appliance is not None)
            if survives or function not in world.book.stateful:  # or else its instance's end is reported
                cause = "its function now translates" if translates else "its function translates no more"
                world.cuts.of_bindings(holder.instance, cause, [binding])


def report_untaken(world: World, taken: Mapping[Binding, Mapping[Lease, tuple[str, ...]]]) -> None:
    """Translated connections cannot go on once no policy takes them through their NAT."""
    for binding, leases in taken.items():
        present, function = world.addresses.leases.get(binding, {}), binding.bundle.role.function
        for name in {name for lease in leases if present.get(lease) == () for name in leases[lease]}:
            policy = world.book.policies.get(name)
            # One that has lost the NAT is reported with the other changes of chains.
            if (policy is None or function in policy.chain) and binding.may_have_connections:
                cause = f"no policy takes them through {function} any more"
                world.cuts.add(f"policy {name}", cause, [(str(binding), None)])


def report_new_chains(world: World, former: PolicyBook) -> None:
    """A stateful function knows nothing of the connections that were open before they crossed it."""
    before = former.config.functions
    turned_stateful = {
        name
        for name in (world.book.stateful - former.stateful) & before.keys()
        if name in world.book.slots or before[name].run != world.config.functions[name].run
    }
    for flow in (*world.flows.by_id.values(), *world.flows.removed):
        old, new = (book.policies.get(flow.key.policy or "") for book in (former, world.book))
        if old is None or flow.kind == "from-nat" or not flow.path.rendering.paths:
            continue
        chain = new.chain if new is not None else []
        unknowing = (world.book.stateful - set(old.chain)) | turned_stateful
        gained = [name for name in chain if name in unknowing]
        lost = [name for name in old.chain if name in former.slots and name not in chain]
        if new is not None and (gained or lost):
            cause = f"its chain now has {gained[0]}" if gained else f"its chain no longer has {lost[0]}"
            cause = f"{gained[0]} now keeps state" if gained and gained[0] in old.chain else cause
            client = flow.key.addresses[0] if flow.key.addresses else world.hosts.by_key.get(flow.key.src)
            world.cuts.add(f"policy {old.name}", cause, [(str(client or mac_text(flow.key.src.mac)), None)])
