"""Imports point only up the list of rooms, and each room keeps to its own libraries."""

import ast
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
    "queries": "matplotlib",
    "storage": "numerics dynamics engine jax",
    "display": "numerics dynamics engine jax",
    "study": "matplotlib rich",
    "report": "numerics dynamics engine study jax",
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
