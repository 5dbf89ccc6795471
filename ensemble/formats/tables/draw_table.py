"""A table with a row for each draw and a column for each parameter."""

import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ensemble.errors import InputError, notify
from ensemble.formats.tables.cells import Numbers, Spellings, is_missing
from ensemble.formats.tables.csv_and_excel import read_grid
from ensemble.model.equations.strata import base
from ensemble.model.layout import dates
from ensemble.model.model import Model
from ensemble.model.outputs import parse_outputs

_LABELS = re.compile(r"(?i)(|#|id|no\.?|index|row|run|draw|sample|status|reason|unnamed.*)")
_ABOVE = 50  # rows, among which the headings are looked for
_LOOKED_AT = 1000  # rows, to tell what a column holds


def _is_label(model: Model, heading: str) -> bool:
    """A row number, or a column that a result has beside its inputs."""
    with suppress(InputError):
        return bool(
            parse_outputs(re.sub(r"(?<=@series)(.*)\[[^][]*\]$", r"\1", heading), model.system)
        )
    return bool(_LABELS.fullmatch(heading))


def _number(given: object, model: Model) -> object:
    """A date or a duration as the model's time. Text is left for NumPy to read or refuse."""
    return given if isinstance(given, str) else dates.numbered(given, model.file.start_date)


def columns_of(
    model: Model, draws: pd.DataFrame | Mapping[str, ArrayLike]
) -> tuple[dict[str, np.ndarray], pd.Index]:
    """The inputs by name, and the draws' labels."""
    if not isinstance(draws, pd.DataFrame):
        if not isinstance(draws, Mapping):
            raise InputError("`draws` is a DataFrame, a dict of columns, or a file's path.")
        try:
            arrays = np.broadcast_arrays(*map(np.atleast_1d, draws.values()))
            draws = pd.DataFrame(dict(zip(draws, arrays, strict=True)))
        except ValueError:
            raise InputError("The columns of `draws` must be lists of one length.") from None
    columns = {}
    indexed = [x for x in draws.index.names if x in model.quantities and x not in draws]
    for heading, column in (draws.reset_index(indexed) if indexed else draws).items():
        heading = str(heading)
        if f"input:{heading}" in draws or (
            base(heading) not in model.quantities and _is_label(model, heading)
        ):
            continue
        name = model.known(heading.removeprefix("input:"))
        if name in columns:
            raise InputError(f"The draws have two columns for {name}.")
        if column.dtype.kind in "MmO":
            column = column.map(lambda x: _number(x, model), na_action="ignore").astype(object)
        try:
            columns[name] = column.to_numpy(float, na_value=np.nan)
        except (TypeError, ValueError):
            raise InputError(
                f"The column {heading} of the draws holds text, not numbers."
            ) from None
    if not columns:
        raise InputError("The draws have no column named after a parameter or a state.")
    return columns, draws.index


def read_draws(model: Model, path: Path) -> pd.DataFrame:
    """The draws in a file. An empty cell becomes NaN, so that its draw fails with a reason."""
    symbols = Spellings(model)
    grid = read_grid(path, symbols.knows)
    top = max(
        grid.rows[:_ABOVE],
        key=lambda row: (sum(map(symbols.knows, row[1])), sum(map(bool, row[1]))),
    )
    body = [
        row
        for row in grid.rows
        if row[0] > top[0] and row[1] != top[1] and not row[1][0].startswith("# ")
    ]
    places: dict[str, int] = {}
    for k, heading in enumerate(top[1]):
        filled = [row for row in body[:_LOOKED_AT] if row[1][k]]
        if not heading and places and filled:
            with grid.at(filled[0], k):
                raise InputError("This column has no heading. Is a decimal comma unquoted?")
        if base(heading) not in model.quantities and _is_label(model, heading):
            continue
        if not symbols.knows(heading) and not any(Numbers(()).is_numeric(r[1][k]) for r in filled):
            notify(f"{path}: the column '{heading}' is not used.")
            continue
        with grid.at(top, k):
            if places.setdefault(symbols.name(heading), k) != k:
                raise InputError("Another column has this parameter too. Keep one of them.")
    if not body or not places:
        raise InputError(f"{path} has no draws: it needs a row of names, then rows of numbers.")
    cells = [[row[1][k] for k in places.values()] for row in body]
    if grid.separator != ";":
        with suppress(ValueError):
            return pd.DataFrame(np.array(cells, float), columns=list(places))
    numbers = grid.reader(cell for row in cells for cell in row)
    values = np.full((len(body), len(places)), np.nan)
    for i, row in enumerate(body):
        for j, k in enumerate(places.values()):
            if not is_missing(row[1][k]):
                with grid.at(row, k):
                    values[i, j] = numbers.number(row[1][k])
    return pd.DataFrame(values, columns=list(places))
