"""The two rankings as a reader should take them: ranks that cannot be told apart are ties."""

from statistics import NormalDist

import numpy as np
import pandas as pd

from ensemble.display.saved_rows import at_focus, at_one_time, part
from ensemble.sensitivity.comparison import possible_ranks, ranks, share_column
from ensemble.sensitivity.method import CHANCE, Z
from ensemble.storage.saved_result import Saved

LEADERS = 3  # the ranks that a sentence names
ROUNDING = 1e-7  # a local index below this is the solver's error
_FALSE_ALARM = 0.05  # the chance of naming any leader where no parameter matters
_LEAD_RATIO = 100  # an effect this many times smaller than the largest is no leader
_DEFAULT_MARGIN = 0.03  # of a first-order index that has no interval
_MATTERS = 0.01  # the local or global share above which a mover comes before the others
_SHARES = "sobol", "efast", "shapley"  # the first of these that a study has gives the global rank


def without_chance(rows: pd.DataFrame) -> pd.DataFrame:
    """The rows of parameters alone, since chance can be neither targeted nor measured."""
    return rows[rows["parameter"] != CHANCE] if "parameter" in rows else rows


def shares(result: Saved, output: str) -> pd.DataFrame:
    """Each parameter's share of the variance, with `share`, `low` and `high` for any method."""
    for name in _SHARES:
        rows = without_chance(part(result, name, output))
        if len(rows):
            key = share_column(rows)
            low, high = (rows[f"ST_{x}" if key == "ST" else x] for x in ("low", "high"))
            # Alone, a parameter cannot hold more than with its interactions: the rest is noise.
            alone = rows["S1"].mask((rows["S1"] > high) & (key == "ST"), rows[key])
            return rows.assign(share=rows[key], low=low, high=high, alone=alone)
    return pd.DataFrame({"parameter": []})


def ties(rows: pd.DataFrame) -> pd.DataFrame:
    """The `first` and `last` rank that each of these `shares` cannot be told from, by parameter.

    Ties are not chained: the first may tie with the second, and the second with the third, while
    the first is surely ahead of the third.
    """
    size = rows["share"].to_numpy()
    if "rank_low" in rows:
        best, worst = rows["rank_low"].to_numpy(), rows["rank_high"].to_numpy()
    else:
        ends = (rows[x].fillna(rows["share"]).to_numpy() for x in ("low", "high"))
        best, worst = possible_ranks(*ends)
    first, last = np.minimum(best, ranks(size)), np.maximum(worst, ranks(size, "max"))
    return pd.DataFrame({"first": first, "last": last}, rows["parameter"])


def label(first: float, last: float) -> str:
    """A rank as text. A tie gives the places that it takes up, as in 3–5."""
    if np.isnan(first):
        return "–"
    if last > first:
        return f"{first:.0f}–{last:.0f}"
    return f"{first:.0f}"


def compared(result: Saved, output: str) -> pd.DataFrame:
    """The comparison, in the global order, with its ties, and a cause only for a sure move.

    Any leader by its local index that has no row there gets one, at the end.
    """
    table = part(result, "comparison", output)
    variance = shares(result, output)
    local = targets(result, output)
    if not len(table):
        return table
    if "time" in table:
        each = (
            _with_ties(at_time, variance[variance["time"] == t])
            for t, at_time in table.groupby("time")
        )
        table = pd.concat(each)
    else:
        table = _with_ties(table, variance)
    table = table.assign(is_group=~table["parameter"].isin(local["parameter"]))
    lacking = local[local["parameter"].isin(set(leaders(local, "index")) - set(table["parameter"]))]
    more = lacking.filter(["output", "parameter", "index", "time"]).rename(
        columns={"index": "local_index"}
    )
    more = more.assign(
        local_place="–", global_place="–", cause="", explanation="", note="", is_group=False
    )
    return pd.concat([table, more], ignore_index=True) if len(more) else table


def _with_ties(table: pd.DataFrame, variance: pd.DataFrame) -> pd.DataFrame:
    table = table.join(ties(variance), on="parameter").join(
        variance.set_index("parameter")[["share", "alone"]], on="parameter"
    )
    first, last = table["local_rank"], ranks(table["local_index"].abs().to_numpy(), "max")
    moved = (last < table["first"]) | (first > table["last"])
    return table.assign(
        local_place=list(map(label, first, last)),
        global_place=list(map(label, table["first"], table["last"])),
        cause=table["cause"].where(moved, ""),
        explanation=table["explanation"].where(moved, ""),
    ).sort_values("global_rank", kind="stable")


def targets(result: Saved, output: str) -> pd.DataFrame:
    """The local indices to choose a target from.

    A joint factor only adds up its parameters' indices, so it is left out of a comparison that
    does not vary it.
    """
    local = at_focus(result, "local", output)
    table = part(result, "comparison", output)
    if not (len(local) and len(table)):
        return local
    sums = set(result.manifest["model"].get("joint", ())) - set(table["parameter"])
    return local[~local["parameter"].isin(sums)]


def leaders(rows: pd.DataFrame, column: str, most: int = LEADERS) -> list[str]:
    """The parameters in the first `most` ranks by the size of a column that has no gaps.

    One whose effect cannot be told from 0 is no leader.
    """
    rows = without_chance(rows)
    if not (len(rows) and rows[column].notna().all() and rows[column].any()):
        return []
    size = rows[column].abs()
    if column == "index" and size.max() < ROUNDING:
        return []
    rank = pd.Series(ranks(size.to_numpy()), rows["parameter"])
    leads = (size > size.max() / _LEAD_RATIO) & _differs_from_zero(rows, column)
    return list(rank[(rank <= most) & leads.to_numpy()].sort_values(kind="stable").index)


def _differs_from_zero(rows: pd.DataFrame, column: str) -> pd.Series:
    """By each row's interval, widened so that of many idle parameters none is likely to pass."""
    chance = _FALSE_ALARM / len(rows)
    if "p_value" in rows:
        return ~(rows["p_value"] > chance)
    low = rows.get(f"{column}_low", rows.get("low"))
    if low is None:
        return pd.Series(True, rows.index)
    margin = (rows[column] - low) * NormalDist().inv_cdf(1 - chance / 2) / Z
    return ~(rows[column] <= margin)  # without an interval, it stands


def worth_measuring(result: Saved, output: str) -> pd.Series:
    """The largest first-order index by parameter, and any others that may be as large."""
    rows = at_one_time(result, shares(result, output), output)
    if len(rows) < 2 or rows["alone"].isna().any():
        return pd.Series([], dtype=float)
    rows = rows.sort_values("alone", ascending=False, kind="stable").set_index("parameter")
    top = rows.iloc[0]
    margin = np.nan_to_num(top["S1"] - top.get("S1_low", np.nan), nan=_DEFAULT_MARGIN)
    return rows["alone"][rows["alone"] >= top["alone"] - margin]


def movers(table: pd.DataFrame) -> pd.DataFrame:
    """The rows of `compared` with a cause of their own, from those that matter and move far."""
    rows = table[~table["cause"].isin(["", "negligible", "others moved"])]
    matters = rows[["local_share", f"{share_column(table)}_share"]].max(axis=1) > _MATTERS
    distance = (rows["local_rank"] - rows["global_rank"]).abs() + len(table) * matters
    return rows.loc[distance.sort_values(ascending=False, kind="stable").index]
