"""The explicit Runge-Kutta method of order 5 of Tsitouras (2011): the default solver."""

from dataclasses import dataclass
from typing import ClassVar

from ensemble.numerics.lanes import Scalar, Vector
from ensemble.numerics.solvers.interface import Dense, Field, OwnExplicit, Stepped, combine
from ensemble.numerics.solvers.rolled import stages_in_a_loop

# Tsitouras (2011): each stage's weight in the interpolant, by powers of theta from the first.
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
        import diffrax

        tableau = diffrax.Tsit5.tableau
        h = t1 - t0
        first = None if made_jump else solver_state
        if self.rolled:
            y, k = stages_in_a_loop(
                lambda t, y: field(t, y, args),
                (t0, t1),
                y0,
                first=first,
                rows=tableau.a_lower,
                shares=tableau.c,
            )
        else:
            k = [field(t0, y0, args) if first is None else first]
            for weights, c in zip(tableau.a_lower, tableau.c, strict=True):
                y = y0 + h * combine(weights.tolist(), k)
                k.append(field(t1 if c == 1 else t0 + float(c) * h, y, args))
        error = h * combine(tableau.b_error.tolist(), k)
        return y, error, {"y0": y0, "first": k[0], "inner": tuple(k[1:-1]), "last": k[-1]}, k[-1]
