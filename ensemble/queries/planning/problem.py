"""An experiment's [optimise], checked against its model."""

import itertools
import re
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from ensemble.arrays import Columns
from ensemble.errors import InputError, RunError
from ensemble.model.equations.strata import base
from ensemble.model.layout.document import Document
from ensemble.model.layout.optimise_keys import ChoiceKeys, OptimiseKeys
from ensemble.model.layout.parameters import Entry
from ensemble.model.model import Model
from ensemble.model.outputs import parse_outputs
from ensemble.model.outputs.output import Output
from ensemble.model.outputs.peak import Maximum
from ensemble.optimising.choices import Bounds, Choices, Goal, Relation
from ensemble.queries.experiment_keys import Experiment
from ensemble.queries.solving.request import Request, Solver, time_of

NO_PLAN = "none"  # the strategy in which every choice keeps its baseline
MOST_NUMBERS, MOST_CONTROLS = 1000, 32
MOST_COMBINED = 5  # entries of `choose`, which make 31 searches
_CONSTRAINT = re.compile(r"(.*@[^<>=≤≥]*|[^<>=≤≥]*)(<=|>=|==|[<>=≤≥])([^<>=]+)", re.DOTALL)
_RELATIONS = {"<": "<=", "≤": "<=", ">": ">=", "≥": ">=", "=": "=="}


class NoPlan(RunError):
    """No plan was found that has a value and keeps the constraints."""


class Cases(NamedTuple):
    """The draws over which each goal is averaged."""

    columns: Columns
    size: int

    def part(self, rows: np.ndarray) -> "Cases":
        """These of the draws."""
        return Cases({name: values[rows] for name, values in self.columns.items()}, len(rows))


AT_BASELINE = Cases({}, 1)


@dataclass(frozen=True)
class PlanningTask:
    """What is to be chosen in a model, and to what end."""

    model: Model
    keys: OptimiseKeys
    choices: Choices
    entries: dict[str, list[str]]  # each entry of `choose`, with the names of its choices
    goals: tuple[Goal, ...]
    outputs: tuple[Output, ...]  # one for each goal
    request: Request  # of the distinct ones

    @property
    def varying(self) -> list[str]:
        """The parameters that become functions of time. An array does so as a whole."""
        return list(dict.fromkeys(base(control.name) for control in self.choices.controls))

    @property
    def low_peaks(self) -> list[bool]:
        """Whether each goal is a peak that is to be low, and so a bound at every time."""
        return [
            isinstance(output, Maximum) and goal.relation in ("minimise", "<=")
            for goal, output in zip(self.goals, self.outputs, strict=True)
        ]

    def strategies(self) -> dict[str, Choices]:
        """What each strategy may choose. The last may choose everything."""
        names = list(self.entries)
        sizes = range(1, len(names) + 1) if self.keys.combine else [len(names)]
        mixes = (mix for size in sizes for mix in itertools.combinations(names, size))
        return {
            "+".join(mix): self.choices.only([x for entry in mix for x in self.entries[entry]])
            for mix in mixes
        }


def read(
    model: Model, experiment: Experiment, device: str = "auto", document: Document | None = None
) -> PlanningTask:
    """The experiment's task. Any mistake is refused, with its line in `document`."""
    keys, document = experiment.optimise, document or Document({})
    assert keys is not None
    relation: Relation = "minimise" if keys.minimise else "maximise"
    with document.at("optimise", relation):
        goals = [Goal(_one_number(model, keys.minimise or keys.maximise or "").text, relation)]
    with document.at("optimise", "subject_to"):
        goals += [goal for text in keys.subject_to for goal in _constraints(model, text)]
    with document.at("optimise"):
        texts, solver = [goal.output for goal in goals], Solver.of(experiment, device)
        request = Request.of(model, texts, experiment.until, points=None, solver=solver)

    entries: dict[str, list[str]] = {}
    numbers: list[Bounds] = []
    controls: list[Bounds] = []
    for written, entry in keys.choose.items():
        with document.at("optimise", "choose", written):
            names = _numbers_in(model, written)
            if twice := set(names) & {x for listed in entries.values() for x in listed}:
                raise InputError(f"{min(twice)} is chosen twice. Keep one of its entries.")
            entries[written] = names
            if entry.over_time:
                _check_over_time(model, base(names[0]), request)
            chosen = controls if entry.over_time else numbers
            chosen += [_bounds(model, name, entry) for name in names]
    with document.at("optimise", "choose"):
        choices = Choices(tuple(numbers), _in_whole_arrays(model, controls), end=request.end)
        _check_choices(choices, entries, combines=keys.combine)
    outputs = tuple(_one_number(model, text) for text in texts)
    return PlanningTask(model, keys, choices, entries, tuple(goals), outputs, request)


def with_ranges_written(model: Model, keys: OptimiseKeys) -> OptimiseKeys:
    """The keys with a range for every choice, since `with_choices_fixed` takes the model's away."""
    choose = {}
    for written, entry in keys.choose.items():
        ranges = {_bounds(model, name, entry)[1:3] for name in _numbers_in(model, written)}
        if len(ranges) > 1:
            raise InputError(f"The elements of {written} have different ranges. Give it one here.")
        choose[written] = entry.model_copy(update={"range": list(ranges.pop())})
    return keys.model_copy(update={"choose": choose})


def with_choices_fixed(task: PlanningTask) -> Model:
    """The model, in which no choice is drawn from a range or follows from other parameters."""
    model = task.model
    entries = {x.name: Entry(value=x.baseline, fixed=True) for x in task.choices.numbers}
    for name in task.varying:
        entries[name] = Entry(value=model.array(name).tolist(), fixed=True)
    return model.updated(entries)


def _one_number(model: Model, text: str) -> Output:
    output, *others = parse_outputs([text], model.system)
    if others or output.is_series:
        raise InputError(f"{text} is several numbers. Name one, such as cases@365 or I@max.")
    if any(transform.operation != "log" for transform in output.transforms):
        raise InputError(f"{text} is 0 or 1, so it has no slope to follow. Use the output itself.")
    return output


def _constraints(model: Model, text: str) -> list[Goal]:
    """The constraint, or one for each label where it names a stratum."""
    match = _CONSTRAINT.fullmatch(text.strip())
    if not match or not match[1].strip() or not _is_a_number(model, match[3]):
        raise InputError(
            f'"{text}" is no constraint. Write an output, <=, >= or ==, and a number, as in '
            '"cost@365 <= 1000". To compare two things, give their difference a definition.'
        )
    relation = cast(Relation, _RELATIONS.get(match[2], match[2]))
    each = parse_outputs([match[1]], model.system)
    limit = time_of(model, match[3].strip())
    return [Goal(_one_number(model, output.text).text, relation, limit) for output in each]


def _is_a_number(model: Model, text: str) -> bool:
    try:
        time_of(model, text.strip())
    except InputError:
        return False
    return True


def _numbers_in(model: Model, written: str) -> list[str]:
    """The number that an entry of `choose` names, or the elements."""
    name = model.known(base(written))
    return (
        model.elements(written)[1:] if name in model.system.strata.axes else [model.known(written)]
    )


def _bounds(model: Model, name: str, entry: ChoiceKeys) -> Bounds:
    quantity = model.quantities[name]
    own = quantity.distribution.fields if quantity.distribution else {}
    if entry.range is None and not {"low", "high"} <= own.keys():
        raise InputError(f"Say between which values {name} is chosen: range = [0, 1].")
    low, high = (time_of(model, x) for x in entry.range or (own["low"], own["high"]))
    if not -np.inf < low < high < np.inf:
        raise InputError(f"The range of {name} must rise, and does not from {low:g} to {high:g}.")
    return Bounds(name, low=low, high=high, baseline=quantity.value)


def _check_over_time(model: Model, name: str, request: Request) -> None:
    system = model.system
    if name not in system.parameters:
        kind = "a start value" if name in system.states else "a joint factor"
        raise InputError(f"{name} is {kind}, so it can be chosen as a number, but not over time.")
    if name in system.settable:
        raise InputError(f"An event sets {name}, so it cannot be chosen over time too.")
    for output in request.outputs:
        if output.family != "trajectory":
            raise InputError(
                f"{output.text} does not exist once {name} changes with time. Use an output at a "
                "time, a maximum or a mean, or choose one number."
            )
    if not request.end > 0:
        raise InputError(f"Every goal is at time 0, so {name} has no time to act in.")


def _in_whole_arrays(model: Model, controls: list[Bounds]) -> tuple[Bounds, ...]:
    """The controls in the order of their arrays, with the other elements of those held."""
    chosen = {control.name: control for control in controls}
    every = []
    for name in model.system.elements(dict.fromkeys(map(base, chosen))):
        value = model.quantities[name].value
        every.append(chosen.get(name) or Bounds(name, low=value, high=value, baseline=value))
    return tuple(every)


def _check_choices(choices: Choices, entries: dict[str, list[str]], *, combines: bool) -> None:
    if both := {x.name for x in choices.numbers} & {x.name for x in choices.controls}:
        raise InputError(
            f"The elements of {base(min(both))} are all over time, or none of them is."
        )
    if len(choices.numbers) > MOST_NUMBERS or len(choices.controls) > MOST_CONTROLS:
        raise InputError(
            f"A plan may have {MOST_NUMBERS:,} numbers and {MOST_CONTROLS} functions of time, and "
            f"this has {len(choices.numbers):,} and {len(choices.controls):,}."
        )
    if combines and len(entries) > MOST_COMBINED:
        raise InputError(
            f"`combine` optimises every mix of up to {MOST_COMBINED} entries of `choose`, and "
            f"there are {len(entries)}."
        )
    if NO_PLAN in entries:
        raise InputError(f"`{NO_PLAN}` is the name of the strategy without a plan. Rename it.")
