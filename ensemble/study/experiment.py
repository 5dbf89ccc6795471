"""From what the user gave to a model with its ranges and a complete experiment."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path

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
from ensemble.study import given_keys, noise_parameters, precision, scenarios

# These are applied to the model once, and so are not part of a resolved experiment.
_APPLIED = {"scenario", "infected", "parameter_table", "parameters", "percent", "distribution"}
# Whoever last gives one of these decides whether the study has a precision.
_DECIDING = {"precision", "methods", "fit", "targets", "draws", "correlations"}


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
    extra = Document(keys).validated(Experiment)
    model, document = _open(source, extra)
    own = document.validated(Experiment)
    default = experiment_keys.default_study(model).model_copy(update={"description": ""})
    given = {k: getattr(part, k) for part in (own, extra) for k in part.model_fields_set}
    stem = Path(document.origin).stem or "_".join(filter(None, [model.name, extra.scenario]))
    experiment = Experiment(**{"name": stem, **dict(default), **given})

    if isinstance(experiment.compare, list) and experiment.scenario is None:
        model = scenarios.without_scenario(model, reloadable=not isinstance(source, Model))
    model = noise_parameters.added(model, experiment.fit, own.parameters | extra.parameters)
    if experiment.parameter_table:
        beside = Path(document.origin).parent / experiment.parameter_table
        model = load_model(model, parameters=beside)
    named = {}
    for place, part in ((document, own), (Document({}), extra)):
        for name, entry in part.parameters.items():
            with place.at("parameters", name):
                model = model.updated({name: _dated(entry.beside(place.origin), model)})
                named[split(name)[0].removesuffix("(0)")] = entry
        for name, control in part.controls.items():
            with place.at("controls", name):
                model.check_control(control)
    model = load_model(model, parameters=table).set(values)
    ranged = [name for name, entry in named.items() if entry.model_fields_set - {"value"}]
    given_keys.refuse_pairs(experiment)
    ranged += [model.known(x.adjust) for x in (experiment.targets or {}).values()]
    if not experiment.draws:
        model = with_ranges(model, experiment.percent, experiment.distribution, ranged)
    for name in values or ():
        quantity = model.quantities[model.known(split(name)[0])]
        if experiment.methods and (quantity.distribution or (model.strata and quantity.spread)):
            notify(f"{name} has a new baseline, and is still drawn from its range.")
    resolved = {key: value for key, value in experiment if key not in _APPLIED}
    resolved["controls"] = own.controls | extra.controls
    resolved["strategies"] = given.get(
        "strategies", default.strategies or list(resolved["controls"])
    )
    if experiment.compare is not None:
        with document.at("compare"):
            resolved["compare"] = scenarios.resolved(model, experiment.compare)
    experiment = Experiment(**resolved)
    files = {
        key: Path() if key in extra.model_fields_set else Path(document.origin).parent
        for key in ("draws", "fit")
    }
    model, changes = given_keys.resolved(model, experiment, files, given.get("samples"), document)
    chosen = "methods" in given or (
        default.methods != Study().methods and (default.correlations or default.targets)
    )
    if not chosen and (changes or experiment.correlations):
        # What nobody chose for these draws gives way to the method that suits them.
        names = (x if x in DEPENDENT else "shapley" for x in experiment.methods)
        changes["methods"] = list(dict.fromkeys(names))
    experiment = experiment.model_copy(update=changes)
    if experiment.fit and lacks_span(model, experiment):
        assert isinstance(experiment.fit.data, dict)
        experiment = experiment.model_copy(update={"until": experiment.fit.data[TIME][-1] or None})
    last = next((x.model_fields_set for x in (extra, own) if x.model_fields_set & _DECIDING), set())
    stopping = precision.resolved(experiment, "precision" not in last)
    return model, experiment.model_copy(update=stopping)


def lacks_span(model: Model, experiment: Experiment) -> bool:
    """Whether outputs that nobody chose need an `until` that nobody gave."""
    defaults = experiment_keys.default_study(model).outputs or []
    chosen = "outputs" in model.file.study or experiment.outputs != defaults
    if chosen or experiment.until is not None:
        return False
    return any(output.needs_span for output in parse_outputs(defaults, model.system))


def _dated(entry: Entry, model: Model) -> Entry:
    value = dates.numbered(entry.value, model.file.start_date)
    return entry if value is entry.value else entry.model_copy(update={"value": value})


def _open(source: Model | str | PathLike[str], extra: Experiment) -> tuple[Model, Document]:
    """The model, and the experiment file if there is one."""
    if isinstance(source, Model):
        return load_model(source, extra.scenario, infected=extra.infected), Document({})
    document = find_document(source, extra.infected)
    if not is_experiment(document):
        if "states" not in document.data and set(document.data) & set(
            experiment_keys.Study.model_fields
        ):
            raise document.error('An experiment needs its model: add model = "chitnis2008".')
        if extra.infected:
            return load_model(source, extra.scenario, infected=extra.infected), Document({})
        return from_document(document, extra.scenario, Path(document.origin).stem), Document({})
    with document.at("format"):
        check_format(document.data, experiment_keys.FORMAT, "experiment file")
    own = document.validated(Experiment)
    beside = Path(document.origin).parent / Path(own.model).expanduser()
    is_file = own.model not in builtin_names() and (beside.suffix or beside.exists())
    with document.at("model"):
        model = load_model(
            beside if is_file else own.model, infected=extra.infected or own.infected
        )
    with document.at("scenario"):
        return load_model(model, extra.scenario or own.scenario), document
