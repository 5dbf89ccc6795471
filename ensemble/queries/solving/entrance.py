"""The one way to the solvers: a request and some draws go in, and named results come out.

A draw is the model's baseline but for `columns`, which has an array for each input that differs.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ensemble import _settings
from ensemble.arrays import Columns
from ensemble.engine import devices
from ensemble.engine.kernel import Arrays
from ensemble.engine.runner import Optimising, Runner
from ensemble.model.equations.system import System
from ensemble.model.model import Model
from ensemble.model.outputs.solution import Solution
from ensemble.model.values import inputs
from ensemble.queries.solving import kernels, periodicity
from ensemble.queries.solving.kernels import Solve
from ensemble.queries.solving.request import Request
from ensemble.queries.solving.results import Results, Solved
from ensemble.queries.solving.ways.way import Way, put, without_values
from ensemble.status import Code

_BLOCK = 2**18  # numbers that are gathered at a time, which fit the processor's cache


def solve(
    model: Model,
    request: Request,
    columns: Columns,
    count: int,
    wrt: Sequence[str] = (),
    optimising: Optimising = "for many draws",
    numbers: np.ndarray | None = None,
) -> Solution:
    """The request's outputs side by side at `count` draws, with derivatives to `wrt`.

    Draws with the same of `numbers` share the random numbers of any runs. By default, none do.
    """
    return Solving(model, request, optimising).outputs(columns, count, wrt, numbers)


def read(model: Model, request: Request, columns: Columns, count: int) -> Results:
    """The request's named readings at `count` draws."""
    return Solving(model, request, "for many draws").readings(columns, count)


def side_by_side(*solves: Callable[[], Solution]) -> list[Solution]:
    """The solutions, each from its own thread, so that one compiles while another runs."""
    runner = Runner(devices.find("cpu"), "never")
    return runner.together(lambda solve: solve(), solves, threads=len(solves))


class Solving:
    """A request that may be solved many times, as by a search. Its kernels are chosen once."""

    def __init__(self, model: Model, request: Request, optimising: Optimising = "always") -> None:
        self.model, self.request = model, request
        self._hardware = devices.find(request.solver.device)
        self._optimising: Optimising = optimising if request.solver.engine == "fast" else "never"
        # By the names of the columns and of `wrt`, since those decide the system's inputs.
        self._solves: dict[tuple[tuple[str, ...], tuple[str, ...]], list[Solve]] = {}

    def readings(
        self,
        columns: Columns,
        count: int,
        wrt: Sequence[str] = (),
        numbers: np.ndarray | None = None,
    ) -> Results:
        """Every reading by its name."""
        model, request = self.model, self.request
        system, rows = inputs.rows(model, columns, count, wrt, request.settable)
        common, data = inputs.whichever_is_set(model, system, request.settable)
        places = [system.places[name] for name in inputs.behind(model, wrt)]
        key = tuple(columns), tuple(wrt)
        repeated, often = key in self._solves, request.solver.often
        runner = Runner(self._hardware, self._optimising, repeated=repeated, often=often)
        if key not in self._solves:
            self._solves[key] = list(kernels.solves(model, common, request, places, data))

        def run(solve: Solve) -> Solved:
            reasons = self._why_unsolved(solve, system, rows)
            given = rows
            if solve.by_chance:
                given = np.column_stack([rows, np.arange(count) if numbers is None else numbers])
            return Solved(solve, _run(runner, solve.way, given, reasons=reasons))

        # Side by side, so that they also compile side by side.
        return Results(runner.together(run, self._solves[key], threads=len(self._solves[key])))

    def outputs(
        self,
        columns: Columns,
        count: int,
        wrt: Sequence[str] = (),
        numbers: np.ndarray | None = None,
    ) -> Solution:
        """The outputs side by side, with derivatives to `wrt`."""
        results = self.readings(columns, count, wrt, numbers)
        behind = inputs.behind(self.model, wrt)
        shape = count, len(self.request.columns)
        gradient = np.empty((*shape, len(wrt))) if wrt else None
        noise = np.empty((*shape, 2)) if self.request.chance else None
        whole = Solution(np.empty(shape), np.empty(shape, np.int8), gradient, noise)

        def gather(draws: slice) -> None:
            parts = [results.output(output, draws) for output in self.request.outputs]
            whole.value[draws] = np.hstack([part.value for part in parts])
            whole.code[draws] = np.hstack([part.code for part in parts])
            if noise is not None:
                noise[draws] = np.hstack(list(map(_noise_of, parts)))
            if gradient is not None:
                to_inputs = np.hstack([x.gradient for x in parts if x.gradient is not None])
                given = {name: values[draws] for name, values in columns.items()}
                gradient[draws] = inputs.chained(self.model, to_inputs, given, wrt, behind)

        # In blocks, since copies of the whole would cost as much as the solving.
        step = max(1, _BLOCK // (shape[1] * (1 + len(wrt))))
        blocks = [slice(start, start + step) for start in range(0, count, step)]
        runner = Runner(self._hardware, self._optimising, repeated=True)
        runner.together(gather, blocks, threads=_settings.cores())
        return whole

    def _why_unsolved(self, solve: Solve, system: System, rows: np.ndarray) -> np.ndarray:
        """For each draw, the code of why it cannot be solved at all, or 0."""
        reasons = np.zeros(len(rows), np.int8)
        if solve.periodic is not None:
            faults = periodicity.faults(self.model, system, rows, wanted=solve.periodic)
            reasons[faults != ""] = Code.NOT_PERIODIC
        if solve.starts_on_cycle:
            faults = periodicity.faults_before_start(self.model, system, rows)
            reasons[faults != ""] = Code.NOT_PERIODIC
        reasons[~np.isfinite(rows).all(1)] = Code.BAD_INPUT
        return reasons


def _noise_of(part: Solution) -> np.ndarray:
    """An output that is not simulated has none."""
    return np.full((*part.value.shape, 2), np.nan) if part.noise is None else part.noise


def _run(runner: Runner, way: Way, rows: np.ndarray, *, reasons: np.ndarray) -> Arrays:
    """The way's arrays. A draw that has one of `reasons` keeps its row, with that code."""
    sound = np.flatnonzero(reasons == 0)
    if len(rows) and len(sound) == len(rows):
        return way(runner, rows)
    arrays = without_values(way.shapes, reasons)
    if len(sound):
        put(arrays, sound, way(runner, rows[sound]))
    return arrays
