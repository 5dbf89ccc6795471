"""A system's rates at seeded random points, every other one at the baseline's parameters.

Structure is read from these, so flows, equations, SBML and Python functions are treated alike.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Literal, TypeAlias

import numpy as np

from ensemble.arrays import Value
from ensemble.expressions.array_evaluation import flattened, whole
from ensemble.expressions.array_nodes import Pick
from ensemble.expressions.nodes import Name, Node, Product
from ensemble.expressions.python_functions import PythonResult
from ensemble.model.equations import switches
from ensemble.model.equations.system import System
from ensemble.numerics.linear_algebra import LARGE

Baseline: TypeAlias = tuple[float | bytes, ...]  # each parameter's value, or its elements
_NUMBERS = 2**19  # in one value of one evaluation


class RandomPoints:
    """Evaluates expressions at the points, as [row, point]."""

    def __init__(
        self,
        system: System,
        baseline: Baseline,
        derive: bool = False,
        count: int = 0,
        near: tuple[np.ndarray, float] | None = None,
    ) -> None:
        """Without `derive`, derived parameters are free too, as draws may make them.

        `near` is a state and a distance from it. All points then have the baseline's parameters,
        but for those that are 0.
        """
        self.is_near = near is not None
        self.system, rng, n = system, np.random.default_rng(0), len(system.compartments)
        count = count or (64 + 4 * n if n <= LARGE else 8)
        drawn = rng.uniform(0.05, 0.45, (len(system.parameters), count))
        self.y, self.past = 10 ** rng.uniform(-1, 0, (2, n, count))
        self.p = [self._parameters(baseline, drawn, half, rng, derive) for half in (0, 1)]
        if near is not None:
            self.y, self.past = (near[0][:, None] + near[1] * x for x in (self.y, self.past))
        elif switches.branches(system, system.rates):  # a branch may open at any size
            self.y[:, count // 2 :] *= 10 ** rng.uniform(-6, 9, count - count // 2)
        nodes = system.nodes([*system.rates, *system.infections])
        opaque = any(isinstance(node, PythonResult) for node in nodes)
        made = (x for x in nodes if not isinstance(x, Name | Pick | Product))
        arrays = map(system.strata.size, system.parameters if opaque else ())
        self._batch = max(1, _NUMBERS // (count * max(n, *arrays, *(x.size for x in made))))

    def _parameters(
        self,
        baseline: Baseline,
        drawn: np.ndarray,
        half: int,
        rng: np.random.Generator,
        derive: bool,
    ) -> list[Value]:
        """Those of the even or the odd points. With strata, these points have one set."""
        system, points = self.system, slice(half, half + 1 if self.system.strata else None, 2)
        derived, found = dict(system.derived), list["Value"]()
        for name, value, random in zip(system.parameters, baseline, drawn[:, points], strict=True):
            if self.is_near:
                usual = np.frombuffer(value) if isinstance(value, bytes) else np.array(value)
                usual = usual.reshape(*system.strata.dims(name), 1)
                found.append(np.where(usual == 0, random if half else 0 * random, usual))
            elif isinstance(value, bytes):
                shape = (*system.strata.dims(name), 1)
                varies = half and (name in system.by_draw or name in derived)
                own = (
                    rng.uniform(0.05, 0.45, shape)
                    if varies
                    else np.frombuffer(value).reshape(shape)
                )
                found.append(own * (4 * random if half else 1))
            else:
                found.append(random if half else np.full(len(random), value))
        if not derive:
            return found
        names, arrays = system.parameters + system.states, system.strata.axes
        given = dict(zip(names, [*found, *system.split(self.y[:, points])], strict=True))
        given |= {
            x: given[x] * ~system.derives(x)[..., None] for x in derived if x in system.parameters
        }
        inputs = [np.ones(1) if name in arrays else given[name] for name in names]
        data = [given[name] for name in names if name in arrays]
        return list(map(whole, replace(system, by_draw=()).resolve(inputs, np, data)[0]))

    def __call__(self, wanted: Sequence[Node], zero: Sequence[int] = ()) -> np.ndarray:
        """`wanted`, with the states `zero` always empty."""
        return self.at(wanted, *(x[:, None] for x in self._without(zero)))[0]

    def _without(self, zero: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        y, past = self.y.copy(), self.past.copy()
        y[list(zero)] = past[list(zero)] = 0
        return y, past

    def each(
        self,
        wanted: Sequence[Node],
        states: Sequence[int],
        how: Literal["empty", "empty now", "present"],
        zero: Sequence[int] = (),
    ) -> Iterator[np.ndarray]:
        """The same for each of `states` in turn, with that one as `how` says."""
        for start in range(0, len(states), self._batch):
            own = list(states[start : start + self._batch])
            y, past = (np.repeat(x[:, None], len(own), 1) for x in self._without(zero))
            at = own, np.arange(len(own))
            y[at] = self.y[own] * (how == "present")
            past[at] = self.past[own] * (how != "empty")
            yield from self.at(wanted, y, past)

    def at(self, wanted: Sequence[Node], y: np.ndarray, past: np.ndarray) -> np.ndarray:
        """`wanted` as [variant, row, point], at states [row, variant, point]."""
        system, variants = self.system, y.shape[1]
        found = np.empty((variants, sum(node.size for node in wanted), y.shape[2]))
        for half, own in enumerate(self.p):
            now, then = (x[:, :, half::2].reshape(len(x), -1) for x in (y, past))
            p, t = [x if x.shape[-1] == 1 else np.tile(x, variants) for x in own], np.zeros(1)
            lagged = system.compute(system.delayed, t, system.split(then), p)
            values = flattened(
                wanted, system.compute(wanted, t, system.split(now), p, lagged), now.shape[1]
            )
            found[:, :, half::2] = values.reshape(len(values), variants, -1).swapaxes(0, 1)
        return found
