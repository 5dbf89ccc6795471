"""In each draw, the values of some parameters that give some outputs their targets."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, Unpack

import numpy as np
import pandas as pd

from ensemble import status
from ensemble.arrays import Columns
from ensemble.errors import InputError, notify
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
from ensemble.sensitivity import distributions
from ensemble.status import Code

MAX_TARGETS = 8
CHUNK = 2048  # draws that are searched together
_UNRANGED = 1000  # times above and below its baseline, for a parameter that has no range


class Calibrated(NamedTuple):
    """What the search found for each draw."""

    values: np.ndarray  # [draw, adjusted parameter], NaN unless one solution was found
    codes: np.ndarray
    reasons: list[str]


def resolved(model: Model, targets: Mapping[str, Target]) -> dict[str, Target]:
    """The targets, each with the model's spelling of its parameter and where to seek its value."""
    if not 1 <= len(targets) <= MAX_TARGETS:
        raise InputError(f"Give from 1 to {MAX_TARGETS} targets.")
    found: dict[str, Target] = {}
    for output, own in targets.items():
        if (name := model.known(own.adjust)) in model.system.strata.axes:
            raise InputError(
                f"{name} is an array. Adjust one element, or a factor on them all: [joint] with "
                f'factor = {{ scales = "{name}" }}.'
            )
        if name in (x.adjust for x in found.values()):
            raise InputError(f"{name} is adjusted twice. Each target needs a parameter of its own.")
        quantity, ends = model.quantities[name], own.between
        if ends is None and quantity.distribution:
            ends = distributions.quantile(quantity.distribution, np.array([0.0, 1.0])).tolist()
        ends = sorted(ends or [quantity.value / _UNRANGED, quantity.value * _UNRANGED])
        if ends[0] == ends[1]:
            raise InputError(
                f"Say where to seek {name}: give it a range, or two ends as `between`."
            )
        found[output] = Target(value=own.value, adjust=name, between=ends)
    return found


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
    """The adjusted parameters in draws that are the baseline but for `columns`."""
    box = Box({x.adjust: (min(x.between or ()), max(x.between or ())) for x in targets.values()})
    wanted = np.array([own.value for own in targets.values()])
    scale = np.where(wanted, np.abs(wanted), 1)
    if count == 1:
        request = replace(request, solver=request.solver.unoptimised())
    solved = entrance.Solving(model, request).outputs
    columns = {name: x for name, x in columns.items() if name not in box.names}

    def miss(draw: np.ndarray, x: np.ndarray, gradient: bool) -> Solution:
        own = {name: values[draw] for name, values in columns.items()} | box.columns(x)
        value, code, slopes = solved(own, len(x), box.names * gradient)
        if slopes is not None:
            slopes = slopes * box.slopes(x)[:, None] / scale[:, None]
        return Solution(value=(value - wanted) / scale, code=code, gradient=slopes)

    roots = search.roots(miss, count, len(wanted))
    counts, each = np.bincount(roots.draw, minlength=count), box.values(roots.x)
    values, alone = np.full((count, len(wanted)), np.nan), counts[roots.draw] == 1
    values[roots.draw[alone]] = each[alone]
    codes = np.where(roots.failed, Code.SEARCH_FAILED, Code.NO_MATCH)
    codes = np.select([counts == 1, counts > 1], [Code.OK, Code.SEVERAL_MATCH], codes)
    for x in columns.values():
        codes[~np.isfinite(x)] = Code.BAD_INPUT
    names, spans = " and ".join(box.names), zip(box.low, box.high, strict=True)
    where = " and ".join(f"from {low:.4g} to {high:.4g}" for low, high in spans)

    def reason(k: int) -> str:
        if codes[k] == Code.SEVERAL_MATCH:
            own = (" and ".join(f"{x:.6g}" for x in row) for row in each[roots.draw == k][:4])
            return f"several values of {names} give the target: {', '.join(own)}" + ", ..." * int(
                counts[k] > 4
            )
        if codes[k] != Code.NO_MATCH:
            return status.reason(codes[k])
        low, high = (x[k, 0] * scale[0] + wanted[0] for x in (roots.least, roots.most))
        output, seen = request.outputs[0].text, f"goes from {low:.4g} to {high:.4g}"
        if not (low > wanted[0] or high < wanted[0]):
            seen = "has no value there" if np.isnan(low) else "jumps past it"
        return f"no value of {names} {where} gives the target" + f": {output} {seen}" * (
            len(wanted) == 1
        )

    return Calibrated(
        values=values, codes=codes.astype(np.int8), reasons=list(map(reason, range(count)))
    )


def unmatched_notice(codes: np.ndarray, names: Sequence[str]) -> list[str]:
    """The notice on how many draws have no one solution, if any have not."""
    kinds = {
        Code.NO_MATCH: "no value in the range does",
        Code.SEVERAL_MATCH: "several do",
        Code.SEARCH_FAILED: "the solver failed",
        Code.BAD_INPUT: "an input is missing",
    }
    parts = [f"in {n:,} {words}" for code, words in kinds.items() if (n := (codes == code).sum())]
    return [
        f"One value of {' and '.join(names)} gives the target in {(codes == 0).sum():,} of "
        f"{len(codes):,} draws; {', '.join(parts)}. Those keep their rows, with the reason."
    ] * bool(parts)


class _TargetsSection(Strict):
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
    model, ends = load_model(model), None if between is None else list(between)
    given = Document({"targets": {**targets, "adjust": adjust, "between": ends}})
    own = resolved(model, given.validated(_TargetsSection).targets)
    check(request := request_of(model, list(own), until=until, points=None, options=options), own)
    columns, index = columns_of(model, draws)
    parts = [
        solve(
            model,
            request,
            own,
            {k: x[at : at + CHUNK] for k, x in columns.items()},
            min(CHUNK, len(index) - at),
        )
        for at in range(0, len(index), CHUNK)
    ]
    if not parts:
        raise InputError("The draws have no rows.")
    values, codes, reasons = map(np.concatenate, zip(*parts, strict=True))
    table = pd.DataFrame(values, index, [x.adjust for x in own.values()])
    for text in unmatched_notice(codes, list(table)) * (len(index) > 1):
        notify(text)
    table.insert(
        0, "status", pd.Categorical.from_codes(status.severity(codes), status.STATUSES), True
    )
    table.insert(table.shape[1], "reason", reasons, True)
    return table
