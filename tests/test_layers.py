"""Imports point inward, and the planners can be used without a controller."""

import ast
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import pytest

import ryu_vnf_app
from ryu_vnf_app.controller.routes import FlowPath
from ryu_vnf_app.controller.traffic.flow import Flow, FlowLoad

MAY_IMPORT = {
    "model": set(),
    "placement": {"model"},
    "network": {"model"},
    "steering": {"model"},
    "vnf": {"model"},
    "formats": {"model", "placement"},
    "experiments": {"model", "placement", "formats"},
    "api": {"model", "placement", "formats", "eventlet"},
    "controller": {"model", "placement", "network", "steering", "vnf", "formats"},
    "cluster": {"model", "controller"},
    "replay": {"model", "placement", "network", "controller"},
}
OUTER = {"openflow", "cli", "app", "ryu", "os_ken", "eventlet"}


def imported_by(package):
    for file in (Path(ryu_vnf_app.__file__).parent / package).rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, (ast.Import, ast.ImportFrom)):
                stem = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                yield from (
                    (stem + alias.name).removeprefix("ryu_vnf_app.").split(".")[0] for alias in node.names
                )


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_a_package_imports_only_what_lies_further_in(package):
    assert set(imported_by(package)) & (MAY_IMPORT.keys() | OUTER) <= MAY_IMPORT[package] | {package}


def test_placement_loads_no_manager():
    program = (
        "import sys, ryu_vnf_app.placement; print(sorted({'ryu', 'os_ken', 'eventlet'} & sys.modules.keys()))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "[]\n"


CONTROLLER = Path(ryu_vnf_app.__file__).parent / "controller"
STAGES = ["inventory", "traffic", "bindings", "planning", "paths", "provisioning", "sync", "loop", "admin"]
WRITERS = {
    "loop": {"world.now", "world.phase"},
    "inventory": {
        "world.achieved_mbps",
        "world.book",
        "world.switch_macs",
        "world.needs_refresh",
        "world.handing_over",
        "world.sharing_addresses",
    },
    "traffic": {
        "world.typical_mbps",
        *(f"flow.{each.name}" for each in fields(Flow) if each.name not in ("plan", "path")),
        *(f"load.{each.name}" for each in fields(FlowLoad)),
    },
    "planning": {"flow.plan"},
    "provisioning": {f"path.{each.name}" for each in fields(FlowPath)},
}


def modules_of(stage):
    for file in sorted([*CONTROLLER.glob(f"{stage}/**/*.py"), *CONTROLLER.glob(f"{stage}.py")]):
        yield file, list(ast.walk(ast.parse(file.read_text())))


@pytest.mark.parametrize("stage", STAGES)
def test_a_stage_imports_none_that_comes_after_it(stage):
    later = tuple(f"ryu_vnf_app.controller.{each}" for each in STAGES[STAGES.index(stage) + 1 :])
    imports = [
        (file.name, node.module)
        for file, nodes in modules_of(stage)
        for node in nodes
        if isinstance(node, ast.ImportFrom)
    ]
    assert imports and [each for each in imports if each[1].startswith(later)] == []


def shared_fields_written(nodes):
    """Such as `path.obstacle` for an assignment to `flow.path.obstacle`."""
    for node in nodes:
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            holder = ast.unparse(node.value).rpartition(".")[2].lstrip("_")
            holder = "flow" if holder in ("onward", "twin", "client") else holder
            if holder in ("world", "flow", "load", "plan", "path"):
                yield f"{holder}.{node.attr}"


@pytest.mark.parametrize("stage", STAGES)
def test_each_shared_field_has_one_writer(stage):
    # Adoption makes flows out of an earlier controller's rules, before any stage has seen them.
    modules = [nodes for file, nodes in modules_of(stage) if file.name != "adoption.py"]
    written = {name for nodes in modules for name in shared_fields_written(nodes)}
    assert written <= WRITERS.get(stage, set()) and bool(written) == (stage in WRITERS)


@pytest.mark.parametrize("stage", STAGES)
def test_only_traffic_changes_the_hosts(stage):
    calls = {
        ast.unparse(node.func).rpartition("world.")[2]
        for file, nodes in modules_of(stage)
        for node in nodes
        if isinstance(node, ast.Call) and file.name != "adoption.py"
    }
    assert bool(calls & {"hosts.add", "hosts.remove", "hosts.claim"}) == (stage == "traffic")


CHANGING = (
    "flows.add",
    "flows.remove",
    "flows.link",
    "flows.widen",
    ".require",
    ".set_path",
    ".note",
    ".alarm",
)


def test_paths_only_compiles():
    """It starts no instance, opens no flow and sets no rule: `provisioning` does."""
    modules = [*modules_of("paths"), *modules_of("nat/rendering")]
    nodes = [node for _, found in modules for node in found]
    calls = {ast.unparse(node.func) for node in nodes if isinstance(node, ast.Call)}
    imported = {alias.name for node in nodes if isinstance(node, ast.ImportFrom) for alias in node.names}
    assert len(modules) > 5 and [each for each in calls if each.endswith(CHANGING)] == []
    assert imported.isdisjoint({"Pool", "Binder", "Dataplane", "Wire", "leasing"})
    assert list(shared_fields_written(nodes)) == []
