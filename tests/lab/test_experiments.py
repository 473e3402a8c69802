"""`vnfctl lab` with a topology and a script of the user's, and with commands from a pipe."""

import json
import re
from pathlib import Path

import pytest

from mininet_topos.lab.system import require_mininet
from mininet_topos.topo_file import load_shape
from ryu_vnf_app.cli.main import main
from ryu_vnf_app.formats import load_config
from ryu_vnf_app.model.errors import RunError
from tests.lab.commands import VNFCTL, started

EXAMPLE = Path(__file__).parents[2] / "examples/experiment"
HEAD = "from mininet.topo import Topo\nclass T(Topo):\n    def build(self, n=1):\n"
# Its switches have names and ids of their own, and one link asks for a delay.
OFFICE = f"""{HEAD}
        left, right = self.addSwitch("left", dpid="a1"), self.addSwitch("right7")
        self.addLink(self.addHost("a", ip="10.0.0.1/24"), left)
        self.addLink(self.addHost("b", ip="10.0.0.2/24"), right)
        self.addLink(left, right, bw=n, delay="1ms")
topos = {{"office": T, "other": Topo}}
"""
EVERY_FAULT = """
from mininet_topos.lab.shaping import kernel_has
def run(lab):
    def works():
        return " 1 received" in lab.net["a"].cmd("ping -c 1 -W 0.3 10.0.0.2")
    lab.wait_until(works)
    assert lab.get("topology")["links"][0]["bandwidth_mbps"] == 20
    assert "rate 20Mbit" in lab.net["left"].cmd("tc class show dev left-eth2")
    assert lab.get("flows", policy="all")[0]["routes"][0]["stops"][0]["instance"] == "box"
    for kind, names in (("link", ["left", "right7"]), ("instance", ["box"]), ("switch", ["right7"])):
        getattr(lab, "fail_" + kind)(*names)
        assert not works(), kind
        getattr(lab, "restore_" + kind)(*names)
        lab.wait_until(works)
    lab.set_policy("ban", match={}, action="drop")
    lab.wait_until_settled()
    assert not works()
    lab.remove_policy("ban")
    lab.wait_until(works)
    lab.wait_until_settled()
    lab.kill_controller()
    lab.wait_until(works)
    lab.start_controller()
    assert "box" in lab.vnfctl("flows")
    print("netem" if kernel_has("netem") else "it should say so")
    lab.fail_link("a", "b")
"""


@pytest.fixture
def with_mininet():
    try:
        require_mininet()
    except RunError as error:
        pytest.skip(str(error))


def lab(*arguments, typed="", **options):
    with started([*VNFCTL, "lab", *arguments], **options) as process:
        return process.communicate(typed, timeout=200)[0], process.returncode


def test_the_example_runs_as_its_heading_says(can_emulate):
    words = re.search(r"vnfctl lab (.*)", (EXAMPLE / "config.yaml").read_text())[1].split()
    output, status = lab(*words, cwd=EXAMPLE)
    assert status == 0 and "[censor-s2-1]" in output and "The censor held" in output, output


def test_a_script_can_fail_and_restore_each_part_and_its_own_fault_is_shown(can_emulate, tmp_path):
    config = {
        "functions": {"f": {}},
        "appliances": [{"id": "box", "function": "f", "switch": "left", "ports": [8, "left-eth9"]}],
        "policies": [{"name": "all", "match": {"src": "10.0.0.1"}, "chain": ["f"], "symmetric": True}],
    }
    for name, text in (("c.json", json.dumps(config)), ("t.py", OFFICE), ("s.py", EVERY_FAULT)):
        (tmp_path / name).write_text(text)
    output, status = lab("c.json", "--topology", "t.py,office,20", "--script", "s.py", cwd=tmp_path)
    assert status == 1 and "no link joins a and b" in output, output
    assert 'last):\n  File "s.py", line' in output, output
    assert ("it should say so" in output) == ("this kernel has no netem" in output), output


def test_a_graph_s_bandwidth_is_applied_and_piped_commands_that_fail_are_named(can_emulate, tmp_path):
    (tmp_path / "links.csv").write_text("a,b,bandwidth_mbps\nx,y,5\n")
    (tmp_path / "c.yaml").write_text("version: 1\n")
    good = ["h1 ping -c 1 -w 20 h2", "# a comment", "", "sh tc class show dev s1-eth2; vnfctl plan --problem"]
    good += ["h1 ! false", "py 1 + 1", "pingall"]
    bad = ["h1 false", "sh exit 3", "h9 true", "link x z down", "py 1 / 0"]
    typed = "\n".join([*good, *bad, "sh echo the end", ""])
    output, status = lab("c.yaml", "--topology", "links.csv", typed=typed, cwd=tmp_path)
    assert "rate 5Mbit" in output and '"bandwidth_mbps": 5' in output and "the end" in output, output
    assert status == 1 and re.findall(r"line \d+: (.*)", output) == bad, output


def test_a_topology_is_known_by_its_datapath_ids(with_mininet, tmp_path):
    (tmp_path / "t.py").write_text(OFFICE)
    shape = load_shape(f"{tmp_path}/t.py,office,n=3")
    assert (shape.bridges, shape.links) == ({0xA1: "left", 7: "right7"}, [(0xA1, 7)])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("topos = (", "t.py:1: "),
        ("x = 1", "it needs a dictionary"),
        (OFFICE, "choose one of its topologies, as t.py,NAME. It has office, other"),
        (f"{HEAD}        self.addSwich('s1')\ntopos = dict(t=T)", "t.py:4: AttributeError"),
        (f"{HEAD}        self.addSwitch('core')\ntopos = dict(t=T)", "switch core needs a number"),
        (f"{HEAD}        self.addSwitch('a1'), self.addSwitch('b1')\ntopos = dict(t=T)", "no other switch's"),
        (
            f"{HEAD}        self.addSwitch('s9')\ntopos = dict(t=T)",
            "at switch s2, but the topology has switches s9",
        ),
        ("topos = dict(t=list)", "gives a list"),
    ],
)
def test_a_wrong_topology_is_refused_with_its_cause(with_mininet, tmp_path, capsys, text, cause):
    (tmp_path / "t.py").write_text(text)
    assert main(["lab", str(EXAMPLE / "config.yaml"), "--topology", str(tmp_path / "t.py")]) == 2
    assert cause in capsys.readouterr().err


def test_a_script_that_cannot_be_compiled_is_refused_before_the_lab_starts(tmp_path, capsys):
    (tmp_path / "s.py").write_text("def run(lab):\n    pass\n  oops\n")
    assert main(["lab", str(EXAMPLE / "config.yaml"), "--script", str(tmp_path / "s.py")]) == 2
    assert "s.py:3: " in capsys.readouterr().err


def test_an_argument_is_relative_to_the_configuration_if_such_a_file_is_there(tmp_path):
    (tmp_path / "vnf.py").touch()
    kept = ["vnf.py", "./", "./seen.pcap", "10.0.0.0/8", "x/" * 5000]
    function = {"run": {"kind": "command", "argv": ["python3", "./vnf.py", *kept]}}
    (tmp_path / "c.json").write_text(json.dumps({"functions": {"f": function}}))
    argv = load_config(tmp_path / "c.json").functions["f"].run.argv
    assert argv == ["python3", str(tmp_path / "vnf.py"), *kept]
