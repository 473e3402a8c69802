"""The metrics of a real controller, and the alert rules and the Grafana dashboard that read them."""

import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from ryu_vnf_app.api.metrics import exposition
from ryu_vnf_app.controller.journal import COUNTERS
from tests.controller.simulation import Network

ROOT = Path(__file__).parents[2]
ALERTS, GRAFANA = ROOT / "monitoring/alerts.yaml", ROOT / "monitoring/grafana.json"
S1, S2 = (f"{number:016x}" for number in (1, 2))


@pytest.fixture
def net(tmp_path):
    net = Network(0, [(1, 2)], [1, 2], tmp_path)
    net.appliance("fw-a", "fw", 2, capacity_mbps=10)
    net.policy("web", ["fw"], {"proto": "udp", "dst_port": 80}, symmetric=True)
    net.policy("rest", [], {"proto": "tcp"}, action="drop")
    net.start()
    return net


@pytest.fixture
def promtool():
    if shutil.which("promtool") is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs promtool")

    def run(*arguments, text="", status=0):
        done = subprocess.run(["promtool", *arguments], input=text, capture_output=True, text=True)
        assert done.returncode == status, done.stdout + done.stderr
        return done.stderr.splitlines()

    return run


def families(net):
    return list(text_string_to_metric_families(exposition(net.operations).decode()))


def samples(net):
    return {(each.name, *each.labels.values()): each.value for f in families(net) for each in f.samples}


def overload(net):
    net.streams = [(net.hosts[1], net.hosts[2], 80, 16)]
    net.settle()
    net.run(12)


def queries():
    panels = json.loads(GRAFANA.read_text())["panels"]
    return [each["expr"].replace("$__rate_interval", "1m") for panel in panels for each in panel["targets"]]


def test_every_counter_is_there_from_the_start(net):
    source = "".join(file.read_text() for file in (ROOT / "ryu_vnf_app").rglob("*.py"))
    assert set(re.findall(r'journal\.counters\["(\w+)"\]', source)) <= set(COUNTERS)
    found = samples(net)
    assert found["vnf_packets_dropped_vlan_total",] == found["vnf_connections_cut_total",] == 0
    assert found["vnf_policy_bytes_total", "web"] == 0


def test_links_and_instances_have_their_load(net):
    overload(net)
    found = samples(net)
    assert found["vnf_link_load_bits_per_second", "1", S1, S2] == pytest.approx(16e6, rel=0.05)
    assert found["vnf_link_load_bits_per_second", "1", S2, S1] == 0
    assert found["vnf_instance_load_bits_per_second", "fw", "fw-a", S2] == pytest.approx(16e6, rel=0.05)


def test_a_policy_s_bytes_are_counted_from_a_flow_s_first_packet_and_once(net):
    net.settle()
    net.until(lambda: net.reach(net.hosts[1], net.hosts[2], 80))
    net.send(net.hosts[1], net.hosts[2], 80, weight=10**6)
    net.send(net.hosts[2], net.hosts[1], 50000, src_port=80, weight=10**6)
    net.run(3)
    assert samples(net)["vnf_policy_bytes_total", "web"] == pytest.approx(2e6, rel=0.01)
    net.kill()
    net.start()
    net.settle()
    net.run(3)
    assert samples(net)["vnf_policy_bytes_total", "web"] == 0


def test_the_alerts_and_the_dashboard_read_only_metrics_that_exist(net):
    overload(net)
    present = {name for name, *_ in samples(net)}
    assert set(re.findall(r"\bvnf_\w+", ALERTS.read_text() + " ".join(queries()))) <= present


def test_promtool_accepts_the_metrics_the_alerts_and_the_dashboard_s_queries(net, promtool, tmp_path):
    overload(net)
    remarks = promtool("check", "metrics", text=exposition(net.operations).decode(), status=3)
    # Networks are measured in bits, and the released metrics' names say so.
    assert {each.partition(" ")[2] for each in remarks if each} == {'use base unit "bytes" instead of "bits"'}
    rules = [{"record": f"panel:{number}", "expr": each} for number, each in enumerate(queries())]
    (tmp_path / "panels.yaml").write_text(yaml.safe_dump({"groups": [{"name": "panels", "rules": rules}]}))
    promtool("check", "rules", ALERTS, tmp_path / "panels.yaml")


def test_an_overload_and_a_lost_switch_fire_their_alerts_and_no_others(net, promtool, tmp_path):
    net.switches[3] = type(net.switches[1])(3)
    overload(net)
    net.switches[3].reachable = False
    net.close(3)
    net.run(5)

    def series(sample):
        labels = ",".join(f'{key}="{value}"' for key, value in {**sample.labels, "instance": "c"}.items())
        return {"series": f"{sample.name}{{{labels}}}", "values": f"{sample.value:f}x5"}

    def firing(name):
        return {"labels": f'{{alertname="{name}"}}', "value": 1}

    case = {
        "interval": "1m",
        "input_series": [series(each) for family in families(net) for each in family.samples],
        "promql_expr_test": [
            {
                "expr": 'count by (alertname) (ALERTS{alertstate="firing"})',
                "eval_time": "4m",
                "exp_samples": [firing("VnfInstanceOverloaded"), firing("VnfSwitchDown")],
            }
        ],
    }
    (tmp_path / "case.yaml").write_text(yaml.safe_dump({"rule_files": [str(ALERTS)], "tests": [case]}))
    promtool("test", "rules", tmp_path / "case.yaml")
