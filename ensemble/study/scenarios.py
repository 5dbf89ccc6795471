"""Scenarios on the same draws: what each changes, and how much of an output it averts."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from ensemble.arrays import Columns
from ensemble.errors import InputError, notify, require
from ensemble.model.equations.strata import base
from ensemble.model.layout.document import Sections
from ensemble.model.model import Model, from_document
from ensemble.model.outputs.solution import Solution
from ensemble.model.values import inputs
from ensemble.sensitivity import summary_statistics
from ensemble.sensitivity.method import Response, Rows, joined

MAX_SCENARIOS = 100


def _own(model: Model, scenario: str | None) -> Sections:
    given = model.file.scenarios.get(scenario or "", {}).items()
    return {k: x for k, x in given if k in model.quantities or k not in ("description", "note")}


def without_scenario(model: Model, reloadable: bool) -> Model:
    """The model that each of its scenarios starts from."""
    if not _own(model, model.scenario):
        return replace(model, scenario=None)
    if not reloadable:
        raise InputError(
            f"This model is in the scenario {model.scenario}. To compare its scenarios, load it "
            'with scenario="".'
        )
    return from_document(model.document, "", model.name)


def resolved(model: Model, compare: list[str] | dict[str, Sections]) -> dict[str, Sections]:
    """The number that each scenario gives to each quantity that it changes."""
    if isinstance(compare, list):
        compare = {x: _own(model, require("scenario", x, model.scenarios)) for x in compare}
    if not 2 <= len(compare) <= MAX_SCENARIOS:
        raise InputError(f"`compare` takes 2 to {MAX_SCENARIOS} scenarios, the reference first.")
    found: dict[str, Sections] = {}
    for scenario, changes in compare.items():
        found[scenario] = {}
        for written, given in changes.items():
            if isinstance(given, dict) and set(given) == {"value"}:
                given = given["value"]
            if isinstance(given, dict | list):
                raise InputError(
                    f"A compared scenario gives single values, but {scenario} gives {written} "
                    "a range, a list or a table."
                )
            name = model.known(written)
            found[scenario][name] = _number(model.set({name: given}), name)
    for name in dict.fromkeys(name for changes in found.values() for name in changes):
        fixing = [scenario for scenario in found if name in found[scenario]]
        if model.quantities[name].distribution:
            notify(f"{name} is not drawn from its range in: {', '.join(fixing)}.")
    return found


def _number(model: Model, name: str) -> float:
    whole = name in model.system.strata.axes
    return float(model.array(name).flat[0] if whole else model.quantities[name].value)


def job_name(compare: Mapping[str, Sections], scenario: str, job: str) -> str:
    """The job that repeats `job` in a scenario. One that changes nothing needs none of its own."""
    return f"scenario-{list(compare).index(scenario) + 1}-{job}" if compare[scenario] else job


def _is_set(name: str, changes: Sections) -> bool:
    return name in changes or base(name) in changes or name in map(inputs.factor, changes)


def applied(
    columns: Callable[[np.ndarray], Columns], changes: Sections
) -> Callable[[np.ndarray], Columns]:
    """The same draws, but for what the scenario sets."""

    def changed(rows: np.ndarray) -> Columns:
        kept = {name: x for name, x in columns(rows).items() if not _is_set(name, changes)}
        return kept | {name: np.full(len(rows), x) for name, x in changes.items()}

    return changed


def averted(compare: Mapping[str, Sections], response: Response) -> dict[str, Response]:
    """For each scenario but the first, the first one's output less its own."""
    reference, *others = compare
    jobs = [job for job in ("baseline", "gradients", *response.designs) if job in response.wrt]

    def within(scenario: str, job: str) -> Solution:
        found = response.solutions[job_name(compare, scenario, job)]
        if found.gradient is None:
            return found
        fixed = [_is_set(name, compare[scenario]) for name in response.wrt[job]]
        return found._replace(gradient=np.where(fixed, 0, found.gradient))

    def difference(a: Solution, b: Solution) -> Solution:
        slopes = None if a.gradient is None or b.gradient is None else a.gradient - b.gradient
        return Solution(value=a.value - b.value, code=np.maximum(a.code, b.code), gradient=slopes)

    return {
        scenario: replace(
            response,
            column=response.column._replace(
                output=f"averted[{scenario}]({response.column.output})"
            ),
            solutions={x: difference(within(reference, x), within(scenario, x)) for x in jobs},
            noise=lambda y: 2 * response.noise(y),
        )
        for scenario in others
    }


def side_by_side(
    compare: Mapping[str, Sections], response: Response, each: Mapping[str, Response]
) -> Rows:
    """A row for each scenario of `each`: what it averts, and in how many draws it does best."""
    reference = next(iter(compare))
    columns: dict[str, np.ndarray] = {
        "stratum": np.full(len(each), "scenario"),
        "label": np.array(list(each)),
        "member": np.array([x.column.output for x in each.values()]),
        "reference": np.full(len(each), reference),
    }

    def values(job: str) -> np.ndarray:
        return np.array([x.solutions[job].value[:, 0] for x in each.values()])

    note = ""
    if "baseline" in response.solutions:
        columns["value"] = values("baseline")[:, 0]
    if "draws" in response.solutions:
        y = values("draws")
        before = response.solutions[job_name(compare, reference, "draws")].value[:, 0]
        spreads = list(map(summary_statistics.describe, y))
        for key in ("mean", *summary_statistics.QUANTILES):
            columns[key] = np.array([spread[key] for spread in spreads])
        shares = y / np.where(before == 0, np.nan, np.abs(before))
        columns["median_share"] = np.array(
            [summary_statistics.describe(x)["median"] for x in shares]
        )
        whole = np.isfinite(y).all(0)
        # The reference averts 0, and may be the best. Rounding decides no contest.
        top = np.maximum(y.max(0), 0)
        near = np.vstack([y, 0 * top]) >= top - 1e-6 * np.fmax(np.abs(before), top)
        alone = whole & (near.sum(0) == 1)
        columns["best"] = (near[:-1] & alone).mean(1)
        counts = {
            "lack a value in some scenario": (~whole).sum(),
            "have a tie for the best": (whole & ~alone).sum(),
            f"do best in {reference}": (alone & near[-1]).sum(),
        }
        note = joined(*(f"{n:,} of {len(whole):,} draws {k}" for k, n in counts.items() if n))
    return Rows(table="scenarios", columns=columns, note=note)
