"""Readings over time from stochastic runs: each output's mean with its error, or every run."""

from collections.abc import Hashable, Iterator, Mapping

import numpy as np

from ensemble.dynamics.chance.kernel import KEY_ROWS, RunKernel, Sitting
from ensemble.dynamics.derivatives import numbered
from ensemble.engine.kernel import Arrays, OnlyTry
from ensemble.engine.runner import Runner
from ensemble.errors import InputError
from ensemble.expressions.array_nodes import rows_of
from ensemble.expressions.nodes import Cumulative, Node, Number, Product
from ensemble.model.equations.hidden_states import with_hidden
from ensemble.model.equations.jump_process import process_of
from ensemble.model.equations.system import System
from ensemble.model.outputs.output import Output
from ensemble.model.outputs.readings import AtTimes, Course, OverSpan, Timed
from ensemble.model.outputs.solution import Solution
from ensemble.numerics.random_numbers import mixed
from ensemble.queries.solving import chance_checks
from ensemble.queries.solving.ways.choice import Ways
from ensemble.queries.solving.ways.way import Begin, put, shapes_of, without_values
from ensemble.status import FIRST_UNDEFINED, Code

MOST_KEPT = 2**28  # numbers, where every run is kept
_MOST_STEPS = 50_000_000  # of a run, which is some seconds
_BLOCK = 2**21  # numbers of runs that are held at a time


class _AsHanded:
    """A way that gives the start that it is handed."""

    def __init__(self, states: int) -> None:
        self.columns = numbered(start=(states,))
        self.shapes = shapes_of(self.columns, directions=0)

    def __call__(self, runner: Runner, rows: np.ndarray, begin: Begin | None = None) -> Arrays:
        value = begin.value if begin else np.zeros((len(rows), 0))
        return {"value": value, "code": np.zeros((len(rows), max(value.shape[1], 1)), np.int8)}


class _Moments:
    """The mean of some draws' runs, with its noise, from one block of runs after another."""

    def __init__(self, draws: int, columns: int) -> None:
        self.runs = 0
        self.mean, self._squares, self._gaps = np.zeros((3, draws, columns))
        self.code = np.zeros((draws, columns), np.int8)

    def add(self, value: np.ndarray, code: np.ndarray) -> None:
        """Take more runs, as [draw, run, column]. All blocks but the last have an even number."""
        count, mean = value.shape[1], value.mean(1)
        shift, share = mean - self.mean, count / (self.runs + count)
        self._squares += ((value - mean[:, None]) ** 2).sum(1) + shift**2 * self.runs * share
        self.mean += shift * share
        self._gaps += (value[:, 0 : count - 1 : 2] - value[:, 1::2]).sum(1)
        self.runs += count
        self.code = np.maximum(self.code, code.max(1))

    @np.errstate(all="ignore")
    def noise(self) -> np.ndarray:
        """As `Solution.noise`. The replica comes from the gaps within pairs of runs."""
        error = np.sqrt(self._squares / (self.runs - 1) / self.runs)
        return np.stack([error, self._gaps / np.sqrt(2 * (self.runs // 2) * self.runs)], -1)


class ByRuns:
    """The last column of each row is its draw's number, from which its runs' keys follow.

    An output gets `value` and `noise`. A course gets `runs` [draw, run, time, row] and `run_codes`.
    """

    def __init__(self, ways: Ways, system: System, readings: Mapping[Hashable, Timed]) -> None:
        request = ways.request
        assert request.chance is not None
        self._chance, self._until = request.chance, request.until or 0.0
        self._readings = {name: self._as_sampled(x) for name, x in readings.items()}
        sampled: list[Node] = []
        watched: list[Node] = []
        times = []
        for reading in self._readings.values():
            if isinstance(reading, OverSpan):
                watched.append(reading.expression)
                times.append(np.array([self._until]))
            else:
                sampled += reading.expressions
                times.append(reading.times)
        self._sampled, self._watched = list(dict.fromkeys(sampled)), list(dict.fromkeys(watched))
        self._times = np.unique(np.concatenate(times))

        wanted = [*self._sampled, *self._watched]
        plainly = Ways(ways.model, request, wrt=(), data=ways.data)
        self._starts = plainly.from_start(
            with_hidden(system, wanted)[0], then=lambda handed: _AsHanded(handed.states)
        )
        process, observed = process_of(system, wanted)
        kernel = RunKernel(
            process,
            method=chance_checks.method_for(ways.model, self._chance),
            sampled=observed[: len(self._sampled)],
            watched=observed[len(self._sampled) :],
            times=len(self._times),
            handed=self._starts.shapes["value"][0],
        )
        self.attempts = [OnlyTry(kernel, Sitting(self._times, np.int64(_MOST_STEPS), ways.data))]

        self._places = {name: self._place(x) for name, x in self._readings.items()}
        self.outputs = [name for name in readings if isinstance(name, Output)]
        sizes = {str(k): (self._places[x].size,) for k, x in enumerate(self.outputs)}
        self.columns = numbered(**sizes or {"none": (1,)})
        self.shapes = shapes_of(self.columns, len(ways.wrt))
        self.shapes["noise"] = (*self.shapes["value"], 2)
        self._course = next((x for x in readings if x not in self.outputs), None)
        if self._course is not None:
            self.shapes["runs"] = (self._chance.runs, *self._places[self._course].shape)
            self.shapes["run_codes"] = (self._chance.runs,)

    def _as_sampled(self, reading: Timed) -> Course | OverSpan:
        """Only a peak or an extinction has to be watched between the saved times."""
        match reading:
            case AtTimes(expression, times):
                return Course((expression,), times)
            case OverSpan(expression, "mean"):
                mean = Product((Number(1 / self._until), Cumulative(expression)))
                return Course((mean,), np.array([self._until]))
        assert isinstance(reading, Course | OverSpan)
        return reading

    def _place(self, reading: Course | OverSpan) -> np.ndarray:
        """Where the reading lies among a run's numbers, as [time, row]."""
        kernel = self.attempts[0].kernel
        if isinstance(reading, OverSpan):
            times = np.array([self._until])
            columns = kernel.columns[reading.statistic][rows_of(self._watched)[reading.expression]]
        else:
            times, rows = reading.times, rows_of(self._sampled)
            columns = kernel.columns["sampled"][[k for x in reading.expressions for k in rows[x]]]
        first = np.searchsorted(self._times, times) * (kernel.width // kernel.times)
        return np.asarray(first[:, None] + columns)

    def __call__(self, runner: Runner, rows: np.ndarray, begin: Begin | None = None) -> Arrays:
        """The arrays for one draw or more. A draw fails if any of its runs does."""
        if (kept := len(rows) * np.prod(self.shapes.get("runs", 0), dtype=float)) > MOST_KEPT:
            raise InputError(
                f"These runs would hold {kept:,.0f} numbers, and the limit is {MOST_KEPT:,}. Ask "
                "for fewer runs or times, or for the means of outputs with `evaluate`."
            )
        inputs, numbers = rows[:, :-1], rows[:, -1].astype(np.uint64)
        starts = self._starts(runner, inputs)
        codes = starts["code"].max(1)
        arrays = without_values(self.shapes, codes)
        started = np.flatnonzero(codes < FIRST_UNDEFINED)
        rows = np.hstack([inputs, starts["value"]])
        each = self.attempts[0].kernel.width + rows.shape[1] + KEY_ROWS
        at_once = 2 * max(_BLOCK // each // 2, 64)  # runs
        step = max(1, at_once // self._chance.runs)
        for first in range(0, len(started), step):
            draws = started[first : first + step]
            moments = _Moments(len(draws), self.shapes["value"][0])
            for runs, value, code in self._blocks(runner, rows[draws], numbers[draws], at_once):
                if self.outputs:
                    moments.add(*self._of_outputs(value, code))
                if self._course is not None:
                    arrays["runs"][draws, runs] = value[:, :, self._places[self._course]]
                    arrays["run_codes"][draws, runs] = code
            code = np.maximum(moments.code, codes[draws, None])  # a start's caveat stays
            put(arrays, draws, {"value": moments.mean, "noise": moments.noise(), "code": code})
        return arrays

    def _blocks(
        self, runner: Runner, rows: np.ndarray, numbers: np.ndarray, at_once: int
    ) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Some runs of each of these draws: which, their numbers [draw, run, ...] and codes."""
        (call,), chance = self.attempts, self._chance
        seed = mixed(np.full(1, chance.seed, np.uint64), np.ones(1, np.uint64))
        of_draws = mixed(seed, numbers)[:, None]
        for first in range(0, chance.runs, at_once):
            last = min(first + at_once, chance.runs)
            keys = mixed(of_draws, np.arange(first, last, dtype=np.uint64)).reshape(-1, 1)
            keyed = np.hstack([rows.repeat(last - first, 0), *np.divmod(keys, np.uint64(2**32))])
            results = runner.attempt([call], keyed, {"value": (call.kernel.width,)})
            shape = len(rows), last - first
            yield (
                slice(first, last),
                results["value"].reshape(*shape, -1),
                results["code"].reshape(shape),
            )

    def _of_outputs(self, value: np.ndarray, code: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The outputs of each run, with their codes. A comparison is made run by run."""
        draws, runs, width = value.shape
        parts = []
        for output in self.outputs:
            own = value.reshape(-1, width)[:, self._places[output].ravel()]
            why = np.where(code == 0, np.int8(Code.UNDEFINED), code).reshape(-1, 1)
            solution = Solution(own, np.where(np.isnan(own), why, np.int8(0)))
            solution = solution.transformed(output.transforms)
            endless = Code.NOT_EXTINCT if output.suffix == "extinction" else Code.UNDEFINED
            solution.code[np.isinf(solution.value)] = endless
            parts.append(solution.transformed(()))
        values = np.hstack([part.value for part in parts]).reshape(draws, runs, -1)
        return values, np.hstack([part.code for part in parts]).reshape(values.shape)
