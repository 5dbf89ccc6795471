"""What an output is: at the baseline, over the draws, and where it has no plain value."""

import re
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import pandas as pd

from ensemble.display import saved_rows, tables
from ensemble.display.saved_rows import at_focus, at_its_time, has, part
from ensemble.display.sentences import Sentence
from ensemble.display.tables import Shown, number
from ensemble.sensitivity import summary_statistics
from ensemble.sensitivity.comparison import percent
from ensemble.sensitivity.method import CONDITION, Response, Rows
from ensemble.storage.saved_result import Saved
from ensemble.study.analyses.analysis import Analysis, Drawing, Rank

_ALMOST_0 = 1e-9  # of the upper end of an interval
_ROUNDING = 1e-4  # of an output's size: a spread below it is that of an output at its target


class OutputSpread(Analysis):
    """The distribution of each output over the main sample."""

    tables = (
        Shown(
            "summary",
            "The output over all draws",
            columns="mean sd q025 median q975 draws zeros undefined failed",
        ),
        Shown("distribution"),
        Shown("problems", "Draws without a plain result"),
    )
    working_order = 20

    def rows(self, response: Response, earlier: Mapping[str, Rows]) -> Iterator[Rows]:
        """The problems of every job, and the statistics of the main sample."""
        yield from summary_statistics.problems(response)
        if "draws" in response.solutions:
            yield from summary_statistics.summarise(response)

    @classmethod
    def in_brief(cls, result: Saved, output: str) -> Iterator[Sentence]:
        """Its value and its interval, in one sentence. A mean of runs is told with its error."""
        if len(part(result, "chance", output)):
            return
        value, summary = _at_baseline(result, output), _over_the_draws(result, output)
        name, fitted = at_its_time(result, output), "fit" in result.tables
        if summary and re.search(CONDITION, output):
            yield _how_often(summary, name)
            return
        clauses = []  # each says where, and what it is there
        if value is not None:
            where = "at the best fit to the data" if fitted else "at the baseline"
            clauses.append((where, f"is {number(value)}"))
        if summary:
            draws = "the posterior" if fitted else "the parameter draws"
            if _valued(summary) < summary.draws:
                draws = f"the {_valued(summary):,} of {summary.draws:,} draws that have a value"
            clauses.append((f"in 95 % of {draws}", _interval(summary)))
        if clauses:
            (where, what), *others = clauses
            rest = "".join(f"; {there} it {that}" for there, that in others)
            yield f"{where[0].upper()}{where[1:]}, \0 {what}{rest}.", [name]

    @classmethod
    def findings(cls, result: Saved, output: str) -> Iterator[Sentence]:
        """Its value and its spread, in full."""
        if (time := saved_rows.time_in_focus(result, output)) is not None:
            yield f"These findings are for time {time:g}.", []
        if len(part(result, "chance", output)):
            return
        if (value := _at_baseline(result, output)) is not None:
            text = f"At the baseline it is {number(value, 5)}."
            if value < 0:
                text += " As that is negative, a local index has the opposite sign to the effect."
            yield text, []
        if summary := _over_the_draws(result, output):
            if re.search(CONDITION, output) and not output.startswith("averted"):
                yield _how_often(summary, output)
            else:
                yield _in_full(summary), []

    @classmethod
    def figures(cls, result: Saved, output: str) -> Iterator[Drawing]:
        """Bands over time for a series, and otherwise a histogram."""
        from ensemble.display.figures import curves

        summary, bins = part(result, "summary", output), part(result, "distribution", output)
        label = tables.symbols_of(result).figure(output)
        if has(summary, "median") and "time" in summary:
            baseline = part(result, "local", output)
            yield Drawing("fan", partial(curves.fan, summary, baseline, label), Rank.FIRST)
        if has(bins, "draws"):
            low, high = summary["min"].iloc[0], summary["max"].iloc[0]
            if high - low > _ROUNDING * max(abs(low), abs(high)):
                draws = summary["draws"].iloc[0]
                yield Drawing("distribution", partial(curves.distribution, bins, draws, label))


def _at_baseline(result: Saved, output: str) -> float | None:
    local = at_focus(result, "local", output)
    return float(local["value"].iloc[0]) if has(local.head(1), "value") else None


def _over_the_draws(result: Saved, output: str) -> Any:
    """The output's row of the summary, or None if no draw gives it a value."""
    summary = at_focus(result, "summary", output)
    return next(summary.itertuples()) if has(summary, "mean") else None


def _valued(summary: Any) -> int:
    return int(summary.draws - summary.undefined - summary.failed)


def _interval(summary: Any) -> str:
    low, high = number(summary.q025), number(summary.q975)
    if 0 < summary.q025 < _ALMOST_0 * summary.q975:
        low = "almost 0"
    text = f"is {low}" if low == high else f"lies between {low} and {high}"
    if 0 < summary.share_above_1 < 1:
        text += f", and in {percent(summary.share_above_1, 0)} it is above 1"
    return text


def _in_full(summary: Any) -> str:
    valued = _valued(summary)
    over = f"{summary.draws:,} draws"
    if valued < summary.draws:
        over = f"the {valued:,} of {over} that have a value,"
    text = f"Over {over} its mean is {number(summary.mean)}, "
    text += f"and 95 % lie from {number(summary.q025)} to {number(summary.q975)}."
    if pd.notna(summary.share_above_1):
        text += f" It is above 1 in {percent(summary.share_above_1)} of them."
    if summary.zeros:
        text += f" It is 0 in {summary.zeros:,} draws ({percent(summary.zeros / valued)})."
    return text


def _how_often(summary: Any, name: str) -> Sentence:
    """The sentence on a condition, which must not be read as the chance of an event."""
    lacking = " that have a value" if summary.undefined or summary.failed else ""
    return (
        f"The condition \0 holds in {percent(summary.mean)} of the draws{lacking}. That "
        "is a share of parameter draws, not the chance of an event: for that, give `runs`.",
        [name],
    )
