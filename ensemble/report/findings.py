"""What a study found of each output, in sentences."""

import functools
import re
from collections.abc import Iterator
from typing import Any

import pandas as pd

from ensemble.report import ranking, saved_rows
from ensemble.report.sentences import Sentence, listed, unnamed
from ensemble.report.tables import change, number
from ensemble.sensitivity.comparison import percent, ranks, share_column
from ensemble.sensitivity.methods import GLOBAL
from ensemble.storage.saved_result import Saved

_MOVERS = 4
_VAGUE = 0.15  # the width of an interval, beyond which its ends are given in place of its middle
LEAST_WORTH = 0.05  # of the variance, for a parameter to be worth measuring alone


def _top(rows: pd.DataFrame, column: str, what: str) -> Iterator[Sentence]:
    if names := ranking.leaders(rows, column):
        yield f"{what} {listed(len(names))}.", names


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
        yield _summary(s), []
    yield from _top(ranking.targets(result, output), "index", "Locally it is most sensitive to")
    yield from _together(result, local, ranking.targets(result, output))
    for table in GLOBAL:
        if (measure := table.measure) and measure.name:
            lead = f"Over the ranges, by {measure.name}, the leaders are"
            yield from _top(rows(table.name), measure.column, lead)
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


def fit(log_likelihood: float, converged: bool) -> str:
    """The sentences that go with a fit's table."""
    return (
        f"The best fit has a log-likelihood of {log_likelihood:.6f}, and its limits are from the "
        "profile likelihood. The other columns describe the posterior, which has "
        + ("converged." if converged else "NOT converged.")
    )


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
    top = rows.sort_values(list(rows.filter(["best", column])), na_position="first").iloc[-1]
    text = f"At time {top['time']:g}, against" if "time" in top else "Against"
    text += f" {top['reference']}, {top['label']} "
    if column == "value":
        text += f"averts {'the most, ' * (len(rows) > 1)}{number(top['value'])} at the baseline."
    else:
        text += f"does best in {percent(top['best'])} of the draws"
        text += ", and no other more often" * (len(rows) > 1)
        text += f": it averts a median of {number(top['median'])}, with 95 % of draws from "
        text += f"{number(top['q025'])} to {number(top['q975'])}."
    return unnamed(text), top["member"]


def _scenarios(result: Saved, rows: pd.DataFrame) -> Iterator[Sentence]:
    if not (best := best_scenario(rows)):
        return
    yield best[0]
    for table in GLOBAL:
        own = saved_rows.part(result, table.name, best[1])
        if (measure := table.measure) and measure.name and "time" not in own:
            lead = f"By {measure.name}, how much it averts is decided most by"
            yield from _top(own, measure.column, lead)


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
    text += f"{', '.join(best['strategy'])} {'ranks' if len(best) == 1 else 'rank'} first "
    text += f"at the baseline, with a change of {change(best['exact'].iloc[0])}"
    median = controls["median"].round(6)
    if median.notna().all() and median.min() < median[best.index].min():
        top = controls[median == median.min()]
        text += (
            f"; over the draws it is {', '.join(top['strategy'])}, with a median of "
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
