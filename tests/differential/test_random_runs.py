"""Stochastic runs of random epidemics: exact ones, leaps, and a plain simulation in NumPy."""

import numpy as np
import pytest
from differential import epidemics
from differential.by_scipy import Reference
from scipy import stats

import ensemble

pytestmark = [
    pytest.mark.optimised,
    pytest.mark.long,
    pytest.mark.filterwarnings("ignore::ensemble.Notice"),
]


@pytest.mark.parametrize("seed", range(40))
def test_every_way_gives_the_same_means(seed, written):
    epidemic = epidemics.make(seed)
    epidemic.start = {name: np.round(x) for name, x in epidemic.start.items()}
    model, end = written(epidemic.text()), epidemic.until / 4
    names = ["I", "S", "cases", *(["spent"] if epidemic.purchases else [])]
    outputs = [f"{name}@{end:g}" for name in names]
    if epidemic.delayed:
        with pytest.raises(ensemble.InputError, match="cannot have a delay"):
            ensemble.evaluate(model, outputs=outputs, runs=2)
        return
    exact, leap = (
        ensemble.evaluate(model, outputs=outputs, runs=4000, stochastic=how).iloc[0]
        for how in ("exact", "leap")
    )
    right = by_gillespie(epidemic, end)
    for k, output in enumerate(outputs):
        error = exact[f"error({output})"]
        assert abs(leap[output] - exact[output]) < 4 * np.sqrt(2) * error + 0.005 * exact[output]
        if right is not None and k < 3:
            assert abs(exact[output] - right[k].mean()) < 4 * np.hypot(error, stats.sem(right[k]))


def by_gillespie(epidemic, end, runs=300):
    """I, S and the cases by thinning, from the NumPy rates; for an epidemic of plain flows."""
    if epidemic.events or epidemic.former or epidemic.in_pairs or epidemic.ages > 3:
        return None
    reference = Reference(epidemic, {name: sum(x) / 2 for name, x in epidemic.ranges.items()})
    places, found = reference.places, []
    moves = []
    for flow in epidemic.flows:
        for k in range(len(epidemic.start[flow.source or flow.target])):
            move = np.zeros(len(reference.start))
            if flow.ageing and k == epidemic.ages - 1:
                moves.append(move)
                continue
            if flow.source:
                move[places[flow.source]][k] -= 1
            if flow.target:
                move[places[flow.target]][k + flow.ageing] += 1
            move[places["cases"]] = flow.infects and flow.source == "S"
            moves.append(move)

    def rates(t, y):
        x = reference.named(t, y, reference.p)
        return np.concatenate([np.atleast_1d(flow.rate.value(x)) for flow in epidemic.flows])

    most = 9 if epidemic.series or epidemic.period else 1  # by which a season or the rain can vary
    for _ in range(runs // (3 if most > 1 else 1)):
        t, y = 0.0, reference.start.copy()
        bound = most * rates(t, y).sum()
        while bound > 0 and (t := t + epidemic.rng.exponential(1 / bound)) < end:
            k = np.searchsorted(rates(t, y).cumsum(), epidemic.rng.uniform(0, bound))
            if k < len(moves):
                y += moves[k]
                bound = most * rates(t, y).sum()
        found.append([reference.read(name, y) for name in ("I", "S", "cases")])
    return np.transpose(found)
