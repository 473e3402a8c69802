import random
import shutil
from contextlib import suppress
from functools import partial

import pytest

from ryu_vnf_app.cli.main import main
from ryu_vnf_app.formats import load_config, load_network, load_problem
from ryu_vnf_app.formats.text import read_source
from ryu_vnf_app.model import InputError
from tests.formats.files import RELEASED, SAMPLES, assert_refused, changed

ALPS, VNFCP = SAMPLES / "alps.gml", SAMPLES / "vnfcp"


def with_demands(path):
    return load_problem(ALPS, functions=SAMPLES / "functions.yaml", demands=path)


def with_functions(path):
    return load_problem(ALPS, functions=path, demands=SAMPLES / "demands.csv")


LOADERS = {
    ALPS: load_network,
    SAMPLES / "alps.graphml": load_network,
    SAMPLES / "sndlib.txt": load_problem,
    SAMPLES / "demands.csv": with_demands,
    SAMPLES / "functions.csv": with_functions,
    SAMPLES / "functions.yaml": with_functions,
    **{SAMPLES / name: load_network for name in ("node-link.json", "links.edgelist", "links.csv", "lab.mn")},
    SAMPLES / "sndlib.xml": load_problem,
    SAMPLES / "vnfLib-2017": lambda path: load_problem(VNFCP, functions=path),
    VNFCP / "topology": load_network,
    VNFCP / "vnfLib": lambda path: load_problem(VNFCP, functions=path),
    VNFCP / "requests": lambda path: load_problem(VNFCP, demands=path),
    RELEASED / "problem-1.yaml": load_problem,
}


@pytest.mark.parametrize("name", ["alps.gml", "alps.graphml"])
def test_graph_with_parallel_links_repeated_labels_and_missing_coordinates(caplog, name):
    network = load_network(SAMPLES / name)
    assert list(network.node_by_id) == ["Zürich", "Genève", "None#2", "None#3", "Milano & Como"]
    assert (network.nodes[0].latitude, network.nodes[0].longitude, network.nodes[2].latitude) == (
        47.37,
        8.54,
        None,
    )
    lake, north, south, stub = network.links
    assert (lake.bandwidth_mbps, north.bandwidth_mbps) == (3500, None)
    assert lake.delay_ms == pytest.approx(224 / 200, rel=0.01)
    assert north.delay_ms == pytest.approx(south.delay_ms, rel=0.01) and south.delay_ms > stub.delay_ms == 0
    assert "parallel links, merged: 1" in caplog.text


def test_opposite_arcs_are_one_link_with_the_smaller_bandwidth(write):
    network = load_network(write("a.gml", changed(ALPS, 'label "Alps"', "directed 1")))
    assert network.links[0].bandwidth_mbps == 1000


def test_sndlib_with_its_demands_and_unit():
    problem = load_problem(SAMPLES / "sndlib.txt", chain=["fw"], scale=2, bandwidth_mbps=40)
    assert [link.bandwidth_mbps for link in problem.links] == [10_000, 40]
    assert problem.links[0].delay_ms == pytest.approx(111.2 / 200, rel=0.001)
    assert [(d.id, d.src, d.dst, d.rate_mbps, d.chain) for d in problem.demands] == [
        ("D1", "west", "north", 500, ["fw"])
    ]


def test_mo_vnfcp_units_sites_and_abbreviations():
    problem = load_problem(VNFCP)
    assert [node.resources for node in problem.nodes] == [None, {"cpu": 16}, None]
    assert [(link.bandwidth_mbps, link.delay_ms) for link in problem.links] == [(1000, 0.12), (None, 0.08)]
    ids = problem.functions["ids"]
    assert (ids.capacity_mbps, ids.delay_ms, ids.max_instances) == (600, 0.001, 2)
    assert ids.resources == {"cpu": 8, "ram": 8000}
    assert [(d.rate_mbps, d.max_delay_ms, d.chain) for d in problem.demands] == [
        (54.021, 0.721, ["ids", "firewall"]),
        (1.5, None, ["firewall", "ids"]),
    ]


def test_mo_vnfcp_folder_may_have_suffixes_and_must_be_whole(tmp_path):
    for path in VNFCP.iterdir():
        shutil.copy(path, tmp_path / f"{path.name.upper()}.txt")
    assert load_problem(tmp_path) == load_problem(VNFCP)
    (tmp_path / "REQUESTS.txt").unlink()
    assert_refused(load_problem, tmp_path, None, "found 0 requests")


@pytest.mark.parametrize(
    ("name", "nodes", "demands", "located"),
    [("sndlib/geant", 22, 462, True), ("NSFNET", 13, 0, True), ("gabriel/25/0", 25, 0, False)],
)
def test_topohub_names(name, nodes, demands, located):
    problem = load_problem(name)
    assert (len(problem.nodes), len(problem.demands), problem.nodes[0].latitude is not None) == (
        nodes,
        demands,
        located,
    )
    assert all(link.delay_ms > 0 for link in problem.links)


def test_unknown_name_gets_a_suggestion():
    assert_refused(load_network, "germny50", None, "did you mean 'germany50'?")


def test_demands_join_nodes_by_label_or_key_and_functions_from_either_catalogue():
    problem = with_demands(SAMPLES / "demands.csv")
    assert [(d.src, d.dst, d.rate_mbps, d.max_delay_ms, d.splittable, d.chain) for d in problem.demands] == [
        ("Zürich", "Genève", 1250.5, 7.25, True, ["fw", "ids"]),
        ("Genève", "Milano & Como", 12, None, False, ["fw"]),
        ("Zürich", "Milano & Como", 0.125, 20, False, []),
    ]
    assert with_functions(SAMPLES / "functions.csv") == problem


def test_a_configuration_serves_as_a_catalogue():
    assert with_functions(RELEASED / "config-1.yaml").functions["ids"].capacity_mbps == 50


def test_sites_and_their_resources_from_the_command_line(capsys, write):
    assert main(["check", "--json", str(ALPS), "--sites", "zürich,4", "--site-resources", "cpu=8"]) == 0
    nodes = load_problem(write("p.json", capsys.readouterr().out)).nodes
    assert [node.resources for node in nodes] == [{"cpu": 8}, None, None, None, {"cpu": 8}]


@pytest.mark.parametrize(
    "content",
    [
        "In May;;\n\nSOURCE;Destination;Rate (Mbit/s);Chain;\n;;;\nZÜRICH;genève;1.250,5;FW > IDS;\n\n",
        "sep=;\nsrc;dst;rate;chain\n0;1;1 250,5;fw,ids",
        'src, dst, rate_mbps, chain\n0.0, 1.0, "1,250.5", "fw, ids"',
        "src,dst,rate_mbps,chain\n# a comment\n0,1,1250.5,fw,ids",
        "chain\tto\tfrom\tremark\tmbps\nfw|ids\tGene\u0300ve\t Zürich\xa0\thello\t1.2505E3",
    ],
)
def test_tables_as_people_save_them(write, content):
    (demand,) = with_demands(write("d.csv", content)).demands
    assert (demand.src, demand.dst, demand.rate_mbps, demand.chain) == (
        "Zürich",
        "Genève",
        1250.5,
        ["fw", "ids"],
    )


@pytest.mark.parametrize(
    ("rows", "rate"),
    [
        ("0;1;1,250\n0;1;2,5", 1.25),
        ("0;1;1.250\n0;1;2,5", 1250),
        ("0;1;1.250\n0;1;2.5", 1.25),
        ("0;1;0,250", 0.25),
    ],
)
def test_other_cells_settle_the_decimal_mark(write, rows, rate):
    assert with_demands(write("d.csv", f"src;dst;rate\n{rows}")).demands[0].rate_mbps == rate


@pytest.mark.parametrize(
    ("content", "line", "words"),
    [
        ("src;dst;rate\n0;1;1,250", 2, "could be a fraction or 1250"),
        ("src;dst;rate\n0;1;1.250", 2, "could be a fraction or 1250"),
        ("src,dst,rate\n\n0,1,12,5", 3, "more cells than the header"),
        ("src,dst,rate,chain\n0,1", 2, "2 cells"),
        ("src,dst,rate\n0,1,n/a", 2, "must be a number, not 'n/a'"),
        ("src,dst,rate\n0,1,-4", 2, "greater than or equal to 0"),
        ("src,dst,rate\n0,Zurich,1", 2, "did you mean 'Zürich'?"),
        ("src,dst,rate\n0,None,1", 2, "could be any of 'None#2', 'None#3'"),
        ("src,dst,chain\n0,1,fw nat", 2, "unknown function 'nat'"),
        ("src,dst,load Gbit/s\n0,1,1", 1, "did you mean 'rate_mbps'?"),
        ("src,dst,Rate (%)\n0,1,1", 1, "the unit of 'Rate (%)' is not understood"),
        ("src,dst,RATE (MB/S)\n0,1,1", 1, "is not understood"),
        ("src,dst,rate [ms]\n0,1,1", 1, "is not understood"),
        ("src,dst,rate\n0,1,1\n0,,1", 3, "`dst` is empty"),
        ("src,dst,max_dealy_ms\n0,1,1", 1, "did you mean 'max_delay_ms'?"),
        ("id,src,dst,rate\na,0,1,1\na,0,1,1", 3, "defined twice"),
        ("src,dst,rate,path\n0,4,1,0 > 4", 2, "no link joins"),
        ('src,dst,note\n0,1,"open\n0,1,x', 2, "never closed"),
        ("0,1,10,5,fw", 1, "no header row"),
    ],
)
def test_table_faults(write, content, line, words):
    assert_refused(with_demands, write("d.csv", content), line, words)


@pytest.mark.parametrize(
    ("name", "old", "new", "line", "words"),
    [
        ("alps.gml", "target 3", "target 9", 12, "unknown node '9'"),
        ("alps.gml", "id 3", "id 2", 6, "defined twice"),
        ("alps.gml", "46.2", "north", 4, "latitude must be a number"),
        ("alps.gml", "]\n]", "]\n", 1, "ends before"),
        ("alps.graphml", ' target="3"', "", 17, "has no `target`"),
        ("alps.graphml", "&amp;", "&", 12, "bad XML"),
        ("sndlib.txt", "( west north )", "( west south )", 15, "unknown node 'south'"),
        ("sndlib.txt", "( 1.00 0.00 )", "( 1.00 0.00", 7, "parentheses"),
        ("vnfcp/topology", "3,2", "3,3", 2, "5 lines follow"),
        ("vnfcp/vnfLib", "[pairs]", "[pairs]\nIDS, Firewall, 10", 13, "delay bound between two functions"),
        ("vnfcp/requests", "both", "neither", 3, "unknown function 'neither'"),
        ("functions.csv", "ids,", "fw,", 3, "defined twice"),
    ],
)
def test_importer_faults(write, name, old, new, line, words):
    path = SAMPLES / name
    assert_refused(LOADERS[path], write(path.name, changed(path, old, new)), line, words)


@pytest.mark.parametrize("path", LOADERS, ids=lambda path: path.name)
def test_encodings_and_line_ends_change_nothing(write, path):
    load, text = LOADERS[path], path.read_text(encoding="utf-8")
    clean = load(path)
    for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"):
        for end in ("\r\n", "\r", " \n\n"):
            assert load(write(path.name, text.replace("\n", end).encode(encoding))) == clean


def test_another_code_page_must_be_named(write, caplog):
    path = write("p.yaml", "nodes:\n- id: Москва".encode("cp1251"))
    assert load_problem(path).nodes[0].id != "Москва" and "--encoding" in caplog.text
    assert load_problem(path, encoding="cp1251").nodes[0].id == "Москва"
    assert_refused(partial(load_problem, encoding="klingon"), path, None, "unknown encoding")


JUNK = [
    *"[]{}()<>\"',;:#&*!|-\n\t .",
    "",
    "-1",
    "1e999",
    "nan",
    "null",
    "\u00b2",
    "\u0663",
    "9" * 5000,
    "\\ud800",
]


def damaged(text, rng):
    for _ in range(rng.randint(1, 3)):
        start = rng.randrange(len(text) + 1)
        text = text[:start] + rng.choice(JUNK) + text[start + rng.choice([0, 1, 2, 5, 40]) :]
    return text


@pytest.mark.parametrize(("path", "load"), [*LOADERS.items(), (RELEASED / "config-1.yaml", load_config)])
def test_damage_is_never_a_crash(write, path, load):
    rng, text = random.Random(1), path.read_text(encoding="utf-8")
    refusals = 0
    for _ in range(100):
        refusals += 1
        with suppress(InputError):
            load(write(path.name, damaged(text, rng)))
            refusals -= 1
    assert refusals > 20


@pytest.mark.parametrize("name", ["x", "Zürich", "Málaga €5 “x”", "°C ½", "Москва", "東京", "µs ±→★"])
@pytest.mark.parametrize("form", ["a,b\n%s,x\n", "%s b", "# a comment\n" * 500 + "%s"], ids=len)
def test_a_file_is_read_right_however_short_it_is_and_however_odd_its_names(write, form, name):
    for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"):
        if name.encode(encoding, "ignore").decode(encoding) == name:
            assert read_source(write("file", (form % name).encode(encoding))).text == form % name, encoding
