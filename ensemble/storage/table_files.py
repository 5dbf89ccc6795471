"""A result's tables as CSV files, in which text stays text."""

import re
from pathlib import Path

import pandas as pd
from pyarrow import csv

_FORMULA = r"'*[=+\-@\t\r]"


def text_columns(table: pd.DataFrame) -> list[str]:
    """The names of the columns that do not hold numbers."""
    return [name for name, kind in table.dtypes.items() if not pd.api.types.is_numeric_dtype(kind)]


def to_csv(table: pd.DataFrame) -> str:
    """The table as CSV. Text that a spreadsheet would take for a formula gets an apostrophe."""

    def guarded(text: object) -> str:
        return f"'{text}" if re.match(_FORMULA, str(text)) else str(text)

    safe = table.assign(**{name: table[name].map(guarded) for name in text_columns(table)})
    return safe.rename(columns=guarded).to_csv(index=False, lineterminator="\n")


def read_csv(path: Path, texts: list[str]) -> pd.DataFrame:
    """A table that `to_csv` wrote. Only an empty number is missing: a name may be NA or nan."""
    options = csv.ConvertOptions(column_types=dict.fromkeys(texts, "string"), null_values=[""])
    table = csv.read_csv(path, None, csv.ParseOptions(newlines_in_values=True), options).to_pandas()
    table = table.astype({n: float for n in text_columns(table) if n not in texts})  # all empty
    for name in texts:
        table[name] = table[name].str.replace(f"^'({_FORMULA})", r"\1", regex=True)
    return table
