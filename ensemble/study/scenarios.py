"""The scenarios that an experiment compares, and its control strategies, as interventions.

In a saved experiment, each scenario has a number for each quantity that it sets and, under
`controls`, the strength of each control that it applies.
"""

from dataclasses import replace

from ensemble.errors import InputError, notify, require
from ensemble.expressions.evaluation import read_number
from ensemble.model.layout.document import Sections, listed
from ensemble.model.layout.schema import Control
from ensemble.model.model import Model, from_document
from ensemble.queries.experiment_keys import Experiment
from ensemble.study.interventions import Intervention, overlap

MAX_SCENARIOS = 128  # which is every mix of seven
_CONTROLS = "controls"  # a scenario's key, unless the model has a quantity of that name
_NONE = "none"  # the name of the scenario that changes nothing


def strategies(model: Model, experiment: Experiment) -> dict[str, Intervention]:
    """The controls that the experiment ranks, at its strength."""
    controls = _controls(model, experiment)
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
    controls = _controls(model, experiment)
    interventions = {}
    for scenario, changes in experiment.compare.items():
        values, strengths = _parted(model, changes)
        intervention = Intervention(sets=values)
        for name, strength in strengths.items():
            control = Intervention.of_control(model, controls[name], strength)
            intervention = intervention.crossed_with(control)
        interventions[scenario] = intervention
    return interventions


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
    if not isinstance(compare, list):
        return False
    return any(part in model.scenarios for name in compare for part in _parts(model, name))


def resolved(model: Model, experiment: Experiment, *, combines: bool) -> dict[str, Sections] | None:
    """The experiment's scenarios as it is saved with them: with any mixes, and any crossing."""
    compare = experiment.compare
    if isinstance(compare, list):
        compare = {name: _by_name(model, experiment, name) for name in compare}
    if compare is not None:
        compare = {name: _in_full(model, experiment, name, compare[name]) for name in compare}
    if combines:
        if not compare:
            raise InputError("`combine` mixes the scenarios of [compare], and there are none.")
        compare = _with_mixes(model, compare)
    if experiment.cross:
        compare = _crossed(model, experiment, compare)
    if compare is None:
        return None
    if not 2 <= len(compare) <= MAX_SCENARIOS:
        raise InputError(f"`compare` takes 2 to {MAX_SCENARIOS} scenarios, the reference first.")
    for name in dict.fromkeys(name for changes in compare.values() for name in changes):
        fixing = [scenario for scenario in compare if name in compare[scenario]]
        if not _is_controls(model, name) and model.quantities[name].distribution:
            notify(f"{name} is not drawn from its range in: {', '.join(fixing)}.")
    return compare


def _controls(model: Model, experiment: Experiment) -> dict[str, Control]:
    return model.file.controls | experiment.controls


def _is_controls(model: Model, key: str) -> bool:
    return key == _CONTROLS and key not in model.quantities


def _parted(model: Model, changes: Sections) -> tuple[Sections, Sections]:
    """What a scenario sets, and the controls that it applies."""
    values = {key: value for key, value in changes.items() if not _is_controls(model, key)}
    return values, changes.get(_CONTROLS, {}) if _is_controls(model, _CONTROLS) else {}


def _with_controls(model: Model, values: Sections, strengths: Sections) -> Sections:
    if not strengths:
        return values
    if not _is_controls(model, _CONTROLS):
        raise InputError(f"No control can be compared while a quantity is named {_CONTROLS}.")
    return values | {_CONTROLS: strengths}


def _parts(model: Model, name: str) -> list[str]:
    """The scenario and the controls in a name such as high+nets+spraying."""
    return [name] if name in model.scenarios else [part.strip() for part in name.split("+")]


def _by_name(model: Model, experiment: Experiment, name: str) -> Sections:
    """What a name in a list stands for. A scenario comes before a control of the same name."""
    controls = _controls(model, experiment)
    parts = [name] if name in controls else _parts(model, name)
    for part in parts:
        require("scenario", part, [*model.scenarios, *controls, _NONE])
    named = [part for part in parts if part in model.scenarios]
    if len(named) > 1:
        raise InputError(f"{name} holds two scenarios. Write it out under [compare].")
    values = _in_the_model_file(model, named[0]) if named else {}
    applied = [part for part in parts if part in controls and part not in named]
    return _with_controls(model, values, dict.fromkeys(applied, experiment.strength))


def _in_full(model: Model, experiment: Experiment, scenario: str, changes: Sections) -> Sections:
    """The scenario with a number for each value, and a strength for each control."""
    values, applied = _parted(model, changes)
    if not isinstance(applied, dict):
        names = listed(applied)
        if not isinstance(names, list):
            raise InputError('Name the controls, as in controls = ["nets"] or { nets = 0.3 }.')
        applied = dict.fromkeys(map(str, names), experiment.strength)
    strengths = {}
    for name, strength in applied.items():
        strengths[require("control", name, _controls(model, experiment))] = read_number(strength)
        if strengths[name] < 0:
            raise InputError(f"The strength of {name} cannot be below 0.")
    return _with_controls(model, _as_numbers(model, scenario, values), strengths)


def _with_mixes(model: Model, compare: dict[str, Sections]) -> dict[str, Sections]:
    """The scenarios, and then every mix of those after the first, the smallest mixes first."""
    parts = {
        name: _parted(model, changes) for name, changes in list(compare.items())[1:] if changes
    }
    names = list(parts)

    def clash(first: str, second: str) -> bool:
        (values, controls), (their_values, their_controls) = parts[first], parts[second]
        set_twice = any(overlap(name, rival) for name in values for rival in their_values)
        return set_twice or not controls.keys().isdisjoint(their_controls)

    mixed = dict(compare)
    mixes = [[name] for name in names]
    for mix in mixes:  # which grows as it is gone through
        for name in names[names.index(mix[-1]) + 1 :]:
            if any(clash(member, name) for member in mix):
                continue
            mixes.append([*mix, name])
            values = {k: x for member in mixes[-1] for k, x in parts[member][0].items()}
            strengths = {k: x for member in mixes[-1] for k, x in parts[member][1].items()}
            label, changes = "+".join(mixes[-1]), _with_controls(model, values, strengths)
            if mixed.setdefault(label, changes) != changes:
                raise InputError(
                    f"`combine` makes a scenario {label}, and there is one. Rename it."
                )
            if len(mixed) > MAX_SCENARIOS:
                raise InputError(
                    f"Mixing these {len(names)} scenarios makes over {MAX_SCENARIOS}, which is the "
                    "limit. Leave some out, or list the mixes that matter without `combine`."
                )
    if len(mixed) == len(compare):
        notify("`combine` adds nothing here. It mixes scenarios that set different things.")
    return mixed


def _crossed(
    model: Model, experiment: Experiment, compare: dict[str, Sections] | None
) -> dict[str, Sections] | None:
    """The scenarios, and then each that has no control yet under each strategy."""
    names = list(strategies(model, experiment))
    if not names:
        if not (compare and experiment.sweep):
            notify("`cross` does nothing here. It needs `strategies`, or `compare` and a sweep.")
        return compare
    crossed = dict(compare or {_NONE: {}})
    for scenario, changes in list(crossed.items()):
        values, applied = _parted(model, changes)
        if applied:
            continue
        for name in names:
            both = _with_controls(model, values, {name: experiment.strength})
            label = name if scenario == _NONE else f"{scenario}+{name}"
            if crossed.setdefault(label, both) != both:
                raise InputError(f"`cross` makes a scenario {label}, and there is one. Rename it.")
    return crossed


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
