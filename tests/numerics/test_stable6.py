"""The method of order 6: its weights against the theory, and its answers against SciPy."""

import functools
import math

import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose

import ensemble
from ensemble.engine import builds
from ensemble.numerics.solvers.stable6 import Stable6

TABLEAU = Stable6.tableau
A = np.array([np.pad(row, (0, 11 - len(row))) for row in ([0.0], *TABLEAU.weights)])
ERRORS, DENSE = np.array(TABLEAU.errors), np.array(TABLEAU.dense)


@functools.cache
def trees(order):
    """Butcher's rooted trees with so many nodes, each as the sorted trees on its root."""
    if order == 1:
        return {()}
    return {
        tuple(sorted((*rest, branch)))
        for size in range(1, order)
        for branch in trees(size)
        for rest in trees(order - size)
    }


def nodes(tree):
    return 1 + sum(map(nodes, tree))


def density(tree):
    return nodes(tree) * math.prod(map(density, tree))


def at_stages(tree):
    return math.prod((A @ at_stages(branch) for branch in tree), start=np.ones(len(A)))


def test_the_weights_meet_butchers_conditions():
    assert [len(trees(order)) for order in range(1, 7)] == [1, 1, 2, 4, 9, 20]
    assert_allclose(A.sum(1)[1:], TABLEAU.shares, atol=1e-13)
    assert_allclose(DENSE.sum(1), A[-1], atol=1e-13)  # so that the interpolant ends at the result
    for order in range(1, 7):
        for tree in trees(order):
            assert A[-1] @ at_stages(tree) * density(tree) == pytest.approx(1, abs=1e-11)
            if order <= 5:
                assert ERRORS @ at_stages(tree) == pytest.approx(0, abs=1e-13)
                powers = at_stages(tree) @ DENSE * density(tree)
                assert_allclose(powers, np.arange(1, 7) == order, atol=1e-10)


def test_it_is_stable_where_it_says_and_its_estimate_sees_growth_and_decay():
    def step(z):
        stages = np.linalg.solve(np.eye(len(A)) - z * A, np.ones(len(A)))
        return stages[-1], z * ERRORS @ stages

    assert all(abs(step(-z)[0]) < 0.7 for z in np.linspace(0.5, Stable6.stable_over, 200))
    for z in [*np.linspace(-Stable6.stable_over, -0.2, 200), 0.2, 0.5, 1, 0.5j, 1j, 2j, -2 + 2j]:
        result, estimate = step(z)
        assert abs(result - np.exp(z)) < abs(estimate)


def solved(model, *arguments, **options):
    with builds.recorded() as ledger:
        found = ensemble.simulate(model, *arguments, **options)
    return found, {build.kernel.split()[-1] for build in ledger.builds}


@pytest.mark.parametrize("rtol", [1e-3, 1e-7, 1e-10])
def test_many_draws_keep_to_the_tolerance_between_steps_too(rtol):
    model, times = ensemble.load_model("chitnis2008"), np.linspace(0, 3650, 121)
    draws = ensemble.sample(model, 8)
    found, solvers = solved(model, draws, times, rtol=rtol, engine="plain")
    assert solvers == {"Stable6"}
    for p, values in zip(oracles.draws(draws), found.values, strict=True):
        right = oracles.path(oracles.chitnis, p, model.start.values(), times, 1e-13, 1e-14)
        assert (np.abs(values - right) <= 5 * rtol * np.abs(right).max(0)).all()


@pytest.mark.parametrize(
    "rate, solver",
    [("k * x", "Stable6"), ("k * min(x, 0.5)", "Tsit5"), ("k * x * exp(-t)", "Tsit5")],
)
def test_it_is_chosen_only_where_nothing_else_keeps_steps_short(written, rate, solver):
    model = written(f'states.x = 1\nparameters.k = 1\nflows."x ->" = "{rate}"')
    assert solved(model, {"k": [1, 2]}, [1])[1] == {solver}
