"""What users run, against the plain engine, diffrax and SciPy, on models that nobody chose."""

import pickle
from collections import OrderedDict
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from differential import epidemics
from differential.by_scipy import Reference
from differential.questions import DRAWS, POINTS, ask, random_question
from numpy.testing import assert_allclose, assert_array_equal

import ensemble
from ensemble.dynamics import workloads
from ensemble.engine import compilation, fusion
from ensemble.numerics.solvers.explicit import Explicit

pytestmark = pytest.mark.optimised
# Between them: every feature, a smooth model, and outputs that leave a kernel an empty part.
QUICK = 2, 4, 144
BY_SCIPY = [0, 77, DRAWS - 1]  # the draws that SciPy solves
STEP = 1e-4  # of a central difference, relative
AGAIN = """
import pickle, jax
from pathlib import Path
from differential.questions import ask
events, path = [], Path({path!r})
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
answer = ask(pickle.loads(path.read_bytes()))
path.write_bytes(pickle.dumps((answer, [x for x in events if "backend_compile" in x])))
"""


def assert_close(values, slopes, other, rows=slice(None)):
    """A hundred times the tolerance for a value. A derivative is held to 1e-4 as an index."""
    for output, right in values.items():
        assert np.isfinite(right).all(), output
        size = np.abs(right) + 1e-9 * epidemics.PEOPLE
        assert_allclose(other.values[output][rows] / size, right / size, 0, 1e-5, False, output)
        if output in slopes:
            found, right = other.slopes[output][rows], slopes[output]
            size = size[..., None]
            assert_allclose(found / size, right / size, 1e-4, 1e-4, False, output)


def by_scipy(epidemic, question, row):
    def solve(name=None, factor=1):
        drawn = {k: x[row] * (factor if k == name else 1) for k, x in question.draws.items()}
        reference = Reference(epidemic, drawn)
        return {output: reference.output(output, POINTS) for output in question.outputs}

    values, slopes = solve(), {}
    if question.wrt and row == BY_SCIPY[-1]:
        pairs = [(solve(name, 1 + STEP), solve(name, 1 - STEP)) for name in question.wrt]
        for output in values:
            each = [(up[output] - down[output]) / (2 * STEP) for up, down in pairs]
            slopes[output] = np.stack(each, -1)
    return values, slopes


@pytest.mark.parametrize(
    "seed", [k if k in QUICK else pytest.param(k, marks=pytest.mark.long) for k in range(200)]
)
def test_every_way_gives_the_same_answer(seed, tmp_path, python, record_property):
    epidemic = epidemics.make(seed)
    question = random_question(epidemic, tmp_path / "model.toml")
    fast = ask(question)
    record_property("features", epidemic.features)
    record_property("question", [question.outputs, question.wrt])
    record_property("kernels", sorted(build[:3] for build in fast.builds))
    assert [build for build in fast.builds if build.rejected or build.refused] == []
    assert any(build.way != "plain" for build in fast.builds)

    plain = ask(question, "plain")
    assert {build.way for build in plain.builds} == {"plain"}
    assert_close(plain.values, plain.slopes, fast)
    for row in BY_SCIPY:
        assert_close(*by_scipy(epidemic, question, row), fast, row)
    jumps = epidemic.events or epidemic.series or epidemic.purchases
    if not (jumps or epidemic.delayed or epidemic.window):
        diffrax = ask(question.only(BY_SCIPY), "diffrax")
        assert any("diffrax" in build.kernel for build in diffrax.builds)
        assert_close(diffrax.values, diffrax.slopes, fast, BY_SCIPY)

    (path := tmp_path / "question").write_bytes(pickle.dumps(question))
    python(AGAIN.format(path=str(path)), PYTHONPATH=str(Path(__file__).parents[1]))
    again, compiled = pickle.loads(path.read_bytes())
    assert again.builds == fast.builds and not compiled
    for output in question.outputs:
        assert_array_equal(again.values[output], fast.values[output])
        assert_array_equal(again.slopes.get(output), fast.slopes.get(output))

    # Half of the outputs along the trajectory, in another order and without derivatives.
    timed = [x for x in question.outputs if not x.endswith(("R0", "equilibrium", "cycle_mean"))]
    fewer = epidemic.rng.permutation(timed)[: max(1, len(timed) // 2)]
    alone = ask(question._replace(outputs=list(map(str, fewer)), wrt=[]), "plain")
    assert_close(alone.values, alone.slopes, fast)


@pytest.mark.parametrize("seed", [pytest.param(k, marks=pytest.mark.long) for k in range(20)])
@pytest.mark.parametrize("solver", ["Stable4", "Stable6"])
def test_our_own_methods_give_scipys_answer(seed, solver, tmp_path):
    epidemic = epidemics.make(seed)
    question = random_question(epidemic, tmp_path / "model.toml")
    row = BY_SCIPY[-1]
    assert_close(*by_scipy(epidemic, question, row), ask(question, solver=solver), row)


@pytest.mark.parametrize("seed", [pytest.param(k, marks=pytest.mark.long) for k in range(20)])
def test_a_program_with_only_its_stages_fused_gives_scipys_answer(seed, tmp_path, monkeypatch):
    def rolled(solver, system):
        return replace(solver, rolled=True) if isinstance(solver, Explicit) else solver

    monkeypatch.setenv("ENSEMBLE_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(compilation, "_executables", OrderedDict())
    monkeypatch.setattr(fusion, "LARGEST", 0)
    monkeypatch.setattr(workloads, "suited", rolled)
    epidemic = epidemics.make(seed)
    question = random_question(epidemic, tmp_path / "model.toml")
    answer = ask(question, solver="Tsit5")
    assert any("but for the stages" in build.reason for build in answer.builds)
    assert [build for build in answer.builds if build.rejected or build.refused] == []
    assert_close(*by_scipy(epidemic, question, BY_SCIPY[-1]), answer, BY_SCIPY[-1])


@pytest.mark.parametrize("seed", [pytest.param(k, marks=pytest.mark.long) for k in range(20)])
def test_what_a_control_averts_is_scipys(seed, tmp_path):
    epidemic = epidemics.make(seed)
    (tmp_path / "model.toml").write_text(epidemic.text(), encoding="utf-8")
    output, factors = f"cases@{epidemic.until:g}", {"beta": 0.8, "gamma": 1.2}
    result = ensemble.run(
        tmp_path / "model.toml",
        outputs=output,
        methods="local",
        controls={"both": {"lower": ["beta"], "raise": ["gamma"]}},
        strength=0.2,
        cross=True,
        samples=128,
        quiet=True,
    )

    def averted(drawn):
        under = {name: x * factors.get(name, 1) for name, x in drawn.items()}
        before, after = (Reference(epidemic, x).output(output, POINTS)[0] for x in (drawn, under))
        return before - after

    drawn = result.draws.iloc[-1]
    ours = drawn[output] - result.design("scenario-2-draws")[output].iloc[-1]
    assert ours == pytest.approx(averted(drawn[list(epidemic.ranges)].to_dict()), abs=1e-2)
    local = result.tables["local"].set_index(["output", "parameter"])["derivative"]
    baseline = {name: sum(ends) / 2 for name, ends in epidemic.ranges.items()}
    for name in ("beta", "gamma", "omega"):
        up, down = (averted(baseline | {name: baseline[name] * x}) for x in (1 + STEP, 1 - STEP))
        ours = local[f"averted[both]({output})", name] * baseline[name]
        assert ours == pytest.approx((up - down) / (2 * STEP), rel=1e-4, abs=0.1)


def test_the_quick_models_have_every_feature():
    features = {name for seed in QUICK for name in epidemics.make(seed).features}
    assert features == {feature.__name__ for feature in epidemics.FEATURES}
