"""A plan's controls over time, and the states with it and without."""

import functools
import math
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ensemble.display.figures import canvas
from ensemble.display.symbols import Symbols

_PANELS, _ACROSS = 12, 3  # states that are drawn, and how many of them go side by side


def figures(
    tables: Mapping[str, pd.DataFrame], symbols: Symbols
) -> dict[str, Callable[[], Figure]]:
    """What draws each kind of figure that these tables allow."""
    kinds: dict[str, Callable[[], Figure]] = {}
    if len(timed := tables["optimum"].dropna(subset="time")):
        kinds["controls"] = functools.partial(_controls, timed, symbols)
    if "optimum_course" in tables:
        kinds["states"] = functools.partial(_states, tables["optimum_course"], symbols)
    return kinds


def _controls(rows: pd.DataFrame, symbols: Symbols) -> Figure:
    each = list(rows.groupby("parameter", sort=False))
    title = "The best plan"
    if len(each) > len(canvas.LINES):
        title += f" (the first {len(canvas.LINES)} of {len(each)} controls)"
    labels = [symbols.figure(str(name)) for name, _ in each]
    figure, axes = canvas.figure_and_axes(title, right=canvas.label_width(labels) + 0.6)
    # Controls in different units would hide each other.
    sizes = np.array([own["value"].abs().max() for _, own in each])
    is_scaled = sizes.max() > 20 * sizes[sizes > 0].min(initial=np.inf) and sizes.max() > 1
    for (_, own), label, size, (colour, dash) in zip(
        each, labels, sizes, canvas.LINES, strict=False
    ):
        values = own["value"] / (size if is_scaled and size else 1)
        axes.plot(own["time"], values, dash, color=colour, label=label)
    axes.set(xlabel="time", ylabel="share of its largest value" if is_scaled else "value")
    axes.set_ylim(bottom=min(-0.02 * axes.get_ylim()[1], axes.get_ylim()[0]))
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def _states(rows: pd.DataFrame, symbols: Symbols) -> Figure:
    each = dict(list(rows.groupby("state", sort=False)))
    title = "With the plan (blue) and without (dashed)"
    if len(each) > _PANELS:
        title += f": the {_PANELS} of {len(each)} states that it changes most"
        most = sorted(each, key=lambda name: -_change(each[name]))[:_PANELS]
        each = {name: own for name, own in each.items() if name in most}
    across = min(len(each), _ACROSS) if len(each) != 4 else 2
    down = math.ceil(len(each) / across)
    height = 0.9 + 1.5 * max(down, 1.5)
    figure = canvas.sheet(title, 6.4, height)
    grid = figure.add_gridspec(
        down,
        across,
        left=0.1,
        right=0.98,
        top=1 - 0.6 / height,
        bottom=0.5 / height,
        wspace=0.45,
        hspace=0.55,
    )
    for k, (name, own) in enumerate(each.items()):
        axes = figure.add_subplot(grid[divmod(k, across)])
        axes.plot(own["time"], own["without"], "--", color=canvas.GREY)
        axes.plot(own["time"], own["value"], color=canvas.BLUE)
        axes.set_title(symbols.figure(str(name)), loc="left", size=9, pad=3)
        axes.tick_params(labelsize=7)
        if k + across >= len(each):
            axes.set_xlabel("time")
    return figure


def _change(rows: pd.DataFrame) -> float:
    """The most that the plan moves a state, as a share of its largest value."""
    size = rows[["value", "without"]].abs().max(axis=None)
    return float((rows["value"] - rows["without"]).abs().max() / size) if size > 0 else 0.0
