"""Each fault is made for real, and the doctor's remedy must cure it."""

import json
import os
import re
import shlex
import subprocess

import yaml

from ryu_vnf_app.cli.doctor import hello, installation, sites, switches
from ryu_vnf_app.cli.doctor.names import Learned
from ryu_vnf_app.model.config import Config, OpenFlow, Site
from ryu_vnf_app.vnf import containers, make_driver
from ryu_vnf_app.vnf.processes import run
from tests.live.harness import wait_for
from tests.vnf.bench import spec


def faults(findings):
    return [finding for finding in findings if finding.level == "fault"]


def test_faults_of_local_switches_are_found_and_their_remedies_work(lab):
    lab.build("linear,2")
    lab.appliance("fw-a", "fw", 2)
    config = Config(**lab.config, labels={"kind": "mpls"})
    assert not faults(switches.examine(config, None))
    offloading = shlex.join(lab.hosts[2].entering(["ethtool", "-K", "h2-eth0", "tx", "on"]))
    for check, words, harm in (
        ("openflow", "s1 speaks only OpenFlow10", "ovs-vsctl set Bridge s1 protocols=OpenFlow10"),
        ("openflow", "s2 has no controller", "ovs-vsctl del-controller s2"),
        ("fail mode", "s1 becomes a learning switch", "ovs-vsctl set-fail-mode s1 standalone"),
        ("in-band", "s1 has in-band control on", "ovs-vsctl remove Bridge s1 other_config disable-in-band"),
        *([] if lab.network.kernel else [("offload", "h2-eth0, behind s2-eth1", offloading)]),
        ("mtu", "s1-eth1 has an MTU of 1400, but its host's", "ip link set s1-eth1 mtu 1400"),
        ("mtu", "end102, behind s2-eth102, has an MTU of 1400", "ip link set end102 mtu 1400"),
        ("mtu", "s1-eth2 has an MTU of 1500", "ip link set s1-eth2 mtu 1500"),
        ("mtu", "s2-eth101 has an MTU of 1400", "ip link set s2-eth101 mtu 1400"),
    ):
        run(shlex.split(harm))
        (found,) = wait_for(lambda: faults(switches.examine(config, None)), f"the finding after {harm}", 10)
        assert found.check == check and words in found.message
        run(shlex.split(found.remedy))
        wait_for(lambda: not faults(switches.examine(config, None)), f"{found.remedy} to help", 10)


def test_in_band_control_is_reported_just_when_the_switch_has_hidden_rules(lab, pytestconfig):
    lab.build("linear,1")
    run(["ovs-vsctl", "del-br", "s1"])
    page = (pytestconfig.rootpath / "docs/recipes/real-switches.md").read_text()
    how_to = page.split("On Open vSwitch:\n\n```sh\n")[1].split("ovs-vsctl add-port")[0]
    if not lab.network.kernel:
        how_to = how_to.replace("protocols=", "datapath_type=netdev protocols=")
    for change, expected in (
        (how_to, False),
        ("ovs-vsctl remove Bridge br-vnf other_config disable-in-band", True),
        ("ovs-vsctl set Controller br-vnf connection_mode=out-of-band", False),
        ("ovs-vsctl set-manager ptcp:6640:127.0.0.1", False),
        ("ovs-vsctl set-manager tcp:127.0.0.1:6641", False),
        ("ovs-vsctl set-manager tcp:127.0.0.2:6641", True),
        ("ovs-vsctl set Manager tcp:127.0.0.2:6641 connection_mode=out-of-band", False),
        ("ovs-vsctl set-controller br-vnf 'tcp:[::1]:6653'", False),
    ):
        run(["sh", "-ec", change])
        found = [finding.check for finding in faults(switches.examine(Config(), None))]
        assert found == ["in-band"] * expected, change
        wait_for(
            lambda on=expected: ("priority=1800" in run(["ovs-appctl", "bridge/dump-flows", "br-vnf"])) == on,
            f"the hidden rules to agree after {change}",
            5,
        )


def test_every_place_too_narrow_for_some_hosts_is_named(lab):
    lab.build("linear,2,2")
    driver = make_driver(Site(switch=1), 1, None)
    driver.start(spec({"kind": "counter"}))
    for host in (lab.hosts[1], lab.hosts[3], lab.hosts[4]):
        host.run("ip", "link", "set", host.interface, "mtu", 9000)
        run(["ip", "link", "set", host.port_name, "mtu", "9000"])

    def narrow():
        found = [finding for finding in switches.examine(Config(), None) if finding.check == "mtu"]
        return {re.sub(r"^vnf\w{8}|, behind vnf\w+,", "", f.message.split(" has ")[0]): f for f in found}

    expected = {"s1-eth2", "h2-eth0, behind s1-eth2,", "s1-eth3", "s2-eth3", "a", "b", "in0", "out0"}
    wait_for(lambda: narrow().keys() == expected, f"findings on {expected}", 10)
    found = narrow()
    assert re.fullmatch(r"s1-eth3 has an MTU of 1600, but .* need 9000 there", found["s1-eth3"].message)
    for finding in found.values():
        driver.running() if "run the controller" in finding.remedy else run(shlex.split(finding.remedy))
    wait_for(lambda: not narrow(), "the remedies to help", 10)


def test_the_command_names_missing_ports_and_sites(lab):
    lab.build("linear,2")
    lab.appliance("fw-a", "fw", 2).set_ports("down")
    lab.config["appliances"][0]["ports"][1] = 77
    lab.config["sites"] = [{"switch": 9}, {"switch": 1, "driver": "command", "command": ["/no/driver"]}]
    lab.write_config()
    done = lab.vnfctl("doctor", lab.file, "--json")
    assert done.returncode == 1
    assert [f["message"] for f in json.loads(done.stdout)["findings"] if f["level"] == "fault"] == [
        "the site at switch 1 runs /no/driver, which is missing or not executable",
        "appliance 'fw-a' is on port 101 of switch 2, which is down",
        "appliance 'fw-a' is on port 77 of switch 2, which does not exist",
        "switch 9 is a netns site, but is no bridge of this machine",
    ]


def test_listening_reveals_the_versions_that_switches_offer(lab):
    lab.build("linear,3")
    run(["ovs-vsctl", "set", "Bridge", "s1", "protocols=OpenFlow10"])
    run(["ovs-vsctl", "set", "Bridge", "s2", "protocols=OpenFlow10,OpenFlow14"])
    assert sorted((finding.level, finding.message) for finding in hello.listen(OpenFlow(), 2.5)) == [
        ("fault", "a switch at 127.0.0.1 offers only OpenFlow 1.0"),
        ("fault", "a switch at 127.0.0.1 offers only OpenFlow 1.0, 1.4"),
        ("ok", "a switch at 127.0.0.1 offers OpenFlow 1.3"),
    ]


def test_ports_of_remote_switches_are_checked_through_the_controller(monkeypatch, tmp_path):
    monkeypatch.setenv("OVS_RUNDIR", str(tmp_path))
    port = {"number": 1, "name": "ge1", "up": True, "mbps": None, "role": "instance"}
    switch = {"id": f"{7:016x}", "name": "rack", "connected": True, "table": 0, "rules": 0, "max_rules": None}
    switch.update(groups=True, meters=True, site=False, ports=[port])
    appliances = [
        {"id": "a", "function": "f", "switch": "rack", "ports": ["ge1", 2]},
        {"id": "b", "function": "f", "switch": 8, "ports": [1]},
    ]
    config = Config(functions={"f": {}}, appliances=appliances)
    assert [
        f.message for f in faults(switches.examine(config, Learned(switches=[switch], links=[], labels={})))
    ] == [
        "appliance 'a' is on port 2 of switch rack, which does not exist",
        "appliance 'b' is at switch 8, which is not connected",
    ]


def test_a_broken_ryu_and_a_bad_file_are_reported(lab, tmp_path):
    (tmp_path / "ryu/cmd").mkdir(parents=True)
    (tmp_path / "ryu/__init__.py").touch()
    (tmp_path / "ryu/cmd/manager.py").write_text(
        "raise ImportError(\"cannot import name 'ALREADY_HANDLED'\")"
    )
    os.environ["PYTHONPATH"] = str(tmp_path)
    lab.file.write_text("polices: []\n")
    done = lab.vnfctl("doctor", lab.file)
    assert done.returncode == 1
    assert "Ryu is installed but does not start" in done.stdout and "ALREADY_HANDLED" in done.stdout
    assert "os-ken starts" in done.stdout and f"{lab.file}:1" in done.stdout
    assert done.stdout.endswith("2 faults found.\n")


def test_unusable_tls_files_are_named(tmp_path):
    tls = {name: tmp_path / name for name in ("key", "certificate", "ca")}
    (found,) = installation.tls_files(Config(openflow={"tls": tls}))
    assert found.level == "fault" and f"{tmp_path}/key: No such file" in found.message


def test_the_certificates_of_the_how_to_let_a_switch_connect(lab, tmp_path, pytestconfig):
    page = (pytestconfig.rootpath / "docs/recipes/real-switches.md").read_text()
    script = page.split("cd /etc/ryu-vnf-app\n")[1].split("```")[0].replace("br-vnf", "s1")
    lab.build("linear,1")
    subprocess.run(["sh", "-ec", script], cwd=tmp_path, check=True)
    example = (pytestconfig.rootpath / "configs/tls.yaml").read_text()
    lab.config["openflow"] = yaml.safe_load(example.replace("/etc/ryu-vnf-app", str(tmp_path)))["openflow"]
    lab.start_controller()
    done = lab.vnfctl("doctor", lab.file)
    assert done.returncode == 0, done.stdout
    assert "ok      tls" in done.stdout and "it runs, with 1 switches" in done.stdout


def test_a_missing_engine_is_a_fault(monkeypatch):
    monkeypatch.setattr(containers, "locate", lambda program: None)
    functions = {"ids": {"run": {"kind": "container", "image": "ids"}}}
    config = Config(
        functions=functions, sites=[{"switch": 1}, {"switch": 2}, {"switch": 3, "engine": "docker"}]
    )
    assert [(each.message, each.remedy) for each in faults(sites.examine_local(config))] == [
        (
            "function 'ids' is a container, but neither podman nor docker is installed",
            "apt-get install podman",
        ),
        ("function 'ids' is a container, but docker is not installed", "apt-get install docker.io"),
    ]
