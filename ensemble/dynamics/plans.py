"""For each family of outputs, the kernels to try in turn: the quick one first."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ensemble.dynamics import solvers
from ensemble.dynamics.control import Control
from ensemble.dynamics.equilibrium import Equilibrium
from ensemble.dynamics.kernel import Kernel
from ensemble.dynamics.reproduction import Reproduction
from ensemble.dynamics.structure import Structure
from ensemble.dynamics.trajectory import Trajectory
from ensemble.model.system import System
from ensemble.status import Code

_UNSETTLED = (Code.NO_EQUILIBRIUM, Code.UNSTABLE, Code.NEGATIVE, Code.NO_DISEASE_FREE)
_BROKEN = (Code.TOO_MANY_STEPS, Code.NOT_FINITE, Code.HISTORY_FULL)


class Attempt(NamedTuple):
    kernel: Kernel
    shared: Any
    after: tuple[Code, ...] = ()  # it is tried on the draws left with one of these


def _rules(rtol: float, depth: float, allowance: float, budget: float = 0) -> Control:
    return Control(*np.array([rtol, np.nan, depth, allowance, budget]))


# On the way to an isolated equilibrium, the path only has to end in the right basin.
QUICK = _rules(1e-3, 1e-3, 300)
DEEP = _rules(1e-3, 1e-30, 10_000)  # through the troughs between recurring outbreaks
CAREFUL = _rules(1e-6, 1e-30, 5_000)
EXACT = _rules(1e-9, 1e-14, 50_000)
DAMPED = _rules(0.3, 1e-3, 2_000)  # steps so long that they spiral into an unstable focus


def _kernel(compute: Any, directions: int, implicit: bool, looped: bool = True) -> Kernel:
    """`looped`: the derivatives go through the solver's loop, and not round it."""
    n = len(compute.system.states)
    working = n * (n if implicit else 4) * (1 + directions * looped)
    width = 32 if working <= 600 else 16 if working <= 2_000 else 8
    if compute.system.delays and not isinstance(compute, Reproduction):
        slots = getattr(compute, "slots", 2048)
        width, working = 1, working + slots * len(compute.system.delays) * (1 + directions)
    return Kernel(compute, directions, width, 10 * (working + n * directions))


def trajectory(
    system: System,
    sampled: Sequence[str],
    spanned: Sequence[str],
    times: np.ndarray,
    directions: int,
    solver: Any,
    rtol: float,
    atol: float | None,
) -> list[Attempt]:
    chosen = solvers.choose(solver, rtol)
    first = Trajectory(system, chosen, tuple(sampled), tuple(spanned))
    quick = _kernel(first, directions, not isinstance(chosen, solvers.Tsit5))
    stiff = _kernel(replace(first, solver=solvers.Rodas4(), slots=4096), directions, True)

    def shared(*rules: float) -> tuple[Control, np.ndarray]:
        return _rules(rtol, *rules)._replace(atol=np.float64(atol or np.nan)), times

    # An explicit solver that falls far behind this pace has met a stiff draw.
    pace = (1_000, 20_000) if isinstance(chosen, solvers.Tsit5) else (100_000, 1_000_000)
    return [
        Attempt(quick, shared(1e-60, *pace)),
        Attempt(stiff, shared(1e-60, 20_000, 500_000), _BROKEN),
        Attempt(stiff, shared(1e-10, 100_000, 1_000_000), _BROKEN),  # rounding may set a floor
    ]


def equilibrium(
    system: System, structure: Structure, names: Sequence[str], directions: int, needed: bool
) -> list[Attempt]:
    """The quick kernel always differentiates: it costs little, and saves a compilation."""
    compute = Equilibrium(system, structure, tuple(names))
    quick = _kernel(compute, directions, True, looped=False)
    slow = _kernel(replace(compute, by_path=True), directions * needed, True)
    return [
        Attempt(quick, QUICK),
        Attempt(quick, DEEP, _UNSETTLED),
        Attempt(quick, CAREFUL, _UNSETTLED),
        Attempt(slow, EXACT, (*_UNSETTLED, Code.NEVER_SETTLES)),
    ]


def reproduction(
    system: System,
    structure: Structure,
    numbers: Sequence[tuple[str, str]],
    directions: int,
    needed: bool,
    explain: bool = False,
) -> list[Attempt]:
    compute = Reproduction(system, structure, tuple(numbers), explain)
    quick = _kernel(compute, directions, True, looped=False)
    slow = _kernel(replace(compute, by_path=True), directions * needed, True)
    return [
        Attempt(quick, (QUICK, np.False_)),
        Attempt(quick, (CAREFUL, np.False_), _UNSETTLED),
        Attempt(slow, (EXACT, np.False_), _UNSETTLED),
        Attempt(quick, (DAMPED, np.True_), _UNSETTLED),
    ]
