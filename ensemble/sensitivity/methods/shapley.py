"""Shapley effects (Owen 2014), which share out the variance among dependent parameters too.

Where new draws can be made, they follow Song, Nelson and Staum (2016). Where the sample is given,
each set's share is found by regression, as in Williamson and Feng (2020).
"""

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np

from ensemble.errors import InputError
from ensemble.sensitivity import method
from ensemble.sensitivity.method import Estimates, Measure, Method, Response, Rows, Table, Z
from ensemble.sensitivity.parameter_space import Space
from ensemble.sensitivity.regression import Fitted, Regression
from ensemble.sensitivity.sampling import CONSTRAINT_STREAM, Design, unit_points

_EVERY_SET = 6  # groups, up to which each base sample is solved for every set of them
_ORDERS = 32  # of a regression; each is also taken backwards
_SERIES_ORDERS = _ORDERS // 8  # for each time of a series
_MOST_DRAWS = 2**14  # in a regression
_MOST_PARAMETERS = 200
_DRAWS_PER_PARAMETER = 16  # at least, for each and for one more
# Shares of the variance that a regression misses:
_WORTH_A_NOTE = 0.05
_TOO_MUCH = 0.5  # above this, no effects are given
_ORDER_STREAM = 7  # of the seed's random numbers: those that order the groups


class Shapley(Method):
    """What each group adds to the explained variance, on average over the orders of adding them."""

    name = "shapley"
    shares_variance = takes_dependence = True
    tables = (
        Table(
            name="shapley",
            title="Shapley effects, with 95 % intervals",
            order="effect",
            measure=Measure(
                column="effect",
                title="Shapley effects",
                axis="share of the variance",
                name="Shapley effect",
            ),
            sentence="Shapley effects follow Song et al. (2016) or, on a given sample, come from "
            "polynomial regressions on sets of the parameters.",
            reference="Song, Nelson and Staum (2016). "
            "SIAM/ASA Journal on Uncertainty Quantification 4, 1060–1083.",
        ),
    )
    _regression: tuple[bytes, Regression] | None = None  # the latest, which most outputs share

    @property
    def _fewest(self) -> int:
        return _DRAWS_PER_PARAMETER * (1 + len(self.space.names))

    def check(self) -> None:
        """Refuse a grid, too many parameters, and too few samples."""
        self.refuse_grid()
        if len(self.space.names) > _MOST_PARAMETERS:
            raise InputError(f"shapley takes at most {_MOST_PARAMETERS} numbers that vary.")
        if self.sampling.samples < self._fewest:
            raise InputError(f"shapley needs at least {self._fewest:,} draws here.")

    def suits(self, saved: Mapping[str, Sequence[str]], draws: int) -> bool:
        """Whether enough independent draws were saved to regress on."""
        few = len(self.space.names) <= _MOST_PARAMETERS
        return "draws" in saved and draws >= self._fewest and few

    def extra_memory(self) -> int:
        """The bytes of a draw's inputs and shares."""
        return 48 * len(self.space.names)

    def designs(self) -> dict[str, Design]:
        """Each base sample with sets of its parameters drawn again, unless the sample is given."""
        sampling = self.sampling
        if self.space.given:
            return {}
        return {"shapley": Redrawn(self.space, sampling.sampler, sampling.samples, sampling.seed)}

    def estimate(self, response: Response) -> Iterator[Rows]:
        """A row for each group: its effect with a 95 % interval, and its first-order index."""
        groups = list(self.space.groups)
        design = response.designs.get("shapley")
        y = response.solutions["draws"].value[:: response.designs["draws"].stride, 0]
        kept = np.flatnonzero(np.isfinite(y))
        note = ""
        if len(kept) < len(y):
            note = f"leaves out {len(y) - len(kept):,} of {len(y):,} draws that have no value"
        if len(kept) < self._fewest or response.is_constant(y[kept]):
            effects = method.blank("effect low high S1", len(groups))
            if len(kept) >= self._fewest:
                note = method.joined(note, method.CONSTANT)
            yield Rows(table="shapley", columns={"parameter": groups, **effects}, note=note)
            return
        redrawn, caveat = response.complete("shapley") if design else (None, "")
        used = kept[np.linspace(0, len(kept) - 1, min(len(kept), _MOST_DRAWS)).round().astype(int)]
        fitted = self._fitted(response, used, y[used], order=4 if redrawn is None else 1)
        members = _members(self.space)
        if redrawn is not None and isinstance(design, Redrawn):
            effects = _shares(design.gains(redrawn))
            note = method.joined(note, caveat)
        else:
            orders = _ORDERS if response.column.time is None else _SERIES_ORDERS
            effects, missed = by_regression(fitted, members, orders, self.sampling.seed)
            if len(used) < len(kept):
                note = method.joined(note, f"from {len(used):,} of the draws")
            misses = f"the regression misses {missed:.0%} of the variance"
            if missed > _TOO_MUCH:
                effects = method.blank("effect low high", len(groups))
                note = method.joined(note, f"{misses}, so it gives no effects")
            elif missed > _WORTH_A_NOTE:
                note = method.joined(note, f"{misses}, which widens the intervals")
            note = method.joined(note, response.heavy_tail(y[used]))
        first = [1 - fitted.squares(group).mean() for group in members]
        yield Rows(
            table="shapley", columns={"parameter": groups, **effects, "S1": first}, note=note
        )

    def _fitted(self, response: Response, rows: np.ndarray, y: np.ndarray, order: int) -> Fitted:
        key = rows.tobytes() + bytes([order])
        if self._regression is None or self._regression[0] != key:
            self._regression = key, Regression(response.inputs("draws")[rows], order)
        return Fitted(self._regression[1], (y - y.mean()) / y.std())


def _members(space: Space) -> np.ndarray:
    """Whether each parameter is in each group, as [group, parameter]."""
    return np.array([np.isin(range(len(space.names)), group) for group in space.groups.values()])


def _every_set(groups: int) -> tuple[np.ndarray, np.ndarray]:
    """All sets as [set, group], and the weight of each set's worth in each group's effect."""
    sets = ((np.arange(2**groups)[:, None] >> np.arange(groups)) & 1) == 1
    ways = np.vectorize(math.comb)(groups - 1, sets.sum(1, keepdims=True) - sets)
    return sets, np.where(sets, 1, -1) / (groups * ways)


def _shares(gains: np.ndarray, more: np.ndarray | float = 0) -> Estimates:
    """The effects from each draw's gains [draw, group]. `more` is any other error's variance."""
    total = gains.sum(1, keepdims=True)
    scale = total.mean() or np.nan
    effect = gains.mean(0) / scale
    half = Z * np.sqrt((gains - effect * total).var(0, ddof=1) / len(gains) + more) / abs(scale)
    return {"effect": effect, "low": effect - half, "high": effect + half}


def by_regression(
    fitted: Fitted, members: np.ndarray, orders: int, seed: int
) -> tuple[Estimates, float]:
    """The effects, and the share of the variance that the regression on all parameters misses.

    That share could belong to any group, so it widens every interval.
    """
    groups = len(members)
    more = np.zeros(groups)

    @functools.lru_cache(4 * groups)
    def worth(chosen: bytes) -> np.ndarray:
        return -fitted.squares(members[np.frombuffer(chosen, bool)].any(0))

    if 2**groups <= 4 * orders * groups:
        sets, weights = _every_set(groups)
        gains = np.array([worth(chosen.tobytes()) for chosen in sets]).T @ weights
    else:
        rng = np.random.default_rng([seed, _ORDER_STREAM])
        gains = np.zeros((len(fitted.y), groups))
        means = []
        for _ in range(orders):
            order = rng.permutation(groups)
            in_order = np.zeros(gains.shape)
            for place in (order, groups - 1 - order):
                steps = [worth((place < k).tobytes()) for k in range(groups + 1)]
                in_order += np.diff(steps, axis=0)[place].T / 2
            gains += in_order / orders
            means.append(in_order.mean(0))
        more = np.var(means, axis=0, ddof=1) / orders
    effects = _shares(gains, more)
    left = -worth(np.ones(groups, bool).tobytes())
    missed = float(left.mean())
    share = np.clip(effects["effect"], 0, 1)
    most = missed + Z * (left - missed * fitted.y**2).std() / np.sqrt(len(left))
    effects["low"] -= most * share
    effects["high"] += most * (1 - share)
    return effects, missed


class Redrawn(Design):
    """Each base sample, with sets of its groups drawn again given the others.

    Few groups give every set. Otherwise each base sample has an order of its own, and the sets
    are its first k groups for each k, and then its last.
    """

    def __init__(self, space: Space, sampler: str, base: int, seed: int) -> None:
        self.space = space
        self.sampler = sampler
        self.base = base
        self.seed = seed
        self.groups = len(space.groups)
        self.stride = 2**self.groups if self.groups <= _EVERY_SET else 2 * self.groups
        self.count = base * self.stride

    @cached_property
    def points(self) -> np.ndarray:
        """Two independent draws side by side, as [base sample, 2 * parameter]."""
        unit = unit_points(self.sampler, self.base, 2 * len(self.space.names), self.seed)
        rng = np.random.default_rng([self.seed, CONSTRAINT_STREAM])
        for half in np.hsplit(unit, 2):
            self.space.constrained(half, rng)
        return unit

    @cached_property
    def places(self) -> np.ndarray:
        """Each group's place in each order, as [base sample, group]."""
        rng = np.random.default_rng([self.seed, _ORDER_STREAM])
        return rng.random((self.base, self.groups)).argsort(1)

    def unit(self, rows: np.ndarray) -> np.ndarray:
        """These rows in the unit cube, as [row, parameter]."""
        base, step = np.divmod(rows, self.stride)
        if self.groups <= _EVERY_SET:
            sets = _every_set(self.groups)[0][step]
        else:
            place = self.places[base]
            k = step[:, None]
            sets = np.where(k <= self.groups, place < k, place >= 2 * self.groups - k)
        first, second = np.hsplit(self.points[base], 2)
        return self.space.copula.redrawn(first, second, sets @ _members(self.space))

    def gains(self, y: np.ndarray) -> np.ndarray:
        """What each group adds to the variance in each base sample, from the values [row]."""
        y = y.reshape(self.base, -1) / y.std()
        worth = (y - y[:, :1]) ** 2 / 2
        groups = self.groups
        if groups <= _EVERY_SET:
            return np.asarray(worth @ _every_set(groups)[1])
        forwards = np.diff(worth[:, : groups + 1])
        backwards = np.diff(worth[:, [0, *range(groups + 1, 2 * groups), groups]])[:, ::-1]
        return np.take_along_axis((forwards + backwards) / 2, self.places, 1)
