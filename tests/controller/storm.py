"""Overlapping policies that keep changing, on switches that lag and stall.

`Havoc` has so many kinds of fault that an old packet seldom meets a new rule. Here nothing else happens.
"""

from ryu_vnf_app.controller.planning.jobs import Answer
from tests.controller.simulation import LAG_TICKS, Network
from tests.controller.traffic import Datagram

_FUNCTIONS = ["fw", "ids", "dpi"]
_PORTS = [80, 85, 443]


class Storm:
    def __init__(self, seed, state_dir):
        self.net = net = Network(seed, [(1, 2), (2, 3)], [1, 3], state_dir)
        self.rng, self._made = net.rng, 0
        for name in _FUNCTIONS:
            net.appliance(name, name, self.rng.randint(1, 3))
        net.config["timers"] = {"answer_s": 10}
        net.config["limits"] = {"resolution_lanes": 0}
        net.config["policies"] = [self.random_policy() for _ in range(2)]
        net.planner = lambda job: Answer("idle", 0, None, 0, [])
        for switch in net.switches.values():
            switch.lag(LAG_TICKS)
        net.lingering, net.oracle.knows_all_traffic = 0.5, True
        net.start()

    def random_policy(self):
        rng, self._made = self.rng, self._made + 1
        ports = rng.choice([80, 85, "80-90", [80, 443], "1-1000"])
        return {
            "name": f"p{self._made}",
            "match": {"src": "10.0.0.1", "proto": "udp", "dst_port": ports},
            "chain": rng.sample(_FUNCTIONS, rng.choice([1, 2, 2, 2, 3])),
            "symmetric": True,
        }

    def reload(self):
        rng, policies = self.rng, self.net.config["policies"]
        choice = rng.randrange(4)
        if choice == 0:
            rng.choice(policies)["chain"] = self.random_policy()["chain"]
        elif choice == 1:
            policies.reverse()
        elif len(policies) > rng.randint(1, 2):
            del policies[0]
        else:
            policies.insert(0, self.random_policy())
        self.net.reload()

    def run(self, seconds):
        net, end = self.net, self.net.now + seconds
        while net.now < end:
            for port in _PORTS:
                request = Datagram(*net.hosts.values(), port)
                net.post(request)
                net.post(request.answer())
            net.tick()

    def step(self):
        """A switch stalls before a change or in the middle of it."""
        rng, switch = self.rng, self.rng.choice(list(self.net.switches.values()))
        switch.frozen = rng.random() < 0.4
        self.reload()
        self.run(rng.uniform(0, 0.5))
        switch.frozen = True
        self.run(rng.choice([0.5, 1.2]) * rng.uniform(0.6, 1.2))
        switch.frozen = False
        self.run(rng.uniform(0.3, 1.5))
