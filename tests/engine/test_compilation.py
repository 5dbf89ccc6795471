import jax
import numpy as np
import oracles

import ensemble
from ensemble.engine import compilation


def test_values_ranges_and_sizes_do_not_recompile():
    compiled = []
    model = ensemble.load_model("ross_macdonald")
    outputs = ["R0", "x@equilibrium", "x@10"]
    ensemble.run(model, outputs=outputs, samples=128, quiet=True)
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compiled.append(event)
    )
    changed = model.set(a=0.2, x=0.1, m={"range": [1, 3]})
    ensemble.run(changed, outputs=outputs, samples=2048, seed=5, rtol=1e-5, quiet=True)
    assert not [event for event in compiled if "compile" in event]
    ensemble.evaluate(model, {"a": [0.2]}, ["y@3", "y@4", "y@5", "y@6"])
    assert [event for event in compiled if "compile" in event]


def test_other_times_and_other_derivatives_do_not_recompile():
    model = ensemble.load_model("ross_macdonald")
    ensemble.simulate(model, until=100)
    ensemble.local_sensitivity(model, "x@10", wrt="a")
    known = set(compilation._executables)
    runs = ensemble.simulate(model, until=70, points=701)
    table = ensemble.local_sensitivity(model, ["x@7", "x@35"], wrt="m")
    assert set(compilation._executables) == known

    def rates(z, t, p):
        x, y = z
        return p.a * p.b * p.m * y * (1 - x) - p.r * x, p.a * x * (1 - y) - p.mu * y

    path = oracles.path(rates, oracles.values(model), [*model.start.values()], runs.times)
    np.testing.assert_allclose(runs.values[0], path, rtol=1e-6)
    np.testing.assert_allclose(table["value"], path[[70, 350], 0], rtol=1e-6)


def test_jax_started_first_keeps_its_precision_and_we_keep_ours(python):
    code = """
import jax.numpy as jnp
jnp.ones(1).block_until_ready()
import ensemble
before, r0 = jnp.ones(1).dtype, ensemble.evaluate("ross_macdonald", outputs="R0")["R0"][0]
print(before, round(r0, 12), jnp.ones(1).dtype)
"""
    assert python(code, XLA_FLAGS="").split() == ["float32", "3.0", "float32"]


def test_the_hosts_jax_is_left_as_it_was(python, tmp_path):
    code = """
import os, jax
before = dict(jax.config.values), os.environ["XLA_FLAGS"]
import ensemble
row = ensemble.evaluate("ross_macdonald", outputs=["R0", "x@1"]).iloc[0]
print(round(row["R0"], 9), row["status"], before == (jax.config.values, os.environ["XLA_FLAGS"]))
"""
    (tmp_path / "flags").write_text("--xla_cpu_enable_fast_math=false\n")
    strict = {"JAX_NUMPY_RANK_PROMOTION": "raise", "JAX_NUMPY_DTYPE_PROMOTION": "strict"}
    found = python(code, XLA_FLAGS=str(tmp_path / "flags"), JAX_DEBUG_NANS="1", **strict)
    assert found.split() == ["3.0", "ok", "True"]
