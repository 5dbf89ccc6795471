"""A series in time, as a polynomial between each knot and the next.

The piece in force is the floor of a `Knot`, so a solver steps to each knot as to any other switch.
"""

from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import Literal, TypeAlias

import numpy as np

from ensemble.arrays import Value
from ensemble.expressions.array_nodes import Constant, Shape
from ensemble.expressions.nodes import Call, Name, Node

Between: TypeAlias = Literal["linear", "step", "smooth"]
_FEW = 32  # knots, up to which comparing with each is quicker than bisection


@dataclass(frozen=True, eq=False)
class Knot(Node):
    """Where a time lies among the knots: 2.5 is midway from the third to the fourth."""

    time: Node
    knots: Constant  # with a period, the last is the first again
    period: float  # or 0

    @cached_property
    def shape(self) -> Shape:
        """That of the time."""
        return self.time.shape


@dataclass(frozen=True, eq=False)
class Interpolated(Node):
    """The polynomial of one piece, at a time."""

    time: Node
    piece: Node
    knots: Constant
    coefficients: Constant  # [power, piece, *strata], with a constant piece past any end
    period: float

    @cached_property
    def shape(self) -> Shape:
        """That of the values."""
        return self.coefficients.dims[2:]


@dataclass(frozen=True, eq=False)
class Joined(Node):
    """Straight lines through values at even knots. The values are a parameter [knot, *strata]."""

    time: Node
    piece: Node
    values: Name
    spacing: float

    @cached_property
    def shape(self) -> Shape:
        """That of the values at one knot."""
        return self.values.shape[1:]


def joining(values: Name, end: float) -> Joined:
    """The node for values at even times from 0 to `end`. Past either end it keeps that value."""
    times, t = np.linspace(0, end, values.shape[0]), Name("t")
    piece = Call("floor", (Knot(t, Constant.of(times), 0),))
    return Joined(time=t, piece=piece, values=values, spacing=end / (len(times) - 1))


def joined(node: Joined, t: Value, piece: Value, values: Value, xp: ModuleType) -> Value:
    """The value of the node at time t, in this piece."""
    last = node.values.shape[0] - 2
    piece = xp.nan_to_num(xp.atleast_1d(piece))
    k = xp.clip(piece, 0, last)
    share = xp.where(piece < 0, 0, xp.where(piece > last, 1, t / node.spacing - k))
    index = k.astype(np.int32).reshape(*[1] * len(node.values.shape), -1)
    before, after = (xp.take_along_axis(values, i, 0)[0] for i in (index, index + 1))
    return before + share * (after - before)


def series(times: np.ndarray, values: np.ndarray, between: Between, period: float = 0) -> Node:
    """The node for values [time, *strata] at rising times. Past either end it keeps that value."""
    if period:
        times = np.r_[times, times[0] + period]
        values = np.concatenate([values, values[:1]])
    if between == "smooth" and len(times) > 2:
        pieces = _monotone_cubics(times, values, period)
    elif between == "step":
        pieces = np.array([values[:-1]])
    else:
        slopes = (np.diff(values, axis=0).T / np.diff(times)).T
        pieces = np.array([values[:-1], slopes])
    if not period:
        ends = np.zeros((2, len(pieces), 1, *values.shape[1:]))
        ends[:, 0, 0] = values[[0, -1]]
        pieces = np.concatenate([ends[0], pieces, ends[1]], axis=1)
    knots = Constant.of(times)
    t = Name("t")
    piece = Call("floor", (Knot(t, knots, period),))
    return Interpolated(
        time=t, piece=piece, knots=knots, coefficients=Constant.of(pieces), period=period
    )


def _monotone_cubics(times: np.ndarray, values: np.ndarray, period: float) -> np.ndarray:
    """Fritsch and Butland (1984). Each stays between its two values, so rain stays above 0."""
    from scipy.interpolate import PchipInterpolator

    if not period:
        return PchipInterpolator(times, values).c[::-1]
    # One more knot at each end, from the periods on either side.
    times = np.r_[times[-2] - period, times, times[1] + period]
    values = np.concatenate([values[-2:-1], values, values[1:2]])
    return PchipInterpolator(times, values).c[::-1, 1:-1]


def position(node: Knot, t: Value, xp: ModuleType) -> Value:
    """The value of the node at time t."""
    knots = node.knots.values[:, 0]
    if len(knots) == 1:
        return xp.clip(t - knots[0], -0.5, 0.5)
    turns = xp.floor((t - knots[0]) / node.period) if node.period else 0
    t = t - turns * node.period
    gaps = np.diff(knots)
    if np.ptp(gaps) == 0:
        within = (t - knots[0]) / gaps[0]
    else:
        how = {}
        if xp is not np:
            how["method"] = "compare_all" if len(knots) <= _FEW else "scan_unrolled"
        k = xp.clip(xp.searchsorted(knots, t, side="right", **how) - 1, 0, len(gaps) - 1)
        within = k + (t - xp.take(knots, k, mode="clip")) / xp.take(gaps, k, mode="clip")
    return within + turns * len(gaps) if node.period else xp.clip(within, -0.5, len(gaps) + 0.5)


def interpolated(node: Interpolated, t: Value, piece: Value, xp: ModuleType) -> Value:
    """The value of the node at time t, in this piece."""
    knots = node.knots.values[:, 0]
    table = np.moveaxis(node.coefficients.values[..., 0], 1, -1)
    piece = xp.atleast_1d(piece)
    turns = xp.floor((piece + 0.5) / (len(knots) - 1)) if node.period else 0
    k = xp.nan_to_num(piece - turns * (len(knots) - 1)).astype(np.int32)
    place = k if node.period else k + 1
    highest, *others = (xp.take(c, xp.maximum(place, 0), -1, mode="clip") for c in table[::-1])
    for coefficient in others:
        since = t - turns * node.period - xp.take(knots, xp.maximum(k, 0), mode="clip")
        highest = highest * since + coefficient
    return highest
