"""How exact a study's total indices are, against how exact they were asked to be."""

from collections.abc import Mapping

import pandas as pd

from ensemble.errors import shorten
from ensemble.sensitivity.methods.sobol import half_widths, too_few
from ensemble.storage.manifest import Manifest, samples_of


def reached(manifest: Manifest, tables: Mapping[str, pd.DataFrame]) -> str:
    """The sentence on the width of the intervals, if the study has total indices."""
    if not len(widths := half_widths(tables).dropna()):
        return ""
    text = (
        f"With {samples_of(manifest):,} base samples, the 95 % interval of each total index is "
        f"within ±{widths.max():.3f}."
    )
    wanted = manifest["experiment"].get("precision")
    return text + (f" The study asked for ±{wanted:g}." if wanted else "")


def shortfalls(manifest: Manifest, tables: Mapping[str, pd.DataFrame]) -> list[str]:
    """The notices on a precision that was asked for and not met."""
    if not (wanted := manifest["experiment"].get("precision")):
        return []
    widths, count = half_widths(tables), samples_of(manifest)
    notices = []
    if len(wide := widths[widths > wanted]):
        advice = "Raise `max_samples`, and run it again to go on."
        if 2 * count <= manifest["experiment"]["max_samples"]:
            advice = "Twice as many would not fit this machine."
        notices.append(
            f"The precision of ±{wanted:g} is not met for {shorten(', '.join(wide.index))}: "
            f"{count:,} samples give ±{wide.max():.3f}. {advice}"
        )
    elif too_few(tables, count, wanted):
        notices.append(
            f"The precision of ±{wanted:g} is not met for sure: {count:,} samples are too few for "
            "the intervals to be believed. Raise `max_samples`."
        )
    if len(none := widths[widths.isna()]):
        notices.append(
            f"The precision of ±{wanted:g} is not met for {shorten(', '.join(none.index))}, which "
            "has no total indices."
        )
    return notices
