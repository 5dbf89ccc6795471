"""Ensembles and sensitivity analysis for compartmental epidemic models."""

import importlib
from typing import TYPE_CHECKING

from ensemble.errors import InputError, Notice, RunError

if TYPE_CHECKING:
    from ensemble.api import (
        Result,
        Thresholds,
        analyse,
        controls,
        fit,
        formula,
        load_result,
        optimise,
        run,
        sweep,
        threshold,
    )
    from ensemble.fitting.summary import Fit
    from ensemble.formats.loading import load_model
    from ensemble.model.model import Model
    from ensemble.queries.conditioning.calibrate import calibrate
    from ensemble.queries.evaluate import evaluate
    from ensemble.queries.local_sensitivity import local_sensitivity
    from ensemble.queries.sample import sample
    from ensemble.runs import Runs, simulate
    from ensemble.study.best_plan import Optimum
    from ensemble.study.likelihood import log_likelihood

__version__ = "0.1.0"
__all__ = [
    "InputError", "Model", "Notice", "Result", "RunError", "Runs", "analyse", "controls",
    "evaluate", "load_model", "load_result", "local_sensitivity", "run", "sample", "simulate",
    "sweep", "threshold", "Thresholds", "Fit", "calibrate", "fit", "formula", "log_likelihood",
    "Optimum", "optimise",
]  # fmt: skip

# Imported on first use, so that `ensemble --help` and reading a result do not wait for JAX.
_MODULES = {
    "api": (
        "Result",
        "Thresholds",
        "analyse",
        "controls",
        "fit",
        "formula",
        "load_result",
        "optimise",
        "run",
        "sweep",
        "threshold",
    ),
    "fitting.summary": ("Fit",),
    "queries.conditioning.calibrate": ("calibrate",),
    "queries.evaluate": ("evaluate",),
    "queries.local_sensitivity": ("local_sensitivity",),
    "queries.sample": ("sample",),
    "study.best_plan": ("Optimum",),
    "study.likelihood": ("log_likelihood",),
    "runs": ("Runs", "simulate"),
    "formats.loading": ("Model", "load_model"),
}


def __getattr__(name: str) -> object:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(importlib.import_module(f"ensemble.{module}"), name)
    raise AttributeError(f"module 'ensemble' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
