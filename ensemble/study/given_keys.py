"""An experiment's `draws`, [fit] and [targets], checked against each other and read in."""

from collections.abc import Mapping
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


def refuse_pairs(experiment: Experiment) -> None:
    """Refuse two keys that would each decide the same draws."""
    for first, second, why in (
        ("fit", "draws", "The posterior is the study's sample"),
        (
            "fit",
            "targets",
            "Adjusting a fitted model would undo the fit: observe the target instead",
        ),
        ("draws", "correlations", "The draws have their own"),
        ("draws", "constraints", "Leave the rows that break them out of the table"),
    ):
        if getattr(experiment, first) and getattr(experiment, second):
            raise InputError(f"An experiment cannot have both `{first}` and `{second}`. {why}.")


def resolved(
    model: Model,
    experiment: Experiment,
    folders: Mapping[str, Path],
    samples: int | None,
    document: Document,
) -> tuple[Model, Sections]:
    """The model, and these keys as a saved study has them: whole, with no file to look for.

    `folders` are where the files of `draws` and `fit` lie; `samples` is None unless it was given.
    """

    def source(key: str, given: str | Sections) -> Path | Sections:
        return folders[key] / Path(given).expanduser() if isinstance(given, str) else given

    changes: Sections = {}
    if experiment.targets:
        from ensemble.queries.conditioning import calibrate

        with document.at("targets"):
            changes["targets"] = targets = calibrate.resolved(model, experiment.targets)
            _refuse_overlap(model, experiment, [x.adjust for x in targets.values()], "adjusted")
    if experiment.draws:
        own = source("draws", experiment.draws)
        model, changes["draws"], changes["samples"] = _brought(model, own, samples)
    if keys := experiment.fit:
        from ensemble.queries.conditioning import observed_model

        with document.at("fit", "estimate"):
            _refuse_overlap(
                model, experiment, [*observed_model.estimated(model, keys)], "estimated"
            )
        changes["fit"] = data_table.read_data(source("fit", keys.data), keys, model)
        changes["samples"] = samples or FITTED_SAMPLES
        observed_model.observing(model, changes["fit"], Solver(), document)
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
        gapped = {k: [np.nan if x == "" else x for x in own] for k, own in draws.items()}
        columns, index = draw_table.columns_of(model, gapped)
    for name in (name for name in columns if name in model.system.strata.axes):
        raise InputError(f"In a study, the draws give elements of {name}, and not the whole array.")
    count = min(samples or len(index), len(index))
    if count < 2 or count * len(columns) > _MOST_NUMBERS:
        raise InputError(
            f"`draws` needs at least 2 rows, and may hold {_MOST_NUMBERS:,} numbers. "
            "Give `samples` to use only some of its rows."
        )
    if count < len(index):
        notify(f"As `samples` says, {count:,} of the {len(index):,} draws are used.")
    if left := [name for name in model.quantities.uncertain() if name not in columns]:
        notify(f"The draws leave out {', '.join(left[:20])}, kept at the baseline.")
    rows = np.linspace(0, len(index) - 1, count).round().astype(int)
    listed = {
        k: [x if np.isfinite(x) else "" for x in own[rows].tolist()] for k, own in columns.items()
    }
    return model.updated(dict.fromkeys(left, Entry(fixed=True))), listed, count


def _refuse_overlap(model: Model, experiment: Experiment, names: list[str], role: str) -> None:
    """Refuse a correlation, or for a target a constraint, on what is estimated or adjusted."""
    for key in experiment.correlations or ():
        for name in set(pair_of(key, model.known)) & set(names):
            raise InputError(f"{name} is {role}, so it cannot be in `correlations`.")
    if role == "adjusted" and experiment.constraints:
        ranged = model.updated({name: Entry(distribution="normal", sd=1) for name in names})
        space = Space(ranged, experiment.constraints)
        for name in {space.names[i] for tie in space.ties for i in tie.members} & set(names):
            raise InputError(
                f"{name} is adjusted, so it cannot be in `constraints`. Use `between`."
            )
