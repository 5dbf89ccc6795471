"""An explicit Runge-Kutta method of order 4 for large models that are mildly stiff.

Where one quick rate limits the step, Tsit5 covers 3.5 of its lifetimes with six evaluations of the
rates, and this method 18.5 with eight. It needs no matrix, as an implicit method would.

The weights are ours. Linear programming gave the stability polynomial that is least between -1.5
and -18.5, where it stays within 0.67 of 0. Least squares then gave the method with that polynomial
and a small error of order 5. No stage amplifies a decaying mode, and all but the second have
order 2, which keeps a quick state accurate while it follows slow ones.
"""

from dataclasses import dataclass
from typing import ClassVar

from ensemble.numerics.lanes import Scalar, Vector
from ensemble.numerics.solvers.interface import Dense, Field, OwnExplicit, Stepped, combine
from ensemble.numerics.solvers.rolled import stages_in_a_loop

# A row of weights for each stage after the first, and each stage's weight in the error.
# fmt: off
_WEIGHTS = (
    (0.04,),
    (-0.005429561871834884, 0.09053349684148904),
    (-0.014096452186814446, 0.055760637887732306, 0.1113511509434823),
    (-0.07077698406412603, 0.06362394201135718, 0.16366929160400912, 0.08849167851713081),
    (-0.05948596687386371, -0.04863583710006304, 0.13238666732318097, 0.20327935371662012,
     0.18887174363487916),
    (-0.03727936382469929, -0.030501243196889776, 0.03632191910816969, 0.11361554644696645,
     0.21887528481029594, 0.37702756992546227),
    (0.10450715592749149, -0.03068606066128661, 0.09535982388676129, 0.08492286949046454,
     0.07864250633226336, 0.11813546670418197, 0.3853033196974763),
    (0.013881408717533196, 0.0, 0.05503470744790435, 0.1268139965189621,
     0.17104015810943166, 0.1961045961022474, 0.08330700016778837, 0.3538181329361329),
)
_ERROR = (-0.15556247536733822, 0.0, 0.0401433831551432, 0.03705951683484737,
     0.18367226030176248, 0.016919218310302048, -0.0996673372794825, -0.17709831031374498,
     0.15453374435851108)
# fmt: on
_SHARES = (*(sum(row) for row in _WEIGHTS[:-1]), 1.0)


@dataclass
class _Hermite:
    """The cubic with the step's state and rates at both of its ends."""

    t0: Scalar
    t1: Scalar
    y0: Vector
    first: Vector
    mean: Vector  # of the rates, over the step
    last: Vector

    def evaluate(self, t: Scalar) -> Vector:
        x = (t - self.t0) / (self.t1 - self.t0)
        weights = (1 - x) ** 2, x * (3 - 2 * x), x * (x - 1)
        return self.y0 + (t - self.t0) * combine(weights, (self.first, self.mean, self.last))


@dataclass(frozen=True)
class Stable4(OwnExplicit):
    """Nine stages, whose last is the next step's first."""

    interpolation_cls: ClassVar[type] = _Hermite

    def order(self) -> int:
        """4."""
        return 4

    def blank(self, field: Field, t: Scalar, y: Vector, args: object) -> Dense:
        """Any dense output of the right shape, without tracing a step."""
        return {"y0": y, "first": y, "mean": y, "last": y}

    def step(
        self,
        field: Field,
        t0: Scalar,
        t1: Scalar,
        y0: Vector,
        args: object,
        solver_state: Vector | None,
        made_jump: bool,
    ) -> Stepped:
        """One attempt at a step. Its error is its difference from a method of order 3."""
        y, k = stages_in_a_loop(
            lambda t, y: field(t, y, args),
            (t0, t1),
            y0,
            first=None if made_jump else solver_state,
            rows=_WEIGHTS,
            shares=_SHARES,
        )
        dense: Dense = {"y0": y0, "first": k[0], "mean": combine(_WEIGHTS[-1], k), "last": k[-1]}
        return y, (t1 - t0) * combine(_ERROR, k), dense, k[-1]
