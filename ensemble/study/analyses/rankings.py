"""The local ranking of the parameters beside the global one, and why they differ."""

import re
from collections.abc import Iterator, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from ensemble.display import ranking, saved_rows, tables
from ensemble.display.saved_rows import at_focus, has, part
from ensemble.display.sentences import Sentence, listed
from ensemble.display.tables import Shown, View
from ensemble.sensitivity import comparison
from ensemble.sensitivity.comparison import share_column
from ensemble.sensitivity.method import Response, Rows
from ensemble.storage.saved_result import Saved
from ensemble.study.analyses.analysis import Analysis, Cited, Drawing, Rank, Statement
from ensemble.study.analyses.indices import LEAST_WORTH, share_cell

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOVERS = 4  # that get a sentence
_BOTH_SIGNS = 0.05  # the least share of draws with each sign, for an effect to change sign
_MATTERS = 0.01  # the least share of the variance, for that to be worth a sentence
_TIED = "A span such as 3–5 is a tie: these draws cannot tell those ranks apart."
_NOT_VARIED = "A parameter without ranks is not varied on its own."
_METHOD = Cited(
    "Rankings are compared by Spearman's and the top-down correlation (Iman and Conover 1987).",
    ["Iman and Conover (1987). Technometrics 29, 351–357."],
)


def _with_notes(rows: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    notes = []
    if rows["global_place"].str.contains(r"\d–").any():
        notes.append(_TIED)
    unranked = rows["global_rank"].isna() & rows["local_rank"].isna()
    if (unranked & rows["local_index"].notna()).any():
        notes.append(_NOT_VARIED)
    if "information_rank" in rows and rows["information_rank"].isna().all():
        rows = rows.drop(columns="information_rank")
    return rows, notes


_COMPARISON = Shown(
    "comparison",
    "Local against global",
    columns="parameter local_index local_place S1 ST effect global_place information_rank cause",
    headings={
        "local_place": "local rank",
        "global_place": "global rank",
        "effect": "Shapley",
        "information_rank": "rank for the decision",
    },
    cell=share_cell,
    trim=_with_notes,
    is_main=True,
)
_AGREEMENT = Shown("agreement", "Rank agreement with the global ranking")


class Rankings(Analysis):
    """The comparison of the local indices with the first method that shares out the variance."""

    tables = _COMPARISON, _AGREEMENT
    working_order = 60

    def rows(self, response: Response, earlier: Mapping[str, Rows]) -> Iterator[Rows]:
        """The comparison, from the rows of both methods."""
        sharing = [method for method in self.evidence.methods if method.shares_variance]
        if sharing and "local" in earlier and "gradients" in response.solutions:
            shares = earlier[sharing[0].tables[0].name]
            yield from comparison.estimate(self.plan.space, response, earlier["local"], shares)

    @classmethod
    def opening(cls, result: Saved, output: str) -> Iterator[Statement]:
        """Why the rankings differ, told by the parameter that heads either, if it has a cause."""
        table = _compared(result, output)
        if not (has(table, "first") and has(table, "local_rank")):
            return
        movers = ranking.movers(table)
        if not len(movers):
            text = (
                "The local and the global ranking differ at most where parameters are close, or "
                "hardly matter."
            )
            yield Statement((text, []))
            return
        heads = [
            *ranking.worth_measuring(result, output).index[:1],
            *table["parameter"][table["local_rank"] == 1],
        ]
        heads_that_move = [movers[movers["parameter"] == name] for name in heads]
        row = next(pd.concat([*heads_that_move, movers]).itertuples())
        moves, why, _ = _move(row)
        one_heads_both = len(heads) > len(set(heads))
        lead = "Below the top, the" if one_heads_both else "The"
        text = (
            f"{lead} two rankings differ, because a target is judged by a small change at the "
            "baseline, and a measurement over the whole ranges: by its full share, "
            f"\0 {moves}, as {why}."
        )
        yield Statement((text, [row.parameter]))

    @classmethod
    def findings(cls, result: Saved, output: str) -> Iterator[Sentence]:
        """How well they agree, who moves and why, and whose effect changes sign."""
        table = _compared(result, output)
        if not len(table):
            return
        local_step = at_focus(result, "agreement", output).head(1)
        for row in local_step.dropna(subset="spearman").itertuples():
            text = (
                f"The local and global rankings correlate at {row.spearman:.2f} (Spearman), "
                f"and {row.top_down:.2f} when the top counts most."
            )
            yield text, []
        for row in ranking.movers(table).head(_MOVERS).itertuples():
            moves, why, shares = _move(row)
            yield f"\0 {moves}: {why}{shares}.", [row.parameter]
        rarer_sign = table[["share_positive", "share_negative"]].min(axis=1)
        both = table[(rarer_sign > _BOTH_SIGNS) & (table[share_column(table)] > _MATTERS)]
        if len(both):
            text = f"The effect changes sign within the ranges for {listed(len(both))}."
            yield text, list(both["parameter"])

    @classmethod
    def views(cls, result: Saved, output: str) -> Iterator[View]:
        """The comparison with its ties, which the saved table lacks."""
        if len(table := ranking.compared(result, output)):
            yield _COMPARISON.view(table, output)
        if len(table := part(result, "agreement", output)):
            yield _AGREEMENT.view(table, output)

    @classmethod
    def figures(cls, result: Saved, output: str) -> Iterator[Drawing]:
        """What to target beside what to measure."""
        rows = part(result, "comparison", output)
        if has(rows, "local_rank", "global_rank") and "time" not in rows:
            yield Drawing("comparison", partial(_figure, result, output), Rank.FIRST)

    @classmethod
    def how_it_was_done(cls, result: Saved) -> Iterator[Cited]:
        """The two correlations."""
        if "agreement" in result.tables:
            yield _METHOD


def _compared(result: Saved, output: str) -> pd.DataFrame:
    """The comparison as it is shown; of a series, at one time."""
    return saved_rows.at_one_time(result, ranking.compared(result, output), output)


def _move(row: Any) -> tuple[str, str, str]:
    """Of a row that has a cause: how it moves, why, and the shares that show it."""
    why, shares = re.split(r"(?= \(its share)", row.explanation.partition(": ")[2].rstrip("."))
    way = "rises" if row.local_rank > row.global_rank else "falls"
    start, end = row.local_place, row.global_place
    start = f"a tie for ranks {start}" if "–" in start else f"rank {start}"
    if "–" in end:
        end = f"a tie for {end}"
    # Folders that were saved earlier spell out shares that round to 0.
    shares = re.sub(r"\b0\.0\d %", "under 0.1 %", shares)
    return f"{way} from {start} to {end}", why, shares


def _figure(result: Saved, output: str) -> "Figure":
    from ensemble.display.figures import comparison as drawn

    symbols = tables.symbols_of(result)
    first_order = ranking.worth_measuring(result, output)
    table, local = ranking.compared(result, output), ranking.targets(result, output)
    effect = table["local_index"]
    if local["value"].iloc[0] < 0:  # then the index has the opposite sign to the effect
        effect = -effect
    return drawn.figure(
        table.assign(local_index=effect.mask(effect.abs() < ranking.ROUNDING, 0.0)),
        ranking.leaders(local, "index", most=1),
        list(first_order[first_order >= LEAST_WORTH].index[:1]),
        symbols.figure(output),
        symbols,
        tables.descriptions_of(result),
    )
