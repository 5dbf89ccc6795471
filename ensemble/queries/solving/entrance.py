"""From a request and rows of inputs to values, derivatives and a code for each."""

from collections.abc import Callable, Sequence

import numpy as np

from ensemble import _settings
from ensemble.arrays import Columns
from ensemble.dynamics import retries
from ensemble.dynamics.derivatives import Shared
from ensemble.engine import devices
from ensemble.engine.kernel import Arrays
from ensemble.engine.runner import Optimising, Runner, Shapes
from ensemble.errors import InputError, notify
from ensemble.expressions.array_nodes import size_of
from ensemble.expressions.nodes import Node
from ensemble.model.building import time_series
from ensemble.model.equations.strata import base, split
from ensemble.model.equations.system import System
from ensemble.model.model import Model
from ensemble.model.outputs.output import Output
from ensemble.model.outputs.solution import Solution
from ensemble.model.values import inputs
from ensemble.queries.solving import kernels, periodicity
from ensemble.queries.solving.request import Request, Solver
from ensemble.status import FIRST_UNDEFINED, Code

_BLOCK = 2**18


def check(model: Model, request: Request, here: bool = True) -> None:
    """Refuse what can be seen to be wrong without solving."""
    if here:
        devices.find(request.solver.device)
    dense = [output.text for output in request.outputs if output.family != "trajectory"]
    dense += ["A stiff solver"] * kernels.is_implicit(request.solver)
    if dense and len(model.states) > retries.DENSEST:
        raise InputError(
            f"{dense[0]} needs a matrix of the states, so a model may have {retries.DENSEST:,} "
            f"of them, not {len(model.states):,}. Merge labels, or ask for a trajectory by Tsit5."
        )
    system = model.system
    if request.solver.engine == "diffrax":
        kernels.check_diffrax(system, request)
    timed = [x.expression(system) for x in request.outputs if x.family == "trajectory"]
    if timed:
        check_data(model, timed, request.end)
    if cyclic := _over_a_period(system, request):
        periodicity.check(model, _followed(system, cyclic), cyclic[0].text)
    if all(output.family != "reproduction" for output in request.outputs):
        return
    if system.events and not system.period:
        notify("R0 is that of the model before any event. Rt@series follows them.")
    if not system.marked:
        notify(
            "No flow leads from an uninfected state to an infected one, so the new infections are "
            "taken to be the flows into infected states that have no source."
        )
    structure = kernels.structure_of(model)
    for state, problem in structure.problems:
        message = f"R0 cannot be derived: the new infections of {state} {problem}."
        lines = [(x, key) for x in ("new_infections", "states") for key in getattr(model.file, x)]
        line = next(line for line in lines if split(line[1])[0] == base(state))
        raise model.document.error(message, *line)
    if not structure.entries:
        raise model.document.error("R0 cannot be derived: every new infection is 0.", "infected")


def check_data(model: Model, wanted: Sequence[Node], end: float) -> None:
    """Give a notice for each series whose data does not cover a run up to `end`."""
    for text in time_series.overruns(
        model.file, model.system.reads([*model.system.computed, *wanted]), end
    ):
        notify(text)


def _over_a_period(system: System, request: Request) -> list[Output]:
    return [x for x in request.outputs if system.period and x.family in ("reproduction", "cycle")]


def _followed(system: System, outputs: Sequence[Output]) -> list[Node]:
    return [output.expression(system) for output in outputs if output.family == "cycle"]


def solve(
    model: Model,
    request: Request,
    columns: Columns,
    count: int,
    wrt: Sequence[str] = (),
    optimising: Optimising = "for many draws",
) -> Solution:
    """Outputs, and derivatives to `wrt`, at draws that are the baseline but for `columns`."""
    return repeatedly(model, request, optimising)(columns, count, wrt)


def _optimising(solver: Solver, if_fast: Optimising) -> Optimising:
    return if_fast if solver.engine == "fast" else "never"


def repeatedly(
    model: Model, request: Request, optimising: Optimising = "always"
) -> Callable[[Columns, int, Sequence[str]], Solution]:
    """`solve` for a search, which calls it thousands of times. Its kernels are chosen once."""
    hardware = devices.find(request.solver.device)
    optimising = _optimising(request.solver, optimising)
    chosen: dict[tuple[object, ...], tuple[list[int], list[kernels.Batch]]] = {}

    def solve(columns: Columns, count: int, wrt: Sequence[str] = ()) -> Solution:
        system, rows = inputs.rows(model, columns, count, wrt, request.settable)
        key = tuple(columns), tuple(wrt)
        runner = Runner(hardware, optimising, repeated=key in chosen)
        if key not in chosen:
            at = [system.places[name] for name in inputs.behind(model, wrt)]
            common = inputs.whichever_is_set(model, system, request.settable)[0]
            chosen[key] = at, kernels.batches(model, common, request, at)
        return _solved(model, request, columns, wrt, system, rows, *chosen[key], runner)

    return solve


def _solved(
    model: Model,
    request: Request,
    columns: Columns,
    wrt: Sequence[str],
    system: System,
    rows: np.ndarray,
    at: list[int],
    batches: list[kernels.Batch],
    runner: Runner,
) -> Solution:
    count, gradient, behind = len(rows), bool(wrt), inputs.behind(model, wrt)
    data = inputs.whichever_is_set(model, system, request.settable)[1]

    def run(batch: kernels.Batch) -> Arrays:
        shapes: dict[str, tuple[int, ...]] = {"value": (batch.width,)}
        directions = kernels.leading(system, at) if batch.chosen is None else len(at)
        if gradient:
            shapes["gradient"] = (batch.width, directions)
        own, wrong = rows, None
        if cyclic := [x for x in _over_a_period(system, request) if x in batch.places]:
            wrong = periodicity.faults(model, system, rows, _followed(system, cyclic)) != ""
            own = np.where(wrong[:, None], np.nan, rows)
        found = _attempt(runner, batch.attempts, own, shapes, Shared(None, data, batch.chosen))
        if wrong is not None:
            found["code"][wrong & np.isfinite(rows).all(1)] = Code.NOT_PERIODIC
        if gradient and batch.chosen is None and at != list(range(directions)):
            found["gradient"] = found["gradient"].take(at, 2)
        return found

    # Side by side, so that they also compile side by side.
    solved = zip(batches, runner.together(run, batches, len(batches)), strict=True)
    places = {o: (found, own) for batch, found in solved for o, own in batch.places.items()}
    shape = count, len(request.columns)
    slopes = np.empty((*shape, len(wrt))) if gradient else None
    result = Solution(value=np.empty(shape), code=np.empty(shape, np.int8), gradient=slopes)

    def gather(block: slice) -> None:
        parts = (_extract(*places[output], output, block) for output in request.outputs)
        value, code, own = zip(*parts, strict=True)
        result.value[block], result.code[block] = np.hstack(value), np.hstack(code)
        if slopes is not None:
            given = {name: x[block] for name, x in columns.items()}
            slopes[block] = inputs.chained(model, np.hstack(own), given, wrt, behind)

    # In blocks that fit the processor's cache: whole copies cost as much as the solving.
    step = max(1, _BLOCK // (shape[1] * (1 + len(wrt))))
    runner.together(gather, (slice(i, i + step) for i in range(0, count, step)), _settings.cores())
    return result


def attempt(
    solver: Solver,
    model: Model,
    system: System,
    attempts: list[retries.Attempt],
    rows: np.ndarray,
    shapes: Shapes,
) -> Arrays:
    """The results of the attempts in turn, on the device and by the engine of `solver`."""
    runner = Runner(devices.find(solver.device), _optimising(solver, "for many draws"))
    return _attempt(runner, attempts, rows, shapes, Shared(None, inputs.data(model, system)))


def _attempt(
    runner: Runner,
    attempts: list[retries.Attempt],
    rows: np.ndarray,
    shapes: Shapes,
    shared: Shared,
) -> Arrays:
    """Each attempt brings its settings to `shared`. A row that is not finite fails unsolved."""
    bad = ~np.isfinite(rows).all(1)
    each = [(x.kernel, shared._replace(settings=x.settings), x.after) for x in attempts]
    if len(rows) and not bad.any():
        return runner.attempt(each, rows, shapes)
    found = {key: np.full((len(rows), *shape), np.nan) for key, shape in shapes.items()}
    found["code"] = np.full((len(rows), shapes["value"][0]), Code.BAD_INPUT, np.int8)
    for key, array in ({} if bad.all() else runner.attempt(each, rows[~bad], shapes)).items():
        found[key][~bad] = array
    return found


def trajectories(
    model: Model,
    columns: Columns,
    count: int,
    wanted: Sequence[Node],
    times: np.ndarray,
    solver: Solver,
    alone: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """The values of `wanted` as [draw, time, row], and a code for each draw."""
    (system, rows), width = model.rows(columns, count), size_of(wanted)
    own = kernels.padded(system, wanted, times, 0) if alone else times
    plan = kernels.in_time(system, wanted, (), own, 0, solver, alone=alone)
    found = attempt(solver, model, system, plan, rows, {"value": (len(own) * width,)})
    return found["value"].reshape(count, len(own), width)[:, -len(times) :], found["code"][:, 0]


def _extract(found: Arrays, at: np.ndarray, output: Output, block: slice) -> Solution:
    value = found["value"][block, at]
    code = np.broadcast_to(found["code"], found["value"].shape)[block, at]
    gradient = found["gradient"][block].take(at, 1) if "gradient" in found else None
    finite = np.isfinite(value)
    code[finite & (code >= FIRST_UNDEFINED)] = Code.OK  # saved before the solver failed
    code[~finite & (code < FIRST_UNDEFINED)] = Code.UNDEFINED
    solved = Solution(value=value, code=code, gradient=gradient)
    return output.finished(solved).transformed(output.transforms)
