import json
import socket
import threading
from contextlib import ExitStack, closing
from http.client import HTTPConnection
from urllib.parse import urlsplit

import eventlet
import pytest
from jsonschema import Draft202012Validator
from openapi_spec_validator import validate
from prometheus_client.parser import text_string_to_metric_families
from pydantic import create_model

from ryu_vnf_app.api.application import MAX_BODY_BYTES, create_app
from ryu_vnf_app.api.encoding import to_json
from ryu_vnf_app.api.server import ApiServer
from ryu_vnf_app.cli.client import segment
from ryu_vnf_app.model import Problem
from ryu_vnf_app.model.base import Record
from ryu_vnf_app.model.config import Api
from ryu_vnf_app.model.errors import RunError
from tests.api.fake import HOSTILE, S1, S2, TOKEN, flow, instance

POLICY = {"name": "ssh", "match": {"proto": "tcp", "dst_port": "22"}, "chain": ["fw"]}


@pytest.fixture
def client(controller):
    return create_app(controller).test_client()


def test_the_openapi_document_is_valid_and_describes_every_route_and_answer(client):
    document = client.get("/v1/openapi.json").json
    validate(document)
    rules = [rule for rule in client.application.url_map.iter_rules() if rule.rule.startswith("/v1/")]
    assert {rule.rule.replace("<name:name>", "{name}") for rule in rules} == {
        *document["paths"],
        "/v1/openapi.json",
    }
    for path, methods in document["paths"].items():
        if "get" in methods:
            answer = client.get(path.replace("{name}", "web" if "policies" in path else "fw-a"))
            schema = methods["get"]["responses"][str(answer.status_code)]["content"]["application/json"][
                "schema"
            ]
            Draft202012Validator({**schema, "components": document["components"]}).validate(answer.json)


@pytest.mark.parametrize("name", ["ssh", HOSTILE, "/a//b/"])
def test_a_policy_is_added_changed_and_removed(client, controller, name):
    policy, path = {**POLICY, "name": name}, f"/v1/policies/{segment(name)}"
    assert client.post("/v1/policies", json=policy).status_code == 201
    assert client.post("/v1/policies", json=policy).status_code == 409
    assert client.put(path, json={**policy, "symmetric": True}).status_code == 200
    assert controller.api_policies[name].symmetric
    assert client.get(path).json["policy"]["match"]["dst_port"] == 22
    assert client.delete(path).status_code == 204
    assert client.get(path).status_code == 404


@pytest.mark.parametrize(
    ("request_line", "body", "code", "words"),
    [
        ("PUT /v1/policies/web", json.dumps({**POLICY, "name": "web"}), 409, "belongs to the file"),
        ("PUT /v1/policies/other", json.dumps(POLICY), 400, "the body names 'ssh'"),
        ("POST /v1/policies", json.dumps({**POLICY, "chian": []}), 400, "did you mean 'chain'?"),
        ("POST /v1/policies", '{"name": "a", "name": "b"}', 400, "duplicate key"),
        ("POST /v1/policies", '{"name": "\\ud800", "match": {}, "chain": []}', 400, "name"),
        ("POST /v1/policies", "[]", 400, "must be a mapping"),
        ("POST /v1/policies", "[" * 5000, 400, "levels deep"),
        ("POST /v1/policies", b"\xff", 400, "UTF-8"),
        ("POST /v1/policies", " " * (MAX_BODY_BYTES + 1), 413, "64 KiB"),
        ("POST /v1/what-if", "", 400, "needs a JSON body"),
        ("POST /v1/what-if", '{"scale": NaN}', 400, "finite"),
        ("POST /v1/reload", "", 400, "vnf.yaml:7: unknown key"),
        ("POST /v1/instances/nobody/drain", "", 404, "no instance"),
        ("GET /v1/flows?limit=-1", "", 400, "limit"),
        ("GET /v1/reoptimize", "", 405, "not allowed"),
    ],
    ids=lambda value: str(value)[:25],
)
def test_refusals_say_why_and_change_nothing(client, controller, request_line, body, code, words):
    method, path = request_line.split()
    answer = client.open(path, method=method, data=body)
    assert answer.status_code == code
    assert words in answer.json["error"]
    assert not controller.api_policies and not controller.calls


def test_a_crash_is_logged_and_not_shown(client, controller, caplog):
    controller.hosts = lambda: {}["secret"]
    answer = client.get("/v1/hosts")
    assert answer.status_code == 500
    assert "secret" not in answer.text and "secret" in caplog.text


@pytest.mark.parametrize(
    ("headers", "code"),
    [
        ({"Host": "localhost:9000", "Origin": "http://localhost:9000"}, 202),
        ({"Host": "[::1]:8780"}, 202),
        ({"Origin": "http://evil.example"}, 403),
        ({"Origin": "null"}, 403),
        ({"Host": "localhost:8780", "Origin": "http://localhost:3000"}, 403),
        ({"Sec-Fetch-Site": "cross-site"}, 403),
        ({"Host": "evil.example:8780", "Origin": "http://evil.example:8780"}, 403),
        ({"Host": "127.0.0.1.evil.example"}, 403),
    ],
)
def test_pages_of_other_origins_change_nothing(client, controller, headers, code):
    assert client.post("/v1/reoptimize", headers=headers).status_code == code
    assert controller.calls == (["reoptimize"] if code == 202 else [])


def test_the_token_guards_all_that_tells_of_the_network(controller):
    client = create_app(controller, TOKEN).test_client()
    for rule in client.application.url_map.iter_rules():
        for method in rule.methods - {"HEAD", "OPTIONS"}:
            public = rule.rule in ("/", "/healthz", "/v1/openapi.json")
            for headers in ({}, {"Authorization": f"Bearer {TOKEN}x"}, {"Authorization": "Bearer é"}):
                assert client.open(rule.rule, method=method, headers=headers).status_code == (
                    200 if public else 401
                )
    right = {"Authorization": f"Bearer {TOKEN}", "Host": "controller.example"}
    assert client.get("/v1/status", headers=right).json["switches"] == 3


def test_flows_are_filtered_and_paged(client, controller):
    controller.flow_list += [flow("f3"), flow("f4")]
    answer = client.get("/v1/flows?instance=fw-a&offset=1&limit=1")
    assert ([each["id"] for each in answer.json], answer.headers["X-Total-Count"]) == (["f3"], "3")
    assert [each["id"] for each in client.get("/v1/flows?policy=mail").json] == ["f2"]
    assert [event["number"] for event in client.get("/v1/events?after=1").json] == [2]


def test_long_answers_let_the_controller_run_and_arrive_whole(controller):
    controller.flow_list = [flow(f"f{number}") for number in range(1001)]
    pauses = []
    client = create_app(controller, pause=lambda: pauses.append(1)).test_client()
    assert client.get("/v1/flows").json == [each.model_dump() for each in controller.flow_list]
    assert len(pauses) == 6
    assert Problem(**client.get("/v1/problem").json).model_dump() == controller.problem().model_dump()
    assert len(pauses) == 12


def test_a_model_that_was_only_ever_made_inside_another_is_encoded():
    inner = create_model("Inner", __base__=Record, number=(int, ...))
    outer = create_model("Outer", __base__=Record, inner=(inner, ...))
    assert to_json({"some": [outer(inner={"number": 1}).inner]}) == b'{"some":[{"number":1}]}'


def test_metrics(client, controller):
    controller.instance_list += [instance("fw-b"), instance("x", HOSTILE, state="down")]
    families = text_string_to_metric_families(client.get("/metrics").text)
    samples = {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}
    assert samples["vnf_rules_sent_total",] == 30
    assert samples["vnf_links_down",] == 1
    assert samples["vnf_function_load_bits_per_second", "fw", S2] == 82e6
    assert samples["vnf_instances", HOSTILE, "down"] == 1


def test_the_layout_file_places_switches_once_it_exists(controller, tmp_path, monkeypatch):
    path = tmp_path / "layout.json"
    monkeypatch.setenv("VNF_LAYOUT", str(path))
    client = create_app(controller).test_client()
    assert client.get("/dashboard/view").json["nodes"][0]["latitude"] is None
    path.write_text(json.dumps({S1: {"label": "Oslo", "latitude": 60, "longitude": 11}}))
    labels = {**controller.labels(), S1: "Oslo"}  # as after a reload
    controller.labels = lambda: labels
    view = client.get("/dashboard/view").json
    assert (view["nodes"][0]["label"], view["nodes"][0]["latitude"]) == ("Oslo", 60)
    assert [link["load_mbps"] for link in view["links"]] == [40, 40, 0]


def test_a_port_that_another_controller_has_is_reported(controller, url):
    port = int(url.rpartition(":")[2])
    with pytest.raises(RunError, match=f"127.0.0.1:{port}: the port is taken"):
        ApiServer(controller, Api(port=port))


def test_the_token_for_reading_allows_every_get_and_nothing_else(controller):
    client = create_app(controller, TOKEN, read_token="only for looking on").test_client()
    for rule in client.application.url_map.iter_rules():
        for method in rule.methods - {"HEAD", "OPTIONS"}:
            answer = client.open(
                rule.rule, method=method, headers={"Authorization": "Bearer only for looking on"}
            )
            assert answer.status_code in ((200, 404) if method == "GET" else (403,)), (method, rule)
    assert controller.calls == [] and controller.api_policies == {}
    assert client.post("/v1/reoptimize", headers={"Authorization": f"Bearer {TOKEN}"}).status_code == 202


@pytest.mark.parametrize(
    "sent", [b"", b"GET /healthz HTTP/1.1\r\nHo", b"POST /v1/trace HTTP/1.1\r\nContent-Length: 90\r\n\r\n{"]
)
def test_clients_that_stall_shut_out_neither_a_new_one_nor_one_that_is_being_served(controller, url, sent):
    address, began, may_end = ("127.0.0.1", urlsplit(url).port), threading.Event(), threading.Event()

    def take_long():
        began.set()
        while not may_end.is_set():
            eventlet.sleep(0.01)

    controller.reoptimize = take_long
    with ExitStack() as stack:
        served, new = (stack.enter_context(closing(HTTPConnection(*address, timeout=20))) for _ in range(2))
        served.request("POST", "/v1/reoptimize")
        assert began.wait(20)
        for _ in range(300):
            stack.enter_context(socket.create_connection(address, 20)).sendall(sent)
        new.request("GET", "/healthz")
        assert new.getresponse().status == 200
        may_end.set()
        assert served.getresponse().status == 202
