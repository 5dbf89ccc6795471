"""An experiment's `draws`, [fit] and [targets], checked against each other and read in."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from ensemble.errors import InputError, notify
from ensemble.formats.tables import data_table, draw_table
from ensemble.model.layout.document import Document, Sections
from ensemble.model.layout.parameters import Entry
from ensemble.model.model import Model
from ensemble.queries.experiment_keys import Experiment
from ensemble.queries.solving.request import Solver
from ensemble.sensitivity.copula import pair_of
from ensemble.sensitivity.parameter_space import Space

FITTED_SAMPLES = 4096  # unless the experiment says
_MOST_NUMBERS = 2_000_000  # in `draws`, which the study's files hold in full
_NAMED = 20  # parameters in a notice

# Keys that would each decide the same draws, with the reason.
_CLASHES = (
    ("fit", "draws", "The posterior is the study's sample"),
    ("fit", "targets", "Adjusting a fitted model would undo the fit: observe the target instead"),
    ("fit", "districts", "Fit one place at a time, or give each district a target"),
    ("draws", "correlations", "The draws have their own"),
    ("draws", "constraints", "Leave the rows that break them out of the table"),
)


def refuse_pairs(experiment: Experiment) -> None:
    """Refuse two keys that would each decide the same draws."""
    for first, second, why in _CLASHES:
        if getattr(experiment, first) and getattr(experiment, second):
            raise InputError(f"An experiment cannot have both `{first}` and `{second}`. {why}.")


def resolved(
    model: Model,
    experiment: Experiment,
    *,
    folder_of: Callable[[str], Path],
    samples: int | None,
    document: Document,
) -> tuple[Model, Sections]:
    """The model, and these keys as a saved study has them: whole, with no file to look for.

    `folder_of` says where the file that a key names lies; `samples` is None unless it was given.
    """

    def source(key: str, given: str | Sections) -> Path | Sections:
        return folder_of(key) / Path(given).expanduser() if isinstance(given, str) else given

    changes: Sections = {}
    if experiment.targets:
        from ensemble.queries.conditioning import calibrate

        with document.at("targets"):
            changes["targets"] = calibrate.resolved(
                model, experiment.targets, by_district=bool(experiment.districts)
            )
            adjusted = [target.adjust for target in changes["targets"].values()]
            _refuse_correlated(model, experiment, names=adjusted, role="adjusted")
            _refuse_constrained(model, experiment, adjusted)
    if experiment.draws:
        draws = source("draws", experiment.draws)
        model, changes["draws"], changes["samples"] = _brought(model, draws, samples)
        if isinstance(experiment.districts, dict):
            for name in changes["draws"].keys() & experiment.districts.keys():
                raise InputError(f"{name} is in `draws` and in `districts`. Keep it in one.")
    if fit := experiment.fit:
        from ensemble.queries.conditioning import observed_model

        with document.at("fit", "estimate"):
            estimated = list(observed_model.estimated(model, fit))
            _refuse_correlated(model, experiment, names=estimated, role="estimated")
        changes["fit"] = data_table.read_data(source("fit", fit.data), fit, model)
        changes["samples"] = samples or FITTED_SAMPLES
        # This refuses what cannot be observed, while the line can still be quoted.
        observed_model.observing(model, changes["fit"], Solver(), document=document)
    return model, changes


def _brought(
    model: Model, draws: Path | Sections, samples: int | None
) -> tuple[Model, Sections, int]:
    """The model with all else fixed, the draws as lists with "" for a gap, and their count.

    With `samples`, that many are taken at even steps through the table.
    """
    if isinstance(draws, Path):
        columns, index = draw_table.columns_of(model, draw_table.read_draws(model, draws))
    else:
        with_nan = {name: [np.nan if x == "" else x for x in draws[name]] for name in draws}
        columns, index = draw_table.columns_of(model, with_nan)
    for name in columns:
        if name in model.system.strata.axes:
            raise InputError(
                f"In a study, the draws give elements of {name}, and not the whole array."
            )
    count = min(samples or len(index), len(index))
    if count < 2 or count * len(columns) > _MOST_NUMBERS:
        raise InputError(
            f"`draws` needs at least 2 rows, and may hold {_MOST_NUMBERS:,} numbers. "
            "Give `samples` to use only some of its rows."
        )
    if count < len(index):
        notify(f"As `samples` says, {count:,} of the {len(index):,} draws are used.")
    left_out = [name for name in model.quantities.uncertain() if name not in columns]
    if left_out:
        notify(f"The draws leave out {', '.join(left_out[:_NAMED])}, kept at the baseline.")
    rows = np.linspace(0, len(index) - 1, count).round().astype(int)
    listed = {
        name: [x if np.isfinite(x) else "" for x in values[rows].tolist()]
        for name, values in columns.items()
    }
    return model.updated(dict.fromkeys(left_out, Entry(fixed=True))), listed, count


def _refuse_correlated(
    model: Model, experiment: Experiment, *, names: list[str], role: str
) -> None:
    for pair in experiment.correlations or ():
        for name in pair_of(pair, model.known):
            if name in names:
                raise InputError(f"{name} is {role}, so it cannot be in `correlations`.")


def _refuse_constrained(model: Model, experiment: Experiment, adjusted: list[str]) -> None:
    if not experiment.constraints:
        return
    # Only what varies can be tied by a constraint, so any range will do to find out.
    varying = model.updated({name: Entry(distribution="normal", sd=1) for name in adjusted})
    space = Space(varying, experiment.constraints)
    tied = {space.names[member] for tie in space.ties for member in tie.members}
    for name in adjusted:
        if name in tied:
            raise InputError(
                f"{name} is adjusted, so it cannot be in `constraints`. Use `between`."
            )
