"""Stochastic runs at the baseline: some of them over their band, and how many are eliminated."""

import pandas as pd
from matplotlib.figure import Figure

from ensemble.display.figures import canvas
from ensemble.display.symbols import figure_text
from ensemble.sensitivity.method import Z


def runs(paths: pd.DataFrame, some: pd.DataFrame, label: str) -> Figure:
    """Of several scenarios, the last."""
    scenario = paths["scenario"].iloc[-1]
    paths, some = (rows[rows["scenario"] == scenario] for rows in (paths, some))
    under = f", with {figure_text(str(scenario))}" if scenario else ""
    title = f"{paths['runs'].iloc[0]:,} runs at the baseline{under}"
    figure, axes = canvas.figure_and_axes(title, right=1.4)
    for low, high, alpha, share in (("q025", "q975", 0.12, 95), ("q25", "q75", 0.25, 50)):
        ends, key = (paths[low], paths[high]), f"{share} % of runs"
        axes.fill_between(paths["time"], *ends, label=key, color=canvas.BLUE, alpha=alpha, lw=0)
    for k, (_, run) in enumerate(some.groupby("run")):
        key = "" if k else "some runs"
        axes.plot(run["time"], run["value"], color=canvas.BLUE, linewidth=0.6, label=key)
    axes.plot(paths["time"], paths["equations"], "--", color=canvas.RED, label="the equations")
    axes.set(xlabel="time", ylabel=label)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def elimination(paths: pd.DataFrame, label: str) -> Figure:
    """A line for each scenario, within its 95 % interval."""
    each = list(paths.groupby("scenario", sort=False))[: len(canvas.LINES)]
    names = [figure_text(str(name)) for name, _ in each]
    title = f"The chance of {label} {paths['condition'].iloc[0]}, at the baseline"
    right = 0.6 + canvas.label_width(names) if len(each) > 1 else 0.25
    figure, axes = canvas.figure_and_axes(title, right=right)
    lines = []
    for (_, rows), (colour, dash) in zip(each, canvas.LINES, strict=False):
        share, margin = 100 * rows["gone"], 100 * Z * rows["gone_error"]
        axes.fill_between(
            rows["time"], share - margin, share + margin, color=colour, alpha=0.2, linewidth=0
        )
        lines += axes.plot(rows["time"], share, dash, color=colour)
    axes.set(xlabel="time", ylabel="runs (%)", ylim=(-2, 102))
    if len(each) > 1:
        axes.legend(lines, names, loc="upper left", bbox_to_anchor=(1, 1))
    return figure
