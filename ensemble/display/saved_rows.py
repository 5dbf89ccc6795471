"""Which outputs a result shows, and one output's rows of a table."""

import pandas as pd

from ensemble.storage.saved_result import Saved

_APART = 3  # members of an output by stratum, up to which each has a section of its own
_DIED_AWAY = 0.05  # of its peak


def folded(result: Saved) -> dict[str, list[str]]:
    """The outputs such as I[age]@100 whose members are too many to be shown each on its own."""
    if "districts" in result.manifest:
        return {}
    members = {
        name: list(x.unique())
        for kind in ("strata", "scenarios")
        if kind in result.tables
        for name, x in result.tables[kind].groupby("output", sort=False)["member"]
    }
    return {name: members[name] for name in members if len(members[name]) > _APART}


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
        over_time = part(result, name, output)
        if "time" in over_time:
            path = over_time.groupby("time")[column].first().abs()
            if path.iloc[-1] < _DIED_AWAY * path.max() and path.idxmax() > path.index[0]:
                time = path.idxmax()
    return rows[rows["time"] == time]


def time_in_focus(result: Saved, output: str) -> float | None:
    """The time that a series' findings are for, or None for any other output."""
    for name in ("local", "summary"):
        rows = at_focus(result, name, output)
        if "time" in rows and len(rows):
            return float(rows["time"].iloc[0])
    return None


def at_its_time(result: Saved, output: str) -> str:
    """The output's name; for a series, that of its value at the time in focus."""
    time = time_in_focus(result, output)
    return output if time is None else output.replace("@series", f"@{time:g}")


def has(rows: pd.DataFrame, *columns: str) -> bool:
    """Whether any of these rows has a value in all of these columns."""
    return bool(len(rows)) and bool(rows[list(columns)].notna().all(axis=1).any())
