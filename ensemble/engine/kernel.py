"""What the engine asks of a kernel, and the kernel as a function of one chunk of draws."""

from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ensemble.engine.devices import Hardware

Arrays = dict[str, np.ndarray]
_CPU_CHUNK = 512
_WIDEST = 2**16


class Compilable(Protocol):
    """A hashable function from [input, lane] to arrays that end in a lane axis."""

    @property
    def label(self) -> str:
        """What it computes, in the user's words."""

    @property
    def lanes(self) -> int:
        """How many draws go side by side on a CPU."""

    @property
    def footprint(self) -> int:
        """Roughly how many numbers it holds for each draw."""

    def prepare(self) -> None:
        """Import whatever only tracing it needs."""

    def __call__(self, rows: Array, shared: Any) -> dict[str, Array]:
        """The results for a group of draws, by name. `value`, `code` and `cost` are among them."""

    def disagreement(
        self, found: Arrays, rows: np.ndarray, shared: Any, plainly: Callable[[float, Any], Arrays]
    ) -> str:
        """How `found` differs from the plain answer for these rows, or "" if it does not.

        `plainly` takes a factor on the rows, and `shared`.
        """


def layout(kernel: Compilable, hardware: Hardware, results: int) -> tuple[int, int]:
    """Groups in a chunk and lanes in a group, for a kernel that gives `results` numbers a draw."""
    if hardware.wide:
        fits = hardware.memory // (8 * (kernel.footprint + 2 * results))
        return 1, int(np.clip(2 ** (max(fits, 1).bit_length() - 1), 8, _WIDEST))
    draws = min(_CPU_CHUNK, 2**18 // results, 2**23 // kernel.footprint)
    return max(1, draws // kernel.lanes), kernel.lanes


def chunked(kernel: Compilable) -> Callable[[Array, Array, object], dict[str, Array]]:
    """The kernel over the first `count` groups of [group, input, lane], giving [group, lane, ...].

    `count` is data, so one executable serves a single draw and a full chunk.
    """

    def solve_chunk(groups: Array, count: Array, shared: object) -> dict[str, Array]:
        @jax.jit  # so that it is traced once, for its shapes and for the loop
        def one(inputs: Array) -> dict[str, Array]:
            return {k: jnp.moveaxis(x, -1, 0) for k, x in kernel(inputs, shared).items()}

        def fill(i: Array, results: dict[str, Array]) -> dict[str, Array]:
            found = one(lax.dynamic_index_in_dim(groups, i, keepdims=False))
            return {k: lax.dynamic_update_index_in_dim(results[k], found[k], i, 0) for k in found}

        shapes = one.eval_shape(jax.ShapeDtypeStruct(groups.shape[1:], groups.dtype))
        blank = {k: jnp.zeros((len(groups), *x.shape), x.dtype) for k, x in shapes.items()}
        return lax.fori_loop(0, count, fill, blank)

    return solve_chunk


def flat(arguments: tuple[object, ...]) -> np.ndarray:
    """All the arguments' numbers as one array of doubles, which goes to a device in one piece."""
    return np.concatenate([np.ravel(x) for x in jax.tree.leaves(arguments)], dtype=float)


def of_flat(
    function: Callable[..., dict[str, Array]], like: tuple[object, ...]
) -> Callable[[Array], dict[str, Array]]:
    """The function, taking `flat` of arguments with the shapes and types of those in `like`."""
    leaves, nesting = jax.tree.flatten(like)

    def unpacked(numbers: Array) -> dict[str, Array]:
        parts = zip(jnp.split(numbers, np.cumsum([*map(np.size, leaves)])), leaves, strict=False)
        own = [part.reshape(np.shape(x)).astype(np.result_type(x)) for part, x in parts]
        return function(*jax.tree.unflatten(nesting, own))

    return unpacked
