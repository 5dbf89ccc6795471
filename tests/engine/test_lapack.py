"""No kernel gives LAPACK a batch that it would share among threads, which can then all wait."""

import re

import jax
import numpy as np
import pytest
import stratified

import ensemble
from ensemble import _settings
from ensemble.engine.lane_choice import lanes_for
from ensemble.model.values import inputs
from ensemble.queries.solving import kernels
from ensemble.queries.solving.request import Request, Solver

MATRICES = re.compile(r"@lapack_\w+\(.*?: \(tensor<((?:\d+x)*)\d+x\d+xf64>")
# Few enough states for lanes, but its stability takes a matrix with rows for the past too.
DELAYED = """
infected = ["I"]
strata = { age = 6 }
states = { "S[age]" = 99, "I[age]" = 1 }
parameters = { beta = 0.3, gamma = 0.1 }
[flows]
"S[a] -> I[a]" = "beta * S[a] * sum(delay(I[b], 2) for b) / 600"
"I[a] -> S[a]" = "gamma * I[a]"
"""


@pytest.mark.parametrize(
    "output, solver",
    [
        ("R0", Solver()),
        ("I@5", Solver(solver="Kvaerno5")),
        ("I@5", Solver(solver="Kvaerno5", engine="diffrax")),
    ],
)
def test_large_matrices_are_factorised_one_at_a_time(output, solver, written):
    model = written(DELAYED) if output == "R0" else stratified.seirs(10)
    request = Request.of(model, [output], None, None, solver)
    (solve,) = kernels.solves(model, model.system, request, [])
    kernel, shared, *_ = solve.way.attempts[0]
    kernel.prepare()
    shared = shared._replace(data=inputs.data(model, model.system))
    with _settings.own_jax():
        rows = np.ones((len(model.system.inputs), lanes_for(kernel.workload)))
        found = MATRICES.findall(jax.jit(kernel).lower(rows, shared).as_text())
    assert found and all(set(sizes.split("x")) <= {"1", ""} for sizes in found)


def test_they_give_each_lane_its_own_answer(written):
    beta = np.linspace(0.2, 0.5, 16)
    found = ensemble.local_sensitivity(written(DELAYED), "R0", {"beta": beta}, wrt="beta")
    np.testing.assert_allclose(found["value"], beta / 0.1)
    np.testing.assert_allclose(found["index"], 1)
