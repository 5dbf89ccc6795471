"""Draws from a model's ranges, and the ranges that are assumed where it has none."""

from collections.abc import Sequence
from os import PathLike

import pandas as pd

from ensemble.errors import InputError, notify
from ensemble.expressions.nodes import Conditional, Node, Number
from ensemble.formats.loading import load_model
from ensemble.model.equations.strata import base
from ensemble.model.layout.document import Document
from ensemble.model.layout.parameters import Entry, distribution_kind
from ensemble.model.model import Model
from ensemble.queries import experiment_keys
from ensemble.sensitivity.parameter_space import Space
from ensemble.sensitivity.sampling import plain_design

ASSUMED_PERCENT = 20
_ASSUMED_ELEMENTS = 400  # in an array that is given a range unasked


def sample(
    model: Model | str | PathLike[str],
    n: int,
    seed: int = 0,
    method: str = "sobol",
    *,
    constraints: Sequence[str] | str = (),
    distribution: str | None = None,
) -> pd.DataFrame:
    """`n` draws from the model's ranges, with a column for each parameter and uncertain element.

    `method` is sobol, lhs, random or grid; a grid is the finest with at most `n` points.
    """
    _require_whole("n", n, least=1)
    _require_whole("seed", seed, least=0)
    listed = [constraints] if isinstance(constraints, str) else list(constraints)
    study = Document({"sampler": method, "constraints": listed}).validated(experiment_keys.Study)
    model = load_model(model)
    if distribution:
        distribution = distribution_kind(distribution)
    model = with_ranges(model, percent=None, distribution=distribution)
    space = Space(model, study.constraints)
    design = plain_design(space, sampler=study.sampler or "sobol", count=int(n), seed=int(seed))
    drawn = design.columns(pd.RangeIndex(design.count).to_numpy())

    # Every parameter that is one given number has a column, whether it varies or not.
    system = model.system
    derived = dict(system.derived)
    baseline = {
        name: model.quantities[name].value
        for name in system.parameters
        if name not in system.strata.axes and name not in derived
    }
    return pd.DataFrame(baseline | drawn)


def _require_whole(name: str, number: int, least: int) -> None:
    """Refuse an argument that is not an integer, Python's or NumPy's, or that is too small."""
    if not hasattr(number, "__index__") or number < least:
        raise InputError(f"`{name}` is a whole number from {least} on, not {number!r}.")


def with_ranges(
    model: Model, percent: float | None, distribution: str | None, kept: Sequence[str] = ()
) -> Model:
    """Apply a study's blanket settings to all but `kept`. A model with no ranges gets some."""
    adjustable = [name for name in _adjustable(model) if name not in kept]
    if percent is None and adjustable and not _has_a_range(model):
        notify(f"No ranges are given, so ±{ASSUMED_PERCENT} % about each baseline is assumed.")
        percent = ASSUMED_PERCENT
        large = [name for name in adjustable if model.system.strata.size(name) > _ASSUMED_ELEMENTS]
        if large:
            notify(f"{', '.join(large)} has too many elements for that, and stays fixed.")
            adjustable = [name for name in adjustable if name not in large]
    if percent is not None:
        entry = Entry(percent=percent, distribution="uniform", assumed=True)
        model = model.updated(dict.fromkeys(adjustable, entry))
    if distribution:
        model = _with_distribution(model, distribution, by_percent=adjustable if percent else [])
    return model


def _has_a_range(model: Model) -> bool:
    """Whether any quantity has a range, as a whole or for one of its elements."""
    as_a_whole = any(quantity.spread for quantity in model.quantities.values())
    return as_a_whole or any(array.apart for array in model.quantities.arrays().values())


def _with_distribution(model: Model, distribution: str, by_percent: list[str]) -> Model:
    """The model with this distribution for each range that names none, and for `by_percent`."""
    changes = {}
    for name, marginal in model.quantities.uncertain().items():
        if "distribution" in model.quantities[name].spread and base(name) not in by_percent:
            continue
        if distribution == "loguniform" and marginal.fields["low"] <= 0:
            notify(f"{name} stays uniform: its range reaches 0, so it cannot be log-uniform.")
        else:
            changes[name] = Entry(distribution=distribution)
    return model.updated(changes) if changes else model


def _adjustable(model: Model) -> list[str]:
    """Parameters that a percentage can vary. One chosen by a switch counts; the switch does not."""
    system = model.system
    computed = {name: node for name, node in system.derived if not _is_choice(node)}
    used = system.reads([*system.computed, *computed.values(), *dict(system.definitions).values()])
    # A switch is read only to choose another parameter's value.
    switches = system.reads(node for _, node in system.derived) - used
    return [
        name
        for name in system.parameters
        if model.array(name).any() and name not in computed and name not in switches
    ]


def _is_choice(node: Node) -> bool:
    """Whether this is a number, or only chooses between numbers."""
    if isinstance(node, Conditional):
        return _is_choice(node.then) and _is_choice(node.otherwise)
    return isinstance(node, Number)
