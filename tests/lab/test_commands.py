"""`vnfctl lab`, `vnfctl demo` and the examples."""

import json
import os
import re
import shlex
import signal
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import yaml

from mininet_topos.graphs import find_shape
from mininet_topos.lab.demo import Demo
from mininet_topos.lab.session import run_session
from ryu_vnf_app.cli.main import main
from ryu_vnf_app.formats import load_config
from ryu_vnf_app.vnf.processes import run
from tests.lab.commands import VNFCTL, expect_whole_demo, fetch, read_until, started
from tests.live.harness import wait_for
from tests.vnf.engine import HAS_CGROUPS

ROOT = Path(__file__).parents[2]
EXAMPLES = sorted(ROOT.glob("configs/*.yaml"))
PING = "h1 ping -n -i 0.2 -c 3 -w 30"
# What to type at the prompt of each example, and what must come of it.
TRIALS = {
    "appliances": (
        [f"{PING} h3", "sh ip netns exec fw-a nft list counters; ip netns exec fw-b nft list counters"],
        r"packets [1-9]",
    ),
    "campus": (
        ["h1 ! ping -n -i 0.2 -c 3 -w 1 h3", "h2 ping -n -i 0.2 -c 3 -w 30 h3", "sh vnfctl policy"],
        r"(?s) 0 received.*\(drop\) +\d+ +[1-9]\d* denied",
    ),
    "command-driver": ([f"{PING} h3", "sh ip netns"], r"(?m)\bex[0-9a-f]{10}"),
    "cluster": ([f"{PING} h3", "sh ip netns"], r"vnf-\d-fw"),
    "ssh-sites": ([f"{PING} h3", "sh ip netns"], r"vnf-[23]-fw"),
    "container": (
        [
            f"{PING} h3",
            "h1 ! ping -c 1 -W 1 -p 6576696c h3",
            "sh podman ps; cat /run/ryu-vnf-app/lab/state/instances/*/output.log",
        ],
        r"(?s)1 packets transmitted, 0 received.* vnf-2-ids.*dropped a frame with evil",
    ),
    "mpls": ([f"{PING} -s 1472 h3", "sh ovs-ofctl -O OpenFlow13 dump-flows s1"], r"push_mpls"),
    "nat-appliance": ([f"{PING} h3", "h3 ip neighbour"], r"10\.0\.9\.1 dev"),
    "nat": ([f"{PING} h3", "h3 ip neighbour"], r"10\.0\.9\.[1-4] dev"),
    "netns": ([f"{PING} h3", "sh ip netns | sort"], r"vnf-\d-fw[^$]*vnf-\d-limit|vnf-\d-limit[^$]*vnf-\d-fw"),
    "routed": ([f"{PING} h3"], r"ttl=63"),
    "clients": (
        [
            "h1 for n in 1 2 3; do ip address add 172.16.0.$n/32 dev lo; done",
            "h3 ip route add 172.16.0.0/16 via 10.0.0.1",
            "h1 for n in 1 2 3; do ping -n -i 0.2 -c 3 -w 30 -I 172.16.0.$n 10.0.0.3; done",
            "sh vnfctl flows",
        ],
        r"(?s)172\.16\.0\.\d .*fw-s2-2",
    ),
    "tap": (
        [f"{PING} h3", "sh sleep 1.2; tcpdump -nr /run/ryu-vnf-app/lab/state/instances/*/seen.pcap0"],
        r"10\.0\.0\.1 > 10\.0\.0\.3: ICMP echo request",
    ),
    "uplink": (
        [
            "h3 ip address add 198.51.100.7/32 dev lo",
            "h1 ip route add default via 10.0.0.3",
            f"{PING} 198.51.100.7",
            "sh ip -all netns exec nft list counters",
        ],
        r"packets [1-9]",
    ),
}


@pytest.mark.parametrize("file", EXAMPLES, ids=lambda file: file.stem)
def test_an_example_is_valid(file):
    assert load_config(file).warnings() == []
    assert file.stem in {*TRIALS, "demo"} or "vnfctl lab" not in file.read_text()


def test_the_examples_run_as_their_headings_say(can_emulate, machine_with_image):
    def attempt(name):
        words = shlex.split(re.search(r"vnfctl (lab .*)", (ROOT / f"configs/{name}.yaml").read_text())[1])
        lines, wanted = TRIALS[name]
        with started([*VNFCTL, *words], cwd=ROOT) as process:
            script = "\n".join([*lines, "sh ! grep -A 30 Traceback /run/ryu-vnf-app/lab/controller.log", ""])
            output = process.communicate(script, timeout=120)[0]
        # Requests that were held while instances started are answered all at once, so there may be many.
        answered = any(int(count) >= 3 for count in re.findall(r"(\d+) received", output))
        worked = answered and re.search(wanted, output) and "Traceback" not in output
        return "" if worked and process.returncode == 0 else f"{name}:\n{output}\n"

    with ThreadPoolExecutor(3) as pool:
        failures = "".join(pool.map(attempt, [name for name in TRIALS if HAS_CGROUPS or name != "container"]))
    assert not failures, failures


def test_the_api_is_reached_from_outside_and_sigkill_leaves_nothing(can_emulate):
    command = [*VNFCTL, "lab", ROOT / "configs/netns.yaml", "--topology", "abilene", "--manager", "osken"]
    with started(command) as process:
        url = read_until(process, r"Dashboard and API: (\S+)/")[1]
        status = json.loads(fetch(f"{url}/v1/status"))
        assert (status["switches"], status["links"]) == (12, 15)
        assert "ATLAM5" in fetch(f"{url}/dashboard/view")
        print(f"{PING} h3", file=process.stdin, flush=True)
        read_until(process, "bytes from")
        process.kill()


def test_ctrl_c_ends_the_demo_and_leaves_nothing(can_emulate):
    with started([*VNFCTL, "demo"]) as process:
        read_until(process, "captured on the wires")
        os.killpg(process.pid, signal.SIGINT)
        assert process.wait(30) == 130
        assert "Traceback" not in process.stdout.read()


def test_ctrl_c_at_the_prompt_ends_only_the_command_and_sigterm_ends_all(can_emulate):
    keyboard, terminal = os.openpty()
    command = ["setsid", "--ctty", *VNFCTL, "lab", ROOT / "configs/appliances.yaml"]
    with started(command, stdin=terminal, start_new_session=False) as process:
        url = read_until(process, r"Dashboard and API: (\S+)/")[1]
        os.write(keyboard, b"sh vnfctl doctor %s\n" % bytes(command[-1]))
        assert read_until(process, r"(\w+) faults? found")[1] == "No"
        os.write(keyboard, b"h1 ping h3\n")
        read_until(process, "bytes from")
        os.write(keyboard, b"\x03")
        read_until(process, "packets transmitted")
        assert json.loads(fetch(f"{url}/v1/status"))["flows"] > 0
        process.terminate()
        assert process.wait(30) == 128 + signal.SIGTERM
    os.close(keyboard)
    os.close(terminal)


def test_the_demo_under_ryu(can_emulate):
    with started([*VNFCTL, "demo", "--manager", "ryu"]) as process:
        expect_whole_demo(process)


def test_a_demo_that_fails_prints_the_alarms(can_emulate, tmp_path, capfd):
    config = yaml.safe_load((ROOT / "configs/demo.yaml").read_text())
    config["sites"] = [{"switch": 1}]
    config["policies"][0]["match"]["dst"] = "10.0.0.7"  # so the demo's ping crosses no function
    config["functions"]["other"] = {}
    config["appliances"] = [{"id": "box", "function": "other", "switch": 1, "ports": [101, 102]}]
    (tmp_path / "demo.yaml").write_text(json.dumps(config))

    def tell(session):
        assert session.wait_until_ready()
        run(["ovs-vsctl", "del-port", "s1-eth101"])
        alarms = wait_for(lambda: session.controller.ask("/v1/alarms"), "an alarm")
        (tmp_path / "alarm").write_text(alarms[0]["message"])
        Demo(session).tell()

    assert run_session(tmp_path / "demo.yaml", find_shape("linear,1,13"), tell) == 1
    out, err = capfd.readouterr()
    assert "a ping crossed []" in err
    assert (tmp_path / "alarm").read_text() in out.split("The controller's alarms:\n")[1]


@pytest.mark.parametrize(
    ("name", "topology", "cause"),
    [
        ("netns", "linear,3", "at switch 4, but the topology has switches 1 to 3"),
        ("tls", "ring,4", "certificates"),
    ],
)
def test_a_file_that_does_not_fit_the_lab_is_refused(name, topology, cause, capsys):
    assert main(["lab", str(ROOT / f"configs/{name}.yaml"), "--topology", topology]) == 2
    assert cause in capsys.readouterr().err


def test_missing_root_is_said_plainly(monkeypatch, capsys):
    monkeypatch.setattr(os, "geteuid", lambda: 1000)
    assert main(["demo"]) == 1
    assert "needs root" in capsys.readouterr().err
