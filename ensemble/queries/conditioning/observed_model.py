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
from ensemble.model.layout.observations import FitKeys
from ensemble.model.layout.parameters import Distribution
from ensemble.model.model import Model, from_document
from ensemble.model.outputs import parse_outputs
from ensemble.model.outputs.output import Output
from ensemble.queries.solving.request import Request, Solver

MAX_ESTIMATED = 50


def estimated(model: Model, keys: FitKeys) -> dict[str, Distribution]:
    """The prior of each number that is estimated. An array stands for its uncertain elements."""
    uncertain, found = model.quantities.uncertain(), dict[str, Distribution]()
    for name in map(model.known, keys.estimate):
        if not (own := {k: x for k, x in uncertain.items() if name in (k, base(k))}):
            raise InputError(
                f"{name} is estimated, so it needs a range as its prior. Under [parameters], add "
                f'"{name}" = {{ range = [low, high] }}.'
            )
        found |= own
    if len(found) > MAX_ESTIMATED:
        raise InputError(f"{len(found):,} numbers are estimated, and the limit is {MAX_ESTIMATED}.")
    return found


def observing(
    model: Model, keys: FitKeys, solver: Solver, document: Document | None = None
) -> tuple[Model, Request, list[Observed]]:
    """The model with any definitions that it lacks, what to ask of it, and the data by series."""
    assert isinstance(keys.data, dict)
    data = {k: np.array([np.nan if x == "" else x for x in own]) for k, own in keys.data.items()}
    outputs: dict[object, Output] = {}
    for name, own in keys.observe.items():
        solved = isinstance(own.setting, str) and own.setting not in data
        for text in [own.model] + [str(own.setting)] * solved:
            try:
                if text not in outputs:
                    model, outputs[text] = _output(model, text, [*data])
            except InputError as error:
                place = document or Document({})
                raise place.error(f"To observe {name}: {error}", "fit", "observe", name) from None
    times, asked = data[TIME], tuple(dict.fromkeys(outputs.values()))
    request = Request(outputs=asked, until=times[-1], solver=solver, times=tuple(times.tolist()))
    widths = Counter(column.output for column in request.columns)
    firsts = dict(zip(widths, np.cumsum([0, *widths.values()]), strict=False))

    def places(text: object, rows: np.ndarray) -> np.ndarray:
        return np.asarray(firsts[outputs[text].text] + rows * outputs[text].is_series)

    observed = []
    for name, own in keys.observe.items():
        rows = np.flatnonzero(np.isfinite(data[name]))
        given = np.full(len(times), own.setting if isinstance(own.setting, float) else 1.0)
        solved = isinstance(own.setting, str) and own.setting not in data
        series = Observed(
            name=name,
            noise=NOISES[own.noise],
            times=times[rows],
            values=data[name][rows],
            places=places(own.model, rows),
            setting=data.get(str(own.setting), given)[rows],
        )
        observed.append(
            replace(series, setting_places=places(own.setting, rows)) if solved else series
        )
    return model, request, observed


def _output(model: Model, text: str, columns: list[str]) -> tuple[Model, Output]:
    """An output that has no time, as it is; anything else, at the times of the data."""
    system, name = model.system, text.strip()
    alone = bool(re.fullmatch(r"[^\W\d]\w*\s*(\[[^][]*\])?", name))
    if alone and (base(name) in system.observables or (name == "Rt" and system.has_rt)):
        name += "@series"
    elif "@" not in name and (base(name) in model.quantities or not alone):
        own = "observed"
        while own in (*model.quantities, *system.observables, *model.strata):
            own += "_"
        data = model.written()
        data["definitions"] = {**data.get("definitions", {}), own: text}
        model, name = from_document(Document(data)), f"{own}@series"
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
