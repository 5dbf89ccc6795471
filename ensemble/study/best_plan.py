"""The best plan of an experiment, without the study that would follow it."""

from collections.abc import Callable, Mapping
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from ensemble import waiting
from ensemble.display.optimum import has_converged
from ensemble.display.progress import stages
from ensemble.engine import builds
from ensemble.errors import InputError, notify, require
from ensemble.formats.loading import Source
from ensemble.model.layout.document import Sections
from ensemble.model.model import Model
from ensemble.queries.planning import in_force
from ensemble.queries.planning.plan_table import plan_of
from ensemble.storage.manifest import Manifest
from ensemble.study import conditioning, dry_run, optimising, provenance, resumable
from ensemble.study.experiment import describe
from ensemble.study.plan import Plan

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Optimum:
    """The best plan: its objective's `value`, its `table`, and the `model` with it in force."""

    def __init__(
        self,
        plan: Plan,
        tables: Mapping[str, pd.DataFrame],
        later: Mapping[str, Callable[[], pd.DataFrame]],
    ) -> None:
        """`later` makes the tables that are worked out only if they are asked for."""
        assert plan.task is not None
        self._task, self._later = plan.task, later
        self.tables = dict(tables)

    def __repr__(self) -> str:
        return f"<Optimum: {self._task.goals[0].output} = {self.value:.7g}>"

    @property
    def value(self) -> float:
        """The objective under the plan, by the strict solve. Across draws, it is their mean."""
        return float(self.goals["value"].iloc[0])

    @property
    def table(self) -> pd.DataFrame:
        """`parameter, time, value`. A number has no time; a control runs straight between rows."""
        return self.tables["optimum"]

    @property
    def goals(self) -> pd.DataFrame:
        """The objective and each constraint, with the plan and without."""
        return self.tables["optimum_goals"]

    @property
    def checks(self) -> pd.DataFrame:
        """Each check that was made of the plan, and what it found."""
        return self.tables["optimum_checks"]

    @property
    def converged(self) -> bool:
        """Whether a strict solve confirms it, and it is feasible and meets the conditions."""
        return has_converged(self.checks)

    @cached_property
    def model(self) -> Model:
        """The model with the plan in force, in which each control is a series."""
        return in_force.in_force(self._task, plan_of(self._task.choices, self.table))

    @property
    def indices(self) -> pd.DataFrame:
        """The local indices of the optimum, of each number and of each control's mean."""
        return self._table("optimum_indices")

    def _table(self, name: str) -> pd.DataFrame:
        if name not in self.tables and name in self._later:
            self.tables[name] = self._later[name]()
        return self.tables.get(name, pd.DataFrame())

    def plot(self, kind: str | None = None) -> "Figure":
        """A figure of the "controls", or of the "states" with the plan and without."""
        from ensemble.display.figures import canvas, fonts, optimum, timeline
        from ensemble.display.symbols import Symbols

        if kind == "states" or not self._task.choices.controls:
            self._table("optimum_course")
        written = self._task.model.written()
        figures = optimum.figures(self.tables, Symbols.of(written))
        if not figures:
            raise InputError("There is nothing to draw: no goal of this plan is in time.")
        with canvas.styled():
            figure = figures[require("figure", kind, figures) if kind else next(iter(figures))]()
            timeline.mark(figure.axes, written.get("start_date"), {})
            fonts.apply(figure)
        return figure


def described(
    experiment: Source | Sections, keys: Sections, values: Mapping[str, object] | None, device: str
) -> Plan:
    """The study of an experiment that has an [optimise], and no districts."""
    model, settings = describe(experiment, keys, values)
    if settings.optimise is None:
        raise InputError("There is nothing to optimise. Give an experiment that has [optimise].")
    if settings.districts:
        raise InputError(
            "With `districts`, each has a plan of its own. `ensemble run` finds them all."
        )
    return Plan(model, settings, device=device)


def found(plan: Plan, *, quiet: bool) -> Optimum:
    """Search for the plan. Until that is finished, it is saved in the user's cache."""
    task, identity = plan.task, provenance.plan_identity(plan.described, plan.experiment)
    assert task is not None
    dry_run.check_requests(plan)
    with (
        stages(quiet) as tell,
        waiting.watched(quiet),
        builds.recorded(),
        resumable.in_the_cache(identity) as saved,
    ):
        best = optimising.search(plan, saved, device=task.request.solver.device, tell=tell)
    for notice in [*plan.described.notes, *optimising.doubts(best.tables["optimum_checks"])]:
        notify(notice)

    def indices() -> pd.DataFrame:
        with stages(quiet) as tell, waiting.watched(quiet):
            return best.indices(optimising.with_an_index(task, plan.experiment), tell)

    later = {"optimum_indices": indices}
    if task.choices.end > 0:
        later["optimum_course"] = best.course
    return Optimum(plan, best.tables, later)


def of_folder(root: Path, manifest: Manifest, model: Model) -> Optimum:
    """The optimum that a study has saved. `model` is its own, with any Python function."""
    plan = conditioning.of_folder(root, manifest, model).plan
    assert plan.optimum is not None
    return Optimum(plan, plan.optimum, later={})
