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
AT_BASELINE = slice(0, None, 2)  # the points that have the baseline's parameters
_MOST_NUMBERS = 2**19  # in one value of one evaluation
_PARAMETER_RANGE = (0.05, 0.45)  # of a parameter that is drawn at random
_ARRAY_SPREAD = 4  # makes such a draw a factor about 1, for all the elements of an array

# What can be done to a state: the factors on its present value and on its past.
_FACTORS = {"empty": (0, 0), "empty now": (0, 1), "present": (1, 1)}


class RandomPoints:
    """Evaluates expressions at the points, as [row, point].

    A point is a state `y`, a `past` for the delays to read, and parameters. The even points have
    the baseline's parameters, and the odd points have random ones.
    """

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
        but for those that are 0. A `count` of 0 chooses the number of points by the model's size.
        """
        self.system = system
        self.is_near = near is not None
        rng = np.random.default_rng(0)
        state_count = len(system.compartments)
        if not count:
            count = 64 + 4 * state_count if state_count <= LARGE else 8
        drawn = rng.uniform(*_PARAMETER_RANGE, (len(system.parameters), count))
        self.y, self.past = 10 ** rng.uniform(-1, 0, (2, state_count, count))

        self.p: list[list[Value]] = []  # for the even points, and for the odd
        for parity in (0, 1):
            # With strata, all the points of one parity share one set of parameters.
            points = slice(parity, parity + 1 if system.strata else None, 2)
            p = self._parameters(baseline, drawn[:, points], at_random=parity == 1, rng=rng)
            if derive:
                p = self._with_derived(p, self.y[:, points])
            self.p.append(p)

        if near is not None:
            centre, distance = near
            self.y = centre[:, None] + distance * self.y
            self.past = centre[:, None] + distance * self.past
        elif switches.branches(system, system.rates):  # a branch may open at any size
            self.y[:, count // 2 :] *= 10 ** rng.uniform(-6, 9, count - count // 2)
        self._batch_size = max(1, _MOST_NUMBERS // (count * _largest_value(system)))

    def _parameters(
        self, baseline: Baseline, drawn: np.ndarray, at_random: bool, rng: np.random.Generator
    ) -> list[Value]:
        """Each parameter at the even points, or `at_random` at the odd ones."""
        system = self.system
        derived = dict(system.derived)
        p: list[Value] = []
        for name, value, random in zip(system.parameters, baseline, drawn, strict=True):
            shape = (*system.strata.dims(name), 1)
            if self.is_near:
                usual = np.frombuffer(value) if isinstance(value, bytes) else np.array(value)
                usual = usual.reshape(shape)
                in_place_of_zero = random if at_random else 0 * random
                p.append(np.where(usual == 0, in_place_of_zero, usual))
            elif isinstance(value, bytes):  # an array
                if at_random and (name in system.by_draw or name in derived):
                    elements = rng.uniform(*_PARAMETER_RANGE, shape)
                else:
                    elements = np.frombuffer(value).reshape(shape)
                factor = _ARRAY_SPREAD * random if at_random else 1
                p.append(elements * factor)
            elif at_random:
                p.append(random)
            else:
                p.append(np.full(len(random), value))
        return p

    def _with_derived(self, p: list[Value], y: np.ndarray) -> list[Value]:
        """The parameters, with the derived ones worked out from the others and from a start y."""
        system = self.system
        names = system.parameters + system.states
        given = dict(zip(names, [*p, *system.split(y)], strict=True))
        for name in dict(system.derived):
            if name in system.parameters:  # the elements that are derived are given as 0
                given[name] = given[name] * ~system.derives(name)[..., None]
        # Each array is passed as shared data, with a factor of 1 as its input.
        arrays = system.strata.axes
        inputs = [np.ones(1) if name in arrays else given[name] for name in names]
        data = [given[name] for name in names if name in arrays]
        resolved, _ = replace(system, by_draw=()).resolve(inputs, np, data)
        return [whole(value) for value in resolved]

    def __call__(self, wanted: Sequence[Node], zero: Sequence[int] = ()) -> np.ndarray:
        """`wanted`, with the states `zero` always empty."""
        y, past = self._without(zero)
        return self.at(wanted, y[:, None], past[:, None])[0]

    def _without(self, zero: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """Copies of the state and its past, with these states empty."""
        y, past = self.y.copy(), self.past.copy()
        y[list(zero)] = 0
        past[list(zero)] = 0
        return y, past

    def in_turn(
        self,
        wanted: Sequence[Node],
        states: Sequence[int],
        how: Literal["empty", "empty now", "present"],
        zero: Sequence[int] = (),
    ) -> Iterator[np.ndarray]:
        """`wanted` once for each of `states`, with that one as `how` says and `zero` empty.

        A state that is "empty now" keeps its past. One that is "present" is so even if it is
        among `zero`.
        """
        factor_now, factor_past = _FACTORS[how]
        for start in range(0, len(states), self._batch_size):
            batch = list(states[start : start + self._batch_size])
            # A variant of the points for each state of the batch, which differs in that state.
            y, past = (np.repeat(x[:, None], len(batch), axis=1) for x in self._without(zero))
            variants = np.arange(len(batch))
            y[batch, variants] = self.y[batch] * factor_now
            past[batch, variants] = self.past[batch] * factor_past
            yield from self.at(wanted, y, past)

    def at(self, wanted: Sequence[Node], y: np.ndarray, past: np.ndarray) -> np.ndarray:
        """`wanted` as [variant, row, point], at states [row, variant, point]."""
        system = self.system
        _, variants, count = y.shape
        t = np.zeros(1)
        result = np.empty((variants, sum(node.size for node in wanted), count))
        for parity, parameters in enumerate(self.p):
            # The variants are laid side by side, as if they were more points.
            now, then = (x[:, :, parity::2].reshape(len(x), -1) for x in (y, past))
            p = [x if x.shape[-1] == 1 else np.tile(x, variants) for x in parameters]
            lagged = system.compute(system.delayed, t=t, y=system.split(then), p=p)
            values = system.compute(wanted, t=t, y=system.split(now), p=p, lagged=lagged)
            rows = flattened(wanted, values, now.shape[1])
            result[:, :, parity::2] = rows.reshape(len(rows), variants, -1).swapaxes(0, 1)
        return result


def _largest_value(system: System) -> int:
    """The most numbers that any one value holds as the rates are worked out at one point."""
    nodes = system.nodes([*system.rates, *system.infections])
    sizes = [len(system.compartments)]
    sizes += [node.size for node in nodes if not isinstance(node, Name | Pick | Product)]
    if any(isinstance(node, PythonResult) for node in nodes):  # it may compute with any array
        sizes += [system.strata.size(name) for name in system.parameters]
    return max(sizes)
