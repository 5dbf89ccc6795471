"""An optimum as it is shown: its sentences, and its tables."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from ensemble.display.sentences import NAME, Sentence, unnamed
from ensemble.display.tables import Shown, View, number

_TIMES = 11  # at which a table shows the controls
_NAMED = 4  # choices in a sentence
_SPELLS = 3  # of a control, up to which a sentence tells each
_AT_A_LEVEL = 0.01  # of the span of a control's values
_SPELL = 0.04  # of the time span: anything briefer is not told
_SWITCHING = 0.05  # of the time span, that an on-or-off control may spend between its levels
_NEEDED = "strict solve", "constraints", "optimality"  # the checks without which it is no optimum


def _cell(column: str, x: float) -> str:
    if column == "index":
        return number(round(x, 3), 3)  # they are differences, and good to about that
    return number(x, 7 if column in ("value", "without", "limit") else 4)


PLAN = Shown(
    "optimum", "The plan", by_output=False, cell=lambda column, x: number(x, 4), is_main=True
)
GOALS = Shown(
    "optimum_goals",
    "What it achieves",
    by_output=False,
    headings={"value": "with the plan", "price": "objective for 1 more of the limit"},
    cell=_cell,
    is_main=True,
)
STRATEGIES = Shown(
    "optimum_strategies", "The best of each mix", by_output=False, cell=_cell, is_main=True
)
INDICES = Shown(
    "optimum_indices",
    "Local indices of the optimum, with the plan free to adapt",
    by_output=False,
    cell=lambda column, x: _cell("index", x),
    is_main=True,
)
CHECKS = Shown("optimum_checks", "How far to trust the plan", by_output=False, is_main=True)
TABLES = (
    PLAN,
    GOALS,
    STRATEGIES,
    INDICES,
    CHECKS,
    *(Shown(f"optimum_{name}", by_output=False) for name in ("plans", "draws", "course")),
)


def has_converged(checks: pd.DataFrame) -> bool:
    """Whether a strict solve confirms the plan, and it is feasible and meets the conditions."""
    return bool((checks["passed"][checks["check"].isin(_NEEDED)] == "yes").all())


def views(tables: Mapping[str, pd.DataFrame]) -> Iterator[View]:
    """The tables that are shown. With districts, those are their goals and their numbers."""
    plan, is_one_place = tables["optimum"], "district" not in tables["optimum"]
    if len(numbers := plan[plan["time"].isna()].dropna(subset="value")):
        yield View(PLAN, "", numbers.filter(["district", "parameter", "value"]), [])
    if is_one_place and len(timed := plan.dropna(subset="time")):
        yield _over_time(timed)
    goals = tables["optimum_goals"].dropna(axis=1, how="all")
    yield View(GOALS, "", goals.drop(columns="note", errors="ignore"), [])
    if not is_one_place:
        return
    if "optimum_strategies" in tables:
        yield View(STRATEGIES, "", tables["optimum_strategies"][["strategy", "value"]], [])
    if len(rows := tables.get("optimum_indices", pd.DataFrame())):
        wide = rows.pivot(index="parameter", columns="output", values="index")
        wide = wide[rows["output"].unique()].rename(columns={"parameter": "parameter "})
        wide = wide.sort_values(wide.columns[0], key=np.abs, ascending=False).reset_index()
        notes = [
            f"{x}: {note}." for x, note in rows[["output", "note"]].drop_duplicates().values if note
        ]
        yield View(_with_own_headings(INDICES, wide), "", wide, notes)
    yield View(CHECKS, "", tables["optimum_checks"], [])


def _with_own_headings(table: Shown, rows: pd.DataFrame) -> Shown:
    return replace(table, headings={name: name for name in rows})


def _over_time(rows: pd.DataFrame) -> View:
    knots = rows["time"].nunique()
    times = np.linspace(0, rows["time"].max(), min(knots, _TIMES))
    wide = pd.DataFrame({"time": times})
    for name, own in rows.groupby("parameter", sort=False):
        values = np.interp(times, own["time"], own["value"])
        wide[f"{name} " if name == "time" else name] = values
    note = f"The whole plan has {knots} times, and runs straight between them."
    return View(_with_own_headings(PLAN, wide), "", wide, [note] if knots > len(times) else [])


def sentences(tables: Mapping[str, pd.DataFrame]) -> list[Sentence]:
    """What the plan achieves, what it is, and how sure that is."""
    objective, checks = tables["optimum_goals"].iloc[0], tables["optimum_checks"]
    kind = "The best plan" if has_converged(checks) else "The best plan that was found"
    mean = " on average over the draws" if "optimum_draws" in tables else ""
    text = f"{kind} brings {NAME} to {number(objective['value'], 7)}{mean}"
    if np.isfinite(objective["without"]):
        text += f", from {number(objective['without'], 7)} without it"
    return [(f"{text}.", [objective["output"]]), _in_words(tables["optimum"]), _how_sure(checks)]


def _in_words(plan: pd.DataFrame) -> Sentence:
    each = list(plan.groupby("parameter", sort=False))
    clauses = [f"{NAME} {_course(rows)}" for _, rows in each[:_NAMED]]
    more = f"; the table has {len(each) - _NAMED:,} more" if len(each) > _NAMED else ""
    return f"In it, {'; '.join(clauses)}{more}.", [str(name) for name, _ in each[:_NAMED]]


def _course(rows: pd.DataFrame) -> str:
    """A number, or when a control is at its highest and what it is otherwise."""
    times, values = rows["time"].to_numpy(), rows["value"].to_numpy()
    low, high = values.min(), values.max()
    if len(rows) == 1:
        return f"is {number(high, 5)}"
    if high - low <= _AT_A_LEVEL * abs(high):
        return f"stays at {number(high)}"
    shares = (values - low) / (high - low)
    is_on_or_off = (np.minimum(shares, 1 - shares) > _AT_A_LEVEL).mean() <= _SWITCHING
    is_high = np.r_[False, shares >= (0.5 if is_on_or_off else 1), False]
    edges = np.flatnonzero(np.diff(is_high)).reshape(-1, 2) - [0, 1]
    spells = [times[edge] for edge in edges if np.ptp(times[edge]) >= _SPELL * times[-1]]
    if not 0 < len(spells) <= _SPELLS:
        peak = number(times[values.argmax()])
        return f"runs between {number(low)} and {number(high)}, and is highest at time {peak}"
    when = " and ".join(f"from {number(start)} to {number(end)}" for start, end in spells)
    when = when.replace("from", "from time", 1)
    otherwise = "otherwise" if is_on_or_off else "at other times as low as"
    return f"is {number(high)} {when}, and {otherwise} {number(low)}"


def _how_sure(checks: pd.DataFrame) -> Sentence:
    doubts = checks[checks["passed"] == "no"]
    if not has_converged(checks):
        return unnamed(doubts["finding"][doubts["check"].isin(_NEEDED)].iloc[0])
    found = checks.drop_duplicates("check").set_index("check")["finding"]
    if "baseline's plan" in found:
        return unnamed(" ".join(found[["held out", "baseline's plan"]]))
    return unnamed(
        f"{found['starts']} A stricter solve confirms it, and it meets the optimality conditions."
    )
