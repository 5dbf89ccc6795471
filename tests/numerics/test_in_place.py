"""Writing into an array, with derivatives in several directions, against NumPy."""

import functools
import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from ensemble import Notice, _settings
from ensemble.numerics import in_place

PLACES = np.array([4, 0, 4])


def by_numpy(write, whole, part):
    whole = whole.copy()
    if write is in_place.at_index:
        whole[1] = part
    else:
        whole[range(3), PLACES] = part.T
    return whole


@pytest.mark.parametrize(
    "write, place, shape",
    [
        (in_place.at_index, np.int64(1), (5, 2)),
        (in_place.by_lane, PLACES, (2, 3)),
    ],
)
def test_derivatives_are_written_alike_and_with_no_scatter(write, place, shape):
    random = np.random.default_rng(0)
    wholes, parts = random.normal(size=(4, 3, 5, 2)), random.normal(size=(4, *shape))

    def along(*direction):
        return jax.jvp(lambda x, y: write(x, place, y), (wholes[0], parts[0]), direction)[1]

    right = [by_numpy(write, *pair) for pair in zip(wholes, parts, strict=True)]
    with _settings.own_jax():
        compiled = jax.jit(jax.vmap(along))
        assert_array_equal(compiled(wholes, parts), right)
        assert "scatter" not in compiled.lower(wholes, parts).as_text()
        with jax.disable_jit():  # which takes the form for a GPU
            assert_array_equal(jax.vmap(along)(wholes, parts), right)


def test_without_the_unstable_part_of_jax_the_numbers_are_the_same_and_it_is_said(monkeypatch):
    monkeypatch.setitem(sys.modules, "jax.extend.core", None)
    monkeypatch.setattr(in_place, "_quickest", functools.cache(in_place._quickest.__wrapped__))
    random = np.random.default_rng(0)
    whole, part = random.normal(size=(3, 5, 2)), random.normal(size=(2, 3))
    with _settings.own_jax(), pytest.warns(Notice, match="slower than it could be"):
        found = jax.jvp(lambda x, y: in_place.by_lane(x, PLACES, y), (whole, part), (-whole, -part))
    right = by_numpy(in_place.by_lane, whole, part)
    assert_array_equal(found, [right, -right])
