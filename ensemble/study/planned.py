"""An experiment's [optimise] beside its other keys, and the model that the study then solves."""

from collections.abc import Collection, Iterator, Mapping

import pandas as pd

from ensemble.errors import InputError
from ensemble.model.equations.strata import base, split
from ensemble.model.layout.document import Document, Sections
from ensemble.model.model import Model
from ensemble.queries.experiment_keys import Experiment
from ensemble.queries.planning import in_force, problem
from ensemble.queries.planning.plan_table import plan_of
from ensemble.queries.planning.problem import PlanningTask
from ensemble.study.interventions import Intervention, overlap


def resolved(
    model: Model, experiment: Experiment, *, given: Collection[str], document: Document
) -> tuple[Model, Experiment, list[str]]:
    """The model and the experiment as a saved study has them, and the names that are chosen.

    Those are no longer drawn from any range. The user gave the keys `given`.
    """
    keys = experiment.optimise
    if keys is None:
        return model, experiment, []
    changes: Sections = {}
    if experiment.combine and not experiment.compare:  # then it is the choices that it mixes
        keys, changes["combine"] = keys.model_copy(update={"combine": True}), None
    if keys.combine and (experiment.compare or experiment.cross):
        raise document.error(
            "With `combine` in [optimise], the plans are the scenarios. Leave out `compare` and "
            "`cross`.",
            "optimise",
        )
    task = problem.read(model, experiment.model_copy(update={"optimise": keys}), document=document)
    with document.at("optimise", "choose"):
        changes["optimise"] = problem.with_ranges_written(model, keys)
    # The model's own study asks other questions, of parameters that may now be controls.
    defaults = {"outputs": [x.text for x in task.request.outputs], "strategies": [], "sweep": {}}
    changes |= {key: value for key, value in defaults.items() if key not in given}
    chosen = [*(number.name for number in task.choices.numbers), *task.varying]
    return problem.with_choices_fixed(task), experiment.model_copy(update=changes), chosen


def refuse_rivals(experiment: Experiment, chosen: Collection[str]) -> None:
    """Refuse any other key that would give a value to what the plan chooses."""
    if not experiment.optimise:
        return
    over_time = {split(name)[0] for name, x in experiment.optimise.choose.items() if x.over_time}
    for key, name in _set_by_others(experiment):
        # A scenario or a sweep may well try another value for a number.
        may_differ = key in ("compare", "sweep") and base(name) not in over_time
        if not may_differ and any(overlap(name, rival) for rival in chosen):
            raise InputError(f"{name} is chosen by [optimise], so it cannot be in `{key}` too.")


def _set_by_others(experiment: Experiment) -> Iterator[tuple[str, str]]:
    for key in ("draws", "districts", "sweep"):
        if isinstance(table := getattr(experiment, key), dict):
            yield from ((key, name) for name in table)
    yield from (("targets", target.adjust) for target in (experiment.targets or {}).values())
    yield from (("fit", name) for name in (experiment.fit.estimate if experiment.fit else ()))
    if isinstance(experiment.compare, dict):
        yield from (
            ("compare", name) for changes in experiment.compare.values() for name in changes
        )


def model_and_strategies(
    task: PlanningTask, experiment: Experiment, optimum: Mapping[str, pd.DataFrame] | None
) -> tuple[Model, dict[str, Intervention]]:
    """The model with its plan in force, and the plans as scenarios if those are to be compared."""
    names = list(task.strategies())
    if optimum is None:
        plans = dict.fromkeys(names, task.choices.unplanned())
    elif "optimum_plans" in optimum:
        rows = optimum["optimum_plans"]
        plans = {name: plan_of(task.choices, rows[rows["strategy"] == name]) for name in names}
    else:
        plans = {names[-1]: plan_of(task.choices, optimum["optimum"])}
    if experiment.compare or not (task.keys.combine or experiment.economics):
        return in_force.in_force(task, plans[names[-1]]), {}
    model, scenarios = in_force.with_strategies(task, plans)
    return model, {name: Intervention(sets=values) for name, values in scenarios.items()}
