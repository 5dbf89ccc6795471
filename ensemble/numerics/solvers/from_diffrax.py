"""Any of diffrax's own solvers, over lanes."""

import operator
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import cast

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ensemble.arrays import Value
from ensemble.errors import InputError, require
from ensemble.numerics.lanes import Scalar, Vector
from ensemble.numerics.solvers.interface import Dense, Field, Interpolant, LaneSolver, Stepped

# The tolerances of an implicit solver's root finder.
_ROOT_TIGHTER = 10  # its rtol is that of the steps over this
_ROOT_ATOL = 1e-6  # its atol is this share of their rtol


@dataclass
class _EachDense:
    dense: Callable[..., Interpolant]
    given: Dense

    def evaluate(self, t: Scalar) -> Vector:
        return jax.vmap(lambda given, t: self.dense(**given).evaluate(t), -1, -1)(self.given, t)


@dataclass(frozen=True)
class EachLane(LaneSolver):
    """Any diffrax solver, vmapped so that each lane takes its own step."""

    solver: diffrax.AbstractSolver

    @property
    def name(self) -> str:
        """The name that diffrax has for it."""
        return type(self.solver).__name__

    @property
    def is_implicit(self) -> bool:
        """Whether the solver needs the Jacobian."""
        return isinstance(self.solver, diffrax.AbstractImplicitSolver)

    @property
    def interpolation_cls(self) -> Callable[..., Interpolant]:  # type: ignore[override]
        """What makes the solver's own interpolant in each lane."""
        return lambda **given: _EachDense(self.solver.interpolation_cls, given)

    def order(self) -> float:
        """The order of the solver's error estimate."""
        return cast(float, self.solver.error_order(diffrax.ODETerm(lambda t, y, args: y)))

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
        """The solver's step, begun afresh. One that fails gets an infinite error."""

        def alone(t: Array, y: Array, lane_args: object) -> Array:
            return field(*jax.tree.map(lambda x: x[..., None], (t, y, lane_args)))[:, 0]

        def one(t0: Array, t1: Array, y0: Array, lane_args: object) -> tuple[Array, Array, Dense]:
            term: diffrax.ODETerm = diffrax.ODETerm(alone)  # type: ignore[arg-type]
            state = self.solver.init(term, t0, t1, y0, lane_args)
            made_jump = False  # passed by place: a user's solver may have another name for it
            y1, error, dense, _, result = self.solver.step(
                term, t0, t1, y0, lane_args, state, made_jump
            )
            assert error is not None
            return y1, jnp.where(result == diffrax.RESULTS.successful, error, jnp.inf), dense

        # An array that the lanes share has one of its own.
        axes = jax.tree.map(lambda x: -1 if x.shape[-1] == len(t0) else None, args)
        args = jax.tree.map(lambda x: x if x.shape[-1] == len(t0) else x[..., 0], args)
        each_lane = jax.vmap(one, in_axes=(-1, -1, -1, axes), out_axes=-1)
        return Stepped(*each_lane(t0, t1, y0, args))


def of_diffrax(solver: object, rtol: "Value | float", other_names: Collection[str]) -> EachLane:
    """One of diffrax's solvers, from its name, class or instance. A refusal lists `other_names`."""
    if isinstance(solver, str):
        names = _diffrax_solvers()
        match = next((name for name in names if name.lower() == solver.lower()), solver)
        valid = list(dict.fromkeys([*names, *other_names]))
        solver = getattr(diffrax, require("solver", match, valid))
    if isinstance(solver, type) and issubclass(solver, diffrax.AbstractSolver):
        name = solver.__name__
        try:
            solver = solver()
        except TypeError:
            raise InputError(f"{name} needs arguments: give it as diffrax.{name}(...).") from None
    if not isinstance(solver, diffrax.AbstractSolver):
        raise InputError("`solver` is the name of a diffrax solver, or one of them.")
    if isinstance(solver, diffrax.HalfSolver):
        return EachLane(diffrax.HalfSolver(_usable(solver.solver, rtol)))
    solver = _usable(solver, rtol)
    adaptive = isinstance(solver, diffrax.AbstractAdaptiveSolver)
    return EachLane(solver if adaptive else diffrax.HalfSolver(solver))


def _usable(solver: diffrax.AbstractSolver, rtol: "Value | float") -> diffrax.AbstractSolver:
    """The solver with the tolerances that it leaves open filled in, if it suits one equation."""
    if solver.term_structure not in (diffrax.AbstractTerm, diffrax.ODETerm):
        raise InputError(
            f"{type(solver).__name__} needs an equation split into parts, or a random term. "
            f"Choose from: {', '.join(_diffrax_solvers())}, Stable6, Stable4, Rodas4."
        )
    if not isinstance(solver, diffrax.AbstractImplicitSolver):
        return solver
    # diffrax leaves a marker in these, for its own step-size controller to replace.
    marker = diffrax.Kvaerno3().root_finder.rtol
    for name, value in (
        ("rtol", rtol / _ROOT_TIGHTER),
        ("atol", rtol * _ROOT_ATOL),
        ("norm", _rms),
    ):
        setting = operator.attrgetter(f"root_finder.{name}")
        if setting(solver) is marker:
            solver = eqx.tree_at(setting, solver, value)
    return solver


def _rms(x: Array) -> Array:
    return jnp.sqrt(jnp.mean(x**2))


def _diffrax_solvers() -> list[str]:
    """Those for ordinary equations that need no argument."""
    kinds = (diffrax.AbstractERK, diffrax.AbstractESDIRK, diffrax.Euler, diffrax.ImplicitEuler)
    return [
        name
        for name, kind in vars(diffrax).items()
        if isinstance(kind, type) and issubclass(kind, kinds)
        if not name.startswith(("Abstract", "KenCarp"))
    ]
