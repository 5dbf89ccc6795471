"""R0 and the per-host numbers, as a kernel."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ensemble.dynamics.chance.branching import outbreak_probability
from ensemble.dynamics.derivatives import Answer, Shared, numbered
from ensemble.dynamics.equilibrium.subsystem import SteadyState, Subsystem
from ensemble.dynamics.evaluation import Inputs, Parameters, split_inputs
from ensemble.dynamics.reproduction import dying_out
from ensemble.dynamics.reproduction.disease_free_state import Way, disease_free, never_infected
from ensemble.dynamics.reproduction.next_generation import NextGeneration
from ensemble.dynamics.structure.origins import ELIMINATED
from ensemble.model.equations.channels import Channels
from ensemble.model.equations.system import System
from ensemble.model.outputs.readings import ReproductionNumber
from ensemble.numerics import lanes
from ensemble.numerics.lanes import Vector
from ensemble.status import Code


@dataclass(frozen=True)
class Reproduction:
    """Reproduction numbers, and any `parts` of them."""

    system: System
    free: tuple[int, ...]  # these four are as `Structure` has them
    origins: tuple[int, ...]
    entries: tuple[int, ...]
    by_limit: bool
    numbers: tuple[ReproductionNumber, ...]
    parts: tuple[str, ...] = ()  # as `PartOfR0` names them
    way: Way = "newton"
    channels: Channels | None = None  # if the chance of an outbreak is among the numbers

    @property
    def label(self) -> str:
        """What it computes, in the user's words."""
        return "R0 by integration" if self.way == "integration" else "R0"

    def columns(self, shared: Shared) -> dict[str, np.ndarray]:
        """The numbers of its columns, by name."""
        infected = len(self.system.rows(self.system.infected))
        shapes: dict[str, tuple[int, ...]] = {
            "state": (len(self.system.compartments),),
            "F": (infected, infected),
            "V": (infected, infected),
        }
        return numbered(numbers=(len(self.numbers),), **{x: shapes[x] for x in self.parts})

    def __call__(self, inputs: Inputs, shared: Shared) -> Answer:
        """The columns for a group of draws."""
        control, lenient = shared.control, shared.lenient
        assert lenient is not None
        free = Subsystem(members=self.free, conservation=shared.totals)
        p, y0 = split_inputs(self.system, inputs)
        start = never_infected(self.origins, y0)
        steady = disease_free(self.system, free, p, start, control, self.way)
        kept, stands = self._despite_dying(*lax.stop_gradient((list(p), steady)))
        matrices = NextGeneration(self.system, self.entries, p, steady.y + kept, self.by_limit)
        numbers = [_of_matrices(matrices, number) for number in self.numbers]
        for k, (r0, _, exists) in enumerate(numbers):
            if self.channels and self.numbers[k].kind == "outbreak":
                chance = outbreak_probability(
                    self.system, self.channels, p, free=steady.y + kept, start=y0, r0=r0
                )
                numbers[k] = chance, chance, exists
        value, cross_check, exists = (jnp.stack(column) for column in zip(*numbers, strict=True))

        # The centre of a cycle will do as a last resort, but not an empty population.
        alive = lanes.take((steady.y > 0) | (y0 == 0), self.free).all(0)
        unstable = (steady.code == Code.OSCILLATES) | (
            lenient & alive & (steady.code == Code.UNSTABLE)
        )
        # Of several reasons, the last of these is given.
        code = jnp.where(exists, jnp.where(unstable, Code.UNSTABLE_DISEASE_FREE, 0), Code.NO_TYPE)
        code = jnp.where(matrices.sound, code, Code.ASSUMPTIONS)
        code = jnp.where(matrices.linear, code, Code.NOT_LINEAR)
        code = jnp.where(stands, code, Code.DIES_OUT)
        code = jnp.where(matrices.finite, code, Code.NOT_FINITE)
        code = jnp.where(matrices.imported, Code.IMPORTED, code)
        code = jnp.where((steady.code == 0) | unstable, code, Code.NO_DISEASE_FREE)
        code = jnp.where(steady.code == Code.NOT_FINITE, Code.NOT_FINITE, code)
        value = jnp.where(code <= Code.UNSTABLE_DISEASE_FREE, value, jnp.nan)
        if self.parts:
            arrays = {"state": steady.y, "F": matrices.f, "V": matrices.v}
            parts = [arrays[name].reshape(-1, y0.shape[1]) for name in self.parts]
            return Answer(value=jnp.concatenate([value, *parts]), code=code[:1], cost=steady.cost)
        return Answer(value=value, code=code, cost=steady.cost, cross_check=cross_check)

    def _despite_dying(self, p: Parameters, steady: SteadyState) -> tuple[Vector, Array]:
        """What to keep of any population that dies out, and whether each number then stands.

        The numbers are tried with various shares of such a population left. `dying_out` says
        from those whether they have a limit.
        """
        members = lanes.embed(jnp.ones_like(steady.y)[: len(self.free)], self.free, len(steady.y))
        gone = jnp.where(steady.y == 0, members * steady.most, 0)
        dies = (gone > 0).any(0)

        def numbers(share: Array) -> Array:
            y = steady.y + share * gone
            matrices = NextGeneration(self.system, self.entries, p, y, self.by_limit)
            return jnp.stack([_of_matrices(matrices, x)[0] for x in self.numbers])

        shares = dying_out.shares_left(len(gone))
        if_none_dies = jnp.zeros((len(shares), len(self.numbers), len(dies)))
        trials = lanes.only_if(dies, lambda _: lax.map(numbers, shares), if_none_dies)
        deserted = dies & ~(members * steady.y).any(0) & (ELIMINATED not in self.origins)
        verdict = dying_out.verdict(trials, deserted)
        keeps = (verdict.at_any_size & ~verdict.with_nobody).any(0)
        return jnp.where(keeps, gone, 0), jnp.where(keeps, verdict.at_any_size, verdict.with_nobody)


def _of_matrices(matrices: NextGeneration, number: ReproductionNumber) -> tuple[Array, ...]:
    """The chance of an outbreak exists just where R0 does, which stands in for it."""
    return matrices.number("R0" if number.kind == "outbreak" else number.kind, number.host)
