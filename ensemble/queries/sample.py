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
    for name, number, least in (("n", n, 1), ("seed", seed, 0)):
        if not hasattr(number, "__index__") or number < least:
            raise InputError(f"`{name}` is a whole number from {least} on, not {number!r}.")
    listed = [constraints] if isinstance(constraints, str) else list(constraints)
    study = Document({"sampler": method, "constraints": listed}).validated(experiment_keys.Study)
    model = with_ranges(load_model(model), None, distribution and distribution_kind(distribution))
    space = Space(model, study.constraints)
    design = plain_design(space, study.sampler or "sobol", int(n), int(seed))
    columns = design.columns(pd.RangeIndex(design.count).to_numpy())
    derived = dict(model.system.derived)
    single = (name for name in model.system.parameters if name not in model.system.strata.axes)
    fixed = {name: model.quantities[name].value for name in single if name not in derived}
    return pd.DataFrame(fixed | columns)


def with_ranges(
    model: Model, percent: float | None, distribution: str | None, kept: Sequence[str] = ()
) -> Model:
    """Apply a study's blanket settings to all but `kept`. A model with no ranges gets some."""
    free = [name for name in _adjustable(model) if name not in kept]
    if (
        percent is None
        and free
        and not any(q.spread or getattr(q, "own", ()) for q in model.quantities.values())
    ):
        notify(f"No ranges are given, so ±{ASSUMED_PERCENT} % about each baseline is assumed.")
        percent = ASSUMED_PERCENT
        if large := [name for name in free if model.system.strata.size(name) > _ASSUMED_ELEMENTS]:
            notify(f"{', '.join(large)} has too many elements for that, and stays fixed.")
            free = [name for name in free if name not in large]
    if percent is not None:
        entry = Entry(percent=percent, distribution="uniform", assumed=True)
        model = model.updated(dict.fromkeys(free, entry))
    changes = {}
    for name, marginal in model.quantities.uncertain().items() if distribution else ():
        if "distribution" not in model.quantities[name].spread or (percent and base(name) in free):
            if distribution == "loguniform" and marginal.fields["low"] <= 0:
                notify(f"{name} stays uniform: its range reaches 0, so it cannot be log-uniform.")
            else:
                changes[name] = Entry(distribution=distribution)
    return model.updated(changes) if changes else model


def _adjustable(model: Model) -> list[str]:
    """Parameters that a percentage can vary. One chosen by a switch counts; the switch does not."""
    system = model.system

    def is_choice(node: Node) -> bool:
        if isinstance(node, Conditional):
            return is_choice(node.then) and is_choice(node.otherwise)
        return isinstance(node, Number)

    computed = {name: node for name, node in system.derived if not is_choice(node)}
    used = system.reads([*system.computed, *computed.values(), *dict(system.definitions).values()])
    switches = system.reads(node for _, node in system.derived) - used
    return [
        n for n in system.parameters if model.array(n).any() and n not in {*computed, *switches}
    ]
