"""A model with a plan in force: an ordinary model, in which each control is a series."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ensemble.errors import InputError
from ensemble.expressions import series
from ensemble.expressions.nodes import Node
from ensemble.model.equations.strata import base, split
from ensemble.model.layout.document import Document, Sections
from ensemble.model.model import Model, from_document
from ensemble.optimising.choices import Schedule
from ensemble.queries.planning.problem import NO_PLAN, PlanningTask

_SOLVING = "solver", "rtol", "atol"  # the keys of a model's [study] that still hold


def in_force(task: PlanningTask, plan: Schedule) -> Model:
    """The model under this plan."""
    return with_strategies(task, {"": plan})[0]


def with_strategies(
    task: PlanningTask, plans: Mapping[str, Schedule]
) -> tuple[Model, dict[str, Sections]]:
    """The model under the last plan; and, if they are named, the scenario for each and for none.

    Named plans are all in the model, and a new parameter says which of them is in force.
    """
    numbers = [choice.name for choice in task.choices.numbers]
    every = {NO_PLAN: task.choices.unplanned(), **plans}
    scenarios = {
        name: dict(zip(numbers, x.numbers.tolist(), strict=True)) for name, x in every.items()
    }
    model = task.model.set(scenarios[list(plans)[-1]])
    if task.varying:
        selector = "" if "" in plans else _unused(model, "plan")
        model = _loaded(task, _with_series(task, model, list(plans.values()), selector))
        for number, scenario in enumerate(scenarios.values()):
            scenario[selector] = number
    return model, {} if "" in plans else scenarios


def with_plan_as_inputs(task: PlanningTask, intervals: int) -> tuple[Model, list[str]]:
    """The model in which a plan is some parameters, and their names as [knot, control], flattened.

    One kernel then serves every plan on this grid, and each lane may have its own.
    """
    model = task.model
    if not task.varying:
        return model, []
    data = _with_series(task, model, [task.choices.unplanned()], selector="")
    knot = _unused(model, "knot")
    data["strata"] = {**data.get("strata", {}), knot: intervals + 1}
    arrays = {name: _unused(model, f"{name}_at") for name in task.varying}
    for name, array in arrays.items():
        axes = knot, *model.system.strata.axes.get(name, ())
        data["parameters"][f"{array}[{', '.join(axes)}]"] = 0
    loaded = _loaded(task, data)
    strata = loaded.system.strata
    joined: dict[str, Node] = {}
    for name, array in arrays.items():
        its_series = _unused(model, f"{name}_plan") if model.system.start else name
        joined[its_series] = series.joining(strata.node(array), task.choices.end)
    by_knot = [np.reshape(strata.elements(x), (intervals + 1, -1)) for x in arrays.values()]
    return redefined(loaded, joined), np.hstack(by_knot).ravel().tolist()


def redefined(model: Model, nodes: Mapping[str, Node]) -> Model:
    """The model with other expressions for some definitions. It can be solved, but not saved."""
    definitions = tuple((name, nodes.get(name, x)) for name, x in model.system.definitions)
    return replace(model, system=replace(model.system, definitions=definitions))


def _unused(model: Model, name: str) -> str:
    while name in (*model.quantities, *model.definitions, *model.strata):
        name += "_"
    return name


def _loaded(task: PlanningTask, data: Sections) -> Model:
    try:
        loaded = from_document(Document(data), name=task.model.name)
    except InputError as error:
        names = " and ".join(task.varying)
        raise InputError(f"This model does not let {names} change with time. {error}") from None
    return replace(loaded, scenario=task.model.scenario)


def _with_series(
    task: PlanningTask, model: Model, plans: list[Schedule], selector: str
) -> Sections:
    """The model's sections, with a series for each control in each plan."""
    data, strata = model.written(), model.system.strata
    for section in ("series", "definitions"):
        data[section] = dict(data.get(section, {}))
    _follow_in_time(data, model, task.varying)
    intervals = max(plan.intervals for plan in plans)
    times = np.linspace(0, task.choices.end, intervals + 1).tolist()
    owners = np.array([base(control.name) for control in task.choices.controls])
    for name in task.varying:
        quantity = model.quantities[name]
        words = {"unit": quantity.unit, "description": quantity.description}
        axes = strata.heading(name).removeprefix(name)
        is_plain = not selector and not model.system.start
        baseline = "" if is_plain else _unused(model, f"{name}_baseline")
        _rename_parameter(data, name, baseline)
        # A definition's indices are its own, and may not repeat as a matrix's strata do.
        letters = [_unused(model, f"i{k}") for k in range(len(strata.dims(name)))]
        indices = f"[{', '.join(letters)}]" if letters else ""
        formula = baseline + indices
        for number, plan in enumerate(plans, 1):
            values = plan.on(intervals).controls[:, owners == name].reshape(-1, *strata.dims(name))
            if selector and (values == model.array(name)).all():
                continue
            own = name if is_plain else _unused(model, f"{name}_plan{number if selector else ''}")
            data["series"][own + axes] = {"times": times, "values": values.tolist(), **words}
            chosen = f"if({selector} == {number}, {own}{indices}, {formula})"
            formula = chosen if selector else own + indices
        if model.system.start:  # no plan was in force before time 0
            formula = f"if(t < 0, {baseline}{indices}, {formula})"
        if not is_plain:
            data["definitions"][name + indices] = formula
    if selector:
        about = "Which plan is in force, with 0 for none"
        data["parameters"][selector] = {"value": len(plans), "fixed": True, "description": about}
    kept = {key: x for key, x in model.file.study.items() if key in _SOLVING}
    outputs = [output.text for output in task.request.outputs]
    data["study"] = {"outputs": outputs, "until": task.request.until or task.choices.end, **kept}
    return data


def _rename_parameter(data: Sections, name: str, new: str) -> None:
    """Give the parameter another name, in a start's `with` too. For "", take it out."""

    def renamed(lines: Sections) -> Sections:
        others = {key: x for key, x in lines.items() if split(key)[0] != name}
        own = {key.replace(name, new, 1): x for key, x in lines.items() if key not in others}
        return others | own if new else others

    data["parameters"] = renamed(data["parameters"])
    if "with" in data.get("start", {}):
        former = {
            key: re.sub(rf"\b{re.escape(name)}\b", new, x) if isinstance(x, str) else x
            for key, x in renamed(data["start"]["with"]).items()
        }
        data["start"] = {**data["start"], "with": former}


def _follow_in_time(data: Sections, model: Model, controls: list[str]) -> None:
    """Make a definition of each parameter that is derived from a control."""
    system, changing = model.system, set(controls)
    for name, node in system.derived:
        if name in system.parameters and system.reads([node]) & changing:
            changing.add(name)
    for key in [key for key in data["parameters"] if split(key)[0] in changing - set(controls)]:
        data["definitions"][key] = data["parameters"].pop(key)["value"]
    # A strategy scales parameters, and these are none any more.
    data["controls"] = {
        name: data["controls"][name]
        for name, control in model.file.controls.items()
        if changing.isdisjoint(map(base, control.directions))
    }
