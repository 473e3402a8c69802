import json
import os
import shlex
import sys

import pytest

from ryu_vnf_app.cli import capture
from ryu_vnf_app.cli.main import main
from ryu_vnf_app.formats import load_problem
from ryu_vnf_app.model import status
from tests.api.fake import HOSTILE, S2, TOKEN, bound_port, flow, instance, serving


@pytest.fixture
def vnfctl(url, monkeypatch, capsys):
    monkeypatch.setenv("VNF_API", url)
    monkeypatch.delenv("VNF_TOKEN", raising=False)

    def run(line, *more, code=0):
        """The lines of its output, with single spaces."""
        assert main([*line.split(), *more]) == code
        out, err = capsys.readouterr()
        return [" ".join(row.split()) for row in (out + err).split("\n")]

    return run


@pytest.mark.parametrize(
    ("line", "rows"),
    [
        ("status", ["cost 200, gap 25.0% (auto)", "state in sync", "fw-a fw s2 up 1 41 of 100"]),
        ("flows", ["web 10.0.0.1 10.0.0.3 40 1 steered s1 > s2 [fw-a] > s3 -"]),
        ("plan", ["web: 10.0.0.1 > 10.0.0.3 s1 > s2 [fw-a] > s3", "mail: 10.0.0.1 > 10.0.0.3 no ids is up"]),
        ("policy", ["web file proto=tcp dst_port=80 fw 1"]),
        ("trace 10.0.0.1 10.0.0.3 --port 80", ["policy web", "s2 1 fw-a priority=9 tcp -> output:5"]),
        ("verify", ["result every policy holds"]),
        (
            "what-if --scale 2",
            ["cost then 230 (+30)", "start fw-b fw s3", "stop fw-a fw s2", "then s1 > s3 [fw-b]"],
        ),
        (
            "reload --dry-run",
            [
                "1 would go from web (fw) to guard (fw > ids) or no policy: 10.0.0.1 > 10.0.0.3",
                "ids: at least 1 would be started",
                "of policies, in each of 3 switches: 4 added, 2 removed",
            ],
        ),
        ("drain fw-a", ["fw-a is draining."]),
        ("drain --site s2", ["site s2 is draining."]),
        ("bindings --instance fw-a", ["10.0.0.1 fw fw-a 10.0.9.1 12 1"]),
        ("connections fw-a", ["10.0.0.1 10.0.9.1 10.0.0.3 tcp 80 12"]),
        ("counters fw-a", ["packets - - 7", "rule 1 1,234,567 2 -"]),
    ],
)
def test_tables_and_json(vnfctl, line, rows):
    output = vnfctl(line)
    assert [row for row in rows if row not in output] == [], output
    assert isinstance(json.loads("\n".join(vnfctl(f"{line} --json"))), (dict, list))


def test_commands_show_a_switch_by_its_label(vnfctl, controller):
    controller.labels = lambda: {S2: "Oslo"}
    assert "web 10.0.0.1 10.0.0.3 40 1 steered s1 > Oslo [fw-a] > s3 -" in vnfctl("flows")
    assert f"Oslo s2 {S2} up 4" in vnfctl("status --switches")
    for name in ("s2", "2", "Oslo"):
        assert "p api ingress=Oslo fw 1" in vnfctl(f"policy add p --ingress {name} --chain fw")
        vnfctl("policy remove p")


def test_requests_reach_the_controller(vnfctl, controller):
    vnfctl("reoptimize")
    vnfctl("drain fw-a --undo")
    vnfctl("trace 10.0.0.1 10.0.0.3 --proto udp --port 53")
    vnfctl("what-if --fail-link s1 s2 --fail-link s2 s3 --fail-site s2 --algorithm exact")
    assert controller.calls == [
        "reoptimize",
        ("drain", "fw-a", False),
        status.TraceQuery(src="10.0.0.1", dst="10.0.0.3", proto="udp", port=53),
        status.WhatIfQuery(fail_links=[("s1", "s2"), ("s2", "s3")], fail_sites=["s2"], algorithm="exact"),
    ]


def test_changing_a_policy_keeps_the_rest(vnfctl, controller):
    vnfctl("policy add ssh --src 10.0.0.0/24 --proto tcp --port 22,2200-2299 --ingress s1 4 --chain fw")
    changed = vnfctl("policy change ssh --src any --symmetric --max-delay-ms 5")
    assert "ssh api proto=tcp dst_port=22,2200-2299 ingress=s1,4 fw 1 symmetric, at most 5 ms" in changed
    vnfctl("policy remove ssh")
    assert controller.api_policies == {}


def test_lists_and_a_denial_are_given_as_flags_and_a_chain_takes_the_denials_place(vnfctl, controller):
    vnfctl("policy add x --src 10.0.0.0/24,fd00::/64 --proto tcp,udp --vlan 0,20-29 --chain fw")
    vnfctl("policy change x --action drop --json")
    policy = controller.api_policies["x"]
    assert (policy.drops, policy.chain, policy.match.vlan) == (True, [], ((0, 0), (20, 29)))
    assert "x api src=10.0.0.0/24,fd00::/64 proto=tcp,udp vlan=0,20-29 fw 1" in vnfctl(
        "policy change x --chain fw"
    )


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("policy add x --dst 10.0.0.1/24 --chain fw", "host bits"),
        ("policy add x --dst 10.0.0.1", "'chain' is missing"),
        ("policy change web --chain fw", "belongs to the file"),
        ("policy remove", "needs the policy's name"),
        ("drain --site s3", "switch s3 has no site"),
        ("bindings --instance nobody", "no instance 'nobody'"),
        ("drain nobody", "no instance 'nobody'"),
        ("reload", "vnf.yaml:7: unknown key"),
        ("status --url ftp://localhost", "is not an address"),
    ],
)
def test_bad_input_exits_with_2(vnfctl, line, words):
    assert words in vnfctl(line, code=2)[0]


def test_a_filter_for_what_does_not_exist_is_an_error(vnfctl, controller):
    assert "there is no policy 'none' (known: web" in vnfctl("flows --policy none", code=2)[0]
    assert "there is no instance 'fw' (known: fw-a" in vnfctl("flows --json --instance fw", code=2)[0]
    controller.flow_list = []
    assert vnfctl("flows --policy web --instance fw-a")[0] == "No flows."


def test_reload_waits_for_the_outcome(vnfctl, controller):
    controller.reload, changes = lambda: None, iter(["pending", "draining"])
    controller.instances = lambda: [instance("fw-a", change=next(changes))]
    assert vnfctl("reload --wait")[0].endswith(
        "in effect. These keep their clients until they are done: fw-a."
    )
    controller.instances = lambda: [instance("fw-a", change="pending")]
    assert "after 0 s it waits for fw-a" in vnfctl("reload --wait 0", code=1)[0]
    controller.instances = lambda: [instance("fw-a", change="failed", reason="no such image")]
    assert "fw-a is not: no such image" in vnfctl("reload --wait", code=1)[0]


def test_drain_waits_for_the_clients_and_for_a_sites_instances(vnfctl, controller):
    controller.instances = lambda: [instance("fw-a", flows=0, clients=3, managed=True)]
    assert "its clients: 3" in vnfctl("drain fw-a --wait 0", code=1)[0]
    assert "its instances: 1" in vnfctl("drain --site s2 --wait 0", code=1)[0]
    controller.instances = lambda: [instance("fw-a", managed=False)]
    assert vnfctl("drain --site s2 --wait 60")[0] == "site s2 has no flows."


def test_drain_waits_for_the_flows_to_leave(vnfctl, controller):
    assert "still draining" in vnfctl("drain fw-a --wait 0", code=1)[0]
    remaining = iter([1, 0])
    controller.instances = lambda: [instance("fw-a", flows=next(remaining))]
    assert vnfctl("drain fw-a --wait 60")[0] == "fw-a has no flows."


def test_verify_fails_on_a_violation_and_on_a_silent_switch(vnfctl, controller):
    controller.unread = [S2]
    assert "no answer s2" in vnfctl("verify", code=1)
    controller.unread = []
    controller.violations = [
        status.Violation(policy="web", switch=S2, rule="ip -> output:2", message="skips fw")
    ]
    assert {"rule ip -> output:2", "fault skips fw", "switch s2"} <= set(vnfctl("verify", code=1))
    vnfctl("verify --json", code=1)


def test_the_live_problem_loads_offline(vnfctl, controller, tmp_path):
    path = tmp_path / "live.json"
    path.write_text("\n".join(vnfctl("plan --problem")))
    assert load_problem(path).model_dump() == controller.problem().model_dump()


def test_hostile_names_cannot_drive_the_terminal(vnfctl, controller):
    controller.instance_list = [instance(HOSTILE)]
    controller.flow_list = [flow("f1", HOSTILE)]
    for output in (vnfctl("status"), vnfctl("flows"), vnfctl("plan"), vnfctl("drain", HOSTILE)):
        assert any('\\x1b[31m"\\n' in row for row in output)
        assert all(row.isprintable() for row in output)


def test_no_controller_is_a_plain_message_and_no_proxy_is_asked(vnfctl, monkeypatch):
    with bound_port() as closed:
        address = f"http://127.0.0.1:{closed.getsockname()[1]}"
        assert f"no controller answers at {address}" in vnfctl("status --url", address, code=1)[0]
        monkeypatch.setenv("http_proxy", address)
        monkeypatch.setenv("no_proxy", "")
        assert "state in sync" in vnfctl("status")


def test_the_token(vnfctl, controller, monkeypatch):
    with serving(controller, TOKEN) as guarded:
        assert "VNF_TOKEN" in vnfctl("flows --url", guarded, code=2)[0]
        monkeypatch.setenv("VNF_TOKEN", TOKEN)
        vnfctl("flows --url", guarded)
        assert "wrong" in vnfctl("flows --token other --url", guarded, code=2)[0]


@pytest.mark.parametrize(
    ("place", "cause"),
    [
        ("fw-x", "there is no instance 'fw-x'"),
        ("s9:1", "there is no switch 's9'"),
        ("s1:7", "has no port '7'"),
    ],
)
def test_a_capture_at_a_place_that_is_not_there_is_refused(vnfctl, place, cause):
    assert cause in vnfctl("capture", place, code=2)[0]


def test_a_capture_on_another_machine_keeps_a_port_s_name_as_text(vnfctl, controller, monkeypatch):
    port = status.PortStatus(number=5, name="a;b $(c)", up=True, mbps=None, role="instance")
    controller.switches[1] = controller.switches[1].model_copy(update={"ports": [port]})
    monkeypatch.setattr(capture, "locate", lambda name: name)
    monkeypatch.setattr(os, "execv", lambda _, words: sys.exit(words))
    with pytest.raises(SystemExit) as ended:
        vnfctl("capture fw-a --ssh root@site -- -c 1")
    *ssh, remote = ended.value.code
    assert ssh == ["ssh", "--", "root@site"] and shlex.split(remote)[-3:] == [
        "--interface=a;b $(c)",
        "-c",
        "1",
    ]
