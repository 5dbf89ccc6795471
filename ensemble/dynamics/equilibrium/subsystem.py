"""Some of a system's states, which settle together while the others are held at 0."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ensemble.arrays import Value
from ensemble.dynamics.evaluation import Parameters, values_of
from ensemble.expressions.nodes import Node
from ensemble.model.equations.system import System
from ensemble.numerics import lanes, linear_algebra, stability
from ensemble.numerics.lanes import Matrix, Scalar, Vector

_LARGEST_SHARE = 10  # of a state in the pull towards a total
_SHORTEST_DELAY = 1e-4  # of the fastest time scale: stability is judged with no shorter one


class Subsystem(NamedTuple):
    """Rows of the state vector, in rising order."""

    members: tuple[int, ...]
    conservation: Array | np.ndarray | None  # the projection on any totals that they conserve


class SteadyState(NamedTuple):
    """An equilibrium, or the reason that there is none."""

    y: Vector  # every state
    code: Scalar
    cost: Scalar  # solver steps
    most: Vector  # each state's largest size on the way there


class SubsystemRates:
    """The rates of a subsystem, as a function of x, the vector of its members.

    Where a total is conserved, there is an equilibrium for every size of it, and the Jacobian is
    singular. A pull towards the start's totals leaves only the equilibrium that has those totals.
    """

    def __init__(self, system: System, part: Subsystem, p: Parameters, y0: Vector) -> None:
        self.system = system.with_empty_groups
        self.part = part
        self.p = list(p)
        self.start = lanes.take(y0, part.members)
        self.zero = jnp.zeros(y0.shape[1:])
        members = np.array(part.members, int)
        # For each state, its rows of x, and which of its elements those are.
        self._layout: dict[str, tuple[slice, list[int]]] = {}
        for name, span in system.spans.items():
            first, last = np.searchsorted(members, [span.start, span.stop])
            elements = (members[first:last] - span.start).tolist()
            self._layout[name] = (slice(first, last), elements)
        present = [name for name, (_, elements) in self._layout.items() if elements]
        self.wanted = [system.rates[system.states.index(name)] for name in present]
        self._rows_of_wanted = np.searchsorted(system.rows(present), members).tolist()

    def states(self, x: Vector) -> list[Value]:
        """A value for each state, with the members at x and the others at 0."""
        states: list[Value] = []
        for name, (rows, elements) in self._layout.items():
            shape = (*self.system.strata.dims(name), *self.zero.shape)
            size = len(self.system.spans[name])
            if not elements:
                states.append(jnp.zeros(shape))
            elif len(elements) == size:
                states.append(x[rows].reshape(shape))
            else:
                states.append(lanes.embed(x[rows], elements, size).reshape(shape))
        return states

    def vector(self, x: Vector) -> Vector:
        """The whole state vector, with the members at x and the others at 0."""
        return lanes.embed(x, self.part.members, len(self.system.compartments))

    def rates(self, x: Vector, pull: Scalar | None = None, lagged: Vector | None = None) -> Vector:
        """The members' rates, with any pull of this strength towards the conserved totals."""
        rates = values_of(
            self.system, self.wanted, t=self.zero, y=self.states(x), p=self.p, lagged=lagged
        )
        if len(rates) > len(x):  # only some elements of an array are members
            rates = lanes.take(rates, self._rows_of_wanted)
        if pull is None or self.part.conservation is None:
            return rates
        return rates - pull * self.shares(x) * self.excess(x)

    def excess(self, x: Vector) -> Vector:
        """The part of x - start that changes the conserved totals."""
        assert self.part.conservation is not None
        return linear_algebra.apply(self.part.conservation[:, :, None], x - self.start)

    def shares(self, x: Vector) -> Vector:
        """Each state's part in the pull. Were they equal, rounding would swamp the smallest."""
        assert self.part.conservation is not None
        weights = jnp.abs(self.part.conservation)[:, :, None]
        total = linear_algebra.apply(weights, jnp.abs(self.start))
        share = jnp.where(total > 0, jnp.abs(x) / total, 1)
        return jnp.minimum(lax.stop_gradient(share), _LARGEST_SHARE)

    def linearised(self, x: Vector, pull: Scalar | None = None) -> Matrix:
        """The matrix whose eigenvalues decide the stability of the equilibrium x."""
        system = self.system
        if not system.delays:
            return linear_algebra.jacobian(lambda x: self.rates(x, pull), x)[1]

        def at(x: Vector, wanted: Sequence[Node], lagged: Vector | None = None) -> Vector:
            return values_of(system, wanted, t=self.zero, y=self.states(x), p=self.p, lagged=lagged)

        # The slopes of the delayed quantities and of the rates, to x and to what the delays give.
        lagged = at(x, system.delayed)
        _, reads = linear_algebra.jacobian(lambda x: at(x, system.delayed, lagged), x)
        _, inner = linear_algebra.jacobian(lambda lagged: at(x, system.delayed, lagged), lagged)
        _, now = linear_algebra.jacobian(lambda x: self.rates(x, pull, lagged), x)
        _, gains = linear_algebra.jacobian(lambda lagged: self.rates(x, pull, lagged), lagged)
        lengths = jnp.maximum(at(x, system.lags), _SHORTEST_DELAY / stability.fastest(now))
        return stability.generator(now=now, gains=gains, reads=reads, inner=inner, lengths=lengths)


def without_derivatives(
    system: System, part: Subsystem, p: Parameters, y0: Vector
) -> SubsystemRates:
    """The subsystem's rates, through which no derivative to the inputs passes."""
    p, y0 = lax.stop_gradient((list(p), y0))
    return SubsystemRates(system, part, p=p, y0=y0)
