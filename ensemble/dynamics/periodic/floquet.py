"""Periodic R0: the factor by which infections must be divided for them to neither grow nor shrink.

Bacaër and Guernaoui (2006); Wang and Zhao (2008). A trace of infection is put into each infected
state in turn, and followed for a period along the disease-free cycle, for the monodromy matrix.

The logarithm of that matrix's largest eigenvalue is the gain: above 0, infection grows. New
infections are multiplied by a factor w, and the secant method seeks the w whose gain is 0.
R0 is then 1 / w.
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

_SEED = SEEDS[0]  # the size of the trace of infection
_IMPORTED = 1e30  # times the seed: a trace that ends above this did not come from the seed
_EXTREME = 1e13  # a factor beyond which R0 counts as 0, or as without bound
_MOST_TRIES = 40
_ROUGH = 1e-3  # the tolerance of a first search, whose answer starts the real one

# The most by which one try may multiply or divide w.
_FIRST_REACH = 1.5
_REACH = 8
_FLAT_REACH = 1e3  # where the gain hardly changes
_FLAT = 1e-5  # relative: such a change

# The search ends at a step in w below this many tolerances.
_CLOSE = 3
_CLOSE_AT_FIRST = 0.01  # the first step's slope is from the rough search, and is trusted less


def _sum_of_elements(nodes: list[Node]) -> Node:
    """The sum of these nodes, each over all its strata."""
    totals = []
    for node in nodes:
        axes = [Axis(k, length) for k, length in enumerate(reversed(node.shape))]
        totals.append(total(node, axes))
    return Sum(tuple(totals))


def _renormalised(system: System) -> System:
    """The system with a factor on each new infection, and the infected kept at one total.

    The logarithm of their growth is a last state, so that nothing overflows.
    """
    strata = system.strata
    scaled_rates: dict[str, Node] = {}  # each rate + (factor - 1) * its new infections
    for name, new in zip(system.infected, system.infections, strict=True):
        factor = f"factor {name}"
        strata = strata.with_array(factor, strata.axes.get(name, ()))
        extra = Product((difference(strata.node(factor), Number(1.0)), new))
        scaled_rates[name] = Sum((system.rates[system.states.index(name)], extra))

    # The growth per head of all the infected together, or 0 if there are none.
    everyone = _sum_of_elements([strata.node(name) for name in scaled_rates])
    per_head = Product((_sum_of_elements(list(scaled_rates.values())), Reciprocal(everyone)))
    growth = Conditional(everyone, per_head, ZERO)
    rates = dict(zip(system.states, system.rates, strict=True))
    for name, rate in scaled_rates.items():
        rates[name] = difference(rate, Product((growth, strata.node(name))))
    return replace(
        system,
        states=(*system.states, "log growth"),
        hidden=(*system.hidden, "log growth"),
        parameters=(*system.parameters, *(f"factor {name}" for name in scaled_rates)),
        rates=(*rates.values(), growth),
        strata=strata,
    )


class Invasion(NamedTuple):
    """The factor on new infections at which they just persist, and their mix as a period begins."""

    factor: Scalar
    left: Vector  # the monodromy matrix's left eigenvector: what a case in each state is worth
    right: Vector  # its right eigenvector: the mix of cases
    code: Scalar


class _Search(NamedTuple):
    """The secant method's state."""

    invasion: Invasion  # with the factor to try next
    w: Scalar  # the factor tried last
    gain: Scalar  # at that factor
    slope: Scalar  # of the gain to the factor
    low: Scalar  # the answer lies between these two
    high: Scalar
    busy: Scalar


class Floquet:
    """The growth of a trace of infection over one period."""

    def __init__(self, advance: PeriodMap) -> None:
        self.system = advance.system
        self.rows = self.system.rows(self.system.infected)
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
        """The trace a period on, the logarithm of its further growth, all states, and a code.

        The run starts from the disease-free state `free`, with cases in the mix `seed`.
        """
        factor_of_state = unflattened(factors, map(self.system.strata.dims, self.system.infected))
        seeded = free + lanes.embed(_SEED * seed, self.rows, len(free))
        y0 = jnp.concatenate([seeded, jnp.ones_like(free[:1])])  # the logarithm counts from 1
        advance = self.advance
        if rtol is not None:
            advance = replace(advance, control=advance.control._replace(rtol=rtol))
        run = advance([*p, *factor_of_state], y0, wanted)
        trace = lanes.take(run.y, self.rows) / _SEED
        imported = (run.code == 0) & (lanes.total(trace) > _IMPORTED)
        code = jnp.where(imported, Code.IMPORTED, run.code)
        return trace, run.y[-1] - 1, run.y[:-1], code

    def threshold(
        self, p: Parameters, free: Vector, fixed: Vector, scaled: Vector, wanted: Scalar
    ) -> Invasion:
        """The w for which factors of fixed + w * scaled give no growth, by the secant method."""
        cases = len(self.rows)
        width = free.shape[1]

        # The lanes are repeated for each infected state, so one run follows a first case in each.
        def tiled(x: Array) -> Array:
            return jnp.tile(x, cases)

        tiled_p = jax.tree.map(lambda x: x if x.shape[-1] == 1 else tiled(x), list(p))
        seeds = jnp.repeat(jnp.eye(cases), width, axis=1)

        def gain_at(w: Scalar, busy: Scalar, rtol: Array) -> tuple[Scalar, Invasion]:
            trace, logarithm, _, code = self.grown(
                tiled_p,
                free=tiled(free),
                seed=seeds,
                factors=tiled(fixed + w * scaled),
                wanted=tiled(busy),
                rtol=rtol,
            )
            trace = trace.reshape(cases, cases, width)
            code = code.reshape(cases, width)
            counts = _is_reached(trace, code)
            logarithm = jnp.where(counts, logarithm.reshape(cases, width), -jnp.inf)
            trace = jnp.where(counts, jnp.maximum(trace, 0), 0)
            # The monodromy matrix, divided by the greatest growth so that it cannot overflow.
            dominant = perron(trace * jnp.exp(logarithm - logarithm.max(0)))
            left, right = (vector / lanes.total(vector) for vector in dominant.pairs[0])
            gain = logarithm.max(0) + jnp.log(jnp.maximum(dominant.root, 1e-300))
            worst_code = jnp.where(counts, code, 0).max(0)
            return gain, Invasion(factor=w, left=left, right=right, code=worst_code)

        one = jnp.ones(width)
        even_mix = jnp.ones((cases, width)) / cases
        blank = Invasion(factor=one, left=even_mix, right=even_mix, code=jnp.zeros(width, int))
        cold_start = _Search(
            invasion=blank,
            w=one * np.nan,
            gain=one * np.nan,
            slope=one * np.nan,
            low=0 * one,
            high=one * np.inf,
            busy=wanted,
        )

        def search(stage: Array, before: _Search) -> _Search:
            """Stage 0 is the rough search. Stage 1 starts from its answer, if it has one."""
            rtol = jnp.where(stage == 0, _ROUGH, self.advance.control.rtol)
            rough = before.invasion
            has_answer = (rough.code == 0) & (before.slope > 0) & (rough.factor < np.inf)
            warm_start = cold_start._replace(
                invasion=blank._replace(factor=rough.factor), slope=before.slope
            )

            def unfinished(carry: tuple[_Search, Array]) -> Array:
                state, _ = carry
                return state.busy.any()

            def one_try(carry: tuple[_Search, Array]) -> tuple[_Search, Array]:
                old, count = carry
                gain, invasion = gain_at(old.invasion.factor, old.busy, rtol)
                new = _secant(old, gain=gain, tried=invasion, count=count, rtol=rtol)
                return lanes.pick(old.busy, new, old), count + 1

            first = lanes.pick(has_answer, warm_start, cold_start)
            last, _ = lax.while_loop(unfinished, one_try, (first, jnp.array(0)))
            return last

        return lax.fori_loop(0, 2, search, cold_start).invasion


def _is_reached(trace: Array, code: Vector) -> Vector:
    """Whether each state's first case counts. `trace` is what they become, as [state, case, lane].

    A first case in an empty group is the whole of it, so that flows jump as if cases were imported.
    That is of no account if no other case leads there.
    """
    jumps = code == Code.IMPORTED
    follows = (~jumps & (trace > 0)).any(1)
    return ~jumps | follows | jumps.all(0)


def _secant(old: _Search, gain: Scalar, tried: Invasion, count: Array, rtol: Array) -> _Search:
    """The search after a try that gave this gain. It widens until it has a bracket.

    The next w is the secant's guess, if that lies within the bracket and within reach. If not, it
    is the bracket's geometric middle, or without a bracket, as far as the reach allows.
    """
    w = tried.factor
    low = jnp.where(gain < 0, w, old.low)
    high = jnp.where(gain < 0, old.high, w)
    slope = jnp.where(count == 0, old.slope, (gain - old.gain) / (w - old.w))
    guess = w - gain / slope

    flat = jnp.abs(gain - old.gain) < _FLAT * jnp.abs(gain)
    reach = jnp.where(count == 0, _FIRST_REACH, jnp.where(flat, _FLAT_REACH, _REACH))
    outward = jnp.where(gain < 0, w * reach, w / reach)
    within = (guess >= low) & (guess <= high) & (guess < w * reach) & (guess > w / reach)
    bracketed = (low > 0) & jnp.isfinite(high)
    fallback = jnp.where(bracketed, jnp.sqrt(low * high), outward)
    next_w = jnp.where(within, guess, fallback)
    next_w = jnp.where(gain == 0, w, next_w)

    is_close = jnp.abs(next_w - w) < jnp.where(count == 0, _CLOSE_AT_FIRST, _CLOSE) * rtol * w
    done = is_close | (tried.code != 0)
    code = jnp.where((next_w < 1 / _EXTREME) | jnp.isnan(gain), Code.ASSUMPTIONS, 0)
    code = jnp.where(~done & (count == _MOST_TRIES), Code.TOO_MANY_STEPS, code)
    code = jnp.where(tried.code != 0, tried.code, code)
    return _Search(
        invasion=tried._replace(factor=jnp.where(next_w > _EXTREME, jnp.inf, next_w), code=code),
        w=w,
        gain=gain,
        slope=slope,
        low=low,
        high=high,
        busy=~(done | (code != 0) | (next_w > _EXTREME)),
    )
