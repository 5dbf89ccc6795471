"""The status and the reason of each draw, as columns of a table."""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from ensemble.model.outputs.solution import Column, Solution
from ensemble.status import STATUSES, reason, severity


def statuses(code: np.ndarray, outputs: Sequence[str] = ("",)) -> dict[str, pd.Categorical]:
    """`status` and `reason` for each row of [draw, column]. `outputs` names each column's."""
    names = list(dict.fromkeys(outputs))
    by_output = [code[:, [output == name for output in outputs]].max(1) for name in names]
    worst = np.stack(by_output, axis=1)  # [draw, output]

    # Of millions of draws, few differ in their codes. So each distinct row is worded only once.
    marked = np.flatnonzero(worst.any(1))
    distinct, which = np.unique(worst[marked], axis=0, return_inverse=True)
    numbers = {"": 0}  # of each text
    for_distinct = [numbers.setdefault(_explain(names, row), len(numbers)) for row in distinct]
    for_draws = np.zeros(len(code), np.int32)
    for_draws[marked] = np.array(for_distinct, np.int32)[which.ravel()]
    return {
        "status": pd.Categorical.from_codes(severity(worst.max(1)), STATUSES),
        "reason": pd.Categorical.from_codes(for_draws, list(numbers)),
    }


def _explain(outputs: Sequence[str], codes: np.ndarray) -> str:
    parts = []
    for name, code in zip(outputs, codes.tolist(), strict=True):
        if code:
            parts.append(f"{name}: {reason(code)}" if name else reason(code))
    return "; ".join(parts)


def error_of(label: str) -> str:
    """The heading of the sampling error of a mean over runs."""
    return f"error({label})"


def wide(
    columns: Sequence[Column], solution: Solution, simulated: Collection[str] = ()
) -> pd.DataFrame:
    """A row for each draw: its status, its outputs, and the reason for any that is missing.

    The outputs that are `simulated` are followed by their errors.
    """
    frame = pd.DataFrame(solution.value, columns=[column.label for column in columns])
    if solution.error is not None:
        errors = pd.DataFrame(solution.error, columns=list(map(error_of, frame)))
        frame = frame.join(errors.loc[:, [column.output in simulated for column in columns]])
    worded = statuses(solution.code, [column.output for column in columns])
    frame.insert(0, "status", worded["status"])
    return frame.assign(reason=worded["reason"])
