"""Outputs at the stable equilibrium that the start tends to."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ensemble.dynamics.derivatives import Answer, Shared, numbered
from ensemble.dynamics.equilibrium.final_size import by_integration, same
from ensemble.dynamics.equilibrium.newton import by_newton
from ensemble.dynamics.equilibrium.subsystem import Subsystem
from ensemble.dynamics.evaluation import Inputs, Parameters, split_inputs, values_of
from ensemble.dynamics.trajectory.ode_problem import OdeProblem
from ensemble.expressions.array_nodes import size_of
from ensemble.expressions.nodes import Node
from ensemble.model.equations.system import System
from ensemble.numerics import lanes
from ensemble.numerics.integration.loop import Integrator
from ensemble.numerics.integration.step_size import StepControl
from ensemble.numerics.solvers.tsit5 import Tsit5
from ensemble.status import Code

_WARM_UP = 50  # lengths of the longest delay, for which a model with delays is first integrated
_WARM_UP_CONTROL = StepControl(rtol=1e-5, atol=np.nan, depth=1e-30, allowance=20_000, budget=0)


@dataclass(frozen=True)
class Equilibrium:
    """`wanted` at the equilibrium. `by_path` integrates all the way, as final sizes need."""

    system: System
    members: tuple[int, ...]  # all the states but the counters
    wanted: tuple[Node, ...]
    by_path: bool = False
    holds_counters: bool = False  # whether they stay as they start, as they do before time 0

    @property
    def label(self) -> str:
        """What it computes, in the user's words."""
        return "the equilibrium by integration" if self.by_path else "the equilibrium"

    def columns(self, shared: Shared) -> dict[str, np.ndarray]:
        """The numbers of its columns, by name."""
        return numbered(wanted=(size_of(self.wanted),))

    def __call__(self, inputs: Inputs, shared: Shared) -> Answer:
        """The columns for a group of draws."""
        system, control = self.system, shared.control
        part = Subsystem(members=self.members, conservation=shared.totals)
        p, y0 = split_inputs(system, inputs)

        is_member = np.isin(np.arange(len(y0)), self.members)[:, None]
        as_they_start = y0

        def observe(y: Array) -> Array:
            if self.holds_counters:
                y = jnp.where(is_member, y, as_they_start)
            return values_of(system, self.wanted, 0 * y[0], y, p)

        if self.by_path:
            steady, early = by_integration(system, part, p, y0, control, held=self.holds_counters)
            # `early` is the state some way before the end. What still differs has not settled.
            value, cross_check = observe(steady.y), observe(early)
            moving = ~same(cross_check, value) & jnp.isfinite(value)
        else:
            if system.delays:
                # The search begins there, but conserved totals keep the derivatives of the start.
                warmed = self._warm_up(*lax.stop_gradient((p, y0)))
                y0 = y0 + lax.stop_gradient(warmed - y0)
            steady = by_newton(system, part, p, y0, control)
            value, cross_check = observe(steady.y), None
            moving = jnp.asarray(self._read_counters()[:, None] & (not self.holds_counters))
        code = jnp.where(steady.code != 0, steady.code, jnp.where(moving, Code.NEVER_SETTLES, 0))
        if system.delays:
            lengths = values_of(system, system.lags, y0[0], None, p)
            code = jnp.where((lengths < 0).any(0), Code.NEGATIVE_DELAY, code)
        return Answer(
            value=jnp.where(code == 0, value, jnp.nan),
            code=code,
            cost=steady.cost,
            cross_check=cross_check,
        )

    def _read_counters(self) -> np.ndarray:
        """Which columns depend on a state that only counts, and so may never settle."""
        members = set(self.members)
        spans = self.system.spans
        counters = {name for name in spans if not members.issuperset(spans[name])}
        reads = [bool(self.system.reads([node]) & counters) for node in self.wanted]
        return np.repeat(reads, [node.size for node in self.wanted])

    def _warm_up(self, p: Parameters, y0: Array) -> Array:
        """The state once the delays have had their say in which equilibrium is reached."""
        control = _WARM_UP_CONTROL
        lengths = values_of(self.system, self.system.lags, y0[0], None, p)
        end = jnp.maximum(_WARM_UP * lanes.largest(lengths), 1e-30)
        problem = OdeProblem(self.system, p, control, end, differentiates=False)
        integrator = Integrator(problem, Tsit5(), control, y0, end)
        return integrator.to(integrator.start(), end).y0
