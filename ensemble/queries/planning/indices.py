"""The local indices of an optimum: of its value, and of the plan itself.

That of the value follows from the envelope theorem: it is the slope of the Lagrangian at a fixed
plan. Those of the plan are differences between the optima a little to either side.
"""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from ensemble.model.model import Model
from ensemble.model.values import inputs
from ensemble.optimising.descent import Descent
from ensemble.optimising.journal import Journal
from ensemble.queries.planning.confirmed import Confirmed
from ensemble.queries.planning.problem import Cases

_AT_FIXED_PLAN, _BETWEEN_OPTIMA = 1e-4, 1e-2  # shares by which a parameter is moved either way
_TIGHTER = 100  # than the search's tolerance, since a plan is known less closely than its value
_COLUMNS = ["output", "parameter", "index", "note"]


def table(
    model: Model, confirmed: Confirmed, names: Sequence[str], tell: Callable[[str], None]
) -> pd.DataFrame:
    """A row for each parameter, for the objective, each number, and each control's mean."""
    descent, best = confirmed.outcome.descent, confirmed.outcome.best
    choices, goals = descent.choices, descent.goals
    subjects = [x.name for x in choices.numbers] + [f"mean {x.name}" for x in choices.controls]
    subjects = [goals[0].output, *np.array(subjects)[choices.is_free].tolist()]
    levels = np.r_[best.values[0], best.plan.levels()[choices.is_free]]

    def lagrangian(name: str, factor: float) -> float:
        solver = confirmed.solver.over(_scaled(model, confirmed.solver.cases, name, factor))
        each = zip(goals, best.weights, solver(best.plan).pieces, strict=True)
        return float(goals[0].sign * sum(goal.sign * w @ pieces for goal, w, pieces in each))

    def optimum(name: str, factor: float) -> np.ndarray:
        again = Descent(
            confirmed.solver.over(_scaled(model, confirmed.solver.cases, name, factor)),
            choices,
            goals,
            spreads=descent.spreads,
            tolerance=descent.tolerance / _TIGHTER,
            journal=Journal.unsaved(),
        )
        again.errors = descent.errors
        found = again.run(best._replace(miss=0), best.plan.intervals)
        if not descent.is_optimal(found):
            return np.full(len(levels), np.nan)
        return np.r_[found.values[0], found.plan.levels()[choices.is_free]]

    rows = []
    for done, name in enumerate(names):
        tell(f"Finding how the optimum moves: {done} of {len(names)} parameters are done")
        slopes = _slope(optimum, name, _BETWEEN_OPTIMA)
        if not best.at_kink:  # where the Lagrangian has two slopes
            slopes[0] = _slope(lagrangian, name, _AT_FIXED_PLAN)
        for subject, slope, level in zip(subjects, slopes, levels, strict=True):
            if level == 0:
                rows.append((subject, name, np.nan, "it is 0, so it has no relative change"))
            elif np.isnan(slope):
                rows.append((subject, name, np.nan, "no optimum was found a little to one side"))
            else:
                rows.append((subject, name, slope / level, ""))
    by_subject = sorted(rows, key=lambda row: subjects.index(row[0]))
    return pd.DataFrame(by_subject, columns=_COLUMNS)


def _slope(of: Callable[[str, float], np.ndarray | float], name: str, step: float) -> np.ndarray:
    return np.asarray(np.subtract(of(name, 1 + step), of(name, 1 - step)) / (2 * step))


def _scaled(model: Model, cases: Cases, name: str, factor: float) -> Cases:
    """The draws with a parameter times this factor in each."""
    if name in model.system.strata.axes:
        return cases._replace(
            columns=cases.columns | {inputs.factor(name): np.full(cases.size, factor)}
        )
    values = model.resolved(cases.columns, cases.size)[name]
    return cases._replace(columns=cases.columns | {name: factor * values})
