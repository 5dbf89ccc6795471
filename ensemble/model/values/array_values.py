"""The values of a stratified quantity: from a number, nested lists, labels or a table."""

import ast
import re
from collections.abc import Callable, Mapping, Sequence
from datetime import date
from pathlib import Path
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from ensemble.errors import InputError, notify, shorten, unknown
from ensemble.expressions.evaluation import read_number
from ensemble.expressions.parser import plain
from ensemble.model.layout.document import Sections
from ensemble.model.layout.parameters import Entry
from ensemble.model.layout.schema import SeriesEntry
from ensemble.model.values.age_bands import AgeBands


class Layout(NamedTuple):
    """What values must fill."""

    name: str
    strata: tuple[str, ...]
    labels: tuple[tuple[str, ...], ...]  # for each of the strata

    @property
    def dims(self) -> tuple[int, ...]:
        """The number of labels in each stratum."""
        return tuple(map(len, self.labels))


@runtime_checkable
class Labelled(Protocol):
    """A pandas Series or DataFrame."""

    def to_dict(self, *orient: str) -> Mapping[object, object]:
        """Its values by label."""


class Files:
    """Files are read in `formats`, which puts its readers here."""

    read_array: Callable[[Path, Entry, Layout], np.ndarray]
    read_series: Callable[
        [Path | Sections, SeriesEntry, Layout, date | None], tuple[np.ndarray, np.ndarray]
    ]


_TABLE = re.compile(r"(?i).*\.(csv|tsv|txt|xlsx|md)")
_LONGEST_LIST = 10**6  # characters of a list that is given as text


def of_entry(entry: Entry, layout: Layout) -> np.ndarray | None:
    """The values that an entry gives, in the layout's shape, or None if it gives none."""
    given = entry.value
    if entry.table is not None:
        if given is not None:
            raise InputError(f"Give {layout.name} a value or a table, not both.")
        return Files.read_array(Path(entry.table).expanduser(), entry, layout)
    if isinstance(given, str) and _TABLE.fullmatch(given):  # as --set gives them
        return Files.read_array(Path(given).expanduser(), entry, layout)
    if isinstance(given, str) and given.lstrip().startswith("["):
        given = _listed(given)
    return None if given is None else of_value(given, layout)


def of_value(given: object, layout: Layout) -> np.ndarray:
    """A number, nested lists or values by label, in the layout's shape."""
    return np.broadcast_to(_values(given, layout, depth=0), layout.dims)


def _listed(text: str) -> object:
    quoted = re.sub(r"[^][,\s][^][,]*", lambda item: repr(item[0]), text[:_LONGEST_LIST])
    try:
        return ast.literal_eval(quoted)
    except (ValueError, SyntaxError, RecursionError, MemoryError):
        raise InputError(f'"{shorten(text)}" is not a list of numbers, such as [1, 0.5].') from None


def _values(given: object, layout: Layout, depth: int) -> np.ndarray:
    if isinstance(given, Labelled):
        given = _by_label(given)
        if len(layout.strata) == depth + 2 and layout.strata[-1] == layout.strata[-2]:
            given = _square(given, layout)
    if isinstance(given, np.ndarray) or hasattr(given, "__jax_array__") or hasattr(given, "aval"):
        given = np.asarray(given).tolist()
    if not isinstance(given, Mapping | list | tuple):
        if 0 < depth < len(layout.strata):
            raise InputError(_nesting(layout))
        return np.array(read_number(given))
    if depth == len(layout.strata):
        raise InputError(_nesting(layout))
    stratum, labels = layout.strata[depth], layout.labels[depth]
    if isinstance(given, Mapping):
        as_given = list(given.values())
        given = [as_given[k] for k in order_of(list(map(str, given)), stratum, labels)]
    if len(given) != len(labels):
        raise InputError(
            f"{layout.name} needs {len(labels):,} values for {stratum} "
            f"({shorten(', '.join(labels), 60)}), but has {len(given):,}."
        )
    if depth == len(layout.strata) - 1 and all(
        type(x) in (float, int) and abs(x) < 1e308 for x in given
    ):
        return np.array(given, float)
    return np.array([_values(x, layout, depth + 1) for x in given])


def _by_label(frame: Labelled) -> object:
    """Its values by label, or in order if it has only pandas' own row numbers."""

    def unlabelled(level: Mapping[object, object]) -> object:
        inner = {k: unlabelled(x) if isinstance(x, Mapping) else x for k, x in level.items()}
        return list(inner.values()) if list(inner) == list(range(len(inner))) else inner

    nested: dict[object, object] = {}
    rows = frame.to_dict("index") if hasattr(frame, "columns") else frame.to_dict()
    for key, x in rows.items():
        *outer, last = key if isinstance(key, tuple) else [key]
        place = nested
        for label in outer:
            inner = place.setdefault(label, {})
            assert isinstance(inner, dict)
            place = inner
        place[last] = x
    return unlabelled(nested)


def _square(given: object, layout: Layout) -> object:
    """A square matrix. If only its columns have labels, its rows are in the same order.

    `formats/tables/array_table.py` holds a file to the same rule.
    """
    if isinstance(given, list) and isinstance(given[0], Mapping) and len(given) == len(given[0]):
        if _is_reordered(given[0], layout):
            notify(f"{layout.name} has no row labels, so its rows are taken in its columns' order.")
        return dict(zip(given[0], given, strict=True))
    has_bare_rows = isinstance(given, Mapping) and all(isinstance(x, list) for x in given.values())
    if isinstance(given, Mapping) and has_bare_rows and _is_reordered(given, layout):
        raise InputError(f"{layout.name} has its rows in another order. Label its columns too.")
    return given


def _is_reordered(given: Mapping[object, object], layout: Layout) -> bool:
    order = order_of(list(map(str, given)), layout.strata[-1], layout.labels[-1])
    return order != sorted(order)


def _nesting(layout: Layout) -> str:
    if not layout.strata:
        return f'{layout.name} is one number. For a list, declare its strata, as in "x[age]".'
    return (
        f"{layout.name} needs lists nested {len(layout.strata)} deep: {', '.join(layout.strata)}."
    )


def order_of(given: Sequence[str], stratum: str, labels: Sequence[str]) -> list[int]:
    """Where each label is among those given. One that is unknown, repeated or absent is refused."""
    places: dict[str, int] = {}
    known = set(labels)
    texts = [plain(text).strip() for text in given]
    bands = AgeBands(() if known.issuperset(texts) else labels)
    for k, label in enumerate(texts):
        if label not in known:
            if (position := bands.position(label)) is None:
                raise InputError(unknown(f"label of {stratum}", label, labels))
            label = labels[position]
        if places.setdefault(label, k) != k:
            raise InputError(f"The label '{label}' of {stratum} is given twice.")
    if missing := [label for label in labels if label not in places]:
        raise InputError(f"There is no value for {shorten(', '.join(missing), 60)}, of {stratum}.")
    return [places[label] for label in labels]
