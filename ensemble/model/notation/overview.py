"""A model written out for its author to check."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd

from ensemble.errors import shorten
from ensemble.expressions.nodes import Node
from ensemble.expressions.printing import as_text
from ensemble.model.equations.strata import base, split
from ensemble.model.equations.system import System
from ensemble.model.layout.parameters import Quantity
from ensemble.model.layout.schema import ModelFile, SeriesEntry, StartEntry
from ensemble.model.values.inputs import Baseline
from ensemble.model.values.quantities import ArrayQuantity

_FEW = 30  # elements, up to which each of an array's has a row
_COLUMNS = [
    "parameter",
    "value",
    "low",
    "high",
    "distribution",
    "range",
    "unit",
    "description",
    "symbol",
]


def sections(system: System, file: ModelFile) -> dict[str, list[str]]:
    """The lines of the equations, definitions and so on, by heading."""
    moves = {
        name: ", ".join(
            f"{p} {'up' if way > 0 else 'down'}" for p, way in control.directions.items()
        )
        for name, control in file.controls.items()
    }
    by_heading = {
        **(_as_written(system, file) if system.strata else _as_understood(system, file.series)),
        "Series": [_series_line(name, entry) for name, entry in file.series.items()],
        "Events": [
            f"{name}: " + ", ".join(f"{k} {v}" for k, v in x.model_dump(exclude_unset=True).items())
            for name, x in file.events.items()
        ],
        "Start": _start_lines(file.start),
        "Period": [str(file.period)] if system.period else [],
        "Controls": [f"{name}: {move}" for name, move in moves.items()],
        "Scenarios": [f"{k}: {v.get('description', '')}" for k, v in file.scenarios.items()],
    }
    return {title: lines for title, lines in by_heading.items() if lines}


def _start_lines(start: StartEntry | None) -> list[str]:
    if start is None:
        return []
    where = "at the equilibrium" if start.at == "equilibrium" else "on the cycle"
    return [where, *(f"before time 0, {name} = {value}" for name, value in start.with_.items())]


def _series_line(name: str, entry: SeriesEntry) -> str:
    line = f"{name}: {len(entry.times or ()):,} values, {entry.between}"
    if entry.period:
        line += f", period {entry.period}"
    return line


def quantities(model: Baseline, names: Sequence[str]) -> pd.DataFrame:
    """A row for each of these quantities: its baseline, its distribution and its labels."""
    rows = []
    for q in {x.name: x for name in names for x in _listed(model, name)}.values():
        if isinstance(q, ArrayQuantity):
            rows.append(_array_row(q))
            continue
        marginal = q.distribution
        if marginal:
            kind = marginal.kind
        elif base(q.name) in dict(model.system.derived):
            kind = "derived"
        else:
            kind = "fixed"
        fields = dict(marginal.fields) if marginal else {}
        ends = [fields.pop(end, np.nan) for end in ("low", "high")]
        shape = ", ".join([kind, *(f"{key} {x:.6g}" for key, x in fields.items())])
        basis = "assumed" if marginal and q.assumed else ""
        rows.append((q.name, q.value, *ends, shape, basis, q.unit, q.description, q.symbol))
    return pd.DataFrame(rows, columns=_COLUMNS)


def _listed(model: Baseline, name: str) -> list[Quantity]:
    """The quantity and, if it is a small array, its elements."""
    elements = model.system.strata.elements(name) if model.system.strata.size(name) <= _FEW else []
    return [model.quantities[x] for x in (name, *elements)]


def _array_row(q: ArrayQuantity) -> tuple[object, ...]:
    values = q.values
    spread = ", ".join(f"{key} {x}" for key, x in q.spread.items())
    about = f"{len(values):,} elements from {values.min():.4g} to {values.max():.4g}"
    if spread:
        about += f", each with {spread}"
    basis = "assumed" if spread and q.assumed else ""
    return q.name, np.nan, np.nan, np.nan, about, basis, q.unit, q.description, q.symbol


def _as_understood(system: System, series: Collection[str]) -> dict[str, list[str]]:
    return {
        "Equations": [
            f"{s}' = {as_text(x)}" for s, x in zip(system.states, system.rates, strict=True)
        ],
        "Definitions": [
            f"{name} = {as_text(node)}" for name, node in system.definitions if name not in series
        ],
        "Derived values": [f"{name} = {as_text(node)}" for name, node in system.derived],
        "New infections": [
            f"{s}: {as_text(x)}" for s, x in zip(system.infected, system.infections, strict=False)
        ],
        "Hosts": [f"{host}: {', '.join(states)}" for host, states in system.hosts],
    }


def _as_written(system: System, file: ModelFile) -> dict[str, list[str]]:
    """Index notation says more in a line than the sums over strata that it stands for."""

    def lines(section: Mapping[str, object], sign: str) -> list[str]:
        each = ((k, x) for k, v in section.items() for x in (v if isinstance(v, list) else [v]))
        return [f"{k}{sign} {as_text(x) if isinstance(x, Node) else x}" for k, x in each]

    values = {k: x.value for k, x in (file.parameters | file.states).items()}
    derived = {k: x for k, x in values.items() if split(k)[0] in dict(system.derived)}
    return {
        "Strata": [f"{k}: {shorten(', '.join(x), 200)}" for k, x in system.strata.listed],
        "Flows": lines(file.flows, ":"),
        "Equations": lines(file.equations, "' ="),
        "Definitions": lines(file.definitions, " ="),
        "Derived values": lines({k: x for k, x in derived.items() if isinstance(x, str)}, " ="),
        "New infections": lines(file.new_infections, ":"),
        "Hosts": [f"{host}: {', '.join(states)}" for host, states in file.hosts.items()],
    }
