"""Trajectories by diffrax's own `diffeqsolve`, for a whole study and as its self-check."""

import diffrax
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose

import ensemble
from ensemble.dynamics.trajectory import kernel

GROWTH = """
states = { x = 1 }
parameters = { r = { value = 0.5, range = [0.3, 0.8] }, K = { value = 10, percent = 20 } }
equations = { x = "r * x * (1 - x / K)" }
"""
STUDY = {"outputs": "x@4", "samples": 64, "quiet": True}


def logistic(draws, t=4):
    return draws["K"] / (1 + (draws["K"] - 1) * np.exp(-draws["r"] * t))


def test_a_whole_study_is_solved_by_diffeqsolve(written, monkeypatch, capfd):
    calls, real = [], diffrax.diffeqsolve
    monkeypatch.setenv("ENSEMBLE_CACHE", "off")
    monkeypatch.setattr(diffrax, "diffeqsolve", lambda *a, **k: calls.append(k) or real(*a, **k))
    result = ensemble.run(written(GROWTH.replace("r * x", "x * r")), engine="diffrax", **STUDY)
    assert_allclose(result.draws["x@4"], logistic(result.draws), rtol=1e-6)
    local = result.tables["local"].set_index("parameter")["index"]
    assert local["r"] == pytest.approx(2 * (1 - logistic({"r": 0.5, "K": 10}) / 10), rel=1e-6)
    kernels = {entry["kernel"] for entry in result.manifest["kernels"]}
    assert calls and {"the trajectory by diffrax's Tsit5", "the trajectory by Tsit5"} <= kernels
    checked = result.manifest["accuracy"]
    assert checked["by_diffrax"] == 0 and checked["difference"] < 1e-6  # by our loop, this time
    assert not capfd.readouterr().err  # XLA grumbles if each draw has its own end for a solve


def test_the_self_check_sees_a_fault_that_both_of_our_engines_share(written, monkeypatch):
    follow = kernel.follow

    def too_soon(problem, solver, y0, times, wanted):
        return follow(problem, solver, y0, 0.998 * times, wanted)

    monkeypatch.setenv("ENSEMBLE_CACHE", "off")
    monkeypatch.setattr(kernel, "follow", too_soon)
    faulty = ensemble.run(written(GROWTH.replace("x / K", "(1 / K) * x")), methods="prcc", **STUDY)
    checked = faulty.manifest["accuracy"]
    worst = np.abs(faulty.draws["x@4"] / logistic(faulty.draws) - 1).max()
    assert checked["by_diffrax"] >= 16 and checked["difference"] == pytest.approx(worst, rel=0.1)
    assert "printed digits of its values" in checked["outputs"]["x@4"]["changes"]


def test_a_stiff_draw_goes_to_kvaerno5(own):
    model = own("stiff")
    draws = ensemble.sample(model, 2)
    runs = ensemble.simulate(model, draws, [0, 100, 3650], engine="diffrax", rtol=1e-11)
    for k, row in draws.iterrows():
        path = oracles.path(oracles.stiff, row, model.start.values(), runs.times)
        assert_allclose(runs.values[k], path, rtol=1e-7)


def test_a_brief_pulse_is_not_leapt_and_a_failed_draw_keeps_its_row(written):
    model = written(
        "states = { x = 0, y = 1 }\nparameters = { day = 1000, g = 0 }\n"
        'equations = { x = "exp(-((t - day) / 0.01)^2)", y = "g * y^2" }'
    )
    draws = {"day": [1000.3, 2222.2, 1500], "g": [0, 1e-4, 1e-3]}
    table = ensemble.evaluate(model, draws, ["x@3000", "y@3000", "y@500"], engine="diffrax")
    assert_allclose(table["x@3000"][:2], 0.01 * np.sqrt(np.pi), rtol=1e-6)
    assert_allclose(table["y@3000"], [1, 1 / 0.7, np.nan], rtol=1e-6)  # infinite at 1 / g
    assert list(table["status"]) == ["ok", "ok", "failed"] and table["reason"][2]
    assert table["y@500"][2] == pytest.approx(2)


@pytest.mark.parametrize(
    "change, words",
    [
        (("r * x", "r * min(x, 3)"), "a switch"),
        (("r * x", "r * delay(x, 1)"), "a delay"),
        (("equations", "events.cull = { at = 1, set = { x = 1 } }\nequations"), "an event"),
    ],
)
def test_a_model_that_is_not_smooth_is_refused_by_name(written, cli, change, words):
    written(GROWTH.replace(*change))
    said = cli("run", "model.toml", "-o", "x@4", "--engine", "diffrax", status=2).err
    assert words in " ".join(said.split())


def test_what_is_not_diffraxs_to_solve_is_said(written):
    with pytest.warns(ensemble.Notice, match="our own searches.*x@equilibrium"):
        table = ensemble.evaluate(written(GROWTH), outputs="x@equilibrium", engine="diffrax")
    assert table["x@equilibrium"][0] == pytest.approx(10)
    with pytest.raises(ensemble.InputError, match="diffrax has no Rodas4"):
        ensemble.evaluate(written(GROWTH), outputs="x@1", engine="diffrax", solver="Rodas4")
