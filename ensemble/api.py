"""Studies from Python: run one, load one, and hand it on."""

import shutil
import tempfile
import weakref
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import pandas as pd

from ensemble import waiting
from ensemble.display.precision import shortfalls
from ensemble.display.progress import progress, stages
from ensemble.engine import builds
from ensemble.errors import InputError, collected_notices, notify, require
from ensemble.formats.loading import Source, load_model
from ensemble.model.layout.document import Sections
from ensemble.model.outputs import parse_outputs
from ensemble.sensitivity.methods import NAMES
from ensemble.sensitivity.methods.sobol import half_widths
from ensemble.storage import folder, resuming
from ensemble.storage.atomic_write import write
from ensemble.storage.locking import locked
from ensemble.storage.manifest import Added, read_manifest, samples_of
from ensemble.storage.saved_result import Saved
from ensemble.storage.table_files import to_csv
from ensemble.study import budget, conditioning, likelihood, precision, provenance, tabulating
from ensemble.study.experiment import describe
from ensemble.study.plan import Plan
from ensemble.study.saved_draws import SavedDraws

if TYPE_CHECKING:
    from distributed import Client
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from ensemble.engine.cluster import Workers
    from ensemble.fitting.summary import Fit

Place: TypeAlias = str | PathLike[str]
Names: TypeAlias = Sequence[str] | str


class Result(Saved):
    """A finished study: `tables`, `draws`, `notices`, `manifest`, and its folder as `path`."""

    def __repr__(self) -> str:
        return f"<Result {self.name}: tables {', '.join(self.tables)}>"

    def _repr_html_(self) -> str:
        from ensemble.report import html_page

        return html_page.card(self)

    def plot(
        self, kind: str | None = None, output: str | None = None, ax: "Axes | None" = None
    ) -> "Figure":
        """One of the report's figures, such as "comparison", "sobol" or "fan", drawn in any `ax`.

        By default it is the one that the report opens with, and of the first output that has it.
        """
        from ensemble.report import pictures

        return pictures.plot(self, kind, output, ax)

    @property
    def notices(self) -> list[str]:
        """What the user was told about the study, to be shown with its numbers."""
        return [*super().notices, *shortfalls(self.manifest, self.tables)]

    def save(self, path: Place, overwrite: bool = False) -> Path:
        """Copy the result to a folder, with its report and figures."""
        target = Path(path).expanduser()
        if target.resolve() == self.path.resolve():
            return self.report().parent
        now = read_manifest(self.path)
        if now["identity"] != self.manifest["identity"] or samples_of(now) != samples_of(
            self.manifest
        ):
            raise InputError(f"{self.path} has since been overwritten by another study.")
        with locked(target):
            if saved := resuming.existing(target, overwrite):
                resuming.require_same(target, saved, self.manifest)
                if samples_of(saved) > samples_of(self.manifest):
                    raise InputError(
                        f"{target} holds this study with more samples. Choose another folder, or "
                        "overwrite it."
                    )
            if not folder.copy(self.path, target, self.manifest):
                Result(target).report()
        return target

    def report(self) -> Path:
        """Write report.html and the figures into the result's folder."""
        from ensemble.report import html_page

        with waiting.watched(), waiting.doing("Drawing the figures and writing the report"):
            return html_page.write(self)

    def export(self, path: Place) -> Path:
        """Write the tables to one file: .xlsx, .tex, .md or .json."""
        from ensemble.report.export import writers

        return writers.write(self, Path(path).expanduser())


def load_result(path: Place) -> Result:
    """The finished study in a result folder."""
    return Result(Path(path).expanduser())


def run(
    experiment: Source | Sections,
    out: Place | None = None,
    *,
    set: Mapping[str, object] | None = None,
    scheduler: "str | Client | None" = None,
    client: "Client | None" = None,
    device: str = "auto",
    overwrite: bool = False,
    report: bool = True,
    quiet: bool = False,
    **keys: Any,
) -> Result:
    """The result of an experiment (a file or a dict), or of a model's own study.

    `keys` are those of an experiment file, and override them. With `out`, the study goes to that
    folder and can be resumed; without, it lives in a temporary one until it is saved.
    `scheduler` is a dask scheduler's address, `client` a dask `Client`.
    """
    from ensemble.engine import cluster, devices
    from ensemble.study import dry_run, execution, self_check

    scheduler = client or scheduler
    with ExitStack() as held:
        held.enter_context(waiting.watched(quiet))
        ledger = held.enter_context(builds.recorded())

        # Describe and plan. Whatever can be seen to be wrong is refused before a file is touched.
        with collected_notices() as notices:
            model, settings = describe(experiment, keys, set)
            plan = Plan(model, settings, device)
        root = _folder_for(out, settings.name, cleanup := held.enter_context(ExitStack()))
        budget.check(budget.estimate(plan), root)
        dry_run.check_requests(plan, here=scheduler is None)
        fresh = provenance.manifest_of(plan, None if scheduler else devices.find(device), notices)

        workers = held.enter_context(cluster.connect(scheduler))
        held.enter_context(locked(root))
        inputs = {name: job.columns for name, job in plan.jobs.items()}
        manifest = resuming.resume_or_start(root, fresh, inputs, overwrite)
        if not provenance.from_function(manifest):
            folder.write_sources(root, manifest)

        # Fit the model, or meet its targets, if that is what decides the draws.
        saved = conditioning.checkpoint_of(root, manifest)
        with stages(quiet) as say:
            conditioning.solve(plan, saved, workers, "auto" if scheduler else device, say)
        known = conditioning.finished(plan, saved)
        plan = precision.doubled(known.plan, manifest.get("doublings", 0))
        draws = SavedDraws(plan, root, manifest)
        conditioning.record(known, draws, manifest)

        # Solve and analyse: once, or with twice the samples until the precision is met.
        heading, checked = model.label, "accuracy" in manifest
        if not checked:
            self_check.prepare(plan, workers)
        while True:
            _solve(draws, workers, heading, quiet)
            if "accuracy" not in manifest:
                with waiting.doing("Checking some draws by a stricter solve"):
                    manifest["accuracy"], checked = self_check.check(draws, workers), False
            provenance.note_builds(manifest, ledger)
            tables = _tables(draws, manifest.get("added"))
            if not (larger := precision.next_plan(draws.plan, tables, root, manifest)):
                break
            heading = (
                f"±{half_widths(tables).max():.3f} so far. With {larger.base:,} samples".replace(
                    "±nan", "No indices"
                )
            )
            draws = SavedDraws(larger, root, manifest)
        if not checked:
            manifest["notices"] = self_check.with_negative_states(
                manifest["notices"], draws, workers
            )
            if firings := execution.baseline_events(plan, workers):
                manifest["events"] = firings
        provenance.note_builds(manifest, ledger)
        folder.finish(root, manifest, tables | known.tables)

        # Report.
        result = Result(root)
        for notice in shortfalls(manifest, tables):
            notify(notice)
        if report and out is not None:
            result.report()
        weakref.finalize(result, cleanup.pop_all().close)
    return result


def _solve(draws: SavedDraws, workers: "Workers", heading: str, quiet: bool) -> None:
    """Solve what the folder lacks, and store each chunk as it arrives."""
    from ensemble.study import execution

    needs = budget.estimate(draws.plan)
    with progress(f"{heading}: {needs}.", needs.solves, quiet) as tell:
        tasks = draws.missing()
        tell(done := needs.solves - sum(len(task.rows) for task in tasks))
        with closing(execution.solve(draws.plan, tasks, workers)) as solved:
            for task, drawn, solution in solved:
                draws.store(task, drawn, solution)
                tell(done := done + len(task.rows))


def _folder_for(out: Place | None, name: str, cleanup: ExitStack) -> Path:
    """`out` with the study's name for any {name}, or a temporary folder that `cleanup` removes."""
    if out is None:
        root = Path(tempfile.mkdtemp(prefix="ensemble-"))
        cleanup.callback(shutil.rmtree, root, ignore_errors=True)
        return root
    root, safe = (
        Path(out).expanduser(),
        "".join(c if c.isalnum() or c in "-_" else "_" for c in name),
    )
    return (
        root.with_name(root.name.replace("{name}", safe[:100])) if "{name}" in root.name else root
    )


def _tables(draws: SavedDraws, added: Added | None) -> dict[str, pd.DataFrame]:
    outputs, methods = (added["outputs"], added["methods"]) if added else ([], [])
    parsed = parse_outputs(outputs, draws.plan.model.system) if outputs else ()
    with waiting.watched(), waiting.doing("Working out the indices and tables"):
        return tabulating.tables(draws, parsed, methods)


def analyse(path: Place, outputs: Names = (), methods: Names = ()) -> Result:
    """A saved study, with its tables and report made again without solving.

    `outputs` adds logarithms and thresholds of saved outputs; `methods` adds prcc, dgsm or shapley.
    """
    outputs, methods = ([x] if isinstance(x, str) else x for x in (outputs, methods))
    read_manifest(root := Path(path).expanduser())  # locking would make a folder that is not there
    with locked(root):
        manifest = read_manifest(root)
        added = manifest.setdefault("added", Added(outputs=[], methods=[]))
        added["outputs"] = list(dict.fromkeys([*added["outputs"], *outputs]))
        more = (require("method", method, NAMES) for method in methods)
        added["methods"] = list(dict.fromkeys([*added["methods"], *more]))
        known = conditioning.of_folder(root, manifest)
        draws = SavedDraws(known.plan, root, manifest)
        folder.finish(root, manifest, _tables(draws, added) | known.tables)
        result = Result(root)
        result.report()
    return result


def fit(
    experiment: Source | Sections,
    out: Place | None = None,
    *,
    set: Mapping[str, object] | None = None,
    device: str = "auto",
    overwrite: bool = False,
    quiet: bool = False,
    posterior: bool = True,
    **keys: Any,
) -> "Fit":
    """The best fit and the posterior of an experiment's [fit]. `keys` are as for `run`.

    With `out`, that folder gets a report too. A fit that is stopped goes on from where it was.
    Without `posterior`, it gives the best fit and its limits alone, which is much quicker.
    """
    keys = likelihood.ONLY_THE_FIT | keys
    model, settings = likelihood.described(experiment, keys, set)
    if out is not None:
        if not posterior:
            raise InputError("A result folder holds the posterior, and not the best fit alone.")
        result = run(
            experiment, out, set=set, device=device, overwrite=overwrite, quiet=quiet, **keys
        )
        found = conditioning.of_folder(result.path, result.manifest).fit
        assert found is not None
        return found
    with stages(quiet) as say, waiting.watched(quiet), builds.recorded():
        seek = conditioning.fit_alone if posterior else likelihood.best_fit
        found = seek(model, settings, device, say)
    for notice in [*model.notes, *found.notices]:
        notify(notice)
    return found


def controls(
    model: Source, outputs: Names | None = None, strength: float = 0.1, **keys: Any
) -> pd.DataFrame:
    """The control strategies, ranked by their effect on each output. `keys` are as for `run`."""
    keys = {"strategies": "all", "methods": [], "sweep": {}, "quiet": True, **keys}
    return run(model, outputs=outputs, strength=strength, **keys).tables["controls"]


def sweep(
    model: Source, over: Mapping[str, object], outputs: Names | None = None, **keys: Any
) -> pd.DataFrame:
    """The outputs over a grid of one or two parameters, as in {"beta": {"range": [0, 1]}}."""
    keys = {"strategies": [], "methods": [], "quiet": True, **keys}
    return run(model, outputs=outputs, sweep=over, **keys).tables["sweep"]


@dataclass(frozen=True)
class Thresholds:
    """`points` are where the equilibria change; `branches` are the equilibria themselves."""

    points: pd.DataFrame
    branches: pd.DataFrame
    parameter: str
    symbol: str = ""
    notes: Sequence[str] = ()

    def save(self, path: Place, show: str | None = None) -> Path:
        """Write both tables, and a diagram of `show` (the infected, by default), to a folder."""
        from ensemble.display.figures import bifurcation_diagram

        root = Path(path).expanduser()
        bifurcation_diagram.write(
            root, self.points, self.branches, self.symbol or self.parameter, show, self.notes
        )
        for name, table in (("threshold", self.points), ("branches", self.branches)):
            write(root / f"{name}.csv", to_csv(table))
        return root


def threshold(model: Source, parameter: str, between: Sequence[float]) -> Thresholds:
    """Follow the equilibria along a parameter: where R0 is 1, folds and Hopf points.

    For a model with a `period`: where the periodic R0 is 1, and the means of the stable cycle.
    """
    from ensemble.queries.periodic_thresholds import PeriodicScan
    from ensemble.queries.solving.question import asking
    from ensemble.queries.thresholds import Scan

    model = load_model(model)
    with asking(f"Following the model along {parameter}"):
        scan = (PeriodicScan if model.system.period else Scan)(model, parameter, between)
    symbol = model.quantities[scan.name].symbol
    return Thresholds(
        points=scan.points,
        branches=scan.branches,
        parameter=scan.name,
        symbol=symbol,
        notes=model.notes,
    )
