"""The kernel that gives a search its first state, and the rates at any other."""

from collections.abc import Sequence

import numpy as np

from ensemble.dynamics import retries, workloads
from ensemble.dynamics.at_state import AtState
from ensemble.dynamics.derivatives import NOTHING_HANDED, Handed, Kernel, Shared
from ensemble.queries.solving.ways.way import ByKernels


def at_state(
    compute: AtState,
    *,
    wrt: Sequence[int],
    data: Sequence[np.ndarray],
    handed: Handed = NOTHING_HANDED,
) -> ByKernels:
    """The way to its columns, with derivatives to the inputs at `wrt`."""
    workload = workloads.of_our_loop(compute.system, directions=len(wrt), implicit=False)
    kernel = Kernel(compute, len(wrt), workload).in_one_lane()
    unused = retries.SPARSE_EQUILIBRIUM[0].control  # it takes no steps
    shared = Shared(unused, chosen=np.array(wrt) if wrt else None)
    attempt = retries.Attempt(kernel, shared, after=(), why="")
    return ByKernels([attempt], wrt=wrt, data=data, handed=handed)
