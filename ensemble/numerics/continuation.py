"""Following an equilibrium through folds, by pseudo-arclength continuation (Keller 1977).

States are followed in logarithms. A branch on which one is 0 is then infinitely far away, so
the method cannot jump onto it.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np
from scipy.optimize import brentq

from ensemble.numerics import stability

LENGTH = 20.0  # of the parameter's whole interval, in units of a state's logarithm
_STEP = 0.1  # the longest along a branch
_SHORTEST_STEP = 1e-8  # a branch that needs a shorter one is left incomplete
_MOST_STEPS = 20_000
_STRAIGHT = 0.98  # the least cosine of the angle by which one step may turn
_SAME_POINT = 1e-12  # a distance within which a point is not kept again
_LOOP_STEPS = 50  # only after more steps than this does a return to the start close a loop
_VANISHED = np.log(1e-7)  # a state has vanished at this share of its greatest value
_UNBOUNDED = 200  # the logarithm of a state that is followed no further
_NEWTON_STEPS = 12
_DIVERGED = 3  # a move of Newton's method that is too long to trust
_CONVERGED = 1e-8  # and one that is short enough to end on
_LEVEL = 1e-8  # a tangent that moves the place by less than this shows no fold
_ZERO_PART = 1e-7  # an eigenvalue's real or imaginary part below this counts as 0


class Linear(NamedTuple):
    """The rates at one point, and their slopes."""

    rates: np.ndarray  # [state]
    by_state: np.ndarray  # [state, state]
    by_place: np.ndarray  # [state]
    leading: complex  # the rightmost eigenvalue, delays counted, over the fastest rate

    @property
    def stable(self) -> bool:
        """Whether no eigenvalue has a positive real part."""
        return self.leading.real < stability.MARGIN


class Field(Protocol):
    """Rates that depend on a place, which runs from 0 to LENGTH."""

    def __call__(self, x: np.ndarray, place: float, spectrum: bool = True) -> Linear:
        """The rates and their slopes. Without `spectrum`, no eigenvalue is sought."""


class Branch:
    """Points are the logarithms of the states in `alive`, then the place. Other states are 0."""

    def __init__(self, field: Field, x: np.ndarray, place: float) -> None:
        self.field = field
        self.alive = x > 0
        self.points = [np.r_[np.log(x[self.alive]), place]]
        self.complete = True

    def state(self, z: np.ndarray) -> np.ndarray:
        """The whole state at the point z."""
        x = np.zeros(len(self.alive))
        x[self.alive] = np.exp(z[:-1])
        return x

    def at(self, z: np.ndarray) -> Linear:
        """The rates and their slopes at the point z."""
        return self.field(self.state(z), z[-1])

    def _equations(self, z: np.ndarray, across: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        linear = self.field(self.state(z), z[-1], spectrum=False)
        x = np.exp(z[:-1])
        alive = self.alive
        growth = linear.rates[alive] / x
        slopes = linear.by_state[np.ix_(alive, alive)] * x / x[:, None] - np.diag(growth)
        return growth, np.vstack([np.c_[slopes, linear.by_place[alive] / x], across])

    def corrected(self, z: np.ndarray, across: np.ndarray) -> np.ndarray:
        """The equilibrium on the plane through z that is normal to `across`."""
        for _ in range(_NEWTON_STEPS):
            with np.errstate(all="ignore"):
                growth, matrix = self._equations(z, across)
                move = np.linalg.solve(matrix, np.r_[growth, 0])
            if not np.abs(move).max() < _DIVERGED:
                break
            z = z - move
            if np.abs(move).max() < _CONVERGED:
                return z
        raise np.linalg.LinAlgError

    def tangent(self, z: np.ndarray, roughly: np.ndarray) -> np.ndarray:
        """The unit tangent at z that points `roughly` that way."""
        along = np.linalg.solve(self._equations(z, roughly)[1], np.eye(len(z))[-1])
        return along / np.linalg.norm(along)

    def extend(self, roughly: np.ndarray) -> None:
        """Go on from the last point, until the interval ends, a state vanishes or a loop closes."""
        z = start = self.points[-1]
        step = _STEP
        place_axis = np.eye(len(roughly))[-1]
        along = self.tangent(z, roughly)
        top = np.max(self.points, axis=0)
        for count in range(_MOST_STEPS):
            try:
                new = z + step * along
                last = not 0 <= new[-1] <= LENGTH
                if last:
                    edge = np.clip(new[-1], 0, LENGTH)
                    new = np.r_[(z + along * (edge - z[-1]) / along[-1])[:-1], edge]
                new = self.corrected(new, place_axis if last else along)
                turned = self.tangent(new, along)
                if turned @ along < _STRAIGHT or np.linalg.norm(new - z) > 2 * step:
                    raise np.linalg.LinAlgError
            except np.linalg.LinAlgError:
                step = step / 2
                if step < _SHORTEST_STEP:
                    break
                continue
            if np.linalg.norm(new - z) > _SAME_POINT:
                self.points.append(new)
            z, along = new, turned
            step = min(2 * step, _STEP)
            top = np.maximum(top, new)
            closed = count > _LOOP_STEPS and np.linalg.norm(z - start) < _STEP / 2
            if last or closed or (z - top)[:-1].min() < _VANISHED or z[:-1].max() > _UNBOUNDED:
                return
        self.complete = False

    def holds(self, other: "Branch") -> bool:
        """Whether the other branch starts on this one."""
        near = other.points[0]
        same = np.array_equal(self.alive, other.alive)
        return same and bool(np.linalg.norm(np.array(self.points) - near, axis=1).min() < _STEP)

    def special(self) -> Iterator[tuple[str, int, np.ndarray]]:
        """Folds and Hopf points, each with the position of the point that follows it."""
        for i in range(1, len(self.points)):
            a = self.points[i - 1]
            chord = self.points[i] - a

            def point(share: float, a: np.ndarray = a, chord: np.ndarray = chord) -> np.ndarray:
                return self.corrected(a + share * chord, chord)

            ends = [self.tangent(z, chord)[-1] for z in (a, a + chord)]
            if ends[0] * ends[1] < 0 and max(map(abs, ends)) > _LEVEL:
                share = brentq(lambda s, c=chord: self.tangent(point(s), c)[-1], 0, 1, xtol=1e-10)
                yield "fold", i, point(share)
            elif self.at(a).stable != self.at(a + chord).stable:
                hopf_share = hopf(lambda s: self.at(point(s)), 0, 1)
                if hopf_share is not None:
                    yield "hopf", i, point(hopf_share)


def hopf(at: Callable[[float], Linear], a: float, b: float) -> float | None:
    """Where stability changes between a and b, if it does so by an oscillation."""
    place: float = brentq(lambda s: at(s).leading.real - stability.MARGIN, a, b, xtol=1e-11)
    leading = at(place).leading
    return place if abs(leading.imag) > _ZERO_PART > abs(leading.real) else None
