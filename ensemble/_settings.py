"""The settings that our own work runs under. None of them reaches the rest of the process."""

import functools
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from jax import Device

_WIDTH = "xla_cpu_prefer_vector_width"


def compiler_options(device: "Device") -> dict[str, str | int]:
    """The options for XLA, which leaves half of each AVX-512 register unused unless asked."""
    chosen = _WIDTH in os.environ.get("XLA_FLAGS", "")
    return {} if chosen or device.platform != "cpu" else {_WIDTH: 512}


@contextmanager
def own_jax() -> Iterator[None]:
    """float64 and NumPy's rules, for this thread only. A NaN is how a failed draw is marked."""
    import jax

    with (
        jax.enable_x64(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.disable_jit(False),
        jax.transfer_guard("allow"),
    ):
        yield


@functools.cache
def vector_lanes() -> int:
    """How many doubles fill one of the processor's vectors: 8 with AVX-512, and else taken as 4."""
    import numpy as np

    extensions = np.show_config(mode="dicts").get("SIMD Extensions", {})
    names = [*extensions.get("baseline", ()), *extensions.get("found", ())]
    return 8 if any(name.startswith(("AVX512", "X86_V4")) for name in names) else 4


def cores() -> int:
    """The number of threads to solve on."""
    given = os.environ.get("ENSEMBLE_THREADS", "")
    if given.isdigit() and int(given) > 0:
        return int(given)
    if sys.platform == "linux":
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
