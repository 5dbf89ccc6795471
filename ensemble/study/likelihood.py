"""An experiment's data with no study of it: the fit alone, and the log-likelihood."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ensemble import status, waiting
from ensemble.display.progress import stages
from ensemble.engine import builds
from ensemble.errors import InputError, notify
from ensemble.formats.loading import Source
from ensemble.model.layout.document import Sections
from ensemble.model.model import Model
from ensemble.queries.experiment_keys import Experiment
from ensemble.study import conditioning
from ensemble.study.experiment import describe

if TYPE_CHECKING:
    from ensemble.fitting.summary import Fit
    from ensemble.queries.solving.question import Draws

ONLY_THE_FIT: Sections = {"methods": [], "strategies": [], "sweep": {}, "cross": False}


def described(
    experiment: Source | Sections, keys: Sections, values: Mapping[str, object] | None
) -> tuple[Model, Experiment]:
    """The model and the experiment, which must have a [fit]."""
    model, settings = describe(experiment, keys, values)
    if settings.fit is None:
        raise InputError("There is nothing to fit. Give an experiment that has a [fit] section.")
    return model, settings


def fit(
    model: Model, experiment: Experiment, *, device: str, quiet: bool, posterior: bool
) -> "Fit":
    """The best fit with its limits, and the `posterior` if that is wanted."""
    from ensemble.queries.conditioning.fit import FitProblem

    with stages(quiet) as tell, waiting.watched(quiet), builds.recorded():
        if posterior:
            fitted = conditioning.fit_alone(model, experiment, device=device, tell=tell)
        else:
            fitted = FitProblem(model, experiment, device).best_alone(tell)
    for notice in [*model.notes, *fitted.notices]:
        notify(notice)
    return fitted


def log_likelihood(
    experiment: Source | Sections,
    values: "Draws | None" = None,
    *,
    set: Mapping[str, object] | None = None,
    device: str = "auto",
    **keys: Any,
) -> float | np.ndarray:
    """The log-likelihood of an experiment's data. `keys` are as for `run`.

    It is one number at the baseline, or at `values` such as {"beta": 0.3}. For a table of draws
    there is one for each. It is NaN, with a notice, where the model has no result.
    """
    from ensemble.queries.conditioning.fit import FitProblem
    from ensemble.queries.solving import entrance, question

    model, settings = described(experiment, ONLY_THE_FIT | keys, set)
    with question.asking("Solving"):
        problem = FitProblem(model, settings, device)
        columns, index = question.columns_of(model, values)
        solved = entrance.solve(problem.model, problem.strict_request, columns, len(index))
    totals = problem.likelihood.total(solved)
    code = solved.code.max(1)  # the worst of each draw
    lost = code >= status.FIRST_UNDEFINED
    if lost.any():
        totals[lost] = np.nan
        why = status.reason(int(code.max()))
        notify(f"The model has no result in {lost.sum():,} of {len(lost):,} draws: {why}.")
    has_only_numbers = isinstance(values, Mapping) and not any(map(np.ndim, values.values()))
    if values is None or has_only_numbers:
        return float(totals[0])
    return totals
