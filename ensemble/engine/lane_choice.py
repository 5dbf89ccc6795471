"""How many draws go side by side on a CPU."""

from ensemble import _settings
from ensemble.workload import Workload

# More lanes pay less for each loop, but outgrow the nearest cache. Each table pairs the most
# numbers that a step may touch with what then fits.
_VECTORS_FOR_OWN = (16, 8), (32, 4), (64, 2)  # and beyond, one vector
_LANES_FOR_BORROWED = (16, 64), (1_000, 32), (4_000, 16)  # more, since each loop costs more
_FEW_LANES = 8
_VECTORS_FOR_CHAINS = 4  # whose operations take turns, so that none waits for the one before

# For a large model, the most states that suit so many lanes.
_STATES_FOR_8, _STATES_FOR_32 = 500, 800
_MOST_WITH_DERIVATIVES = 8_000  # numbers in a step, beyond which a large model has one lane
# Multiplications in a call to LAPACK: half of those at which JAX shares it out among the threads
# that run our kernels, and may then hang.
_UNSHARED = 100_000


def lanes_for(work: Workload) -> int:
    """The lanes in a group."""
    if work.alone:
        return 1
    lanes = _for_large(work) if work.is_large else _for_small(work)
    return lanes if lanes * work.lapack_work < _UNSHARED else 1


def vectors_at_once(work: Workload) -> int | None:
    """The vectors that each pass of a loop must take, or None if the compiler is to choose."""
    if work.has_long_chains and not (work.alone or work.is_large or work.differentiates):
        return _VECTORS_FOR_CHAINS
    return None


def _for_small(work: Workload) -> int:
    if vectors := vectors_at_once(work):
        return vectors * _settings.vector_lanes()
    if work.loop == "own":
        vectors = _first_that_fits(_VECTORS_FOR_OWN, work.in_each_step, otherwise=1)
        return vectors * _settings.vector_lanes()
    if work.loop == "borrowed":
        return _first_that_fits(_LANES_FOR_BORROWED, work.in_each_step, otherwise=_FEW_LANES)
    return _FEW_LANES


def _for_large(work: Workload) -> int:
    if work.loop == "nested":
        return 1
    if work.differentiates and work.in_each_step > _MOST_WITH_DERIVATIVES:
        return 1
    if work.loop == "own" and not work.differentiates and work.states <= _STATES_FOR_8:
        return 8
    return 32 if work.states <= _STATES_FOR_32 else 16


def _first_that_fits(table: tuple[tuple[int, int], ...], numbers: int, otherwise: int) -> int:
    return next((choice for most, choice in table if numbers <= most), otherwise)
