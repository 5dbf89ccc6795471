"""States over time, for one draw or for many."""

import itertools
import warnings
from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from ensemble.display.figures import canvas, fonts, timeline
from ensemble.display.symbols import Symbols
from ensemble.errors import InputError

_SOME = 5  # stochastic runs that are drawn


def figure(
    times: np.ndarray,
    paths: Mapping[str, np.ndarray],
    start: str | None,
    given: Axes | None,
    equations: Mapping[str, np.ndarray] | None = None,
) -> Figure:
    """A line for each of the `paths` [draw, time]: their median, within bands of the draws.

    They are stochastic runs if they come with the paths of the `equations`.
    """
    count = len(next(iter(paths.values()))) if paths else 0
    if not count:
        raise InputError("There is nothing to draw: give a state, and at least one draw.")
    labels = list(map(Symbols().figure, paths))
    title = f"The median, with 50 and 95 % of {count:,} draws" if count > 1 else ""
    if equations is not None:
        title = title.replace("draws", "runs") + ("; dotted, the equations" if equations else "")
    gaps = int(np.any([np.isnan(x).any(1) for x in paths.values()], axis=0).sum())
    if gaps:
        title += f" ({gaps:,} left out from where they have no value)"
    with canvas.styled(given), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "All-NaN")
        right = 0.6 + canvas.label_width(labels) if len(labels) > 1 else 0.25
        drawn, axes = canvas.figure_and_axes(title.strip(), right=right)
        # A second call on the same axes goes on to the next colours.
        styles = itertools.islice(itertools.cycle(canvas.LINES), len(axes.lines), None)
        for label, values, (colour, dash) in zip(labels, paths.values(), styles, strict=False):
            low, lower, median, upper, high = np.nanquantile(
                values, [0.025, 0.25, 0.5, 0.75, 0.975], axis=0
            )
            if count > 1:
                axes.fill_between(times, low, high, color=colour, alpha=0.15, linewidth=0)
                axes.fill_between(times, lower, upper, color=colour, alpha=0.3, linewidth=0)
            axes.plot(times, median, dash, color=colour, label=label)
        if equations is not None:
            for line, (name, values) in zip(axes.lines[-len(paths) :], paths.items(), strict=True):
                some = values[:: max(1, count // _SOME)][:_SOME]
                thin = [np.column_stack([times, run]) for run in some]
                axes.add_collection(LineCollection(thin, colors=line.get_color(), linewidths=0.4))
                if name in equations:
                    smooth = [np.column_stack([times, np.nanmedian(equations[name], 0)])]
                    axes.add_collection(LineCollection(smooth, colors="black", linestyles=":"))
            axes.autoscale_view()
        axes.set(xlabel="time", ylabel=labels[0] if len(axes.lines) == 1 else "")
        if len(axes.lines) > 1:
            if given:
                axes.legend()
            else:
                axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
        timeline.mark([axes], start, firings={})
        fonts.apply(drawn)
    return drawn
