"""Figures of a fit: the data over the predictive band, priors beside posteriors, and pairs."""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter, MaxNLocator

from ensemble.display.figures import canvas
from ensemble.display.figures.canvas import BLUE, GREY, RED
from ensemble.display.symbols import Symbols, figure_text

# The most that are drawn.
_SERIES = 12
_PAIRED = 6  # parameters
_DOTS = 1500  # draws in a panel

_STRAY = 0.002  # of the posterior: twice what lies beyond each end of its finer bins
_HAIRLINE = 0.05  # of a panel's width


def figures(
    tables: Mapping[str, pd.DataFrame], symbols: Symbols
) -> Iterator[tuple[str, Callable[[], Figure]]]:
    """Each figure of a fit, with the name of its file."""
    series = list(tables["predictive"].groupby("series", sort=False))
    for k, (name, rows) in enumerate(series[:_SERIES]):
        file = "fit_data" if k == 0 else f"fit_data{k + 1}"
        more = f" (series {k + 1} of {len(series)})" if len(series) > _SERIES else ""
        yield file, partial(predictive, rows, figure_text(f"{name}{more}"))
    best = tables["fit"].set_index("parameter")["best"]
    yield "fit_marginals", partial(marginals, tables["marginals"], best, symbols)
    if len(best) > 1:
        yield (
            "fit_pairs",
            partial(pairs, tables["posterior"].set_axis(best.index, axis=1), best, symbols),
        )


def predictive(rows: pd.DataFrame, name: str) -> Figure:
    """One series' observations, over where the fitted model expects new ones to fall."""
    figure, axes = canvas.figure_and_axes(f"The data and the fitted model: {name}", right=1.75)
    time = rows["time"]
    for low, high, alpha, share in (("q025", "q975", 0.15, 95), ("q25", "q75", 0.35, 50)):
        style = {"color": BLUE, "alpha": alpha, "label": f"{share} % of new data"}
        if len(rows) > 3:
            axes.fill_between(time, rows[low], rows[high], linewidth=0, **style)  # type: ignore[arg-type]
        else:
            axes.vlines(time, rows[low], rows[high], linewidth=12, **style)  # type: ignore[arg-type]
    axes.plot(time, rows["best"], "-" if len(rows) > 3 else "_", color=BLUE, label="best fit")
    size = 4 if len(rows) < 100 else 1.5
    axes.plot(time, rows["observed"], "o", color="black", markersize=size, label="observed")
    axes.set(xlabel="time", ylabel=name)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def _panels(
    title: str, down: int, across: int, side: float, gap: float
) -> tuple[Figure, np.ndarray]:
    """A titled grid, with fixed margins. `side` and `gap` are a panel's height and the space."""
    width = 6.4
    height = 0.95 + down * side + (down - 1) * gap
    figure = canvas.sheet(title, width, height)
    margins = {"top": 1 - 0.42 / height, "bottom": 0.53 / height, "hspace": gap / side}
    layout = {"left": 0.04 if gap > 0.3 else 0.13, "right": 0.97, "wspace": 0.12, **margins}
    return figure, figure.subplots(down, across, squeeze=False, gridspec_kw=layout)


def _where_the_posterior_shows(rows: pd.DataFrame) -> pd.DataFrame:
    """All the bins; or only the posterior's own, if among the prior's it would be a hairline."""
    spaced = np.log if rows["spacing"].iloc[0] == "log" else np.asarray
    widths = spaced(rows["high"].to_numpy()) - spaced(rows["low"].to_numpy())
    held = np.flatnonzero(rows["posterior"] > _STRAY)
    close_up = slice(held.min(), held.max() + 1)
    return rows.iloc[close_up] if widths[close_up].sum() < _HAIRLINE * widths.sum() else rows


def marginals(table: pd.DataFrame, best: pd.Series, symbols: Symbols) -> Figure:
    """Each parameter's prior and posterior. Each is drawn to its own height."""
    across = min(len(best), 3)
    down = math.ceil(len(best) / across)
    figure, grid = _panels("Prior and posterior", down, across, side=1.3, gap=0.6)
    for axes, (name, rows) in zip(grid.flat, table.groupby("parameter", sort=False), strict=False):
        rows = _where_the_posterior_shows(rows)
        edges = np.r_[rows["low"], rows["high"].iloc[-1]]
        logged = rows["spacing"].iloc[0] == "log"
        widths = np.diff(np.log(edges) if logged else edges)
        for column, colour, alpha, top in (("prior", GREY, 0.4, 0.45), ("posterior", BLUE, 0.8, 1)):
            height = rows[column] / widths
            height = top * height / height.max()
            style = {"fill": True, "color": colour, "alpha": alpha, "label": column}
            axes.stairs(height, edges, **style)
        axes.plot(best[name], 0, "^", color=RED, clip_on=False, zorder=3, label="best fit")
        cut = "" if len(rows) == (table["parameter"] == name).sum() else " (close up)"
        axes.set(xlabel=symbols.figure(str(name)) + cut, yticks=[])
        axes.spines["left"].set_visible(False)
        if logged:
            axes.set_xscale("log")
            axes.xaxis.set_minor_formatter(LogFormatter(minor_thresholds=(0.7, 0.2)))
        else:
            axes.xaxis.set_major_locator(MaxNLocator(4))
    for axes in grid.flat[len(best) :]:
        axes.set_visible(False)
    figure.legend(*grid.flat[0].get_legend_handles_labels(), loc="upper right", ncols=3)
    return figure


def pairs(draws: pd.DataFrame, best: pd.Series, symbols: Symbols) -> Figure:
    """The posterior's draws for each pair. Of many parameters, those most tied to another."""
    ties = draws.corr("spearman").fillna(0)
    strongest = (ties.abs() - np.eye(len(ties))).max().nlargest(_PAIRED).index
    names = [x for x in draws if x in strongest]
    count = len(strongest) - 1
    title = "The posterior in pairs, with rank correlations"
    if len(best) > _PAIRED:
        title += f" (the {_PAIRED} most tied of {len(best)})"
    figure, grid = _panels(
        title, down=count, across=count, side=min(2.6, 3.4 / count**0.8), gap=0.15
    )
    for i, j in np.ndindex(count, count):
        axes = grid[i][j]
        if j > i:
            axes.set_visible(False)
            continue
        x, y = names[j], names[i + 1]
        dots = draws[x][:_DOTS], draws[y][:_DOTS]
        axes.plot(*dots, ".", color=BLUE, markersize=2, alpha=0.35, rasterized=True)
        axes.plot(best[x], best[y], "^", color=RED)
        axes.text(1, 1, f"{ties[x][y]:+.2f}", transform=axes.transAxes, ha="right", va="top")
        axes.locator_params(nbins=4 if count < 4 else 2)
        axes.tick_params(labelsize=8 if count < 4 else 7)
        axes.set(xlabel=symbols.figure(x), ylabel=symbols.figure(y))
        axes.label_outer()
    return figure
