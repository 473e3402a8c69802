"""Podman for tests: settings that also work inside a container, and the example's image."""

import os
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest

from mininet_topos.lab.containers import private_podman
from mininet_topos.lab.isolation import LAB_DIR
from ryu_vnf_app.vnf.processes import run
from tests.live.harness import wait_for

IMAGE, SHELL = "localhost/ids", "localhost/busybox"
ROOT = Path(__file__).parents[2]
HAS_CGROUPS = any(Path("/sys/fs/cgroup").glob("*"))  # the guest of `make test-kernel` has none
needs_cgroups = pytest.mark.skipif(not HAS_CGROUPS, reason="containers need control groups")
# crun refuses hybrid control groups, and Podman's usual limits may be above those of this process.
SETTINGS = """
[containers]
default_ulimits = ["nofile=1024:1024", "nproc=1024:1024"]
[engine]
runtime = "runc"
cgroup_manager = "cgroupfs"
events_logger = "none"
"""


def build_image():
    """By the commands in the file's heading."""
    lines = (ROOT / "configs/Containerfile").read_text().splitlines()
    script = "\n".join(line[1:] for line in lines if line.startswith("#   "))
    run(["env", "-C", str(ROOT), "sh", "-ec", f"{script}; rm -r $folder"], timeout_s=120, name="the build")


def import_shell(engine):
    with tempfile.TemporaryDirectory() as folder:
        run(["sh", str(ROOT / "scripts/copy_busybox.sh"), folder])
        run(["sh", "-c", f"tar -C {folder} -c . | {engine} import - {SHELL}"])


@contextmanager
def podman():
    """Inside a lab."""
    (LAB_DIR / "containers.conf").write_text(SETTINGS)
    os.environ["CONTAINERS_CONF"] = str(LAB_DIR / "containers.conf")
    with private_podman():
        build_image()
        import_shell("podman")
        yield


@contextmanager
def docker():
    """Inside a lab, a daemon of its own, which ends with the lab."""
    home = LAB_DIR / "docker"
    for folder in ("/run/containerd", "/run/docker", "/etc/docker"):
        Path(folder).mkdir(exist_ok=True)
        run(["mount", "-t", "tmpfs", "tmpfs", folder])
    os.environ["DOCKER_HOST"] = f"unix://{home}.sock"
    flags = [f"--host={os.environ['DOCKER_HOST']}", f"--data-root={home}", f"--pidfile={home}.pid"]
    flags += ["--bridge=none", "--iptables=false", "--storage-driver=vfs", "--log-level=error"]
    subprocess.Popen(["dockerd", *flags, "--exec-opt=native.cgroupdriver=cgroupfs"])
    wait_for(lambda: subprocess.run(["docker", "ps"], capture_output=True).returncode == 0, "dockerd")
    import_shell("docker")
    with podman():
        run(["sh", "-c", f"podman save {IMAGE} | docker load"])
    yield


def containers(engine="podman"):
    """The names of all, running or not."""
    return run([engine, "ps", "--all", "--format", "{{.Names}}"]).split()


@pytest.fixture
def machine_with_image(can_emulate, tmp_path, monkeypatch):
    """Outside any lab, `podman` has a store of the test's own, with the image."""
    (tmp_path / "containers.conf").write_text(f'{SETTINGS}tmp_dir = "{tmp_path}/t"\nlock_type = "file"\n')
    places = f'graphroot = "{tmp_path}/store"\nrunroot = "{tmp_path}/r"\n'
    (tmp_path / "storage.conf").write_text(f'[storage]\ndriver = "vfs"\n{places}')
    monkeypatch.setenv("CONTAINERS_CONF", str(tmp_path / "containers.conf"))
    monkeypatch.setenv("CONTAINERS_STORAGE_CONF", str(tmp_path / "storage.conf"))
    if HAS_CGROUPS:
        build_image()
