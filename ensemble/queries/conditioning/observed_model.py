"""From [fit] to a likelihood: what must be solved to say what each observation should be."""

import re
from collections import Counter
from dataclasses import replace

import numpy as np

from ensemble.errors import InputError, unknown
from ensemble.fitting.likelihood import Observed
from ensemble.fitting.noise import NOISES
from ensemble.formats.tables.data_table import TIME
from ensemble.model.equations.strata import base
from ensemble.model.layout.document import Document
from ensemble.model.layout.observations import FitKeys, Observe
from ensemble.model.layout.parameters import Distribution
from ensemble.model.model import Model, from_document
from ensemble.model.outputs import parse_outputs
from ensemble.model.outputs.output import Output
from ensemble.queries.solving.request import Request, Solver

MAX_ESTIMATED = 50
_ONE_NAME = re.compile(r"[^\W\d]\w*\s*(\[[^][]*\])?")  # such as I or I[child]


def estimated(model: Model, keys: FitKeys) -> dict[str, Distribution]:
    """The prior of each number that is estimated. An array stands for its uncertain elements."""
    uncertain = model.quantities.uncertain()
    priors: dict[str, Distribution] = {}
    for name in map(model.known, keys.estimate):
        matching = {key: prior for key, prior in uncertain.items() if name in (key, base(key))}
        if not matching:
            raise InputError(
                f"{name} is estimated, so it needs a range as its prior. Under [parameters], add "
                f'"{name}" = {{ range = [low, high] }}.'
            )
        priors |= matching
    if len(priors) > MAX_ESTIMATED:
        raise InputError(
            f"{len(priors):,} numbers are estimated, and the limit is {MAX_ESTIMATED}."
        )
    return priors


def observing(
    model: Model, keys: FitKeys, solver: Solver, document: Document | None = None
) -> tuple[Model, Request, list[Observed]]:
    """The model with any definitions that it lacks, what to ask of it, and the data by series."""
    assert isinstance(keys.data, dict)
    data = {
        name: np.array([np.nan if cell == "" else cell for cell in cells])
        for name, cells in keys.data.items()
    }
    outputs: dict[str, Output] = {}  # by the text that asks for each
    for name, observe in keys.observe.items():
        texts = [observe.model]
        if _setting_is_solved(observe, data):
            texts.append(str(observe.setting))
        for text in texts:
            if text in outputs:
                continue
            try:
                model, outputs[text] = _output(model, text, columns=list(data))
            except InputError as error:
                place = document or Document({})
                raise place.error(f"To observe {name}: {error}", "fit", "observe", name) from None

    times = data[TIME]
    distinct = tuple(dict.fromkeys(outputs.values()))
    request = Request(outputs=distinct, until=times[-1], solver=solver, times=tuple(times.tolist()))
    widths = Counter(column.output for column in request.columns)
    first_column = dict(zip(widths, np.cumsum([0, *widths.values()]), strict=False))

    def places(text: str, rows: np.ndarray) -> np.ndarray:
        """The column of a solution that goes with each of these rows of the data."""
        output = outputs[text]
        if output.is_series:
            return np.asarray(first_column[output.text] + rows)
        return np.full(len(rows), first_column[output.text])

    observed = []
    for name, observe in keys.observe.items():
        rows = np.flatnonzero(np.isfinite(data[name]))
        series = Observed(
            name=name,
            noise=NOISES[observe.noise],
            times=times[rows],
            values=data[name][rows],
            places=places(observe.model, rows),
            setting=_given_setting(observe, data)[rows],
        )
        if _setting_is_solved(observe, data):
            series = replace(series, setting_places=places(str(observe.setting), rows))
        observed.append(series)
    return model, request, observed


def _setting_is_solved(observe: Observe, data: dict[str, np.ndarray]) -> bool:
    """Whether the noise's setting, such as its `sd`, comes from the model and not the data."""
    return isinstance(observe.setting, str) and observe.setting not in data


def _given_setting(observe: Observe, data: dict[str, np.ndarray]) -> np.ndarray:
    """The noise's setting in each row of the data: a column, a number, or 1 if it is neither."""
    if str(observe.setting) in data:
        return data[str(observe.setting)]
    number = observe.setting if isinstance(observe.setting, float) else 1.0
    return np.full(len(data[TIME]), number)


def _output(model: Model, text: str, columns: list[str]) -> tuple[Model, Output]:
    """An output that has no time, as it is; anything else, at the times of the data.

    A parameter or an expression is no output, so it becomes a new definition of the model.
    `columns` are those of the data, which a mistyped name may have meant.
    """
    system = model.system
    name = text.strip()
    is_one_name = bool(_ONE_NAME.fullmatch(name))
    if is_one_name and (base(name) in system.observables or (name == "Rt" and system.has_rt)):
        name += "@series"
    elif "@" not in name and (base(name) in model.quantities or not is_one_name):
        model, definition = _with_definition(model, text)
        name = f"{definition}@series"
    try:
        first, *others = parse_outputs(name, model.system)
    except InputError:
        if "@" in name or not name.isidentifier() or name == "R0":
            raise
        raise InputError(
            unknown("name", name, [*system.observables, *model.quantities, *columns])
        ) from None
    if others:
        raise InputError(f"{text} is several numbers. Observe one, such as {first.subject}.")
    return model, first


def _with_definition(model: Model, expression: str) -> tuple[Model, str]:
    """The model with this expression as a definition, and the unused name that it was given."""
    name = "observed"
    while name in (*model.quantities, *model.system.observables, *model.strata):
        name += "_"
    sections = model.written()
    sections["definitions"] = {**sections.get("definitions", {}), name: expression}
    return from_document(Document(sections)), name
