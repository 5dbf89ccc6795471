"""In each draw, the values of some parameters that give some outputs their targets."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, Unpack

import numpy as np
import pandas as pd

from ensemble import status
from ensemble.arrays import Columns
from ensemble.errors import InputError, notify, shorten
from ensemble.fitting import targets as search
from ensemble.fitting.priors import Box
from ensemble.formats.loading import Source, load_model
from ensemble.model.layout.document import Document, Strict
from ensemble.model.layout.observations import Target, Targets
from ensemble.model.model import Model
from ensemble.model.outputs.solution import Solution
from ensemble.queries.solving import entrance
from ensemble.queries.solving.question import Draws, Options, asking, columns_of, request_of
from ensemble.queries.solving.request import Request
from ensemble.queries.solving.ways.choice import is_sparse
from ensemble.sensitivity import distributions
from ensemble.status import Code

MAX_TARGETS = 8
CHUNK = 2048  # draws that are searched together
_HOLDS = 2e-5  # relative: how near its target an output must be, once it is solved in full
_UNRANGED = 1000  # times above and below its baseline, for a parameter that has no range
_MOST_LISTED = 4  # solutions, in the reason of a draw that has several


class Calibrated(NamedTuple):
    """What the search found for each draw."""

    values: np.ndarray  # [draw, adjusted parameter], NaN unless one solution was found
    codes: np.ndarray
    reasons: list[str]


def resolved(
    model: Model, targets: Mapping[str, Target], *, by_district: bool = False
) -> dict[str, Target]:
    """The targets, each with the model's spelling of its parameter and where to seek its value."""
    if not 1 <= len(targets) <= MAX_TARGETS:
        raise InputError(f"Give from 1 to {MAX_TARGETS} targets.")
    complete: dict[str, Target] = {}
    for output, target in targets.items():
        if isinstance(target.value, str) and not by_district:
            raise InputError(
                f'"{shorten(target.value)}" is not a number. To name a column, give `districts`.'
            )
        name = model.known(target.adjust)
        if name in model.system.strata.axes:
            raise InputError(
                f"{name} is an array. Adjust one element, or a factor on them all: [joint] with "
                f'factor = {{ scales = "{name}" }}.'
            )
        if any(earlier.adjust == name for earlier in complete.values()):
            raise InputError(f"{name} is adjusted twice. Each target needs a parameter of its own.")
        ends = _search_range(model, name, target.between)
        complete[output] = Target(value=target.value, adjust=name, between=ends)
    return complete


def _search_range(model: Model, name: str, between: list[float] | None) -> list[float]:
    """The ends that were given, or else the parameter's range, or else far about its baseline."""
    quantity = model.quantities[name]
    if between is not None:
        ends = between
    elif quantity.distribution:
        ends = distributions.quantile(quantity.distribution, np.array([0.0, 1.0])).tolist()
    else:
        ends = [quantity.value / _UNRANGED, quantity.value * _UNRANGED]
    low, high = sorted(ends)
    if low == high:
        raise InputError(f"Say where to seek {name}: give it a range, or two ends as `between`.")
    return [low, high]


def check(request: Request, targets: Mapping[str, Target]) -> None:
    """Refuse targets that are not one smooth number each."""
    if len(request.columns) != len(targets):
        raise InputError("A target is one number, such as R0, I@equilibrium or I[child]@100.")
    for output in request.outputs:
        if any(transform.operation != "log" for transform in output.transforms):
            raise InputError(f"{output.text} is 0 or 1. Give the output itself a target.")


def solve(
    model: Model, request: Request, targets: Mapping[str, Target], columns: Columns, count: int
) -> Calibrated:
    """The adjusted parameters in draws that are the baseline but for `columns`.

    Judging the stability of a large equilibrium costs far more than finding it. So the search
    leaves that out, and is done again in full for any draw whose solution then does not hold.
    """
    sought = functools.partial(_searched, model, targets=targets)
    if not is_sparse(replace(model.system, events=())):
        return sought(request, columns=columns, count=count)
    quick = sought(replace(request, provisional=True), columns=columns, count=count)
    adjusted = dict(zip((x.adjust for x in targets.values()), quick.values.T, strict=True))
    judged = entrance.solve(model, request, columns | adjusted, count).value
    wanted = np.array([target.value for target in targets.values()])
    holds = np.isclose(judged, wanted, rtol=_HOLDS, atol=_HOLDS * np.equal(wanted, 0)).all(1)
    again = np.flatnonzero(~holds & (quick.codes != Code.NO_MATCH))
    if len(again):
        theirs = {name: column[again] for name, column in columns.items()}
        full = sought(request, columns=theirs, count=len(again))
        quick.values[again], quick.codes[again] = full.values, full.codes
        for draw, reason in zip(again, full.reasons, strict=True):
            quick.reasons[draw] = reason
    return quick


def _searched(
    model: Model, request: Request, *, targets: Mapping[str, Target], columns: Columns, count: int
) -> Calibrated:
    ranges = {}
    for target in targets.values():
        assert target.between is not None  # `resolved` has seen to that
        ranges[target.adjust] = (min(target.between), max(target.between))
    box = Box(ranges)
    wanted = np.array([target.value for target in targets.values()])
    scale = np.where(wanted != 0, np.abs(wanted), 1)
    if count == 1:
        request = replace(request, solver=request.solver.unoptimised())
    solve_draws = entrance.Solving(model, request).outputs
    columns = {name: column for name, column in columns.items() if name not in box.names}

    def miss(draw: np.ndarray, x: np.ndarray, gradient: bool) -> Solution:
        """By what share each target is missed in these draws, at the points x of the box."""
        inputs = {name: column[draw] for name, column in columns.items()} | box.columns(x)
        value, code, slopes, _ = solve_draws(inputs, len(x), box.names if gradient else [])
        if slopes is not None:
            slopes = slopes * box.slopes(x)[:, None] / scale[:, None]
        return Solution(value=(value - wanted) / scale, code=code, gradient=slopes)

    roots = search.roots(miss, count, len(wanted))
    solutions = box.values(roots.x)  # of all draws; `roots.draw` says whose each is
    counts = np.bincount(roots.draw, minlength=count)
    is_only = counts[roots.draw] == 1
    values = np.full((count, len(wanted)), np.nan)
    values[roots.draw[is_only]] = solutions[is_only]
    codes = np.where(roots.failed, Code.SEARCH_FAILED, Code.NO_MATCH)
    codes = np.select([counts == 1, counts > 1], [Code.OK, Code.SEVERAL_MATCH], codes)
    for column in columns.values():
        codes[~np.isfinite(column)] = Code.BAD_INPUT

    def reason(draw: int) -> str:
        if codes[draw] == Code.SEVERAL_MATCH:
            return _several_match(box, solutions[roots.draw == draw])
        if codes[draw] != Code.NO_MATCH:
            return status.reason(codes[draw])
        if len(wanted) > 1:
            return _none_matches(box)
        least = roots.least[draw, 0] * scale[0] + wanted[0]
        most = roots.most[draw, 0] * scale[0] + wanted[0]
        seen = _what_was_seen(least, most, wanted[0])
        return f"{_none_matches(box)}: {request.outputs[0].text} {seen}"

    reasons = [reason(draw) for draw in range(count)]
    return Calibrated(values=values, codes=codes.astype(np.int8), reasons=reasons)


def _several_match(box: Box, solutions: np.ndarray) -> str:
    """The reason of a draw that has all these solutions, given as [solution, parameter]."""
    listed = [" and ".join(f"{x:.6g}" for x in row) for row in solutions[:_MOST_LISTED]]
    if len(solutions) > _MOST_LISTED:
        listed.append("...")
    return f"several values of {' and '.join(box.names)} give the target: {', '.join(listed)}"


def _none_matches(box: Box) -> str:
    """The reason of a draw that has no solution in the box."""
    ranges = [f"from {low:.4g} to {high:.4g}" for low, high in zip(box.low, box.high, strict=True)]
    return f"no value of {' and '.join(box.names)} {' and '.join(ranges)} gives the target"


def _what_was_seen(least: float, most: float, wanted: float) -> str:
    """How an output that stayed between these two values missed the one that was wanted."""
    if least > wanted or most < wanted:
        return f"goes from {least:.4g} to {most:.4g}"
    if np.isnan(least):
        return "has no value there"
    return "jumps past it"


def unmatched_notice(codes: np.ndarray, names: Sequence[str]) -> list[str]:
    """The notice on how many draws have no one solution, if any have not."""
    kinds = {
        Code.NO_MATCH: "no value in the range does",
        Code.SEVERAL_MATCH: "several do",
        Code.SEARCH_FAILED: "the solver failed",
        Code.BAD_INPUT: "an input is missing",
    }
    parts = []
    for code, words in kinds.items():
        count = (codes == code).sum()
        if count:
            parts.append(f"in {count:,} {words}")
    if not parts:
        return []
    return [
        f"One value of {' and '.join(names)} gives the target in {(codes == 0).sum():,} of "
        f"{len(codes):,} draws; {', '.join(parts)}. Those keep their rows, with the reason."
    ]


class _TargetsSection(Strict):
    """Checks the arguments of `calibrate` as an experiment's [targets] is checked."""

    targets: Targets


@asking("Searching for the target")
def calibrate(
    model: Source,
    targets: Mapping[str, float | str],
    adjust: Sequence[str] | str,
    draws: Draws | None = None,
    *,
    between: Sequence[float] | None = None,
    until: float | None = None,
    **options: Unpack[Options],
) -> pd.DataFrame:
    """A row for each draw: `status`, the value of each adjusted parameter, and `reason`.

    `targets` gives outputs their values, as in {"R0": 2}, and `adjust` a parameter for each. Values
    are sought within their ranges, or `between` two ends. `options` are as for `evaluate`.
    """
    model = load_model(model)
    ends = None if between is None else list(between)
    given = Document({"targets": {**targets, "adjust": adjust, "between": ends}})
    complete = resolved(model, given.validated(_TargetsSection).targets)
    request = request_of(model, list(complete), until=until, points=None, options=options)
    check(request, complete)
    columns, index = columns_of(model, draws)
    if not len(index):
        raise InputError("The draws have no rows.")

    parts = []
    for start in range(0, len(index), CHUNK):
        chunk = {name: column[start : start + CHUNK] for name, column in columns.items()}
        count = min(CHUNK, len(index) - start)
        parts.append(solve(model, request, targets=complete, columns=chunk, count=count))
    values = np.concatenate([part.values for part in parts])
    codes = np.concatenate([part.codes for part in parts])
    reasons = np.concatenate([part.reasons for part in parts])

    names = [target.adjust for target in complete.values()]
    if len(index) > 1:
        for text in unmatched_notice(codes, names):
            notify(text)
    table = pd.DataFrame(values, index=index, columns=names)
    statuses = pd.Categorical.from_codes(status.severity(codes), status.STATUSES)
    # A parameter may itself be called status or reason.
    table.insert(0, "status", statuses, allow_duplicates=True)
    table.insert(len(table.columns), "reason", reasons, allow_duplicates=True)
    return table
