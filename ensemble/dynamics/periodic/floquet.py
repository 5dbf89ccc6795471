"""Periodic R0: the factor by which infections must be divided for them to neither grow nor shrink.

Bacaër and Guernaoui (2006); Wang and Zhao (2008). A trace of infection is put into each infected
state in turn, and followed for a period along the disease-free cycle, for the monodromy matrix.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ensemble.dynamics.evaluation import Parameters
from ensemble.dynamics.periodic.period_map import PeriodMap
from ensemble.dynamics.reproduction.next_generation import SEEDS
from ensemble.expressions.array_evaluation import unflattened
from ensemble.expressions.array_nodes import Axis, total
from ensemble.expressions.nodes import (
    ZERO,
    Conditional,
    Node,
    Number,
    Product,
    Reciprocal,
    Sum,
    difference,
)
from ensemble.model.equations.system import System
from ensemble.numerics import lanes
from ensemble.numerics.lanes import Scalar, Vector
from ensemble.numerics.perron_root import perron
from ensemble.status import Code

_SEED = SEEDS[0]
_EXTREME = 1e13  # a factor beyond which R0 counts as 0, or as without bound
_MOST = 40
_ROUGH = 1e-3  # the tolerance of a first search, whose answer starts the real one


def _renormalised(system: System) -> System:
    """The system with a factor on each new infection, and the infected kept at one total.

    The logarithm of their growth is a last state, so that nothing overflows.
    """
    strata, net = system.strata, {}

    def summed(nodes: list[Node]) -> Node:
        axes = ([Axis(k, n) for k, n in enumerate(x.shape[::-1])] for x in nodes)
        return Sum(tuple(map(total, nodes, axes)))

    for name, new in zip(system.infected, system.infections, strict=True):
        strata = strata.with_array(factor := f"factor {name}", strata.axes.get(name, ()))
        more = Product((difference(strata.node(factor), Number(1.0)), new))
        net[name] = Sum((system.rates[system.states.index(name)], more))
    everyone = summed([strata.node(name) for name in net])
    growth = Conditional(
        everyone, Product((summed(list(net.values())), Reciprocal(everyone))), ZERO
    )
    rates = {name: difference(x, Product((growth, strata.node(name)))) for name, x in net.items()}
    return replace(
        system,
        states=(*system.states, "log growth"),
        hidden=(*system.hidden, "log growth"),
        parameters=(*system.parameters, *(f"factor {name}" for name in net)),
        rates=(*map(rates.get, system.states, system.rates), growth),
        strata=strata,
    )


class Invasion(NamedTuple):
    """The factor on new infections at which they just persist, and their mix as a period begins."""

    factor: Scalar
    left: Vector
    right: Vector
    code: Scalar


class _Search(NamedTuple):
    """The secant method's state."""

    invasion: Invasion  # with the factor to try next
    w: Scalar  # the factor tried last
    gain: Scalar
    slope: Scalar
    low: Scalar
    high: Scalar
    busy: Scalar


class Floquet:
    """The growth of a trace of infection over one period."""

    def __init__(self, advance: PeriodMap) -> None:
        self.system, self.rows = advance.system, advance.system.rows(advance.system.infected)
        self.advance = replace(advance, system=_renormalised(advance.system))

    def grown(
        self,
        p: Parameters,
        free: Vector,
        seed: Vector,
        factors: Vector,
        wanted: Scalar,
        rtol: Array | None = None,
    ) -> tuple[Vector, Scalar, Vector, Scalar]:
        """The trace a period on, the logarithm of its further growth, all states, and a code."""
        each = unflattened(factors, map(self.system.strata.dims, self.system.infected))
        y0 = jnp.concatenate(
            [free + lanes.embed(_SEED * seed, self.rows, len(free)), jnp.ones_like(free[:1])]
        )
        control = self.advance.control
        advance = replace(
            self.advance, control=control if rtol is None else control._replace(rtol=rtol)
        )
        found = advance([*p, *each], y0, wanted)
        trace = lanes.take(found.y, self.rows) / _SEED
        code = jnp.where((found.code == 0) & (lanes.total(trace) > 1e30), Code.IMPORTED, found.code)
        return trace, found.y[-1] - 1, found.y[:-1], code

    def threshold(
        self, p: Parameters, free: Vector, fixed: Vector, scaled: Vector, wanted: Scalar
    ) -> Invasion:
        """The w for which factors of fixed + w * scaled give no growth, by the secant method."""
        k, width = len(self.rows), free.shape[1]

        def tiled(x: Array) -> Array:
            return jnp.tile(x, k)

        own = jax.tree.map(lambda x: x if x.shape[-1] == 1 else tiled(x), list(p))
        seeds = jnp.repeat(jnp.eye(k), width, 1)

        def growth(w: Scalar, busy: Scalar, rtol: Array) -> tuple[Scalar, Invasion]:
            trace, logarithm, _, code = self.grown(
                own, tiled(free), seeds, tiled(fixed + w * scaled), tiled(busy), rtol
            )
            trace, code = trace.reshape(k, k, width), code.reshape(k, width)
            counts = _is_reached(trace, code)
            logarithm = jnp.where(counts, logarithm.reshape(k, width), -jnp.inf)
            trace = jnp.where(counts, jnp.maximum(trace, 0), 0)
            found = perron(trace * jnp.exp(logarithm - logarithm.max(0)))
            left, right = (x / lanes.total(x) for x in found.pairs[0])
            gain = logarithm.max(0) + jnp.log(jnp.maximum(found.root, 1e-300))
            return gain, Invasion(
                factor=w, left=left, right=right, code=jnp.where(counts, code, 0).max(0)
            )

        one, mix = jnp.ones(width), jnp.ones((k, width)) / k
        blank = Invasion(factor=one, left=mix, right=mix, code=jnp.zeros(width, int))
        start = _Search(
            invasion=blank, w=one * np.nan, gain=one * np.nan, slope=one * np.nan,
            low=0 * one, high=one * np.inf, busy=wanted,
        )  # fmt: skip

        def search(stage: Array, before: _Search) -> _Search:
            rtol = jnp.where(stage == 0, _ROUGH, self.advance.control.rtol)
            near = (
                (before.invasion.code == 0) & (before.slope > 0) & (before.invasion.factor < np.inf)
            )
            warm = start._replace(
                invasion=blank._replace(factor=before.invasion.factor), slope=before.slope
            )

            def step(carry: tuple[_Search, Array]) -> tuple[_Search, Array]:
                old, count = carry
                found = growth(old.invasion.factor, old.busy, rtol)
                return lanes.pick(old.busy, _secant(old, *found, count, rtol), old), count + 1

            first = lanes.pick(near, warm, start), jnp.array(0)
            return lax.while_loop(lambda c: c[0].busy.any(), step, first)[0]

        return lax.fori_loop(0, 2, search, start).invasion


def _is_reached(trace: Array, code: Vector) -> Vector:
    """Whether each state's first case counts. `trace` is what they become, as [state, case, lane].

    A first case in an empty group is the whole of it, so that flows jump as if cases were imported.
    That is of no account if no other case leads there.
    """
    jumps = code == Code.IMPORTED
    follows = (~jumps & (trace > 0)).any(1)
    return ~jumps | follows | jumps.all(0)


def _secant(old: _Search, gain: Scalar, new: Invasion, count: Array, rtol: Array) -> _Search:
    """The search after a try that gave this gain. It widens until it has a bracket."""
    w = new.factor
    low, high = jnp.where(gain < 0, w, old.low), jnp.where(gain < 0, old.high, w)
    slope = jnp.where(count == 0, old.slope, (gain - old.gain) / (w - old.w))
    guess = w - gain / slope
    flat = jnp.abs(gain - old.gain) < 1e-5 * jnp.abs(gain)
    reach = jnp.where(count == 0, 1.5, jnp.where(flat, 1e3, 8))
    outward = jnp.where(gain < 0, w * reach, w / reach)
    within = (guess >= low) & (guess <= high) & (guess < w * reach) & (guess > w / reach)
    bracketed = (low > 0) & jnp.isfinite(high)
    moved = jnp.where(within, guess, jnp.where(bracketed, jnp.sqrt(low * high), outward))
    moved = jnp.where(gain == 0, w, moved)
    # A slope from the rough search is trusted less.
    done = (jnp.abs(moved - w) < jnp.where(count == 0, 0.01, 3) * rtol * w) | (new.code != 0)
    code = jnp.where((moved < 1 / _EXTREME) | jnp.isnan(gain), Code.ASSUMPTIONS, 0)
    code = jnp.where(~done & (count == _MOST), Code.TOO_MANY_STEPS, code)
    code = jnp.where(new.code != 0, new.code, code)
    return _Search(
        invasion=new._replace(factor=jnp.where(moved > _EXTREME, jnp.inf, moved), code=code),
        w=w,
        gain=gain,
        slope=slope,
        low=low,
        high=high,
        busy=~(done | (code != 0) | (moved > _EXTREME)),
    )
