"""Judges each write of a label rule or a group: no packet may loop, and a way may change but never its goal.

It follows the simulated tables through every bucket, so it covers all sets of failed ports at once.
"""

from ryu_vnf_app.model.wiring import ETH_IPV4, Endpoint
from ryu_vnf_app.steering.entries import CONTROLLER, Group, Kind, Rule, values
from tests.controller.oracle import Violation

_LABELS = ("vlan_vid", "vlans_under", "mpls_label", "labels_under", "eth_type")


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
            users = {r.actions: r for r in switch.table.rules if ("group", entry.id) in r.actions}
            for rule in users.values():
                switch.table.put(former)
                self._follow(switch, rule, is_new=(switch.dpid, rule.key) not in self._goals)
                switch.table.put(entry)
                self._follow(switch, rule, is_new=False)

    def _follow(self, switch, rule, is_new):
        headers = {"in_port": 0, "eth_type": ETH_IPV4, **values(rule.match)}
        found, place = self._ends(switch, rule, headers, (), {}), (switch.dpid, rule.key)
        goal = None if is_new else self._goals.get(place)
        # A multicast tree's branches are installed one by one. It has no groups, and no new ways.
        is_a_tree = len(
            {end[2] for end in found if end[2] not in self.net.behind}
        ) > 1 and "group" not in dict(rule.actions)
        for end in found if goal and not is_a_tree else ():
            if not any(
                end[:2] == old[:2] and (end[2] == old[2] or end[3] == old[3] is not None) for old in goal
            ):
                raise Violation(f"at {self.net.now:.3f}, s{switch.dpid} {rule} leads to {end}, not to {goal}")
        self._goals[place] = goal or found

    def _ends(self, switch, rule, headers, taps, known):
        """Where a packet may leave the fabric: its taps, its tags, the port, and that port's role."""
        groups = (switch.table.groups.get(value) for name, value in rule.actions if name == "group")
        buckets = [bucket for group in filter(None, groups) for bucket in group.buckets]
        found = set()
        for number in range(len(buckets) or 1):
            down, seen = {each.watch_port for each in buckets[:number]}, taps
            for port, sent in switch.table.apply(rule.actions, headers, down, number):
                out = Endpoint(switch.dpid, port)
                box = self.net.behind.get(out)
                if box is not None and box.tap:
                    seen += (port,)
                elif out in self.net.peers:
                    found |= self._arrive(self.net.peers[out], sent, seen, known)
                elif port in switch.ports and port != CONTROLLER:
                    tags = tuple(sent.get(name, 0) for name in _LABELS[:3])
                    found.add((seen, tags, out, box and self._role(box, out)))
        return found

    def _role(self, box, entrance):
        function = self.net.oracle.configs[-1][0].functions[box.function]
        return (
            (box.function, box.ends.index(entrance)) if function.standby or not function.keeps_state else None
        )

    def _arrive(self, at, headers, taps, known):
        state = at, *(headers.get(name, 0) for name in _LABELS)
        if state in known and known[state] is None:
            raise Violation(f"at {self.net.now:.3f}, a packet can loop through {state}")
        if state not in known:
            switch, known[state] = self.net.switches[at.dpid], None
            rules = [each for each in switch.best_rules(headers, at.port) if each.kind == Kind.LABEL]
            ends = (self._ends(switch, each, {**headers, "in_port": at.port}, (), known) for each in rules)
            known[state] = set().union(*ends)
        return {(taps + end[0], *end[1:]) for end in known[state]}
