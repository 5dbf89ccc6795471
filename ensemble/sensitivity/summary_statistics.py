"""Describing a sample of one output: its spread, and the draws that have no plain value."""

from collections.abc import Iterator

import numpy as np

from ensemble import status
from ensemble.sensitivity.method import Response, Rows

QUANTILES = {"q025": 0.025, "q25": 0.25, "median": 0.5, "q75": 0.75, "q975": 0.975}


def problems(response: Response) -> Iterator[Rows]:
    """A row for each design and reason, with the number of draws that have it."""
    rows = []
    for design, solution in response.solutions.items():
        codes, counts = np.unique(solution.code[solution.code > 0], return_counts=True)
        for code, count in zip(codes, counts, strict=True):
            outcome = status.STATUSES[status.severity(code)]
            rows.append((design, outcome, count, len(solution.code), status.reason(code)))
    if rows:
        names = ("design", "status", "draws", "of", "reason")
        columns = zip(*rows, strict=True)
        yield Rows(table="problems", columns=dict(zip(names, columns, strict=True)))


def summarise(response: Response) -> Iterator[Rows]:
    """The rows of `summary` and `distribution`, over the main design."""
    solution = response.solutions["draws"]
    y = solution.value[:, 0]
    known = y[np.isfinite(y)]
    severity = status.severity(solution.code[:, 0])
    counts = {
        "draws": [len(y)],
        "zeros": (y == 0).sum(),
        "undefined": (severity == 1).sum(),
        "failed": (severity == 2).sum(),
        "share_above_1": (known > 1).mean() if response.has_threshold and len(known) else np.nan,
    }
    yield Rows(table="summary", columns=describe(y) | counts)
    if response.column.time is None:
        yield Rows(table="distribution", columns=histogram(y))


def describe(y: np.ndarray) -> dict[str, float]:
    """The mean, standard deviation, quantiles and ends, over the draws that have a value."""
    y = y[np.isfinite(y)]
    names = ("mean", "sd", *QUANTILES, "min", "max")
    if not len(y):
        return dict.fromkeys(names, np.nan)
    sd = y.std(ddof=1) if len(y) > 1 else np.nan
    statistics = [y.mean(), sd, *np.quantile(y, list(QUANTILES.values())), y.min(), y.max()]
    return dict(zip(names, statistics, strict=True))


def histogram(y: np.ndarray) -> dict[str, np.ndarray]:
    """Forty equal bins over the central 99 %, and one for each tail beyond it."""
    y = y[np.isfinite(y)]
    edges = np.array([0.0, 1.0])
    if len(y):
        low, high = np.quantile(y, [0.005, 0.995])
        inner = np.linspace(low, high, 41)
        edges = np.unique(np.r_[y.min(), inner, y.max()])
        if len(edges) == 1:
            edges = np.repeat(edges, 2)
    return {"low": edges[:-1], "high": edges[1:], "draws": np.histogram(y, edges)[0]}
