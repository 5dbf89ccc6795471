"""Triggers such as `I == cap`, whose two sides a run may step past without their being equal."""

import jax.numpy as jnp

from ensemble.arrays import Value
from ensemble.dynamics.chance.motion import Motion, Walk
from ensemble.dynamics.evaluation import values_of
from ensemble.dynamics.timetable import Timetable
from ensemble.expressions.array_evaluation import unflattened
from ensemble.expressions.nodes import Node, difference
from ensemble.model.equations import switches
from ensemble.numerics.lanes import Vector


class Crossings:
    """Two sides count as equal for the instant in which they cross, as in the equations."""

    def __init__(self, motion: Motion, timetable: Timetable) -> None:
        self._motion, self._triggers = motion, timetable.triggers
        self.equalities = switches.equalities_in_triggers(motion.system)

    def sides(self, walk: Walk) -> Vector:
        """The sign of each equality's left side less its right."""
        gaps = [difference(node.left, node.right) for node in self.equalities]
        return jnp.sign(self._motion.values(gaps, walk.t, walk.y))

    def held(self, before: Walk, after: Walk) -> Vector:
        """Whether each entry's trigger held at a crossing within this step."""
        sides = self.sides(after)
        are_equal = (sides == 0) | (sides == -self.sides(before))
        each = unflattened(are_equal, (node.shape for node in self.equalities))
        known: dict[Node, Value] = {}
        for node, is_equal in zip(self.equalities, each, strict=True):
            holds = is_equal if node.operator == "==" else jnp.logical_not(is_equal)
            known[node] = jnp.asarray(holds, float)
        system, p = self._motion.system, self._motion.p
        return values_of(system, self._triggers, t=after.t, y=after.y, p=p, known=known) != 0
