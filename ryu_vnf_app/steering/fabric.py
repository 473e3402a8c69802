"""The label rules and groups that carry segments across the links. Paths share them, and count their uses."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from collections.abc import Set as AbstractSet

from ryu_vnf_app.model.wiring import Abilities, Endpoint
from ryu_vnf_app.steering.desired import Desired, Place
from ryu_vnf_app.steering.entries import Entry
from ryu_vnf_app.steering.forwarding import Forwarding, Leaving, link_of
from ryu_vnf_app.steering.labels import Encapsulation, Hop, LabelBook
from ryu_vnf_app.steering.parts import Arrival, NextHop, Part
from ryu_vnf_app.steering.rendered_paths import Segment

_SPARE_ENTRANCES = 500


class _Built:
    __slots__ = ("confirmed_in", "dpid", "entry", "is_rerouted", "needs", "users")

    def __init__(self, dpid: int, entry: Entry | None, needs: Iterable[Part]) -> None:
        self.dpid, self.entry, self.needs, self.users = dpid, entry, tuple(needs), 1
        self.is_rerouted = False
        self.confirmed_in = -1  # the era in which it was found installed, with all that it needs


def _way_out(part: Part) -> Endpoint | None:
    """The link or the instance's port that a part sends to, if a failure there changes it."""
    if isinstance(part, NextHop):
        return link_of(part.hop)
    if isinstance(part, Arrival):
        hop = part.label.hop
        return link_of(hop) if isinstance(hop, Hop) and hop.protected and hop.onward is not None else None
    return part.link


class Fabric:
    """Builds each part when a first path holds it, and takes it away when the last lets go."""

    def __init__(
        self, desired: Desired, labels: LabelBook, forwarding: Forwarding, abilities: Mapping[int, Abilities]
    ) -> None:
        self._desired, self._labels, self._abilities = desired, labels, abilities
        self.forwarding = forwarding
        self._built: dict[Part, _Built] = {}
        self._sending_to: dict[Endpoint, dict[Part, None]] = defaultdict(dict)
        self._with_standbys: dict[Part, None] = {}
        self._outdated: dict[Part, None] = {}  # their second ways, which carry nothing yet
        self._failed: AbstractSet[Endpoint] = frozenset()
        self._era = 0
        self._entrances: dict[object, Leaving] = {}

    def enter(
        self, segment: Segment, encap: Encapsulation, in_port: int | None, shared: bool, may_fail_over: bool
    ) -> Leaving:
        """Sends an unlabelled packet along a segment. See `Forwarding.enter`."""
        first, trunks = segment[0], self.forwarding.detours.last_peers
        # Most ports have no bearing on the actions, so the rules at all of a switch's hosts share them.
        if not (in_port == first.out_port or in_port in first.taps or (first.dpid, in_port) in trunks):
            in_port = None
        question = segment, encap, in_port, shared, may_fail_over
        known = self._entrances.get(question)
        # A label or a next hop that is in use keeps its number, and so do those that follow it.
        if known is None or (known[1] and known[1][0] not in self._built):
            if len(self._entrances) > len(self._built) + _SPARE_ENTRANCES:  # most are no longer in use
                self._entrances.clear()
            hop = self._labels.first_hop(segment, encap)
            known = self._entrances[question] = self.forwarding.enter(hop, in_port, shared, may_fail_over)
        return known

    def hold(self, parts: Iterable[Part]) -> None:
        pending = list(parts)
        while pending:
            part = pending.pop()
            built = self._built.get(part)
            if built is not None:
                built.users += 1
                continue
            built = self._built[part] = _Built(*self.forwarding.build(part))
            if built.entry is not None:
                self._desired.hold(built.dpid, built.entry, part)
            if (way_out := _way_out(part)) is not None:
                self._sending_to[way_out][part] = None
            if isinstance(part, Arrival):
                self._labels.use(part.label, 1)
            elif isinstance(part, NextHop):
                self._use(part, True)
            pending += built.needs

    def release(self, parts: Iterable[Part]) -> None:
        pending = list(parts)
        while pending:
            part = pending.pop()
            built = self._built[part]
            built.users -= 1
            if built.users:
                continue
            del self._built[part]
            if built.entry is not None:
                self._desired.release(built.dpid, built.entry, part)
            if (way_out := _way_out(part)) is not None:
                del self._sending_to[way_out][part]
                if not self._sending_to[way_out]:
                    del self._sending_to[way_out]
            if isinstance(part, Arrival):
                self._labels.use(part.label, -1)
            elif isinstance(part, NextHop):
                self._use(part, False)
            pending += built.needs

    def _use(self, next_hop: NextHop, in_use: bool) -> None:
        self.forwarding.next_hops.use(next_hop, in_use)
        if next_hop.hop.onward is None and in_use:
            self._with_standbys[next_hop] = None
        else:
            self._with_standbys.pop(next_hop, None)

    def awaited_by(self, part: Part, is_installed: Callable[[int, Entry], bool]) -> list[Place]:
        """The entries that the switches must hold before a part's own is replaced.

        One whose way has failed waits for none: it loses its packets meanwhile, and no order makes a loop.
        """
        built = self._built[part]
        return [] if built.is_rerouted else self.unconfirmed(built.needs, is_installed)

    def unconfirmed(self, parts: Iterable[Part], is_installed: Callable[[int, Entry], bool]) -> list[Place]:
        """The entries of these parts, and of all that they lead to, that the switches do not hold yet."""
        pending, seen, missing = list(parts), set(), []
        while pending:
            built = self._built[pending.pop()]
            if built.confirmed_in != self._era and built not in seen:
                seen.add(built)
                pending += built.needs
                if built.entry is not None and not is_installed(built.dpid, built.entry):
                    missing.append((built.dpid, built.entry.key))
        for built in () if missing else seen:
            built.confirmed_in = self._era
        return missing

    def forget_confirmations(self) -> None:
        """For when an entry that was found installed may no longer be."""
        self._era += 1

    def follow(self, peers: Mapping[Endpoint, Endpoint], failed: AbstractSet[Endpoint]) -> list[Place]:
        """Takes the working links, each in both directions, and the ports of the instances that have failed.

        Gives another way to each part whose own has failed, and returns the entries that this changes. All
        else waits for `renew`.
        """
        detours, former = self.forwarding.detours, self.forwarding.detours.peers
        cramped = {dpid for dpid, ability in self._abilities.items() if ability.has_small_table}
        outdated = detours.set_links(peers, cramped)
        self._labels.peers, self.forwarding.failed = peers, failed
        if peers == former and failed == self._failed and not outdated:
            return []
        outdated.update(end for end, _ in peers.items() ^ former.items())
        outdated.update(self._failed - failed)
        self._failed = failed
        self._outdated.update(self._parts_sending_to(outdated))
        if peers != former:
            self._outdated.update(self._with_standbys)
        trunks, joined = detours.last_peers, {end.dpid for end in peers}
        lost = (
            e
            for e in self._sending_to
            if e in failed or (e in trunks and e not in peers and e.dpid in joined)
        )
        return self._rebuild(self._parts_sending_to(lost), is_rerouted=True)

    def _parts_sending_to(self, ends: Iterable[Endpoint]) -> dict[Part, None]:
        return {part: None for end in sorted(ends) for part in self._sending_to.get(end, ())}

    def renew(self) -> None:
        """Brings detours and ways to standbys up to date, and goes back to links that have returned."""
        outdated, self._outdated = self._outdated, {}
        self._rebuild(outdated)

    def _rebuild(self, parts: Iterable[Part], is_rerouted: bool = False) -> list[Place]:
        changed, unneeded = [], list[Part]()
        for part in list(parts):
            self._outdated.pop(part, None)
            old = self._built.get(part)
            if old is None:
                continue
            new = _Built(*self.forwarding.build(part))
            if (new.entry, new.needs) == (old.entry, old.needs):
                continue
            self.forget_confirmations()
            new.users, new.is_rerouted, self._built[part] = old.users, is_rerouted, new
            if new.entry is not None and old.entry is not None:
                self._desired.hold(new.dpid, new.entry, part)
                self._desired.release(old.dpid, old.entry, part)
                changed.append((new.dpid, new.entry.key))
            self.hold(new.needs)
            unneeded += old.needs
        self.release(unneeded)
        return changed

    def rebuild_all(self) -> None:
        """For when the switches' abilities or the kind of label have changed."""
        self.forwarding.detours.forget()
        self._entrances.clear()
        self._rebuild(self._built)
