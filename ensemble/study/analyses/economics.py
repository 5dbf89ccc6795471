"""Costs beside what they buy: what to fund, how sure that is, and what to measure first."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from ensemble.display import tables
from ensemble.display.decision import Decision, whole_country
from ensemble.display.money import Units, amount
from ensemble.display.sentences import Sentence
from ensemble.display.tables import Shown, View
from ensemble.formats.tables.district_table import ALL, NAME
from ensemble.sensitivity.comparison import percent
from ensemble.storage.saved_result import Saved
from ensemble.study import decision, stakes
from ensemble.study.analyses.analysis import Analysis, Cited, Drawing, Rank, Statement

_SHARES = "best", "chosen", "overrun", "changes_choice"
MONEY = [
    "cost",
    "extra_cost",
    "acer",
    "icer",
    "net_benefit",
    "expected_loss",
    "budget",
    "value",
    "low",
    "high",
]
_LISTED = 20  # strategies, beyond which only the frontier is shown
_IDLE = 3  # parameters that are worth nothing, beyond which they are only counted
_DISTRICTS = 30  # of a plan


def _cell(column: str, x: float) -> str:
    return percent(x) if column in _SHARES and np.isfinite(x) else amount(x)


def _some_strategies(rows: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    if len(rows) <= _LISTED:
        return rows, []
    shown = (rows["standing"] == "frontier") | (rows.index == rows.index[0])
    return rows[shown], ["Only the frontier is shown; economics.csv has every strategy."]


def _some_districts(rows: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    if len(rows) <= _DISTRICTS:
        return rows, []
    note = f"Only the {_DISTRICTS} dearest districts are shown; allocation.csv has them all."
    return rows.nlargest(_DISTRICTS, "cost"), [note]


def _worth_something(rows: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    idle = (rows["high"] == 0) & (rows["parameter"] != ALL)
    if idle.sum() <= _IDLE:
        return rows, []
    return rows[~idle], [f"The other {idle.sum():,} showed no value on their own."]


_ALLOCATION = Shown(
    "allocation",
    "The plan",
    by_output=False,
    headings={"chosen": "holds in"},
    cell=_cell,
    trim=_some_districts,
    is_main=True,
)
_BY_BUDGET = Shown(
    "by_budget",
    "What a further sum would buy",
    by_output=False,
    columns="budget cost averted further icer",
    headings={"further": "more than now", "icer": "for each"},
    cell=_cell,
    is_main=True,
)
_STRATEGIES = Shown(
    "economics",
    "The strategies",
    by_output=False,
    columns="strategy cost burden averted acer icer standing net_benefit best why",
    headings={"acer": "ACER", "icer": "ICER", "best": "best in", "why": ""},
    cell=_cell,
    trim=_some_strategies,
    is_main=True,
)
_INFORMATION = Shown(
    "information",
    "What is worth measuring",
    by_output=False,
    columns="parameter value low high changes_choice",
    headings={"changes_choice": "changes the choice in"},
    trim=_worth_something,
    cell=_cell,
    is_main=True,
)
_VALUE_OF_INFORMATION = Cited(
    "The value of partial perfect information comes from regressing net benefit on each parameter "
    "(Strong et al. 2014), with intervals from random halves of the draws.",
    ["Strong, Oakley and Brennan (2014). Medical Decision Making 34, 311–326."],
)
_HIGHS = Cited(
    "The budget was allocated as a multiple-choice knapsack, by HiGHS (Huangfu and Hall 2018).",
    ["Huangfu and Hall (2018). Mathematical Programming Computation 10, 119–142."],
)


class CostEffectiveness(Analysis):
    """With districts, its tables are made by `study/country.py`, once all are finished."""

    tables = (
        _ALLOCATION,
        _BY_BUDGET,
        _STRATEGIES,
        _INFORMATION,
        Shown("acceptability", by_output=False),
        Shown("plane", by_output=False),
    )
    working_order = 70

    def whole(self, earlier: Mapping[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
        """The decision's tables, and the comparison with its third ranking."""
        keys, draws = self.plan.experiment.economics, self.evidence.draws
        if keys is None or draws.is_a_district:
            return {}
        at_stake = stakes.gathered(self.plan, [(ALL, draws.stores)])
        made = decision.tables(at_stake, keys, districts=None, seed=self.plan.experiment.seed)
        return made | decision.with_third_ranking({**earlier, **made}, keys)

    @classmethod
    def decision(cls, result: Saved) -> Iterator[Statement]:
        """What to fund, how sure that is, and what to measure first."""
        if "economics" in result.tables:
            words = Decision(result)
            kind = "plane"
            if words.budget is not None:
                kind = "by_budget"
            if words.has_districts and len(words.plan):
                kind = "plan"
            yield from (Statement(text, figure=("", kind)) for text in words.sentences())

    @classmethod
    def findings(cls, result: Saved, output: str) -> Iterator[Sentence]:
        """For the whole study: why what is worth measuring is not what moves the output most."""
        if not output and "information" in result.tables:
            yield from Decision(result).why_the_rankings_differ()

    @classmethod
    def views(cls, result: Saved, output: str) -> Iterator[View]:
        """Its tables, with the user's units in their headings."""
        if output or "economics" not in result.tables:
            return
        words = Decision(result)
        if words.has_districts and len(words.plan):
            yield _view(_ALLOCATION, result.tables["allocation"], words.units)
        if "by_budget" in result.tables:
            yield _view(_BY_BUDGET, _further_sums(result.tables["by_budget"], words), words.units)
        if len(rows := whole_country(result).drop(columns=NAME, errors="ignore")):
            shown = _STRATEGIES
            if words.has_districts:
                shown = replace(shown, title="The strategies, if every district had the same")
            if words.units.is_benefit:
                rows = rows.assign(burden=rows["benefit"])
            yield _view(shown, rows, words.units)
        if "information" in result.tables:
            rows = result.tables["information"]
            note = (
                f"Each value is for a threshold of {words.units.money(rows['threshold'].iloc[0])}"
                f"{_why_that_threshold(words)}, and has a 95 % interval"
            )
            yield _view(_INFORMATION, rows.assign(note=note), words.units)

    @classmethod
    def figures(cls, result: Saved, output: str) -> Iterator[Drawing]:
        """The plan, the budget, the plane, the curves, and the value of information."""
        if output or "plane" not in result.tables:
            return
        from ensemble.display.figures import decision as drawn

        saved, words = result.tables, Decision(result)
        units, threshold = words.units.for_figures(), words.threshold
        if words.has_districts and len(words.plan):
            yield Drawing("plan", partial(drawn.plan, words.plan, units), Rank.FIRST)
        if "by_budget" in saved:
            budgets = saved["by_budget"], words.budget
            yield Drawing("by_budget", partial(drawn.by_budget, *budgets, units))
        points = whole_country(result), saved["plane"]
        yield Drawing("plane", partial(drawn.plane, *points, threshold, units))
        if "acceptability" in saved:
            curves = saved["acceptability"]
            yield Drawing("acceptability", partial(drawn.acceptability, curves, threshold, units))
            worth = _worth_something(saved["information"])[0], units, tables.symbols_of(result)
            if (saved["information"]["value"] > 0).any():
                yield Drawing("information", partial(drawn.information, *worth))

    @classmethod
    def how_it_was_done(cls, result: Saved) -> Iterator[Cited]:
        """What the figures are means of, and the methods for information and for a budget."""
        if "economics" not in result.tables:
            return
        words = Decision(result)
        cost = result.manifest["experiment"]["economics"]["cost"]
        yield Cited(
            f"The strategies were weighed by the means of {cost} and {words.outcome} over the "
            "draws in which all of them have both, and each ratio is a ratio of means."
        )
        if "by_budget" in result.tables:
            yield _HIGHS
        if "information" in result.tables:
            yield _VALUE_OF_INFORMATION


def _view(shown: Shown, rows: pd.DataFrame, units: Units) -> View:
    """The rows without their empty columns, under headings that have the units."""
    headings = {**shown.headings, "burden": units.of_burden, "averted": units.averted}
    for column in MONEY:
        headings[column] = units.in_money(headings.get(column, column.replace("_", " ")))
    is_empty = (rows.isna() | rows.eq("")).all()
    return replace(shown, headings=headings).view(rows.loc[:, ~is_empty])


def _further_sums(rows: pd.DataFrame, words: Decision) -> pd.DataFrame:
    """The budget or else the least that will do, some larger ones, and the most that helps."""
    larger = rows[rows["budget"] >= words.budget]
    is_round = larger["budget"].isin(words.budget * np.array(decision.FURTHER))
    ends = larger.index[0], larger["averted"].idxmax()
    return larger[is_round | larger.index.isin(ends)].drop_duplicates("averted")


def _why_that_threshold(words: Decision) -> str:
    if words.threshold is not None:
        return ""
    if words.rows["icer"].isna().all() and not len(words.plan):
        return ", for want of a given one"
    return ", where the choice is hardest" if words.budget is None else ", which the budget implies"
