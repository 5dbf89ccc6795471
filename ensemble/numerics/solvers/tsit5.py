"""The explicit Runge-Kutta method of order 5 of Tsitouras (2011)."""

from dataclasses import dataclass
from typing import ClassVar

from ensemble.numerics.solvers.explicit import Explicit, Tableau

# The tableau, as diffrax has it too. Importing that would add half a second to a first answer.
# Each stage's weights of those before it, its share of the step, and its weight in the error:
WEIGHTS = (
    (0.161,),
    (-0.008480655492356989, 0.335480655492357),
    (2.8971530571054935, -6.359448489975075, 4.3622954328695815),
    (5.325864828439257, -11.748883564062828, 7.4955393428898365, -0.09249506636175525),
    (5.86145544294642, -12.92096931784711, 8.159367898576159, -0.071584973281401,
     -0.028269050394068383),
    (0.09646076681806523, 0.01, 0.4798896504144996, 1.379008574103742, -3.290069515436081,
     2.324710524099774),
)  # fmt: skip
SHARES = 0.161, 0.327, 0.9, 0.9800255409045097, 1.0, 1.0
ERRORS = (
    0.0017800110522257773, 0.0008164344596567463, -0.007880878010261994, 0.1447110071732629,
    -0.5823571654525552, 0.45808210592918686, -0.015151515151515152,
)  # fmt: skip
# Each stage's weight in the interpolant, by powers of theta from the first.
_DENSE = (
    (1.0, -2.763706197274826, 2.9132554618219126, -1.0530884977290216),
    (0.0, 0.1317, -0.2234, 0.1017),
    (0.0, 3.9302962368947516, -5.941033872131505, 2.490627285651253),
    (0.0, -12.411077166933676, 30.33818863028232, -16.548102889244902),
    (0.0, 37.50931341651104, -88.1789048947664, 47.37952196281928),
    (0.0, -27.896526289197286, 65.09189467479366, -34.87065786149661),
    (0.0, 1.5, -4.0, 2.5),
)


@dataclass(frozen=True)
class Tsit5(Explicit):
    """Seven stages, whose last is the next step's first."""

    tableau: ClassVar[Tableau] = Tableau(WEIGHTS, SHARES, ERRORS, _DENSE)

    def order(self) -> int:
        """5."""
        return 5
