"""Imports point down the layers and form no circle, those inside functions included."""

import ast
from functools import cache
from graphlib import CycleError, TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import lstr_xp

LAYERS = [
    {"", "torch", "galahad"},
    {"_solver"},
    {"_solve"},
    {"_inputs"},
    {"_autograd"},
    {"_auto"},
    {"_batch", "_outer"},
    {"_engine"},
    {"_result"},
    {"_iteration"},
    {"_basis"},
    {"_operators"},
    {"_backends", "_subproblem"},
    {"_settings", "_status", "_typing"},
    {"_storage"},
    {"_old_formats"},
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}


def sources():
    """The text of each module. A package is named by its `__init__`."""
    root = Path(lstr_xp.__file__).parent
    paths = {path: path.relative_to(root.parent).with_suffix("") for path in root.rglob("*.py")}
    return {".".join(name.parts): path.read_text("utf-8") for path, name in paths.items()}


@cache
def import_statements(text):
    nodes = ast.walk(ast.parse(text))
    return [node for node in nodes if isinstance(node, ast.Import | ast.ImportFrom)]


def imports(modules):
    """The modules of the package that each one names in an import statement."""

    def find(*names):
        tried = (name + end for name in names for end in ("", ".__init__"))
        return next((name for name in tried if name in modules), None)

    graph = {name: set() for name in modules}
    for name, text in modules.items():
        for node in import_statements(text):
            if isinstance(node, ast.Import):
                graph[name] |= {find(alias.name) for alias in node.names}
            else:
                base = resolve_name("." * node.level + (node.module or ""), name.rpartition(".")[0])
                graph[name] |= {find(f"{base}.{alias.name}", base) for alias in node.names}
    return {name: targets - {None} for name, targets in graph.items()}


def upward(graph):
    """The imports of another part that is not in a lower layer."""

    def part(name):
        return name.split(".")[1].replace("__init__", "")

    pairs = ((name, target) for name, targets in graph.items() for target in targets)
    return [(a, b) for a, b in pairs if part(a) != part(b) and DEPTH[part(a)] >= DEPTH[part(b)]]


def test_no_import_points_up():
    assert upward(imports(sources())) == []


def test_there_is_no_circle():
    graph = imports(sources())
    assert set(TopologicalSorter(graph).static_order()) == set(graph)


@pytest.mark.parametrize(
    "line", ["from .._solver import Solver", "from .. import _solver", "import lstr_xp._solver"]
)
def test_a_lazy_import_is_seen(line):
    modules, name = sources(), "lstr_xp._engine.session"
    modules[name] += f"\ndef lazy():\n    {line}\n"
    assert upward(imports(modules)) == [(name, "lstr_xp._solver")]
    with pytest.raises(CycleError):
        TopologicalSorter(imports(modules)).prepare()


def test_the_tests_mirror_the_source():
    tests = {path.name for path in Path(__file__).parents[1].glob("*/") if any(path.glob("test_*"))}
    packages = Path(lstr_xp.__file__).parent.glob("*/__init__.py")
    assert tests - {"api", "project"} == {path.parent.name.lstrip("_") for path in packages}
