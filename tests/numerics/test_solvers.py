"""Our solvers and diffrax's."""

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose

import ensemble
from ensemble import _settings
from ensemble.engine import builds
from ensemble.numerics.solvers import choice, tsit5
from ensemble.numerics.solvers.stable4 import Stable4

DECAY = """
states = { x = 1 }
parameters = { k = { value = 1, percent = 9 } }
flows = { "x ->" = "k * x" }
"""


@pytest.mark.parametrize(
    "solver", [diffrax.HalfSolver, diffrax.KenCarp4(), diffrax.Sil3(), diffrax.SemiImplicitEuler]
)
def test_a_solver_that_cannot_be_used_is_named(written, solver):
    name = getattr(solver, "__name__", type(solver).__name__)
    with pytest.raises(ensemble.InputError, match=f"{name} needs"):
        ensemble.simulate(written(DECAY), times=[1], solver=solver)


def test_our_tableau_is_diffraxs_and_a_first_answer_does_not_import_it(python):
    theirs = diffrax.Tsit5.tableau
    assert list(map(list, tsit5.WEIGHTS)) == [row.tolist() for row in theirs.a_lower]
    assert [list(tsit5.SHARES), list(tsit5.ERRORS)] == [theirs.c.tolist(), theirs.b_error.tolist()]
    asked = "ensemble.simulate('ross_macdonald', until=1)"
    code = f"import ensemble, sys; {asked}; print('diffrax' in sys.modules)"
    assert python(code, ENSEMBLE_CACHE="off").strip() == "False"


@pytest.mark.parametrize("solver", [diffrax.ReversibleHeun, diffrax.LeapfrogMidpoint])
def test_solvers_with_a_memory_start_afresh_at_each_step(written, solver):
    runs = ensemble.simulate(written(DECAY), {"k": [1]}, [1], solver=solver)
    assert runs["x"][0, 0] == pytest.approx(np.exp(-1), rel=1e-3)


def test_a_users_own_solver(written):
    runs = ensemble.simulate(
        written(DECAY), {"k": [1]}, [1], solver=diffrax.HalfSolver(diffrax.Heun())
    )
    assert runs["x"][0, 0] == pytest.approx(np.exp(-1), rel=1e-4)
    own = diffrax.Kvaerno3(root_finder=diffrax.VeryChord(rtol=1e-3, atol=1e-4))
    assert eqx.tree_equal(choice.choose(own, 1e-7).solver, own)


def step_of_stable4(rates, length):
    """The state, the error estimate and the state half-way, from 1 at time 0."""
    solver, start, end = Stable4(), np.zeros(len(length)), length
    y0 = np.ones((1, len(length)))
    with _settings.own_jax():
        y, error, dense, *_ = solver.step(rates, start, end, y0, (), None, made_jump=True)
        middle = solver.interpolation_cls(t0=start, t1=end, **dense).evaluate(end / 2)
    return np.array([y, error, middle])[:, 0]


def test_stable4_has_its_orders():
    h = np.array([0.04, 0.02])  # the solution is 1 / (2 - exp(t))
    y, estimate, middle = step_of_stable4(lambda t, y, _: y * y * jnp.exp(t), h)
    errors = np.array([y - 1 / (2 - np.exp(h)), estimate, middle - 1 / (2 - np.exp(h / 2))])
    assert np.log2(errors[:, 0] / errors[:, 1]) == pytest.approx([5, 4, 4], abs=0.25)
    assert (np.abs(errors[0]) < np.abs(estimate)).all()


def test_stable4_damps_a_quick_decay_over_long_steps():
    y, _, _ = step_of_stable4(lambda t, y, _: -y, np.linspace(1.5, 18.5, 200))
    assert np.abs(y).max() < 0.67


def test_stable4_is_checked_by_another_method(written):
    with builds.recorded() as ledger:
        table = ensemble.local_sensitivity(written(DECAY), "x@2", solver="Stable4")
    assert table["index"][0] == pytest.approx(-2, rel=1e-5)
    kernels = " ".join(build.kernel for build in ledger.builds)
    assert "Stable4" in kernels and "Tsit5" in kernels


TIMES = np.linspace(0, 200, 5)


def test_stiff_draws_are_retried(own):
    model = own("stiff")
    draws = ensemble.sample(model, 4).assign(sigma=[0.2, 3e3, 1e7, 0.3])
    runs = ensemble.simulate(model, draws, TIMES)
    expected = [
        oracles.path(oracles.stiff, p, model.start.values(), TIMES) for p in oracles.draws(draws)
    ]
    assert_allclose(runs.values, expected, rtol=1e-5)


@pytest.mark.parametrize("solver", ["Dopri5", "Kvaerno5", "Rodas4", "Stable4", "Stable6"])
def test_other_solvers(own, solver):
    model = own("vaccination")
    expected = oracles.path(oracles.vaccination, oracles.values(model), model.start.values(), TIMES)
    assert_allclose(
        ensemble.simulate(model, times=TIMES, solver=solver).values[0], expected, rtol=1e-4
    )
