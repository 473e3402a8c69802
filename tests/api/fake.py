"""A controller without switches: fixed state behind the real API server."""

import socket
import threading
import time
from contextlib import contextmanager

import eventlet

from ryu_vnf_app.api.server import ApiServer
from ryu_vnf_app.model import InputError, Instance, Plan, Problem, Rejection, Route, Stop, status
from ryu_vnf_app.model.config import Api, Policy

S1, S2, S3 = (f"{number:016x}" for number in (1, 2, 3))
HOSTILE = '</script><img src=x onerror="window.hacked=1">\x1b[31m"\n/{a}\\'
TOKEN = "correct-horse-battery"


def route(demand, instance="fw-a", walk=(S1, S2, S3)):
    return Route(demand=demand, walk=list(walk), stops=[Stop(instance=instance, hop=1)])


def flow(name, policy="web", rate=40.0, **fields):
    usual = {"src": "10.0.0.1", "dst": "10.0.0.3", "chain": ["fw"], "reply_mbps": 1, "state": "steered"}
    usual |= {"reason": None, "routes": [route(name)]}
    return status.FlowStatus(id=name, policy=policy, rate_mbps=rate, **usual | fields)


def switch(switch_id, name, site=False):
    return status.SwitchStatus(
        id=switch_id, name=name, connected=True, table=0, rules=4, max_rules=None,
        groups=True, meters=True, site=site, ports=[],
    )  # fmt: skip


def link(a, b, up=True):
    return status.LinkStatus(
        a=a, a_port=1, b=b, b_port=2, up=up, delay_ms=1, bandwidth_mbps=100, protected=False
    )


def instance(name, function="fw", at=S2, **fields):
    usual = {"state": "up", "reason": None, "flows": 1, "load_mbps": 41, "capacity_mbps": 100}
    return status.InstanceStatus(
        id=name, function=function, switch=at, ports=[5, 6], **{"managed": False, **usual, **fields}
    )


class FakeController:
    def __init__(self):
        self.calls = []
        self.switches = [switch(S1, "s1"), switch(S2, "s2", site=True), switch(S3, "s3")]
        self.links = [link(S1, S2), link(S2, S3), link(S1, S3, up=False)]
        self.flow_list = [
            flow("f1"),
            flow("f2", "mail", 2.5, state="dropped", reason="no ids is up", routes=[]),
        ]
        self.instance_list = [instance("fw-a")]
        self.file_policies = {"web": Policy(name="web", match={"proto": "tcp", "dst_port": 80}, chain=["fw"])}
        self.api_policies = {}
        self.alarm_list = [
            status.Alarm(kind="unserved", subject="mail", message="mail is dropped", since=1e9)
        ]
        self.event_list = [
            status.Event(
                number=number, time=1e9, level="info", kind="plan", message=f"plan {number} is installed"
            )
            for number in (1, 2)
        ]
        self.violations, self.unread = [], []

    def summary(self):
        return status.Summary(
            version="0.1.0", manager="ryu", uptime_s=65, ready=True, settled=True, algorithm="auto",
            cost=200, lower_bound=150, solve_seconds=0.1, switches=len(self.switches), links=len(self.links),
            hosts=1, flows=len(self.flow_list), instances=len(self.instance_list), rules=12,
            alarms=len(self.alarm_list), counters={"rules_sent": 30},
        )  # fmt: skip

    def topology(self):
        return status.TopologyStatus(switches=self.switches, links=self.links)

    def labels(self):
        return {each.id: each.name for each in self.switches}

    def hosts(self):
        return [
            status.HostStatus(mac="02:00:00:00:00:01", vlan=None, addresses=["10.0.0.1"], switch=S1, port=3)
        ]

    def flows(self):
        return self.flow_list

    def some_flows(self, policy, instance, part):
        found = [each for each in self.flow_list if policy in (None, each.policy)]
        if instance is not None:
            found = [e for e in found if any(s.instance == instance for r in e.routes for s in r.stops)]
        return found[part], len(found)

    def instances(self):
        return self.instance_list

    def instance_counters(self, name):
        self._require_instance(name)
        return {"packets": 7, "rule_1_packets": 1234567, "rule_1_bytes": 2}

    def instance_connections(self, name):
        self._require_instance(name)
        ends = {"client": "10.0.0.1", "server": "10.0.0.3", "translated_to": "10.0.9.1"}
        return [status.ConnectionStatus(**ends, proto="tcp", port=80, number=12)]

    def policies(self):
        sources = (("api", self.api_policies), ("file", self.file_policies))
        return [
            status.PolicyStatus(policy=p, source=source, flows=1)
            for source, some in sources
            for p in some.values()
        ]

    def alarms(self):
        return self.alarm_list

    def events(self, after=0):
        return [event for event in self.event_list if event.number > after]

    def history(self):
        now = time.time()
        return [
            status.PlanSample(time=now - 60, cost=300, lower_bound=None),
            status.PlanSample(time=now - 45, cost=2e6 + 100, lower_bound=2e6, penalty=2e6),
            status.PlanSample(time=now - 30, cost=200, lower_bound=150),
        ]

    def problem(self):
        return Problem(
            nodes=[{"id": S1}, {"id": S2, "resources": {}}, {"id": S3}],
            links=[{"a": S1, "b": S2}, {"a": S2, "b": S3}],
            functions={"fw": {}},
            demands=[{"id": each.id, "src": S1, "dst": S3, "chain": ["fw"]} for each in self.flow_list],
        )

    def plan(self):
        return Plan(
            cost=200,
            lower_bound=150,
            instances=[Instance(id="fw-a", function="fw", node=S2)],
            routes=[each for entry in self.flow_list for each in entry.routes],
            rejected=[Rejection(demand="f2", reason="no ids is up")],
        )

    def put_policy(self, policy):
        if policy.name in self.file_policies:
            raise status.Conflict(f"{policy.name!r} belongs to the file")
        added = policy.name not in self.api_policies
        self.api_policies[policy.name] = policy
        return added

    def remove_policy(self, name):
        if self.api_policies.pop(name, None) is None:
            raise status.NotFound(f"no policy {name!r}")

    def drain(self, name, draining=True):
        self._require_instance(name)
        self.calls.append(("drain", name, draining))

    def drain_site(self, switch, draining=True):
        if switch != "s2":
            raise status.NotFound(f"switch {switch} has no site")
        self.calls.append(("drain site", switch, draining))
        return status.SiteStatus(switch=S2, draining=draining)

    def bindings(self):
        facts = {
            "function": "fw",
            "moving_to": None,
            "addresses": ["10.0.9.1"],
            "connections": 12,
            "flows": 1,
        }
        return [status.BindingStatus(client="10.0.0.1", instances=["fw-a"], **facts)]

    def reoptimize(self):
        self.calls.append("reoptimize")

    def reload(self):
        raise InputError("unknown key 'polcies'", "vnf.yaml", 7)

    def preview_reload(self):
        then = [{"policy": "guard", "chain": ["fw", "ids"]}, {"policy": None, "chain": []}]
        flow = {"policy": "web", "src": "10.0.0.1", "dst": "10.0.0.3", "chain": ["fw"], "then": then}
        return status.Preview(
            changes=[f"policy {HOSTILE} was added"],
            warnings=[],
            flows=[{"id": "f1", **flow}],
            instances=[{"id": None, "function": "ids", "effect": "at least 1 would be started"}],
            rules={"punt_added": 4, "punt_removed": 2, "switches": 3, "of_flows": 6},
        )

    def trace(self, query):
        self.calls.append(query)
        step = status.TraceStep(switch=S2, in_port=1, rule="priority=9 tcp -> output:5", instances=["fw-a"])
        return status.Trace(
            policy="web", chain=["fw"], steps=[step], instances=["fw-a"], outcome="delivered", detail=""
        )

    def verify(self):
        return status.Verification(
            switches=3, rules=12, packets=5, unread=self.unread, violations=self.violations
        )

    def what_if(self, query):
        self.calls.append(query)
        plan = Plan(
            cost=230,
            instances=[Instance(id="fw-b", function="fw", node=S3)],
            routes=[route("f1", "fw-b", (S1, S3))],
        )
        return status.WhatIf(
            plan=plan, cost_now=200, started=["fw-b"], stopped=["fw-a"], moved=["f1"], newly_rejected=[]
        )

    def _require_instance(self, name):
        if all(each.id != name for each in self.instance_list):
            raise status.NotFound(f"no instance {name!r}")


@contextmanager
def bound_port():
    """A loopback port that is ours and that nothing listens on."""
    with socket.socket() as holder:
        holder.bind(("127.0.0.1", 0))
        yield holder


@contextmanager
def serving(operations, token=None):
    """The real server, on a hub of its own in a thread. Yields its address."""
    server = ApiServer(operations, Api(token=token).model_copy(update={"port": 0}))
    stop = threading.Event()

    def run():
        green = eventlet.spawn(server.serve)
        while not stop.is_set():
            eventlet.sleep(0.01)
        green.kill()
        eventlet.sleep()

    thread = threading.Thread(target=run, daemon=True)
    thread.start()
    try:
        yield server.url
    finally:
        stop.set()
        thread.join(10)
