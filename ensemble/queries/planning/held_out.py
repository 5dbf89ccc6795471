"""A plan for the mean over draws, judged on other draws beside the plan for the baseline."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ensemble import status
from ensemble.optimising.choices import Goal, Schedule
from ensemble.queries.planning.by_engine import PlannedModels
from ensemble.queries.planning.problem import Cases, NoPlan
from ensemble.queries.planning.verdict import Check

TUNED, HELD_OUT = "tuned", "held out"
_COARSE = 16  # intervals
_Z = 1.96


class Halves(NamedTuple):
    """The draws that a plan is tuned to, and then those that it is judged on."""

    cases: Cases
    tuned: int  # how many of them come first
    numbers: np.ndarray  # by which a table names each
    codes: np.ndarray  # why each meets no target, or 0


def usable(models: PlannedModels, halves: Halves) -> tuple[Cases, np.ndarray]:
    """The draws to tune to, which have every goal halfway up the ranges; and why others lack."""
    choices = models.task.choices
    halfway = choices.steady([(x.low + x.high) / 2 for x in choices.every], _COARSE)
    tuning = halves.cases.part(np.arange(halves.tuned))
    codes = halves.codes.copy()
    own = models.solved([halfway], tuning, models.tight).code[0].max(1)
    lacks = (codes[: halves.tuned] == 0) & (own >= status.FIRST_UNDEFINED)
    codes[: halves.tuned][lacks] = own[lacks]
    kept = np.flatnonzero(codes[: halves.tuned] == 0)
    if not len(kept):
        raise NoPlan(f"No draw has a value to optimise: {status.reason(int(codes[0]))}.")
    return tuning.part(kept), codes


def table(
    models: PlannedModels, halves: Halves, plan: Schedule, at_baseline: Schedule | None
) -> pd.DataFrame:
    """A row for each draw and goal, under the plan and under the baseline's, if that has one."""
    plans = [plan] if at_baseline is None else [plan, at_baseline]
    intervals = max(x.intervals for x in plans)
    solved = models.solved([x.on(intervals) for x in plans], halves.cases, models.tight)
    code = np.where(halves.codes != 0, halves.codes, solved.code.max((0, 2)))
    # A draw that lacks any value is left out of all, so that the means are over the same draws.
    values = np.where(code[:, None] < status.FIRST_UNDEFINED, solved.value, np.nan)
    of_draws = {
        "draw": halves.numbers,
        "use": np.where(np.arange(len(code)) < halves.tuned, TUNED, HELD_OUT),
    }
    blocks = {
        goal.output: pd.DataFrame(of_draws).assign(
            output=goal.output,
            value=values[0, :, k],
            baseline_plan=np.nan if at_baseline is None else values[1, :, k],
            reason=[status.reason(int(x)) for x in code],
        )
        for k, goal in enumerate(models.task.goals)
    }
    return pd.concat(blocks.values(), ignore_index=True)


def checks(rows: pd.DataFrame, goals: tuple[Goal, ...]) -> list[Check]:
    """What the draws that it was not tuned to say of the plan."""
    objective, *constraints = goals
    of_objective = rows[rows["output"] == objective.output]
    found = []
    if len(lacking := of_objective[of_objective["value"].isna()]):
        finding = (
            f"{len(lacking):,} of the {len(of_objective):,} draws have no value, and are left out "
            f"of the means. Most often, {lacking['reason'].mode()[0]}."
        )
        found.append(Check("draws", False, finding))
    judged = rows[(rows["use"] == HELD_OUT) & rows["value"].notna()]
    own = judged[judged["output"] == objective.output]
    if len(own) < 2:
        return [*found, Check("held out", False, "Too few draws are left to judge the plan on.")]
    tuned = of_objective["value"][of_objective["use"] == TUNED].count()
    finding = (
        f"It is tuned to {tuned:,} draws. On {len(own):,} others, {objective.output} has a mean of "
        f"{_with_error(own['value'], 6)}."
    )
    found.append(Check("held out", True, finding))
    loss = objective.sign * (own["baseline_plan"] - own["value"])
    if loss.isna().all():
        found.append(Check("baseline's plan", True, "At the baseline, no plan is feasible."))
    else:
        verb = "loses" if loss.mean() >= 0 else "gains"
        amount = _with_error(loss * np.sign(loss.mean()), 3)
        finding = (
            f"The plan that is best at the baseline {verb} {amount} of that on average, and does "
            f"worse in {100 * (loss > 0).mean():.0f} % of those draws."
        )
        found.append(Check("baseline's plan", True, finding))
    return found + [
        _of_constraint(goal, judged[judged["output"] == goal.output]) for goal in constraints
    ]


def _with_error(values: pd.Series, digits: int) -> str:
    """A mean with its 95 % interval, as if the draws were independent."""
    return f"{values.mean():,.{digits}g} ± {_Z * values.sem():,.2g}"


def _of_constraint(goal: Goal, rows: pd.DataFrame) -> Check:
    over = goal.sign * (rows["value"] - goal.limit)
    finding = f"{goal} holds for the mean. On the other draws it is {_with_error(rows['value'], 6)}"
    if goal.relation != "==":
        finding += f", and {100 * (over > 0).mean():.0f} % of them break it"
    if rows["baseline_plan"].notna().any():
        finding += f"; the baseline's plan gives {rows['baseline_plan'].mean():,.6g}"
    miss = abs(over.mean()) if goal.relation == "==" else over.mean()
    is_kept = miss <= _Z * over.sem() + 1e-5 * abs(goal.limit)
    return Check("held out", bool(is_kept), f"{finding}.")
