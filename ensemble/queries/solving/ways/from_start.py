"""Solving from a [start]: first where each draw had settled before time 0, and then the rest."""

import hashlib
import threading
from collections import OrderedDict
from collections.abc import Hashable, Sequence

import numpy as np

from ensemble import waiting
from ensemble.engine.kernel import Arrays
from ensemble.engine.runner import Runner
from ensemble.expressions.nodes import names_in
from ensemble.model.equations.strata import base
from ensemble.model.equations.system import System
from ensemble.queries.solving.ways.way import Begin, ByKernels, Way, put, without_values
from ensemble.status import FIRST_UNDEFINED, Code

_BLOCK = 2**23  # numbers of starts that are held at a time
_KEPT = 2**27  # bytes of starts that are kept, for the scenarios that share them
# What an equilibrium or a cycle would say of these is advice on outputs, and not on a start.
_AS_A_START = {
    Code.NO_EQUILIBRIUM: Code.NO_START,
    Code.OSCILLATES: Code.NO_START,
    Code.NEVER_SETTLES: Code.NO_START,
    Code.NO_CYCLE: Code.NO_START_ON_CYCLE,
}


class _Shelf:
    """The latest starts. Whoever asks for one that another thread is solving waits for that."""

    def __init__(self) -> None:
        self._places: OrderedDict[Hashable, tuple[threading.Lock, Arrays]] = OrderedDict()
        self._bytes = 0
        self._guard = threading.Lock()

    def place(self, key: Hashable, size: int) -> tuple[threading.Lock, Arrays]:
        """A lock, and the arrays under this key: none if they are yet to be solved."""
        with self._guard:
            key = key, size
            if key not in self._places:
                self._places[key] = threading.Lock(), {}
                self._bytes += size
            self._places.move_to_end(key)
            place = self._places[key]
            while self._bytes > _KEPT:
                oldest, _ = self._places.popitem(last=False)
                assert isinstance(oldest, tuple)
                self._bytes -= oldest[1]
            return place


_shelf = _Shelf()
_OVERHEAD = 4096  # bytes that a place on the shelf counts for, beside its arrays


class FromStart:
    """`then`, begun where `start` ends. A draw that has no start keeps its row, with the reason."""

    def __init__(
        self, start: Way, then: Way, *, before: System, handed: int, identity: Hashable
    ) -> None:
        """`then` takes the first `handed` columns of `start`, which solves the system `before`.

        `identity` stands for all else that decides the start: settings, data and derivatives.
        """
        self.start, self.then, self.handed = start, then, handed
        self.columns, self.shapes = then.columns, then.shapes
        self._identity = before, identity
        needed = _needed_by(before)
        self._idle = [k for k, name in enumerate(before.inputs) if base(name) not in needed]
        self._numbers = sum(int(np.prod(shape)) for shape in start.shapes.values())

    def __call__(self, runner: Runner, rows: np.ndarray, begin: Begin | None = None) -> Arrays:
        """The arrays for one draw or more."""
        step = max(1, _BLOCK // self._numbers)
        if len(rows) <= step:
            return self._block(runner, rows)
        arrays = without_values(self.shapes, np.zeros(len(rows)))
        for draws in np.split(np.arange(len(rows)), range(step, len(rows), step)):
            put(arrays, draws, self._block(runner, rows[draws]))
        return arrays

    def _block(self, runner: Runner, rows: np.ndarray) -> Arrays:
        start = self._starts_and_code(runner, rows)
        codes = start["code"].max(1)
        codes[(codes < FIRST_UNDEFINED) & ~np.isfinite(start["value"]).all(1)] = Code.NOT_FINITE
        for code, as_a_start in _AS_A_START.items():
            codes[codes == code] = as_a_start
        gradient = start["gradient"][:, : self.handed] if "gradient" in start else None
        begin = Begin(start["value"][:, : self.handed], gradient)
        if not codes.any():
            return self.then(runner, rows, begin)
        arrays = without_values(self.shapes, codes)
        started = np.flatnonzero(codes < FIRST_UNDEFINED)
        if len(started):
            solved = self.then(runner, rows[started], begin.of(started))
            solved["code"] = np.maximum(solved["code"], codes[started, None])  # its caveat stays
            put(arrays, started, solved)
        return arrays

    def _starts_and_code(self, runner: Runner, rows: np.ndarray) -> Arrays:
        """The draws' starts. The first time, what follows is compiled in the meantime."""
        then = self.then
        if runner.repeated or not isinstance(then, ByKernels):
            return self._starts(runner, rows)
        tasks = lambda: self._starts(runner, rows), lambda: then.compile_ahead(runner, rows)
        starts, _ = runner.together(lambda task: task(), tasks, threads=len(tasks))
        assert starts is not None
        return starts

    def _starts(self, runner: Runner, rows: np.ndarray) -> Arrays:
        """The draws' starts, which are solved only if no like draws have just been."""
        rows = rows.copy()
        rows[:, self._idle] = 1  # so that draws are alike if they differ only after time 0
        distinct = rows[:1] if (rows == rows[0]).all() else rows
        key = self._identity, runner.optimising, hashlib.sha256(distinct.tobytes()).digest()
        lock, arrays = _shelf.place(key, size=8 * len(distinct) * self._numbers + _OVERHEAD)
        with lock, waiting.doing("Finding where each draw starts"):
            if not arrays:
                arrays.update(self.start(runner, distinct))
        return {key: np.broadcast_to(x, (len(rows), *x.shape[1:])) for key, x in arrays.items()}


def _needed_by(before: System) -> set[str]:
    """The parameters and start values that the system's start can depend on."""
    formulas = dict(before.derived) | dict(before.definitions)

    def closure(names: Sequence[str], stops: set[str]) -> set[str]:
        needed: set[str] = set()
        pending = list(names)
        while pending:
            name = pending.pop()
            if name not in needed and name not in stops:
                needed.add(name)
                pending += names_in(formulas[name]) if name in formulas else []
        return needed

    read = before.reads([*before.rates, *before.delays])  # the other states only count
    rates = [rate for name, rate in zip(before.states, before.rates, strict=True) if name in read]
    nodes = [*rates, *before.vector, *before.delays, *filter(None, [before.period])]
    directly = closure([x for node in nodes for x in names_in(node)], set(dict(before.former)))
    return directly | closure([x for _, node in before.former for x in names_in(node)], set())
