"""An experiment's data without sampling: the log-likelihood at given values, and its maximum."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ensemble import status
from ensemble.errors import InputError, notify
from ensemble.formats.loading import Source
from ensemble.model.layout.document import Sections
from ensemble.model.model import Model
from ensemble.queries.experiment_keys import Experiment
from ensemble.study.experiment import describe

if TYPE_CHECKING:
    from ensemble.fitting.summary import Fit
    from ensemble.queries.conditioning.fit import Tell
    from ensemble.queries.solving.question import Draws

ONLY_THE_FIT: Sections = {"methods": [], "strategies": [], "sweep": {}}


def described(
    experiment: Source | Sections, keys: Sections, values: Mapping[str, object] | None
) -> tuple[Model, Experiment]:
    """The model and the experiment, which must have a [fit]."""
    model, settings = describe(experiment, keys, values)
    if settings.fit is None:
        raise InputError("There is nothing to fit. Give an experiment that has a [fit] section.")
    return model, settings


def best_fit(model: Model, experiment: Experiment, device: str, tell: "Tell") -> "Fit":
    """The maximum of the likelihood, with its limits."""
    from ensemble.queries.conditioning.fit import FitProblem

    return FitProblem(model, experiment, device).best_alone(tell)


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
    found, code = problem.likelihood.total(solved), solved.code.max(1)
    if (lost := code >= status.FIRST_UNDEFINED).any():
        found[lost] = np.nan
        why = status.reason(int(code.max()))
        notify(f"The model has no result in {lost.sum():,} of {len(lost):,} draws: {why}.")
    single = values is None or (
        isinstance(values, Mapping) and not any(map(np.ndim, values.values()))
    )
    return float(found[0]) if single else found
