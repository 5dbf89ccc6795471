"""What comes before a study's draws: a table of them, a fit to data, or targets."""

import os
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from ensemble.errors import InputError, Notice, notify
from ensemble.model.layout.document import Sections
from ensemble.model.layout.parameters import Entry
from ensemble.model.model import Model
from ensemble.queries.experiment_keys import Experiment
from ensemble.sensitivity.copula import pair_of
from ensemble.sensitivity.parameter_space import GivenDraws
from ensemble.storage import checkpoint
from ensemble.storage.checkpoint import Checkpoint
from ensemble.storage.manifest import FitEntry, Manifest
from ensemble.study import provenance
from ensemble.study.plan import Plan
from ensemble.study.saved_draws import SavedDraws

if TYPE_CHECKING:
    from ensemble.engine.cluster import Workers
    from ensemble.fitting.summary import Fit
    from ensemble.queries.conditioning.fit import Tell

_UNFINISHED = 8  # fits that the cache keeps
State = dict[str, np.ndarray]


class Conditioned(NamedTuple):
    """The study as it stands once the fit or the search is done."""

    plan: Plan
    notices: list[str]
    fit: "Fit | None" = None


def checkpoint_of(root: Path, manifest: Manifest) -> Checkpoint:
    """Where a result folder keeps its fit or its calibrated draws."""
    return Checkpoint(root / checkpoint.FILE, manifest["identity"])


def fit_alone(model: Model, experiment: Experiment, device: str, tell: "Tell") -> "Fit":
    """A fit that has no result folder. Until it is finished, it is saved in the user's cache."""
    from ensemble.engine import cache

    identity, folder = provenance.fit_identity(model, experiment), cache.private_folder("fits")
    path = folder / f"{identity}.npz" if folder and identity else None
    found = _fit(model, experiment, device, Checkpoint(path, identity or "", spare=True), tell)
    with suppress(OSError):
        others = sorted(folder.glob("*.npz"), key=os.path.getmtime) if folder else []
        for old in [*filter(None, [path]), *others[:-_UNFINISHED]]:
            old.unlink()
    return found


def _fit(
    model: Model, experiment: Experiment, device: str, saved: Checkpoint, tell: "Tell"
) -> "Fit":
    """The experiment's fit: as it was saved, or solved from wherever it had got to."""
    if "finished" in (state := saved.load()):
        return _unpacked(state)
    from ensemble.queries.conditioning.fit import FitProblem

    if state:
        tell("Going on from the saved part of the fit")
    return FitProblem(model, experiment, device).solve(state, saved.save, tell)


def solve(plan: Plan, saved: Checkpoint, workers: "Workers", device: str, tell: "Tell") -> None:
    """Do what is left of the plan's fit or search, and save it."""
    if plan.experiment.fit:
        saved.save(_packed(_fit(plan.model, plan.experiment, device, saved, tell)))
    elif plan.targeted and plan.experiment.targets:
        _calibrate(plan, saved, workers, tell)


def finished(plan: Plan, saved: Checkpoint) -> Conditioned:
    """The plan over the draws that `solve` saved, about their own baseline."""
    experiment = plan.experiment
    if not (experiment.fit or experiment.targets):
        return Conditioned(plan=plan, notices=[])
    if "finished" not in (state := saved.load()):
        raise InputError(f"{saved.path} is damaged or missing. Run the same study into its folder.")
    device = plan.request.solver.device
    if experiment.fit:
        found = _unpacked(state)
        model = _moved(plan.model, found.best).updated(dict.fromkeys(found.held, Entry(fixed=True)))
        given = GivenDraws(
            source="[fit]", columns={k: x.to_numpy() for k, x in found.draws.items()}
        )
        plan = Plan(model, _without(model, experiment, found.held), device, given)
        return Conditioned(plan=plan, notices=found.notices, fit=found)
    from ensemble.queries.conditioning import calibrate

    names, codes = [x.adjust for x in (experiment.targets or {}).values()], state["codes"][1:]
    adjusted = dict(zip(names, state["values"][1:].T, strict=True))
    columns = plan.designs["draws"].columns(np.arange(len(codes))) | adjusted
    baselines = dict(zip(names, state["values"][0].tolist(), strict=True))
    notices = calibrate.unmatched_notice(codes, names)
    if state["codes"][0]:
        matched = pd.DataFrame(columns)[codes == 0]
        central = ((matched.rank(pct=True) - 0.5) ** 2).sum(axis=1).idxmin()
        baselines = matched.loc[central].to_dict()
        notices.append(
            f"At the baseline, {state['reason']}. So draw {central}, the most central of those "
            "that meet it, is the baseline of this study."
        )
    given = GivenDraws(source="[targets]", columns=columns, codes=codes, adjusted=tuple(names))
    plan = Plan(_moved(plan.model, baselines), experiment, device, given)
    return Conditioned(plan=plan, notices=notices)


def of_folder(root: Path, manifest: Manifest) -> Conditioned:
    """The study in a result folder, fit for analysis."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Notice)  # they are in the manifest already
        return finished(provenance.plan_of(manifest), checkpoint_of(root, manifest))


def record(known: Conditioned, draws: SavedDraws, manifest: Manifest) -> None:
    """Tell what was found, and enter it in the manifest.

    If it had to be found again, on another machine say, chunks of the former draws are dropped.
    """
    for notice in known.notices:
        notify(notice)
    manifest["notices"] = list(dict.fromkeys([*manifest["notices"], *known.notices]))
    if found := known.fit:
        manifest["fit"] = FitEntry(
            log_likelihood=found.log_likelihood,
            converged=found.converged,
            steps=found.steps,
            held=found.held,
        )
    if found or known.plan.targeted:
        draws.discard_others()


def _calibrate(plan: Plan, saved: Checkpoint, workers: "Workers", tell: "Tell") -> None:
    """Row 0 is the baseline, and the draws follow."""
    from ensemble.queries.conditioning import calibrate

    targets, model = plan.experiment.targets, workers.share(plan.model)
    if not (state := saved.load()):
        tell("Seeking the target at the baseline")
        own = workers.result(workers.submit(calibrate.solve, model, plan.targeted, targets, {}, 1))
        state = {"values": own.values, "codes": own.codes, "reason": np.array(own.reasons[0])}
    while (done := len(state["codes"]) - 1) < plan.base:
        tell(f"Seeking the target: {done:,} of {plan.base:,} draws are done")
        rows = np.arange(done, min(plan.base, done + workers.capacity * calibrate.CHUNK))
        started = [
            workers.submit(
                calibrate.solve,
                model,
                plan.targeted,
                targets,
                plan.designs["draws"].columns(own_rows),
                len(own_rows),
            )
            for own_rows in np.split(rows, range(calibrate.CHUNK, len(rows), calibrate.CHUNK))
        ]
        for own in map(workers.result, started):
            state |= {k: np.concatenate([state[k], getattr(own, k)]) for k in ("values", "codes")}
            saved.save(state)
    if state["codes"][1:].all():
        at_baseline = f" At the baseline, {state['reason']}." * bool(state["codes"][0])
        raise InputError(
            f"No draw meets the target.{at_baseline} Change `between`, or adjust another parameter."
        )
    saved.save(state | {"finished": np.array(True)})


def _moved(model: Model, baselines: Mapping[str, float]) -> Model:
    """The model with these baselines. A range that followed its baseline stays where it was."""
    entries = {}
    for name, value in baselines.items():
        own: Sections = {}
        if marginal := model.quantities[name].distribution:
            own = {**marginal.fields, "distribution": marginal.kind}
            own |= {"range": [own.pop("low"), own.pop("high")]} if "low" in own else {}
        entries[name] = Entry(value=value, assumed=model.quantities[name].assumed, **own)
    return model.updated(entries)


def _without(model: Model, experiment: Experiment, held: list[str]) -> Experiment:
    """The experiment, less the groups' members and the correlations that no longer vary."""
    varying = set(model.quantities.uncertain())
    varying |= {name.partition("[")[0] for name in varying}
    groups = {
        k: [x for x in own if model.known(x) in varying] for k, own in experiment.groups.items()
    }
    pairs = (experiment.correlations or {}).items()
    return experiment.model_copy(
        update={
            "groups": {name: own for name, own in groups.items() if own},
            "correlations": {k: x for k, x in pairs if not {*pair_of(k, model.known)} & {*held}},
        }
    )


def _packed(found: "Fit") -> State:
    state = {"finished": np.array(True)}
    for field in fields(found):
        if isinstance(own := getattr(found, field.name), pd.DataFrame):
            state |= {f"{field.name}.{k}": np.array(x.tolist()) for k, x in own.items()}
        else:
            state[field.name] = np.array(own)
    return state


def _unpacked(state: State) -> "Fit":
    from ensemble.fitting.summary import Fit

    def one(name: str) -> object:
        own = {k.partition(".")[2]: x for k, x in state.items() if k.startswith(f"{name}.")}
        return pd.DataFrame(own) if own else state[name].tolist()

    return Fit(**{field.name: one(field.name) for field in fields(Fit)})  # type: ignore[arg-type]
