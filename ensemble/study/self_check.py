"""A study solves some of its draws again, far more strictly, and records what that changes."""

from collections.abc import Sequence
from dataclasses import replace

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
from ensemble.storage.manifest import Accuracy, OutputAccuracy
from ensemble.study.jobs import Job
from ensemble.study.plan import Plan
from ensemble.study.saved_draws import SavedDraws

_RANDOM, _CORNERS = 16, 8  # draws of each job, beside those with an extreme output
_TIMES = 5  # of a series, at which the extremes are taken
# Errors are absolute below this share of an output's largest value.
_NEGLIGIBLE = 1e-6
_THIRD_DECIMAL = 5e-4


def check(saved: SavedDraws, workers: Workers) -> Accuracy:
    """What solving some of the saved draws again, more strictly, shows."""
    plan, started = saved.plan, []
    model = workers.share(plan.model)
    for job in plan.jobs.values():
        rows = _sample(job, saved.stores[job.name], plan.experiment.seed)
        wrt = job.wrt if job.count == 1 else ()  # at the baseline, where indices are compared too
        arguments = job.request, job.columns(rows), len(rows), wrt
        started.append((job, rows, workers.submit(solve_again, model, *arguments)))
    outputs = {
        output.text: OutputAccuracy(difference=0.0, unconfirmed=0, changes=[], errors=[0.0])
        for output in plan.request.outputs
    }
    by_diffrax = 0
    for job, rows, future in started:
        strict, count = workers.result(future)
        by_diffrax += count
        strict, kept = job.marked(rows, strict), _saved(job, saved.stores[job.name], rows)
        for output in (x for x in plan.request.outputs if x in job.request.outputs):
            own = [column.output == output.text for column in job.request.columns]
            ours, theirs = kept.part(columns=own), strict.part(columns=own)
            _compare(plan, job, ours, theirs, output.logged, outputs[output.text])
    for found in outputs.values():
        found["errors"] = [float(f"{x:.2g}") for x in found["errors"]]
        found["changes"] = list(dict.fromkeys(found["changes"]))
    return Accuracy(
        draws=sum(len(rows) for _, rows, _ in started),
        by_diffrax=by_diffrax,
        rtol=plan.request.solver.stricter().rtol,
        difference=max(found["difference"] for found in outputs.values()),
        advice=accuracy.advice(plan.request.solver),
        outputs=outputs,
    )


def prepare(plan: Plan, workers: Workers) -> None:
    """Have diffrax's kernel compiled while the study is solved. Any error recurs in the check."""
    job = next((job for job in plan.jobs.values() if job.count > 1), None)
    if job and _is_for_diffrax(plan.model, job.request):
        timed = tuple(output for output in job.request.outputs if output.family == "trajectory")
        arguments = replace(job.request, outputs=timed), job.columns(np.arange(1)), 1, ()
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
    found = entrance.solve(model, reference, columns, count)
    if len(left := np.flatnonzero((found.code >= FIRST_FAILED).any(1))):
        again = entrance.solve(model, plain, {k: x[left] for k, x in columns.items()}, len(left))
        found.value[left], found.code[left] = again.value, again.code
    return found, count - len(left)


def _sample(job: Job, store: Chunks, seed: int) -> np.ndarray:
    """Random draws, those with the least and greatest of each output, and outlying inputs."""
    rng = np.random.default_rng([seed, 3])
    rows = [rng.choice(job.count, min(job.count, _RANDOM), replace=False)]
    labels = []
    for output in job.request.outputs:
        own = [column.label for column in job.request.columns if column.output == output.text]
        labels += own[:: -max(1, len(own) // _TIMES)]
    for found in store.each(labels):
        y = found.value[:, 0]
        if len(known := np.flatnonzero(np.isfinite(y))):
            above = known[y[known] != 0] if y[known].any() else known
            rows.append(known[[y[known].argmin(), y[known].argmax()]])
            rows.append(above[[np.abs(y[above]).argmin()]])
    some = rng.choice(job.count, min(job.count, 4096), replace=False)
    if inputs := [x for x in job.columns(some).values() if np.ptp(x) > 0]:
        distance = sum(((x - x.mean()) / x.std()) ** 2 for x in inputs)
        rows.append(some[np.argsort(distance)[-_CORNERS:]])
    return np.unique(np.concatenate(rows))


def _saved(job: Job, store: Chunks, rows: np.ndarray) -> Solution:
    labels = [column.label for column in job.request.columns]
    parts = [one.part(rows) for one in store.each(labels, job.wrt)]
    value, code, gradient = zip(*parts, strict=True)
    return Solution(
        value=np.hstack(value),
        code=np.hstack(code),
        gradient=np.hstack(gradient) if job.wrt else None,
    )


def _compare(
    plan: Plan, job: Job, ours: Solution, strict: Solution, logged: bool, found: OutputAccuracy
) -> None:
    """Add what one job shows of one output to `found`."""
    a, b = ours.value, strict.value
    floor = 1.0 if logged else _NEGLIGIBLE * np.abs(np.nan_to_num(b)).max()
    errors = np.nan_to_num(np.abs(a - b)).max(0)
    found["errors"] = np.maximum(found["errors"], errors).tolist()
    found["difference"] = max(found["difference"], float(accuracy.difference(a, b, floor).max()))
    found["unconfirmed"] += int((np.isfinite(a) & np.isnan(b)).any(1).sum())
    digits = {"baseline": 5, "sweep": 6}.get(job.name, 3)
    if accuracy.shows(a, b, floor, digits).any():
        found["changes"].append("printed digits of its values")
    if job.name == "baseline":
        inputs = np.array([plan.model.quantities[name].value for name in job.wrt])
        seen = (np.abs(b[0]) > floor)[:, None] | logged
        a, b = (np.nan_to_num(accuracy.indices(x, inputs)) * seen for x in (ours, strict))
        if accuracy.shows(a, b, 0.01, 3).any():
            found["changes"].append("printed digits of its local indices")
            if any((ranks(np.abs(x)) != ranks(np.abs(y))).any() for x, y in zip(a, b, strict=True)):
                found["changes"].append("its local ranks")
    elif job.name in plan.designs:
        # An output that varies by no more than its error is called constant, and has no indices.
        spread = np.nan_to_num(np.fmax.reduce(b) - np.fmin.reduce(b))
        varies = spread > np.maximum(errors, 1e-12 * np.abs(np.nan_to_num(b)).max(0))
        if (varies & (errors > _THIRD_DECIMAL * spread) & (spread > floor)).any():
            found["changes"].append("its global indices and perhaps their ranks")


def with_negative_states(notices: list[str], saved: SavedDraws, workers: Workers) -> list[str]:
    """The notices, with one on the first job in which a state goes negative, given now too."""
    notices = [text for text in notices if not text.startswith(negative_states.LEAD)]
    for job in sorted(saved.plan.jobs.values(), key=lambda job: job.name != "draws"):
        store, below = saved.stores[job.name], np.zeros(job.count, bool)
        timed = {output.text for output in job.request.outputs if output.family == "trajectory"}
        for label in {c.output: c.label for c in job.request.columns if c.output in timed}.values():
            below |= store.read([f"code:{label}"], np.int8)[:, 0] == Code.BELOW_ZERO
        if below.any():
            first = job.columns(np.flatnonzero(below)[:1])
            arguments = workers.share(saved.plan.model), job.request.solver, job.request.end, first
            why = workers.result(workers.submit(negative_states.explain, *arguments))
            notify(text := negative_states.counted(int(below.sum()), job.count) + why)
            return list(dict.fromkeys([*notices, text]))
    return notices
