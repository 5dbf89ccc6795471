"""The search for a study's best plan, which comes after any fit and before its draws are solved.

`solve` does the search and saves it. `finished` then plans the study with what was saved in force.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ensemble.errors import InputError, Notice
from ensemble.model.equations.strata import base
from ensemble.optimising.journal import Journal
from ensemble.queries.experiment_keys import Experiment
from ensemble.queries.planning.problem import Cases, PlanningTask
from ensemble.sensitivity.sampling import plain_design
from ensemble.storage import checkpoint
from ensemble.storage.checkpoint import Checkpoint
from ensemble.storage.manifest import Manifest
from ensemble.study.plan import Plan

if TYPE_CHECKING:
    from ensemble.queries.planning.held_out import Halves
    from ensemble.queries.planning.optimum import BestPlans

MOST_TUNED = 1024  # draws that a plan is tuned to, and as many that it is judged on
Tell = Callable[[str], None]


def checkpoint_of(root: Path, manifest: Manifest) -> Checkpoint:
    """Where a result folder keeps its search, and then the optimum."""
    return Checkpoint(root / checkpoint.OF_THE_OPTIMUM, manifest["identity"])


def search(plan: Plan, saved: Checkpoint, *, device: str, tell: Tell) -> "BestPlans":
    """The best plans, from wherever the search had got to."""
    from ensemble.queries.planning.optimum import BestPlans  # only now, as it imports JAX

    assert plan.task is not None
    request = plan.task.request
    task = replace(
        plan.task, request=replace(request, solver=replace(request.solver, device=device))
    )
    journal = Journal(saved.load(), saved.save)
    if journal.is_resumed:
        tell("Going on from the saved part of the search")
    halves = _halves(plan) if plan.task.keys.across == "draws" else None
    try:
        return BestPlans(task, halves, seed=plan.experiment.seed, journal=journal, tell=tell)
    except KeyboardInterrupt:
        journal.save()
        raise


def solve(plan: Plan, saved: Checkpoint, *, device: str, tell: Tell) -> bool:
    """Do what is left of any search, and save it. It says whether there was anything to do."""
    if plan.task is None or "finished" in saved.load():
        return False
    best = search(plan, saved, device=device, tell=tell)
    tables = dict(best.tables)
    if plan.task.choices.end > 0:
        tables["optimum_course"] = best.course()
    if "local" in plan.experiment.methods and (names := with_an_index(plan.task, plan.experiment)):
        tables["optimum_indices"] = best.indices(names, tell)
    saved.save({"finished": np.array(True), **checkpoint.packed(tables)})
    return True


def finished(plan: Plan, saved: Checkpoint) -> Plan:
    """The study with the plan in force that `solve` saved."""
    if plan.task is None:
        return plan
    state = saved.load()
    if "finished" not in state:
        raise InputError(f"{saved.path} is damaged or missing. Run the same study into its folder.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Notice)  # they were given for the first plan
        return Plan(
            plan.described,
            plan.experiment,
            device=plan.request.solver.device,
            given=plan.space.given,
            doublings=plan.sampling.doublings,
            optimum=checkpoint.unpacked(state),
        )


def doubts(checks: pd.DataFrame) -> list[str]:
    """What each check that did not pass has found."""
    return list(checks["finding"][checks["passed"] == "no"])


def with_an_index(task: PlanningTask, experiment: Experiment) -> list[str]:
    """The parameters of `wrt`; or else those with a range; or else all that are free and not 0."""
    model = task.model
    chosen = {base(choice.name) for choice in task.choices.every}
    if experiment.wrt is not None:
        return [name for name in map(model.known, experiment.wrt) if base(name) not in chosen]
    free = [name for name in model.system.parameters if name not in dict(model.system.derived)]
    names = dict.fromkeys(map(base, model.quantities.uncertain())) or free
    return [name for name in names if name not in chosen and model.array(name).any()]


def _halves(plan: Plan) -> "Halves":
    """The study's ranges give two samples. Draws that are given are parted at random."""
    from ensemble.queries.planning.held_out import Halves

    space, sampling = plan.space, plan.sampling
    sampler = "sobol" if sampling.sampler == "grid" else sampling.sampler
    if space.given is None:
        count = min(sampling.samples, MOST_TUNED)
        both = [plain_design(space, sampler, count, sampling.seed + k) for k in (0, 1)]
        tuned, judged = (design.columns(np.arange(count)) for design in both)
        columns = {name: np.r_[tuned[name], judged[name]] for name in tuned}
        rows, codes = np.arange(2 * count), np.zeros(2 * count, int)
    else:
        design = plain_design(space, sampler, sampling.samples, sampling.seed)
        rows = np.random.default_rng(sampling.seed).permutation(design.count)[: 2 * MOST_TUNED]
        columns = design.columns(rows)
        codes = np.zeros(len(rows), int) if space.given.codes is None else space.given.codes[rows]
    return Halves(Cases(columns, len(rows)), tuned=(len(rows) + 1) // 2, numbers=rows, codes=codes)
