"""The figures of a decision: the plane, the acceptability curves, the budget and the plan."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from ensemble.display import money
from ensemble.display.figures import bars, canvas
from ensemble.display.figures.canvas import BLUE, GREY, RED
from ensemble.display.money import Units
from ensemble.display.symbols import Symbols, figure_text
from ensemble.errors import shorten

_COLOURS = [colour for colour, dash in canvas.LINES if dash == "-"]
_MARKERS = "osD^vP"
_NAMED = 10  # strategies in a legend
_DISTRICTS = 25  # up to which a plan has a row for each
_SEEN = 0.02  # the least share of draws for which a strategy gets a curve
_LONGEST = 28  # characters of a name


def _name(text: str) -> str:
    return figure_text(shorten(text, _LONGEST))


def _mix(name: str) -> str:
    """A strategy's name, with a long mix on two lines, since mixes differ only at their ends."""
    breaks = [k for k, letter in enumerate(name) if letter == "+"]
    if len(name) <= _LONGEST or not breaks:
        return _name(name)
    middle = min(breaks, key=lambda k: abs(2 * k - len(name)))
    return f"{_name(name[:middle])}\n{_name(name[middle:])}"


def _in_full(*axes: Axis) -> None:
    for axis in axes:
        axis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5, 10]))
        axis.set_major_formatter(ticker.FuncFormatter(lambda x, _: money.tick(x)))


def _with_legend(title: str, names: list[str], left: float = 1.05) -> tuple[Figure, Axes]:
    lines = [line for name in names for line in _mix(name).splitlines()]
    room = canvas.label_width(lines) * 0.85 + 0.35
    return canvas.figure_and_axes(title, height=3.6, left=left, right=max(room, 1.1))


def _legend(axes: Axes) -> None:
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), handlelength=1.6, borderaxespad=0.3)


def plane(rows: pd.DataFrame, draws: pd.DataFrame, threshold: float | None, units: Units) -> Figure:
    """Each strategy's mean and some of its draws, with the frontier."""
    reference = rows["strategy"].iloc[0]
    frontier = rows[rows["standing"] == "frontier"].sort_values("extra_cost")
    named = rows if len(rows) <= len(_COLOURS) else frontier.head(_NAMED)
    figure, axes = _with_legend("What each strategy costs and does", list(named["strategy"]))
    for k, row in enumerate(named.to_dict("records")):
        colour, cloud = _COLOURS[k % len(_COLOURS)], draws[draws["strategy"] == row["strategy"]]
        axes.plot(cloud["averted"], cloud["extra_cost"], ".", color=colour, alpha=0.25, ms=3, mew=0)
        mean: dict[str, Any] = {
            "marker": _MARKERS[k // len(_COLOURS)],
            "mec": "black",
            "ls": "",
            "zorder": 3,
        }
        axes.plot(
            row["averted"], row["extra_cost"], color=colour, label=_mix(row["strategy"]), **mean
        )
    if len(others := rows.drop(named.index)):
        axes.plot(others["averted"], others["extra_cost"], "x", color=GREY, ms=4, label="others")
    axes.plot(frontier["averted"], frontier["extra_cost"], color="black", lw=1, label="frontier")
    if threshold is not None:
        chosen = rows[rows["choice"] != ""].iloc[0]
        axes.set(xlim=axes.get_xlim(), ylim=axes.get_ylim())
        point = chosen["averted"], chosen["extra_cost"]
        axes.axline(point, slope=threshold, color=GREY, ls="--", lw=1, label="threshold")
    axes.set_xlabel(f"{units.of_burden} {units.averted}, against {_name(reference)}")
    axes.set_ylabel(units.in_money("extra cost"))
    _in_full(axes.xaxis, axes.yaxis)
    _legend(axes)
    return figure


def acceptability(rows: pd.DataFrame, threshold: float | None, units: Units) -> Figure:
    """The share of draws in which each strategy is best, over thresholds."""
    rows = rows[rows["threshold"] > 0]  # since its axis is logarithmic
    peaks = rows.groupby("strategy", sort=False)["best"].max()
    chosen = rows[rows["choice"] != ""]
    seen = peaks[(peaks >= _SEEN) | peaks.index.isin(chosen["strategy"])].nlargest(_NAMED)
    # Few strategies keep the colours that they have in the plane.
    names = list(
        peaks.index if len(peaks) <= len(_COLOURS) else peaks.index.intersection(seen.index)
    )
    figure, axes = _with_legend(
        "How often each strategy is the best", [*names, "best on average"], 0.7
    )
    for name, (colour, dash) in zip(names, canvas.LINES, strict=False):
        own = rows[rows["strategy"] == name]
        axes.plot(own["threshold"], 100 * own["best"], dash, color=colour, label=_mix(name))
    style: dict[str, Any] = {
        "color": "black",
        "ms": 2.5,
        "ls": "",
        "marker": "o",
        "label": "best on average",
    }
    axes.plot(chosen["threshold"], 100 * chosen["best"], **style)
    if threshold:
        axes.axvline(threshold, color=GREY, ls="--", lw=1, label="threshold")
    label = units.in_money(f"threshold: what {units.of_burden} {units.averted} are worth, each")
    axes.set(xscale="log", xlabel=label, ylabel="draws (%)", ylim=(-2, 102))
    axes.xaxis.set_major_formatter(ticker.FuncFormatter(lambda x, _: money.tick(x)))
    axes.xaxis.set_minor_formatter(ticker.NullFormatter())
    _legend(axes)
    return figure


def by_budget(rows: pd.DataFrame, budget: float, units: Units) -> Figure:
    """The burden that the best plan leaves, against the budget."""
    figure, axes = canvas.figure_and_axes("What each budget buys", left=1.05, right=0.45)
    left = -rows["burden"] if units.is_benefit else rows["burden"]
    axes.plot(rows["cost"], left, ".", color=BLUE, label="the best plan, at each budget tried")
    axes.step(
        [*rows["cost"], rows["budget"].max()],
        [*left, left.iloc[-1]],
        where="post",
        color=BLUE,
        lw=1,
    )
    axes.axvline(budget, color=RED, ls="--", lw=1, label=f"the budget, {units.money(budget)}")
    axes.set(xlabel=units.in_money("budget"), ylabel=units.of_burden)
    axes.set_ylim(bottom=min(0, axes.get_ylim()[0]))
    _in_full(axes.xaxis, axes.yaxis)
    axes.legend()
    return figure


def plan(rows: pd.DataFrame, units: Units) -> Figure:
    """What each district gets and spends; with many districts, how many get each strategy."""
    if len(rows) > _DISTRICTS:
        groups = rows.groupby("strategy")
        rows = groups.agg(cost=("cost", "sum"), chosen=("chosen", "mean"), count=("cost", "size"))
        title = "The plan, by strategy"
        if len(rows) > bars.MOST:
            title += f" (the dearest {bars.MOST} of {len(rows)})"
        rows = rows.nlargest(bars.MOST, "cost")
        labels = [figure_text(shorten(name, 2 * _LONGEST)) for name in rows.index]
        texts = [f"{n:,} district{'s' if n > 1 else ''}" for n in rows["count"]]
    else:
        title, labels = "The plan, by district", list(map(_name, rows["district"]))
        texts = [figure_text(shorten(name, 2 * _LONGEST)) for name in rows["strategy"]]
    for k, share in enumerate(rows["chosen"]):
        if np.isfinite(share):
            texts[k] += f", holds in {100 * share:.0f} %"
    room = canvas.label_width(texts) * 0.9
    figure, axes = bars.with_rows(labels, title, units.in_money("cost"), right=room)
    axes.barh(range(len(rows)), rows["cost"], color=BLUE, height=0.65)
    for k, (text, cost) in enumerate(zip(texts, rows["cost"], strict=True)):
        axes.annotate(
            text, (max(cost, 0), k), (4, 0), textcoords="offset points", va="center", size=8
        )
    _in_full(axes.xaxis)
    axes.xaxis.set_major_locator(ticker.MaxNLocator(3, steps=[1, 2, 5, 10]))
    return figure


def information(rows: pd.DataFrame, units: Units, symbols: Symbols) -> Figure:
    """What it is worth to know everything, and then each parameter."""
    rows = rows.head(bars.MOST)
    labels = ["everything", *map(symbols.figure, rows["parameter"].iloc[1:])]
    axis = units.in_money("value of knowing it")
    figure, axes = bars.with_rows(labels, "What is worth measuring", axis, right=0.45)
    axes.barh(range(len(rows)), rows["value"], color=[GREY] + [BLUE] * (len(rows) - 1))
    axes.hlines(range(len(rows)), rows["low"], rows["high"], color="black", linewidth=1)
    _in_full(axes.xaxis)
    return figure
