"""A simulated switch: its ports, entries and counters."""

from collections import defaultdict, deque
from functools import lru_cache

from ryu_vnf_app.model.wiring import Abilities
from ryu_vnf_app.network.switches import PortDescription
from ryu_vnf_app.steering.entries import CONTROLLER
from ryu_vnf_app.steering.oxm import FIELDS, match_of
from ryu_vnf_app.steering.tables import Table

_HASHED = [f"{name}_{end}" for name in ("ipv4", "ipv6", "tcp", "udp") for end in ("src", "dst")]
_SHIFTS = {}  # the place and the width of each field, when all are packed into one number


@lru_cache(maxsize=5000)
def _as_bits(key):
    """Matching field by field would take a fifth of the time of the fault test."""
    place, masks, values = {"in_port": None, "eth_type": None}, 0, 0
    for name, value, mask in match_of(key):
        if name in place:
            place[name] = value
            continue
        if name not in _SHIFTS:
            width = 8 * FIELDS[name][1]
            _SHIFTS[name] = sum(each for _, each in _SHIFTS.values()), width
        shift, width = _SHIFTS[name]
        masks |= mask % (1 << width) << shift
        values |= value << shift
    return tuple(place.values()), masks, values


def _groups_of(entry):
    return {value for name, value in getattr(entry, "actions", ()) if name == "group"}


class Switch:
    def __init__(self, dpid):
        self.dpid, self.abilities = dpid, Abilities(failover=True, select=True, meters=True)
        self.ports, self.entries = {}, {}
        self.names = {}  # of the ports that do not have their usual ones
        # By a rule's key, and by the port that sent them.
        self.packets, self.bytes = defaultdict(int), defaultdict(int)
        self.received = defaultdict(int)  # bytes, by port
        self.has_table_port = self.has_many_outputs = True
        self.connected = self.frozen = False
        self.reachable = True
        self.refuses = lambda entry: None  # or whether it is for lack of room
        self.inbox, self.events = deque(), deque()
        self.table, self._index = Table(), defaultdict(dict)
        self.users_of = defaultdict(dict)  # by the id of a group, the rules that send to it
        self.cache, self._uncached = None, deque()

    def lag(self, ticks):
        """Gives it a cache, which follows its entries that much later. Packets may meet either."""
        self.cache, self._uncached = Switch(self.dpid), deque([] for _ in range(ticks))
        self.cache.ports = self.ports
        for key, entry in self.entries.items():
            self.cache.change(key, entry)

    def tick(self):
        if self.cache is not None:
            self._uncached.append([])
            for key, entry in self._uncached.popleft():
                self.cache.change(key, entry)

    def change(self, key, entry):
        if self.cache is not None:
            self._uncached[-1].append((key, entry))
        if entry is None:
            self.forget(key)
        if key in self.entries:
            self.table.remove(former := self.entries.pop(key))
            for group in _groups_of(former):
                del self.users_of[group][key]
        if isinstance(key, bytes):
            place, mask, wanted = _as_bits(key)
            by_bits = self._index[place].setdefault(mask, {})
            rules = by_bits.setdefault(wanted, {})
            rules.pop(key, None)
            if entry is not None:
                rules[key] = entry
            elif not rules:
                del by_bits[wanted]
                if not by_bits:
                    del self._index[place][mask]
        if entry is not None:
            self.entries[key] = entry
            self.table.put(entry)
            for group in _groups_of(entry):
                self.users_of[group][key] = entry
        elif key[0] == -1:  # a group takes the rules that use it along
            for user in list(self.users_of[key[1]]):
                self.change(user, None)

    def best_rules(self, headers, in_port):
        """Where several match at one priority, a switch may take any."""
        bits = 0
        for name in headers.keys() & _SHIFTS.keys():
            bits |= headers[name] << _SHIFTS[name][0]
        eth_type = headers["eth_type"]
        found = []
        for place in ((in_port, eth_type), (in_port, None), (None, eth_type), (None, None)):
            for mask, by_bits in self._index[place].items():
                if rules := by_bits.get(bits & mask):
                    found += rules.values()
        if len(found) < 2:
            return found
        top = max(found).key[:2]  # a key starts with its priority
        return [rule for rule in found if rule.key.startswith(top)]

    def run(self, actions, packet):
        # A switch sends nothing back out of its port, but does so to the controller.
        headers = {**packet.headers, "in_port": 0 if packet.at.port == CONTROLLER else packet.at.port}
        down, bucket = (), 0
        if "group" in dict(actions):
            down = {port for port, up in self.ports.items() if not up}
            # Nothing promises the same hash in both directions, or in two switches.
            bucket = hash((self.dpid, *[headers.get(name, 0) for name in _HASHED])) >> 8
        return self.table.apply(actions, headers, down, bucket)

    def count(self, key, packet):
        self.packets[key] += 1
        self.bytes[key] += packet.weight

    def forget(self, key):
        self.packets.pop(key, None)
        self.bytes.pop(key, None)
        self.received.pop(key, None)

    def readings(self, keys):
        return [(key, self.packets[key], self.bytes[key]) for key in keys]

    def port_readings(self):
        return [(*each, self.received[each[0]]) for each in self.readings(self.ports)]

    def describe(self, port):
        name = self.names.get(port, f"s{self.dpid}-eth{port}")
        return PortDescription(port, name, 0xAA << 32 | self.dpid << 16 | port, self.ports[port], 1000)
