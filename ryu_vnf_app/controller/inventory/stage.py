"""The first stage. Events only note what was seen; `refresh` judges it, and says what has changed."""

from __future__ import annotations

from ryu_vnf_app.controller.inventory.alarms import check_equipment
from ryu_vnf_app.controller.inventory.changes import Changes
from ryu_vnf_app.controller.inventory.discovery import Discovery
from ryu_vnf_app.controller.inventory.membership import Membership
from ryu_vnf_app.controller.inventory.pool import Pool
from ryu_vnf_app.controller.inventory.standbys import choose_standbys
from ryu_vnf_app.controller.inventory.upgrades import Upgrades
from ryu_vnf_app.controller.outside import Background, Wire
from ryu_vnf_app.controller.policy_book import PolicyBook
from ryu_vnf_app.controller.world import LiveInstance, World
from ryu_vnf_app.model.wiring import Abilities, Endpoint
from ryu_vnf_app.steering.dataplane import Dataplane


def _standby_of(instance: LiveInstance) -> object:
    standby = instance.standby
    return standby and (standby.id, standby.dpid, standby.ports, standby.macs)


class Inventory:
    """Switches, links and instances."""

    def __init__(
        self, world: World, wire: Wire, dataplane: Dataplane, pool: Pool, background: Background
    ) -> None:
        self._world, self.pool, self._upgrades = world, pool, Upgrades(world, pool, background)
        self.discovery = Discovery(world, wire)
        self.membership = Membership(world, wire, dataplane, self.discovery)
        self.audits, self.keepalive = self.membership.audits, self.membership.keepalive
        self.abilities: dict[int, Abilities] = {}
        self._link_costs: dict[Endpoint, tuple[Endpoint, float]] = {}  # of those in use, by either end
        self._instance_states: dict[str, object] = {}
        self._methods = False, False, False
        self._judged_book: PolicyBook | None = world.book  # None: it counts as another in all

    @property
    def due(self) -> bool:
        """Whether there has been an event since `refresh`."""
        return self._world.needs_refresh

    def configure(self, book: PolicyBook) -> None:
        world = self._world
        if (book.config.labels, book.config.limits.host_mtu) != (
            world.config.labels,
            world.config.limits.host_mtu,
        ):
            for link in world.topology.all_links():
                link.carried, link.full_frames_tried = {}, 0
        world.book, world.grace.seconds = book, book.config.timers.in_flight_s
        self.pool.failures.forgive_former_revisions()
        self.membership.reconfigure()
        world.needs_refresh = True

    def report_everything(self) -> None:
        """Makes the next refresh look like a new configuration."""
        self._world.needs_refresh, self._judged_book = True, None

    def tick(self, clean_before: float) -> None:
        """`clean_before`: no rule leads to an instance that lost its last flow before then."""
        self.membership.tick()
        self.discovery.tick()
        if self._world.ready and not self.due:
            self._upgrades.tick()
        self.pool.tick(clean_before)

    def raise_alarms(self) -> None:
        check_equipment(self._world, self.discovery)

    def refresh(self) -> Changes:
        world, topology = self._world, self._world.topology
        self.membership.judge()
        self.pool.refresh()
        self.discovery.declare_ports()
        for link in topology.refresh(world.now, world.config.timers.probe_s):
            world.journal.counters["link_failures"] += not link.up
        choose_standbys(world)
        world.needs_refresh = False
        world.switch_macs = {
            port.description.mac for each in topology.switches.values() for port in each.ports.values()
        }
        book, former, self._judged_book = world.book, self._judged_book, world.book
        policies = None if former is None else book.policies_changed_since(former)
        equipment = *self._changed_links(), self._changed_instances(), self._changed_abilities()
        return Changes(*equipment, configuration=book is not former, policies=policies)

    def failed_ports(self) -> set[Endpoint]:
        """Of the instances whose standbys are to take over."""
        failed = (each for each in self._world.instances.values() if each.standby and not each.works)
        return {Endpoint(each.dpid or 0, port) for each in failed for port in each.ports}

    def _changed_links(self) -> tuple[frozenset[Endpoint], frozenset[Endpoint]]:
        topology, before = self._world.topology, self._link_costs
        cables = (cable for each in topology.cables.values() for cable in each)
        now = self._link_costs = {out: (far, topology.links[out].cost) for out, far in cables}
        lost, gained = before.items() - now.items(), now.items() - before.items()
        return frozenset(end for end, _ in lost), frozenset(end for end, _ in gained)

    def _changed_instances(self) -> frozenset[str]:
        before = self._instance_states
        now = self._instance_states = {
            each.id: (
                each.function,
                each.dpid,
                each.ports,
                each.macs,
                each.works,
                each.retired,
                _standby_of(each),
            )
            for each in self._world.instances.values()
        }
        return frozenset(name for name in before.keys() | now.keys() if before.get(name) != now.get(name))

    def _changed_abilities(self) -> bool:
        topology, before, methods = self._world.topology, self.abilities, self._methods
        self.abilities = {dpid: switch.abilities for dpid, switch in topology.switches.items()}
        self._methods = topology.can_mask_ports, topology.has_small_table, topology.can_select
        return methods != self._methods or any(self.abilities[dpid] != old for dpid, old in before.items())
