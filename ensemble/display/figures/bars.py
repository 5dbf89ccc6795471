"""Figures with a row for each parameter or strategy."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ensemble.display.figures import canvas
from ensemble.display.figures.canvas import BLUE, ORANGE, PURPLE, RED, SKY
from ensemble.display.symbols import Symbols, figure_text

MOST = 25  # bars in one figure


def with_rows(labels: list[str], title: str, axis: str, right: float = 0.25) -> tuple[Figure, Axes]:
    """A titled figure with a row for each label, from the top."""
    figure, axes = canvas.figure_and_axes(
        title, height=1.2 + 0.21 * max(len(labels), 4), left=canvas.label_width(labels), right=right
    )
    axes.set_yticks(range(len(labels)), labels)
    axes.set(ylim=(len(labels) - 0.4, -0.6), xlabel=axis)
    axes.tick_params(axis="y", length=0)
    axes.axvline(0, color="black", linewidth=0.6)
    return figure, axes


def _largest(rows: pd.DataFrame, column: str, title: str) -> tuple[pd.DataFrame, str]:
    if len(rows) > MOST:
        title += f" (the largest {MOST} of {len(rows)})"
    return rows.loc[rows[column].abs().nlargest(MOST).index], title


def signed(rows: pd.DataFrame, column: str, title: str, axis: str, symbols: Symbols) -> Figure:
    """Local indices, PRCC or Morris's measure."""
    rows, title = _largest(rows, column, title)
    figure, axes = with_rows([symbols.figure(name) for name in rows["parameter"]], title, axis)
    y = np.arange(len(rows))
    axes.barh(y, rows[column], color=np.where(rows[column] > 0, BLUE, ORANGE))
    for low, high in (("low", "high"), (f"{column}_low", f"{column}_high")):
        if low in rows:
            axes.hlines(y, rows[low], rows[high], color="black", linewidth=1)
    return figure


def variance(rows: pd.DataFrame, title: str, symbols: Symbols) -> Figure:
    """Bars for the total and first-order indices, with their intervals."""
    rows, title = _largest(rows, "ST", title)
    labels = [symbols.figure(name) for name in rows["parameter"]]
    figure, axes = with_rows(labels, title, "share of the variance")
    for column, shift, colour, label in (
        ("ST", -0.2, BLUE, "total"),
        ("S1", 0.2, ORANGE, "first order"),
    ):
        y = np.arange(len(rows)) + shift
        axes.barh(y, rows[column], height=0.4, color=colour, label=label)
        if f"{column}_low" in rows:
            axes.hlines(
                y, rows[f"{column}_low"], rows[f"{column}_high"], color="black", linewidth=0.8
            )
    # The legend lies beside the last bars, which may be as long as the first.
    last = rows.get("ST_high", rows["ST"]).fillna(rows["ST"]).tail(3).max()
    axes.set_xlim(right=np.fmax(axes.get_xlim()[1], last / 0.78))
    axes.legend(loc="lower right")
    return figure


def controls(rows: pd.DataFrame, title: str) -> Figure:
    """A bar for each strategy's exact effect, with its linear one and its spread."""
    labels = [figure_text(name.replace("_", " ")) for name in rows["strategy"]]
    figure, axes = with_rows(labels, title, "change in the output (%)", right=1.65)
    y = np.arange(len(rows))
    axes.barh(y, 100 * rows["exact"], height=0.6, color=SKY, label="exact, at baseline")
    axes.plot(100 * rows["linear"], y, "x", color=RED, label="by the local index")
    if rows["median"].notna().any():
        axes.hlines(
            y, 100 * rows["q25"], 100 * rows["q75"], color="black", label="middle half of draws"
        )
        axes.plot(100 * rows["median"], y, "o", color=PURPLE, markersize=4, label="median of draws")
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), handlelength=1, borderaxespad=0.2)
    return figure
