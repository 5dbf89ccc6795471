"""Imports point only up the list of rooms and form no circle, and no two classes share a name."""

import ast
import graphlib
from collections import Counter
from pathlib import Path

import pytest

import ensemble

PACKAGE = Path(ensemble.__file__).parent
# Each room, with what it may not import even though that comes before it.
ROOMS = {
    "expressions": "",
    "model": "",
    "formats": "jax",
    "symbolic": "formats jax pandas",
    "numerics": "symbolic model formats pandas",
    "dynamics": "symbolic formats pandas",
    "engine": "expressions model formats numerics dynamics",
    "sensitivity": "formats numerics dynamics engine jax matplotlib",
    "fitting": "formats numerics dynamics engine jax matplotlib",
    "economics": "expressions model formats numerics dynamics engine jax matplotlib pandas",
    "optimising": "expressions model formats numerics dynamics engine jax matplotlib pandas",
    "queries": "matplotlib",
    "storage": "numerics dynamics engine jax",
    "display": "numerics dynamics engine jax",
    "study": "rich",
    "report": "numerics dynamics engine jax",
    "runs": "",
    "api": "",
    "cli": "numerics dynamics jax",
}


def imported(file):
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                path = f"{getattr(node, 'module', '')}.{alias.name}".strip(".")
                yield path.removeprefix("ensemble.").partition(".")[0]


@pytest.mark.parametrize("room", ROOMS)
def test_imports_run_one_way(room):
    barred = {*list(ROOMS)[list(ROOMS).index(room) + 1 :], *ROOMS[room].split()}
    files = [*PACKAGE.glob(f"{room}/**/*.py"), *PACKAGE.glob(f"{room}.py")]
    assert files and not {(file.name, x) for file in files for x in imported(file) if x in barred}


def test_every_room_is_listed():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} <= set(ROOMS)


def modules():
    for file in PACKAGE.glob("**/*.py"):
        name = ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts)
        yield name.removesuffix(".__init__"), ast.parse(file.read_text(encoding="utf-8"))


def test_no_files_import_each_other_in_a_circle():
    """Imports within functions, and those for type checking, count too."""
    trees = dict(modules())
    imports = {name: set() for name in trees}
    for name, tree in trees.items():
        for node in ast.walk(tree):
            for alias in node.names if isinstance(node, ast.ImportFrom) else ():
                submodule = f"{node.module}.{alias.name}"
                imports[name].add(submodule if submodule in trees else node.module)
    order = list(graphlib.TopologicalSorter(imports).static_order())
    assert order.index("ensemble.expressions.nodes") < order.index("ensemble.api")


def test_no_two_classes_share_a_name():
    nodes = (node for _, tree in modules() for node in ast.walk(tree))
    counts = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert counts and [name for name, count in counts.items() if count > 1] == []
