"""How far to trust a plan: each check that was made of it, in a sentence."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ensemble.errors import shorten
from ensemble.optimising.choices import Choices, Schedule
from ensemble.optimising.descent import BROKEN
from ensemble.queries.planning.confirmed import Confirmed

_NAMED = 2  # other optima


class Check(NamedTuple):
    """One thing that was checked."""

    check: str
    passed: bool
    finding: str


def infeasibility(confirmed: Confirmed) -> str:
    """What says that no plan keeps the constraints, or "" if this one does."""
    descent, outcome = confirmed.outcome.descent, confirmed.outcome
    if descent.is_feasible(outcome.best):
        return ""
    is_broken = descent.misses(outcome.best.values) > BROKEN * descent.tolerance
    each = zip(descent.goals[1:], outcome.best.values[1:], is_broken, strict=True)
    nearest = [f"{goal.output} = {x:.6g}, against {goal}" for goal, x, broken in each if broken]
    return (
        f"There is no feasible plan: from {_starts(outcome.starts)}, none was found that keeps "
        f"every constraint. The nearest has {shorten('; '.join(nearest), 300)}. Loosen a "
        "constraint, or widen a range."
    )


def checks(confirmed: Confirmed) -> Iterator[Check]:
    """Every check of a feasible plan."""
    outcome = confirmed.outcome
    descent, best = outcome.descent, outcome.best
    objective = descent.goals[0].output
    if confirmed.doubt:
        yield Check("strict solve", False, f"The plan is NOT confirmed: {confirmed.doubt}.")
    else:
        finding = f"A stricter solve differs by a relative {confirmed.difference:.0e}."
        yield Check("strict solve", True, finding)
    if len(descent.goals) > 1:
        yield _of_constraints(confirmed)
    yield _of_optimality(confirmed)
    if descent.choices.over_time:
        yield _of_the_grid(confirmed)
    yield _of_the_starts(confirmed)
    for rival in outcome.rivals[:_NAMED]:
        finding = (
            f"There is a second optimum, which is worse: {objective} is {rival.values[0]:.6g} at "
            f"{_in_words(descent.choices, rival.plan, best.plan)}. With several, a better one may "
            "have been missed: raise `starts`."
        )
        yield Check("second optimum", False, finding)
    if outcome.has_twin:
        finding = "A clearly different plan is as good, so this one is not the only optimum."
        if not descent.spreads[0]:
            finding = f"No choice changed {objective} in any plan that was tried."
        yield Check("second optimum", False, finding)


def _starts(count: int) -> str:
    return "one start" if count == 1 else f"{count} starts"


def _of_constraints(confirmed: Confirmed) -> Check:
    descent = confirmed.outcome.descent
    misses = descent.misses(confirmed.values)
    worst, goal = misses.max(), descent.goals[1 + int(misses.argmax())]
    if worst <= 0:
        return Check("constraints", True, "Every constraint is kept.")
    if worst <= descent.tolerance:
        return Check("constraints", True, f"Every constraint is kept, to a relative {worst:.0e}.")
    return Check("constraints", False, f"The plan breaks {goal}, by a relative {worst:.0e}.")


def _of_optimality(confirmed: Confirmed) -> Check:
    descent, best = confirmed.outcome.descent, confirmed.outcome.best
    objective = descent.goals[0].output
    if not np.isfinite(best.room):
        finding = f"The search has NOT converged: {objective} has no derivative at this plan."
        return Check("optimality", False, finding)
    gain = f"{best.room * descent.sizes(best.values)[0]:.2g}"
    if not descent.is_optimal(best):
        finding = (
            f"The search has NOT converged: by its slopes, {objective} could still improve by up "
            f"to {gain}. It may jump here, or be too flat for the solver to follow."
        )
        return Check("optimality", False, finding)
    where = ", at a kink" if best.at_kink else ""
    finding = (
        f"The conditions of optimality are met{where}: by its slopes, no change improves "
        f"{objective} by more than {gain}."
    )
    return Check("optimality", True, finding)


def _of_the_grid(confirmed: Confirmed) -> Check:
    outcome, intervals = confirmed.outcome, confirmed.plan.intervals
    if np.isnan(outcome.left):
        return Check("grid", True, f"It has the {intervals} intervals that were asked for.")
    left = f"finer ones would change it by about a relative {outcome.left:.0e}"
    if outcome.is_settled:
        return Check("grid", True, f"The objective has settled on {intervals} intervals: {left}.")
    return Check("grid", False, f"The objective has not settled on {intervals} intervals: {left}.")


def _of_the_starts(confirmed: Confirmed) -> Check:
    outcome = confirmed.outcome
    finding = f"It is the best from {_starts(outcome.starts)}"
    if outcome.lost:
        finding += f", of which {outcome.lost} reached no optimum"
    elif outcome.starts > 1 and not outcome.rivals and not outcome.has_twin:
        finding += ", which all led to it"
    return Check("starts", True, f"{finding}.")


def _in_words(choices: Choices, plan: Schedule, other: Schedule) -> str:
    """The plan by the choices in which it differs most from another."""
    levels, count = plan.levels(), len(choices.numbers)
    widths = np.array([choice.high - choice.low for choice in choices.every])
    apart = np.abs(levels - other.levels()) / np.where(widths > 0, widths, np.inf)
    words = []
    for k in sorted(np.argsort(-apart)[: min(3, choices.is_free.sum())]):
        name = choices.every[k].name
        words.append(
            f"{name} = {levels[k]:.4g}" if k < count else f"a mean {name} of {levels[k]:.3g}"
        )
    return ", ".join(words)
