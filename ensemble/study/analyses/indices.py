"""What each sensitivity method finds: which parameter to target, and which to measure."""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
import pandas as pd

from ensemble.display import ranking, saved_rows, tables
from ensemble.display.saved_rows import at_focus, at_its_time, has, part
from ensemble.display.sentences import Sentence, listed
from ensemble.display.tables import Shown, number, plain_cell, three_decimals
from ensemble.sensitivity.comparison import percent
from ensemble.sensitivity.method import Measure, Response, Rows
from ensemble.sensitivity.methods import GLOBAL, TABLES
from ensemble.storage.saved_result import Saved
from ensemble.study.analyses.analysis import Analysis, Cited, Drawing, Rank, Statement

LEAST_WORTH = 0.05  # of the variance, for a parameter to be worth measuring alone
_VAGUE = 0.15  # the width of an interval, beyond which its ends are given in place of its middle
_NAMED = 4  # of several parameters that tie
_SHARES = "S1", "S2", "ST", "effect"  # the columns that are shares of the variance
_SHOWN_AS_0 = 5e-4
# The column by which each method ranks the parameters, by its table.
MEASURES = {table.name: table.measure for table in (TABLES["local"], *GLOBAL) if table.measure}


def share_cell(column: str, x: float) -> str:
    """A number in a table that holds shares of the variance, and their intervals."""
    if column in _SHARES and 0 < abs(x) < _SHOWN_AS_0:
        return "<0.001"
    return three_decimals(x) if column.startswith(_SHARES) else plain_cell(column, x)


def _shapley_cell(column: str, x: float) -> str:
    """The ends of a Shapley effect's interval are shares too."""
    return three_decimals(x) if column in ("low", "high") else share_cell(column, x)


class Indices(Analysis):
    """The tables of the methods. A new method needs nothing here."""

    tables = tuple(
        Shown(
            table.name,
            table.title,
            columns=table.columns,
            headings={"effect": "Shapley"},
            order=table.order,
            cell=_shapley_cell if table.name == "shapley" else share_cell,
            warns=table in GLOBAL,
        )
        for table in TABLES.values()
    )
    working_order = 50

    def rows(self, response: Response, earlier: Mapping[str, Rows]) -> Iterator[Rows]:
        """Each method's estimates."""
        for method in self.evidence.methods:
            yield from method.estimate(response)

    @classmethod
    def opening(cls, result: Saved, output: str) -> Iterator[Statement]:
        """What to target, and what matters over the ranges."""
        yield from map(Statement, _to_target(result, output))
        yield from map(Statement, over_the_ranges(result, output))

    @classmethod
    def in_brief(cls, result: Saved, output: str) -> Iterator[Sentence]:
        """What to target, and what to measure."""
        yield from _to_target(result, output)
        yield from _to_measure(result, output)

    @classmethod
    def findings(cls, result: Saved, output: str) -> Iterator[Sentence]:
        """The leaders by each method, and what to measure."""
        targets = ranking.targets(result, output)
        if names := ranking.leaders(targets, "index"):
            yield f"Locally it is most sensitive to {listed(len(names))}.", names
        yield from _together(result, at_focus(result, "local", output), targets)
        for table, measure in worded_measures():
            yield from _leaders(at_focus(result, table, output), measure)
        yield from _to_measure(result, output)

    @classmethod
    def figures(cls, result: Saved, output: str) -> Iterator[Drawing]:
        """Bars for each method, or lines for a series; and how Sobol's indices converge."""
        from ensemble.display.figures import bars, curves

        symbols = tables.symbols_of(result)
        label = symbols.figure(output)
        for name, measure in MEASURES.items():
            rows = part(result, name, output)
            if not has(rows, measure.column):
                continue
            column, title, axis = measure.column, f"{measure.title} of {label}", measure.axis
            if "time" in rows:
                draw = partial(curves.lines, rows, "time", column, title, axis, symbols)
            elif column == "ST":
                draw = partial(bars.variance, rows, title, symbols)
            else:
                draw = partial(bars.signed, rows, column, title, axis, symbols)
            yield Drawing(name, draw)
        rows = part(result, "convergence", output)
        if has(rows, "ST") and rows["samples"].nunique() > 1:
            title = f"Convergence: {label}"
            draw = partial(curves.lines, rows, "samples", "ST", title, "total index", symbols)
            yield Drawing("convergence", draw, Rank.LAST)

    @classmethod
    def how_it_was_done(cls, result: Saved) -> Iterator[Cited]:
        """Each method that was used."""
        for table in TABLES.values():
            if table.sentence and table.name in result.tables:
                yield Cited(table.sentence, [table.reference])


def worded_measures() -> Iterator[tuple[str, Measure]]:
    """The table and the measure of each global method that gets a sentence on its leaders."""
    for table in GLOBAL:
        if table.measure and table.measure.name:
            yield table.name, table.measure


def over_the_ranges(result: Saved, output: str) -> list[Sentence]:
    """The sentence on what to measure or, failing that, on what the output depends on most."""
    return list(_to_measure(result, output)) or list(_depends_most(result, output))


def _to_target(result: Saved, output: str) -> Iterator[Sentence]:
    """By the local index. A parameter is moved the way that lowers the output."""
    rows = ranking.targets(result, output)
    names = ranking.leaders(rows, "index", most=1)
    if not names:
        return
    rows = rows.set_index("parameter").loc[names[:_NAMED]]
    effect = f"lowers \0 by about {number(abs(rows['index'].iloc[0]), 2)} %"
    ways = ["less" if x > 0 else "more" for x in rows["index"] * rows["value"]]
    if len(names) == 1:
        text = f"The parameter to target is \0: 1 % {ways[0]} of it {effect}."
    else:
        rows = rows.iloc[np.argsort(ways, kind="stable")]
        moves = (f"1 % {way} of {listed(ways.count(way), 'or')}" for way in sorted(set(ways)))
        count = f"{len(names):,} parameters" if len(names) > _NAMED else "Several parameters"
        text = f"{count} tie as the one to target: {', or '.join(moves)}, {effect}."
    yield text, [*rows.index, at_its_time(result, output)]


def _to_measure(result: Saved, output: str) -> Iterator[Sentence]:
    """By the first-order index: the share of the variance that knowing a parameter would remove."""
    first_order = ranking.worth_measuring(result, output)
    if not len(first_order):
        return
    if first_order.iloc[0] < LEAST_WORTH:
        text = (
            "No one parameter is shown to be worth measuring: none has 5 % of the variance alone."
        )
        yield text, []
        return
    best, *rivals = first_order.index[:_NAMED]
    rows = saved_rows.at_one_time(result, ranking.shares(result, output), output)
    top = rows[rows["parameter"] == best].iloc[0]
    share = f"about {percent(min(first_order.iloc[0], 0.99), 0)}"
    if top.get("S1_high", 0) - top.get("S1_low", 0) > _VAGUE:
        share = f"from {100 * max(top['S1_low'], 0):.0f} to {percent(min(top['S1_high'], 1), 0)}"
    text = f"Most worth measuring next is \0: knowing it exactly would remove {share}"
    text += " of the variance"
    if rivals:
        text += f", though {listed(len(rivals), 'or')} may do as much"
    yield f"{text}.", [best, *rivals]


def _depends_most(result: Saved, output: str) -> Iterator[Sentence]:
    """By the first global method, where none gives first-order indices."""
    for table, measure in worded_measures():
        names = ranking.leaders(at_focus(result, table, output), measure.column, most=2)[:_NAMED]
        if names:
            text = f"Over the ranges it depends most on {listed(len(names))}, by {measure.name}."
            yield text, names
            return


def _leaders(rows: pd.DataFrame, measure: Measure) -> Iterator[Sentence]:
    rows, opening = ranking.without_chance(rows), f"Over the ranges, by {measure.name},"
    if names := ranking.leaders(rows, measure.column):
        lead = "the leader is" if len(names) == 1 else "the leaders are"
        size, named = rows[measure.column].abs(), rows["parameter"].isin(names)
        if size[~named].max() > size[named].min():
            lead = f"of the effects that these draws can tell from 0, {lead}"
        yield f"{opening} {lead} {listed(len(names))}.", names
    elif len(rows) and rows[measure.column].notna().all():
        yield f"{opening} no parameter has an effect that these draws can tell from 0.", []


def _together(result: Saved, local: pd.DataFrame, ranked: pd.DataFrame) -> Iterator[Sentence]:
    """A joint factor that would lead, were it ranked: told by the parameters that it scales."""
    for row in local.drop(ranked.index).itertuples():
        scaled = result.manifest["model"]["joint"][row.parameter]["scales"]
        if abs(row.index) > ranked["index"].abs().max() and not isinstance(scaled, str):
            yield (
                f"Scaling {listed(len(scaled))} together has an index of {number(row.index)}.",
                scaled,
            )
