"""The scenarios that an experiment compares, and its control strategies, as interventions."""

from dataclasses import replace

from ensemble.errors import InputError, notify, require
from ensemble.model.layout.document import Sections
from ensemble.model.model import Model, from_document
from ensemble.queries.experiment_keys import Experiment
from ensemble.study.interventions import Intervention

MAX_SCENARIOS = 100


def strategies(model: Model, experiment: Experiment) -> dict[str, Intervention]:
    """The controls that the experiment ranks, at its strength."""
    controls = model.file.controls | experiment.controls
    names = experiment.strategies
    if names == ["all"]:
        if not controls:
            raise InputError('There are no strategies. Add [controls] with nets = { lower = "a" }.')
        names = list(controls)
    chosen = {require("strategy", name, controls): controls[name] for name in names}
    return {
        name: Intervention.of_control(model, control, experiment.strength)
        for name, control in chosen.items()
    }


def compared(model: Model, experiment: Experiment) -> dict[str, Intervention]:
    """The scenarios of an experiment whose `compare` is resolved, the reference first."""
    if not isinstance(experiment.compare, dict):
        return {}
    return {name: Intervention(sets=changes) for name, changes in experiment.compare.items()}


def without_scenario(model: Model, *, reloadable: bool) -> Model:
    """The model that each of its scenarios starts from."""
    if not _in_the_model_file(model, model.scenario):
        return replace(model, scenario=None)
    if not reloadable:
        raise InputError(
            f"This model is in the scenario {model.scenario}. To compare its scenarios, load it "
            'with scenario="".'
        )
    return from_document(model.document, "", model.name)


def names_any_of(model: Model, compare: list[str] | dict[str, Sections] | None) -> bool:
    """Whether `compare` names scenarios of the model file."""
    return isinstance(compare, list)


def resolved(model: Model, experiment: Experiment) -> dict[str, Sections] | None:
    """The number that each scenario gives to each quantity that it changes."""
    compare = experiment.compare
    if compare is None:
        return None
    if isinstance(compare, list):
        names = [require("scenario", name, model.scenarios) for name in compare]
        compare = {name: _in_the_model_file(model, name) for name in names}
    if not 2 <= len(compare) <= MAX_SCENARIOS:
        raise InputError(f"`compare` takes 2 to {MAX_SCENARIOS} scenarios, the reference first.")
    numbers = {name: _as_numbers(model, name, changes) for name, changes in compare.items()}
    for name in dict.fromkeys(name for changes in numbers.values() for name in changes):
        fixing = [scenario for scenario in numbers if name in numbers[scenario]]
        if model.quantities[name].distribution:
            notify(f"{name} is not drawn from its range in: {', '.join(fixing)}.")
    return numbers


def _in_the_model_file(model: Model, scenario: str | None) -> Sections:
    """What a scenario of the model file changes, without its labels."""
    given = model.file.scenarios.get(scenario or "", {})
    return {
        key: value
        for key, value in given.items()
        if key in model.quantities or key not in ("description", "note")
    }


def _as_numbers(model: Model, scenario: str, changes: Sections) -> Sections:
    """The changes by the model's own names, with dates and arithmetic worked out."""
    numbers = {}
    for written, given in changes.items():
        if isinstance(given, dict) and set(given) == {"value"}:
            given = given["value"]
        if isinstance(given, dict | list):
            raise InputError(
                f"A compared scenario gives single values, but {scenario} gives {written} "
                "a range, a list or a table."
            )
        name = model.known(written)
        # An array has that one number in every element.
        numbers[name] = float(model.set({name: given}).array(name).flat[0])
    return numbers
