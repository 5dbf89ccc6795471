"""A study solves some of its draws again, far more strictly, and records what that changes."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ensemble.arrays import Columns
from ensemble.engine.cluster import Workers
from ensemble.errors import notify
from ensemble.model.model import Model
from ensemble.model.outputs.solution import Solution
from ensemble.queries.solving import accuracy, by_diffrax, entrance, negative_states
from ensemble.queries.solving.request import Request
from ensemble.sensitivity.comparison import ranks
from ensemble.status import FIRST_FAILED, Code
from ensemble.storage.chunks import Chunks
from ensemble.storage.manifest import Accuracy, OutputAccuracy, Role
from ensemble.study.jobs import Job
from ensemble.study.plan import Plan
from ensemble.study.saved_draws import SavedDraws

_RANDOM, _OUTLYING = 16, 8  # draws of each job, beside those with an extreme output
_STREAM = 3  # of the seed's random numbers: those that choose the draws to check
_MANY_CHECKS = 48  # of jobs, from which their code repays a longer compilation
_AMONG = 4096  # draws, among which those with outlying inputs are sought
_TIMES = 5  # of a series, at which the extremes are taken
_NEGLIGIBLE = 1e-6  # errors are absolute below this share of an output's largest value
_ROUNDING = 1e-12
# The digits that are printed of a value, by the role of its job, and of anything else.
_DIGITS: dict[Role | None, int] = {Role.BASELINE: 5, Role.SWEEP: 6}
_OTHER_DIGITS = 3
_SMALL_INDEX = 0.01  # below it, the error of a local index is absolute
_THIRD_DECIMAL = 5e-4  # of an output's spread: a larger error may show in its global indices


def check(saved: SavedDraws, workers: Workers, *, studies: int = 1) -> Accuracy:
    """What solving some of the saved draws again, more strictly, shows.

    So many `studies` of the model are checked, one for each of some districts.
    """
    plan = saved.plan
    model = workers.share(plan.model)
    started = []
    for job in _of_equations(saved.jobs):
        rows = _sample(job, saved.stores[job.name], plan.experiment.seed)
        wrt = job.wrt if job.count == 1 else ()  # at the baseline, indices are compared too
        arguments = _to_check(job, plan, studies), job.columns(rows), len(rows), wrt
        started.append((job, rows, workers.submit(solve_again, model, *arguments)))
    outputs = {
        output.text: OutputAccuracy(difference=0.0, unconfirmed=0, changes=[], errors=[0.0])
        for output in plan.request.without_runs().outputs
    }
    by_diffeqsolve = 0
    for job, rows, future in started:
        strict, count = workers.result(future)
        by_diffeqsolve += count
        strict = job.marked(rows, strict)
        ours = _saved(job, saved.stores[job.name], rows)
        for output in plan.request.outputs:
            if output in job.request.outputs:
                its = [column.output == output.text for column in job.request.columns]
                pair = _Pair(ours.part(columns=its), strict.part(columns=its), output.logged)
                _add_to(outputs[output.text], job, pair)
    for seen in outputs.values():
        seen["errors"] = [float(f"{error:.2g}") for error in seen["errors"]]
        seen["changes"] = list(dict.fromkeys(seen["changes"]))
    return Accuracy(
        draws=sum(len(rows) for _, rows, _ in started),
        by_diffrax=by_diffeqsolve,
        rtol=plan.request.solver.stricter().rtol,
        difference=max((seen["difference"] for seen in outputs.values()), default=0.0),
        advice=accuracy.advice(plan.request.solver),
        outputs=outputs,
    )


def _of_equations(jobs: Iterable[Job]) -> Iterator[Job]:
    """The jobs without their stochastic runs, which have no stricter form."""
    for job in jobs:
        request = job.request.without_runs()
        if request.outputs and job.role != Role.PATHS:
            yield replace(job, request=request)


def _to_check(job: Job, plan: Plan, studies: int) -> Request:
    often = studies * len(plan.jobs) >= _MANY_CHECKS
    return replace(job.request, solver=replace(job.request.solver, often=often))


def prepare(plan: Plan, workers: Workers, *, studies: int = 1) -> None:
    """Have diffrax's kernel compiled while the study is solved. Any error recurs in the check."""
    job = next((job for job in _of_equations(plan.jobs.values()) if job.count > 1), None)
    if job and _is_for_diffrax(plan.model, job.request):
        timed = tuple(output for output in job.request.outputs if output.family == "trajectory")
        request = replace(_to_check(job, plan, studies), outputs=timed)
        arguments = request, job.columns(np.arange(1)), 1, ()
        workers.submit(solve_again, workers.share(plan.model), *arguments)


def _is_for_diffrax(model: Model, request: Request) -> bool:
    """Whether there are smooth trajectories that diffrax has not itself solved in the study."""
    if request.solver.engine == "diffrax":
        return False
    timed = any(output.family == "trajectory" for output in request.outputs)
    return timed and not by_diffrax.obstacle(model.system, request)


def solve_again(
    model: Model, request: Request, columns: Columns, count: int, wrt: Sequence[str]
) -> tuple[Solution, int]:
    """A stricter solution by other code, and how many of its draws diffrax has integrated.

    The plain engine takes what is not for diffrax: indices, and draws that it cannot finish too.
    """
    plain = replace(request, solver=replace(request.solver.stricter(), engine="plain"))
    if wrt or not _is_for_diffrax(model, request):
        return entrance.solve(model, plain, columns, count, wrt), 0
    solver = "Kvaerno5" if by_diffrax.is_implicit(request.solver) else "Tsit5"
    reference = replace(plain, solver=replace(plain.solver, engine="diffrax", solver=solver))
    solution = entrance.solve(model, reference, columns, count)
    failed = np.flatnonzero((solution.code >= FIRST_FAILED).any(1))
    if len(failed):
        their_inputs = {name: values[failed] for name, values in columns.items()}
        again = entrance.solve(model, plain, their_inputs, len(failed))
        solution.value[failed] = again.value
        solution.code[failed] = again.code
    return solution, count - len(failed)


def _sample(job: Job, store: Chunks, seed: int) -> np.ndarray:
    """The rows to check: random ones, those with extreme outputs, and those with odd inputs."""
    rng = np.random.default_rng([seed, _STREAM])
    rows = [rng.choice(job.count, min(job.count, _RANDOM), replace=False)]
    labels = []
    for output in job.request.outputs:
        its = [column.label for column in job.request.columns if column.output == output.text]
        step = max(1, len(its) // _TIMES)
        labels += its[::-step]  # from the last time backwards
    for column in store.each(labels):
        rows.append(_extremes(column.value[:, 0]))
    candidates = rng.choice(job.count, min(job.count, _AMONG), replace=False)
    varying = [values for values in job.columns(candidates).values() if np.ptp(values) > 0]
    if varying:
        distance = sum(((values - values.mean()) / values.std()) ** 2 for values in varying)
        rows.append(candidates[np.argsort(distance)[-_OUTLYING:]])
    return np.unique(np.concatenate(rows))


def _extremes(y: np.ndarray) -> np.ndarray:
    """The rows of the least value, the greatest, and the nearest to 0 that is not 0."""
    known = np.flatnonzero(np.isfinite(y))
    if not len(known):
        return known
    not_zero = known[y[known] != 0] if y[known].any() else known
    nearest = not_zero[np.abs(y[not_zero]).argmin()]
    return np.array([known[y[known].argmin()], known[y[known].argmax()], nearest])


def _saved(job: Job, store: Chunks, rows: np.ndarray) -> Solution:
    labels = [column.label for column in job.request.columns]
    parts = [one.part(rows) for one in store.each(labels, job.wrt)]
    value, code, gradient, _ = zip(*parts, strict=True)
    return Solution(
        value=np.hstack(value),
        code=np.hstack(code),
        gradient=np.hstack(gradient) if job.wrt else None,
    )


class _Pair(NamedTuple):
    """One output at the checked draws of one job: as it was saved, and by the stricter solve."""

    ours: Solution
    strict: Solution
    logged: bool

    @property
    def floor(self) -> float:
        """The size below which its error is absolute."""
        return 1.0 if self.logged else _NEGLIGIBLE * np.abs(np.nan_to_num(self.strict.value)).max()

    @property
    def errors(self) -> np.ndarray:
        """The largest absolute difference in each column."""
        return np.asarray(np.nan_to_num(np.abs(self.ours.value - self.strict.value)).max(0))


def _add_to(seen: OutputAccuracy, job: Job, pair: _Pair) -> None:
    """Add what one job shows of one output."""
    ours, strict = pair.ours.value, pair.strict.value
    seen["errors"] = np.maximum(seen["errors"], pair.errors).tolist()
    difference = float(accuracy.difference(ours, strict, pair.floor).max())
    seen["difference"] = max(seen["difference"], difference)
    seen["unconfirmed"] += int((np.isfinite(ours) & np.isnan(strict)).any(1).sum())
    # The values of a scenario are printed only as what it averts.
    role = job.role if job.scenario is None or job.role == Role.SWEEP else None
    if accuracy.shows(ours, strict, pair.floor, _DIGITS.get(role, _OTHER_DIGITS)).any():
        seen["changes"].append("printed digits of its values")
    if role == Role.BASELINE:
        seen["changes"] += _in_local_indices(job, pair)
    elif role == Role.SAMPLE and _may_show_in_global_indices(pair):
        seen["changes"].append("its global indices and perhaps their ranks")


def _in_local_indices(job: Job, pair: _Pair) -> Iterator[str]:
    """What the stricter solve changes of the local indices."""
    inputs = np.array([job.model.quantities[name].value for name in job.wrt])
    is_resolved = (np.abs(pair.strict.value[0]) > pair.floor)[:, None] | pair.logged
    ours = np.where(is_resolved, np.nan_to_num(accuracy.indices(pair.ours, inputs)), 0)
    strict = np.where(is_resolved, np.nan_to_num(accuracy.indices(pair.strict, inputs)), 0)
    if accuracy.shows(ours, strict, _SMALL_INDEX, _OTHER_DIGITS).any():
        yield "printed digits of its local indices"
        columns = zip(ours, strict, strict=True)
        if any((ranks(np.abs(a)) != ranks(np.abs(b))).any() for a, b in columns):
            yield "its local ranks"


def _may_show_in_global_indices(pair: _Pair) -> bool:
    strict, errors = pair.strict.value, pair.errors
    spread = np.nan_to_num(np.fmax.reduce(strict) - np.fmin.reduce(strict))
    # An output that varies by no more than its error is called constant, and has no indices.
    varies = spread > np.maximum(errors, _ROUNDING * np.abs(np.nan_to_num(strict)).max(0))
    return bool((varies & (errors > _THIRD_DECIMAL * spread) & (spread > pair.floor)).any())


def with_negative_states(notices: list[str], saved: SavedDraws, workers: Workers) -> list[str]:
    """The notices, with one on the first job in which a state goes negative, given now too."""
    notices = [text for text in notices if not text.startswith(negative_states.LEAD)]
    for job in sorted(
        _of_equations(saved.jobs), key=lambda job: job.name != "draws"
    ):  # the main sample first
        below = _rows_below_zero(job, saved.stores[job.name])
        if len(below):
            request = job.request
            arguments = request.solver, request.end, job.columns(below[:1])
            future = workers.submit(negative_states.explain, workers.share(job.model), *arguments)
            text = negative_states.counted(len(below), job.count) + workers.result(future)
            notify(text)
            return list(dict.fromkeys([*notices, text]))
    return notices


def _rows_below_zero(job: Job, store: Chunks) -> np.ndarray:
    timed = {output.text for output in job.request.outputs if output.family == "trajectory"}
    last_labels = {x.output: x.label for x in job.request.columns if x.output in timed}
    below = np.zeros(job.count, bool)
    for label in last_labels.values():
        below |= store.read([f"code:{label}"], np.int8)[:, 0] == Code.BELOW_ZERO
    return np.flatnonzero(below)
