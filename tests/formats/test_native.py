import json
from pathlib import Path

import jsonschema
import pytest
import yaml

from ryu_vnf_app.cli.main import main
from ryu_vnf_app.formats import load_config, load_plan, load_problem, text
from ryu_vnf_app.formats.schemas import FORMATS, json_schema
from ryu_vnf_app.model import InputError, validate
from tests.formats.files import RELEASED, SAMPLES, assert_refused, changed

CONFIG = RELEASED / "config-1.yaml"
PROBLEM = RELEASED / "problem-1.yaml"
SPARSE_PORTS = {"proto": "udp", "src_port": [*range(0, 200, 2)], "dst_port": [*range(0, 200, 2)]}


def test_released_configuration_opens_with_paths_relative_to_itself():
    config = load_config(CONFIG)
    assert [policy.chain for policy in config.policies] == [["fw", "ids"], ["shaper"]]
    assert config.state_dir == RELEASED / "state"
    assert (config.openflow.tls.key, config.openflow.tls.ca) == (
        RELEASED / "tls/key.pem",
        Path("/etc/ca.pem"),
    )
    assert (config.sites[1].switch, config.sites[1].command) == (31, [str(RELEASED / "bin/driver")])
    assert config.functions["dpi"].run.argv == [str(RELEASED / "dpi"), "--inline"]


def test_released_problem_and_plan_open_and_agree():
    plan = load_plan(RELEASED / "plan-1.json")
    assert validate(load_problem(PROBLEM), plan).cost == plan.cost == 1004
    assert plan.details == {"seconds": 0.001, "status": "optimal"}


@pytest.mark.parametrize(
    ("old", "new", "line", "words"),
    [
        ("period_s", "period", 6, "unknown key 'period'; did you mean 'period_s'?"),
        ("policies:", "Policies:", 33, "did you mean 'policies'?"),
        ("action: drop", "acton: drop", 20, "functions.fw.run.rules[0]: unknown key 'acton'"),
        ("[fw, ids]", "[fw, idz]", 36, "unknown function 'idz'"),
        ("  seed: 3", "  period_s: 3", 12, "duplicate key 'period_s', first given on line 6"),
        ("10.0.0.0/24", "10.0.0.7/24", 35, "host bits"),
        ("[10, 11]", "[10, 10]", 28, "used twice"),
        ("algorithm: auto", "algorithm: magic", 5, "unknown algorithm 'magic'"),
        ("seed: 3", "parameters: {speed: 3}", 12, "no parameter 'speed'"),
        ("version: 1", "version: 2\nnew_section: {}", 2, "newer than this program"),
        ("switch: 2,", "switch: 010,", 28, "hex or decimal"),
        ("kind: counter", "kind: countr", 22, "unknown kind 'countr'"),
        ("headroom: 0.1", "headroom: 0,1", 11, "decimal point"),
        ("    chain: [shaper]\n", "", 40, "the key 'chain' is missing"),
        ("chain: [shaper]", "chain:", 42, "must be a list"),
        ("  seed", "\tseed", 12, "tabs"),
        ("seed: 3", "seed:\xa03", 12, "no-break space"),
        ("seed: 3", "seed: !!python/name:os.system", 12, "unknown YAML tag"),
        ("limits:", "---\nlimits:", 53, "second document"),
    ],
)
def test_configuration_faults_have_file_line_and_cause(write, old, new, line, words):
    assert_refused(load_config, write("vnf.yaml", changed(CONFIG, old, new)), line, words)


def test_a_short_token_stays_out_of_the_message(write):
    with pytest.raises(InputError, match="at least 16") as caught:
        load_config(write("vnf.yaml", "api: {token: hunter2}"))
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize(
    "name", ["no", "On", "true", "12:30", "1e3", "1.10", "010", "0x1F", "1_000", "7", "2024-01-01"]
)
def test_names_stay_as_written(write, name):
    problem = load_problem(write("p.yaml", f"nodes:\n- id: {name}\nfunctions:\n  {name}: {{cost: 1e3}}"))
    assert (problem.nodes[0].id, problem.functions[name].cost) == (name, 1000)


def test_json_numbers_as_names_stay_as_written(write):
    problem = load_problem(
        write("p.json", '{"$schema": "x", "nodes": [{"id": 1.10}, {"id": 1.1}, {"id": 7}]}')
    )
    assert list(problem.node_by_id) == ["1.10", "1.1", "7"]


def test_brackets_in_json_text_are_not_nesting(write):
    names = ["\\", '"' + "[" * 100]
    problem = load_problem(write("p.json", json.dumps({"nodes": [{"id": name} for name in names]})))
    assert list(problem.node_by_id) == names


@pytest.mark.parametrize(
    ("written", "switch"), [("0000000000000010", 16), ("00000000000001e3", 0x1E3), ("10", 10)]
)
def test_datapath_ids_are_not_octal_or_floats(write, written, switch):
    assert load_config(write("c.yaml", f"sites:\n- switch: {written}")).sites[0].switch == switch


def test_anchors_merge_and_a_section_may_be_empty(write):
    config = load_config(
        write("c.yaml", "functions:\n  a: &a {cost: 2, tap: yes}\n  b: {<<: *a, cost: 3}\npolicies:")
    )
    assert (config.functions["b"].cost, config.functions["b"].tap, config.policies) == (3, True, [])


@pytest.mark.parametrize(
    ("content", "line", "words"),
    [
        ('{\n\t"nodes": [\n\t\t{"id": "\\ud83d\\ude00"},\n\t\t{"idd": 2}\n]}', 4, "did you mean 'id'"),
        ('{"nodes": [],\n"nodes": []}', 2, "duplicate key 'nodes'"),
        ('{"nodes": [\n{"id": 1},]}', 2, "bad JSON"),
        ('{"nodes": [{"id": 1}],\n"links": [{"a": 1,\n"b": 2}]}', 3, "unknown node '2'"),
        ('{"policies": []}', 1, "this is a configuration, where a problem is needed"),
        (" \n", None, "empty"),
    ],
)
def test_json_faults(write, content, line, words):
    assert_refused(load_problem, write("p.json", content), line, words)


BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(40))


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("bomb.yaml", BOMB, "aliases expand"),
        ("echo.yaml", f"a: &a {'x' * 200_000}\nnodes: [{'*a, ' * 5000}]", "or 64 MB of text"),
        ("loop.yaml", "nodes: &a [*a]", "no finished anchor"),
        ("deep.yaml", "nodes: " + "[" * 100_000, "levels deep"),
        ("deep.json", "[" * 100_000, "levels deep"),
        ("deep.gml", "graph [ " * 100_000, "levels deep"),
        ("deep.graphml", "<a>" * 100_000, "levels deep"),
        ("bomb.graphml", '<!DOCTYPE g [<!ENTITY a "aaaa">]><graphml>&a;</graphml>', "entities"),
        ("book.xlsx", b"PK\x03\x04", "save the sheet as CSV"),
        ("large.yaml", "#" * (2 << 20), "limit of 1 MiB"),
    ],
    ids=lambda value: value[:12],
)
def test_limits(write, monkeypatch, name, content, words):
    monkeypatch.setattr(text, "MAX_BYTES", 1 << 20)
    with pytest.raises(InputError, match=words):
        load_problem(write(name, content))


@pytest.mark.parametrize("name", FORMATS)
def test_published_schemas_are_current(name):
    path = Path(__file__).parents[2] / "schemas" / f"{name}.schema.json"
    assert json.loads(path.read_text()) == json_schema(name), f"run: vnfctl schema {name} > {path}"


@pytest.mark.parametrize(
    ("name", "path"),
    [
        ("config", CONFIG),
        ("problem", PROBLEM),
        ("plan", RELEASED / "plan-1.json"),
        ("catalogue", SAMPLES / "functions.yaml"),
    ],
)
def test_schemas_accept_real_files_and_refuse_unknown_keys(capsys, name, path):
    assert main(["schema", name]) == 0
    validator = jsonschema.Draft202012Validator(json.loads(capsys.readouterr().out))
    data = yaml.safe_load(path.read_bytes())
    validator.validate(data)
    assert not validator.is_valid({**data, "colour": "red"})


def test_check_warns_of_a_function_that_nothing_runs(write, capsys):
    path = write("c.yaml", "functions: {fw: {}}\npolicies: [{name: web, match: {}, chain: [fw]}]")
    assert main(["check", str(path)]) == 0
    out, err = capsys.readouterr()
    assert "a valid configuration" in out
    assert "warning: policy 'web'" in err


def test_check_exits_with_2_and_lists_the_faults_in_order(write, capsys):
    path = write("p.yaml", "links: 3\nnodes: [{id: a, colour: red}]")
    assert main(["check", str(path)]) == 2
    first, second = capsys.readouterr().err.splitlines()
    assert first == f"vnfctl: {path}:1: links: must be a list, not 3"
    assert second.startswith(f"  {path}:2: nodes[0]: unknown key 'colour'")


@pytest.mark.parametrize(("path", "load"), [(CONFIG, load_config), (SAMPLES / "vnfcp", load_problem)])
def test_check_prints_json_that_loads_to_the_same(write, capsys, path, load):
    assert main(["check", "--json", str(path)]) == 0
    assert load(write("copy.json", capsys.readouterr().out)).model_dump() == load(path).model_dump()


@pytest.mark.parametrize(
    ("section", "words"),
    [
        (
            "policies:\n- {name: p, match: {}, chain: [], initial_mbps: 1e308}",
            "policies[0].initial_mbps: must be",
        ),
        (
            f"policies:\n- {{name: p, chain: [], match: {SPARSE_PORTS}}}",
            "10,000 pairs. The limit is 2,500",
        ),
        ("optimizer:\n  headroom: 1e308", "optimizer.headroom: must be at most 1e+100"),
        ("functions:\n  fw: {delay_ms: 1e308}", "functions.fw.delay_ms: must be at most"),
        (f"api:\n  read_token: {'r' * 16}", "without a `token` too"),
        (f"api:\n  {{token: {'r' * 16}, read_token: {'r' * 16}}}", "must differ"),
    ],
    ids=lambda value: value[:12],
)
def test_a_configuration_past_a_limit_is_refused_at_its_line(write, section, words):
    assert_refused(load_config, write("big.yaml", f"version: 1\n{section}\n"), 3, words)


def test_the_widest_ranges_and_one_long_list_of_ports_are_within_the_limit(write):
    matches = [
        {"src_port": "1-65534", "dst_port": "1-65534"},
        {"src_port": 53, "dst_port": [*range(0, 6000, 2)]},
    ]
    policies = [
        {"name": str(n), "chain": [], "match": {"proto": "udp", **each}} for n, each in enumerate(matches)
    ]
    assert len(load_config(write("wide.json", json.dumps({"policies": policies}))).policies) == 2


def test_check_warns_of_a_hidden_policy(write, capsys):
    text = "policies:\n- {name: all, match: {}, chain: []}\n- {name: web, match: {proto: tcp}, chain: []}\n"
    assert main(["check", str(write("hidden.yaml", text))]) == 0
    assert "policy 'web' can never match a packet: it is hidden by policy 'all'" in capsys.readouterr().err
