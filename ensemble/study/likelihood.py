"""Fitting an experiment's data, or giving their log-likelihood, without running a study."""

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

# The keys that turn off all that a study would do after its fit.
ONLY_THE_FIT: Sections = {"methods": [], "strategies": [], "sweep": {}, "cross": False}


def with_a_fit(
    experiment: Source | Sections, keys: Sections, baselines: Mapping[str, object] | None
) -> tuple[Model, Experiment]:
    """The model and the experiment, which must have a [fit]."""
    model, settings = describe(experiment, keys, baselines)
    if settings.fit is None:
        raise InputError("There is nothing to fit. Give an experiment that has a [fit] section.")
    return model, settings


def fit(
    model: Model, experiment: Experiment, *, device: str, quiet: bool, posterior: bool
) -> "Fit":
    """The best fit with its confidence limits, and the `posterior` if that is wanted."""
    from ensemble.queries.conditioning.fit import FitProblem  # only now, as it imports JAX

    with stages(quiet) as tell, waiting.watched(quiet), builds.recorded():
        if posterior:
            fitted = conditioning.fit_with_posterior(model, experiment, device=device, tell=tell)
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
    `set` moves the baseline, and so whatever `values` leaves out.
    """
    from ensemble.queries.conditioning.fit import FitProblem
    from ensemble.queries.solving import entrance, question

    model, settings = with_a_fit(experiment, ONLY_THE_FIT | keys, set)
    with question.asking("Solving"):
        problem = FitProblem(model, settings, device)
        columns, index = question.columns_of(model, values)
        # The fit's model has a definition for each observation, and this request a tight tolerance.
        solved = entrance.solve(problem.model, problem.strict_request, columns, len(index))
    totals = problem.likelihood.total(solved)
    code = solved.code.max(1)  # of each draw, the worst over its observations
    lost = code >= status.FIRST_UNDEFINED
    if lost.any():
        totals[lost] = np.nan
        why = status.reason(int(code.max()))
        notify(f"The model has no result in {lost.sum():,} of {len(lost):,} draws: {why}.")
    is_one_draw = isinstance(values, Mapping) and all(np.ndim(x) == 0 for x in values.values())
    if values is None or is_one_draw:
        return float(totals[0])
    return totals
