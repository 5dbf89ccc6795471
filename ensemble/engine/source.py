"""A kernel traced once for one device. Its plain and its optimised code are lowered from that."""

import functools
import re
import threading
import uuid
from collections import Counter
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

import jax
import numpy as np
from jax import Array
from jax.stages import Lowered

from ensemble import _settings
from ensemble.engine import cache, fingerprint
from ensemble.engine.kernel import Compilable, chunked, flat, of_flat

Function = Callable[[Array], dict[str, Array]]
_FUNCTION = re.compile(r"^\s*func\.func \w+ @([^(]+)\(", re.MULTILINE)
_CALL = re.compile(r"\bcall @([^(]+)\(")
_LIBRARY = re.compile(r"custom_call @([^(]+)\(")

# Python traces one kernel at a time in any case. In turn, one compiles while the next is traced.
_TRACING = threading.RLock()


def count_operations(text: str) -> int:
    """The lines of a lowered program, with each function written out wherever it is called."""
    _, *parts = _FUNCTION.split(text)
    bodies = dict(zip(parts[::2], parts[1::2], strict=True))

    @functools.cache
    def size(name: str) -> int:
        calls = Counter(x for x in _CALL.findall(bodies[name]) if x in bodies)
        return bodies[name].count("\n") + sum(n * size(callee) for callee, n in calls.items())

    return size("main")


def _placing(device: jax.Device) -> jax.sharding.Sharding:
    newer = getattr(jax.sharding, "make_single_device_sharding", None)
    return (newer or jax.sharding.SingleDeviceSharding)(device)


def _one_origin() -> AbstractContextManager[object]:
    """Give every operation the same traceback. To note each one's own takes a tenth of the time."""
    try:
        from jax.extend import source_info_util

        return source_info_util.user_context(source_info_util.current().traceback)
    except (ImportError, AttributeError):  # an unstable part of JAX, which only saves time
        return nullcontext()


class Source:
    """Nothing is traced until it is needed, which for saved code is never."""

    def __init__(
        self, kernel: Compilable, device: jax.Device, arguments: tuple[object, ...]
    ) -> None:
        self.kernel = kernel
        self.device = device
        self.options = _settings.compiler_options(device)
        self._folder = cache.private_folder("kernels")
        self._numbers = jax.ShapeDtypeStruct(flat(arguments).shape, np.float64)
        self._function = of_flat(jax.jit(chunked(kernel)), arguments)
        leaves, nesting = jax.tree.flatten(arguments)
        shapes = [(np.shape(x), np.result_type(x).str) for x in leaves]
        self._signature = repr((self.options, str(nesting), shapes))
        self._lock = threading.RLock()
        self._first: Lowered | None = None
        self._text = ""

    def lower(self, wrap: Callable[[Function], Function] | None = None) -> Lowered:
        """A lowering that nobody else holds, so that it may be edited or compiled alongside."""
        with self._lock:
            self.kernel.prepare()
            if self._first is not None and wrap is None:
                lowered = self._first
                self._first = None
                return lowered
            function = wrap(self._function) if wrap else self._function

            def solve(numbers: Array) -> dict[str, Array]:
                return function(numbers)

            if self._folder:
                # Code that comes out of JAX's own cache cannot be saved whole. That cache cannot
                # be turned off for one thread, but it has never seen this name.
                solve.__name__ = f"solve_{uuid.uuid4().hex}"
            place = _placing(self.device)
            with _TRACING, _one_origin():
                return jax.jit(solve, in_shardings=place, out_shardings=place).lower(self._numbers)

    @property
    def text(self) -> str:
        """The plain program, without the line that names it."""
        with self._lock:
            if not self._text:
                self._first = self.lower()
                self._text = self._first.as_text().partition("\n")[2]
            return self._text

    @functools.cached_property
    def operations(self) -> int:
        """The size of the program, which decides how long it takes to compile."""
        return count_operations(self.text)

    @functools.cached_property
    def libraries(self) -> list[str]:
        """The routines outside the program that it calls."""
        return sorted(set(_LIBRARY.findall(self.text)))

    def entry(self, name: str) -> cache.CacheFile | None:
        """Where the code of this name is saved: by the kernel's fingerprint, or else its text."""
        if self._folder is None:
            return None
        identity = fingerprint.of(self.kernel) or fingerprint.of(self.text)
        if identity is None:
            return None
        return cache.CacheFile(self._folder, f"{name} {self._signature} {identity}", self.device)

    def set_up(self, libraries: list[str]) -> None:
        """Make ready what saved code calls. JAX does that only as it lowers a call."""
        if not all(name.startswith("lapack_") for name in libraries):
            self.lower()
        elif libraries:
            _set_up_lapack(self.device)


@functools.cache
def _set_up_lapack(device: jax.Device) -> None:
    """Lowering any call into LAPACK sets up all of it."""
    jax.jit(jax.lax.linalg.lu, in_shardings=_placing(device)).lower(np.eye(2))
