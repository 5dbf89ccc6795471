"""An experiment's districts: their table, and the study of each, which has the same draws."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ensemble.errors import InputError, notify
from ensemble.formats.tables.district_table import NAME, read_districts
from ensemble.model.layout.parameters import Entry
from ensemble.model.model import Model
from ensemble.model.outputs import parse_outputs
from ensemble.queries.experiment_keys import Experiment


class District(NamedTuple):
    """A row of the table."""

    name: str
    values: dict[str, float | str]  # by column, with "" for a gap


def read(
    model: Model, experiment: Experiment, *, folder: Path
) -> tuple[Model, Experiment, list[str]]:
    """The model, the experiment with its table read in, and the quantities that the table sets.

    Those are no longer drawn from any range.
    """
    source = experiment.districts
    if not source:
        if experiment.add_up:
            raise InputError("`add_up` sums outputs over districts. Give `districts` too.")
        return model, experiment, []
    targets = (experiment.targets or {}).values()
    of_targets = [target.value for target in targets if isinstance(target.value, str)]
    given = folder / Path(source).expanduser() if isinstance(source, str) else source
    experiment = experiment.model_copy(
        update={"districts": read_districts(model, given, of_targets)}
    )
    names = quantities(model, experiment)
    for name in names:
        if name in (model.known(target.adjust) for target in targets):
            raise InputError(f"{name} is adjusted to a target, so it cannot be a column too.")
        if model.quantities[name].distribution:
            notify(f"{name} is set by each district, and so is not drawn from its range.")
    outputs = parse_outputs(experiment.outputs or (), model.system)
    for output in parse_outputs(experiment.add_up, model.system) if experiment.add_up else ():
        if output not in outputs or output.transforms:
            raise InputError(f"`add_up` takes plain outputs of the study, and not {output.text}.")
    return model.updated(dict.fromkeys(names, Entry(fixed=True))), experiment, names


def quantities(model: Model, experiment: Experiment) -> list[str]:
    """The columns that are parameters or start values."""
    assert isinstance(experiment.districts, dict)
    headings = [heading for heading in experiment.districts if heading != NAME]
    return [x for x in headings if x.partition("[")[0] in model.quantities]


def of(experiment: Experiment) -> Iterator[District]:
    """Each district of an experiment whose table is read in."""
    table = experiment.districts
    assert isinstance(table, dict)
    for k, name in enumerate(table[NAME]):
        yield District(name, {heading: table[heading][k] for heading in table if heading != NAME})


def study_of(model: Model, experiment: Experiment, district: District) -> tuple[Model, Experiment]:
    """The model and the experiment in one district. One that lacks a value is refused."""
    for heading, value in district.values.items():
        if value == "":
            raise InputError(f"The table gives it no {heading}.")
    values = {name: district.values[name] for name in quantities(model, experiment)}
    targets = {
        output: target.model_copy(update={"value": district.values[target.value]})
        if isinstance(target.value, str)
        else target
        for output, target in (experiment.targets or {}).items()
    }
    changes = {
        "name": f"{experiment.name}: {district.name}",
        "targets": targets or None,
        "districts": None,
        "add_up": None,
    }
    return model.set(values), experiment.model_copy(update=changes)
