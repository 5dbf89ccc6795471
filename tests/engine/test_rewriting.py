"""Each rewrite keeps a program's meaning on any shapes, or else leaves the program alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from jax import lax
from jax.extend.mlir import ir

import ensemble
from ensemble import _settings
from ensemble.engine import client, fusion, kernel, rewrites, rewriting

pytestmark = pytest.mark.optimised
CPU = jax.devices("cpu")[0]
ODD = [np.nan, np.inf, -np.inf, -0.0, 0.0, 1.5, -7.0]
lengths = st.sampled_from([0, 1, 1, 2, 3, 5, 8, 17, 35])
shapes = st.lists(lengths, min_size=1, max_size=3).map(tuple)
few = settings(max_examples=25)


def operations(block):
    for op in list(block.operations):
        for region in op.regions:
            yield from operations(region.blocks[0])
        yield op


def everywhere(change, function, *arrays):
    """The function's result with this rewrite tried on every operation, and how often it was made.

    No threshold stands between the rewrite and a shape here: its own check is all that guards it.
    """
    with _settings.own_jax():
        lowered = jax.jit(function, keep_unused=True).lower(*arrays)
        module = lowered.compiler_ir()
        with module.context, ir.Location.unknown():
            store = rewrites.Store(module)
            made = sum([change(op, store) for op in list(operations(module.body))])
            module.operation.verify()
        return np.asarray(lowered.compile({"xla_backend_optimization_level": 0})(*arrays)), made


def numbers(shape, values=range(-9, 10)):
    """Whole numbers by default, whose sums are exact in any order."""
    return np.random.default_rng(shape).choice(np.array(values, float), shape)


def assert_same_bits(found, exact):
    assert found.shape == exact.shape and found.tobytes() == exact.tobytes()


@few
@given(shapes, st.lists(st.sampled_from([0, 1, 1, 1, 2]), min_size=2, max_size=5), st.integers(0))
@example((4, 8), [2, 1, 0], 0)  # as many rows as parts
@example((4, 8), [1, 1, 1], 0)
@example((0, 8), [1, 1, 1], 1)
def test_by_rows_puts_each_part_in_its_place(shape, rows, axis):
    axis %= len(shape)
    whole = numbers((*shape[:axis], sum(rows), *shape[axis + 1 :]), ODD)
    parts = np.split(whole, np.cumsum(rows)[:-1], axis)
    found, made = everywhere(rewrites.by_rows, lambda *x: lax.concatenate(x, axis), *parts)
    assert_same_bits(found, whole)
    assert made == (set(rows) == {1})


JOINS = {
    "sum": (np.add, lax.add, 0.0, range(-9, 10)),
    "product": (np.multiply, lax.mul, 1.0, [-1, 1]),
    "max": (np.maximum, lax.max, -np.inf, [*range(99), np.nan]),
    "min": (np.minimum, lax.min, np.inf, range(99)),
    "any": (np.logical_or, lax.bitwise_or, False, [0] * 30 + [1]),
    "all": (np.logical_and, lax.bitwise_and, True, [0] + [1] * 30),
}


@few
@given(shapes, st.sets(st.integers(0, 2), min_size=1), st.sampled_from(list(JOINS)))
@example((1000, 3), {0}, "sum")
@example((135, 17, 2), {0, 1}, "sum")
@example((0, 3), {0}, "max")
def test_by_terms_takes_every_term_once(shape, axes, name):
    (exactly, join, start, values), axes = JOINS[name], tuple({k % len(shape) for k in axes})
    x = numbers(shape, values).astype(type(start))
    found, made = everywhere(rewrites.by_terms, lambda x: lax.reduce(x, start, join, axes), x)
    np.testing.assert_array_equal(found, exactly.reduce(x, axes, initial=start))
    assert made == (x.size > 0)


@pytest.mark.parametrize(
    "reduction",
    [
        lambda x: x.argmax(0),
        lambda x: lax.reduce(x, 0.0, lambda a, b: a - b, (0,)),
        lambda x: lax.reduce(x, 1.0, lambda a, b: a + a, (0,)),
        lambda x: lax.reduce(x, 0.0, lambda a, b: a + b * b, (0,)),
    ],
)
def test_by_terms_leaves_what_depends_on_order_or_on_more_than_one_join(reduction):
    assert everywhere(rewrites.by_terms, reduction, numbers((40, 3)))[1] == 0


@few
@given(shapes, lengths, st.sampled_from([rewrites.store_shared, rewrites.store_spread]))
def test_storing_changes_nothing(shape, copies, change):
    def function(xp, x):
        shared = abs(x) - 2 * x
        spread = xp.broadcast_to(shared + shared * x, (copies, *shape))
        return xp.concatenate([spread, xp.maximum(shared, 3)[None]])

    x = numbers(shape)
    found, made = everywhere(change, lambda x: function(jnp, x), x)
    np.testing.assert_array_equal(found, function(np, x))
    assert made


@few
@given(shapes)
def test_what_is_flattened_is_stored_and_unchanged(shape):
    x = numbers(shape)
    found, made = everywhere(rewrites.store_flattened, lambda x: (x * x - x).reshape(x.size), x)
    np.testing.assert_array_equal(found, (x * x - x).ravel())
    assert not x.size or made == (sum(length > 1 for length in shape) > 1)


def test_a_fused_loop_with_every_rewrite_gives_numpys_values_to_the_bit():
    def step(xp, y, z):
        shared = abs(y[0] + y[1]) - y[2] + y[3]
        rows = shared - y[1], shared + y[2], -y[0], xp.maximum(y[3], shared)
        y = xp.concatenate([row[None] for row in rows])
        spread = abs(abs(y[0]) - y[1]) - y[2] + y[3]
        return y + z.max(0) - spread, (z - 1).reshape(-1)[::-1].reshape(z.shape)

    def loop(y, z):
        return {"y": lax.fori_loop(0, 5, lambda _, carry: step(jnp, *carry), (y, z))[0]}

    random = np.random.default_rng(0)
    given = y, z = random.normal(size=(4, 32)), random.normal(size=(12, 4, 32))
    with _settings.own_jax():
        lowered = jax.jit(fusion.fused(kernel.of_flat(loop, given))).lower(kernel.flat(given))
        made = rewriting.rewrite(lowered.compiler_ir())
        found = client.compile_rolled(lowered, fusion.OPTIONS, CPU)(kernel.flat(given))
    assert set(made) == {change.__name__ for change in rewriting.REWRITES}
    for _ in range(5):
        y, z = step(np, y, z)
    assert_same_bits(np.asarray(found["y"]), y)


def test_the_client_takes_the_option_that_leaves_loops_rolled(tmp_path):
    options = {"xla_dump_to": str(tmp_path)}
    client.compile_rolled(jax.jit(lambda x: {"y": 2 * x}).lower(np.ones(8)), options, CPU)
    (used,) = tmp_path.glob("*.debug_options")
    assert "xla_cpu_disable_loop_unrolling" in used.read_text()


@pytest.mark.filterwarnings("error::ensemble.Notice")
def test_an_output_does_not_depend_on_an_empty_part_beside_it(written):
    model = written(
        'infected = ["I"]\nstates = { S = 90, I = 10 }\nparameters = { beta = 0.4, gamma = 0.1 }\n'
        '[flows]\n"S -> I" = "beta * S * I / 100"\n"I -> S" = "gamma * I"\n'
    )
    table = ensemble.evaluate(model, {"beta": np.full(100, 0.4)}, ["S@9", "I@9", "Rt@9"])
    infected = 75 / (1 + 6.5 * np.exp(-0.3 * 9))  # logistic growth
    exact = [100 - infected, infected, 4 * (1 - infected / 100)]
    np.testing.assert_allclose(table[["S@9", "I@9", "Rt@9"]], [exact] * 100, rtol=1e-6)


def test_the_vectors_of_a_pass_are_set_for_that_program_alone(tmp_path):
    def loads(name, **how):
        lowered = jax.jit(lambda x: {"y": 2 * x}).lower(np.ones(4096, np.float32))
        options = {"xla_dump_to": str(tmp_path / name), "xla_cpu_use_fusion_emitters": False}
        client.compile_rolled(lowered, options, CPU, **how)
        code = "".join(path.read_text() for path in (tmp_path / name).glob("*with-opt.ll"))
        return code.count(" = load <")

    usual = loads("before")
    assert loads("set", vectors=16) == 16 != usual
    assert loads("after") == usual
