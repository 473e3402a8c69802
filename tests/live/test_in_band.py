"""Open vSwitch's in-band control, whose hidden rules outrank every chain."""

from ryu_vnf_app.vnf.processes import run
from tests.live import faults
from tests.live.harness import wait_for

CONTROLLER_IP = "10.0.0.99"  # on the lab's loopback interface


def has_hidden_rules(switch):
    return "priority=180" in run(["ovs-appctl", "bridge/dump-flows", f"s{switch}"])


def test_in_band_control_is_reported_for_as_long_as_it_is_on(lab):
    lab.build("linear,2")
    lab.appliance("fw-a", "fw", 1)
    lab.policy("all", ["fw"], symmetric=True, proto="tcp")
    run(["ip", "address", "add", f"{CONTROLLER_IP}/32", "dev", "lo"])
    lab.config["openflow"] = {"port": 6655}
    lab.start_controller(wait=False)
    wait_for(lambda: "listening for switches" in lab.log(), "the controller to listen")

    def turn_on(switch):
        faults.vsctl("remove", "Bridge", f"s{switch}", "other_config", "disable-in-band")
        wait_for(lambda: has_hidden_rules(switch), "the hidden rules")

    def expect_reported_until_turned_off(switch):
        alarm = faults.wait_for_alarm(lab, "in-band")
        assert "disable-in-band" in alarm and f"s{switch}" in alarm and f"s{3 - switch}" not in alarm
        violations = lab.api("/v1/verify", "POST")["violations"]
        assert len(violations) == 1 and "in-band" in violations[0]["message"], violations
        assert violations[0]["switch"] in (f"s{switch}", f"{switch:016x}")
        assert lab.vnfctl("verify").returncode == 1

        faults.vsctl("set", "Bridge", f"s{switch}", "other_config:disable-in-band=true")
        wait_for(lambda: not has_hidden_rules(switch), "the hidden rules to go")
        wait_for(lambda: not faults.alarms(lab, "in-band"), "the alarm to clear")
        faults.expect_verified(lab)

    faults.connect(1, f"tcp:{CONTROLLER_IP}:6655")
    faults.connect(2, f"tcp:{CONTROLLER_IP}:6655")
    turn_on(2)
    lab.wait_until_ready()
    expect_reported_until_turned_off(2)
    turn_on(1)  # long after it has connected
    expect_reported_until_turned_off(1)
