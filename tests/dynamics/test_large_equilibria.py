"""Equilibria of many states, by sparse matrices, against closed forms and dense eigenvalues."""

import numpy as np
import pytest
from dynamics.test_start import assert_right
from scipy import sparse
from scipy.optimize import brentq

import ensemble
from ensemble.numerics.sparse import stability
from ensemble.numerics.sparse.linearised import RatesAndSlopes
from ensemble.queries.solving.ways import choice

GROUPS = """
strata = { g = 400 }
states = { "S[g]" = 1, "I[g]" = 1e-6, "R[g]" = 0 }
parameters = { beta = 0.6, gamma = 0.2, wane = 0.01, "risk[g]" = "2 * g / 400", lag = 2 }
definitions = { prevalence = "sum(I) / sum(S + I + R)" }
[flows]
"S[g] -> I[g]" = "beta * risk[g] * S[g] * delay(prevalence, lag)"
"I[g] -> R[g]" = "gamma * I[g]"
"R[g] -> S[g]" = "wane * R[g]"
"""
RISK = 2 * np.arange(1, 401) / 400


def prevalence(beta, gamma, wane):
    def gap(x):
        force = beta * RISK * x
        return np.mean((1 + 1e-6) / (gamma / force + 1 + gamma / wane)) / (1 + 1e-6) - x

    return brentq(gap, 1e-9, 1, xtol=1e-16)


def test_1200_states_with_400_conserved_totals_need_no_dense_matrix(written, monkeypatch):
    monkeypatch.delattr(choice.Ways, "by_matrices")
    p = {"beta": 0.6, "gamma": 0.2, "wane": 0.01}
    assert_right(written(GROUPS), "prevalence@equilibrium", prevalence, p)
    table = ensemble.evaluate(written(GROUPS), {"beta": [0.1, 0.21]}, "prevalence@equilibrium")
    assert table["prevalence@equilibrium"].tolist() == pytest.approx(
        [0, prevalence(0.21, 0.2, 0.01)]
    )


@pytest.mark.long
def test_a_final_size_is_left_to_the_whole_path(written):
    text = GROUPS.replace("400", "90").replace("delay(prevalence, lag)", "prevalence")
    risk = 2 * np.arange(1, 91) / 90
    ever = brentq(lambda z: 1 - np.exp(-3 * risk * z).mean() / (1 + 1e-6) - z, 0.01, 1)
    table = ensemble.evaluate(written(text), {"wane": [0]}, "R@equilibrium")
    assert table["R@equilibrium"][0] == pytest.approx(90 * (1 + 1e-6) * ever)


@pytest.mark.long
def test_a_target_of_a_large_model(written):
    table = ensemble.calibrate(
        written(GROUPS), {"prevalence@equilibrium": 0.02}, "beta", between=[0.1, 1]
    )
    assert prevalence(table["beta"][0], 0.2, 0.01) == pytest.approx(0.02)


@pytest.mark.parametrize("seed", range(10))
def test_stability_is_that_of_the_eigenvalues(seed):
    rng = np.random.default_rng(seed)
    rates = 10 ** rng.uniform(-3, 1, 150)
    matrix = rates[:, None] * (
        rng.normal(size=(150, 150)) * (rng.random((150, 150)) < 0.02) - np.eye(150)
    )
    rightmost = np.linalg.eigvals(matrix).real.max()
    for growth in (-0.02, 0.02):
        shifted = matrix + (growth * abs(rightmost) - rightmost) * np.eye(150)
        at = RatesAndSlopes(np.zeros(150), sparse.csr_array(shifted))
        assert stability.decays(at, np.ones(150), np.zeros(0)) == (growth < 0)


@pytest.mark.parametrize("share", [0.98, 1.02])
def test_a_delay_turns_it_unstable_where_theory_says(share):
    """x' = -a x - b x(t - lag) does so at the lag arccos(-a / b) / sqrt(b^2 - a^2)."""
    at = RatesAndSlopes(np.zeros(1), sparse.csr_array([[-1.0, -2.0], [1.0, 0.0]]))
    lag = share * np.arccos(-1 / 2) / np.sqrt(3)
    assert stability.decays(at, np.ones(1), np.array([lag])) == (share < 1)
