"""Whether two compilations of one kernel give the same answers.

Their rounding differs, and with it perhaps the solver's steps. So a difference counts only if it
is far beyond what other steps and other rounding do to the plain answer itself.
"""

from collections.abc import Callable

import numpy as np

from ensemble.status import FIRST_FAILED

Arrays = dict[str, np.ndarray]  # `value`, `code` and any `gradient`, each as [draw, ...]
_CLOSE = 1e-6  # relative
# Differences are absolute below these shares of a draw's and of a column's largest value.
_SMALL_IN_DRAW, _SMALL_IN_COLUMN = 1e-9, 1e-6
# Factors on the tolerance, for other steps, and on the inputs, for other rounding.
_VARIATIONS = (0.5, 1 + 1e-14), (0.1, 1 - 1e-14)
_MARGIN = 30  # times the change that those make, since two solves may by chance lie close
_WORDS = {"code": "a status", "value": "a value", "gradient": "a derivative"}


def disagreement(fast: Arrays, plainly: Callable[[float, float], Arrays], scale: np.ndarray) -> str:
    """How `fast` differs from the plain answer, or "" if it does not.

    `plainly` solves the same draws with factors on the tolerance and on the inputs. `scale` is
    the size of each input that there is a derivative to, as [draw, input].
    """
    plain = plainly(1.0, 1.0)
    # A draw that needs about as many steps as it is allowed may fail in just one of them.
    one_failed = _failed(fast) != _failed(plain)
    if one_failed.mean() > 0.5:
        return "the solver failed in most of the draws that it or the plain code solved"
    others: list[Arrays] = []
    for key, allowed in _allowances(plain, scale).items():
        gap = _gap(fast[key], plain[key])
        gap[one_failed] = 0
        if (gap > allowed).any():
            others = others or [plainly(*factors) for factors in _VARIATIONS]
            wavering = np.max([_gap(other[key], plain[key]) for other in others], axis=0)
            allowed = allowed + _MARGIN * wavering
        if (beyond := gap > allowed).any():
            ours, right = fast[key][beyond][0], plain[key][beyond][0]
            return f"it gave {ours:.9g} for {_WORDS[key]} where the plain code gave {right:.9g}"
    return ""


def _failed(results: Arrays) -> np.ndarray:
    return np.asarray((results["code"] >= FIRST_FAILED).any(1))


def _gap(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The distance, which is infinite where just one of them is a number."""
    with np.errstate(invalid="ignore"):
        distance = np.abs(a.astype(float) - b)
    same = (a == b) | (np.isnan(a) & np.isnan(b))
    return np.where(same, 0, np.where(np.isnan(distance), np.inf, distance))


def _allowances(plain: Arrays, scale: np.ndarray) -> Arrays:
    """The difference that rounding may make to each number."""
    size = _size(plain["value"])
    column = np.where(size.any(0), size.max(0), 1)  # one that is all 0 has no size of its own
    size = np.maximum(size, _SMALL_IN_DRAW * size.max(1, keepdims=True))
    size = np.maximum(size, _SMALL_IN_COLUMN * column)
    allowed = {"value": _CLOSE * size, "code": np.zeros(plain["code"].shape)}
    if "gradient" in plain:
        index_of_one = size[:, :, None] / scale[:, None, :]
        allowed["gradient"] = _CLOSE * np.maximum(_size(plain["gradient"]), index_of_one)
    return allowed


def _size(x: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(x), np.abs(x), 0)
