"""Dates and events on a figure's axis of time."""

import datetime
from collections.abc import Iterable

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes

from ensemble.display.symbols import figure_text
from ensemble.errors import shorten
from ensemble.model.layout.dates import LATEST_DATED

_NAMED = 12  # firings, up to which each is named; beyond, only an event's first


def mark(panels: Iterable[Axes], start: str | None, firings: dict[str, list[float]]) -> None:
    """On each panel that runs along time, show dates, and the baseline's events."""
    for axes in panels:
        if axes.get_xlabel() != "time":
            continue
        if start:
            _date(axes, datetime.datetime.fromisoformat(start))
        if firings and not axes.images:
            _events(axes, firings)


def _date(axes: Axes, start: datetime.datetime) -> None:
    def day(time: float) -> datetime.datetime:
        return start + datetime.timedelta(days=time)

    low, high = axes.get_xlim()
    if high > LATEST_DATED:
        return
    if axes.images:  # a heat map counts columns, and its labels are the times
        labels = [f"{day(float(x.get_text())):%Y-%m-%d}" for x in axes.get_xticklabels()]
        axes.set_xticks(axes.get_xticks(), labels, rotation=20, ha="right", size=7)
        axes.set_xlabel("")
    else:
        locator = dates.AutoDateLocator(minticks=3, maxticks=7)
        ticks = np.array(locator.tick_values(day(low), day(high)))
        labels = dates.ConciseDateFormatter(locator).format_ticks(list(ticks))
        axes.set_xticks(ticks - dates.date2num(start), labels)
        axes.set_xlim(low, high)
        axes.set_xlabel(f"date, from {start:%Y-%m-%d}")


def _events(axes: Axes, firings: dict[str, list[float]]) -> None:
    few = sum(map(len, firings.values())) <= _NAMED
    for name, times in firings.items():
        for k, time in enumerate(times):
            axes.axvline(time, color="#888888", linestyle=":", linewidth=0.7, zorder=0)
            if few or (not k and len(firings) <= _NAMED):
                along = axes.get_xaxis_transform()
                text = figure_text(shorten(name, 20))
                axes.annotate(
                    text,
                    (time, 0.99),
                    ha="right",
                    va="top",
                    color="#555555",
                    xycoords=along,
                    rotation=90,
                    size=7,
                )
    axes.set_xlabel(axes.get_xlabel() + " (dotted: events at the baseline)")
