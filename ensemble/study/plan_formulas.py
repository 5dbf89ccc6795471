"""Pontryagin's conditions for an experiment's [optimise]."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from ensemble import waiting
from ensemble.display.progress import stages
from ensemble.engine import builds
from ensemble.errors import InputError, notify
from ensemble.formats.loading import Source, find_document, is_experiment
from ensemble.model.layout.document import Sections
from ensemble.model.model import Model
from ensemble.study import best_plan, dry_run, likelihood

if TYPE_CHECKING:
    from ensemble.queries.planning.conditions import Principle

PARTS = "hamiltonian", "adjoints", "final", "controls"


def is_a_plan(source: Source | Sections) -> bool:
    """Whether this is an experiment with an [optimise]."""
    if isinstance(source, Mapping):
        return "optimise" in source
    if isinstance(source, Model):
        return False
    document = find_document(source, ())
    return is_experiment(document) and "optimise" in document.data


def derived(
    experiment: Source | Sections, keys: Sections, values: Mapping[str, object] | None
) -> tuple["Principle", Model]:
    """The conditions, checked against the best plan at the baseline; and the model."""
    from ensemble.queries.planning.conditions import principle

    plan = best_plan.described(experiment, likelihood.ONLY_THE_FIT | keys, values, "auto")
    assert plan.task is not None
    if plan.experiment.fit or plan.experiment.targets:
        raise InputError("`formula` needs no [fit] or [targets]. Leave them out of the experiment.")
    dry_run.check_requests(plan)
    with stages(False) as tell, waiting.watched(False), builds.recorded():
        found = principle(plan.task, plan.experiment.seed, tell)
    if plan.task.keys.across == "draws":
        found.caveats.append("These are the conditions for one draw, and not for a mean of draws.")
    return found, plan.described


def part(experiment: Source | Sections, what: str) -> Any:
    """One of PARTS in SymPy, with every definition written out."""
    from ensemble.symbolic.abbreviations import written_out

    found, _ = derived(experiment, {}, None)
    for caveat in found.caveats:
        notify(caveat)
    conditions = found.conditions
    if what == "hamiltonian":
        return written_out(conditions.hamiltonian, conditions.where)
    controls = {x: y.slope if y.best is None else y.best for x, y in conditions.controls.items()}
    lines = {"adjoints": conditions.adjoints, "final": conditions.at_the_end, "controls": controls}
    if what == "controls" and (
        lacking := [x.name for x, y in conditions.controls.items() if y.best is None]
    ):
        notify(
            f"For {' and '.join(lacking)} there is no formula, so this is the Hamiltonian's slope."
        )
    return {name.name: written_out(x, conditions.where) for name, x in lines[what].items()}
