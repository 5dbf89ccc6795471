"""From what the user gave to a model with its ranges and a complete experiment."""

from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import NamedTuple

from ensemble.errors import InputError, notify
from ensemble.formats.loading import builtin_names, find_document, is_experiment, load_model
from ensemble.formats.tables.data_table import TIME
from ensemble.model.equations.strata import split
from ensemble.model.layout import dates
from ensemble.model.layout.document import Document, Sections
from ensemble.model.layout.parameters import Entry
from ensemble.model.layout.schema import check_format
from ensemble.model.model import Model, from_document
from ensemble.model.outputs import parse_outputs
from ensemble.queries import experiment_keys
from ensemble.queries.experiment_keys import Experiment, Study
from ensemble.queries.sample import with_ranges
from ensemble.sensitivity.methods import DEPENDENT
from ensemble.study import (
    by_chance,
    districts,
    economics_keys,
    given_keys,
    noise_parameters,
    planned,
    precision,
    scenarios,
)

# These are applied to the model once, and so are not part of a resolved experiment.
_APPLIED = {
    "start",
    "combine",
    "scenario",
    "infected",
    "parameter_table",
    "parameters",
    "percent",
    "distribution",
}
# Whoever last gives one of these decides whether the study has a precision.
_DECIDING = {"precision", "methods", "fit", "targets", "draws", "correlations", "districts"}


class _Layers(NamedTuple):
    """The keys of an experiment, by where they come from. Each layer overrides those before it."""

    default: Study  # the model's own [study]
    in_file: Experiment
    by_caller: Experiment  # from flags or keywords
    document: Document  # the experiment file, which is empty if there is none

    @property
    def given(self) -> Sections:
        """The keys that the file or the caller gave."""
        parts = self.in_file, self.by_caller
        return {key: getattr(part, key) for part in parts for key in part.model_fields_set}

    @property
    def folder(self) -> Path:
        """Where the paths in the experiment file start from."""
        return Path(self.document.origin).parent

    def folder_of(self, key: str) -> Path:
        """Where the path that a key holds starts from."""
        return Path() if key in self.by_caller.model_fields_set else self.folder


def describe(
    source: Model | Sections | str | PathLike[str],
    keys: Sections,
    values: Mapping[str, object] | None = None,
) -> tuple[Model, Experiment]:
    """The model with its ranges, and the experiment with every key filled in.

    `keys` override the experiment's; `values` have the last word on the model.
    """
    keys = {key: value for key, value in keys.items() if value is not None}
    table = keys.pop("parameter_table", None)
    if isinstance(source, Mapping):
        keys = {**source, **keys}
        if (source := keys.pop("model", None)) is None:
            raise InputError("An experiment needs `model`.")
    by_caller = Document(keys).validated(Experiment)
    model, document = _open(source, by_caller)
    layers = _Layers(
        in_file=document.validated(Experiment),
        default=experiment_keys.default_study(model).model_copy(update={"description": ""}),
        by_caller=by_caller,
        document=document,
    )
    name = Path(document.origin).stem or "_".join(filter(None, [model.name, by_caller.scenario]))
    experiment = Experiment(**{"name": name, **dict(layers.default), **layers.given})

    if experiment.scenario is None and scenarios.names_any_of(model, experiment.compare):
        model = scenarios.without_scenario(model, reloadable=not isinstance(source, Model))
    if experiment.start:
        is_callers = "start" in by_caller.model_fields_set
        model = model.starting(Document({}) if is_callers else document, experiment.start)
    model, ranged = _with_parameters(model, experiment, layers)
    model = load_model(model, parameters=table).set(values)
    given_keys.refuse_pairs(experiment)
    model, experiment, chosen = planned.resolved(
        model, experiment, given=layers.given, document=document
    )
    with document.at("districts"):
        model, experiment, set_by_district = districts.read(
            model, experiment, folder=layers.folder_of("districts")
        )
    if not experiment.draws and not _is_only_a_plan(experiment):
        ranged += [*set_by_district, *chosen]
        ranged += [model.known(target.adjust) for target in (experiment.targets or {}).values()]
        model = with_ranges(model, experiment.percent, experiment.distribution, kept=ranged)
    if experiment.methods:
        _notice_ranges_kept(model, values or ())

    experiment = _with_interventions(model, experiment, layers)
    model, experiment = _with_draws(model, experiment, layers)
    planned.refuse_rivals(experiment, chosen)
    by_chance.check(experiment)
    stopping = precision.resolved(experiment, inherited=_inherits_precision(layers))
    return model, experiment.model_copy(update=stopping)


def _is_only_a_plan(experiment: Experiment) -> bool:
    """Whether it asks for nothing but the best plan at the baseline, and so needs no ranges."""
    if not experiment.optimise or experiment.optimise.across != "baseline":
        return False
    return not (experiment.methods or experiment.fit or experiment.targets or experiment.percent)


def _with_parameters(
    model: Model, experiment: Experiment, layers: _Layers
) -> tuple[Model, list[str]]:
    """The model with the experiment's table and [parameters]; and those given more than a value."""
    entries = layers.in_file.parameters | layers.by_caller.parameters
    model = noise_parameters.added(model, experiment.fit, entries)
    if experiment.parameter_table:
        model = load_model(model, parameters=layers.folder / experiment.parameter_table)
    last_entries = {}
    for document, part in ((layers.document, layers.in_file), (Document({}), layers.by_caller)):
        for name, entry in part.parameters.items():
            with document.at("parameters", name):
                model = model.updated({name: _dated(entry.beside(document.origin), model)})
                last_entries[split(name)[0].removesuffix("(0)")] = entry
        for name, control in part.controls.items():
            with document.at("controls", name):
                model.check_control(control)
    ranged = [name for name, entry in last_entries.items() if entry.model_fields_set - {"value"}]
    return model, ranged


def _notice_ranges_kept(model: Model, moved: Iterable[str]) -> None:
    for name in moved:
        quantity = model.quantities[model.known(split(name)[0])]
        if quantity.distribution or (model.strata and quantity.spread):
            notify(f"{name} has a new baseline, and is still drawn from its range.")


def _with_interventions(model: Model, experiment: Experiment, layers: _Layers) -> Experiment:
    """The experiment without what the model now holds, and with its controls and scenarios."""
    keys = {key: value for key, value in experiment if key not in _APPLIED}
    keys["controls"] = layers.in_file.controls | layers.by_caller.controls
    if "strategies" not in layers.given and not experiment.optimise:
        keys["strategies"] = layers.default.strategies or list(keys["controls"])
        if experiment.runs and not experiment.cross:
            keys["strategies"] = []
    combines, experiment = bool(experiment.combine), Experiment(**keys)
    with layers.document.at("economics"):
        experiment = economics_keys.resolved(model, experiment, layers.given)
    with layers.document.at("compare"):
        compare = scenarios.resolved(model, experiment, combines=combines)
    experiment = experiment.model_copy(update={"compare": compare})
    if experiment.economics:
        economics_keys.notice_head_start(model, scenarios.compared(model, experiment).values())
    return experiment


def _with_draws(model: Model, experiment: Experiment, layers: _Layers) -> tuple[Model, Experiment]:
    """Both, once any `draws`, [fit] and [targets] are read in, with what follows from those."""
    model, changes = given_keys.resolved(
        model,
        experiment,
        folder_of=layers.folder_of,
        samples=layers.given.get("samples"),
        document=layers.document,
    )
    if (changes or experiment.correlations) and not _methods_were_chosen(layers):
        # What nobody chose for such draws gives way to the method that suits them.
        names = [name if name in DEPENDENT else "shapley" for name in experiment.methods]
        if experiment.runs:
            names = ["prcc" if name == "shapley" else name for name in names]
        changes["methods"] = list(dict.fromkeys(names))
    experiment = experiment.model_copy(update=changes)
    if experiment.fit and lacks_span(model, experiment):
        assert isinstance(experiment.fit.data, dict)
        last_observation = experiment.fit.data[TIME][-1]
        experiment = experiment.model_copy(update={"until": last_observation or None})
    return model, experiment


def _methods_were_chosen(layers: _Layers) -> bool:
    """Whether someone named the methods who knew that the draws would depend on each other."""
    default = layers.default
    has_dependent_draws = bool(default.correlations or default.targets)
    return "methods" in layers.given or (default.methods != Study().methods and has_dependent_draws)


def _inherits_precision(layers: _Layers) -> bool:
    """Whether any precision comes from an earlier layer than the methods or the draws."""
    for part in (layers.by_caller, layers.in_file):
        if part.model_fields_set & _DECIDING:
            return "precision" not in part.model_fields_set
    return True


def lacks_span(model: Model, experiment: Experiment) -> bool:
    """Whether outputs that nobody chose need an `until` that nobody gave."""
    defaults = experiment_keys.default_study(model).outputs or []
    chosen = "outputs" in model.file.study or experiment.outputs != defaults
    if chosen or experiment.until is not None:
        return False
    return any(output.needs_span for output in parse_outputs(defaults, model.system))


def _dated(entry: Entry, model: Model) -> Entry:
    """The entry, with a time in place of any date."""
    value = dates.numbered(entry.value, model.file.start_date)
    return entry if value is entry.value else entry.model_copy(update={"value": value})


def _open(source: Model | str | PathLike[str], by_caller: Experiment) -> tuple[Model, Document]:
    """The model, and the experiment file, which is empty if the source is only a model."""
    scenario, infected, no_file = by_caller.scenario, by_caller.infected, Document({})
    if isinstance(source, Model):
        return load_model(source, scenario, infected=infected), no_file
    document = find_document(source, infected)
    if is_experiment(document):
        return _model_named_in(document, by_caller), document
    has_study_keys = not set(document.data).isdisjoint(Study.model_fields)
    if has_study_keys and "states" not in document.data:
        raise document.error('An experiment needs its model: add model = "chitnis2008".')
    if infected:
        return load_model(source, scenario, infected=infected), no_file
    return from_document(document, scenario, Path(document.origin).stem), no_file


def _model_named_in(document: Document, by_caller: Experiment) -> Model:
    with document.at("format"):
        check_format(document.data, experiment_keys.FORMAT, "experiment file")
    in_file = document.validated(Experiment)
    beside = Path(document.origin).parent / Path(in_file.model).expanduser()
    is_a_file = in_file.model not in builtin_names() and (beside.suffix or beside.exists())
    with document.at("model"):
        infected = by_caller.infected or in_file.infected
        model = load_model(beside if is_a_file else in_file.model, infected=infected)
    with document.at("scenario"):
        return load_model(model, by_caller.scenario or in_file.scenario)
