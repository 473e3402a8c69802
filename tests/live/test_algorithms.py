"""Each placement algorithm runs the live loop."""

import json

from tests.live import faults
from tests.live.harness import wait_for


def wait_for_plan_by(lab, name):
    def is_running():
        assert not faults.alarms(lab, "planner")
        return lab.api("/v1/status")["algorithm"] == name

    wait_for(is_running, f"a plan by {name}")


def test_every_algorithm_steers_traffic(lab):
    lab.build("linear,4,2")
    for name, switch in (("fw-a", 2), ("fw-b", 3), ("ids-a", 3)):
        lab.appliance(name, name[:-2], switch)
    lab.config["functions"]["count"] = {"capacity_mbps": 50, "run": {"kind": "counter"}}
    lab.config["sites"] = [{"switch": n} for n in (1, 2, 3, 4)]
    lab.config["optimizer"] = {"period_s": 0.3, "time_limit_s": 0.3}
    lab.policy("web", ["fw", "count", "ids"], symmetric=True, proto="udp", dst_port=80)
    streams = [lab.stream(lab.hosts[a], lab.hosts[b], 80, per_second=30) for a, b in ((1, 8), (3, 7), (2, 5))]
    lab.start_controller()
    lab.wait_for_answers(*streams)
    names = [each["name"] for each in json.loads(lab.vnfctl("algorithms", "--json").stdout)["algorithms"]]
    assert len(names) >= 16
    for name in reversed(names):
        with lab.no_loss(*streams):
            lab.config["optimizer"]["algorithm"] = name
            faults.reload(lab)
            wait_for_plan_by(lab, name)
            faults.wait_until_settled(lab)
        assert not faults.alarms(lab, "fallback") and not lab.api("/v1/plan")["rejected"], name
    for stream in streams:
        lab.expect_chain(stream, ["fw", "ids"], symmetric=True)
    faults.expect_verified(lab)


def test_a_refusal_falls_back_to_auto_visibly(lab):
    lab.build("ring,3")
    for switch in (1, 2, 3):
        lab.appliance(f"fw-{switch}", "fw", switch)
    lab.config["optimizer"]["algorithm"] = "chain-tree"
    lab.policy("web", ["fw"], proto="udp", dst_port=80)
    streams = [lab.stream(lab.hosts[n], lab.hosts[n % 3 + 1], 80) for n in (1, 2, 3)]  # all round the ring
    lab.start_controller()
    lab.wait_for_answers(*streams)
    complaint = faults.wait_for_alarm(lab, "fallback")
    assert "chain-tree" in complaint and "auto plans instead" in complaint
    wait_for_plan_by(lab, "auto")
    lab.wait_for_answers(*streams)
    for stream in streams:
        lab.expect_chain(stream, ["fw"])
