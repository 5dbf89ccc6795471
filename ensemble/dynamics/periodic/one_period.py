"""One period of a model with delays, counts or many states, for a search outside JAX.

What must repeat is the state together with the past that the delays read. Counts start from 0 in
each period, and their past is lowered to match.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ensemble.dynamics.derivatives import Answer, Handed, Shared, numbered
from ensemble.dynamics.evaluation import Inputs, split_inputs, values_of
from ensemble.dynamics.periodic import kernel
from ensemble.dynamics.periodic.period_map import PeriodMap, PeriodRun
from ensemble.dynamics.trajectory.right_hand_side import Handling
from ensemble.expressions.array_nodes import size_of
from ensemble.expressions.nodes import Node
from ensemble.model.equations import switches
from ensemble.model.equations.system import System
from ensemble.numerics.integration import delay_history, dense_output
from ensemble.numerics.lanes import Scalar, Vector
from ensemble.numerics.solvers.interface import LaneSolver
from ensemble.status import Code

# The parts of a past. One that may kink has more, as far as there is room for its quantities.
_FEWEST_PARTS, _MOST_PARTS, _ROOM = 16, 256, 2048
_FINER = 4  # times as many in a check
_BETWEEN_NODES = np.array([0.08, 0.33, 0.67, 0.92])  # of a part, where its quartic is tried
_MISFIT = 5e-5  # of a quantity's size: the most by which its past may be missed on average
_PAST_OF_STIFF = 4096  # steps


def parts_of_past(system: System, *, strict: bool) -> int:
    """Into how many equal parts the past of each delay is cut."""
    parts = _FEWEST_PARTS
    if system.delays and (system.events or switches.branches(system, system.rates)):
        parts = int(np.clip(_ROOM // size_of(system.delays), _FEWEST_PARTS, _MOST_PARTS))
    return _FINER * parts if strict else parts


@dataclass(frozen=True)
class OnePeriod:
    """The state and the past a period after those handed in, and the statistics of `wanted`."""

    system: System
    solver: LaneSolver
    wanted: tuple[Node, ...]
    parts: int  # of each past
    differentiates: bool
    handling: Handling = "quick"

    @property
    def label(self) -> str:
        """What it computes, in the user's words."""
        return f"one period by {self.solver.name}"

    @property
    def handed(self) -> Handed:
        """The numbers that must repeat."""
        samples = self.parts * len(dense_output.NODES)
        return Handed(len(self.system.compartments), samples * size_of(self.system.delays))

    @property
    def counts(self) -> list[int]:
        """The rows of the states that start again in each period."""
        system = self.system
        written = [name for name in system.states if name not in system.hidden]
        unread = set(system.rows(written)) - set(kernel.read_by(system, list(self.wanted)))
        totals = system.rows(name for name in system.hidden if name not in system.parameters)
        return sorted({*unread, *totals})

    def columns(self, shared: Shared) -> dict[str, np.ndarray]:
        """The numbers of its columns, by name."""
        statistics = len(kernel.CYCLE_STATISTICS), size_of(self.wanted)
        return numbered(later=(sum(self.handed),), wanted=statistics)

    def __call__(self, inputs: Inputs, shared: Shared) -> Answer:
        """The columns for a group of draws."""
        system = self.system
        p, y0 = split_inputs(system, inputs)
        advance = PeriodMap(
            system,
            self.solver,
            self.handling,
            shared.control,
            slots=_PAST_OF_STIFF if self.solver.is_implicit else PeriodMap.slots,
            differentiates=self.differentiates,
        )
        zero = jnp.zeros(y0.shape[1:])
        spanned = kernel.with_negatives(self.wanted)
        run = advance(p, y0, wanted=zero == 0, spanned=spanned, past=inputs.past)
        is_count = np.isin(np.arange(len(y0)), self.counts)[:, None]
        y = jnp.where(is_count, y0, run.y)
        parts, is_rough = [y], zero > 0
        if system.delays:
            past, is_rough = self._past(run)
            counted, restarted = (values_of(system, system.delayed, zero, x, p) for x in (run.y, y))
            parts.append((past - (counted - restarted)).reshape(-1, len(zero)))
        if self.wanted:
            parts.append(kernel.statistics_of(run))
        code = jnp.where((run.code == 0) & is_rough, Code.ROUGH_PAST, run.code)
        value = jnp.where(run.code == 0, jnp.concatenate(parts), jnp.nan)
        return Answer(value=value, code=code[None], cost=0 * code, smooth=run.smooth & ~is_rough)

    def _past(self, run: PeriodRun) -> tuple[Array, Scalar]:
        """The past as [sample, quantity, lane], and whether its quartics follow it badly."""
        look_back = run.look_back
        assert look_back is not None
        nodes = np.r_[dense_output.NODES, _BETWEEN_NODES]
        samples = lax.map(look_back, delay_history.past_shares(self.parts, nodes))
        samples = samples.reshape(self.parts, len(nodes), *samples.shape[1:])
        past, between = jnp.split(samples, [len(dense_output.NODES)], axis=1)

        def fitted(part: Array) -> Vector:
            return dense_output.value(dense_output.fit(part), jnp.c_[_BETWEEN_NODES][:, None])

        misfit = jnp.abs(jax.vmap(fitted)(past) - between).mean((0, 1))
        is_rough = (misfit > _MISFIT * jnp.abs(past).max((0, 1))).any(0)
        return past.reshape(-1, *past.shape[2:]), is_rough
