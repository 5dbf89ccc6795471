"""The data of a fit: times or dates, a column for each thing that is observed, and any labels."""

import math
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ensemble.errors import InputError, notify
from ensemble.formats.tables.labels import spelling
from ensemble.formats.tables.time_table import TimeTable
from ensemble.model.layout.document import Sections
from ensemble.model.layout.observations import SETTINGS, FitKeys, Observe
from ensemble.model.layout.time_keys import TimeKeys
from ensemble.model.model import Model

TIME = "time"
MAX_OBSERVATIONS = 100_000
_OF_COUNTS = ("poisson", "negative_binomial", "binomial")
_NAME = re.compile(r"(?<![\w.'\"])([^\W\d]\w*)(?:\s*\[([^][]*)\])?")


def read_data(source: Path | Sections, keys: FitKeys, model: Model) -> FitKeys:
    """The keys with the data in them: times, and a list for each series with "" for a gap.

    A long table gives a series for each label. A value that its noise could not have given is
    refused with its cell.
    """
    settings = [x.setting for x in keys.observe.values() if isinstance(x.setting, str)]
    table = TimeTable(source, model.file.start_date, keys, taken=[*keys.observe, *settings])
    origin = table.grid.origin
    strata = table.strata(model.strata, needed=False)
    table.require_headings()
    _require(table, table.clock[-1], table.times >= 0, "The model starts at time 0, after this.")
    times, when = np.unique(table.times, return_inverse=True)
    series = {}
    observe = {}
    used: set[int] = set()
    for name, observed in keys.observe.items():
        column = table.column(name)
        if column in table.clock or name == TIME:
            raise InputError(f"{origin} needs a column of times or dates, beside {name}.")
        columns = {name: table.values(column, counts=observed.noise in _OF_COUNTS)}
        used.add(column)
        setting: object = observed.setting
        if isinstance(setting, str):
            place = _setting_column(table, setting, model)
            if place is not None:
                columns[setting] = table.values(place, counts=observed.noise == "binomial")
                used.add(place)
                setting = columns[setting]
                _check_setting(table, place, observed, setting=setting, values=columns[name])
                columns[name][setting == 0] = np.nan  # nobody was tested
        _check_values(table, column, observed, values=columns[name], setting=setting)
        if np.isnan(columns[name]).all():
            raise InputError(f"{origin} has no values of {name}.")
        for labels, rows in _series(table, observed, strata, model):
            if np.isnan(columns[name][rows]).all():
                continue
            suffix = f"[{','.join(labels.values())}]" if labels else ""
            observe[name + suffix] = _at_labels(observed, labels, model, suffix, columns)
            for heading, values in columns.items():
                series[heading + suffix] = np.full(len(times), np.nan)
                series[heading + suffix][when[rows]] = values[rows]
    count = sum(np.isfinite(series[x]).sum() for x in observe)
    if count > MAX_OBSERVATIONS:
        raise InputError(f"{origin} has {count:,} values, and the limit is {MAX_OBSERVATIONS:,}.")
    if spare := [table.headings[k] for k in table.numeric() if k not in used]:
        clock = "' and '".join(table.headings[k] for k in table.clock)
        notify(f"{origin}: times are read from '{clock}'. Not used: {', '.join(spare[:10])}.")
    seen = np.isfinite([series[name] for name in observe]).any(0)
    data = {
        heading: ["" if math.isnan(x) else x for x in values[seen].tolist()]
        for heading, values in {TIME: times, **series}.items()
    }
    spent = dict.fromkeys(TimeKeys.model_fields)
    return keys.model_copy(update=spent | {"data": data, "observe": observe, "time_column": TIME})


def _series(
    table: TimeTable, observed: Observe, strata: Mapping[str, np.ndarray], model: Model
) -> list[tuple[dict[str, str], np.ndarray]]:
    """The labels and the rows of each series that one column of values holds."""
    groups: dict[tuple[int, ...], list[int]] = {}
    for row in range(len(table.rows)):
        groups.setdefault(tuple(int(x[row]) for x in strata.values()), []).append(row)
    followed = []
    for k, (stratum, positions) in enumerate(strata.items()):
        label = model.strata[stratum][positions[0]]
        if _labelled(observed.model, {stratum: label}, model) != observed.model:
            followed.append(stratum)
        elif len(set(positions.tolist())) > 1:
            heading = table.headings[table.label_columns[k]]
            raise InputError(
                f"{table.grid.origin} has a series for each label in its column '{heading}', but "
                f'"{observed.model}" is the same for every {stratum}. Write it with [{stratum}], '
                f'as in I[{stratum}], or choose one, as in where = {{ "{heading}" = "{label}" }}.'
            )
    series = []
    for place, rows in sorted(groups.items()):
        table.require_one_series(np.array(rows), "give the model a stratum with those labels")
        labels = {s: model.strata[s][k] for s, k in zip(strata, place, strict=True)}
        series.append(({s: labels[s] for s in followed}, np.array(rows)))
    return series


def _labelled(text: str, labels: Mapping[str, str], model: Model) -> str:
    """The expression for these labels: I[district], or a bare I, becomes I['north']."""
    axes = model.system.strata.axes

    def element(match: re.Match[str]) -> str:
        name = match[1]
        strata = axes.get(name, ())
        if match[2] is not None:
            subscripts = [x.strip() for x in match[2].split(",")]
        elif text.partition("@")[0].strip() == name:  # an output, which sums over other strata
            subscripts = [x if x in labels else ":" for x in strata]
        elif _is_within_a_sum(text[: match.start()]):
            return name
        else:
            subscripts = list(strata)
        if not set(subscripts) & set(labels):
            return match[0]
        chosen = (f"'{labels[x]}'" if x in labels else x for x in subscripts)
        return f"{name}[{', '.join(chosen)}]"

    return _NAME.sub(element, text)


def _is_within_a_sum(before: str) -> bool:
    """Whether this start of an expression leaves a sum open, in which a bare name is all labels."""
    opened = []
    for bracket in re.findall(r"\bsum\s*\(|[()]", before):
        if bracket != ")":
            opened.append(bracket)
        elif opened:
            opened.pop()
    return any(bracket != "(" for bracket in opened)


def _at_labels(
    observed: Observe,
    labels: Mapping[str, str],
    model: Model,
    suffix: str,
    columns: Mapping[str, np.ndarray],
) -> Observe:
    """What is observed of one label. A setting that is among the `columns` gets the suffix."""
    changes = {"model": _labelled(observed.model, labels, model)}
    setting = observed.setting
    if isinstance(setting, str):
        is_column = setting in columns
        text = setting + suffix if is_column else _labelled(setting, labels, model)
        changes[SETTINGS[observed.noise]] = text
    return observed.model_copy(update=changes)


def _setting_column(table: TimeTable, setting: str, model: Model) -> int | None:
    """The column that a setting names, or None if it is the model's."""
    in_model = setting in model.quantities or setting in model.system.observables
    if in_model and setting in table.headings:
        raise InputError(f"{setting} is a column of the data and a name in the model. Rename one.")
    plain = setting in table.headings or setting.isidentifier()
    known = spelling(setting) in map(spelling, table.headings + table.bare_headings)
    return table.column(setting) if plain and known and not in_model else None


def _require(table: TimeTable, column: int, holds: np.ndarray, message: str) -> None:
    failing = np.flatnonzero(~holds)
    if len(failing):
        with table.grid.at(table.rows[failing[0]], column):
            raise InputError(message)


def _check_setting(
    table: TimeTable, column: int, observed: Observe, setting: np.ndarray, values: np.ndarray
) -> None:
    skipped = np.isnan(values)
    _require(table, column, skipped | np.isfinite(setting), "This row has a value, and needs this.")
    if observed.noise == "binomial":
        _require(table, column, skipped | (setting % 1 == 0), "A count must be a whole number.")
        skipped |= (setting == 0) & (values == 0)
    _require(table, column, skipped | (setting > 0), "This must be above 0.")


def _check_values(
    table: TimeTable, column: int, observed: Observe, values: np.ndarray, setting: object
) -> None:
    def require(holds: np.ndarray, message: str) -> None:
        _require(table, column, holds | np.isnan(values), message)

    if observed.noise == "lognormal":
        require(values > 0, "lognormal noise needs values above 0. For counts, use poisson.")
    elif observed.noise != "normal":
        require(values >= 0, "A count cannot be negative. If it is missing, leave the cell empty.")
        require(values % 1 == 0, "A count must be a whole number. For rates, use normal noise.")
    if observed.noise == "binomial" and isinstance(setting, float | np.ndarray):
        require(values <= setting, f"This count is more than its `of`, {observed.of}.")
