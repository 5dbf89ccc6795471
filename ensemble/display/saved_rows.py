"""Which outputs a result shows, and one output's rows of a table."""

import pandas as pd

from ensemble.storage.saved_result import Saved
from ensemble.storage.table_files import OF_STUDY

_APART = 3  # members of an output by stratum, up to which each has a section of its own
_DIED_AWAY = 0.05  # of its peak


def folded(result: Saved) -> dict[str, list[str]]:
    """The outputs such as I[age]@100 whose members are too many to be shown each on its own."""
    members = {
        name: list(x.unique())
        for kind in ("strata", "scenarios")
        if kind in result.tables
        for name, x in result.tables[kind].groupby("output", sort=False)["member"]
    }
    return {name: own for name, own in members.items() if len(own) > _APART}


def outputs_of(result: Saved, every: bool = False) -> list[str]:
    """The outputs to show: those that the tables have rows for or, with `every`, the others too."""
    tables = (table for name, table in result.tables.items() if name not in OF_STUDY)
    named = [
        *result.manifest["outputs"] * every,
        *(x for t in tables for x in t["output"].unique()),
    ]
    hidden = {member for members in folded(result).values() for member in members}
    return [name for name in dict.fromkeys(named) if name not in hidden]


def part(result: Saved, name: str, output: str) -> pd.DataFrame:
    """One output's rows of a table, which may be none. Only a series keeps `time`."""
    table = result.tables.get(name, pd.DataFrame({"output": []}))
    rows = table[table["output"] == output]
    return rows.drop(columns="time") if "time" in rows and rows["time"].isna().all() else rows


def at_focus(result: Saved, name: str, output: str) -> pd.DataFrame:
    """As `part`, but of a series only the time that its findings are for."""
    return at_one_time(result, part(result, name, output), output)


def at_one_time(result: Saved, rows: pd.DataFrame, output: str) -> pd.DataFrame:
    """A series' rows at its last time or, if it has all but died away by then, at its peak."""
    if "time" not in rows:
        return rows
    time = rows["time"].max()
    for name, column in (("summary", "median"), ("local", "value")):
        if "time" in (own := part(result, name, output)):
            path = own.groupby("time")[column].first().abs()
            if path.iloc[-1] < _DIED_AWAY * path.max() and path.idxmax() > path.index[0]:
                time = path.idxmax()
    return rows[rows["time"] == time]
