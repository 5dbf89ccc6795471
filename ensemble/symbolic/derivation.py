"""From F and V to every formula, in a process of its own: SymPy cannot be stopped otherwise."""

import io
import os
import pickle
import subprocess
import sys
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import sympy
from sympy import Expr, Matrix, Symbol

from ensemble.errors import RunError
from ensemble.symbolic import abbreviations, disease_free, indices, spectral_radius
from ensemble.symbolic.abbreviations import NoClosedForm, Point, Where

_QUOTED = 300  # characters from the end of what a failed process wrote


class Premises(NamedTuple):
    """All that the derivation starts from."""

    f: Matrix
    v: Matrix
    infected: list[Symbol]
    rates: dict[Symbol, Expr]  # of the occupied states, when nobody is infected
    conserved: list[Expr]  # each is 0 at all times
    definitions: Where
    derived: Where
    names: list[Symbol]  # those that get an index
    point: Point  # the baseline, with its disease-free state


def derive(problem: Premises, seconds: float) -> dict[str, Any]:
    """`where`, `r0` and `indices`, as far as they were found, and `why` it got no further."""
    command = [sys.executable, "-P", "-m", __name__]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    formulas: dict[str, Any] = {}
    try:
        done = subprocess.run(
            command,
            input=pickle.dumps(problem),
            capture_output=True,
            timeout=seconds,
            env=environment,
        )
    except subprocess.TimeoutExpired as late:
        said = late.stdout or b""
        formulas["why"] = f"none was found within {seconds:g} s"
    else:
        if done.returncode:
            complaint = done.stderr.decode(errors="replace").strip()
            raise RunError(f"SymPy stopped: {complaint[-_QUOTED:]}")
        said = done.stdout
    stream = io.BytesIO(said)
    with suppress(EOFError, pickle.UnpicklingError):  # the last step may be cut short
        while True:
            formulas |= pickle.load(stream)
    return formulas


def _steps(problem: Premises) -> Iterator[dict[str, Any]]:
    where = disease_free.solve(problem.rates, problem.definitions, problem.conserved, problem.point)
    yield {"where": where}
    point = abbreviations.extended(problem.point, where)
    aliases = {name: x for name, x in where.items() if x.is_Atom}
    f = problem.f.applyfunc(lambda x: abbreviations.written_out(x, aliases))
    v = problem.v.applyfunc(lambda x: abbreviations.written_out(x, aliases))
    k, entered = spectral_radius.next_generation(f, v, problem.infected)
    taken = list(map(str, point))
    r0, entries = spectral_radius.spectral_radius(k, entered, where, point, taken)
    where = where | entries
    yield {"where": where, "r0": r0}
    if isinstance(r0, sympy.Max):
        point = abbreviations.extended(point, entries)
        r0 = max(r0.args, key=lambda x: abbreviations.number(x, point))
    each, inner = indices.local_indices(r0, problem.derived | where, problem.names)
    yield {"indices": each, "inner": inner}


def _main() -> None:
    def say(step: dict[str, Any]) -> None:
        sys.stdout.buffer.write(pickle.dumps(step))
        sys.stdout.buffer.flush()

    try:
        for step in _steps(pickle.load(sys.stdin.buffer)):
            say(step)
    except NoClosedForm as why:
        say({"why": str(why)})
    except (NotImplementedError, sympy.PolynomialError, RecursionError, MemoryError):
        say({"why": "SymPy found none"})


if __name__ == "__main__":
    _main()
