"""An operator's commands, against the real controller and switches."""

import io
import json
from contextlib import redirect_stderr, redirect_stdout

import pytest

from ryu_vnf_app.cli.main import main
from ryu_vnf_app.vnf.processes import run
from tests.live.harness import wait_for


def ask(line, code=0):
    """In this process, which saves starting Python twenty times."""
    with redirect_stdout(io.StringIO()) as output, redirect_stderr(output):
        assert main(line.split()) == code, output.getvalue()
    return json.loads(output.getvalue()) if "--json" in line else output.getvalue()


def start(lab, manager):
    """h1 sends to h3 through fw-near, on its way. fw-far is on the long way round the ring."""
    lab.build("ring,5")
    lab.appliance("fw-near", "fw", 2)
    lab.appliance("fw-far", "fw", 5)
    lab.policy("web", ["fw"], symmetric=True, proto="udp", dst_port=80)
    lab.start_controller(manager)
    stream = lab.stream(lab.hosts[1], lab.hosts[3], 80)
    lab.wait_for_answers(stream)
    wait_for(lambda: stream.instances() == ["fw-near"] and lab.api("/v1/status")["settled"], "the plan")
    return stream


def test_looking_and_asking_why(lab, tmp_path):
    stream = start(lab, "ryu")
    client, server = lab.hosts[1].ip, lab.hosts[3].ip
    with lab.no_loss(stream):
        assert "switches 5, links 5" in ask("status")
        assert "s1 > s2 [fw-near] > s3" in ask("flows --policy web")
        assert "s1 > s2 [fw-near] > s3" in ask("plan")

        trace = ask(f"trace {client} {server} --proto udp --port 80 --json")
        assert (trace["policy"], trace["instances"], trace["outcome"]) == ("web", ["fw-near"], "delivered")
        assert [int(step["switch"], 16) for step in trace["steps"]] == [1, 2, 2, 3]

        assert "no such flow is steered" in ask(f"trace {client} {lab.hosts[4].ip}")  # it has not spoken

        outcome = ask("what-if --fail-site s2 --time-limit 0.3 --json")
        assert (outcome["started"], outcome["stopped"], len(outcome["moved"])) == (["fw-far"], ["fw-near"], 1)
        cut_off = ask("what-if --fail-link s1 s2 --fail-link s2 s3 --algorithm exact")
        assert "s1 > s5 [fw-far] > s4 > s3" in cut_off
        assert "s9" in ask("what-if --fail-site s9", code=2)
        assert stream.instances() == ["fw-near"]

        problem = tmp_path / "live.json"
        problem.write_text(ask("plan --problem"))
        offline = lab.vnfctl("solve", problem, "--algorithm", "exact", "--json")
        # The rate, and with it the cost, may have changed since the problem was written.
        mbps = sum(
            each["rate_mbps"] + each["reply_mbps"] for each in json.loads(problem.read_text())["demands"]
        )
        solved = json.loads(offline.stdout)
        assert solved["cost"] == pytest.approx(100 + 2 * (1 + 25 / 1000 * mbps))
        assert [each["walk"] for each in solved["routes"]] == [
            each["walk"] for each in lab.api("/v1/plan")["routes"]
        ]

        assert 'vnf_policy_flows{policy="web"} 1.0' in lab.api("/metrics")
        assert len(lab.api("/dashboard/view")["nodes"]) == 5
        assert "every policy holds" in ask("verify")

    # Someone else's rules take the traffic straight to the server.
    links = lab.api("/v1/topology")["links"]
    onward = {int(link["a"], 16): link["a_port"] for link in links if int(link["b"], 16) in (2, 3)}
    for switch, port in {**onward, 3: 1}.items():
        shortcut = f"priority=65535,udp,nw_dst={server},actions=output:{port}"
        run(["ovs-ofctl", "-O", "OpenFlow13", "add-flow", f"s{switch}", shortcut])
    violations = ask("verify --json", code=1)["violations"]
    assert any(each["policy"] == "web" and "priority=65535" in each["rule"] for each in violations), (
        violations
    )
    assert ask(f"trace {client} {server} --proto udp --port 80 --json")["instances"] == []


def test_changing_things(lab):
    stream = start(lab, "osken")
    with lab.no_loss(stream):
        ask("drain fw-near --wait 30")
        lab.wait_for_answers(stream)
        assert stream.instances() == ["fw-far"]
        ask("drain fw-near --undo")
        ask("reoptimize")

        assert "unknown function 'nope'" in ask("policy add dns --proto udp --port 53 --chain nope", code=2)
        ask("policy remove web", code=2)
        ask("policy add dns --proto udp --port 53 --chain fw")
        wait_for(lambda: lab.api("/v1/status")["settled"], "the new rules")
        dns = lab.stream(lab.hosts[1], lab.hosts[3], 53)
        lab.wait_for_answers(dns)

        lab.file.write_text("version: 1\npolcies: []")
        assert "config.yaml:2: unknown key 'polcies'" in ask("reload", code=2)
        lab.write_config()
        ask("reload")

    lab.kill_controller()
    assert "no controller answers" in ask("status", code=1)
    lab.start_controller("osken")
    assert [(p["policy"]["name"], p["source"]) for p in lab.api("/v1/policies")] == [
        ("dns", "api"),
        ("web", "file"),
    ]
    lab.wait_for_answers(dns)
    lab.expect_chain(dns, ["fw"])
    ask("policy remove dns")
    wait_for(lambda: dns.instances() == [], "the traffic to go directly")
