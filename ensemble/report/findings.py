"""What a study found, and how far to trust it, in sentences."""

from collections.abc import Callable, Iterator
from typing import Any

import pandas as pd

from ensemble.experiment.saved import Saved
from ensemble.report import views
from ensemble.report.views import number

# A sentence is a template and the names that fill it, so each format can show names its own way.
Sentence = tuple[str, list[str]]
_MOVERS = 4


def worded(
    sentence: Sentence, name: Callable[[str], Any] = str, text: Callable[[str], Any] = str
) -> Any:
    first, *rest = sentence[0].split("\0")
    result = text(first)
    for who, piece in zip(sentence[1], rest, strict=True):
        result = result + name(who) + text(piece)
    return result


def _listed(count: int) -> str:
    return ", ".join(["\0"] * (count - 1)) + " and " * (count > 1) + "\0"


def _top(rows: pd.DataFrame, column: str, what: str) -> Iterator[Sentence]:
    if len(rows) and rows[column].notna().all() and rows[column].any():
        size = rows[column].abs()
        names = list(rows.loc[size[size > size.max() / 100].nlargest(3).index, "parameter"])
        yield f"{what} {_listed(len(names))}.", names


def findings(result: Saved, output: str) -> Iterator[Sentence]:
    def rows(name: str) -> pd.DataFrame:
        found = views.part(result, name, output)
        return found[found["time"] == found["time"].max()] if "time" in found else found

    local, summary = rows("local"), rows("summary")
    if times := [
        table["time"].iloc[0] for table in (local, summary) if "time" in table and len(table)
    ]:
        yield f"These findings are for the last time, {times[0]:g}.", []
    if len(local) and pd.notna(value := local["value"].iloc[0]):
        yield f"At the baseline it is {number(value, 5)}.", []
    for s in summary.dropna(subset="mean").itertuples() if len(summary) else ():
        text = f"Over {s.draws:,} draws its mean is {number(s.mean)}, "
        text += f"and 95 % lie from {number(s.q025)} to {number(s.q975)}."
        text += (
            f" It is above 1 in {_percent(s.share_above_1)}." if pd.notna(s.share_above_1) else ""
        )
        yield (
            text
            + f" It is 0 in {s.zeros:,} draws ({_percent(s.zeros / s.draws)})." * bool(s.zeros),
            [],
        )
    yield from _top(local, "index", "Locally it is most sensitive to")
    for name, column, label in (
        ("sobol", "ST", "total index"),
        ("efast", "ST", "eFAST"),
        ("prcc", "prcc", "PRCC"),
        ("morris", "mu_star", "Morris's measure"),
    ):
        yield from _top(rows(name), column, f"Over the ranges, by {label}, the leaders are")
    yield from _comparison(rows("comparison"), rows("agreement"))
    if len(controls := rows("controls")) and pd.notna((best := controls.iloc[0])["exact"]):
        change = f"{100 * best['exact']:+.3g} %"
        names = ", ".join(controls.loc[controls["rank"] == 1, "strategy"]).replace("\0", "")
        yield (
            f"At strength {best['strength']:g}, {names} ranks first, with a change of {change}.",
            [],
        )


def _percent(share: float) -> str:
    return f"{100 * share:.1f} %"


def _comparison(table: pd.DataFrame, agreement: pd.DataFrame) -> Iterator[Sentence]:
    if not len(table):
        return
    for a in agreement.iloc[:1].dropna(subset="spearman").itertuples():
        yield (
            f"The two rankings correlate at {a.spearman:.2f} (Spearman), "
            f"and {a.top_down:.2f} when the top counts most.",
            [],
        )
    movers = table[~table["cause"].isin(["", "negligible", "others moved"])]
    matters = movers[["local_share", "ST_share"]].max(axis=1) > 0.01
    distance = (movers["local_rank"] - movers["global_rank"]).abs() + len(table) * matters
    for row in movers.loc[distance.nlargest(_MOVERS).index].itertuples():
        yield "\0 " + row.explanation[0].lower() + row.explanation[1:], [row.parameter]
    both = table[
        (table[["share_positive", "share_negative"]].min(axis=1) > 0.05) & (table["ST"] > 0.01)
    ]
    if len(both):
        yield (
            f"The local index changes sign within the ranges for {_listed(len(both))}.",
            list(both["parameter"]),
        )


def cautions(result: Saved, output: str) -> Iterator[Sentence]:
    problems = views.part(result, "problems", output)
    if len(problems):
        worst = problems.sort_values("draws", ascending=False).drop_duplicates(["design", "reason"])
        for p in worst[~worst["design"].isin(["gradients", "tied"])].head(4).itertuples():
            where = (
                "At the baseline" if p.design == "baseline" else f"In {p.draws:,} of {p.of:,} draws"
            )
            where += f" of {p.design}" * (p.design not in ("baseline", "draws"))
            yield (
                f"{where} it is {p.status}: {p.reason}.".replace("is ok: ", "is ").replace(
                    "is failed", "failed"
                ),
                [],
            )
    told = set()
    for name in ("sobol", "efast", "prcc", "morris", "dgsm", "controls"):
        for note in views.notes_of(views.part(result, name, output))[:2]:
            if note not in told:
                told.add(note)
                yield f"{name}: {note}".replace("\0", ""), []
    sobol = views.part(result, "sobol", output)
    if len(sobol) and "time" not in sobol:
        unsure = sobol[(sobol["rank_high"] > sobol["rank_low"]) & (sobol["ST"] > 0.01)]
        if names := list(unsure.sort_values("ST", ascending=False)["parameter"]):
            yield (
                f"The global ranks of {_listed(len(names))} are not yet separated "
                "from a neighbour's. More samples would help.",
                names,
            )
