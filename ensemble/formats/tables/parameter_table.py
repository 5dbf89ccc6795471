"""A table with a row for each parameter: its value, its range, its distribution."""

import itertools
import math
import re
from pathlib import Path

from ensemble.errors import InputError, notify
from ensemble.formats.tables.cells import Numbers, Spellings, decomposed, is_missing
from ensemble.formats.tables.csv_and_excel import Grid, Row, read_grid
from ensemble.model.layout.document import Sections
from ensemble.model.layout.parameters import distribution_kind
from ensemble.model.model import Model

# The first role that a heading's words match is the one it gets.
_HEADINGS = {
    "": "references?|refs?|sources?|citations?|notes?|comments?|no|nr|id|index|unnamed|symbol",
    "group": "groups?",
    "unit": "units?|dimensions?|unites?|einheit",
    "description": "description|meaning|definition|interpretation",
    "distribution": "dist|dists|distribution|pdf|prior|loi",
    "sd": "sd|std|stdev|deviation",
    "baseline": "baseline|base|default|nominal",
    "low": "low|lower|lowest|lo|lb|min|minimum|minimal|minimale|from",
    "high": "high|higher|highest|hi|upper|ub|max|maximum|maximal|maximale|to",
    "range": "ranges?|interval|intervalle|bounds|limits|plage|bereich|rango",
    "mode": "mode|peak",
    "mean": "mean",
    "median": "median",
    "value": "values?|val|estimate|best|central|typical|valeur|valor|wert",
}
_NUMERIC = ("value", "low", "high", "range", "mode", "mean", "median", "sd")
_SALIB = {
    "unif": "uniform",
    "logunif": "loguniform",
    "triang": "triangular",
    "norm": "normal",
    "truncnorm": "truncnormal",
    "lognorm": "lognormal",
}
_LOOKED_AT = 50  # rows, to tell whether the parameters run across
_LARGEST_LOG = 700  # math.exp overflows a little above this


def apply_table(model: Model, path: Path) -> Model:
    """The model with the table's values and ranges. What that leaves out stays as it is."""
    symbols = Spellings(model)
    grid = read_grid(path, symbols.knows)
    across = [sum(map(symbols.knows, cells)) for _, cells in grid.rows[:_LOOKED_AT]]
    if max(across) > max(2, sum(map(bool, across))):
        grid = grid.transpose(across.index(max(across)))
    table = _ParameterTable(grid, symbols)
    seen: dict[str, list[str]] = {}
    for row in table.body:
        if not table.is_data(row):
            continue
        with grid.at(row, table.names):
            name = symbols.name(row[1][table.names])
            if seen.setdefault(name, row[1]) != row[1]:
                raise InputError(f"{name} is given twice. Keep one row.")
        entry = table.entry(row)
        with grid.at(row, table.names):
            model = model.set({name: entry})
    if not seen:
        raise InputError(f"{path} has no row with a parameter and a number.")
    return model


def _as_salib_means(kind: str | None, first: float, second: float) -> Sections:
    """What SALib's two "bounds" stand for, which depends on the distribution."""
    if kind == "norm":
        return {"mean": first, "sd": second}
    if kind == "lognorm":
        return {"median": math.exp(min(first, _LARGEST_LOG)), "sigma": second}
    if kind == "triang":
        if not 0 <= second <= 1:
            raise InputError("SALib's triang takes the upper end, then the peak as a share of it.")
        return {"range": [0, first], "mode": first * second}
    return {"range": [first, second]}


def _role(heading: str) -> str | None:
    text = re.sub(r"[\u0300-\u036f]", "", decomposed(heading).lower())  # without accents
    text = re.sub(r"(?<=\w)\s*[(\[].*", "", text)  # brackets after a word hold a unit
    words = re.findall("[a-z]+", text)
    roles = [r for r, known in _HEADINGS.items() if any(re.fullmatch(known, w) for w in words)]
    if "" in roles and set(roles) & {*_NUMERIC, "baseline"}:  # as in "reference value"
        roles.remove("")
    if {"low", "high"} <= set(roles):
        return "range"
    return roles[0].replace("baseline", "value") if roles else None


class _ParameterTable:
    def __init__(self, grid: Grid, symbols: Spellings) -> None:
        self.grid = grid
        self.symbols = symbols
        rows = grid.rows
        columns = list(zip(*(cells for _, cells in rows), strict=True))
        self.names = max(range(len(columns)), key=lambda k: sum(map(symbols.knows, columns[k])))
        self.numbers = Numbers(())
        first = next((i for i, row in enumerate(rows) if self._has_numbers(row)), len(rows))
        headers = [row for row in rows[:first] if sum(_role(c) in _NUMERIC for c in row[1] if c)]
        headers = [row for row in headers if sum(map(bool, row[1])) > 1]
        # A parameter that has no number may come first, and is not a title.
        empty = [row for row in rows[:first] if symbols.knows(row[1][self.names])]
        self.body = [row for row in rows[first:] if row not in headers]
        above = [row for row in rows[:first] if sum(map(bool, row[1])) > 1]
        if not self.body:
            raise InputError(f"{grid.origin} has no row with a parameter and a number.")
        if not headers and above and not above[-1][1][0].startswith("#"):
            with grid.at(above[-1], min(self.names + 1, len(columns) - 1)):
                raise InputError("Head the columns parameter, value, low and high (or range).")
        # SALib's files have no header, or one that is a comment.
        self.is_salibs = not headers or headers[-1][1][0].startswith("#")
        self.columns = self._headed(headers[-1]) if headers else self._bare()
        self.body = [row for row in empty if headers and row[0] > headers[-1][0]] + self.body
        used = [k for role, k in self.columns.items() if role in _NUMERIC]
        self.numbers = grid.reader(cells[k] for _, cells in self.body for k in used)

    def _has_numbers(self, row: Row) -> bool:
        cells = row[1]
        if cells[0].startswith("#") or not cells[self.names]:
            return False
        known = self.symbols.knows(cells[self.names])
        return any(
            (known and bool(re.search("[0-9]", cell))) or self.numbers.is_numeric(cell)
            for k, cell in enumerate(cells)
            if k != self.names and cell
        )

    def is_data(self, row: Row) -> bool:
        """Not a comment, a section's title or a footnote."""
        cells = row[1]
        given = [cells[k] for role, k in self.columns.items() if role in _NUMERIC]
        if cells[0].startswith("#"):
            return False
        value = [cells[self.columns["value"]]] if "value" in self.columns else given
        name = cells[self.names]
        if self.symbols.knows(name) and all(map(is_missing, value)):
            notify(f"{self.grid.origin} gives no value for {name}, which keeps the model's.")
        return self.symbols.knows(name) or any(map(self.numbers.is_numeric, given))

    def _headed(self, header: Row) -> dict[str, int]:
        if header[1][0] == "#" and header[1][-1]:
            header = header[0], [*header[1][1:], ""]  # "# name lower upper", split at spaces
        columns: dict[str, int] = {}
        for k, heading in enumerate(header[1]):
            role = _role(heading)
            filled = [row for row in self.body if self.numbers.is_numeric(row[1][k])]
            if k == self.names or role == "":
                continue
            if role is None and filled and k > self.names:
                if not heading:
                    with self.grid.at(filled[0], k):
                        raise InputError("This column has no heading. Is a decimal comma unquoted?")
                notify(f"{self.grid.origin}: the column '{heading}' is not used.")
            elif role:
                rivals = {"range": {"low", "high"}, "low": {"range"}, "high": {"range"}}
                with self.grid.at(header, k):
                    if role in _NUMERIC and set(columns) & {role, *rivals.get(role, ())}:
                        raise InputError(f"Another column gives the {role} too. Keep one of them.")
                columns[role] = k
        return columns

    def _bare(self) -> dict[str, int]:
        """With no header: a value, or SALib's layout of two bounds, a group and a distribution."""
        row = self.body[0]
        start = self.names + 1
        count = len(list(itertools.takewhile(self.numbers.is_numeric, row[1][start:])))
        has_more = any(any(cells[start + 1 :]) for _, cells in self.body)
        if count not in (1, 2) or (count == 1 and has_more):
            with self.grid.at(row, self.names):
                raise InputError("Add a header row, such as parameter, value, low, high.")
        roles = ("value",) if count == 1 else ("low", "high", "group", "distribution")
        if count == 2:
            notify(f"{self.grid.origin} has no header, so it is read as SALib's: name, low, high.")
        return {role: k for k, role in enumerate(roles, start) if k < len(row[1])}

    def entry(self, row: Row) -> Sections:
        entry: Sections = {}
        for role, k in self.columns.items():
            cell = row[1][k]
            if not is_missing(cell):
                with self.grid.at(row, k):
                    entry |= self._read(role, cell)
        ends = [entry.pop(end) for end in ("low", "high") if end in entry]
        with self.grid.at(row, self.names):
            if len(ends) == 1:
                raise InputError("Its range has only one end. Give both, or neither.")
        kind = entry.get("distribution")
        if ends and self.is_salibs and not {"value", "sd", "mode"} & set(entry):
            with self.grid.at(row, self.names):
                entry |= _as_salib_means(kind, *ends)
        elif ends:
            entry["range"] = ends
        if kind:
            entry["distribution"] = _SALIB.get(kind, kind)
        if "mean" in entry and not kind:
            if "sd" in entry:
                entry["distribution"] = "normal"
            else:
                entry["value"] = entry.pop("mean")
        if entry.pop("group", None) not in (None, row[1][self.names]):
            notify(f"The groups in {self.grid.origin} are not used. Give them in an experiment.")
        return entry

    def _read(self, role: str, cell: str) -> Sections:
        if role in ("range", "distribution") and cell.lower() in ("fixed", "constant"):
            return {"fixed": True}
        if role == "distribution":
            return {role: cell.lower() if cell.lower() in _SALIB else distribution_kind(cell)}
        if role == "range":
            if percent := re.fullmatch(r"(?:±|\+/?-)(.+)%", cell):
                return {"percent": self.numbers.number(percent[1])}
            return {role: self.numbers.range(cell)}
        if role == "value":
            both = re.fullmatch(r"(.{0,99}[0-9⁰-⁹¹²³])\s+([(\[].*[)\]])", cell)
            if both:
                return {role: self.numbers.number(both[1]), "range": self.numbers.range(both[2])}
        return {role: self.numbers.number(cell) if role in _NUMERIC else cell}
