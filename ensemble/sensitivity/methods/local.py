"""The local index, dx/dp * p/x (Chitnis, Hyman and Cushing 2008), and its spread over draws."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd

from ensemble import _settings, status
from ensemble.model.outputs.solution import Column, Solution
from ensemble.sensitivity.method import CONDITION, Measure, Method, Response, Rows, Table
from ensemble.status import FIRST_UNDEFINED, REASONS, STATUSES

# The index's own notes come first, and then the reasons of the status codes.
_OF_INDEX = [
    "",
    status.NO_INDEX_AT_ZERO,
    status.OPPOSITE_SIGN,
    status.NO_DERIVATIVE,
    status.NO_DERIVATIVE_OF_CONDITION,
    status.NO_DERIVATIVE_AT_TIE,
    status.NO_DERIVATIVE_AT_REST,
]
_NO_NOTE, _AT_ZERO, _OPPOSITE_SIGN = np.arange(3, dtype=np.int8)
_NOTES = [*_OF_INDEX, *REASONS.values()]
_PLACES = np.zeros(max(REASONS) + 1, np.int8)  # of each code's reason among the notes
_PLACES[list(REASONS)] = len(_OF_INDEX) + np.arange(len(REASONS))
_NO_EFFECT = 1e-9  # an index that is no larger has no sign


class Local(Method):
    """The index of each output to each input, at the baseline."""

    name = "local"
    needs_sample = False
    takes_dependence = True
    takes_runs = True  # it says that they have no index
    tables = (
        Table(
            name="local",
            title="Local indices at the baseline",
            measure=Measure(column="index", title="Local indices", axis="∂x/∂p · p/x"),
            sentence="Local indices, dx/dp · p/x, come from automatic differentiation "
            "(Chitnis et al. 2008).",
            reference="Chitnis, Hyman and Cushing (2008). "
            "Bulletin of Mathematical Biology 70, 1272–1296.",
        ),
    )

    def suits(self, saved: Mapping[str, Sequence[str]], draws: int) -> bool:
        """Whether the baseline was solved."""
        return "baseline" in saved

    def estimate(self, response: Response) -> Iterator[Rows]:
        """A row for each input: the output's value, its derivative and its index."""
        inputs = {n: np.array([self.space.model.quantities[n].value]) for n in response.listed}
        slopes = response.slopes("baseline", response.listed)[:, None]
        table = tidy(
            [response.column], response.solutions["baseline"]._replace(gradient=slopes), inputs
        )
        if response.runs:
            table = table.assign(note=status.NO_DERIVATIVE_OF_RUNS)
        yield Rows(table="local", columns=dict(table))


def index(value: np.ndarray, derivative: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """derivative * inputs / value, or NaN where the value is 0. The arguments broadcast."""
    with np.errstate(all="ignore"):
        result = derivative * inputs
        result /= np.where(value == 0, np.nan, value)
    result += 0.0  # no -0
    return result


def spread(indices: np.ndarray, slopes: np.ndarray) -> dict[str, np.ndarray]:
    """Quantiles and signs of [draw, parameter], over the draws in which an index exists.

    The signs are the derivatives', since an index also flips where the output does.
    """
    signs = np.sign(slopes) * (np.abs(indices) > _NO_EFFECT)
    finite = [column[np.isfinite(column)] for column in indices.T]
    levels = [np.quantile(x, [0.05, 0.5, 0.95]) if len(x) else [np.nan] * 3 for x in finite]
    defined = np.array([len(x) for x in finite])
    count = np.where(defined, defined, np.nan)
    return {
        **dict(zip(("index_q05", "index_median", "index_q95"), np.array(levels).T, strict=True)),
        "share_positive": (signs > 0).sum(0) / count,
        "share_negative": (signs < 0).sum(0) / count,
        "draws_without_index": len(indices) - defined,
    }


def tidy(
    columns: Sequence[Column],
    solution: Solution,
    inputs: Mapping[str, np.ndarray],
    draws: pd.Index | None = None,
) -> pd.DataFrame:
    """A row for each output and input: at the baseline, or for each of `draws`."""
    assert solution.gradient is not None
    slopes = solution.gradient
    value, code = solution.value[:, :, None], solution.code[:, :, None]
    shape = slopes.shape

    def flat(x: np.ndarray) -> np.ndarray:
        return np.broadcast_to(x, shape).copy().ravel()

    def labels(places: np.ndarray, names: Sequence[str]) -> pd.Categorical:
        small = places.astype(np.int8 if len(names) < 127 else np.int32)
        return pd.Categorical.from_codes(flat(small), names, validate=False)

    note = np.where((value == 0) & (code < FIRST_UNDEFINED), _AT_ZERO, _PLACES[code])
    note[(value < 0) & (note == _NO_NOTE)] = _OPPOSITE_SIGN
    missing = np.isnan(slopes)
    if missing.any():
        causes = [_OF_INDEX.index(_why_no_derivative(column.output)) for column in columns]
        note = np.where(missing & (np.abs(value) > 0), np.array(causes, np.int8)[:, None], note)
    which, outputs = pd.factorize(np.array([column.output for column in columns], object))
    at = np.stack(list(inputs.values()), axis=1)[:, None]
    table: dict[str, Callable[[], object]] = {
        "output": lambda: labels(which[:, None], list(outputs)),
        "parameter": lambda: labels(np.arange(len(inputs)), list(inputs)),
        "value": lambda: flat(value),
        "derivative": slopes.ravel,
        "index": lambda: index(value, slopes, at).ravel(),
        "note": lambda: labels(note, _NOTES),
    }
    if any(column.time is not None for column in columns):
        table["time"] = lambda: flat(np.array([x.time for x in columns], float)[:, None])
    if draws is None:
        texts = dict.fromkeys(("output", "parameter", "note"), str)
        return pd.DataFrame({name: make() for name, make in table.items()}).astype(texts)
    table = {
        "draw": lambda: _repeated(draws.to_flat_index(), shape[1] * shape[2]),
        **table,
        "status": lambda: labels(status.severity(code), STATUSES),
    }
    # With millions of rows, writing the columns costs as much as a third of the solving.
    with ThreadPoolExecutor(_settings.cores()) as pool:
        filled = pool.map(lambda make: make(), table.values())
        return pd.DataFrame(dict(zip(table, filled, strict=True)), copy=False)


def _why_no_derivative(output: str) -> str:
    """The one cause for which an output of this kind can have a value and no derivative."""
    if re.search(CONDITION, output):
        return status.NO_DERIVATIVE_OF_CONDITION
    if "@" not in output:  # as only reproduction numbers are
        return status.NO_DERIVATIVE_AT_TIE
    return status.NO_DERIVATIVE_AT_REST if "@equilibrium" in output else status.NO_DERIVATIVE


def _repeated(labels: pd.Index, times: int) -> pd.Index | np.ndarray:
    if isinstance(labels.dtype, np.dtype) and labels.dtype.kind in "iuf":  # `repeat` is far slower
        return np.broadcast_to(labels.to_numpy()[:, None], (len(labels), times)).copy().ravel()
    return labels.repeat(times)
