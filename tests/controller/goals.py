"""Judges each write of a label rule or a group: no packet may loop, and a way may change but never its goal.

It follows the simulated tables through every bucket, so it covers all sets of failed ports at once.
"""

from typing import NamedTuple, Optional

from ryu_vnf_app.model.wiring import ETH_IPV4, Endpoint
from ryu_vnf_app.steering.entries import CONTROLLER, Group, Kind, Rule, values
from tests.controller.oracle import Violation

_LABELS = ("vlan_vid", "vlans_under", "mpls_label", "labels_under", "eth_type")


class _End(NamedTuple):
    """Where a packet may leave the fabric. `branch` has the ports that it took where a tree forks."""

    branch: tuple
    taps: tuple
    tags: tuple
    port: Endpoint
    role: Optional[tuple]  # of an instance's port that another instance may stand in for

    def is_as_good_as(self, old):
        return self[:3] == old[:3] and (self.port == old.port or self.role == old.role is not None)


class Goals:
    def __init__(self, net):
        self.net, self._goals = net, {}
        self.new_ways = 0

    def judge(self, switch, former, entry):
        """Call it when a switch has taken an entry in place of another. Either may be None."""
        if entry is None:
            self._goals.pop((switch.dpid, former.key), None)
        elif isinstance(entry, Rule) and entry.kind == Kind.LABEL:
            self.new_ways += former is not None
            if former is not None:
                self._follow(switch, former, is_new=(switch.dpid, entry.key) not in self._goals)
            self._follow(switch, entry, is_new=former is None)
        elif isinstance(entry, Rule):
            self._goals.pop((switch.dpid, entry.key), None)  # a flow's own rule may get another goal
        elif isinstance(entry, Group) and entry.type == "ff" and former is not None:
            self.new_ways += 1
            users = {rule.actions: rule for rule in switch.users_of[entry.id].values()}
            for rule in users.values():
                switch.table.put(former)
                self._follow(switch, rule, is_new=(switch.dpid, rule.key) not in self._goals)
                switch.table.put(entry)
                self._follow(switch, rule, is_new=False)

    def _follow(self, switch, rule, is_new):
        headers = {"in_port": 0, "eth_type": ETH_IPV4, **values(rule.match)}
        found, place = self._ends(switch, rule, headers, {}), (switch.dpid, rule.key)
        goal = set() if is_new else self._goals.get(place, set())
        # A multicast tree's branches may be installed one by one, and each has a goal of its own.
        known_branches = {old.branch for old in goal}
        for end in (each for each in found if each.branch in known_branches):
            if not any(map(end.is_as_good_as, goal)):
                raise Violation(f"at {self.net.now:.3f}, s{switch.dpid} {rule} leads to {end}, not to {goal}")
        self._goals[place] = goal | {end for end in found if end.branch not in known_branches}

    def _ends(self, switch, rule, headers, known):
        groups = (switch.table.groups.get(value) for name, value in rule.actions if name == "group")
        buckets = [bucket for group in filter(None, groups) for bucket in group.buckets]
        found = set()
        for number in range(len(buckets) or 1):
            down, taps = {each.watch_port for each in buckets[:number]}, ()
            outputs = list(switch.table.apply(rule.actions, headers, down, number))
            forks = sum(not self._is_tap(switch, port) for port, _ in outputs) > 1
            for port, sent in outputs:
                if self._is_tap(switch, port):
                    taps += (port,)
                    continue
                branch = (port,) if forks else ()
                for end in self._leave(switch, port, sent, known):
                    found.add(end._replace(taps=taps + end.taps, branch=branch + end.branch))
        return found

    def _is_tap(self, switch, port):
        box = self.net.behind.get(Endpoint(switch.dpid, port))
        return box is not None and box.tap

    def _leave(self, switch, port, headers, known):
        out = Endpoint(switch.dpid, port)
        if out in self.net.peers:
            return self._arrive(self.net.peers[out], headers, known)
        if port not in switch.ports or port == CONTROLLER:
            return ()
        box, tags = self.net.behind.get(out), tuple(headers.get(name, 0) for name in _LABELS[:3])
        return (_End((), (), tags, out, box and self._role(box, out)),)

    def _role(self, box, entrance):
        function = self.net.oracle.configs[-1][0].functions[box.function]
        return (
            (box.function, box.ends.index(entrance)) if function.standby or not function.keeps_state else None
        )

    def _arrive(self, at, headers, known):
        state = at, *(headers.get(name, 0) for name in _LABELS)
        if state in known and known[state] is None:
            raise Violation(f"at {self.net.now:.3f}, a packet can loop through {state}")
        if state not in known:
            switch, known[state] = self.net.switches[at.dpid], None
            rules = [each for each in switch.best_rules(headers, at.port) if each.kind == Kind.LABEL]
            ends = (self._ends(switch, each, {**headers, "in_port": at.port}, known) for each in rules)
            known[state] = set().union(*ends)
        return known[state]
