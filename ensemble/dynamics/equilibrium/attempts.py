"""The attempts at an equilibrium, in the order of `retries.EQUILIBRIUM`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from ensemble.dynamics import retries, workloads
from ensemble.dynamics.derivatives import Computation, Kernel, Shared
from ensemble.dynamics.equilibrium.kernel import Equilibrium
from ensemble.dynamics.retries import Attempt, ToRest, Trait
from ensemble.dynamics.structure.analysis import Structure
from ensemble.expressions.nodes import Node
from ensemble.model.equations.hidden_states import with_hidden
from ensemble.model.equations.system import System
from ensemble.numerics.linear_algebra import LARGE
from ensemble.status import Code

_MANY = 32  # directions, beyond which the adjoint may be quicker
_PAST_STEPS = 2048  # that are allowed for in a delay's past


class Directions(NamedTuple):
    """The first so many inputs, which a kernel can differentiate by."""

    inputs: int
    needed: bool  # whether anyone has asked for the derivatives


def attempts(
    system: System,
    structure: Structure,
    wanted: Sequence[Node],
    *,
    directions: Directions,
    strict: bool,
    rough: bool,
    holds_counters: bool = False,
) -> list[Attempt]:
    """The attempts at `wanted`. `rough` ones leave out the delays, and never integrate."""
    if rough:
        system = system.undelayed()
    members, totals = structure.whole
    system, wanted = with_hidden(system, wanted, settled=True)
    system = system.with_constants()
    members += tuple(system.rows(system.settable))
    listed = []
    for row in retries.rows_for(
        retries.EQUILIBRIUM, {Trait.NO_EVENTS: not system.events}, strict=strict
    ):
        by_path = row.way == "integration"
        if by_path and rough:
            continue
        compute = Equilibrium(
            system=system,
            members=members,
            wanted=wanted,
            by_path=by_path,
            holds_counters=holds_counters,
        )
        shared = Shared(row.control, totals=totals)
        listed += of_row(row, compute, shared, directions=directions, past_steps=_PAST_STEPS)
    return listed


def of_row(
    row: ToRest,
    compute: Computation,
    shared: Shared,
    *,
    directions: Directions,
    past_steps: int = 0,
) -> list[Attempt]:
    """One attempt; or, for many directions, one by the adjoint and one for where that fails."""
    system = compute.system
    by_path = row.way == "integration"
    # At an isolated equilibrium, the derivatives of a small system cost little. So they are
    # always taken, which saves a compilation when they are asked for later.
    is_small = not system.by_draw and len(system.compartments) <= LARGE
    taken = directions.inputs if directions.needed or (is_small and not by_path) else 0
    workload = workloads.of_our_loop(
        system, directions=taken, implicit=True, through_the_loop=by_path, past_steps=past_steps
    )
    forward = Attempt(Kernel(compute, taken, workload), shared, after=row.after, why=row.why)
    columns = sum(numbers.size for numbers in compute.columns(shared).values())
    if by_path or not system.by_draw or taken <= max(_MANY, columns):
        return [forward]
    return [
        forward._replace(kernel=replace(forward.kernel, adjoint=True)),
        forward._replace(after=(Code.NO_ADJOINT,), why="the adjoint gave them no derivatives"),
    ]
