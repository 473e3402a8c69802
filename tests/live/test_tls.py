"""Only switches with a trusted certificate and an allowed datapath id are served."""

import pytest

from ryu_vnf_app.vnf.processes import run
from tests.live import faults
from tests.live.harness import wait_for

TARGET = "ssl:127.0.0.1:6653"


def certify(folder, name, authority=None):
    """Makes a key and a certificate. Without `authority`, it is one itself."""
    key, certificate = str(folder / f"{name}.key"), str(folder / f"{name}.crt")
    signing = ["-addext", "keyUsage=keyCertSign"]
    if authority is not None:
        signing = ["-CAkey", authority[0], "-CA", authority[1], "-addext", "basicConstraints=CA:FALSE"]
    request = f"openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN={name}"
    run([*request.split(), "-keyout", key, "-out", certificate, *signing])
    return key, certificate


def dial(*switches):
    """At once: a switch that has been turned away would wait for up to 8 s."""
    for switch in switches:
        faults.connect(switch, faults.NOWHERE)
        faults.connect(switch, TARGET)


@pytest.mark.parametrize(("manager", "by_flags"), [("ryu", False), ("osken", True)])
def test_tls_serves_trusted_and_allowed_switches_only(lab, tmp_path, manager, by_flags):
    lab.build("linear,4")
    authority = certify(tmp_path, "authority")
    key, certificate = certify(tmp_path, "controller", authority)
    lab.config["openflow"] = {"allowed_switches": [1, "0x2", "0000000000000003"]}
    flags = ["--ctl-privkey", key, "--ctl-cert", certificate, "--ca-certs", authority[1]]
    if not by_flags:
        lab.config["openflow"]["tls"] = {"key": key, "certificate": certificate, "ca": authority[1]}
    lab.appliance("fw-a", "fw", 2)
    lab.policy("web", ["fw"], symmetric=True, proto="udp", dst_port=80)
    near, far = (lab.stream(lab.hosts[1], lab.hosts[n], 80) for n in (3, 4))

    faults.vsctl("set-ssl", *certify(tmp_path, "stranger", certify(tmp_path, "rogue")), authority[1])
    lab.start_controller(manager, wait=False, flags=flags if by_flags else ())
    wait_for(lambda: "dashboard and API" in lab.log(), "the controller to listen")
    dial(1, 2, 3)  # switch 4 goes on trying without TLS
    wait_for(lambda: lab.log().count("certificate verify failed") >= 3, "the certificate to be refused")
    assert not lab.api("/v1/topology")["switches"] and not any(faults.rules(n) for n in (1, 2, 3, 4))

    faults.vsctl("set-ssl", *certify(tmp_path, "switch", authority), authority[1])
    dial(1, 2, 3, 4)
    lab.wait_for_answers(near)
    assert "0000000000000004" in faults.wait_for_alarm(lab, "switch-refused")
    assert not faults.rules(4) and not far.arrived

    with lab.no_loss(near):
        lab.config["openflow"]["allowed_switches"].append(4)
        faults.reload(lab)
        dial(4)
        lab.wait_for_answers(far)
    for stream in (near, far):
        lab.expect_chain(stream, ["fw"], symmetric=True)
