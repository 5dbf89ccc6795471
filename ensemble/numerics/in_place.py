"""Writing part of an array within a loop, in the form that is quick on a CPU.

With derivatives in several directions, JAX's own update becomes a scatter. XLA makes a slow loop of
that, and cannot fuse the loop around it.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ensemble.errors import notify
from ensemble.numerics.lanes import Scalar, Vector

_Write = Callable[..., Array]


def at_index(whole: Array, index: Array, part: Array) -> Array:
    """`whole` with `part` at this index of its first axis, which is the same in every lane."""
    return _quickest(_at_index, on_a_cpu=_at_index)(whole, index, part)


def by_lane(whole: Array, places: Scalar, part: Vector) -> Array:
    """`whole`, as [lane, place, row], with each lane's rows of `part` at that lane's own place."""
    return _quickest(_all_lanes_at_once, on_a_cpu=_lane_after_lane)(whole, places, part)


# Each of these three also takes `whole` and `part` with leading axes, which are the directions.
def _at_index(whole: Array, index: Array, part: Array, leading: int = 0) -> Array:
    return lax.dynamic_update_index_in_dim(
        whole, part, index, axis=leading, allow_negative_indices=False
    )


def _all_lanes_at_once(whole: Array, places: Scalar, part: Array, leading: int = 0) -> Array:
    each = np.arange(len(places))
    rows = jnp.swapaxes(part, -1, -2)
    return jnp.asarray(whole).at[..., each, places, :].set(rows, unique_indices=True)


def _lane_after_lane(whole: Array, places: Scalar, part: Array, leading: int = 0) -> Array:
    def write(lane: Array, whole: Array) -> Array:
        of_lane = functools.partial(
            lax.dynamic_index_in_dim, index=lane, keepdims=False, allow_negative_indices=False
        )
        rows = of_lane(part, axis=leading + 1)[..., None, None, :]
        corner: list[Array | int] = [0] * leading
        corner += [lane, of_lane(places), 0]
        return lax.dynamic_update_slice(whole, rows, corner, allow_negative_indices=False)

    return lax.fori_loop(0, len(places), write, whole)


@functools.cache
def _quickest(anywhere: _Write, on_a_cpu: _Write) -> _Write:
    """The write as an operation of our own, or else as JAX's, which gives the same numbers."""
    try:
        return _own_operation(anywhere, on_a_cpu)
    except (ImportError, AttributeError, TypeError):  # an unstable part of JAX
        notify(
            "This is slower than it could be, with the same numbers: "
            f"JAX {jax.__version__} would not take our way of saving values."
        )
        return anywhere


def _own_operation(anywhere: _Write, on_a_cpu: _Write) -> _Write:
    """An operation on a whole, a place in it and a part. Its derivatives are written alike."""
    from jax.extend.core import Primitive
    from jax.interpreters import ad, batching, mlir

    write = Primitive(anywhere.__name__)

    def with_derivatives(
        primals: Sequence[Array], tangents: Sequence[Array], leading: int = 0
    ) -> tuple[Array, Array]:
        whole, part = ad.instantiate_zeros(tangents[0]), ad.instantiate_zeros(tangents[2])
        value = write.bind(*primals, leading=leading)
        return value, write.bind(whole, primals[1], part, leading=leading)

    def in_each_direction(
        given: Sequence[Array], axes: Sequence[int | None], leading: int = 0
    ) -> tuple[Array, int]:
        if axes[1] is not None:  # each has a place of its own
            return jax.vmap(functools.partial(anywhere, leading=leading), tuple(axes))(*given), 0
        count = next(x.shape[axis] for x, axis in zip(given, axes, strict=True) if axis is not None)
        whole, part = (batching.bdim_at_front(given[k], axes[k], count) for k in (0, 2))
        return write.bind(whole, given[1], part, leading=leading + 1), 0

    write.def_impl(anywhere)
    write.def_abstract_eval(lambda whole, place, part, leading=0: whole)
    ad.primitive_jvps[write] = with_derivatives
    batching.primitive_batchers[write] = in_each_direction
    mlir.register_lowering(write, mlir.lower_fun(anywhere, multiple_results=False))
    mlir.register_lowering(write, mlir.lower_fun(on_a_cpu, multiple_results=False), platform="cpu")
    return write.bind
