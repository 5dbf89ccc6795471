"""What the engine asks of a kernel, and the kernel as a function of one chunk of draws."""

from collections.abc import Callable, Collection, Sequence
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ensemble.engine.devices import Hardware
from ensemble.engine.lane_choice import lanes_for
from ensemble.workload import Workload

Arrays = dict[str, np.ndarray]
# A chunk on a CPU holds at most so many draws, results, and numbers while it is solved.
_CHUNK_DRAWS, _CHUNK_RESULTS, _CHUNK_NUMBERS = 512, 2**18, 2**23
_NARROWEST, _WIDEST = 8, 2**16  # lanes on a GPU


class Compilable(Protocol):
    """A hashable function from [input, lane] to arrays that end in a lane axis."""

    @property
    def label(self) -> str:
        """What it computes, in the user's words."""

    @property
    def workload(self) -> Workload:
        """The size of one draw's work."""

    def prepare(self) -> None:
        """Import whatever only tracing it needs."""

    def compact(self) -> "Compilable":
        """The same function in the form that compiles soonest, however slowly that runs."""

    def __call__(self, rows: Array, shared: Any) -> dict[str, Array]:
        """The results for a group of draws, by name. `value`, `code` and `cost` are among them."""

    def disagreement(
        self, fast: Arrays, rows: np.ndarray, shared: Any, plainly: Callable[[float, Any], Arrays]
    ) -> str:
        """How `fast` differs from the plain answer for these rows, or "" if it does not.

        `plainly` takes a factor on the rows, and `shared`.
        """

    def trials(self, shared: Any) -> Sequence[Any]:
        """The settings at which two compilations are compared, until they agree at one."""


Which = TypeVar("Which", bound=Compilable)


class Try(Protocol):
    """A kernel with its settings, and the draws that it is for."""

    @property
    def kernel(self) -> Compilable:
        """What is run."""

    @property
    def shared(self) -> object:
        """What the kernel takes beside the draws."""

    @property
    def after(self) -> Collection[int]:
        """It takes the draws that the attempts before it left with one of these codes."""

    @property
    def why(self) -> str:
        """Why those are solved again, in the user's words."""


class OnlyTry(NamedTuple, Generic[Which]):
    """A kernel that takes all the draws, and has no other to fall back on."""

    kernel: Which
    shared: object
    after: tuple[int, ...] = ()
    why: str = ""


def layout(kernel: Compilable, hardware: Hardware, results: int) -> tuple[int, int]:
    """Groups in a chunk and lanes in a group, for a kernel that gives `results` numbers a draw."""
    footprint = kernel.workload.footprint
    if kernel.workload.one_draw:
        return 1, 1
    if hardware.wide:
        fits = max(1, hardware.memory // (8 * (footprint + 2 * results)))  # 8 bytes a number
        power_of_two = 2 ** (fits.bit_length() - 1)
        return 1, int(np.clip(power_of_two, _NARROWEST, _WIDEST))
    lanes = lanes_for(kernel.workload)
    draws = min(_CHUNK_DRAWS, _CHUNK_RESULTS // results, _CHUNK_NUMBERS // footprint)
    return max(1, draws // lanes), lanes


def chunked(kernel: Compilable) -> Callable[[Array, Array, object], dict[str, Array]]:
    """The kernel over the first `count` groups of [group, input, lane], giving [group, lane, ...].

    `count` is data, so one executable serves a single draw and a full chunk.
    """

    def solve_chunk(groups: Array, count: Array, shared: object) -> dict[str, Array]:
        @jax.jit  # so that it is traced once, for its shapes and for the loop
        def one(inputs: Array) -> dict[str, Array]:
            return {k: jnp.moveaxis(x, -1, 0) for k, x in kernel(inputs, shared).items()}

        def fill(i: Array, results: dict[str, Array]) -> dict[str, Array]:
            group = one(lax.dynamic_index_in_dim(groups, i, keepdims=False))
            return {k: lax.dynamic_update_index_in_dim(results[k], group[k], i, 0) for k in group}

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
        restored = [part.reshape(np.shape(x)).astype(np.result_type(x)) for part, x in parts]
        return function(*jax.tree.unflatten(nesting, restored))

    return unpacked
