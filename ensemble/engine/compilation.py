"""A kernel as an executable for chunks of a fixed size, compiled once."""

import math
import threading
import time
from collections import OrderedDict
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.stages import Lowered

from ensemble import _settings
from ensemble.engine import cache, client, fingerprint, fusion
from ensemble.engine.cache import Program
from ensemble.engine.devices import Hardware

Arrays = dict[str, np.ndarray]
Options = dict[str, Any]
_CPU_CHUNK = 512
_WIDEST = 2**16
_KEPT = 64


class Kernel(Protocol):
    """A hashable function from [input, lane] to arrays that end in a lane axis."""

    @property
    def lanes(self) -> int:
        """How many draws go side by side on a CPU."""

    @property
    def footprint(self) -> int:
        """Roughly how many numbers it holds for each draw."""

    @property
    def fuses(self) -> bool:
        """Whether to compile it as one piece of CPU code, where that can be done."""

    def prepare(self) -> None:
        """Import whatever only tracing it needs."""

    def __call__(self, rows: Array, shared: Any) -> dict[str, Array]:
        """The results for a group of draws, by name."""


def _placing(device: jax.Device) -> jax.sharding.Sharding:
    newer = getattr(jax.sharding, "make_single_device_sharding", None)
    return (newer or jax.sharding.SingleDeviceSharding)(device)


def layout(kernel: Kernel, hardware: Hardware, results: int) -> tuple[int, int]:
    """Groups in a chunk and lanes in a group, for a kernel that gives `results` numbers a draw."""
    if hardware.wide:
        fits = hardware.memory // (8 * (kernel.footprint + 2 * results))
        return 1, int(np.clip(2 ** (max(fits, 1).bit_length() - 1), 8, _WIDEST))
    draws = min(_CPU_CHUNK, 2**18 // results, 2**23 // kernel.footprint)
    return max(1, draws // kernel.lanes), kernel.lanes


def chunked(kernel: Kernel) -> Callable[[Array, Array, object], dict[str, Array]]:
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


def _compile(kernel: Kernel, device: jax.Device, arguments: tuple[object, ...]) -> Program:
    """The kernel's code. It is saved by its fingerprint or, if it has none, by its traced text."""
    options = _settings.compiler_options(device)
    leaves, nesting = jax.tree.flatten(arguments)
    about = repr((options, str(nesting), [(np.shape(x), np.result_type(x).str) for x in leaves]))
    own = fingerprint.of(kernel)

    place = _placing(device)

    def lower(function: Callable[[Array], object]) -> Lowered:
        return jax.jit(function, in_shardings=place, out_shardings=place).lower(flat(arguments))

    def build(lowered: Lowered, more: Options, rolled: bool = False) -> Program:
        def make() -> Program:
            every: Options = {**options, **more}
            if rolled:
                with suppress(Exception):
                    return client.compile_rolled(lowered, every, device)
            return lowered.compile(every)

        return (
            make() if own else cache.compiled(f"{about} {more} {lowered.as_text()}", device, make)
        )

    def fresh() -> Program:
        kernel.prepare()
        inner = of_flat(jax.jit(chunked(kernel)), arguments)
        if device.platform != "cpu":
            return build(lower(inner), {})
        # Another release of JAX may refuse any of these, which costs only speed.
        if kernel.fuses and fusion.is_safe((whole := lower(fusion.fused(inner))).as_text()):
            with suppress(Exception):
                from ensemble.engine import rewriting  # a saved kernel need not wait for MLIR

                rewriting.rewrite(whole.compiler_ir())
                return build(whole, fusion.OPTIONS, rolled=True)
            with suppress(jax.errors.JaxRuntimeError):  # anew, since a rewrite edits in place
                return build(lower(fusion.fused(inner)), fusion.OPTIONS)
        with suppress(jax.errors.JaxRuntimeError):
            return build(lower(inner), fusion.UNFUSED)
        return build(lower(inner), {})

    return cache.compiled(f"{about} {own}", device, fresh) if own else fresh()


class Executable:
    """A kernel for chunks of `groups` times `lanes` draws, compiled for each device when needed."""

    def __init__(self, kernel: Kernel, groups: int, lanes: int) -> None:
        self.kernel, self.groups, self.lanes = kernel, groups, lanes
        self.size = groups * lanes
        self._compiled: dict[jax.Device, Program] = {}
        self._lock, self._pace = threading.Lock(), math.inf

    def seconds(self, count: int) -> float:
        """How long this many draws would take, at the pace of the last call."""
        return self._pace * -(-count // self.lanes)

    def __call__(self, rows: np.ndarray, shared: object, device: jax.Device) -> Arrays:
        """Results for up to `size` rows, with the draws along the first axis."""
        padded = rows[np.minimum(np.arange(self.size), len(rows) - 1)]
        groups = padded.reshape(self.groups, self.lanes, -1).swapaxes(1, 2).copy()
        arguments = groups, np.int64(-(-len(rows) // self.lanes)), shared
        with _settings.own_jax():
            compiled, start = self._for(device, arguments), time.perf_counter()
            results = {key: np.asarray(x) for key, x in compiled(flat(arguments)).items()}
        self._pace = (time.perf_counter() - start) / arguments[1]
        return {key: x.reshape(self.size, *x.shape[2:])[: len(rows)] for key, x in results.items()}

    def _for(self, device: jax.Device, arguments: tuple[object, ...]) -> Program:
        with self._lock:
            if device not in self._compiled:
                self._compiled[device] = _compile(self.kernel, device, arguments)
            return self._compiled[device]


_executables: OrderedDict[object, Executable] = OrderedDict()
_guard = threading.Lock()


def executable(kernel: Kernel, shared: object, hardware: Hardware, results: int) -> Executable:
    """The kernel's executable for this hardware. The latest are kept."""
    shape = layout(kernel, hardware, results)
    key = kernel, shape, tuple(np.shape(x) for x in jax.tree.leaves(shared))
    with _guard:
        found = _executables.setdefault(key, Executable(kernel, *shape))
        _executables.move_to_end(key)
        if len(_executables) > _KEPT:
            _executables.popitem(last=False)
    return found
