import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import ensemble
from ensemble import _settings
from ensemble.engine import fusion, rewriting

pytestmark = pytest.mark.optimised


def test_a_rewritten_loop_gives_numpys_values_to_the_bit():
    def step(xp, y, z, mask):
        shared = abs(y[0] + y[1]) - y[2] + y[3]
        y = xp.stack([shared - y[1], shared + y[2], -y[0], xp.maximum(y[3], shared)])
        return y + z[..., :4, :].max(0), xp.where(mask, z, -z), ~mask

    def loop(y, z, odd, mask):
        def body(_, carry):
            y, z, mask = step(stacking, *carry[:3])
            return y, z, mask, jnp.where(mask, carry[3], carry[3][::-1])

        y, z, _, odd = lax.fori_loop(0, 5, body, (y, z, mask, odd))
        return {"y": y, "z": z, "odd": odd}

    class stacking:
        maximum, where = jnp.maximum, jnp.where
        stack = staticmethod(lambda rows: lax.concatenate([x[None] for x in rows], 0))

    random = np.random.default_rng(0)
    odd = random.choice([np.nan, np.inf, -np.inf, -0.0, 0.0, 1.5], (3, 32))
    y, z, mask = (
        random.normal(size=(4, 32)),
        random.normal(size=(12, 4, 32)),
        random.random(32) < 0.5,
    )
    with _settings.own_jax():
        lowered = jax.jit(fusion.fused(loop)).lower(y, z, odd, mask)
        before = lowered.as_text()
        rewriting.rewrite(lowered.compiler_ir())
        for form in ("call @stored", "dynamic_update_slice", "bitcast_convert"):
            assert form in lowered.as_text() and form not in before
        found = lowered.compile(fusion.OPTIONS)(y, z, odd, mask)
    for _ in range(5):
        y, z, mask = step(np, y, z, mask)
        odd = np.where(mask, odd, odd[::-1])
    for name, exact in {"y": y, "z": z, "odd": odd}.items():
        assert np.asarray(found[name]).tobytes() == exact.tobytes()


@pytest.mark.parametrize("refused", [False, True])
def test_kernels_are_rewritten_and_do_without_if_that_fails(written, monkeypatch, refused):
    texts, real = [], jax.stages.Lowered.compile

    def spy(lowered, options):
        compiled = real(lowered, options)
        texts.append(lowered.as_text())
        return compiled

    monkeypatch.setenv("ENSEMBLE_CACHE", "off")
    monkeypatch.setattr(jax.stages.Lowered, "compile", spy)
    if refused:
        monkeypatch.setattr(rewriting, "ir", None)
    x = f"x{int(refused)}"  # a kernel of its own
    model = written(f'states = {{ {x} = 1 }}\nparameters = {{ k = 1 }}\nequations.{x} = "-k * {x}"')
    found = ensemble.simulate(model, {"k": [1, 2]}, [1])[x][:, 0]
    np.testing.assert_allclose(found, np.exp([-1, -2]), rtol=1e-6)
    assert ["call @stored" in text for text in texts] == [not refused]
    assert "xla_cpu_small_call" in texts[0]
