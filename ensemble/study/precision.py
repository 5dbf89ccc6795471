"""Doubling a study's samples until its total indices are as exact as was asked."""

import warnings
from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from ensemble.errors import InputError, Notice
from ensemble.model.layout.document import Sections
from ensemble.queries.experiment_keys import Experiment
from ensemble.sensitivity.methods.sobol import half_widths, too_few
from ensemble.storage.manifest import Manifest, write_manifest
from ensemble.study import budget
from ensemble.study.plan import Plan

MAX_SAMPLES = 2**16  # unless the experiment says


def resolved(experiment: Experiment, *, inherited: bool) -> Sections:
    """`precision` and `max_samples` as a saved study has them.

    An `inherited` precision gives way to methods or draws that were chosen after it.
    """
    wanted, samples, methods = experiment.precision, experiment.samples, experiment.methods
    if wanted and experiment.districts:
        if not inherited:
            raise InputError(
                "`precision` cannot go with `districts`, which share their draws. Give `samples`."
            )
        return {"precision": None, "max_samples": None}
    if wanted and "sobol" in methods:
        most = experiment.max_samples or max(MAX_SAMPLES, samples)
        if most < samples:
            raise InputError(f"`max_samples` is below `samples`, which is {samples:,}.")
        return {"max_samples": most}
    if wanted and methods and not inherited:
        raise InputError(
            f"`precision` is that of Sobol's total indices, and this study has only "
            f"{', '.join(methods)}. Add sobol if the draws are independent, or give `samples` "
            "instead."
        )
    if experiment.max_samples and not wanted:
        raise InputError("`max_samples` limits what `precision` adds. Give that too, or `samples`.")
    return {"precision": None, "max_samples": None}


def doubled(plan: Plan, doublings: int) -> Plan:
    """The plan, with its first samples doubled so many times."""
    if doublings == plan.sampling.doublings:
        return plan
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Notice)  # they were given for the first plan
        device = plan.request.solver.device
        return Plan(
            plan.described, plan.experiment, device, doublings=doublings, optimum=plan.optimum
        )


def enter_next_plan(
    plan: Plan, tables: Mapping[str, pd.DataFrame], *, root: Path, manifest: Manifest
) -> Plan | None:
    """The plan with twice the samples, entered in the manifest; or None if the study is done."""
    wanted, most = plan.experiment.precision, plan.experiment.max_samples
    if not wanted or not most or 2 * plan.base > most:
        return None
    is_too_wide = half_widths(tables).max() > wanted
    if not is_too_wide and not too_few(tables, plan.base, wanted):
        return None
    larger = doubled(plan, plan.sampling.doublings + 1)
    try:
        budget.check(budget.estimate(larger), root)
    except InputError:  # it would not fit, which the notice on the precision then says
        return None
    manifest["doublings"] = larger.sampling.doublings
    manifest["complete"] = False
    for name, entry in manifest["jobs"].items():
        entry["draws"] = larger.jobs[name].count
        entry.pop("counts", None)
    manifest.pop("accuracy", None)  # the larger study checks itself anew
    write_manifest(root, manifest)
    return larger
