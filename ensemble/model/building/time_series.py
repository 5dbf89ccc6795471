"""From the [series] of a model file to definitions in time."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ensemble.errors import InputError, require
from ensemble.expressions.evaluation import read_number
from ensemble.expressions.nodes import (
    Call,
    Comparison,
    Conditional,
    Name,
    Node,
    Product,
    Reciprocal,
    Sum,
    difference,
)
from ensemble.expressions.series import series
from ensemble.model.building.declarations import is_expression
from ensemble.model.building.reading import Reader
from ensemble.model.equations.strata import labels_of, split
from ensemble.model.equations.system import Named
from ensemble.model.layout import dates
from ensemble.model.layout.document import Document, Sections
from ensemble.model.layout.schema import ModelFile, SeriesEntry
from ensemble.model.values import array_values

MAX_VALUES = 1_000_000
MAX_EXPRESSIONS = 50  # among the times and values of one series
_FEW_STEPS = 5  # up to which the steps of a series are changes of a value, and not data


def with_tables(document: Document) -> Document:
    """The document with its dates as times, and each table of a series as lists."""
    with document.at("start_date"):
        start = dates.read_date(document.data.get("start_date"))
        document = replace(document, data=dates.numbered(document.data, start))
    if not document.data.get("series"):
        return document
    file = document.validated(ModelFile)
    entries = dict(document.data["series"])
    for key, entry in file.series.items():
        with document.at("series", key):
            if (entry.table is None) == (entry.times is None or entry.values is None):
                raise InputError("A series has either `times` and `values`, or a `table`.")
            if entry.table is None:
                continue
            name, axes = split(key)
            labels = [labels_of(require("stratum", x, file.strata), file.strata[x]) for x in axes]
            source: Path | Sections
            if isinstance(entry.table, str):
                source = Path(document.origin).parent / Path(entry.table).expanduser()
            else:
                source = entry.table
            layout = array_values.Layout(name, axes, tuple(labels))
            times, values = array_values.Files.read_series(source, entry, layout, start)
        kept = {
            k: x
            for k, x in entries[key].items()
            if k in ("between", "period", "unit", "description")
        }
        entries[key] = {"times": times.tolist(), "values": values.tolist(), **kept}
    return replace(document, data={**document.data, "series": entries})


def read_series(reader: Reader) -> Named:
    """A definition for each series."""
    definitions = []
    for key, entry in reader.file.series.items():
        with reader.document.at("series", key):
            name, axes = split(key)
            axes = tuple(require("stratum", x, reader.strata.labels) for x in axes)
            reader.binder.strata = reader.strata.with_array(name, axes)
            layout = array_values.Layout(name, axes, tuple(reader.strata.labels[x] for x in axes))
            definitions.append((name, _series(reader, key, entry, layout)))
    return tuple(definitions)


def _series(reader: Reader, key: str, entry: SeriesEntry, layout: array_values.Layout) -> Node:
    given_times = entry.times or []
    values = entry.values or []
    if not 0 < len(given_times) == len(values) <= MAX_VALUES:
        raise InputError(
            f"A series needs one value for each time, from 1 to {MAX_VALUES:,} of them. This has "
            f"{len(given_times):,} times and {len(values):,} values."
        )

    def expression(text: object) -> Node:
        known = {*reader.parameters, "pi"} - reader.settable
        return reader.expression(text, {}, "series", key, known=known)

    named = {k: expression(x) for k, x in enumerate(values) if is_expression(x)}
    moving = any(map(is_expression, given_times))
    if (named or moving) and (entry.between == "smooth" or layout.strata):
        raise InputError("A smooth or stratified series takes numbers, not parameters.")
    if len(given_times if moving else named) > MAX_EXPRESSIONS:
        raise InputError(f"A series with parameters may have {MAX_EXPRESSIONS} such points.")
    if moving:
        period = None if entry.period is None else expression(entry.period)
        return _by_comparisons(
            times=[expression(x) for x in given_times],
            values=[expression(x) for x in values],
            entry=entry,
            period=period,
        )
    times = np.array([read_number(dates.numbered(x, None)) for x in given_times])
    if (np.diff(times) <= 0).any():
        raise InputError(
            f"The times must rise, and do not after {times[np.argmin(np.diff(times))]:g}."
        )
    numbers = np.array(
        [array_values.of_value(0 if k in named else x, layout) for k, x in enumerate(values)]
    )
    if entry.period and len(times) > 1 and times[-1] - times[0] >= entry.period:
        if times[-1] - times[0] > entry.period or values[-1] != values[0]:
            raise InputError(f"The times must lie within one period, of {entry.period:g}.")
        times, numbers = times[:-1], numbers[:-1]
        named.pop(len(times), None)

    def through(at_knots: np.ndarray) -> Node:
        return series(times, at_knots, entry.between, entry.period or 0)

    # Between its points a series is linear in its values.
    parts = [Product((x, through(1.0 * (np.arange(len(times)) == k)))) for k, x in named.items()]
    return Sum((through(numbers), *parts)) if parts else through(numbers)


def _by_comparisons(
    times: list[Node], values: list[Node], entry: SeriesEntry, period: Node | None
) -> Node:
    """The series where its times depend on parameters."""
    t: Node = Name("t")
    if period:
        t = Sum((times[0], Call("mod", (difference(t, times[0]), period))))
        times = [*times, Sum((times[0], period))]
        values = [*values, values[0]]
    node = values[0]
    for k, value in enumerate(values):
        if entry.between == "linear" and k + 1 < len(times):
            rise = difference(values[k + 1], value)
            run = difference(times[k + 1], times[k])
            value = Sum((value, Product((rise, difference(t, times[k]), Reciprocal(run)))))
        node = Conditional(Comparison(">=", t, times[k]), value, node)
    return node


def overruns(file: ModelFile, used: set[str], end: float) -> list[str]:
    """What to tell of each series in use whose data does not cover a run up to `end`."""
    notices = []
    for key, entry in file.series.items():
        times = entry.times or []
        if (
            split(key)[0] not in used
            or entry.period
            or any(map(is_expression, times[:MAX_EXPRESSIONS]))
        ):
            continue
        first, last = read_number(times[0]), read_number(times[-1])
        # A few steps say when a value changes. Many are data, each good for as long as the others.
        if entry.between != "step":
            reach = last
        elif len(times) > _FEW_STEPS:
            reach = 2 * last - read_number(times[-2])
        else:
            reach = np.inf
        if first > 0 and reach < np.inf:
            when = dates.worded(first, file.start_date)
            notices.append(f"{key} starts at {when}. Before that it has its first value.")
        if end > reach:
            when = dates.worded(last, file.start_date)
            notices.append(
                f"The run goes past the end of {key}, at {when}. It keeps its last value."
            )
    return notices
