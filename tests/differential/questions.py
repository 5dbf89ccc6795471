"""Random questions about an `Epidemic`, and the product's answers to them as plain arrays."""

from typing import NamedTuple

import numpy as np

import ensemble
from ensemble.engine import builds

DRAWS = 150  # more than two groups of the widest lanes, and no multiple of any
POINTS = 7


class Question(NamedTuple):
    model: str  # a path
    outputs: list
    draws: dict
    wrt: list
    until: float

    def only(self, rows):
        return self._replace(draws={name: x[rows] for name, x in self.draws.items()})


class Answer(NamedTuple):
    values: dict  # for each output, as [draw, column]
    slopes: dict  # to the logarithm of each of `wrt`, as [draw, column, parameter]
    builds: set


def random_outputs(e):
    """A few outputs in any order. Several share a time, as they do in a paper's table."""
    rng = e.rng
    names = [*e.start, "prevalence"]
    if e.ages:
        names += [f"{name}[{rng.integers(e.ages) + 1}]" for name in e.people]
    times = np.round(rng.uniform(0.1, 1, rng.integers(1, 3)) * e.until, 3)
    sampled = list(rng.choice([*names, "cases"], rng.integers(1, 5), replace=False))
    if e.chance(0.5):
        sampled.append("Rt")
    if e.window:
        sampled.append("recent")
    outputs = [f"{name}@{rng.choice(times):g}" for name in sampled]
    chances = {"max": 0.25, "mean": 0.25, "series": 0.25}
    repeats = not (e.series or e.events or e.delayed)
    if e.period and repeats:
        chances["cycle_mean"] = 0.4
    if not (e.period or e.series or e.events):
        chances["equilibrium"] = 0.4
    outputs += [f"{rng.choice(names)}@{kind}" for kind, share in chances.items() if e.chance(share)]
    has_r0 = repeats if e.period else not (e.series or "campaign" in e.events)
    if has_r0 and e.chance(0.4):
        outputs.append("R0")
    spent = [f"spent@{e.until:g}"] if e.purchases else []
    return [str(x) for x in rng.permutation(outputs)] + spent


def random_question(e, path):
    path.write_text(e.text(), encoding="utf-8")
    outputs = random_outputs(e)
    count = e.rng.integers(1, 4) if e.chance(0.4) else 0
    wrt = [str(x) for x in e.rng.choice(list(e.ranges), count, replace=False)]
    draws = {name: e.rng.uniform(*ends, DRAWS) for name, ends in e.ranges.items()}
    return Question(str(path), outputs, draws, wrt, e.until)


def ask(question, engine="fast", solver=None):
    """By the public functions. A draw or a derivative that is missing is NaN."""
    model, outputs, draws, wrt, until = question
    options = {"until": until, "points": POINTS, "engine": engine, "solver": solver}
    count, values, slopes = len(draws["beta"]), {}, {}
    with builds.recorded() as ledger:
        if wrt:
            table = ensemble.local_sensitivity(model, outputs, draws, wrt=wrt, **options)
            at = np.stack([draws[name] for name in wrt], 1)[:, None]
            for output in outputs:
                own = table[table["output"] == output]
                values[output] = own["value"].to_numpy().reshape(count, -1, len(wrt))[..., 0]
                slopes[output] = own["derivative"].to_numpy().reshape(count, -1, len(wrt)) * at
        else:
            table = ensemble.evaluate(model, draws, outputs, **options)
            for output in outputs:
                values[output] = table[[x for x in table if _is_of(x, output)]].to_numpy()
    return Answer(values, slopes, ledger.builds)


def _is_of(column, output):
    return column == output or column.startswith(f"{output}[")
