"""A system's rates and other expressions at a state that is handed in, for a search outside JAX."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from ensemble.dynamics.derivatives import Answer, Shared, numbered
from ensemble.dynamics.evaluation import Inputs, Parameters, split_inputs, values_of
from ensemble.expressions.array_evaluation import unflattened
from ensemble.expressions.array_nodes import size_of
from ensemble.expressions.nodes import Node
from ensemble.model.equations.system import System
from ensemble.numerics.lanes import Scalar, Vector

if TYPE_CHECKING:  # it needs SciPy's sparse matrices, which most questions need not wait for
    from ensemble.dynamics.equilibrium.sparsity import Probe


@dataclass(frozen=True)
class AtState:
    """The start that the inputs give; and at the handed state, the rates, `wanted` and any slopes.

    Each delay has its quantity's present value.
    """

    system: System
    wanted: tuple[Node, ...]
    probe: "Probe | None" = None

    @property
    def label(self) -> str:
        """What it computes, in the user's words."""
        return "the sparse Jacobian" if self.probe else "the rates at a state"

    def columns(self, shared: Shared) -> dict[str, np.ndarray]:
        """The numbers of its columns, by name."""
        states = len(self.system.compartments)
        slopes = len(self.probe.seeds) * size_of(self.probe.terms) if self.probe else 0
        return numbered(
            start=(states,), rates=(states,), wanted=(size_of(self.wanted),), slopes=(slopes,)
        )

    def __call__(self, inputs: Inputs, shared: Shared) -> Answer:
        """The columns for a group of draws."""
        system = self.system
        p, start = split_inputs(system, inputs._replace(start=None))
        y = start
        if inputs.start is not None:
            y = jnp.concatenate([inputs.start, start[len(inputs.start) :]])
        t = jnp.zeros(y.shape[1:])
        parts = [start, values_of(system, [*system.rates, *self.wanted], t=t, y=y, p=p)]
        if self.probe:
            parts.append(self._slopes(self.probe, t=t, y=y, p=p))
        zero = t.astype(int)
        return Answer(value=jnp.concatenate(parts), code=zero[None], cost=zero)

    def _slopes(self, probe: "Probe", t: Scalar, y: Vector, p: Parameters) -> Vector:
        """The slope of each term to the unknowns of each colour."""
        unknowns = jnp.concatenate([y, values_of(self.system, probe.lifted, t=t, y=y, p=p)])

        def terms(unknowns: Vector) -> Vector:
            values = unflattened(unknowns[len(y) :], (node.shape for node in probe.lifted))
            known = dict(zip(probe.lifted, values, strict=True))
            return values_of(self.system, probe.terms, t=t, y=unknowns[: len(y)], p=p, known=known)

        def along(seed: jax.Array) -> Vector:
            direction = jnp.broadcast_to(seed[:, None], unknowns.shape).astype(float)
            _, slopes = jax.jvp(terms, (unknowns,), (direction,))
            return jnp.asarray(slopes)

        return jax.vmap(along)(jnp.asarray(probe.seeds)).reshape(-1, y.shape[1])
