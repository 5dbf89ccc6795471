"""What a study found of each output, in sentences."""

import functools
import re
from collections.abc import Iterator
from typing import Any

import pandas as pd

from ensemble.display import ranking, saved_rows
from ensemble.display.sentences import Sentence, listed, unnamed
from ensemble.display.tables import change, number
from ensemble.sensitivity.comparison import percent, ranks, share_column
from ensemble.sensitivity.method import CONDITION, Measure
from ensemble.sensitivity.methods import GLOBAL
from ensemble.storage.saved_result import Saved

_MOVERS = 4
_VAGUE = 0.15  # the width of an interval, beyond which its ends are given in place of its middle
LEAST_WORTH = 0.05  # of the variance, for a parameter to be worth measuring alone


def _top(rows: pd.DataFrame, column: str, what: str) -> Iterator[Sentence]:
    if names := ranking.leaders(rows, column):
        yield f"{what} {listed(len(names))}.", names


def _leaders(rows: pd.DataFrame, measure: Measure) -> Iterator[Sentence]:
    opening = f"Over the ranges, by {measure.name},"
    if names := ranking.leaders(rows, measure.column):
        lead = "the leader is" if len(names) == 1 else "the leaders are"
        size, named = rows[measure.column].abs(), rows["parameter"].isin(names)
        if size[~named].max() > size[named].min():
            lead = f"of the effects that these draws can tell from 0, {lead}"
        yield f"{opening} {lead} {listed(len(names))}.", names
    elif len(rows) and rows[measure.column].notna().all():
        yield f"{opening} no parameter has an effect that these draws can tell from 0.", []


def findings(result: Saved, output: str) -> Iterator[Sentence]:
    """What the study found of one output."""
    rows = functools.partial(saved_rows.at_focus, result, output=output)
    local, summary = rows("local"), rows("summary")
    if times := [
        table["time"].iloc[0] for table in (local, summary) if "time" in table and len(table)
    ]:
        yield f"These findings are for time {times[0]:g}.", []
    if len(local) and pd.notna(value := local["value"].iloc[0]):
        flipped = " As that is negative, a local index has the opposite sign to the effect."
        yield f"At the baseline it is {number(value, 5)}.{flipped * bool(value < 0)}", []
    for s in summary.dropna(subset="mean").itertuples() if len(summary) else ():
        is_condition = re.search(CONDITION, output) and not output.startswith("averted")
        yield how_often(s, output) if is_condition else (_summary(s), [])
    yield from _top(ranking.targets(result, output), "index", "Locally it is most sensitive to")
    yield from _together(result, local, ranking.targets(result, output))
    for table in GLOBAL:
        if (measure := table.measure) and measure.name:
            yield from _leaders(rows(table.name), measure)
    yield from worth_measuring(result, output)
    yield from _comparison(compared(result, output), rows("agreement"))
    yield from by_stratum(rows("strata"))
    yield from _contacts(rows("contacts"))
    yield from _scenarios(result, rows("scenarios"))
    yield from best_control(rows("controls"))


def _together(result: Saved, local: pd.DataFrame, ranked: pd.DataFrame) -> Iterator[Sentence]:
    """A joint factor that would lead, were it ranked: told by the parameters that it scales."""
    for row in local.drop(ranked.index).itertuples():
        scaled = result.manifest["model"]["joint"][row.parameter]["scales"]
        if abs(row.index) > ranked["index"].abs().max() and not isinstance(scaled, str):
            yield (
                f"Scaling {listed(len(scaled))} together has an index of {number(row.index)}.",
                scaled,
            )


def compared(result: Saved, output: str) -> pd.DataFrame:
    """The comparison as it is shown; of a series, at one time."""
    return saved_rows.at_one_time(result, ranking.compared(result, output), output)


def worth_measuring(result: Saved, output: str) -> Iterator[Sentence]:
    """By the first-order index: the share of the variance that knowing a parameter would remove."""
    if not len(first := ranking.worth_measuring(result, output)):
        return
    if first.iloc[0] < LEAST_WORTH:
        yield (
            "No one parameter is shown to be worth measuring: none has 5 % of the variance alone.",
            [],
        )
        return
    rivals = list(first.index[1:4])
    rows = saved_rows.at_one_time(result, ranking.shares(result, output), output)
    top = rows[rows["parameter"] == first.index[0]].iloc[0]
    share = f"about {percent(min(first.iloc[0], 0.99), 0)}"
    if top.get("S1_high", 0) - top.get("S1_low", 0) > _VAGUE:
        share = f"from {100 * max(top['S1_low'], 0):.0f} to {percent(min(top['S1_high'], 1), 0)}"
    yield (
        f"Most worth measuring next is \0: knowing it exactly would remove {share} of the variance"
        + f", though {listed(len(rivals), 'or')} may do as much" * bool(rivals)
        + ".",
        [first.index[0], *rivals],
    )


def fit(log_likelihood: float, converged: bool, sampled: bool = True) -> str:
    """The sentences that go with a fit's table."""
    text = (
        f"The best fit has a log-likelihood of {log_likelihood:.6f}, and its limits are from the "
        "profile likelihood."
    )
    if not sampled:
        return text if converged else f"{text} It has NOT converged on the data."
    outcome = "converged" if converged else "NOT converged"
    return f"{text} The other columns describe the posterior, which has {outcome}."


def by_stratum(members: pd.DataFrame) -> Iterator[Sentence]:
    """Where an output by stratum is highest and lowest."""
    column, what = ("value", "baseline") if "value" in members else ("median", "median")
    if column in members and (values := members[column]).nunique() > 1:
        high, low = members.loc[values.idxmax()], members.loc[values.idxmin()]
        text = f" is highest for {high['stratum']} {high['label']} ({number(high[column])})"
        text += f", and lowest for {low['label']} ({number(low[column])})."
        when = f" at time {high['time']:g}" if "time" in high else ""
        yield f"The {what} of \0{when}" + unnamed(text)[0], [high["output"]]


def _contacts(contacts: pd.DataFrame) -> Iterator[Sentence]:
    for name, own in (
        contacts.dropna(subset="index").groupby("matrix", sort=False) if len(contacts) else ()
    ):
        top = own[ranks(own["index"].abs().to_numpy()) == 1]
        if len(top) <= 2 and top["index"].any():
            names = [f"{name}[{x.row},{x.column}]" for x in top.itertuples()]
            yield f"Within \0 it is most sensitive to {listed(len(top))}.", [name, *names]


def best_scenario(rows: pd.DataFrame) -> tuple[Sentence, str] | None:
    """The sentence on the scenario that averts most, and the output that is what it averts."""
    column = "median" if "median" in rows else "value"
    if not len(rows) or rows[column].isna().all():
        return None
    helps = rows[column] > 0
    candidates = rows[helps] if helps.any() else rows.drop(columns="best", errors="ignore")
    order = list(candidates.filter(["best", column]))
    top = rows.loc[candidates.sort_values(order, na_position="first").index[-1]]
    opening = f"At time {top['time']:g}, against" if "time" in top else "Against"
    text = _what_it_averts(rows, top) if helps.any() else _none_helps(rows, top)
    return unnamed(f"{opening} {top['reference']}, {text}."), top["member"]


def _what_it_averts(rows: pd.DataFrame, top: pd.Series) -> str:
    if "median" not in rows:
        most = "the most, " if len(rows) > 1 else ""
        return f"{top['label']} averts {most}{number(top['value'])} at the baseline"
    text = f"{top['label']} does best in {percent(top['best'])} of the draws"
    if len(rows) > 1 and top["best"] == rows["best"].max():
        text += ", and no other scenario more often"
    return (
        f"{text}: it averts a median of {number(top['median'])}, with 95 % of draws from "
        f"{number(top['q025'])} to {number(top['q975'])}"
    )


def _none_helps(rows: pd.DataFrame, top: pd.Series) -> str:
    over_draws = "median" in rows
    added = -top["median" if over_draws else "value"]
    where = "in most draws" if over_draws else "at the baseline"
    if len(rows) > 1:
        text = f"no scenario averts anything {where}: the least harmful, {top['label']},"
    else:
        text = f"{top['label']} averts nothing {where}: it"
    if not added:
        return f"{text} makes no difference there"
    if not over_draws:
        return f"{text} adds {number(added)}"
    return (
        f"{text} adds a median of {number(added)}, with 95 % of draws from "
        f"{number(-top['q975'])} to {number(-top['q025'])}"
    )


def _scenarios(result: Saved, rows: pd.DataFrame) -> Iterator[Sentence]:
    if not (best := best_scenario(rows)):
        return
    yield best[0]
    helps = (rows["median" if "median" in rows else "value"] > 0).any()
    what = "how much it averts" if helps else "the difference that it makes"
    for table in GLOBAL:
        own = saved_rows.part(result, table.name, best[1])
        if (measure := table.measure) and measure.name and "time" not in own:
            lead = f"By {measure.name}, {what} is decided most by"
            yield from _top(own, measure.column, lead)


def how_often(summary: Any, name: str) -> Sentence:
    """The sentence on a condition, which must not be read as the chance of an event."""
    lacking = " that have a value" if summary.undefined or summary.failed else ""
    return (
        f"The condition \0 holds in {percent(summary.mean)} of the draws{lacking}. That "
        "is a share of parameter draws, not the chance of an event: the model is deterministic.",
        [name],
    )


def _summary(s: Any) -> str:
    known = s.draws - s.undefined - s.failed
    over = f"{s.draws:,} draws"
    if known < s.draws:
        over = f"the {known:,} of {over} that have a value,"
    text = f"Over {over} its mean is {number(s.mean)}, "
    text += f"and 95 % lie from {number(s.q025)} to {number(s.q975)}."
    if pd.notna(s.share_above_1):
        text += f" It is above 1 in {percent(s.share_above_1)} of them."
    return text + f" It is 0 in {s.zeros:,} draws ({percent(s.zeros / known)})." * bool(s.zeros)


def best_control(controls: pd.DataFrame) -> Iterator[Sentence]:
    """The strategy that does most at the baseline and, if that is another, over the draws."""
    if not len(controls) or controls["exact"].isna().all():
        return
    best, unranked = controls[controls["rank"] == 1], controls[controls["rank"].isna()]
    text = f"With each control moving its parameters by {100 * best['strength'].iloc[0]:g} %, "
    if len(unranked):
        text += f"the output has no value under {', '.join(unranked['strategy'])}, "
        text += "which may yet do the most. Of the rest, "
    names, fall = ", ".join(best["strategy"]), best["exact"].iloc[0]
    if fall < -ranking.ROUNDING:
        text += f"{names} {'ranks' if len(best) == 1 else 'rank'} first "
        text += f"at the baseline, with a change of {change(fall)}"
    elif controls["exact"].abs().max() <= ranking.ROUNDING:
        text += "none changes the output at the baseline"
    else:
        text += f"none lowers the output at the baseline: the least change is {change(fall)}, "
        text += f"under {names}"
    median = controls["median"].round(6)
    if median.notna().all() and median.min() < min(median[best.index].min(), 0):
        top = controls[median == median.min()]
        text += (
            f"; over the draws the first is {', '.join(top['strategy'])}, with a median of "
            f"{change(top['median'].iloc[0])}"
        )
    yield unnamed(f"{text}.")


def move(row: Any) -> tuple[str, str, str]:
    """Of a row that has a cause: how it moves, why, and the shares that show it."""
    why, shares = re.split(r"(?= \(its share)", row.explanation.partition(": ")[2].rstrip("."))
    way = "rises" if row.local_rank > row.global_rank else "falls"
    places = (f"a tie for {x}" if "–" in x else x for x in (row.local_place, row.global_place))
    # Folders that were saved earlier spell out shares that round to 0.
    shares = re.sub(r"\b0\.0\d %", "under 0.1 %", shares)
    return (
        "{} from rank {} to {}".format(way, *places).replace("rank a tie for", "a tie for ranks"),
        why,
        shares,
    )


def _comparison(table: pd.DataFrame, agreement: pd.DataFrame) -> Iterator[Sentence]:
    if not len(table):
        return
    for a in agreement.iloc[:1].dropna(subset="spearman").itertuples():
        yield (
            f"The local and global rankings correlate at {a.spearman:.2f} (Spearman), "
            f"and {a.top_down:.2f} when the top counts most.",
            [],
        )
    for row in ranking.movers(table).head(_MOVERS).itertuples():
        yield "\0 {}: {}{}.".format(*move(row)), [row.parameter]
    signs = table[["share_positive", "share_negative"]].min(axis=1)
    if len(both := table[(signs > 0.05) & (table[share_column(table)] > 0.01)]):
        yield (
            f"The effect changes sign within the ranges for {listed(len(both))}.",
            list(both["parameter"]),
        )
