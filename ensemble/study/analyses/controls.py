"""What each control strategy does to an output: by the local index, exactly, and over the draws."""

from collections.abc import Mapping

import numpy as np

from ensemble import status
from ensemble.model.outputs.solution import Solution
from ensemble.sensitivity import comparison, summary_statistics
from ensemble.sensitivity.method import Rows
from ensemble.storage.chunks import Chunks
from ensemble.storage.manifest import Role
from ensemble.study.plan import Plan


def eliminated(plan: Plan, stores: Mapping[str, Chunks]) -> dict[str, np.ndarray]:
    """For each control job's draws: 1 if the disease dies out, 0 if not, NaN if unknown.

    R0 below 1 is not enough: past a backward bifurcation the disease can persist there.
    """
    found = {}
    for name, store in stores.items():
        if plan.jobs[name].role == Role.CONTROL and "code:R0" in store.names:
            r0, *infected = store.read(["R0", *plan.infected_at_rest]).T
            left = np.sum(infected, axis=0)
            persists = (r0 >= 1) | (left > 0)
            found[name] = np.where(persists, 0, np.where(np.isnan(r0 + left), np.nan, 1))
    return found


def effects(plan: Plan, found: Mapping[str, Solution], gone: Mapping[str, np.ndarray]) -> Rows:
    """A row for each strategy. Changes are relative; the greatest fall ranks first."""
    model, strength, gradient = plan.model, plan.experiment.strength, found["baseline"].gradient
    assert gradient is not None
    slopes = dict(zip(plan.wrt, gradient[0, 0], strict=False))
    before = found["control-0"].value[:, 0]
    size = np.where(before == 0, np.nan, np.abs(before))
    # A draw that meets no target is not among those that the study is about.
    matched = ~np.isin(found["control-0"].code[:, 0], status.UNMATCHED)
    gone = {job: own[matched] for job, own in gone.items()}
    rows, notes = [], []
    for name, control in plan.strategies.items():
        job = plan.job_under(control).name
        after = found[job].value[:, 0]
        change = (after - before) / size
        moves = {name: factor - 1 for name, factor in control.scales.items()}
        linear = sum(slopes[p] * model.quantities[p].value * move for p, move in moves.items())
        spread = summary_statistics.describe(change[1:])
        rows.append(
            {
                "strategy": name,
                "linear": linear / size[0],
                "exact": change[0],
                **{key: spread[key] for key in summary_statistics.QUANTILES},
                "eliminated": _share(gone.get(job)),
                "eliminated_without": _share(gone.get("control-0")),
                "strength": strength,
                "baseline": before[0],
                "controlled": after[0],
                "draws": len(change) - 1,
                "draws_without_change": int(np.isnan(change[1:]).sum()),
            }
        )
        told = [status.reason(int(max(found[j].code[0, 0] for j in (job, "control-0"))))]
        told += [f"at the baseline {status.NO_INDEX_AT_ZERO}"] * bool(before[0] == 0)
        if zeros := int((before[1:] == 0).sum()):
            told.append(
                f"quantiles leave out {zeros:,} draws where the output is 0 without control"
            )
        if missing := int(np.isnan(after + before)[1:].sum()):
            told.append(f"quantiles leave out {missing:,} draws that have no value")
        if job in gone and (unknown := int(np.isnan(gone[job][1:]).sum())):
            told.append(f"{unknown:,} draws of unknown fate count as not eliminated")
        notes.append("; ".join(filter(None, told)))
    table = {key: np.array([row[key] for row in rows]) for key in rows[0]}
    exact, rank = table["exact"], np.full(len(rows), np.nan)
    if (known := np.isfinite(exact)).any():
        rank[known] = comparison.ranks(-np.round(exact[known], 10))
    order = np.argsort(rank, kind="stable")
    table = {"strategy": table["strategy"], "rank": rank} | table
    ordered = {key: x[order] for key, x in table.items()}
    return Rows(table="controls", columns=ordered, note=[notes[i] for i in order])


def _share(gone: np.ndarray | None) -> float:
    return np.nan if gone is None or len(gone) < 2 else float((gone[1:] == 1).mean())
