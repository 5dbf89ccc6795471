"""Optimised code stands only once the plain code agrees, and no loss of speed is silent."""

import itertools
import sys
import warnings
from collections import OrderedDict
from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ensemble
from ensemble import _settings, waiting
from ensemble.dynamics import agreement, derivatives, workloads
from ensemble.engine import builds, client, compilation, fusion, programs, rewriting, runner, source
from ensemble.status import Code
from ensemble.study import self_check

RATES = np.linspace(0.5, 2, 100)
KEPT_APART = OrderedDict()  # executables
serial = itertools.count()


@pytest.fixture
def decay(written, tmp_path, monkeypatch):
    """A model whose kernels no other test has, with a cache of its own."""
    monkeypatch.setenv("ENSEMBLE_CACHE", str(tmp_path / "cache"))
    unused = f"own{next(serial)}"
    return written(
        f'states.x = 1\nequations.x = "{unused} - k * x"\n'
        f"parameters = {{ k = {{ value = 1, percent = 50 }}, {unused} = 0 }}"
    )


def asked(model, **options):
    """The builds and the notices, once values and derivatives are seen to be right."""
    with warnings.catch_warnings(record=True) as caught, builds.recorded() as ledger:
        warnings.simplefilter("always")
        table = ensemble.local_sensitivity(model, "x@1", {"k": RATES}, wrt="k", **options)
    assert_allclose(table["value"], np.exp(-RATES), rtol=1e-6)
    assert_allclose(table["index"], -RATES, rtol=1e-6)
    return list(ledger.builds), [str(x.message) for x in caught if x.category is ensemble.Notice]


def saved(tmp_path):
    return [path.read_bytes() for path in (tmp_path / "cache").glob("kernels/*")]


def spoil(monkeypatch, key):
    """Make optimised code wrong by 1 part in 10,000, in the last lane but one of its results."""
    fused = fusion.fused

    def wrongly(function):
        def spoilt(numbers):
            results = function(numbers)
            return results | {key: results[key].at[:, -2].multiply(1.0001)}

        return fused(spoilt)

    monkeypatch.setattr(fusion, "fused", wrongly)


def test_many_draws_are_fused_and_saved_with_no_notice(decay, tmp_path):
    (build,), notices = asked(decay)
    assert build == ("the trajectory by Stable6 with derivatives", "fused", "", "", "")
    assert not notices and sum(b'"fused"' in entry for entry in saved(tmp_path)) == 1


@pytest.mark.parametrize("key, word", [("value", "a value"), ("gradient", "a derivative")])
def test_wrong_optimised_code_reaches_neither_user_nor_cache(
    decay, monkeypatch, tmp_path, key, word
):
    spoil(monkeypatch, key)
    for _ in range(2):
        (build,), (notice,) = asked(decay)
        assert build.way == "plain" and f"for {word} where the plain code gave" in notice
    assert [b'"plain"' in entry for entry in saved(tmp_path)] == [True]


def test_a_study_records_its_kernels_and_says_once_that_it_lost_them(decay, monkeypatch):
    spoil(monkeypatch, "value")
    result = ensemble.run(decay, outputs="x@1", samples=128, quiet=True)
    assert_allclose(result.draws["x@1"], np.exp(-result.draws["k"]), rtol=1e-6)
    assert sum("was given up" in notice for notice in result.notices) == 1
    kernels = result.manifest["kernels"]
    assert {x["build"] for x in kernels} == {"plain"}
    assert any("where the plain code gave" in x["note"] for x in kernels)


def test_one_draw_and_the_plain_engine_use_nothing_optimised(decay, monkeypatch):
    monkeypatch.setattr(programs, "optimised", None)
    table = ensemble.local_sensitivity(decay, "x@1", wrt="k")
    assert table["index"][0] == pytest.approx(-1)
    (build,), notices = asked(decay, engine="plain")
    assert build.way == "plain" and not notices


def test_a_program_too_large_to_fuse_is_not(decay, monkeypatch):
    monkeypatch.setattr(fusion, "LARGEST", 100)
    (build,), notices = asked(decay)
    assert build[1:3] == ("in parts", "it is too large to fuse") and not notices


@pytest.fixture
def too_large(decay, monkeypatch):
    """A model that counts as too large to fuse, and has the stages of its steps as a loop."""
    monkeypatch.setattr(fusion, "LARGEST", 100)
    monkeypatch.setattr(workloads, "suited", lambda solver, system: replace(solver, rolled=True))
    return decay


def test_its_loop_over_stages_still_is(too_large, monkeypatch):
    compile_rolled, marks = client.compile_rolled, []

    def watched(*arguments, **options):
        loaded = compile_rolled(*arguments, **options)
        unasked = compile_rolled(*arguments)
        for x in loaded, unasked:
            text = x.code.hlo_modules()[0].to_string()
            marks.append(text.count("xla_cpu_small_call"))
        return loaded

    monkeypatch.setattr(client, "compile_rolled", watched)
    (build,), notices = asked(too_large, solver="Tsit5")
    assert build.way == "in parts" and "but for the stages" in build.reason and not notices
    assert marks[0] > marks[1]


def test_stages_that_jax_will_not_fuse_cost_only_speed(too_large, monkeypatch):
    monkeypatch.setattr(client, "np", None)
    (build,), (notice,) = asked(too_large, solver="Tsit5")
    assert build.reason == "it is too large to fuse" and "did not fuse its stages" in notice


@pytest.mark.parametrize("columns, suits", [(1, True), (200, False)])
def test_small_loops_may_hold_a_large_product_only_with_a_vector(columns, suits):
    with _settings.own_jax():
        text = jax.jit(jax.numpy.dot).lower(np.eye(200), np.ones((200, columns))).as_text()
    assert fusion.suits_small_loops(text, fusion.LARGEST + 1) == suits
    assert not fusion.suits_small_loops(text, 10 * fusion.LARGEST)


def test_a_function_counts_once_for_each_call_and_a_library_is_not_fused():
    inner = jax.jit(lambda x: jax.numpy.sin(x) * x + 1)

    def size(calls):
        lowered = jax.jit(lambda x: [x := inner(x) for _ in range(calls)][-1]).lower(1.0)
        return source.count_operations(lowered.as_text())

    assert size(20) - size(10) >= 10 * 4
    text = jax.jit(jax.numpy.linalg.inv).lower(np.eye(3)).as_text()
    assert fusion.obstacle(text, 10) == "it calls a library"


REFUSALS = {
    "rewriting": (lambda patch: patch.setattr(rewriting, "ir", None), "fused", "not rewritten"),
    "client": (lambda patch: patch.setattr(client, "np", None), "fused", "unrolled its loops"),
    "option": (
        lambda patch: patch.setitem(fusion.OPTIONS, "xla_gone", True),
        "fused",
        "refuses the compiler option xla_gone",
    ),
    "mark": (
        lambda patch: patch.setitem(sys.modules, "jax.experimental.xla_metadata", None),
        "in parts",
        "did not fuse it",
    ),
}


@pytest.mark.parametrize("refused", REFUSALS)
def test_what_jax_refuses_costs_only_speed_and_is_said(decay, monkeypatch, tmp_path, refused):
    refuse, way, words = REFUSALS[refused]
    refuse(monkeypatch)
    (build,), (notice,) = asked(decay)
    assert build.way == way and words in notice
    assert any(words.encode() in entry for entry in saved(tmp_path))  # to be said the next time


def test_no_unstable_part_of_jax_is_needed(python, tmp_path):
    code = """
import sys, warnings, diffrax
for name in ("experimental.xla_metadata", "experimental.serialize_executable", "extend.mlir",
             "extend.mlir.dialects", "extend.backend", "extend.source_info_util"):
    sys.modules["jax." + name] = None
import ensemble
with warnings.catch_warnings(record=True) as caught:
    table = ensemble.evaluate("ross_macdonald", {"m": [2.0] * 100}, "R0")
print(round(table["R0"][99], 9), len(caught), caught[0].message)
"""
    r0 = ensemble.evaluate(ensemble.load_model("ross_macdonald").set(m=2), outputs="R0")["R0"][0]
    value, count, notice = python(code, ENSEMBLE_CACHE=str(tmp_path)).split(maxsplit=2)
    assert float(value) == pytest.approx(r0) and count == "1"
    assert "slower than it could be" in notice and "could not be saved" in notice


def test_a_long_wait_says_what_it_is_for(decay, monkeypatch, capsys):
    monkeypatch.setattr(waiting, "PATIENCE", 0)
    monkeypatch.setattr(waiting, "_GLANCE", 0.01)
    ensemble.evaluate(decay, outputs="x@1")
    said = capsys.readouterr()
    assert "Compiling the trajectory by Tsit5" in said.err and not said.out


def answer(values, code=Code.OK):
    return {"value": np.array(values, float)[:, None], "code": np.full((len(values), 1), code)}


@pytest.mark.parametrize(
    "found, wavering, agrees",
    [
        (answer([1, 2 + 1e-9]), 0, True),
        (answer([1, 2.001]), 0, False),
        (answer([1, 2.001]), 1e-4, True),  # other steps move the plain answer nearly as far
        (answer([1, np.nan]), 1e-4, False),
        (answer([1, 2], Code.BELOW_ZERO), 0, False),
        (answer([np.nan, np.nan], Code.TOO_MANY_STEPS), 0, False),
    ],
)
def test_only_what_other_steps_cannot_explain_is_a_disagreement(found, wavering, agrees):
    def plainly(tighter, nudge):
        return answer([1, 2 if tighter == 1 else 2 + wavering])

    assert (agreement.disagreement(found, plainly, np.ones((2, 0))) == "") == agrees


@pytest.mark.parametrize("values", [[0, 0], [0, 0.3]])
@pytest.mark.parametrize("slope, agrees", [(1e-14, True), (1e-9, False)])
def test_rounding_in_the_derivative_of_nothing_is_no_disagreement(values, slope, agrees):
    plain = answer(values) | {"gradient": np.zeros((2, 1, 1))}
    found = plain | {"gradient": np.array([slope, 0])[:, None, None]}
    assert (agreement.disagreement(found, lambda *_: plain, np.ones((2, 1))) == "") == agrees


def test_a_loose_tolerance_does_not_hide_a_fault(decay, monkeypatch):
    spoil(monkeypatch, "value")
    with pytest.warns(ensemble.Notice, match="was given up"):
        ensemble.evaluate(decay, {"k": RATES}, "x@1", rtol=1e-2, atol=1e-2)


def test_draws_that_solve_only_as_they_were_asked_are_still_compared(decay, monkeypatch):
    def hopeless(shared, rtol):
        none = np.float64(0)
        return shared._replace(control=shared.control._replace(allowance=none, budget=none))

    monkeypatch.setattr(derivatives, "_tightened", hopeless)
    spoil(monkeypatch, "value")
    _, (notice,) = asked(decay)
    assert "was given up" in notice


@pytest.mark.optimised
@pytest.mark.parametrize("tolerance", [1e-3, 1e-6])
def test_sound_code_passes_its_trial_at_a_loose_tolerance(tolerance, monkeypatch):
    """Some of these draws take other steps when optimised, and so get other errors."""
    monkeypatch.setattr(compilation, "_ENOUGH", 10**6)  # so that all of them are tried
    monkeypatch.setattr(compilation, "_sample", lambda values, size: np.arange(len(values)))
    monkeypatch.setattr(runner.Runner, "_why_plain", lambda *_: "")
    monkeypatch.setattr(compilation, "_executables", KEPT_APART)
    draws = ensemble.sample("ross_macdonald", 512, method="random")
    times = np.linspace(0, 3650, 121)
    with builds.recorded() as ledger:
        ensemble.simulate("ross_macdonald", draws, times, rtol=tolerance, atol=tolerance)
    assert {(build.way, build.rejected) for build in ledger.builds} == {("fused", "")}


def test_many_checks_get_plain_code_that_is_worth_compiling(decay, monkeypatch):
    plain, briefly = programs.plain, {}

    def noted(source, brief):
        briefly.setdefault(source.kernel.label, set()).add(brief)
        return plain(source, brief)

    monkeypatch.setattr(programs, "plain", noted)
    monkeypatch.setattr(self_check, "_MANY_CHECKS", 1)
    ensemble.run(decay, outputs="x@equilibrium", methods=[], samples=4, quiet=True)
    assert briefly == {"the equilibrium with derivatives": {True, False}}
