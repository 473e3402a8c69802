"""The modules of the package import each other in no circle."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import networkx as nx
import pytest

PACKAGE = Path(__file__).resolve().parents[1] / "ryu_vnf_app"


def import_graph(root):
    """An edge from each module under `root` to each that it imports, in functions or for type checkers too.

    Python also runs the `__init__` of every package above an imported module. That is no edge.
    """
    files = {
        ".".join(path.relative_to(root.parent).with_suffix("").parts).removesuffix(".__init__"): path
        for path in root.rglob("*.py")
    }
    graph = nx.DiGraph()
    for module, path in files.items():
        package = ".".join(path.relative_to(root.parent).parent.parts)
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            graph.add_edges_from((module, name) for name in imported(node, package, files) if name in files)
    return graph


def imported(node, package, modules):
    if isinstance(node, ast.Import):
        return [alias.name for alias in node.names]
    if isinstance(node, ast.ImportFrom):
        source = resolve_name("." * node.level + (node.module or ""), package)
        names = (f"{source}.{alias.name}" for alias in node.names)
        return [name if name in modules else source for name in names]
    return []


def circles(graph):
    """One circle from each strongly connected component, because listing all can take exponential time."""
    components = (graph.subgraph(modules) for modules in nx.strongly_connected_components(graph))
    return [[module for module, _ in nx.find_cycle(each)] for each in components if each.number_of_edges()]


def test_the_modules_import_each_other_in_no_circle():
    graph = import_graph(PACKAGE)
    assert graph.has_edge("ryu_vnf_app.placement.solving", "ryu_vnf_app.model")
    assert circles(graph) == []


@pytest.mark.parametrize(
    "source",
    [
        "import app.a",
        "from app.a import name",
        "from app import a",
        "from . import a",
        "from .a import name",
        "def function():\n    import app.a",
        "if TYPE_CHECKING:\n    from app.a import name",
    ],
)
def test_every_kind_of_import_can_close_a_circle(tmp_path, source):
    root = tmp_path / "app"
    root.mkdir()
    for name, text in {"__init__": "from app import a", "a": "import app.b", "b": source}.items():
        (root / f"{name}.py").write_text(text)
    assert [sorted(circle) for circle in circles(import_graph(root))] == [["app.a", "app.b"]]
