"""The bifurcation diagram."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.lines import Line2D

from ensemble.display.figures import canvas
from ensemble.display.symbols import Symbols
from ensemble.errors import InputError, require

_CYCLE = "stable cycle"
_STYLES = {True: ("-", canvas.BLUE, "stable"), False: ("--", canvas.ORANGE, "unstable")}
_MARKERS = {"forward": "o", "backward": "s", "fold": "D", "hopf": "^"}
_LOG_RATIO = 100  # of the parameter's two ends, above which its axis is logarithmic


def write(
    root: Path,
    points: pd.DataFrame,
    branches: pd.DataFrame,
    parameter: str,
    show: str | None,
    notes: Sequence[str],
    against_r0: bool = False,
) -> None:
    """Write the diagram of `show` along the parameter, as threshold.png and threshold.pdf."""
    along = "R0" if against_r0 else "value"
    if branches[along].isna().all():
        raise InputError("This model has no R0 to draw its equilibria against.")
    names = list(branches.columns[4:])
    symbols = Symbols()
    if not show:
        show = "infected" if "infected" in names else names[0]
    show = require("state or definition", show, names)
    with canvas.styled():
        cyclic = branches["branch"].eq(_CYCLE).all()
        title = "Mean over the stable cycle" if cyclic else "Equilibria"
        figure, axes = canvas.figure_and_axes(title, height=3.8, right=1.3)
        marker = "." if cyclic else ""
        for _, branch in branches.groupby("branch"):
            x, y, stable = (branch[name].to_numpy() for name in (along, show, "stable"))
            turns = np.flatnonzero(stable[1:] != stable[:-1]) + 1
            for a, b in zip([0, *turns], [*turns, len(x)], strict=True):
                dash, colour, _ = _STYLES[bool(stable[a])]
                axes.plot(x[a : b + 1], y[a : b + 1], dash, color=colour, marker=marker)
        keys = [Line2D([], [], ls=d, color=c, label=text) for d, c, text in _STYLES.values()]
        if cyclic:
            style = {"color": canvas.RED, "linestyle": ":", "label": "$R_0 = 1$"}
            keys = [axes.axvline(x, ymin=0, ymax=1, **style) for x in points[along]][:1]
        else:
            values = branches["value"].to_numpy()[:, None]
            for kind, of_kind in points.groupby("kind"):
                on = branches[np.isclose(values, of_kind["value"], rtol=1e-9, atol=0).any(1)]
                keys += axes.plot(
                    on[along], on[show], _MARKERS[kind], color="black", markersize=4, label=kind
                )
        low, high = branches[along].min(), branches[along].max()
        varied = symbols.figure(parameter)
        axes.set(
            xlabel=f"$R_0$, as {varied} is varied" if against_r0 else varied,
            ylabel=symbols.figure(show),
            xscale="log" if 0 < _LOG_RATIO * low < high else "linear",
        )
        if keys:
            axes.legend(handles=keys, loc="upper left", bbox_to_anchor=(1, 1))
        canvas.save(figure, root / "threshold", notes)
