"""Finding a model: by built-in name, as a model file, or as SBML."""

import datetime
from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import TypeAlias

import numpy as np

from ensemble.errors import InputError, nearest, unknown
from ensemble.formats.model_file import read_toml
from ensemble.model.layout.document import Document, Sections
from ensemble.model.layout.parameters import Entry
from ensemble.model.layout.schema import SeriesEntry
from ensemble.model.model import Model, from_document
from ensemble.model.values import array_values

Source: TypeAlias = Model | str | PathLike[str]  # a model, a built-in name or a file
_BUILTIN = Path(__file__).parent / "builtin"


def _read_array(path: Path, entry: Entry, layout: array_values.Layout) -> np.ndarray:
    from ensemble.formats.tables.array_table import read_array

    return read_array(path, entry, layout)


def _read_series(
    source: Path | Sections,
    entry: SeriesEntry,
    layout: array_values.Layout,
    start: datetime.date | None,
) -> tuple[np.ndarray, np.ndarray]:
    from ensemble.formats.tables.series_table import read_series

    return read_series(source, entry, layout, start)


array_values.Files.read_array = _read_array
array_values.Files.read_series = _read_series


def _read_sbml(path: Path, infected: Sequence[str]) -> Document:
    from ensemble.formats.sbml.reader import read_sbml  # it needs an extra

    return read_sbml(path, infected)


# By suffix. Each takes a path and any infected states. Any other file is read as TOML.
READERS = {".xml": _read_sbml, ".sbml": _read_sbml}


def builtin_names() -> list[str]:
    """The names of the built-in models."""
    return sorted(path.stem for path in _BUILTIN.glob("*.toml"))


def find_document(source: str | PathLike[str], infected: Sequence[str] = ()) -> Document:
    """The file that `source` names, which may yet turn out to be an experiment."""
    if str(source) in builtin_names():
        return replace(read_toml(_BUILTIN / f"{source}.toml"), origin=str(source))
    path = Path(source).expanduser()
    if not path.exists():
        if not path.suffix and len(path.parts) <= 1:
            files = [file.name for file in Path().glob("*.toml")]
            raise InputError(unknown("model", str(source), builtin_names() + files))
        beside = [file.name for file in path.parent.glob("*")]
        match = nearest(path.name, beside) or nearest(path.stem, builtin_names())
        hint = f" Did you mean '{match}'?" if match else ""
        raise InputError(f"{path} does not exist.{hint}")
    reader = READERS.get(path.suffix.lower())
    return reader(path, infected) if reader else read_toml(path)


def is_experiment(document: Document) -> bool:
    """Whether the file describes a study of a model, and not a model."""
    return "model" in document.data and "states" not in document.data


def load_model(
    source: Source,
    scenario: str | None = None,
    *,
    parameters: str | PathLike[str] | None = None,
    infected: Sequence[str] = (),
) -> Model:
    """A built-in model by name, or a TOML or SBML file.

    `parameters` is a table of values and ranges to apply. `infected` names the infected
    states, which SBML does not record.
    """
    if isinstance(source, Model) and scenario in (None, source.scenario) and not infected:
        model = source
    else:
        document = source.document if isinstance(source, Model) else find_document(source, infected)
        if is_experiment(document):
            raise InputError(f"{source} is an experiment, not a model. Use `ensemble run`.")
        if infected:
            document = replace(document, data={**document.data, "infected": list(infected)})
        name = source.name if isinstance(source, Model) else Path(document.origin).stem
        model = from_document(document, scenario, name)
    if parameters is None:
        return model
    from ensemble.formats.tables.parameter_table import apply_table

    return apply_table(model, Path(parameters))
