"""Set-up on a machine that has Docker's own packages, with stand-ins for apt and for the environment."""

import shutil
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
# As apt does, it removes what conflicts with a new package, unless it is forbidden to.
APT_GET = """
echo "Reading package lists..."
case " $* " in *" install "*) ;; *) exit 0 ;; esac
for package in "$@"; do
    [ -e "$MACHINE/conflicts/$package" ] || continue
    case " $* " in *" --no-remove "*) echo "E: Packages need to be removed"; exit 100 ;; esac
    cat "$MACHINE/conflicts/$package" >>"$MACHINE/removed"
done
case " $* " in *" --simulate "*) exit 0 ;; esac
echo "$@" >>"$MACHINE/installed"
"""


def program(file, script=""):
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text(f"#!/bin/sh\n{script}")
    file.chmod(0o755)


@pytest.fixture
def machine(tmp_path):
    shutil.copytree(ROOT / "scripts", tmp_path / "scripts")
    shutil.copy(ROOT / "setup.cfg", tmp_path)
    for name in ("python", "ryu-manager"):
        program(tmp_path / ".venv/bin" / name)
    stand_ins = {"apt-get": APT_GET, "dpkg-query": "exit 1", "id": "echo 0"}
    for name in (*stand_ins, "systemctl", "python3", "runc", "busybox"):
        program(tmp_path / "bin" / name, stand_ins.get(name, ""))
    for name in ("sh", "cat", "cksum", "dirname", "grep"):
        (tmp_path / "bin" / name).symlink_to(shutil.which(name))
    (tmp_path / "conflicts").mkdir()
    (tmp_path / "conflicts/runc").write_text("containerd.io docker-ce")
    (tmp_path / "conflicts/busybox-static").write_text("busybox")
    return tmp_path


def set_up(machine):
    variables = {"PATH": str(machine / "bin"), "MACHINE": str(machine)}
    command = ["sh", machine / "scripts/setup.sh", "tests"]
    return subprocess.run(command, env=variables, capture_output=True, text=True)


def test_it_uses_the_programs_that_are_there_and_says_what_else_it_installs(machine):
    done = set_up(machine)
    assert done.returncode == 0, done.stderr
    assert not (machine / "removed").exists()
    installed = {word for word in (machine / "installed").read_text().split()[1:] if word[0] != "-"}
    assert "podman" in installed and installed.isdisjoint({"runc", "busybox-static"})
    (announcement,) = (line for line in done.stdout.splitlines() if "what they depend on" in line)
    assert set(announcement.partition(",")[0].split()[1:]) == installed
    assert "Reading package lists" not in done.stdout + done.stderr


def test_it_stops_rather_than_remove_a_package(machine):
    (machine / "conflicts/podman").write_text("a-dear-package")
    done = set_up(machine)
    assert done.returncode != 0
    assert "Packages need to be removed" in done.stderr and "Nothing was changed" in done.stderr
    assert not (machine / "removed").exists() and not (machine / "installed").exists()
