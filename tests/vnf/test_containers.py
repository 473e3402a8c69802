"""Containers under real Podman, as a site's driver runs them."""

import os
from pathlib import Path

import pytest

from ryu_vnf_app.model.config import Site
from ryu_vnf_app.vnf import make_driver
from ryu_vnf_app.vnf.driver import DriverError
from ryu_vnf_app.vnf.processes import locate, run
from tests.live.harness import wait_for
from tests.vnf.bench import build, leftovers, put_inline, spec
from tests.vnf.engine import IMAGE, SHELL, containers, docker, needs_cgroups, podman

pytestmark = needs_cgroups
ENGINES = [podman, pytest.param(docker, marks=pytest.mark.skipif(not locate("dockerd"), reason="no dockerd"))]


def shell(script, **settings):
    return {"kind": "container", "image": SHELL, "argv": ["/busybox", "sh", "-c", script], **settings}


def cpu_share(pid):
    """As the kernel enforces it, under either version of control groups."""
    groups = dict(line.split(":", 2)[1:] for line in Path(f"/proc/{pid}/cgroup").read_text().split())
    for names, group in groups.items():
        if "cpu" in names.split(","):
            files = [Path(f"/sys/fs/cgroup/cpu{group}/cpu.cfs_{name}_us") for name in ("quota", "period")]
            return int(files[0].read_text()) / int(files[1].read_text())
    quota, period = Path(f"/sys/fs/cgroup{groups['']}/cpu.max").read_text().split()
    return int(quota) / int(period)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_container_carries_traffic_until_it_is_killed(lab, engine):
    driver = build(lab, engine=engine.__name__)
    with engine():
        put_inline(lab, driver.start(spec({"kind": "container", "image": IMAGE})))
        lab.wait_for_answers(lab.stream(lab.hosts[1], lab.hosts[2], 7, size=1472))
        (name,) = [each for each in containers(engine.__name__) if not each.endswith("-network")]
        assert [each.alive for each in driver.running()] == [True]
        run([engine.__name__, "kill", name])
        wait_for(lambda: not driver.running()[0].alive, "it to count as dead")
        driver.stop("one")
        assert not containers(engine.__name__) and not leftovers()


@pytest.mark.parametrize("engine", ENGINES)
def test_a_container_gets_its_settings_and_cannot_exceed_its_resources(lab, tmp_path, engine):
    driver = build(lab, tmp_path, engine=engine.__name__)
    script = (
        'trap exit TERM; echo "$GREETING {in} $VNF_OUT $VNF_INSTANCE"; /busybox touch /given/new; '
        "for size in 4 64; do /busybox dd if=/dev/zero of=/dev/null bs=${size}M count=1 2>/dev/null; "
        'echo "$size MiB: $?"; done; /busybox sleep 600 & wait'
    )
    program = shell(script, forward=True, env={"GREETING": "a 'b' $c"}, volumes=[f"{tmp_path}:/given:ro"])
    with engine():
        driver.start(spec(program, resources={"cpu": 0.5, "ram": 16}))
        log = tmp_path / "instances/vnf-1-one/output.log"
        wait_for(lambda: "64 MiB" in log.read_text() and "touch" in log.read_text(), "its output")
        lines = [line for line in log.read_text().splitlines() if line != "Killed"]
        refusal = "touch: /given/new: Read-only file system"
        assert sorted(lines) == ["4 MiB: 0", "64 MiB: 137", "a 'b' $c in0 out0 one", refusal]
        assert (tmp_path / "instances").stat().st_mode & 0o077 == 0
        assert cpu_share(run(["pgrep", "-f", "^/busybox sh"]).split()[0]) == 0.5
        driver.stop("one")


def test_a_container_that_fails_to_start_or_is_cut_short_leaves_nothing(lab):
    driver = build(lab, timeout_s=5)
    with podman():
        for program, reason in (
            ({"kind": "container", "image": "localhost/other"}, "podman has no image localhost/other"),
            ({"kind": "container", "image": IMAGE, "argv": ["/none"]}, "ended at once: .*/none"),
            (shell("echo bad rules >&2; exit 1"), f"container of {SHELL} ended at once: bad rules"),
        ):
            with pytest.raises(DriverError, match=reason):
                driver.start(spec(program))
            assert not driver.running() and not containers() and not leftovers()

        if (child := os.fork()) == 0:
            driver._attach = lambda *_: os._exit(0)
            driver.start(spec({"kind": "container", "image": IMAGE}))
        os.waitpid(child, 0)
        heir = make_driver(Site(switch=1, engine="docker"), 1, None)  # the instance's own engine counts
        assert [each.alive for each in heir.running()] == [False] and len(containers()) == 1
        heir.stop("one")
        assert not containers() and not leftovers()
