import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ensemble
from ensemble.model.layout.document import Document
from ensemble.model.layout.parameters import Distribution
from ensemble.model.model import from_document
from ensemble.sensitivity import distributions

UNIT = {"value": 0.5, "range": [0, 1]}


def function(text, inputs):
    parameters = {f"x{i}": entry for i, entry in enumerate(inputs, 1)}
    sections = {"states": {"y": 1}, "equations": {"y": 0}, "definitions": {"f": text}}
    return from_document(Document({"parameters": parameters, **sections}))


@pytest.mark.parametrize(
    "entry, law",
    [
        ({"range": [1, 3]}, stats.uniform(1, 2)),
        ({"percent": 10}, stats.uniform(1.8, 0.4)),
        ({"range": [1, 30], "distribution": "log-uniform"}, stats.loguniform(1, 30)),
        ({"range": [1, 5], "distribution": "triangular"}, stats.triang(0.25, 1, 4)),
        ({"distribution": "normal", "mean": 5, "sd": 0.5}, stats.norm(5, 0.5)),
        (
            {"distribution": "truncnormal", "range": [1, 5], "sd": 2},
            stats.truncnorm(-0.5, 1.5, 2, 2),
        ),
        ({"distribution": "lognormal", "sigma": 0.5}, stats.lognorm(0.5, scale=2)),
    ],
)
def test_distributions(entry, law):
    draws = ensemble.sample(function("x1", [{"value": 2, **entry}]), 1024, method="lhs")
    assert stats.kstest(draws["x1"], law.cdf).statistic <= 1 / 1024


def test_poincare_constants():
    wide = Distribution("truncnormal", {"low": -30, "high": 30, "mean": 0, "sd": 2})
    triangle = Distribution("triangular", {"low": -1, "high": 1, "mode": 0})
    # The triangle's is the inverse square of the first zero of Bessel's J0.
    assert_allclose(
        [distributions.poincare(wide), distributions.poincare(triangle)],
        [4, 2.404826**-2],
        rtol=1e-3,
    )


@pytest.mark.parametrize("method", ["sobol", "lhs", "random"])
def test_the_seed_fixes_the_draws(method):
    first, again, other = (
        ensemble.sample("ross_macdonald", 64, seed, method) for seed in (0, 0, 1)
    )
    pd.testing.assert_frame_equal(first, again)
    assert not first.equals(other)


def test_grid():
    draws = ensemble.sample(function("x1", [UNIT] * 2), 10, method="grid")
    assert sorted(map(tuple, draws.to_numpy())) == [
        (a, b) for a in (0, 0.5, 1) for b in (0, 0.5, 1)
    ]
