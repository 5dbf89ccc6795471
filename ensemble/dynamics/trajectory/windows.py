"""Counts over a window, kept exact far into an epidemic's tail.

Such a count is a running total less its past. Once the total dwarfs what it gains, rounding would
be all that is left of that. So the total starts again from 0, and its past is lowered to match.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax

from ensemble.dynamics.trajectory.step_memory import Memory
from ensemble.expressions.array_nodes import rows_of
from ensemble.expressions.nodes import Name
from ensemble.model.equations.hidden_states import WINDOW
from ensemble.model.equations.system import System
from ensemble.numerics import lanes
from ensemble.numerics.integration.loop import Step
from ensemble.numerics.lanes import Scalar, Vector

_DWARFED = 1e-4  # the share of its total below which a window's count has lost four digits


class Windows:
    """Where the totals lie among a system's states, and among its delayed quantities."""

    def __init__(self, system: System) -> None:
        self.states: list[int] = []
        self.delayed: list[int] = []
        for delay, rows in rows_of(system.delays).items():
            total = delay.operands[0]
            # Before a [start], a total is no state, since it stays at 0.
            if not (isinstance(total, Name) and total.name in system.states):
                continue
            if total.name.startswith(WINDOW):
                self.states += system.spans[total.name]
                self.delayed += rows
        self.is_total = np.isin(np.arange(len(system.compartments)), self.states)[:, None]

    def restarted(self, step: Step[Memory], lengths: Vector, mask: Scalar) -> Step[Memory]:
        """The accepted step, after which each total that dwarfs its window's count is 0."""
        history = step.memory.history
        assert history is not None and history.restart is not None
        since, dropped = history.restart  # when each last started again, and from what
        before = lanes.take(step.y0, self.states)
        total = lanes.take(step.y1, self.states)
        window = lanes.take(lengths, self.delayed)
        duration = step.resume - step.t0
        # At this step's pace, a window counts (total - before) * window / duration.
        dwarfed = jnp.abs(total - before) * window < _DWARFED * jnp.abs(total) * duration
        # The past is lowered only for the latest restart, so a window may hold no other.
        due = mask & dwarfed & (step.t0 > lanes.take(since, self.delayed) + window)

        # The history has a row for every delayed quantity, and not only for the totals.
        due_in_history = lanes.embed(due * 1.0, self.delayed, len(since)) > 0
        now = lax.stop_gradient(step.resume) + 0 * since  # the sum has every row
        dropped_now = lanes.embed(total, self.delayed, len(since))
        restart = lanes.pick(due_in_history, (now, dropped_now), (since, dropped))
        y1 = step.y1 - lanes.embed(jnp.where(due, total, 0), self.states, len(step.y1))
        history = history._replace(restart=restart)
        return step._replace(y1=y1, memory=step.memory._replace(history=history))

    def error(self, step: Step[Memory], error: Vector) -> Vector:
        """The step's error, in which that of a total still counts against all that it has been.

        What is counted may be mere rounding by then, which no step is short enough to follow.
        """
        size = lax.stop_gradient(jnp.maximum(jnp.abs(step.y0), jnp.abs(step.y1)))
        return error * jnp.where(self.is_total & (size < step.peak), size / step.peak, 1)
