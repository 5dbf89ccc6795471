"""A whole study, from its description to its finished folder. Start reading here."""

import math
import shutil
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from ensemble import waiting
from ensemble.display.precision import shortfalls
from ensemble.display.progress import progress, stages
from ensemble.engine import builds, cluster, devices
from ensemble.engine.cluster import Workers
from ensemble.errors import InputError, Notice, collected_notices, notify
from ensemble.formats.loading import Source
from ensemble.model.layout.document import Sections
from ensemble.numerics.solvers import choice
from ensemble.queries.planning.problem import NoPlan
from ensemble.queries.solving import checks
from ensemble.sensitivity.methods.sobol import half_widths
from ensemble.storage import folder, resuming
from ensemble.storage.chunks import Chunks
from ensemble.storage.locking import locked
from ensemble.storage.manifest import (
    DistrictEntry,
    Manifest,
    district_folder,
)
from ensemble.study import (
    budget,
    conditioning,
    country,
    districts,
    dry_run,
    execution,
    optimising,
    precision,
    provenance,
    self_check,
    tabulating,
)
from ensemble.study.analyses import TABLES
from ensemble.study.conditioning import Conditioned
from ensemble.study.experiment import describe
from ensemble.study.plan import Plan
from ensemble.study.saved_draws import SavedDraws

if TYPE_CHECKING:
    from distributed import Client

_LONGEST_NAME = 100  # characters of a study's name, in that of its folder
_CHECKED_JOBS = 500  # in all districts: with more, the self-check takes every so many districts


@dataclass(frozen=True, kw_only=True)
class Launch:
    """Where a study is to run, and where it is to be kept."""

    out: Path | None  # or else a temporary folder
    scheduler: "str | Client | None"  # of a dask cluster, or else this machine
    device: str
    overwrite: bool
    quiet: bool


class Finished(NamedTuple):
    """The folder of a finished study."""

    root: Path
    cleanup: ExitStack  # it removes a temporary folder; to keep that, take it over by `pop_all`


@contextmanager
def run(
    experiment: Source | Sections,
    keys: Sections,
    values: Mapping[str, object] | None,
    *,
    launch: Launch,
) -> Iterator[Finished]:
    """Run the study, or go on with it. Its folder stays locked until the block ends.

    The experiment is a file, a model, or a dict of a file's keys. `keys` override the experiment's,
    as in {"samples": 64}, and `values` override the model's, as in {"beta": 0.3}.
    """
    with ExitStack() as held:
        held.enter_context(waiting.watched(launch.quiet))  # a long wait then says what it is for
        ledger = held.enter_context(builds.recorded())  # of how each kernel is compiled
        cleanup = held.enter_context(ExitStack())

        # Describe and plan. Whatever can be seen to be wrong is refused before `out` is touched.
        with collected_notices() as notices:
            plan = Plan(*describe(experiment, keys, values), device=launch.device)
            if "local" in plan.experiment.methods:
                checks.say_why_no_derivative(plan.model, plan.request)
        root = _folder_for(launch.out, plan.experiment.name, cleanup)
        plan = _with_the_saved_solver(plan, root, launch)
        budget.check(budget.estimate(plan), root)  # of disk and memory
        here = launch.scheduler is None
        dry_run.check_requests(plan, here=here)  # a device can only be checked here
        fresh = provenance.manifest_of(plan, devices.find(launch.device) if here else None, notices)

        workers = held.enter_context(cluster.connect(launch.scheduler))
        held.enter_context(locked(root))
        manifest = _open(root, plan, fresh, overwrite=launch.overwrite)
        study = _Study(root, manifest, workers=workers, ledger=ledger, launch=launch)
        if plan.experiment.districts:
            study.finish_each_district(plan, told=notices)
        else:
            study.finish(study.find_the_draws(plan))
        yield Finished(root, cleanup)


def _folder_for(out: Path | None, name: str, cleanup: ExitStack) -> Path:
    """`out` with the study's name for any {name}, or a temporary folder that `cleanup` removes."""
    if out is None:
        root = Path(tempfile.mkdtemp(prefix="ensemble-"))
        cleanup.callback(shutil.rmtree, root, ignore_errors=True)
        return root
    if "{name}" not in out.name:
        return out
    safe = "".join(letter if letter.isalnum() or letter in "-_" else "_" for letter in name)
    return out.with_name(out.name.replace("{name}", safe[:_LONGEST_NAME]))


def _with_the_saved_solver(plan: Plan, root: Path, launch: Launch) -> Plan:
    """A study that leaves the solver to us goes on by Tsit5, the former default, if it began so."""
    if not choice.is_automatic(plan.experiment.solver):
        return plan
    saved = resuming.existing(root, tables=TABLES, overwrite=launch.overwrite)
    if saved is None or saved["experiment"].get("solver") != "Tsit5":
        return plan
    experiment = plan.experiment.model_copy(update={"solver": "Tsit5"})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Notice)  # the first plan has given them
        return Plan(plan.described, experiment, device=launch.device)


def _open(root: Path, plan: Plan, fresh: Manifest, *, overwrite: bool) -> Manifest:
    """The manifest to go on with: the folder's own if it holds this study, or else `fresh`."""
    # These tell whether chunks that another release saved are of the same draws.
    inputs = {name: job.columns for name, job in plan.jobs.items()}
    manifest = resuming.resume_or_start(root, fresh, inputs, tables=TABLES, overwrite=overwrite)
    if not provenance.model_is_a_function(manifest):  # which cannot be saved
        folder.write_sources(root, manifest)
    return manifest


class _Study:
    """A study whose folder is open. Each step enters what it learns in the manifest."""

    def __init__(
        self,
        root: Path,
        manifest: Manifest,
        *,
        workers: Workers,
        ledger: builds.Ledger,
        launch: Launch,
    ) -> None:
        self.root, self.manifest = root, manifest
        self.workers, self.ledger, self.launch = workers, ledger, launch

    def find_the_draws(self, plan: Plan) -> Conditioned:
        """The plan, conditioned on any data or targets, and with any best plan in force.

        A fit gives the draws. A target adjusts a parameter in each of them.
        """
        checkpoint = conditioning.checkpoint_of(self.root, self.manifest)
        # Targets go to the workers. A search runs here, where a cluster's device may not exist.
        device = "auto" if self.launch.scheduler else self.launch.device
        with stages(self.launch.quiet) as tell:
            conditioning.solve(plan, checkpoint, workers=self.workers, device=device, tell=tell)
        conditioned = conditioning.finished(plan, checkpoint)
        return self._optimised(conditioned, device) if plan.task else conditioned

    def _optimised(self, conditioned: Conditioned, device: str) -> Conditioned:
        checkpoint = optimising.checkpoint_of(self.root, self.manifest)
        with stages(self.launch.quiet) as tell:
            if optimising.solve(conditioned.plan, checkpoint, device=device, tell=tell):
                # Any draws that are saved were solved under a plan that has been lost.
                for job in self.manifest["jobs"]:
                    Chunks(self.root, self.manifest, job).discard()
        plan = optimising.finished(conditioned.plan, checkpoint)
        assert plan.optimum is not None
        doubts = optimising.doubts(plan.optimum["optimum_checks"])
        return conditioned._replace(plan=plan, notices=[*conditioned.notices, *doubts])

    def finish(self, conditioned: Conditioned, *, checks: int = 1) -> None:
        """Solve and analyse: once, or with twice the samples until the precision is met.

        `checks` is how many studies have a self-check, this among them, or 0 if it has none.
        """
        manifest = self.manifest
        # A study that was stopped may have doubled its samples already.
        plan = precision.doubled(conditioned.plan, manifest.get("doublings", 0))
        draws = SavedDraws(plan, self.root, manifest)
        conditioning.record(conditioned, draws, manifest)
        # A manifest is saved with its check only once all is done, so an old check means that
        # an earlier run has done everything.
        is_new = "accuracy" not in manifest
        if is_new and checks:
            self_check.prepare(plan, self.workers, studies=checks)

        heading = plan.model.label
        while True:
            self._solve(draws, heading)
            if checks and "accuracy" not in manifest:
                with waiting.doing("Checking some draws by a stricter solve"):
                    manifest["accuracy"] = self_check.check(draws, self.workers, studies=checks)
                is_new = True
            provenance.note_builds(manifest, self.ledger)
            # `added` are any outputs and methods that `ensemble analyse` has added since.
            tables = tabulating.tables(draws, conditioned.fit, manifest.get("added"))
            larger = precision.enter_next_plan(
                draws.plan, tables, root=self.root, manifest=manifest
            )
            if larger is None:
                break
            heading = f"{_precision_so_far(tables)} so far. With {larger.base:,} samples"
            draws = SavedDraws(larger, self.root, manifest)

        if is_new:
            self._explain(draws)
        provenance.note_builds(manifest, self.ledger)  # again, as explaining may compile more
        folder.finish(self.root, manifest, tables)
        for notice in shortfalls(manifest, tables):
            notify(notice)

    def finish_each_district(self, plan: Plan, *, told: list[str]) -> None:
        """Run a study in each district, one after another, and then put their tables together.

        `told` are the notices that the user has had already.
        """
        listed = list(districts.of(plan.experiment))
        heading = f"{plan.model.label} in {len(listed):,} districts: {budget.estimate(plan)}."
        entries, has_checked = [], False
        every = math.ceil(len(listed) * len(plan.jobs) / _CHECKED_JOBS)
        with progress(heading, len(listed), self.launch.quiet) as tell, warnings.catch_warnings():
            warnings.simplefilter("ignore", Notice)  # each district's manifest has them
            tell(0)
            for number, district in enumerate(listed):
                root, is_checked = district_folder(self.root, number), number % every == 0
                checks = math.ceil(len(listed) / every) if is_checked or not has_checked else 0
                reason = self._in_district(plan, district, root, checks=checks)
                has_checked = has_checked or not reason
                entries.append(DistrictEntry(name=district.name, reason=reason))
                tell(number + 1)
        self.manifest["districts"] = entries
        provenance.note_builds(self.manifest, self.ledger)
        country.finish(plan, self.root, self.manifest)
        for notice in self.manifest["notices"]:
            if notice not in told:
                notify(notice)

    def _in_district(
        self, whole: Plan, district: districts.District, root: Path, *, checks: int
    ) -> str:
        """Run one district's study. It gives the reason if there can be none, or else ""."""
        try:
            with collected_notices() as notices:
                described = districts.study_of(whole.described, whole.experiment, district)
                plan = Plan(*described, device=self.launch.device)
        except InputError as error:
            return str(error)
        hardware = None if self.launch.scheduler else devices.find(self.launch.device)
        root.mkdir(parents=True, exist_ok=True)
        fresh = provenance.manifest_of(plan, hardware, notices)
        fresh["district"] = district.name
        manifest = _open(root, plan, fresh, overwrite=False)
        launch = replace(self.launch, quiet=True)
        study = _Study(root, manifest, workers=self.workers, ledger=self.ledger, launch=launch)
        try:
            study.finish(study.find_the_draws(plan), checks=checks)
        except (conditioning.NoDrawMatches, NoPlan) as error:
            return str(error)
        return ""

    def _solve(self, draws: SavedDraws, heading: str) -> None:
        """Solve what the folder lacks, and store each chunk as it arrives."""
        needs = budget.estimate(draws.plan)
        with progress(f"{heading}: {needs}.", needs.solves, self.launch.quiet) as tell:
            tasks = draws.missing()
            done = needs.solves - sum(len(task.rows) for task in tasks)
            tell(done)
            with closing(execution.solve(draws.plan, tasks, self.workers)) as solved:
                for task, inputs, solution in solved:
                    draws.store(task, inputs, solution)
                    done += len(task.rows)
                    tell(done)

    def _explain(self, draws: SavedDraws) -> None:
        """Find out why any state went negative, and when the baseline's events fire."""
        manifest, workers = self.manifest, self.workers
        manifest["notices"] = self_check.with_negative_states(manifest["notices"], draws, workers)
        if firings := execution.baseline_events(draws.plan, workers):
            manifest["events"] = firings


def _precision_so_far(tables: Mapping[str, pd.DataFrame]) -> str:
    widest = half_widths(tables).max()
    return "No indices" if np.isnan(widest) else f"±{widest:.3f}"
