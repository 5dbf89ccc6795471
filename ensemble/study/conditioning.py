"""What comes before a study's draws, if a fit to data or targets decide them.

`solve` does the search and saves it. `finished` then plans the study over what was saved.
"""

import warnings
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from ensemble.errors import InputError, Notice, notify
from ensemble.model.equations.strata import base
from ensemble.model.layout.document import Sections
from ensemble.model.layout.parameters import Entry
from ensemble.model.model import Model
from ensemble.queries.experiment_keys import Experiment
from ensemble.sensitivity.copula import pair_of
from ensemble.sensitivity.parameter_space import GivenDraws
from ensemble.storage import checkpoint
from ensemble.storage.checkpoint import Checkpoint
from ensemble.storage.manifest import FitEntry, Manifest
from ensemble.study import optimising, provenance, resumable
from ensemble.study.plan import Plan
from ensemble.study.saved_draws import SavedDraws

if TYPE_CHECKING:
    from ensemble.engine.cluster import Workers
    from ensemble.fitting.summary import Fit
    from ensemble.queries.conditioning.fit import Tell

# What a checkpoint holds. That of targets has the adjusted `values` and the `codes`, each with
# the baseline in row 0 and the draws after it, and the `reason` if the baseline has no match.
State = dict[str, np.ndarray]


class NoDrawMatches(InputError):
    """The target is met in none of the draws."""


class Conditioned(NamedTuple):
    """The study as it stands once the fit or the search is done."""

    plan: Plan
    notices: list[str]
    fit: "Fit | None" = None


def checkpoint_of(root: Path, manifest: Manifest) -> Checkpoint:
    """Where a result folder keeps its fit or its calibrated draws."""
    return Checkpoint(root / checkpoint.FILE, manifest["identity"])


def solve(plan: Plan, saved: Checkpoint, *, workers: "Workers", device: str, tell: "Tell") -> None:
    """Do what is left of the plan's fit or search, and save it."""
    if plan.experiment.fit:
        fit = _fit(plan.described, plan.experiment, saved, device=device, tell=tell)
        saved.save(_packed(fit))
    elif plan.targeted:
        _calibrate(plan, saved, workers=workers, tell=tell)


def finished(plan: Plan, saved: Checkpoint) -> Conditioned:
    """The plan over the draws that `solve` saved, about their own baseline."""
    if not (plan.experiment.fit or plan.experiment.targets):
        return Conditioned(plan=plan, notices=[])
    state = saved.load()
    if "finished" not in state:
        raise InputError(f"{saved.path} is damaged or missing. Run the same study into its folder.")
    if plan.experiment.fit:
        return _over_the_posterior(plan, _unpacked(state))
    return _over_the_calibrated(plan, state)


def of_folder(root: Path, manifest: Manifest, model: Model | None = None) -> Conditioned:
    """The study in a result folder, ready for analysis; or for solving too, given its `model`."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Notice)  # they are in the manifest already
        conditioned = finished(provenance.plan_of(manifest, model), checkpoint_of(root, manifest))
        plan = optimising.finished(conditioned.plan, optimising.checkpoint_of(root, manifest))
        return conditioned._replace(plan=plan)


def record(conditioned: Conditioned, draws: SavedDraws, manifest: Manifest) -> None:
    """Tell what was found, and enter it in the manifest.

    If it had to be found again, on another machine say, chunks of the former draws are dropped.
    """
    for notice in conditioned.notices:
        notify(notice)
    manifest["notices"] = list(dict.fromkeys([*manifest["notices"], *conditioned.notices]))
    fit = conditioned.fit
    if fit:
        manifest["fit"] = FitEntry(
            log_likelihood=fit.log_likelihood,
            converged=fit.converged,
            steps=fit.steps,
            held=fit.held,
        )
    if fit or conditioned.plan.targeted or conditioned.plan.task:
        draws.discard_others()


# A fit.


def fit_with_posterior(model: Model, experiment: Experiment, *, device: str, tell: "Tell") -> "Fit":
    """A fit that has no result folder. Until it is finished, it is saved in the user's cache."""
    with resumable.in_the_cache(provenance.fit_identity(model, experiment)) as saved:
        return _fit(model, experiment, saved, device=device, tell=tell)


def _fit(
    model: Model, experiment: Experiment, saved: Checkpoint, *, device: str, tell: "Tell"
) -> "Fit":
    """The experiment's fit: as it was saved, or solved from wherever it had got to."""
    state = saved.load()
    if "finished" in state:
        return _unpacked(state)
    from ensemble.queries.conditioning.fit import FitProblem

    if state:
        tell("Going on from the saved part of the fit")
    return FitProblem(model, experiment, device).solve(state, saved.save, tell)


def _over_the_posterior(plan: Plan, fit: "Fit") -> Conditioned:
    """The best fit becomes the baseline, and the parameters that the fit held become fixed."""
    model = _moved(plan.described, fit.best).updated(dict.fromkeys(fit.held, Entry(fixed=True)))
    experiment = _without(model, plan.experiment, fit.held)
    columns = {name: draws.to_numpy() for name, draws in fit.draws.items()}
    given = GivenDraws(source="[fit]", columns=columns)
    plan = Plan(model, experiment, device=plan.request.solver.device, given=given)
    return Conditioned(plan=plan, notices=fit.notices, fit=fit)


def _without(model: Model, experiment: Experiment, held: list[str]) -> Experiment:
    """The experiment, less the groups' members and the correlations that no longer vary."""
    varying = set(model.quantities.uncertain())
    varying |= set(map(base, varying))
    groups = {}
    for name, members in experiment.groups.items():
        if left := [member for member in members if model.known(member) in varying]:
            groups[name] = left
    correlations = {
        pair: value
        for pair, value in (experiment.correlations or {}).items()
        if set(pair_of(pair, model.known)).isdisjoint(held)
    }
    return experiment.model_copy(update={"groups": groups, "correlations": correlations})


def _packed(fit: "Fit") -> State:
    """The fit as arrays."""
    parts = {field.name: getattr(fit, field.name) for field in fields(fit)}
    tables = {name: x for name, x in parts.items() if isinstance(x, pd.DataFrame)}
    others = {name: np.array(x) for name, x in parts.items() if name not in tables}
    return {"finished": np.array(True), **others, **checkpoint.packed(tables)}


def _unpacked(state: State) -> "Fit":
    from ensemble.fitting.summary import Fit

    parts: Sections = checkpoint.unpacked(state)
    others = (field.name for field in fields(Fit) if field.name not in parts)
    return Fit(**parts, **{name: state[name].tolist() for name in others})


# Targets.


def _calibrate(plan: Plan, saved: Checkpoint, *, workers: "Workers", tell: "Tell") -> None:
    """Meet the targets at the baseline, and then in the draws, saving after each chunk."""
    from ensemble.queries.conditioning import calibrate

    problem = workers.share(plan.described), plan.targeted, plan.experiment.targets
    state = saved.load()
    if not state:
        tell("Seeking the target at the baseline")
        first = workers.result(workers.submit(calibrate.solve, *problem, {}, 1))
        state = {"values": first.values, "codes": first.codes, "reason": np.array(first.reasons[0])}
    while (done := len(state["codes"]) - 1) < plan.base:
        tell(f"Seeking the target: {done:,} of {plan.base:,} draws are done")
        end = min(plan.base, done + workers.capacity * calibrate.CHUNK)
        started = []
        for start in range(done, end, calibrate.CHUNK):
            rows = np.arange(start, min(start + calibrate.CHUNK, end))
            columns = plan.designs["draws"].columns(rows)
            started.append(workers.submit(calibrate.solve, *problem, columns, len(rows)))
        for chunk in map(workers.result, started):
            state["values"] = np.concatenate([state["values"], chunk.values])
            state["codes"] = np.concatenate([state["codes"], chunk.codes])
            saved.save(state)
    if state["codes"][1:].all():
        at_baseline = f" At the baseline, {state['reason']}." if state["codes"][0] else ""
        raise NoDrawMatches(
            f"No draw meets the target.{at_baseline} Change `between`, or adjust another parameter."
        )
    saved.save(state | {"finished": np.array(True)})


def _over_the_calibrated(plan: Plan, state: State) -> Conditioned:
    """The adjusted values join the baseline and each draw."""
    from ensemble.queries.conditioning import calibrate

    names = [target.adjust for target in (plan.experiment.targets or {}).values()]
    codes = state["codes"][1:]
    adjusted = dict(zip(names, state["values"][1:].T, strict=True))
    columns = plan.designs["draws"].columns(np.arange(len(codes))) | adjusted
    baselines = dict(zip(names, state["values"][0].tolist(), strict=True))
    notices = calibrate.unmatched_notice(codes, names)
    if state["codes"][0]:  # the baseline has no match, so a draw takes its place
        matched = pd.DataFrame(columns)[codes == 0]
        from_the_medians = ((matched.rank(pct=True) - 0.5) ** 2).sum(axis=1)
        central = from_the_medians.idxmin()
        baselines = matched.loc[central].to_dict()
        notices.append(
            f"At the baseline, {state['reason']}. So draw {central}, the most central of those "
            "that meet it, is the baseline of this study."
        )
    model = _moved(plan.described, baselines)
    given = GivenDraws(source="[targets]", columns=columns, codes=codes, adjusted=tuple(names))
    plan = Plan(model, plan.experiment, device=plan.request.solver.device, given=given)
    return Conditioned(plan=plan, notices=notices)


def _moved(model: Model, baselines: Mapping[str, float]) -> Model:
    """The model with these baselines. A range that followed its baseline stays where it was."""
    entries = {}
    for name, value in baselines.items():
        quantity = model.quantities[name]
        spread: Sections = {}
        if marginal := quantity.distribution:
            spread = {**marginal.fields, "distribution": marginal.kind}
            if "low" in spread:
                spread["range"] = [spread.pop("low"), spread.pop("high")]
        entries[name] = Entry(value=value, assumed=quantity.assumed, **spread)
    return model.updated(entries)
