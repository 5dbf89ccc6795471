"""An experiment's [economics], checked against its model, and the defaults that it brings."""

from collections.abc import Collection, Iterable

from ensemble.errors import InputError, notify
from ensemble.model.equations.hidden_states import counts
from ensemble.model.equations.strata import base
from ensemble.model.layout.document import Sections
from ensemble.model.model import Model
from ensemble.model.outputs import parse_outputs
from ensemble.model.values import inputs
from ensemble.queries.experiment_keys import Experiment
from ensemble.study.interventions import Intervention


def resolved(model: Model, experiment: Experiment, given: Collection[str]) -> Experiment:
    """The experiment with its cost and burden among its outputs. The user gave the keys `given`."""
    keys = experiment.economics
    if keys is None:
        return experiment
    if not (
        experiment.compare or experiment.optimise or (experiment.cross and experiment.strategies)
    ):
        raise InputError(
            "[economics] chooses among the scenarios of [compare]. List them there, with what is "
            "done today first."
        )
    spelt = {
        key: _one_number(model, text, adds_up=bool(experiment.districts))
        for key in ("cost", "burden", "benefit")
        if (text := getattr(keys, key))
    }
    keys = keys.model_copy(update=spelt)
    if len(set(keys.outputs)) == 1:
        raise InputError(f"{keys.cost} cannot be both the cost and what it is spent on.")

    asked = list(experiment.outputs or ()) if "outputs" in given or experiment.optimise else []
    there = [output.text for output in parse_outputs(asked, model.system)] if asked else []
    cost, outcome = keys.outputs
    changes: Sections = {
        "economics": keys,
        "outputs": asked + [text for text in (outcome, cost) if text not in there],
    }
    if "strategies" not in given and not experiment.cross:
        changes["strategies"] = []  # the scenarios are the strategies here
    if experiment.districts:
        if experiment.add_up is None:
            changes["add_up"] = [outcome, cost]
        # Indices of every mix in every district would take hours, and few would be read.
        if "methods" not in given and "precision" not in given:
            changes["methods"] = []
    return experiment.model_copy(update=changes)


def notice_head_start(model: Model, strategies: Iterable[Intervention]) -> None:
    """Say if a strategy was in force before time 0, which gives it a benefit at no cost."""
    system = model.system
    read = system.reads(system.rates)
    if system.start is None or "t" in read:  # then the rates may well hold it off until its day
        return
    changed = [name for strategy in strategies for name in (*strategy.sets, *strategy.scales)]
    names = dict.fromkeys(map(base, inputs.behind(model, changed)))
    if early := [name for name in names if name in read and name not in dict(system.start.former)]:
        notify(
            f"The strategies change {', '.join(early)} before time 0 too, so each starts from its "
            "own equilibrium. To start them alike, give today's values under `with` in [start]."
        )


def _one_number(model: Model, text: str, *, adds_up: bool) -> str:
    """The output as the study names it."""
    output, *others = parse_outputs([text], model.system)
    if others or output.is_series:
        raise InputError(f"[economics] needs one number, such as cases@365, and {text} is several.")
    is_timed = output.family == "trajectory" and not output.transforms
    if adds_up and not (is_timed and counts(model.system, [output.expression(model.system)])):
        notify(
            f"{output.text} is added up over the districts. That is right for a number of people "
            "or a sum of money, and not for a share or a rate."
        )
    return output.text
