"""The `Model`: equations, and the values and ranges that go with them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ensemble.arrays import Columns
from ensemble.errors import InputError, notify, require
from ensemble.expressions.parser import plain
from ensemble.model.building import declarations, equations, time_series
from ensemble.model.building.from_function import Function, document_of
from ensemble.model.building.reading import Reader
from ensemble.model.building.start import read_start
from ensemble.model.equations.strata import split
from ensemble.model.equations.system import System
from ensemble.model.layout import dates
from ensemble.model.layout.document import Document, Sections
from ensemble.model.layout.parameters import Entry, Quantity
from ensemble.model.layout.schema import FORMAT, Control, ModelFile, StartEntry, check_format
from ensemble.model.values import inputs
from ensemble.model.values.quantities import ArrayQuantity, Quantities

_SCENARIO_LABELS = ("description", "note")


@dataclass(frozen=True, repr=False)
class Model:
    """A compartmental model in one scenario. It never changes: `set` returns another."""

    name: str
    system: System
    quantities: Quantities
    joint: dict[str, tuple[str, ...]]
    file: ModelFile
    document: Document
    scenario: str | None = None

    @classmethod
    def from_function(cls, rates: Function, **sections: Any) -> "Model":
        """A model whose derivatives are `rates(t, y, p)`, written with `jax.numpy`.

        `y` is an array in the order of `states`; `p` holds parameters and definitions by name.
        With `strata`, `y` holds an array for each state, by position or by name.
        The keywords are the sections of a model file, and `scenario`. Each entry of
        `definitions` and `new_infections` may be text or a function like `rates`.
        """
        scenario = sections.pop("scenario", None)
        return from_document(document_of(rates, sections), scenario)

    def __repr__(self) -> str:
        count = len(self.system.parameters)
        return f"<Model {self.label}: {len(self.states)} states, {count} parameters>"

    def _repr_html_(self) -> str:
        from ensemble.model.notation.card import card
        from ensemble.model.notation.names import Names

        names = Names.of(self.written())
        return str(card(self, file=self.file, names=names, label=self.label, notes=self.notes))

    @property
    def label(self) -> str:
        """The name, with the scenario if there is one."""
        return f"{self.name} ({self.scenario})" if self.scenario else self.name

    @property
    def states(self) -> tuple[str, ...]:
        """The names of the states, in order. A stratified one has a name for each element."""
        return self.system.compartments

    @property
    def strata(self) -> dict[str, tuple[str, ...]]:
        """The labels of each stratum."""
        return dict(self.system.strata.listed)

    @property
    def parameters(self) -> dict[str, float]:
        """Each parameter's baseline. A stratified one has an entry for each element."""
        return self._baselines(self.system.parameters)

    @property
    def start(self) -> dict[str, float]:
        """Each state's start value."""
        return self._baselines(self.system.states)

    def _baselines(self, names: Sequence[str]) -> dict[str, float]:
        values = (x for name in names for x in self.array(name).ravel().tolist())
        return dict(zip(self.system.elements(names), values, strict=True))

    def array(self, name: str) -> np.ndarray:
        """The baseline of a parameter or start value, with an axis for each of its strata."""
        quantity = self.quantities[self.known(name)]
        if isinstance(quantity, ArrayQuantity):
            return quantity.values.reshape(self.system.strata.dims(quantity.name))
        return np.array(quantity.value)

    @property
    def definitions(self) -> tuple[str, ...]:
        """The names of the definitions, in the order of the file."""
        defined = declarations.names_of(self.file, "definitions")
        return defined + declarations.names_of(self.file, "series")

    @property
    def scenarios(self) -> tuple[str, ...]:
        """The names of the scenarios, the default first."""
        return tuple(self.file.scenarios)

    @property
    def notes(self) -> list[str]:
        """Caveats that go wherever the model's numbers are shown."""
        notes = [self.file.note]
        if "note" not in self.quantities:  # or else a scenario's `note` is that quantity's value
            notes.append(self.file.scenarios.get(self.scenario or "", {}).get("note", ""))
        return [note for note in notes if note]

    def known(self, name: str) -> str:
        """The model's spelling of a parameter, a start value or one element. Others are refused."""
        bare, subscripts = self._split(name)
        if not subscripts:
            return bare
        strata = self.system.strata
        numbers = strata.numbers(bare, subscripts)
        if numbers.ndim == len(subscripts):
            return bare
        if numbers.ndim:
            example = strata.element(bare, numbers.flat[0])
            raise InputError(
                f"{name} is several numbers. Name one, as in {example}, or all: {bare}."
            )
        return strata.element(bare, int(numbers))

    def elements(self, arrays: Sequence[str] | str) -> list[str]:
        """Each of these arrays, followed by its elements. C[child, age] stands for some of them."""
        if isinstance(arrays, str):
            arrays = [arrays]
        strata = self.system.strata
        names = []
        for name, subscripts in map(self._split, arrays):
            if name not in strata.axes:
                raise InputError(f"{name} has no elements: it is one number.")
            every = strata.elements(name)
            chosen = strata.numbers(name, subscripts or strata.axes[name])
            names += [name, *(every[k] for k in chosen.flat)]
        return names

    def _split(self, name: str) -> tuple[str, tuple[str, ...]]:
        bare, subscripts = split(name)
        if bare in self.definitions:
            raise InputError(f"{name} is a definition. Use the parameters it is made from.")
        return require("parameter", bare.removesuffix("(0)"), self.quantities), subscripts

    def set(self, values: Mapping[str, object] | None = None, /, **more: object) -> "Model":
        """The model with other baselines or, given a dict such as {"range": [0, 1]}, ranges."""
        given = {
            k: dates.numbered(x, self.file.start_date)
            for k, x in {**(values or {}), **more}.items()
        }
        entries = {k: v if isinstance(v, dict | Entry) else {"value": v} for k, v in given.items()}
        return self.updated({k: _entry(k, v) for k, v in entries.items()})

    def updated(self, entries: Mapping[str, Entry]) -> "Model":
        """The model with whatever these entries say about its quantities."""
        quantities = Quantities(self.system.strata, self.quantities)
        pinned = []
        for written, entry in entries.items():
            name, subscripts = self._split(written)
            target = f"{name}[{','.join(subscripts)}]" if subscripts else name
            pinned += quantities.apply(target, entry)
        return replace(self, quantities=quantities, system=self.system.pinned(pinned))._rederived()

    def starting(self, document: Document, entry: StartEntry) -> "Model":
        """The model with this start, which `document` holds, in place of any of its own."""
        reader = Reader(self.file, document, self.system.strata)
        written = entry.model_dump(by_alias=True, exclude_defaults=True)
        return replace(
            self,
            system=replace(self.system, start=read_start(reader, self.system, entry)),
            file=self.file.model_copy(update={"start": entry}),
            document=replace(self.document, data={**self.document.data, "start": written}),
        )

    def _rederived(self) -> "Model":
        if not self.system.derived:
            return self
        quantities = Quantities(self.system.strata, self.quantities)
        for name, value in inputs.derived(self, {}, 1).items():
            if not np.isfinite(value).all():
                raise InputError(f"{name} is not a finite number at these parameter values.")
            quantity = quantities[name]
            if isinstance(quantity, ArrayQuantity):
                quantities[name] = replace(quantity, content=value.tobytes())
            else:
                quantities[name] = replace(quantity, value=float(value[0]))
        return replace(self, quantities=quantities)

    def rows(
        self, columns: Columns, count: int, wrt: Sequence[str] = ()
    ) -> tuple[System, np.ndarray]:
        """The system to solve and its inputs [draw, input], at baseline but for `columns`."""
        return inputs.rows(self, columns, count, wrt)

    def resolved(self, columns: Columns, count: int) -> dict[str, np.ndarray]:
        """Every quantity's value in each draw: given, derived, or else the baseline."""
        return inputs.resolved(self, columns, count)

    def chained(self, gradient: np.ndarray, columns: Columns, names: Sequence[str]) -> np.ndarray:
        """Derivatives [draw, column, name], from those to the inputs of `rows`."""
        return inputs.chained(self, gradient, columns, names)

    def check_start(self, columns: Columns, count: int) -> None:
        """Give a notice if a state starts below 0 in any draw."""
        values = self.resolved(columns, count)
        for state in self.system.states:
            if not (values[state] < 0).any():
                continue
            least = np.fmin.reduce(values[state], -1).ravel()
            name = self.system.strata.elements(state)[int(np.nanargmin(least))]
            notify(f"{name} starts below 0, at {np.nanmin(least):g}.")

    def check_control(self, control: Control) -> None:
        """Refuse a control that moves something other than a parameter or start value."""
        for name in control.directions:
            self.known(name)

    def written(self) -> Sections:
        """The model as it now stands, scenario and changes applied, in the layout of a file."""
        data = {k: v for k, v in self.document.data.items() if k not in ("scenarios", "study")}
        data.update(format=FORMAT, name=self.name, note=" ".join(self.notes))
        if self.file.start_date:
            data["start_date"] = str(self.file.start_date)
        if self.strata:
            data["strata"] = {name: list(labels) for name, labels in self.strata.items()}
        for section in ("states", "parameters", "joint"):
            data[section] = {}
            for key, entry in getattr(self.file, section).items():
                data[section] |= self._written(key, entry)
                if section == "joint":
                    data[section][key]["scales"] = entry.scales
        for name, array in self.quantities.arrays().items():
            lines = data["states" if name in self.system.states else "parameters"]
            for k in sorted({*array.apart, *dict(self.system.given).get(name, ())}):
                element = self.quantities[self.system.strata.element(name, k)]
                now = element.entry() | ({} if element.spread else {"fixed": True})
                if self.system.derives(name).flat[k]:
                    now["value"] = lines.get(element.name, {}).get("value")
                lines.pop(element.name, None)  # the last line for an element stands
                lines[element.name] = {k: x for k, x in now.items() if x is not None}
        return data

    def _written(self, key: str, entry: Entry) -> Sections:
        name, subscripts = split(key)
        whole = set(subscripts) <= set(self.strata)
        now = self.quantities[name].entry() if whole else {}
        if name in dict(self.system.derived) and isinstance(entry.value, str | list):
            return {key: now | {"value": entry.value}}
        return {key: now | {"value": self.array(name).tolist()}} if whole else {}


def _entry(name: str, given: Sections | Entry) -> Entry:
    return given if isinstance(given, Entry) else Document(given, name).validated(Entry)


def from_document(document: Document, scenario: str | None = None, name: str = "model") -> Model:
    """The model that a file's sections describe, in a scenario, the first, or for "" none."""
    with document.at("format"):
        check_format(document.data, FORMAT, "model file")
    document = time_series.with_tables(document)
    file = document.validated(ModelFile)
    declarations.check_names(file, document)
    strata = declarations.strata_of(file, document)
    givens = declarations.givens(file, document, strata)
    system = equations.build(file, document, strata, givens)
    joint = {}
    for written, entry in file.joint.items():
        with document.at("joint", written):
            free = [p for p in system.parameters if p not in dict(system.derived)]
            scaled = (require("parameter", plain(target), free) for target in entry.scales)
            joint[plain(written)] = tuple(dict.fromkeys(scaled))
    with document.at("parameters"):
        model = Model(
            name=file.name or name,
            system=system,
            quantities=_quantities(file, system, document, givens),
            joint=joint,
            file=file,
            document=document,
        )._rederived()
    for written, control in file.controls.items():
        with document.at("controls", written):
            model.check_control(control)
    # Every scenario is checked, whichever is asked for.
    scenarios = {key: _in_scenario(model, key) for key in file.scenarios}
    if scenario is None:
        return next(iter(scenarios.values()), model)
    return scenarios[require("scenario", scenario, scenarios)] if scenario else model


def _quantities(
    file: ModelFile, system: System, document: Document, givens: list[declarations.GivenLine]
) -> Quantities:
    strata = system.strata
    listed: dict[str, Quantity] = {}
    for name in (*system.parameters, *map(plain, file.joint), *system.states):
        ones = np.ones(strata.size(name)).tobytes()
        array = ArrayQuantity(name=name, value=1.0, content=ones)
        listed[name] = array if strata.dims(name) else Quantity(name=name, value=1.0)
    quantities = Quantities(strata, listed)
    for key, joint in file.joint.items():
        with document.at("joint", key):
            factor = Entry.model_construct(**{k: getattr(joint, k) for k in Entry.model_fields})
            quantities.apply(key, factor)
    for given in givens:
        with document.at(given.section, given.key):
            entry = given.entry
            whole = set(given.subscripts) <= set(strata.labels)
            if whole and entry.value is None and entry.table is None:
                raise InputError(f"{given.name} needs a baseline: add `value = ...`.")
            is_derived = declarations.is_expression(entry.value)
            quantities.apply(given.target, entry, takes_value=not is_derived)
    return quantities


def _in_scenario(model: Model, scenario: str) -> Model:
    for name, given in model.file.scenarios[scenario].items():
        with model.document.at("scenarios", scenario, name):
            if name in model.quantities or name not in _SCENARIO_LABELS:
                entry = _entry(name, given if isinstance(given, dict) else {"value": given})
                model = model.updated({name: entry.beside(model.document.origin)})
            elif not isinstance(given, str):
                raise InputError(f"'{name}' should be text.")
    return replace(model, scenario=scenario)
