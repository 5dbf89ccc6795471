"""How much work a draw is, from the size of its system."""

from dataclasses import replace

from ensemble.dynamics.derivatives import CARRIED
from ensemble.expressions.array_nodes import size_of
from ensemble.model.equations.system import System
from ensemble.numerics.linear_algebra import LARGE
from ensemble.numerics.solvers import choice
from ensemble.numerics.solvers.explicit import Explicit
from ensemble.numerics.solvers.interface import LaneSolver
from ensemble.numerics.solvers.stable6 import Stable6
from ensemble.workload import Workload

_EXPLICIT_VECTORS = 4  # of the states, that a step keeps in use; an implicit one has a matrix
_LONG_RATES = 250  # nodes, beyond which a copy for each stage is slow to compile
_COPIES = 10  # of what a step touches, that a solver holds in its stages and its interpolant


def suited(solver: LaneSolver, system: System) -> LaneSolver:
    """The solver, in the form that suits the length of the system's rates."""
    if isinstance(solver, Explicit) and system.strata and _has_long_rates(system):
        return replace(solver, rolled=True)
    return solver


def _has_long_rates(system: System) -> bool:
    return len(system.nodes(system.rates)) > _LONG_RATES


def is_small(system: System) -> bool:
    """Whether its states are few and its rates short, so that many stages soon compile."""
    return len(system.compartments) <= LARGE and not _has_long_rates(system)


def is_borrowed(solver: LaneSolver) -> bool:
    """Whether the solver is one of diffrax's."""
    return type(solver) not in choice.SOLVERS.values()


def multiplications(rows: int, directions: int) -> int:
    """The multiplications in one draw's implicit step, if diffrax gives it to LAPACK."""
    return rows**2 * (rows + directions)


def of_our_loop(
    system: System,
    *,
    directions: int,
    implicit: bool,
    solver: LaneSolver | None = None,
    through_the_loop: bool = True,
    past_steps: int = 0,
) -> Workload:
    """The work of a kernel that takes steps by `solver`, or by one of our own.

    Derivatives go `through_the_loop`, or else round it by the implicit function theorem.
    A delay keeps so many `past_steps`.
    """
    states = len(system.compartments)
    carried = min(directions, CARRIED)
    has_large_matrix = implicit and states > LARGE
    in_each_step = states * (states if implicit else _EXPLICIT_VECTORS)
    if through_the_loop and not has_large_matrix:
        in_each_step *= 1 + carried
    past = past_steps * size_of(system.delays) * (1 + carried)
    borrowed = solver is not None and is_borrowed(solver)
    uses_lapack = solver is not None and borrowed and solver.is_implicit and states <= LARGE
    held = _COPIES * (in_each_step + past + states * carried)
    return Workload(
        loop="borrowed" if borrowed else "own",
        states=states,
        footprint=held + len(system.inputs) * (1 + carried),
        in_each_step=in_each_step,
        is_large=states > LARGE,
        differentiates=directions > 0,
        has_long_chains=isinstance(solver, Stable6),  # in the sums of its many stages
        has_stage_loop=isinstance(solver, Explicit) and solver.rolled,
        needs_diffrax=borrowed,
        lapack_work=multiplications(states, carried) if uses_lapack else 0,
        # Each lane would read its past at another place, and LAPACK takes one matrix at a time.
        alone=past > 0 or has_large_matrix,
    )
