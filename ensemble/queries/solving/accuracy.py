"""How far an answer lies from a much stricter one, and whether that shows in what is printed."""

from collections.abc import Callable

import numpy as np

from ensemble import waiting
from ensemble.errors import notify
from ensemble.model.outputs.solution import Solution
from ensemble.queries.solving.request import RTOL, Solver
from ensemble.sensitivity.methods import local

_DIGITS = 6  # of a table on the terminal
_NEGLIGIBLE = 1e-9  # of an output's largest value
_SMALL_INDEX = 0.1  # below it, an index's digits are counted as those of this number
_TINY = 1e-45  # a size for what is 0 in both solves


def difference(ours: np.ndarray, strict: np.ndarray, floor: np.ndarray | float) -> np.ndarray:
    """Relative to the larger of the two, or to `floor`. It is 0 where either has no value."""
    size = np.maximum(np.maximum(np.abs(ours), np.abs(strict)), np.maximum(floor, _TINY))
    return np.nan_to_num(np.abs(ours - strict) / size)


def shows(
    ours: np.ndarray, strict: np.ndarray, floor: np.ndarray | float, digits: int
) -> np.ndarray:
    """Where they differ by over half of the last printed digit."""
    size = np.maximum(np.abs(strict), np.maximum(floor, _TINY))
    last_digit = 10 ** (np.floor(np.log10(size)) + 1 - digits)
    return np.asarray(np.abs(ours - strict) > 0.5 * last_digit)


def indices(solution: Solution, inputs: np.ndarray) -> np.ndarray:
    """The local indices of the first draw, as [column, input]."""
    assert solution.gradient is not None
    return local.index(solution.value[0, :, None], solution.gradient[0], inputs)


def advice(solver: Solver) -> str:
    """What to do about an answer that a stricter solve changes."""
    if solver.atol is not None:
        return "Leave out atol, so that each state is followed at its own size"
    if solver.stricter().rtol < solver.rtol:
        return f"Solve it again with rtol = {solver.stricter().rtol:.0e} (--rtol)"
    return "The model magnifies rounding, so rely on fewer digits or ask for an earlier time"


def checked(
    solve: Callable[[Solver], Solution],
    solver: Solver,
    *,
    which: np.ndarray,
    label: Callable[[int], str],
    inputs: np.ndarray | None = None,
) -> tuple[Solution, dict[str, float]]:
    """The answer for one draw, and {"difference": the most that a stricter solve differs by}.

    `which` numbers the output that each column belongs to, and `label` names a column.
    At the default tolerance, an answer with a wrong digit is replaced by the stricter one, which
    is checked in turn. A notice says what still shows.
    """

    def strictly(solver: Solver) -> Solution:
        with waiting.doing("Checking the answer by a stricter solve"):
            return solve(solver.stricter())

    ours, strict = solve(solver), strictly(solver)
    worst, wrong = _compare(ours, strict, which=which, label=label, inputs=inputs)
    is_the_default = solver.rtol == RTOL and solver.atol is None
    if wrong and is_the_default and np.isfinite(strict.value).all():
        solver = solver.stricter()
        ours, strict = strict, strictly(solver)
        worst, wrong = _compare(ours, strict, which=which, label=label, inputs=inputs)
    lost = np.isfinite(ours.value[0]) & np.isnan(strict.value[0])
    if lost.any():
        name = label(int(lost.argmax()))
        notify(f"{name} is not confirmed: a stricter solve gives it no value. Treat it with care.")
        return ours, {}
    if wrong:
        notify(
            f"A stricter solve changes {wrong} within its printed digits. The largest relative "
            f"difference is {worst:.1e}. {advice(solver)}."
        )
    if not np.isfinite(ours.value).any():
        return ours, {}
    return ours, {"difference": worst}


def confirmed(ours: Solution, strict: Solution, *, which: np.ndarray) -> dict[str, float] | None:
    """As `checked` gives it, if both have every value and one slope, and no digit differs."""
    numbers = ours.value, ours.gradient, strict.value, strict.gradient
    if not all(x is not None and np.isfinite(x).all() for x in numbers):
        return None
    worst, wrong = _compare(ours, strict, which=which, label=str, inputs=np.ones(1))
    return None if wrong else {"difference": worst}


def _compare(
    ours: Solution,
    strict: Solution,
    *,
    which: np.ndarray,
    label: Callable[[int], str],
    inputs: np.ndarray | None,
) -> tuple[float, str]:
    """The largest difference, and the name of what it shows in, or "" if it does not show."""
    values, right = ours.value[0], strict.value[0]
    largest = np.zeros(which.max() + 1)  # of each output
    np.fmax.at(largest, which, np.abs(right))
    floor = _NEGLIGIBLE * largest[which]
    differences = difference(values, right, floor)
    worst = float(differences.max())
    wrong = shows(values, right, floor, digits=_DIGITS)
    if wrong.any():
        return worst, label(int(np.where(wrong, differences, 0).argmax()))
    if ours.gradient is None or inputs is None:
        return worst, ""

    # A negligible value has no index worth comparing.
    is_resolved = (np.abs(right) > floor)[:, None]
    our_indices = np.where(is_resolved, indices(ours, inputs), 0)
    right_indices = np.where(is_resolved, indices(strict, inputs), 0)
    worst = max(worst, float(difference(our_indices, right_indices, floor=1).max()))
    wrong = shows(our_indices, right_indices, _SMALL_INDEX, digits=_DIGITS)  # [column, input]
    if wrong.any():
        return worst, f"an index of {label(int(wrong.any(1).argmax()))}"
    return worst, ""
