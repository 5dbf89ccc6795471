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
    """The rates of a subsystem. A pull towards its conserved totals makes equilibria isolated."""

    def __init__(self, system: System, part: Subsystem, p: Parameters, y0: Vector) -> None:
        self.system, self.part, self.p = system.with_empty_groups, part, list(p)
        self.start, self.zero = lanes.take(y0, part.members), jnp.zeros(y0.shape[1:])
        members = np.array(part.members, int)
        # For each state, the rows of x that it has, and its own rows that they are.
        self._own = {}
        for name, span in system.spans.items():
            first, last = np.searchsorted(members, [span.start, span.stop])
            self._own[name] = slice(first, last), (members[first:last] - span.start).tolist()
        present = [name for name, (_, rows) in self._own.items() if rows]
        self.wanted = [system.rates[system.states.index(name)] for name in present]
        self._rows = np.searchsorted(system.rows(present), members).tolist()

    def states(self, x: Vector) -> list[Value]:
        """A value for each state, with the members at x and the others at 0."""
        found: list[Value] = []
        for name, (own, rows) in self._own.items():
            shape = (*self.system.strata.dims(name), *self.zero.shape)
            if not rows:
                found.append(jnp.zeros(shape))
            else:
                size = len(self.system.spans[name])
                found.append(
                    (x[own] if len(rows) == size else lanes.embed(x[own], rows, size)).reshape(
                        shape
                    )
                )
        return found

    def vector(self, x: Vector) -> Vector:
        """The whole state vector, with the members at x and the others at 0."""
        return lanes.embed(x, self.part.members, len(self.system.compartments))

    def rates(self, x: Vector, pull: Scalar | None = None, lagged: Vector | None = None) -> Vector:
        """The members' rates, with any pull of this strength towards the conserved totals."""
        rates = values_of(self.system, self.wanted, self.zero, self.states(x), self.p, lagged)
        rates = lanes.take(rates, self._rows) if len(rates) > len(x) else rates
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
        return jnp.minimum(lax.stop_gradient(share), 10)

    def linearised(self, x: Vector, pull: Scalar | None = None) -> Matrix:
        """The matrix whose eigenvalues decide the stability of the equilibrium x."""
        system = self.system
        if not system.delays:
            return linear_algebra.jacobian(lambda x: self.rates(x, pull), x)[1]

        def at(x: Vector, wanted: Sequence[Node]) -> Vector:
            return values_of(system, wanted, self.zero, self.states(x), self.p)

        lagged, reads = linear_algebra.jacobian(lambda x: at(x, system.delayed), x)
        now = linear_algebra.jacobian(lambda x: self.rates(x, pull, lagged), x)[1]
        gains = linear_algebra.jacobian(lambda lagged: self.rates(x, pull, lagged), lagged)[1]
        lengths = jnp.maximum(at(x, system.lags), 1e-4 / stability.fastest(now))
        return stability.generator(now, gains, reads, lengths)
