"""Parameters that only a fit's observations use, which an experiment may add to its model."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace

from ensemble.model.equations.strata import split
from ensemble.model.layout.document import Document, Sections
from ensemble.model.layout.observations import FitKeys
from ensemble.model.layout.parameters import Entry
from ensemble.model.model import Model, from_document


def added(model: Model, fit: FitKeys | None, entries: Mapping[str, Entry]) -> Model:
    """The model, with each of the `entries` that it lacks and that [fit.observe] names."""
    if fit is None:
        return model
    texts = [f"{observed.model} {observed.setting}" for observed in fit.observe.values()]
    lacking = set(re.findall(r"\w+", " ".join(texts))) - {*model.quantities, *model.definitions}
    new = {key: entry for key, entry in entries.items() if split(key)[0] in lacking}
    if not new:
        return model
    # As it now stands, but still with the scenarios and the study that an experiment may draw on.
    data: Sections = model.written() | {"note": model.file.note}
    for section in ("scenarios", "study"):
        if section in model.document.data:
            data[section] = model.document.data[section]
    data["parameters"] |= {key: {"value": _baseline(entry)} for key, entry in new.items()}
    extended = from_document(Document(data, model.document.origin), scenario="")
    return replace(extended, scenario=model.scenario)


def _baseline(entry: Entry) -> object:
    """Its value or, as it is only there to be estimated, the middle of its prior."""
    for given in (entry.value, entry.mode, entry.median, entry.mean):
        if given is not None:
            return given
    if entry.range is None:
        return None
    low, high = sorted(entry.range)
    return math.sqrt(low * high) if low > 0 else (low + high) / 2
