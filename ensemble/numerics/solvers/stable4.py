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

from ensemble.numerics.solvers.explicit import Explicit, Tableau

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
# The interpolant is the cubic with the step's state and rates at both of its ends.
_DENSE = (
    (1.0, 3 * _WEIGHTS[-1][0] - 2, 1 - 2 * _WEIGHTS[-1][0]),
    *((0.0, 3 * weight, -2 * weight) for weight in _WEIGHTS[-1][1:]),
    (0.0, -1.0, 1.0),
)


@dataclass(frozen=True)
class Stable4(Explicit):
    """Nine stages, whose last is the next step's first."""

    rolled: bool = True  # since it is for large models
    tableau: ClassVar[Tableau] = Tableau(_WEIGHTS, _SHARES, _ERROR, _DENSE)

    def order(self) -> int:
        """4."""
        return 4
