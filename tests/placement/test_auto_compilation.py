"""On a fresh install the command compiles first. Python and the controller get an answer at once."""

import fcntl
import json
import os
import shutil
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest

from ryu_vnf_app import placement
from ryu_vnf_app.cli.main import main
from ryu_vnf_app.placement import auto
from ryu_vnf_app.placement.auto import cache, compilation, portfolio, some_sites, warm_up
from tests.placement.problems import random_problem


@pytest.fixture
def cold(tmp_path, monkeypatch):
    """An empty cache. The compiler is replaced by a process that waits for the file `go`."""
    monkeypatch.setenv(cache.CACHE_VARIABLE, str(tmp_path))
    monkeypatch.setattr(compilation, "_loaded", threading.Event())
    monkeypatch.setattr(compilation, "_failures", [])
    monkeypatch.setattr(compilation, "_tried", threading.Lock())
    cache.cache_directory.cache_clear()
    children, start = [], subprocess.Popen
    wait = f"import os, time\nwhile not os.path.exists({str(tmp_path / 'go')!r}): time.sleep(0.01)"

    def start_stand_in(command, **settings):
        assert command[1:3] == ["-m", auto.__name__]
        assert subprocess.PIPE not in (streams := [settings[name] for name in ("stdin", "stdout", "stderr")])
        assert None not in streams
        children.append(start([sys.executable, "-c", wait], **settings))
        return children[-1]

    monkeypatch.setattr(compilation.subprocess, "Popen", start_stand_in)
    yield children
    (tmp_path / "go").touch()
    for child in children:
        child.wait()
    cache.cache_directory.cache_clear()


def test_a_cold_cache_gives_a_plan_with_a_bound_and_one_compiler(cold, monkeypatch, tmp_path):
    for seed in range(3):
        monkeypatch.setattr(compilation, "_tried", threading.Lock())  # as in another process
        plan = placement.solve(random_problem(seed))
        assert "still being compiled" in plan.notes[0]
        assert 0 < plan.lower_bound <= plan.cost
    assert placement.solve(random_problem(0), "pareto-front").front[0].notes
    assert (len(cold), auto.is_compiled()) == (1, False)
    (tmp_path / "go").touch()
    cold[0].wait()
    with open(cache.cache_directory() / "lock") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)  # raises if it outlived the compiler


def test_a_compiler_that_failed_is_not_started_again_and_again(cold, tmp_path):
    (tmp_path / "go").touch()
    for _ in range(3):
        placement.solve(random_problem(0))
        cold[-1].wait()
    assert len(cold) == 1


def solve_by_command(tmp_path, *flags):
    file = tmp_path / "problem.json"
    file.write_text(random_problem(0).model_dump_json())
    assert main(["solve", str(file), "--json", "--iterations", "20", *flags]) == 0


@pytest.fixture
def compiled():
    """Listed before `cold`, it has Numba load the kernels from the real cache."""
    auto.compile_core()


def test_the_command_compiles_first_outside_its_limit_and_starts_no_process(
    compiled, cold, tmp_path, monkeypatch, capfd
):
    compiled_at = []
    monkeypatch.setattr(warm_up, "run_every_kernel", lambda: compiled_at.append(time.monotonic()))
    best_plan = portfolio.best_plan

    def after_compiling(problem, options, threads):
        assert options.started >= compiled_at[0]
        return best_plan(problem, options, threads)

    monkeypatch.setattr(portfolio, "best_plan", after_compiling)
    answers = []
    for says_so in (True, False):
        solve_by_command(tmp_path, "--time-limit", "600")
        out, err = capfd.readouterr()
        assert ("compiling the search core" in err) == says_so
        answers.append(json.loads(out))
    first, later = answers
    assert first["routes"] == later["routes"] and first["details"]["moves"] == later["details"]["moves"]
    assert len(compiled_at) == 1 and cold == []


def test_a_numba_that_cannot_compile_the_core_leaves_a_fitted_plan_and_says_why(
    cold, tmp_path, monkeypatch, capfd
):
    def fail():
        raise AttributeError("no attribute 'gep_inbounds'")

    monkeypatch.setattr(warm_up, "run_every_kernel", fail)
    solve_by_command(tmp_path)
    out, err = capfd.readouterr()
    assert "does not work with Numba" in json.loads(out)["notes"][0] and "gep_inbounds" in err
    assert cold == [] and not auto.is_compiled()


def test_a_cache_that_lost_a_file_is_not_ready(cold):
    directory = cache.cache_directory()
    (directory / cache.READY).write_text("kernel.nbc")
    assert not auto.is_compiled()
    (directory / "kernel.nbc").touch()
    assert auto.is_compiled()


def test_a_directory_that_cannot_be_written_gives_way_to_the_users_cache(cold, monkeypatch, tmp_path):
    (tmp_path / "file").touch()
    monkeypatch.setenv(cache.CACHE_VARIABLE, str(tmp_path / "file"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    assert cache.cache_directory().parent == tmp_path / "home" / "ryu-vnf-app"


def test_an_edit_to_any_kernel_file_changes_the_cache(monkeypatch, tmp_path):
    (tmp_path / "core").mkdir()
    (tmp_path / "core" / "entries.py").touch()
    monkeypatch.setattr(cache, "HERE", tmp_path)
    prints = set()
    for source in ("A = 1", "A = 2", "A = 1"):
        (tmp_path / "core" / "callee.py").write_text(source)
        prints.add(cache._fingerprint())
    assert len(prints) == 2


def test_a_problem_too_large_for_the_tables_is_fitted(monkeypatch):
    monkeypatch.setattr(some_sites, "MOST_PRICES", 1)
    assert "too large" in placement.solve(random_problem(0)).notes[0]


LOADS_WITHOUT_COMPILING = """
import sys
from ryu_vnf_app.placement import auto, solve
from tests.placement.problems import random_problem
assert auto.is_compiled() and "numba" not in sys.modules
for seed in range(20):
    assert "moves" in solve(random_problem(seed), iterations=20).details
from ryu_vnf_app.placement.auto.core import entries
kernels = [entries.shortest_paths, entries.record_walks, entries.advance, entries.raise_bound]
kernels.append(entries.go_on_negotiating)
assert all(kernel.stats.cache_hits and not kernel.stats.cache_misses for kernel in kernels)
"""


def test_another_process_loads_the_core_from_a_cache_that_it_can_only_read(compiled, tmp_path):
    copy = shutil.copytree(cache.cache_directory(), tmp_path / cache.cache_directory().name)
    for path in (*copy.rglob("*"), copy):
        path.chmod(0o555)
    # Without this capability, root too obeys the modes of files.
    as_a_user = ["setpriv", "--bounding-set", "-dac_override"] if os.geteuid() == 0 else []
    assert subprocess.run([*as_a_user, "touch", copy / "trial"], capture_output=True).returncode != 0
    variables = {**os.environ, cache.CACHE_VARIABLE: str(tmp_path), "XDG_CACHE_HOME": str(tmp_path / "home")}
    command = [*as_a_user, sys.executable, "-c", LOADS_WITHOUT_COMPILING]
    subprocess.run(command, check=True, cwd=Path(__file__).parents[2], env=variables)
    assert not (tmp_path / "home").exists()
