"""The explicit Runge-Kutta method of order 5 of Tsitouras (2011): the default solver."""

from dataclasses import dataclass
from typing import ClassVar

from ensemble.numerics.lanes import Scalar, Vector
from ensemble.numerics.solvers.interface import Dense, Field, OwnExplicit, Stepped, combine
from ensemble.numerics.solvers.rolled import stages_in_a_loop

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
_TSIT5_DENSE = (
    (1.0, -2.763706197274826, 2.9132554618219126, -1.0530884977290216),
    (0.0, 0.1317, -0.2234, 0.1017),
    (0.0, 3.9302962368947516, -5.941033872131505, 2.490627285651253),
    (0.0, -12.411077166933676, 30.33818863028232, -16.548102889244902),
    (0.0, 37.50931341651104, -88.1789048947664, 47.37952196281928),
    (0.0, -27.896526289197286, 65.09189467479366, -34.87065786149661),
    (0.0, 1.5, -4.0, 2.5),
)


@dataclass
class _Tsit5Dense:
    t0: Scalar
    t1: Scalar
    y0: Vector
    first: Vector
    inner: tuple[Vector, ...]
    last: Vector

    def evaluate(self, t: Scalar) -> Vector:
        x = (t - self.t0) / (self.t1 - self.t0)
        weights = [a + x * (b + x * (c + x * d)) for a, b, c, d in _TSIT5_DENSE]
        return self.y0 + (t - self.t0) * combine(weights, (self.first, *self.inner, self.last))


@dataclass(frozen=True)
class Tsit5(OwnExplicit):
    """diffrax's Tsit5 with its stages unrolled, which lets XLA keep them in registers."""

    rolled: bool = False  # whether the stages are a loop instead, so that long rates compile once
    interpolation_cls: ClassVar[type] = _Tsit5Dense

    def order(self) -> int:
        """5."""
        return 5

    def blank(self, field: Field, t: Scalar, y: Vector, args: object) -> Dense:
        """Any dense output of the right shape, without tracing a step."""
        return {"y0": y, "first": y, "inner": (y,) * 5, "last": y}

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
        """A step of seven stages, whose last is the next one's first."""
        h = t1 - t0
        first = None if made_jump else solver_state
        if self.rolled:
            y, k = stages_in_a_loop(
                lambda t, y: field(t, y, args),
                (t0, t1),
                y0,
                first=first,
                rows=WEIGHTS,
                shares=SHARES,
            )
        else:
            k = [field(t0, y0, args) if first is None else first]
            for weights, c in zip(WEIGHTS, SHARES, strict=True):
                y = y0 + h * combine(weights, k)
                k.append(field(t1 if c == 1 else t0 + c * h, y, args))
        error = h * combine(ERRORS, k)
        return y, error, {"y0": y0, "first": k[0], "inner": tuple(k[1:-1]), "last": k[-1]}, k[-1]
