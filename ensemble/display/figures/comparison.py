"""The main figure: what to target beside what to measure, for the parameters that lead."""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ensemble.display.figures import canvas
from ensemble.display.figures.canvas import BLUE, RED
from ensemble.display.symbols import Symbols
from ensemble.display.tables import number
from ensemble.sensitivity.comparison import percent

_ROWS = 7
# Both halves are in one axes, from 0 to 1, so that the figure can go in a user's own.
_RIGHT = 0.48  # where the right half begins
_LONGEST = 0.29  # of a bar
_PALE = {RED: "#F2C9A8", BLUE: "#B3D5E8"}


def _leading(table: pd.DataFrame, named: Collection[str]) -> pd.DataFrame:
    """Those that the report names, then the best by either ranking, in the global order."""
    by_local = table["local_index"].abs().rank(ascending=False, method="first")
    best = np.fmin(by_local, table["global_rank"]) * ~table["parameter"].isin(named)
    return table[best.rank(method="first") <= _ROWS]


def figure(
    table: pd.DataFrame,
    targets: Collection[str],
    measured: Collection[str],
    label: str,
    symbols: Symbols,
    words: Mapping[str, str],
) -> Figure:
    """A row for each parameter of `ranking.compared`. `targets` and `measured` stand out."""
    rows = _leading(table, [*list(targets)[: _ROWS // 2], *measured])
    title = f"What matters to {label}"
    if len(rows) < len(table):
        title += f": the leading {len(rows)} of {len(table)}"
    drawn, axes = canvas.figure_and_axes(
        title, height=1.35 + 0.4 * len(rows), left=0.12, right=0.08, width=4.8
    )
    axes.set(xlim=(0, 1), ylim=(len(rows) - 0.6, -1.65))
    axes.set_axis_off()
    for x, colour, heading, below in (
        (0, RED, "To target", "change, for 1 % more of it"),
        (_RIGHT, BLUE, "To measure", "share of the variance (full share)"),
    ):
        axes.text(x, -1.3, heading, color=colour, weight="bold", size=11)
        axes.text(x, -0.92, below, color="#444444", size=9)
    steepest = rows["local_index"].abs().max() or 1
    largest = rows[["share", "alone"]].max(axis=None)
    for y, row in enumerate(rows.itertuples()):
        name = symbols.figure(row.parameter, words.get(row.parameter, ""))
        chosen = row.parameter in [*targets, *measured]
        axes.text(0, y - 0.26, name, weight="bold" if chosen else None)
        colour = RED if row.parameter in targets else _PALE[RED]
        end = _bar(axes, x=0, y=y, length=abs(row.local_index) / steepest, fill=colour)
        sign = _sign(row.local_index, row.is_group)
        axes.text(end, y, f"{sign}{number(abs(row.local_index), 2)} %", va="center")
        if np.isnan(row.share):
            axes.text(
                _RIGHT, y, "not varied on its own", va="center", color="#666666", style="italic"
            )
            continue
        whole = _bar(axes, _RIGHT, y, length=max(row.share, 0) / largest, fill="none", edge=BLUE)
        colour = BLUE if row.parameter in measured else _PALE[BLUE]
        alone = _bar(axes, _RIGHT, y, length=max(row.alone, 0) / largest, fill=colour)
        axes.text(max(whole, alone), y, f"{_share(row.alone)} ({_share(row.share)})", va="center")
    whole_is = "includes its interactions" if "ST" in table else "is its Shapley effect"
    axes.annotate(
        "Left: the local index, at the baseline. Right: over all draws. The filled bar is\n"
        f"what knowing it would remove; the outline, its full share, {whole_is}.",
        xy=(0, 0),
        xytext=(0, -6),
        xycoords="axes fraction",
        textcoords="offset points",
        va="top",
        size=7.5,
        color="#555555",
    )
    return drawn


def _sign(index: float, is_group: bool) -> str:
    if is_group:
        return "±"  # its index is a root of squares
    if index > 0:
        return "+"
    if index < 0:
        return "−"
    return ""


def _share(x: float) -> str:
    return percent(float(np.clip(x, 1e-9, 1)), 0).replace("under ", "<").replace("over ", ">")


def _bar(axes: Axes, x: float, y: float, length: float, fill: str, edge: str = "none") -> float:
    """Draw it, and return where text may follow."""
    axes.barh(
        y, _LONGEST * length, height=0.32, left=x, facecolor=fill, edgecolor=edge, linewidth=0.7
    )
    return x + _LONGEST * length + 0.012
