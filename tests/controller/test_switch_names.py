"""A switch is shown by one name, and is found by all that it has."""

import json
import re

import pytest

from ryu_vnf_app.api.application import create_app
from ryu_vnf_app.model import InputError
from ryu_vnf_app.model.config import Policy
from ryu_vnf_app.model.status import NotFound, WhatIfQuery
from ryu_vnf_app.model.switch_names import name_switches, with_names
from ryu_vnf_app.model.wiring import switch_id
from tests.controller.simulation import Network


@pytest.fixture
def label(tmp_path, monkeypatch):
    path = tmp_path / "layout.json"
    monkeypatch.setenv("VNF_LAYOUT", str(path))
    return lambda **labels: path.write_text(json.dumps({k: {"label": v} for k, v in labels.items()}))


def line(tmp_path, site):
    net = Network(0, [(1, 12), (12, 3)], [1, 3], tmp_path)
    net.config["sites"] = [{"switch": site}]
    net.config["functions"]["fw"] = {"run": {"kind": "counter"}}
    net.policy("web", ["fw"], {"proto": "udp", "dst_port": 80})
    net.streams = [(net.hosts[1], net.hosts[2], 80, 1)]
    net.start()
    net.settle()
    return net


def test_a_switch_is_shown_by_the_first_name_that_only_it_has():
    given = {
        1: ("s1", "Oslo"),
        2: ("s2", "London"),
        3: ("br0", "London"),
        4: ("br0", None),
        5: ("s5", "s1"),
        6: ("s6", "7"),
    }
    names = name_switches(given)
    assert [each.shown for each in names.values()] == ["Oslo", "s2", switch_id(3), switch_id(4), "s5", "s6"]
    assert (names[3].accepted, names[5].accepted, names[6].accepted) == ({"br0", "London"}, {"s5"}, {"s6"})


def test_ids_are_replaced_only_where_they_stand_for_a_switch():
    one, kept = switch_id(1), f"fw-{switch_id(1)}-2 /run/{switch_id(1)}/pid cookie=0x{switch_id(1)}"
    assert with_names(f"{one}-{one}:3 at {one}/wired, {kept}", "s{}".format) == f"s1-s1:3 at s1, {kept}"


def test_every_text_has_the_label_and_every_question_takes_all_names(tmp_path, label):
    label(s1="Oslo", s12="São Paulo", s3="Rome")
    net = line(tmp_path, "São Paulo")
    operations, client = net.operations, create_app(net.operations).test_client()
    assert net.reach(*net.streams[0][:3]) == ["fw-Sao_Paulo-1"]
    assert (operations.topology().switches[2].name, operations.labels()[switch_id(12)]) == (
        "s12",
        "São Paulo",
    )
    assert f'vnf_switch_connected{{switch="{switch_id(12)}"}} 1' in client.get("/metrics").text
    for name in ("São Paulo", "Sao_Paulo", "s12", "12", "0xc", switch_id(12), "c"):
        assert operations.what_if(WhatIfQuery(fail_sites=[name])).stopped == ["fw-Sao_Paulo-1"]
    for search, count in {"são paulo": 1, "s12": 1, "0xc": 1, "rome": 1, "s2": 0}.items():
        assert client.get("/dashboard/view", query_string={"search": search}).json["matching_flows"] == count
    with pytest.raises(NotFound, match=r"no switch 'Rom' \(known: Oslo, Rome, São Paulo\)"):
        operations.what_if(WhatIfQuery(fail_sites=["Rom"]))
    operations.put_policy(Policy(name="old", match={"ingress": {"switch": "c"}}, chain=[]))
    assert operations.policies()[0].policy.match.ingress.switch == 12

    net.set_trunk(0, False)
    net.set_trunk(1, False)
    net.until(lambda: net.alarms("dropped"))
    net.until(lambda: operations.history()[-1].cost == operations.history()[-1].penalty == 1e6)
    view = client.get("/dashboard/view").json
    assert [node["label"] for node in view["nodes"]] == ["Oslo", "Rome", "São Paulo"]
    reason = "no path leads from Oslo to Rome"
    assert (view["flows"][0]["reason"], operations.plan().rejected[0].reason) == (reason, reason)
    assert reason in net.alarms("dropped")[0] and "link Oslo:1-São Paulo:1 is down" in net.alarms("link-down")
    assert [each.message for each in operations.events() if re.search(r"\bs\d|0{8}", each.message)] == []


def test_a_reload_takes_new_labels_and_an_instance_keeps_its_id(tmp_path, label):
    net = line(tmp_path, 12)
    one, other = net.hosts.values()
    net.policy("guests", ["fw"], {"ingress": {"switch": "Oslo"}, "proto": "udp", "dst_port": 7})
    net.oracle.judge = lambda packet, host: packet.datagram is not None  # it knows places only by number
    net.reload()
    net.until(lambda: net.alarms("ingress") and net.reach(one, other, 7) == [])
    assert net.alarms("ingress") == ["policy guests matches nothing: no switch is called 'Oslo'"]
    label(s1="Oslo", s12="London", s3="London")
    net.reload()
    net.until(lambda: net.reach(one, other, 7) == ["fw-s12-1"] and not net.alarms("ingress"))
    with pytest.raises(InputError, match="several switches are called 'London': give one of s3, s12"):
        net.operations.what_if(WhatIfQuery(fail_sites=["London"]))
    label(s1="Oslo", s12="Paris")
    net.reload()
    plans = net.controller.world.journal.counters["plans"]
    net.until(lambda: net.controller.world.journal.counters["plans"] > plans and net.controller.settled)
    assert [spec.id for spec in net.starts] == ["fw-s12-1"] and net.reach(one, other, 7) == ["fw-s12-1"]


def test_a_new_instance_skips_an_id_that_is_in_use_at_its_names_former_switch(tmp_path, label):
    label(s12="Oslo")
    net = line(tmp_path, 12)
    net.config["sites"].append({"switch": 3})
    net.config["functions"]["fw"]["sites"] = ["Oslo"]
    label(s3="Oslo")
    net.reload()
    net.until(lambda: net.reach(*net.streams[0][:3]) == ["fw-Oslo-2"])
    assert [(spec.id, spec.dpid) for spec in net.starts] == [("fw-Oslo-1", 12), ("fw-Oslo-2", 3)]
