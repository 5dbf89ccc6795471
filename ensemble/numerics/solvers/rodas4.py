"""The Rosenbrock method of order 4 of Hairer and Wanner (1996), for stiff draws."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import lax

from ensemble.numerics import lanes, linear_algebra
from ensemble.numerics.lanes import Scalar, Vector
from ensemble.numerics.solvers.interface import Field, LaneSolver, Stepped, combine, traced_once

# Hairer and Wanner (1996), Solving Ordinary Differential Equations II, section VI.4.
_GAMMA = 0.25
_TIMES = (0.386, 0.21, 0.63, 1.0, 1.0)
_BY_TIME = (0.25, -0.1043, 0.1035, -0.0362, 0.0, 0.0)
_LAST = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950)
_STATES = (
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _LAST,
    (*_LAST, 1.0),
)
_COUPLINGS = (
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160),
    (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136,
     -6.058818238834054),
)  # fmt: skip
_RODAS_DENSE = (
    (10.12623508344586, -7.487995877610167, -34.80091861555747, -7.992771707568823,
     1.025137723295662),
    (-0.6762803392801253, 6.087714651680015, 16.43084320892478, 24.76722511418386,
     -6.594389125716872),
)  # fmt: skip
_UNSEEN = 1e-40  # of the largest state: `keeps_growth` watches the states below this


@dataclass
class _RodasDense:
    t0: Scalar
    t1: Scalar
    y0: Vector
    y1: Vector
    k: tuple[Vector, ...]

    def evaluate(self, t: Scalar) -> Vector:
        x = (t - self.t0) / (self.t1 - self.t0)
        bend = combine([a + x * b for a, b in zip(*_RODAS_DENSE, strict=True)], self.k)
        return self.y0 * (1 - x) + x * (self.y1 + (1 - x) * bend)


@dataclass(frozen=True)
class Rodas4(LaneSolver):
    """An L-stable Rosenbrock method for stiff draws: one matrix a step, and no iteration."""

    keeps_growth: bool = False  # refuse a step so long that it would damp a state that grows
    is_implicit: ClassVar[bool] = True
    interpolation_cls: ClassVar[type] = _RodasDense

    def order(self) -> int:
        """4."""
        return 4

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
        """A step of six stages, which share one inverted matrix."""
        h = t1 - t0
        at = traced_once(field, args)

        def rates(y: Vector) -> Vector:
            return at(t0, y)

        f, slopes = linear_algebra.jacobian(rates, y0)
        # An infinite slope, as of sqrt(y) at 0, is left to the error control.
        slopes = jnp.where(jnp.isfinite(slopes), slopes, 0)
        by_time = jax.jvp(lambda t: at(t, y0), (t0,), (h,))[1]
        matrix = linear_algebra.identity(len(y0)) / (_GAMMA * h) - slopes
        unseen = (y0 != 0) & (jnp.abs(y0) < _UNSEEN * lanes.largest(jnp.abs(y0)))
        solve: Callable[[Vector], Vector]
        if len(y0) > linear_algebra.LARGE:
            by_lu = linear_algebra.solver(matrix)
            damped = by_lu(1.0 * unseen) < 0

            def times(v: Vector) -> Vector:
                return v / (_GAMMA * h) - jax.jvp(rates, (y0,), (v,))[1]

            # Its derivatives then need the Jacobian's only along the solution.
            solve = functools.partial(lax.custom_linear_solve, times, solve=lambda _, b: by_lu(b))
        else:
            inverse = linear_algebra.quick_inverse(matrix)
            damped = lanes.total(inverse * linear_algebra.identity(len(y0))) < 0
            solve = functools.partial(linear_algebra.apply, inverse)
        k = [solve(f + _BY_TIME[0] * by_time)]
        for a, coupling, c, d in zip(_STATES, _COUPLINGS, _TIMES, _BY_TIME[1:], strict=True):
            y = y0 + combine(a, k)
            f = at(t1 if c == 1 else t0 + c * h, y)
            k.append(solve(f + combine(coupling, k) * (1 / h) + d * by_time))
        y1 = y + k[-1]
        error = k[-1]
        if self.keeps_growth:
            error = jnp.where(unseen & damped, jnp.inf, error)
        return Stepped(y1, error, {"y0": y0, "y1": y1, "k": tuple(k[:5])})
