"""Figures over time, over sample size, or over a parameter."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ensemble.display.figures import canvas
from ensemble.display.figures.canvas import BLUE, LINES, RED
from ensemble.display.symbols import Symbols, figure_text

_MOST = 8  # lines in one figure
_NEARLY_ALL = 0.9995  # the share of the draws from which it would be shown as 100.0%


def lines(rows: pd.DataFrame, x: str, y: str, title: str, axis: str, symbols: Symbols) -> Figure:
    """A line for each of the parameters that matter most, on average along x."""
    table = rows.pivot(index=x, columns="parameter", values=y)
    leaders = table.abs().mean().nlargest(_MOST).index
    if table.shape[1] > _MOST:
        title += f" (the largest {_MOST} of {table.shape[1]})"
    labels = [symbols.figure(name) for name in leaders]
    figure, axes = canvas.figure_and_axes(title, right=0.5 + canvas.label_width(labels))
    drawn = [
        axes.plot(table.index, table[name], dash, color=colour)[0]
        for name, (colour, dash) in zip(leaders, LINES, strict=False)
    ]
    axes.set(xlabel="base samples" if x == "samples" else x, ylabel=axis)
    if x == "samples":
        axes.set_xscale("log")
        axes.set_xticks(table.index, [f"{n:,}" for n in table.index])
        axes.minorticks_off()
    axes.legend(drawn, labels, loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def fan(summary: pd.DataFrame, local: pd.DataFrame, title: str) -> Figure:
    """The median and the bands of a series over the draws, with the baseline."""
    figure, axes = canvas.figure_and_axes(title, right=1.3)
    for low, high, alpha, label in (
        ("q025", "q975", 0.15, "95 % of draws"),
        ("q25", "q75", 0.35, "50 % of draws"),
    ):
        axes.fill_between(
            summary["time"],
            summary[low],
            summary[high],
            color=BLUE,
            alpha=alpha,
            label=label,
            linewidth=0,
        )
    axes.plot(summary["time"], summary["median"], color=BLUE, label="median")
    if len(local):
        baseline = local.drop_duplicates("time")
        axes.plot(baseline["time"], baseline["value"], "--", color=RED, label="baseline")
    axes.set_xlabel("time")
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def distribution(bins: pd.DataFrame, draws: int, label: str) -> Figure:
    """The histogram, without the two outer bins that hold the far tails."""
    width = bins["high"] - bins["low"]
    inner = bins[np.isclose(width, width.median(), rtol=1e-3, atol=0)] if len(bins) > 3 else bins
    share = inner["draws"].sum() / draws
    title = f"Distribution of {label}"
    if share < _NEARLY_ALL:
        title += f" ({share:.1%} of draws shown)"
    figure, axes = canvas.figure_and_axes(title, height=2.8)
    axes.stairs(inner["draws"], [*inner["low"], inner["high"].iloc[-1]], fill=True, color=BLUE)
    axes.set(xlabel=label, ylabel="draws")
    return figure


def sweep(
    table: pd.DataFrame, over: dict[str, bool], output: str, label: str, symbols: Symbols
) -> Figure:
    """A curve or a heat map, with the line where R0 is 1. `over` marks logarithmic axes."""
    names = list(over)
    figure, axes = canvas.figure_and_axes(label, height=4.2 if len(names) > 1 else 3.4)
    r0 = "R0" in table and table["R0"].min() < 1 < table["R0"].max()
    if len(names) == 1:
        x = table[names[0]].to_numpy()
        axes.plot(x, table[output], color=BLUE)
        excess = table["R0"].to_numpy() - 1 if r0 else np.zeros(1)
        for i in np.flatnonzero((excess[1:] * excess[:-1] <= 0) & (excess[1:] != excess[:-1])):
            axes.axvline(
                x[i] + (x[i + 1] - x[i]) * excess[i] / (excess[i] - excess[i + 1]),
                color=RED,
                linestyle="--",
            )
    else:
        grid = table.pivot(index=names[1], columns=names[0], values=output)
        mesh = axes.pcolormesh(grid.columns, grid.index, grid, cmap="viridis", rasterized=True)
        figure.colorbar(mesh, ax=axes, label=label)
        if r0 and min(grid.shape) > 1:
            level = table.pivot(index=names[1], columns=names[0], values="R0")
            axes.contour(grid.columns, grid.index, level, [1], colors=RED, linestyles="--")
    for axis, (name, log) in zip("xy", over.items(), strict=False):
        axes.set(
            **{
                f"{axis}label": symbols.figure(name.removeprefix("input:")),
                f"{axis}scale": "log" if log else "linear",
            }
        )
    if len(names) > 1:
        axes.set(xlim=grid.columns[[0, -1]], ylim=grid.index[[0, -1]])
    if r0:
        key = axes.plot([], [], "--", color=RED), ["$R_0 = 1$"]
        axes.legend(*key, loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0)
    return figure


def sweeps(
    scenarios: dict[str, pd.DataFrame],
    over: dict[str, bool],
    output: str,
    label: str,
    symbols: Symbols,
) -> Figure:
    """A curve for each scenario over one parameter. `over` marks it if its axis is logarithmic."""
    ((name, is_logarithmic),) = over.items()
    labels = [figure_text(scenario) for scenario in scenarios]
    figure, axes = canvas.figure_and_axes(label, right=0.5 + canvas.label_width(labels))
    drawn = [
        axes.plot(rows[name], rows[output], dash, color=colour)[0]
        for rows, (colour, dash) in zip(scenarios.values(), LINES, strict=False)
    ]
    axes.set(
        xlabel=symbols.figure(name.removeprefix("input:")),
        xscale="log" if is_logarithmic else "linear",
    )
    axes.legend(drawn, labels, loc="upper left", bbox_to_anchor=(1, 1))
    return figure
