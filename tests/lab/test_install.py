"""A wheel in a new virtual environment far from the checkout, and the same files from pip's own clone."""

import csv
import json
import os
import re
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from mininet_topos.lab.isolation import run_isolated
from tests.lab.commands import fetch
from tests.lab.tutorial import follow
from tests.live.harness import wait_for

ROOT = Path(__file__).parents[2]
PROBLEM = {
    "nodes": [{"id": "a"}, {"id": "b", "resources": {}}],
    "links": [{"a": "a", "b": "b"}],
    "functions": {"fw": {}},
    "demands": [{"id": "d", "src": "a", "dst": "b", "chain": ["fw"]}],
}


def call(*command, cwd):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def snapshot(folder):
    """A repository of the work tree as it is now, without what git ignores."""
    for name in call("git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=ROOT).split(
        "\0"
    ):
        if (ROOT / name).is_file():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, folder / name)
    call("git", "init", "-q", cwd=folder)
    call("git", "add", ".", cwd=folder)
    call(
        "git",
        "-c",
        "user.name=test",
        "-c",
        "user.email=test@localhost",
        "commit",
        "-qm",
        "Snapshot",
        cwd=folder,
    )


def new_pip(folder):
    folder.mkdir()
    call(sys.executable, "-m", "venv", "venv", cwd=folder)
    return folder / "venv/bin/pip"


def install_wheel(folder, source):
    pip = new_pip(folder)
    call(pip, "wheel", "-q", "--no-deps", source, cwd=folder)
    call(pip, "install", "-q", "--no-compile", *folder.glob("*.whl"), cwd=folder)


def install_clone(folder, source):
    call(new_pip(folder), "install", "-q", "--no-compile", "--no-deps", f"git+{source.as_uri()}", cwd=folder)


def installed_files(folder):
    """Each with its hash, and so the requirements too. A script's first line names its own environment."""
    (record,) = folder.glob("venv/lib/*/site-packages/ryu_vnf_app-*.dist-info/RECORD")
    rows = csv.reader(record.read_text().splitlines())
    return {name: "bin" in Path(name).parts or digest for name, digest, _ in rows if "direct_url" not in name}


def serves_dashboard(vnfctl, file):
    def page():
        try:
            return fetch("http://127.0.0.1:8780/")
        except OSError:
            assert controller.poll() is None, "vnfctl run ended"

    controller = subprocess.Popen([vnfctl, "run", file], cwd=file.parent)
    for asset in re.findall(r'(?:src|href)="/?([^":#]+\.(?:js|css))"', wait_for(page, "the dashboard", 60)):
        assert fetch(f"http://127.0.0.1:8780/{asset}")
    assert "ken" in json.loads(fetch("http://127.0.0.1:8780/v1/status"))["manager"]
    return 0


def solves(vnfctl, folder):
    (folder / "problem.json").write_text(json.dumps(PROBLEM))
    plan = json.loads(call(vnfctl, "solve", "problem.json", "--json", cwd=folder))
    assert [(instance["function"], instance["node"]) for instance in plan["instances"]] == [("fw", "b")]
    assert "moves" in plan["details"], "the first answer did not come from the compiled core"


def use(folder):
    vnfctl, examples = folder / "venv/bin/vnfctl", folder / "venv/share/ryu-vnf-app/configs"
    wanted = {file.name for file in (ROOT / "configs").iterdir() if file.is_file()}
    assert {file.name for file in examples.iterdir()} >= wanted
    assert os.access(examples / "example-driver.py", os.X_OK)
    # Isolated, so that its ports are free and its background compiler ends with it.
    assert run_isolated(lambda: serves_dashboard(vnfctl, examples / "netns.yaml")) == 0
    solves(vnfctl, folder)
    first_chain = (ROOT / "docs/tutorial.md").read_text().partition("\n## 2. ")[0]
    assert follow(first_chain, [vnfctl], folder) == first_chain.count("\nmininet> ") > 0


@pytest.mark.skipif("VNF_TEST_GUEST" in os.environ, reason="pip needs a network, and the guest has none")
@pytest.mark.timeout(900)
def test_a_wheel_and_a_git_install_work_outside_the_checkout(can_emulate, tmp_path, monkeypatch):
    # pip is told to leave the compiling to first use.
    monkeypatch.delenv("PYTHONDONTWRITEBYTECODE", raising=False)
    source, wheel, clone = tmp_path / "source", tmp_path / "wheel", tmp_path / "clone"
    snapshot(source)
    with ThreadPoolExecutor() as pool:
        for each in (pool.submit(install_wheel, wheel, source), pool.submit(install_clone, clone, source)):
            each.result()
    shutil.rmtree(source)
    assert installed_files(clone) == installed_files(wheel)
    use(wheel)
    shutil.rmtree(wheel)  # most of a gigabyte
