import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ensemble


def indices(model, outputs, **options):
    return ensemble.local_sensitivity(model, outputs, **options).set_index(["output", "parameter"])[
        "index"
    ]


def test_derived_values_follow_their_sources(written):
    model = written(
        '[states]\nx = "2 * n"\n[parameters]\nn = 5\nlife = 4\nk = "1 / life"\n'
        '[equations]\nx = "-k * x"'
    )
    assert_allclose(indices(model, "x@8")["x@8"], [1, 2, -2], rtol=1e-6)
    assert ensemble.evaluate(model, {"k": [0.5]}, "x@8")["x@8"][0] == pytest.approx(10 * np.exp(-4))


def test_a_model_from_a_function(tmp_path):
    def rates(t, y, p):
        new = p["beta"] * y[0] * y[1]
        return jnp.array([p.gamma * y[1] - new, new - p.gamma * y[1]])

    model = ensemble.Model.from_function(
        rates,
        states={"S": 0.99, "I": 0.01},
        parameters={"beta": {"value": 0.4, "range": [0.2, 0.6]}, "gamma": 0.1},
        infected=["I"],
        new_infections={"I": lambda t, y, p: p.beta * y[0] * y[1]},
    )
    outputs = ["R0", "I@equilibrium", "I@10"]
    expected = [4, 0.75, 0.75 / (1 + 74 * np.exp(-3))]
    assert_allclose(ensemble.evaluate(model, outputs=outputs)[outputs].iloc[0], expected, rtol=1e-6)
    assert ensemble.threshold(model, "beta", (0.05, 0.5)).points["value"][0] == pytest.approx(0.1)
    saved = ensemble.run(model, outputs="R0", samples=64, quiet=True).save(tmp_path / "r")
    assert ensemble.analyse(saved).tables["sobol"]["ST"][0] == pytest.approx(1, abs=0.1)
    with pytest.raises(ensemble.InputError, match="jnp.where"):
        ensemble.Model.from_function(lambda t, y, p: [1 if t > 1 else 0], states={"x": 1})


@pytest.mark.parametrize("labels", [[7, 3], [0.5, 2.5], ["dry", "wet"], [("a", 1), ("b", 2)]])
def test_each_row_of_indices_has_its_draws_label(written, labels):
    model = written('states = { x = 1 }\nparameters = { k = 1 }\nequations.x = "-k * x"')
    draws = pd.DataFrame({"k": [1.0, 3.0]}, pd.Index(labels))
    table = ensemble.local_sensitivity(model, ["x@1", "x@2"], draws, wrt="k")
    assert list(table["draw"]) == [labels[0]] * 2 + [labels[1]] * 2
    assert_allclose(table["index"], [-1, -2, -3, -6], rtol=1e-5)


def test_chained_picks_derivatives_by_name(written):
    model = written('states = { x = 1 }\nparameters = { a = 1, b = 2 }\nequations.x = "-a * b * x"')
    assert model.chained(np.array([[[10.0, 20.0, 30.0]]]), {}, ["x", "a"]).tolist() == [[[30, 10]]]
