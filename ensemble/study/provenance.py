"""What a result folder records of its study, and the study read back from that."""

import datetime
import hashlib
import json
import platform
import warnings
from importlib import metadata
from typing import TYPE_CHECKING

import numpy as np

import ensemble
from ensemble.engine.builds import Ledger
from ensemble.errors import Notice
from ensemble.expressions import python_functions
from ensemble.expressions.python_functions import PythonResult
from ensemble.model.equations.strata import base
from ensemble.model.layout.document import Document, Sections
from ensemble.model.model import Model
from ensemble.queries.experiment_keys import Experiment
from ensemble.storage import migrations, resuming
from ensemble.storage.manifest import FORMAT, MANIFEST, JobEntry, KernelEntry, Manifest
from ensemble.storage.saved_model import model_of
from ensemble.study.jobs import Job
from ensemble.study.plan import Plan

if TYPE_CHECKING:
    from ensemble.engine.devices import Hardware

_LIBRARIES = ("jax", "diffrax", "numpy", "scipy", "SALib", "pandas")
_CHUNK, _WIDE_CHUNK = 2**13, 2**18  # draws in a file, from a CPU and from a GPU
_RUNS = 2**15  # stochastic runs in a chunk from a CPU
_CELLS = 2**22  # numbers in a chunk, at most


def _portable(item: object) -> object:
    """Plain data. A Python function leaves only its label: a result holds no code."""
    if isinstance(item, dict):
        return {key: _portable(value) for key, value in item.items() if value is not None}
    if isinstance(item, datetime.date):
        return str(item)
    if isinstance(item, PythonResult):
        return repr(item.function)
    if isinstance(item, list | tuple):
        # A table may hold a million numbers, which need no call each.
        return [value if type(value) is float else _portable(value) for value in item]
    return item.tolist() if isinstance(item, np.generic | np.ndarray) else item


def _written(model: Model) -> Sections:
    return {key: _portable(value) for key, value in model.written().items() if value is not None}


def fit_identity(model: Model, experiment: Experiment) -> str | None:
    """What stands for all that decides a fit, or None if a Python function is part of that."""
    return _identity_by(model, experiment, {"fit"})


def plan_identity(model: Model, experiment: Experiment) -> str | None:
    """The same for the search for a plan."""
    keys = {"optimise", "until", "samples", "sampler", "draws", "correlations", "elements"}
    return _identity_by(model, experiment, keys)


def _identity_by(model: Model, experiment: Experiment, keys: set[str]) -> str | None:
    keys = keys | {"seed", "constraints", "solver", "rtol", "atol", "engine"}
    written = _written(model)
    about = [written, experiment.model_dump(include=keys), ensemble.__version__]
    content = json.dumps(about, sort_keys=True)
    if _has_function(written):
        return None
    return hashlib.sha256(content.encode()).hexdigest()


def manifest_of(plan: Plan, hardware: "Hardware | None", notices: list[str]) -> Manifest:
    """The manifest of a study that has not begun. `hardware` is None on a cluster."""
    model = _written(plan.described)
    chunk = _WIDE_CHUNK if hardware and hardware.wide else _CHUNK
    # One element that varies makes every element of its array an input of each draw.
    varied_arrays = {base(name) for name in plan.space.names if base(name) != name}
    elements = len(plan.model.system.elements(varied_arrays))
    experiment = plan.experiment.model_dump(by_alias=True, exclude_none=True)
    experiment["model"] = "model.toml"
    versions = {name: metadata.version(name) for name in _LIBRARIES}
    return {
        "format": FORMAT,
        "identity": _identity(plan, model, experiment),
        "complete": False,
        "seed": plan.experiment.seed,
        "scenario": plan.model.scenario,
        "device": str(hardware or "dask cluster"),
        "versions": {
            "malaria-ensemble": ensemble.__version__,
            "python": platform.python_version(),
            **versions,
        },
        "counts": {},
        "notices": list(dict.fromkeys([*plan.model.notes, *notices])),
        "jobs": {name: _entry(job, chunk, elements) for name, job in plan.jobs.items()},
        "sampler": plan.sampler,
        "outputs": [output.text for output in plan.request.outputs],
        "tables": {},
        "experiment": experiment,
        "model": model,
    }


def _identity(plan: Plan, model: Sections, experiment: Sections) -> str:
    """What is the same for two runs only if their draws may be mixed."""
    # A library upgrade may change the draws of a seed, so the last draw of each job counts.
    last_draws = {
        name: [f"{values[0]:.9g}" for values in job.columns(np.array([job.count - 1])).values()]
        for name, job in plan.jobs.items()
    }
    # A study that asks for more precision goes on from the draws of one that asked for less.
    free_to_change = "name", "description", *resuming.STOPPING
    settings = {key: value for key, value in experiment.items() if key not in free_to_change}
    if keys := plan.experiment.economics:  # another threshold or budget needs no other draws
        settings["economics"] = keys.outputs
    content = json.dumps([model, settings, last_draws, ensemble.__version__], sort_keys=True)
    return hashlib.sha256(content.encode()).hexdigest()


def _entry(job: Job, most_draws: int, elements: int) -> JobEntry:
    """What a manifest says of a job, each of whose draws also has so many elements as inputs."""
    fitting = max(1, _CELLS // (job.width + elements))
    if chance := job.request.chance:  # so that a stopped study loses little
        fitting = min(fitting, max(1, _RUNS * (most_draws // _CHUNK) // chance.runs))
    entry = JobEntry(draws=job.count, chunk=min(most_draws, fitting), role=job.role.value)
    if job.scenario is not None:
        entry["scenario"] = job.scenario
    if job.strategy is not None:
        entry["strategy"] = job.strategy
    return entry


def note_builds(manifest: Manifest, ledger: Ledger) -> None:
    """Add how each kernel was compiled, and any notice of lost speed, to what is there."""
    entries = manifest.setdefault("kernels", [])
    for build in sorted(ledger.builds):
        note = "; ".join(filter(None, (build.reason, build.rejected, build.refused)))
        entry = KernelEntry(kernel=build.kernel, build=build.way, note=note)
        if entry not in entries:
            entries.append(entry)
    if ledger.notice and ledger.notice not in manifest["notices"]:
        manifest["notices"].append(ledger.notice)


def model_is_a_function(manifest: Manifest) -> bool:
    """Whether the model is a Python function, which cannot be saved."""
    return _has_function(manifest["model"])


def _has_function(model: Sections) -> bool:
    return any(
        str(x).startswith(python_functions.LABEL) for x in model.get("equations", {}).values()
    )


def plan_of(manifest: Manifest, model: Model | None = None) -> Plan:
    """The saved study, fit for analysis."""
    experiment = Document(migrations.experiment_of(manifest), MANIFEST).validated(Experiment)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Notice)  # they are in the manifest already
        return Plan(model or model_of(manifest), experiment, doublings=manifest.get("doublings", 0))
