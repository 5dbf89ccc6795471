"""Outputs over the stable cycle, and periodic reproduction numbers, as kernels."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ensemble.dynamics.derivatives import Answer, Shared, numbered
from ensemble.dynamics.evaluation import Inputs, Parameters, split_inputs
from ensemble.dynamics.periodic.floquet import Floquet, Invasion
from ensemble.dynamics.periodic.period_map import PeriodMap, PeriodRun, with_slopes
from ensemble.dynamics.periodic.stable_cycle import Cycle, Shooting
from ensemble.dynamics.reproduction import dying_out
from ensemble.dynamics.reproduction.disease_free_state import never_infected
from ensemble.dynamics.structure.origins import ELIMINATED
from ensemble.dynamics.trajectory.right_hand_side import Handling
from ensemble.expressions.array_nodes import size_of
from ensemble.expressions.empty_groups import UNBOUNDED
from ensemble.expressions.nodes import Negative, Node
from ensemble.model.equations.system import System
from ensemble.model.outputs.readings import ReproductionNumber
from ensemble.numerics import lanes
from ensemble.numerics.lanes import Scalar, Vector
from ensemble.numerics.solvers.interface import LaneSolver
from ensemble.status import FIRST_FAILED, Code

CYCLE_STATISTICS = ("mean", "max", "min")


def read_by(system: System, wanted: list[Node]) -> list[int]:
    """The rows of the states that matter to a run, or to `wanted`. The others only count."""
    read = system.reads([*system.computed, *wanted]) | set(system.infected)
    return system.rows(name for name in system.states if name in read)


def with_negatives(wanted: Sequence[Node]) -> list[Node]:
    """What a period must follow. A minimum is minus the maximum of the negative."""
    return [*wanted, *map(Negative, wanted)]


def statistics_of(run: PeriodRun) -> Vector:
    """Each of CYCLE_STATISTICS, from a period that has followed `with_negatives`."""
    assert run.mean is not None and run.peak is not None
    top, bottom = jnp.split(run.peak, 2)
    return jnp.concatenate([jnp.split(run.mean, 2)[0], top, -bottom])


@dataclass(frozen=True)
class StableCycle:
    """Each of CYCLE_STATISTICS for each of `wanted`; or with none, the state as a period begins."""

    system: System
    solver: LaneSolver
    wanted: tuple[Node, ...]
    differentiates: bool
    handling: Handling = "quick"

    @property
    def label(self) -> str:
        """What it computes, in the user's words."""
        return f"the cycle by {self.solver.name}"

    def columns(self, shared: Shared) -> dict[str, np.ndarray]:
        """The numbers of its columns, by name."""
        if not self.wanted:
            return numbered(wanted=(len(self.system.compartments),))
        return numbered(wanted=(len(CYCLE_STATISTICS), size_of(self.wanted)))

    def __call__(self, inputs: Inputs, shared: Shared) -> Answer:
        """The columns for a group of draws."""
        p, y0 = split_inputs(self.system, inputs)
        advance = PeriodMap(self.system, self.solver, self.handling, shared.control)
        members = read_by(self.system, list(self.wanted))
        shooting = Shooting(advance, members, p, y0)
        cycle = shooting.find()
        y = shooting.vector(cycle.x)
        has_cycle = smooth = cycle.code == 0
        if self.differentiates and members:
            # The search has no derivatives. The cycle gets them by the implicit function theorem,
            # from how the parameters move the end of one period, and how they move the start.
            after_a_period = advance(p, y, has_cycle)
            smooth = after_a_period.smooth
            push = lanes.slope_of(lanes.take(after_a_period.y, members))
            start = lanes.slope_of(lanes.take(y0, members))
            y = y + lanes.embed(lanes.slope_of(cycle.response(push, start)), members, len(y))
        if not self.wanted:
            is_member = np.isin(np.arange(len(y)), members)[:, None]
            value = jnp.where(has_cycle, jnp.where(is_member, y, y0), jnp.nan)
            return Answer(value=value, code=cycle.code[None], cost=0 * cycle.code, smooth=smooth)
        last = advance(p, y, has_cycle, with_negatives(self.wanted))
        value = statistics_of(last)
        mean = jnp.split(value, len(CYCLE_STATISTICS))[0]
        code = jnp.where(has_cycle, last.code, cycle.code)
        defined = jnp.tile(jnp.abs(mean) < UNBOUNDED, (3, 1)) & (code == 0)
        return Answer(
            value=jnp.where(defined, value, jnp.nan),
            code=code[None],
            cost=0 * code,
            smooth=last.smooth,
        )


@dataclass(frozen=True)
class PeriodicReproduction:
    """Reproduction numbers along the disease-free cycle."""

    system: System
    solver: LaneSolver
    origins: tuple[int, ...]
    numbers: tuple[ReproductionNumber, ...]
    differentiates: bool
    handling: Handling = "quick"

    @property
    def label(self) -> str:
        """What it computes, in the user's words."""
        return f"the periodic R0 by {self.solver.name}"

    def columns(self, shared: Shared) -> dict[str, np.ndarray]:
        """The numbers of its columns, by name."""
        return numbered(numbers=(len(self.numbers),))

    def __call__(self, inputs: Inputs, shared: Shared) -> Answer:
        """The columns for a group of draws."""
        system, infected = self.system, self.system.rows(self.system.infected)
        p, y0 = split_inputs(system, inputs)
        y0 = never_infected((*self.origins, *range(len(self.origins), len(y0))), y0)
        advance = PeriodMap(system, self.solver, self.handling, shared.control)
        members = sorted(set(read_by(system, [])) - set(infected))
        shooting, floquet = Shooting(advance, members, p, y0), Floquet(advance)
        cycle = shooting.find()
        has_cycle = cycle.code == 0
        gone = jnp.where(cycle.x == 0, shooting.start, 0)
        dies = (gone > 0).any(0)

        def tried(case: tuple[Array, Array, Array]) -> tuple[Vector, Invasion]:
            """The cycle and one number's search, with this share left of any who die out.

            The first share is for every draw. The others are only for those where one dies.
            """
            factors, share, is_first = case
            x = cycle.x + share * gone
            wanted = has_cycle & (is_first | dies)
            return x, floquet.threshold(
                shooting.p, shooting.vector(x), factors[0], factors[1], wanted
            )

        # One loop over every trial of every number, so that the search is compiled once.
        shares = dying_out.shares_left(len(members))
        factors = [self._factors(x) for x in self.numbers]
        cases = [(x, share, k == 0) for k, share in enumerate(shares) for x in factors]
        trials = jax.tree.map(
            lambda x: x.reshape(len(shares), len(factors), *x.shape[1:]),
            lax.map(tried, tuple(map(np.array, zip(*cases, strict=True)))),
        )
        _, found = trials
        deserted = ~cycle.x.any(0) & (ELIMINATED not in self.origins)
        numbers = jnp.where(found.code == 0, 1 / found.factor, jnp.nan)
        verdict = dying_out.verdict(numbers, deserted)
        # Trial 0 has nobody left of those who die out, and trial 1 has them as they start.
        as_it_is = ~dies | verdict.with_nobody

        def that_stands(number: Array | int) -> tuple[Scalar, Scalar]:
            """The number's value and code. Only this trial's derivatives are worked out."""
            x, invasion = jax.tree.map(
                lambda x: jnp.where(as_it_is[number], x[0, number], x[1, number]), trials
            )
            # The number is 1 over the factor on new infections at which they just persist.
            factor = invasion.factor
            if self.differentiates:
                factor = factor + self._slope(
                    floquet,
                    shooting,
                    cycle=cycle._replace(x=x),
                    invasion=invasion,
                    factors=jnp.asarray(np.array(factors))[number],
                    p=p,
                    y0=y0,
                )
            return jnp.where(jnp.isinf(invasion.factor), 0, 1 / factor), invasion.code

        if len(factors) == 1:  # to differentiate a loop, JAX traces it several times
            value, code = (x[None] for x in that_stands(0))
        else:
            value, code = lax.map(that_stands, np.arange(len(factors)))
        code = jnp.where(as_it_is | verdict.at_any_size, code, Code.DIES_OUT)
        kinds = np.array([number.kind for number in self.numbers])[:, None]
        value = jnp.where(kinds == "protect", jnp.where(value > 1, 1 - 1 / value, 0), value)
        code = jnp.where(
            np.isin(kinds, ["type", "protect"]) & (code == Code.ASSUMPTIONS), Code.NO_TYPE, code
        )
        code = jnp.where(
            has_cycle, code, jnp.where(cycle.code < FIRST_FAILED, Code.NO_DISEASE_FREE, cycle.code)
        )
        return Answer(value=jnp.where(code == 0, value, jnp.nan), code=code, cost=0 * cycle.code)

    def _factors(self, number: ReproductionNumber) -> np.ndarray:
        """The fixed factor on each state's new infections, and where the one to be found goes."""
        members = set(dict(self.system.hosts).get(number.host, ()))
        infected = self.system.elements(self.system.infected)
        of_host = np.array([[name in members] for name in infected], float)
        if number.kind in ("R0", "without"):  # the host is left out, and R0 names none
            return np.array([0 * of_host, 1 - of_host])
        return np.array([1 - of_host, of_host])

    def _slope(
        self,
        floquet: Floquet,
        shooting: Shooting,
        *,
        cycle: Cycle,
        invasion: Invasion,
        factors: Array,
        p: Parameters,
        y0: Vector,
    ) -> Scalar:
        """0, with the derivatives of the factor at which infection just persists.

        There the growth over a period is 0. The parameters change that growth directly and by
        moving the cycle, and the factor must change so as to make up for both.
        """
        members = shooting.members
        wanted = (cycle.code == 0) & (invasion.code == 0) & jnp.isfinite(invasion.factor)

        def gain(p: Parameters, x: Vector) -> tuple[Vector, Vector]:
            """The growth, and the state after a period. `x` is the cycle, and then the factor."""
            on_infections = factors[0] + x[-1] * factors[1]
            trace, logarithm, y, _ = floquet.grown(
                p, shooting.vector(x[:-1]), invasion.right, on_infections, wanted
            )
            return (logarithm + jnp.log(lanes.total(invasion.left * trace)))[None], y

        x = jnp.concatenate([cycle.x, jnp.where(wanted, invasion.factor, 1)[None]])
        scale = jnp.concatenate([cycle.scale, x[-1:]])
        slopes = with_slopes(lambda x: gain(shooting.p, x), x, scale)[1][0] / scale
        change, y = gain(p, x)
        if members:
            moved = cycle.response(*(lanes.slope_of(lanes.take(x, members)) for x in (y, y0)))
            change = change + lanes.total(slopes[:-1] * moved)
        return lanes.slope_of(jnp.where(wanted, -change[0] / slopes[-1], 0))
