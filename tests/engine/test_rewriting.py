import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import ensemble
from ensemble import _settings
from ensemble.engine import client, compilation, fusion, rewriting

pytestmark = pytest.mark.optimised
CPU = jax.devices("cpu")[0]


def rewritten(loop, *given):
    """The results of the loop once rewritten, and its text before and after."""
    with _settings.own_jax():
        flat = compilation.flat(given)
        lowered = jax.jit(fusion.fused(compilation.of_flat(loop, given))).lower(flat)
        before = lowered.as_text()
        rewriting.rewrite(lowered.compiler_ir())
        return client.compile_rolled(lowered, fusion.OPTIONS, CPU)(flat), before, lowered.as_text()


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
    found, before, text = rewritten(loop, y, z, odd, mask)
    for form in ("call @stored", "dynamic_update_slice", "bitcast_convert"):
        assert form in text and form not in before
    for _ in range(5):
        y, z, mask = step(np, y, z, mask)
        odd = np.where(mask, odd, odd[::-1])
    for name, exact in {"y": y, "z": z, "odd": odd}.items():
        assert np.asarray(found[name]).tobytes() == exact.tobytes()


@pytest.mark.parametrize("rows", [1, 2, 16, 17, 40, 135, 1000])
def test_a_rewritten_reduction_takes_every_term_once(rows):
    def reductions(xp, x):
        return {
            "sum": x.sum(0),
            "both": x.sum((0, 1)),
            "inner": x.prod(1),
            "lanes": x.sum(2),
            "max": xp.where(x == 900, np.nan, x).max(0),
            "min": x.min((0, 1)),
            "any": (x > 990).any(0),
            "all": (x > -990).all(0),
            "argmax": x.argmax(0),
        }

    def loop(x):
        start = jax.tree.map(jnp.zeros_like, reductions(jnp, x))
        return lax.fori_loop(0, 3, lambda k, _: reductions(jnp, x - 2 + k), start)

    # Whole numbers, whose sums are exact in any order. 900 makes a NaN.
    x = np.random.default_rng(rows).integers(-999, 999, (rows, 3, 8)).astype(float)
    x[-1, 0, 0] = 900
    found, _, text = rewritten(loop, x)
    with np.errstate(all="ignore"):
        for name, exact in reductions(np, x).items():
            np.testing.assert_array_equal(found[name], exact, name)
    assert "call @stored" in text


def test_the_client_takes_the_option_that_leaves_loops_rolled(tmp_path):
    options = {"xla_dump_to": str(tmp_path)}
    client.compile_rolled(jax.jit(lambda x: {"y": 2 * x}).lower(np.ones(8)), options, CPU)
    (used,) = tmp_path.glob("*.debug_options")
    assert "xla_cpu_disable_loop_unrolling" in used.read_text()


@pytest.mark.parametrize("refuser", [None, "client", "rewriting"])
def test_kernels_do_without_what_jax_refuses(written, monkeypatch, refuser):
    made = []

    def spy(owner, name):
        real = getattr(owner, name)

        def compile(lowered, *given):
            program = real(lowered, *given)
            made.append((name, lowered.as_text()))
            return program

        monkeypatch.setattr(owner, name, compile)

    monkeypatch.setenv("ENSEMBLE_CACHE", "off")
    spy(jax.stages.Lowered, "compile"), spy(client, "compile_rolled")
    if refuser:
        monkeypatch.setattr(*{"client": (client, "np"), "rewriting": (rewriting, "ir")}[refuser], 0)
    x = f"x_{refuser}"  # a kernel of its own
    model = written(f'states = {{ {x} = 1 }}\nparameters = {{ k = 1 }}\nequations.{x} = "-k * {x}"')
    found = ensemble.simulate(model, {"k": [1, 2]}, [1])[x][:, 0]
    np.testing.assert_allclose(found, np.exp([-1, -2]), rtol=1e-6)
    ((maker, text),) = made
    assert maker == ("compile" if refuser else "compile_rolled")
    assert ("call @stored" in text) == (refuser != "rewriting")
    assert "xla_cpu_small_call" in text


def test_an_output_does_not_depend_on_an_empty_part_beside_it(written):
    model = written(
        'infected = ["I"]\nstates = { S = 90, I = 10 }\nparameters = { beta = 0.4, gamma = 0.1 }\n'
        '[flows]\n"S -> I" = "beta * S * I / 100"\n"I -> S" = "gamma * I"\n'
    )
    table = ensemble.evaluate(model, {"beta": np.full(100, 0.4)}, ["S@9", "I@9", "Rt@9"])
    infected = 75 / (1 + 6.5 * np.exp(-0.3 * 9))  # logistic growth
    exact = [100 - infected, infected, 4 * (1 - infected / 100)]
    np.testing.assert_allclose(table[["S@9", "I@9", "Rt@9"]], [exact] * 100, rtol=1e-6)
