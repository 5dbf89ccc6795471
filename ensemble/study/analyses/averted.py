"""Scenarios on the same draws: how much of an output each averts."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ensemble.model.outputs.solution import Solution
from ensemble.sensitivity import summary_statistics
from ensemble.sensitivity.method import Response, Rows, joined
from ensemble.storage.manifest import Role
from ensemble.study.plan import Plan


def averted(plan: Plan, response: Response) -> dict[str, Response]:
    """For each scenario but the first, the first one's output less its own."""
    reference, *others = plan.compare
    roles = Role.BASELINE, Role.GRADIENTS, Role.SAMPLE
    solved = [plan.jobs[name] for name in response.solutions]
    jobs = [job.name for role in roles for job in solved if job.role == role and not job.scenario]

    def within(scenario: str, name: str) -> Solution:
        job = plan.repeat_of(plan.jobs[name], scenario)
        solution = response.solutions[job.name]
        if solution.gradient is None:
            return solution
        rows = np.arange(job.count)
        chained = job.intervention.chain_rule(plan.model, job.draws.columns(rows), rows, job.wrt)
        return solution._replace(gradient=chained(solution.gradient))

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


def side_by_side(plan: Plan, response: Response, each: Mapping[str, Response]) -> Rows:
    """A row for each scenario of `each`: what it averts, and in how many draws it does best."""
    reference = next(iter(plan.compare))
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
        before = response.solutions[plan.repeat_of(plan.jobs["draws"], reference).name].value[:, 0]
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
