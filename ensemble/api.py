"""Studies from Python. Each function hands over to `study/` or `report/`."""

import weakref
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, cast

import pandas as pd

from ensemble import waiting
from ensemble.display.precision import shortfalls
from ensemble.errors import InputError, require
from ensemble.formats.loading import Source, load_model
from ensemble.model.layout.document import Sections
from ensemble.storage.atomic_write import write
from ensemble.storage.manifest import district_folder
from ensemble.storage.saved_result import Saved
from ensemble.storage.table_files import to_csv
from ensemble.study import conditioning, finished, likelihood

if TYPE_CHECKING:
    from distributed import Client
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from ensemble.fitting.summary import Fit
    from ensemble.study.best_plan import Optimum

Place: TypeAlias = str | PathLike[str]
Names: TypeAlias = Sequence[str] | str


class Result(Saved):
    """A finished study: `tables`, `draws`, `notices`, `manifest`, and its folder as `path`."""

    _within: "Result | None" = None  # a temporary folder lasts for as long as its result does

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

    def district(self, name: str) -> "Result":
        """One district's own result, which has every table and figure of a study."""
        districts = self.manifest.get("districts", [])
        names = [district["name"] for district in districts]
        number = names.index(require("district", name, names))
        if reason := districts[number]["reason"]:
            raise InputError(f"{name} has no result. {reason}")
        result = Result(district_folder(self.path, number))
        result._within = self
        return result

    def save(self, path: Place, overwrite: bool = False) -> Path:
        """Copy the result to a folder, with its report and figures."""
        target = Path(path).expanduser()
        if target.resolve() == self.path.resolve():
            return self.report().parent
        with finished.copied(self, target, overwrite=overwrite) as has_its_report:
            if not has_its_report:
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
    from ensemble.study import running

    launch = running.Launch(
        out=None if out is None else Path(out).expanduser(),
        scheduler=client or scheduler,
        device=device,
        overwrite=overwrite,
        quiet=quiet,
    )
    with running.run(experiment, keys, set, launch=launch) as (root, cleanup):
        result = Result(root)
        if report and out is not None:
            result.report()
        # A temporary folder lasts for as long as its result does.
        weakref.finalize(result, cleanup.pop_all().close)
    return result


def analyse(path: Place, outputs: Names = (), methods: Names = ()) -> Result:
    """A saved study, with its tables and report made again without solving.

    `outputs` adds logarithms and thresholds of saved outputs; `methods` adds prcc, dgsm or shapley.
    """
    root = Path(path).expanduser()
    with finished.analysed(root, _listed(outputs), _listed(methods)):
        result = Result(root)
        result.report()
    return result


def _listed(names: Names) -> Sequence[str]:
    return [names] if isinstance(names, str) else names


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
    model, settings = likelihood.with_a_fit(experiment, keys, set)
    if out is None:
        return likelihood.fit(model, settings, device=device, quiet=quiet, posterior=posterior)
    if not posterior:
        raise InputError("A result folder holds the posterior, and not the best fit alone.")
    result = run(experiment, out, set=set, device=device, overwrite=overwrite, quiet=quiet, **keys)
    fitted = conditioning.of_folder(result.path, result.manifest).fit
    assert fitted is not None
    return fitted


def optimise(
    experiment: Source | Sections,
    out: Place | None = None,
    *,
    set: Mapping[str, object] | None = None,
    device: str = "auto",
    overwrite: bool = False,
    quiet: bool = False,
    **keys: Any,
) -> "Optimum":
    """The best plan of an experiment's [optimise]. `keys` are as for `run`.

    With `out`, that folder gets a report too. A search that is stopped goes on from where it was.
    """
    from ensemble.study import best_plan

    alone = likelihood.ONLY_THE_FIT | keys
    plan = best_plan.described(experiment, alone, set, device)
    if out is None and not (plan.experiment.fit or plan.experiment.targets):
        return best_plan.found(plan, quiet=quiet)
    keys = alone | {"methods": ["local"]} | keys
    plan = best_plan.described(experiment, keys, set, device)
    result = run(experiment, out, set=set, device=device, overwrite=overwrite, quiet=quiet, **keys)
    return best_plan.of_folder(result.path, result.manifest, plan.described)


def formula(model: Source | Sections, what: str | None = None, *, seconds: float = 30.0) -> Any:
    """A SymPy expression for "R0", whose symbols are named as the parameters and start values.

    "disease_free" and "indices" give a dict of expressions by name, and "F" and "V" a matrix.
    Each is checked against the numbers. If there is no closed form, or none is found within
    `seconds`, a `RunError` says why and gives F and V.

    An experiment with [optimise] has its "hamiltonian". By name, it has the rates of the
    "adjoints", their "final" values, and the best "controls".
    """
    from ensemble.queries import formula as of_r0
    from ensemble.study import plan_formulas

    if plan_formulas.is_a_plan(model):
        parts = plan_formulas.PARTS
        return plan_formulas.part(model, require("formula", what or parts[0], parts))
    return of_r0.formula(cast(Source, model), what or "R0", seconds)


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

    def save(self, path: Place, show: str | None = None, against: str | None = None) -> Path:
        """Write both tables, and a diagram of `show` (the infected, by default), to a folder.

        It is drawn `against` the parameter, or "R0".
        """
        from ensemble.display.figures import bifurcation_diagram

        root = Path(path).expanduser()
        axis = require("axis", against or self.parameter, [self.parameter, "R0"])
        bifurcation_diagram.write(
            root,
            self.points,
            self.branches,
            parameter=self.symbol or self.parameter,
            show=show,
            notes=self.notes,
            against_r0=axis != self.parameter,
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
        kind = PeriodicScan if model.system.period else Scan
        scan = kind(model, parameter, between)
    symbol = model.quantities[scan.name].symbol
    return Thresholds(
        points=scan.points,
        branches=scan.branches,
        parameter=scan.name,
        symbol=symbol,
        notes=model.notes,
    )
