"""Figures over the labels of a stratum. They stay readable however many labels there are."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from ensemble.display.figures import canvas
from ensemble.display.figures.canvas import BLUE, RED
from ensemble.display.symbols import Symbols, figure_text
from ensemble.errors import shorten

_TICKS = 12
_WRITTEN = 8  # labels, up to which a heat map's numbers are written in it
_PARAMETERS = 15
_FAINTEST_INDEX = 1e-3  # a scale of indices reaches this far, so that rounding gets no colour
_NEGLIGIBLE = 1e-6  # of the largest size: a value less far below 0 does not make a heat map signed


def _label(axis: Axis, labels: Sequence[str], name: str) -> None:
    """Name every label, or every so many."""
    step = next(
        k for k in (1, 2, 5, 10, 20, 50, 100, 500, len(labels)) if len(labels) <= k * _TICKS
    )
    shown = [figure_text(shorten(label, 14)) for label in labels[::step]]
    crowded = axis.axis_name == "x" and sum(len(text) + 2 for text in shown) > 56  # type: ignore[attr-defined]
    style: dict[str, Any] = (
        {"rotation": 20, "ha": "right", "rotation_mode": "anchor", "size": 7} if crowded else {}
    )
    axis.set_ticks(range(0, len(labels), step), shown, **style)
    axis.set_label_text(figure_text(name))


def _heat(
    grid: pd.DataFrame, title: str, *, scale: str, height: float, left: float, least_top: float = 0
) -> Axes:
    figure, axes = canvas.figure_and_axes(title, height, left, right=0.55)
    values = grid.to_numpy(float)
    top = np.abs(values[np.isfinite(values)]).max(initial=least_top) or 1
    signed = (values < -_NEGLIGIBLE * top).any()
    colours = {"cmap": "RdBu", "vmin": -top} if signed else {"cmap": "Blues", "vmin": 0}
    image = axes.imshow(values, aspect="auto", interpolation="nearest", vmax=top, **colours)
    figure.colorbar(image, ax=axes, label=scale, fraction=0.12, pad=0.03)
    if grid.shape[1] > _WRITTEN or len(grid) > 2 * _WRITTEN:
        return axes
    for (i, j), x in np.ndenumerate(values):
        shade = "white" if abs(x) > 0.6 * top else "black"
        text = f"{x:.3g}" if top > 10 else f"{round(x, 3) + 0.0:.3f}"
        axes.text(
            j, i, text if np.isfinite(x) else "–", ha="center", va="center", color=shade, size=8
        )
    return axes


def contacts(rows: pd.DataFrame, label: str, symbols: Symbols) -> Figure:
    """A heat map of the local index to each element of one matrix."""
    labels = list(rows["column"].unique())
    name = symbols.figure(rows["matrix"].iloc[0])
    grid = pd.DataFrame(rows["index"].to_numpy().reshape(len(labels), -1))
    left = canvas.label_width([shorten(x, 14) for x in labels]) + 0.25
    title = f"Which elements of {name} matter to {label}"
    axes = _heat(grid, title, scale="local index", height=4.6, left=left)
    _label(axes.xaxis, labels, "column")
    _label(axes.yaxis, labels, "row")
    return canvas.figure_of(axes)


def profile(rows: pd.DataFrame, label: str) -> Figure:
    """The baseline and the spread at each label, or for a series a heat map over time."""
    labels = list(rows["label"].unique())
    stratum = rows["stratum"].iloc[0]
    if "time" in rows:
        column = "median" if "median" in rows else "value"
        grid = rows.pivot(index="label", columns="time", values=column).loc[labels]
        left = canvas.label_width([shorten(x, 14) for x in labels]) + 0.25
        scale = "median" if "median" in rows else "baseline"
        axes = _heat(grid, title=label, scale=scale, height=3.8, left=left)
        _label(axes.xaxis, [f"{time:.4g}" for time in grid.columns], "time")
        _label(axes.yaxis, labels, stratum)
        return canvas.figure_of(axes)
    figure, axes = canvas.figure_and_axes(label, right=1.3)
    x = np.arange(len(labels))
    few = len(labels) <= _TICKS
    if "median" in rows:
        for low, high, alpha, share in (("q025", "q975", 0.15, 95), ("q25", "q75", 0.35, 50)):
            style: dict[str, Any] = {
                "color": BLUE,
                "alpha": alpha,
                "label": f"{share} % of draws",
                "linewidth": 0,
            }
            if few:
                axes.bar(x, rows[high] - rows[low], width=0.5, bottom=rows[low], **style)
            else:
                axes.fill_between(x, rows[low], rows[high], **style)
        axes.plot(x, rows["median"], "o" if few else "-", color=BLUE, label="median")
    if "value" in rows:
        axes.plot(x, rows["value"], "x" if few else "--", color=RED, label="baseline")
    axes.use_sticky_edges = False
    _label(axes.xaxis, labels, stratum)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def indices(
    rows: pd.DataFrame, table: pd.DataFrame, column: str, title: str, scale: str, symbols: Symbols
) -> Figure:
    """A heat map of the leading parameters' indices, at each label of `rows`."""
    grid = table.pivot(index="parameter", columns="output", values=column)[rows["member"]]
    grid = grid.loc[grid.abs().max(axis=1).nlargest(_PARAMETERS).index]
    names = [symbols.figure(name) for name in grid.index]
    height = 1.3 + 0.25 * max(len(grid), 5)
    left = canvas.label_width(names)
    axes = _heat(grid, title, scale=scale, height=height, left=left, least_top=_FAINTEST_INDEX)
    axes.set_yticks(range(len(names)), names)
    _label(axes.xaxis, list(rows["label"]), rows["stratum"].iloc[0])
    return canvas.figure_of(axes)
