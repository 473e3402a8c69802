"""Units, attributes, and the formats that are only a graph."""

import json
import shutil

import networkx as nx
import pytest

from ryu_vnf_app.formats import load_network, load_problem
from ryu_vnf_app.formats.problems import load_any
from tests.formats.files import SAMPLES, assert_refused, changed

VNFCP = SAMPLES / "vnfcp"


def links_of(path):
    return {(x.a, x.b): (x.cost, x.delay_ms, x.bandwidth_mbps) for x in load_network(path).links}


@pytest.mark.parametrize(
    ("unit", "rate"),
    [
        ("BITSPERSEC", 2.5e-7),
        ("KBITPERSEC", 2.5e-4),
        ("MBITSPERSEC", 0.25),
        ("Gbit/s", 250),
        ("MBYTEPERSEC", 2),
    ],
)
@pytest.mark.parametrize("name", ["sndlib.txt", "sndlib.xml"])
def test_sndlib_units(write, name, unit, rate):
    assert load_problem(write(name, changed(SAMPLES / name, "GBITPERSEC", unit))).demands[0].rate_mbps == rate


def test_sndlib_xml_as_a_network_and_either_form_as_demands(write, caplog):
    problem = load_problem(SAMPLES / "sndlib.xml")
    assert [link.bandwidth_mbps for link in problem.links] == [10_000, None]
    assert problem.links[0].delay_ms == pytest.approx(111.2 / 200, rel=0.001)
    assert "modules of further capacity, which are not read: 1" in caplog.text
    for name in ("sndlib.txt", "sndlib.xml"):
        matrix = write(name, changed(SAMPLES / name, "0.25", "0.5"))
        (demand,) = load_problem(SAMPLES / "sndlib.xml", demands=matrix).demands
        assert (demand.src, demand.dst, demand.rate_mbps) == ("west", "north", 500)
    drawn = load_network(write("a.xml", changed(SAMPLES / "sndlib.xml", "geographical", "pixel")))
    assert [link.delay_ms for link in drawn.links] == [0, 0]


@pytest.mark.parametrize(
    ("headings", "rate", "delay"),
    [
        ("Rate (MB/s),delay [s]", 120, 2000),
        ("Rate (Mb/s),Latency in ms", 15, 2),
        ("rate_MBps,max_delay_us", 120, 0.002),
        ("RATE_MBPS,MAX_DELAY_MS", 15, 2),
        ("Gbit/s,Delay (\N{MICRO SIGN}s)", 15_000, 0.002),
        ("bandwidthKbps,latency", 0.015, 2),
    ],
)
def test_units_in_headings_and_a_row_of_totals(write, caplog, headings, rate, delay):
    table = write("d.csv", f"src,dst,{headings}\nwest,east,15,2\nTotal,,15,\n")
    (demand,) = load_problem(SAMPLES / "sndlib.txt", demands=table).demands
    assert (demand.rate_mbps, demand.max_delay_ms) == (rate, delay)
    assert "d.csv:3: note: this row of totals is left out" in caplog.text


def test_an_attribute_like_a_limit_is_read_or_named(tmp_path, caplog):
    graph = nx.Graph()
    graph.add_node("a", NodeCap=4, Capital="yes")
    graph.add_edge("a", "b", LinkDelay=25, LinkFwdCap=100)
    graph.add_edge("a", "c", Latency="2 ms", bw_gbps=1.5)
    graph.add_edge("a", "d", capacity=7, delay="3 furlongs")
    for name, save in (("g.graphml", nx.write_graphml), ("g.gml", nx.write_gml)):
        caplog.clear()
        save(graph, tmp_path / name)
        assert list(links_of(tmp_path / name).values()) == [(1, 25, 100), (1, 2, 1500), (1, 0, None)]
        assert "are not read: 'NodeCap', 'capacity', 'delay'." in caplog.text
        assert "'LinkFwdCap' is taken for `bandwidth_mbps`" in caplog.text
    caplog.clear()
    load_network(SAMPLES / "alps.graphml")
    assert "not read" not in caplog.text


@pytest.mark.parametrize("name", ["node-link.json", "links.edgelist", "links.csv"])
def test_one_graph_in_three_forms(name):
    assert links_of(SAMPLES / name) == {
        ("Bern", "Genève"): (2.5, 0.75, 100),
        ("Bern", "Chur"): (1, 1.25, None),
    }
    assert load_any(str(SAMPLES / name)).links == load_network(SAMPLES / name).links


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_what_networkx_itself_writes(tmp_path, write):
    graph = nx.gnm_random_graph(8, 14, seed=1)
    nx.set_edge_attributes(graph, {edge: 1 + sum(edge) for edge in graph.edges}, "weight")
    costs = {frozenset(map(str, edge)): 1 + sum(edge) for edge in graph.edges}
    nx.write_edgelist(graph, tmp_path / "dicts.txt")
    nx.write_weighted_edgelist(graph, tmp_path / "topology")
    saved = json.dumps(nx.node_link_data(graph))
    for path in (
        tmp_path / "dicts.txt",
        tmp_path / "topology",
        write("g.json", saved.replace("edges", "links")),
    ):
        assert {frozenset(ends): cost for ends, (cost, _, _) in links_of(path).items()} == costs
    grid = write("grid.json", json.dumps(nx.node_link_data(nx.grid_2d_graph(1, 2))))
    assert list(links_of(grid)) == [("0-0", "0-1")]
    assert list(links_of(write("plain", "2 1\n1 0\n0 3\n"))) == [("2", "1"), ("1", "0"), ("0", "3")]


def test_a_list_of_links_warns_of_two_spellings(write, caplog):
    assert len(load_network(write("l.csv", "a,b\nBern,Chur\nBERN,Sion")).nodes) == 4
    assert "l.csv:3: note: 'BERN' and 'Bern' are taken for two nodes" in caplog.text


def test_rocketfuel_joins_its_weights_and_latencies(write, caplog):
    rows = "Bern,+CH12 Chur,+CH7 {0}\nChur,+CH7 Bern,+CH12 {0}\n"
    weights = write("weights.intra", rows.format(2.5))
    assert links_of(weights) == {("Bern,+CH12", "Chur,+CH7"): (2.5, 0, None)}
    latencies = write("latencies.intra", rows.format(3))
    assert links_of(weights) == links_of(latencies) == {("Bern,+CH12", "Chur,+CH7"): (2.5, 3, None)}
    assert "parallel" not in caplog.text


def test_miniedit_gives_its_switches(caplog):
    assert links_of(SAMPLES / "lab.mn") == {("s1", "core"): (1, 5, 10)}
    assert "hosts and their links are left out: 1" in caplog.text and "'max_queue_size'" in caplog.text


def test_the_mo_vnfcp_library_of_2017(caplog):
    problem = load_problem(VNFCP, functions=SAMPLES / "vnfLib-2017")
    ids = problem.functions["ids"]
    assert problem.nodes[1].resources == {"cpu": 16} and "no limit on the library's hdd" in caplog.text
    assert (ids.capacity_mbps, ids.delay_ms, ids.max_instances) == (600, 0.001, 2)
    assert ids.resources == {"cpu": 8, "ram": 8000, "hdd": 3}


def test_an_mo_vnfcp_folder_with_other_files_variants_and_no_library(tmp_path, write, caplog):
    shutil.copytree(VNFCP, tmp_path, dirs_exist_ok=True)
    for name in ("topology.dot", "topology.pdf", "topology-fixed-viterbi", "requests-small"):
        write(name, "0,1,1000,-1")
    assert load_problem(tmp_path) == load_problem(VNFCP)
    (tmp_path / "requests").rename(tmp_path / "requests-all")
    assert_refused(load_problem, tmp_path, None, "(requests-all, requests-small): name one with --demands")
    write("config.js", '//requestsFile = "requests-small"\nrequestsFile = "requests-all"')
    assert load_problem(tmp_path) == load_problem(VNFCP)
    (tmp_path / "vnfLib").unlink()
    write("requests-all", "0,2,25000,-1,IDS,nat\n2,0,1000,500,")
    problem = load_problem(tmp_path, chain=["fw"])
    assert [(each.rate_mbps, each.chain) for each in problem.demands] == [(25, ["ids", "nat"]), (1, ["fw"])]
    assert "no vnfLib, so these cost 1 and have no limits: ids, nat" in caplog.text


def test_topohub_says_what_it_lacks_and_brain_is_in_bits(caplog):
    load_problem("ta1", bandwidth_mbps=10)
    assert "only 326 of the 396 demands" in caplog.text and "capacities" not in caplog.text
    assert sum(each.rate_mbps for each in load_problem("brain").demands) == pytest.approx(12_323.319745)
    assert "TopoHub has no link capacities" in caplog.text


@pytest.mark.parametrize(
    ("name", "old", "new", "line", "words"),
    [
        ("sndlib.txt", "GBITPERSEC", "ERLANG", 3, "the unit 'ERLANG' is not understood"),
        ("sndlib.xml", "GBITPERSEC", "PACKETSPERSEC", 3, "is not understood"),
        ("sndlib.xml", "<target>east</target>", "", 11, "needs one <target>, and has 0"),
        ("node-link.json", '"target": "Chur"', '"target": "Sion"', 4, "unknown node 'Sion'"),
        ("node-link.json", '"id": "Chur"', '"id": "Bern"', 2, "defined twice"),
        ("node-link.json", '"weight": 1', '"weight": "far"', 4, "cost must be a number"),
        ("links.edgelist", "Bern Chur {'delay_ms': 1.25}", "Bern", 3, "expected `NODE NODE`"),
        ("links.edgelist", "{'delay_ms': 1.25}", "far", 3, "must be a number"),
        ("links.csv", "weight", "rate", 1, "this after --demands"),
    ],
)
def test_faults_have_their_place(write, name, old, new, line, words):
    assert_refused(load_problem, write(name, changed(SAMPLES / name, old, new)), line, words)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("topology.dot", "graph { a -- b }"),
        ("g.net", "*Vertices 2\n*Edges\n1 2"),
        ("g.gexf", "<gexf/>"),
        ("g.json", '{"elements": {}}'),
        ("g.brite", "Topology: ( 2 Nodes, 1 Edges )\nModel: a: b"),
    ],
)
@pytest.mark.parametrize("load", [load_problem, lambda path: load_any(str(path))])
def test_an_unknown_format_gets_the_list(write, name, content, load):
    assert_refused(load, write(name, content), 2 if name == "g.brite" else 1, "These are read: ")


GML = """graph [
  node [ id 0 label "a" NodeCap 0 ]
  node [ id 1 label "b" NodeCap 8 mem 2.5 ]
  node [ id 2 label "c" ]
  edge [ source 0 target 1 bw 50 lag "750us" hops 3 ]
  edge [ source 1 target 2 bw "2 Gbit/s" ]
]"""


def test_named_attributes_become_resources_and_figures_of_links(write, caplog):
    network = load_network(
        write("g.gml", GML),
        node_attributes={"nodecap": "cpu", "mem": "ram"},
        link_attributes={"bw": "bandwidth_mbps", "lag": "delay_ms", "hops": "cost"},
    )
    assert [node.resources for node in network.nodes] == [None, {"cpu": 8, "ram": 2.5}, None]
    assert [(x.bandwidth_mbps, x.delay_ms, x.cost) for x in network.links] == [(50, 0.75, 3), (2000, 0, 1)]
    assert "nodes without 'nodecap'" in caplog.text and "look like limits" not in caplog.text


def test_the_note_on_unread_limits_names_the_flags(write, caplog):
    load_network(write("g.gml", GML))
    assert all(word in caplog.text for word in ("'NodeCap'", "--node-attribute", "--link-attribute"))


def test_a_resource_that_no_function_takes_gets_a_note(write, caplog):
    load_problem(write("g.gml", GML), chain=["fw"], node_attributes={"NodeCap": "cpu"})
    assert "no function takes cpu" in caplog.text


@pytest.mark.parametrize(("heading", "mbps"), [("Pipe", 2.5), ("Pipe (Gbit/s)", 2500), ("weight", 2.5)])
def test_a_column_of_a_table_of_links_can_be_named(write, heading, mbps):
    path = write("links.csv", f"a;b;{heading}\nx;y;2,5\n")
    (link,) = load_network(path, link_attributes={heading: "bandwidth_mbps"}).links
    assert (link.bandwidth_mbps, link.cost) == (mbps, 1)


@pytest.mark.parametrize(
    ("named", "line", "cause"),
    [
        ({"node_attributes": {"NodeCop": "cpu"}}, None, "did you mean 'NodeCap'"),
        ({"node_attributes": {"label": "cpu"}}, 2, "label must be a number"),
        ({"link_attributes": {"lag": "bandwidth_mbps"}}, 5, "does not suit `bandwidth_mbps`"),
    ],
)
def test_a_named_attribute_that_cannot_be_used_is_refused(write, named, line, cause):
    assert_refused(lambda path: load_network(path, **named), write("g.gml", GML), line, cause)
