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


def difference(ours: np.ndarray, strict: np.ndarray, floor: np.ndarray | float) -> np.ndarray:
    """Relative to the larger of the two, or to `floor`. It is 0 where either has no value."""
    size = np.maximum(np.maximum(np.abs(ours), np.abs(strict)), np.maximum(floor, 1e-45))
    return np.nan_to_num(np.abs(ours - strict) / size)


def shows(
    ours: np.ndarray, strict: np.ndarray, floor: np.ndarray | float, digits: int
) -> np.ndarray:
    """Where they differ by over half of the last printed digit."""
    size = np.maximum(np.abs(strict), np.maximum(floor, 1e-45))
    return np.abs(ours - strict) > 0.5 * 10 ** (np.floor(np.log10(size)) + 1 - digits)


def indices(found: Solution, inputs: np.ndarray) -> np.ndarray:
    """The local indices of the first draw, as [column, input]."""
    assert found.gradient is not None
    return local.index(found.value[0, :, None], found.gradient[0], inputs)


def advice(solver: Solver) -> str:
    """What to do about an answer that a stricter solve changes."""
    if solver.atol is not None:
        return "Leave out atol, so that each state is followed at its own size"
    if solver.rtol > 1e-12:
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
    worst, wrong = _compare(ours, strict, which, label, inputs)
    if wrong and (solver.rtol, solver.atol) == (RTOL, None) and np.isfinite(strict.value).all():
        solver = solver.stricter()
        ours, strict = strict, strictly(solver)
        worst, wrong = _compare(ours, strict, which, label, inputs)
    if (lost := np.isfinite(ours.value[0]) & np.isnan(strict.value[0])).any():
        name = label(int(lost.argmax()))
        notify(f"{name} is not confirmed: a stricter solve gives it no value. Treat it with care.")
        return ours, {}
    if wrong:
        notify(
            f"A stricter solve changes {wrong} within its printed digits. The largest relative "
            f"difference is {worst:.1e}. {advice(solver)}."
        )
    return ours, {"difference": worst} if np.isfinite(ours.value).any() else {}


def _compare(
    ours: Solution,
    strict: Solution,
    which: np.ndarray,
    label: Callable[[int], str],
    inputs: np.ndarray | None,
) -> tuple[float, str]:
    """The largest difference, and what it shows in, if anything."""
    a, b = ours.value[0], strict.value[0]
    largest = np.zeros(which.max() + 1)
    np.fmax.at(largest, which, np.abs(b))
    floor = _NEGLIGIBLE * largest[which]
    worst, wrong = difference(a, b, floor), shows(a, b, floor, _DIGITS)
    if wrong.any():
        return float(worst.max()), label(int((worst * wrong).argmax()))
    if ours.gradient is None or inputs is None:
        return float(worst.max()), ""
    a, b = (np.where((np.abs(b) > floor)[:, None], indices(x, inputs), 0) for x in (ours, strict))
    wrong = shows(a, b, 0.1, _DIGITS).max(1)
    name = f"an index of {label(int(wrong.argmax()))}" if wrong.any() else ""
    return float(max(worst.max(), difference(a, b, 1).max())), name
