"""How likely the data are at many points at once, with the exact gradient."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ensemble.arrays import Columns
from ensemble.fitting.noise import Noise
from ensemble.fitting.priors import Priors
from ensemble.model.outputs.solution import Solution

_CELLS = 2**23  # numbers solved for at a time


@dataclass(frozen=True)
class Observed:
    """One column of the data, without its gaps. Each array is [observation]."""

    name: str
    noise: Noise
    times: np.ndarray
    values: np.ndarray
    places: np.ndarray  # the columns of a solution that hold the model's value
    setting: np.ndarray  # the noise's setting, unless it is solved for
    setting_places: np.ndarray | None = None


class Expected(NamedTuple):
    """What the model says of one series, each as [draw, observation]."""

    series: Observed
    value: np.ndarray  # within what the noise allows
    setting: np.ndarray  # NaN unless it is above 0
    raw: np.ndarray  # as it was solved


class Slopes(NamedTuple):
    """The log-likelihood and its derivatives over the unit cube."""

    value: np.ndarray  # [draw]
    gradient: np.ndarray  # [draw, parameter]
    information: np.ndarray  # Fisher's, as [draw, parameter, parameter]


@dataclass(frozen=True)
class Likelihood:
    """The data and the model that is to explain them. Points are [draw, parameter]."""

    priors: Priors
    observed: Sequence[Observed]
    solve: Callable[[Columns, int, Sequence[str]], Solution]  # of draws, their count and `wrt`
    # By how much draws meet each constraint, as [draw, constraint], if there are any.
    margins: Callable[[Columns, int], np.ndarray] | None = None

    def solved(self, x: np.ndarray, gradient: bool = False) -> Solution:
        """The model's values at these points."""
        wrt = list(self.priors.names) if gradient else []
        return self.solve(self.priors.columns(x), len(x), wrt)

    def room(self, x: np.ndarray) -> np.ndarray:
        """By how much each point meets each constraint. Below 0, it breaks it."""
        return self.margins(self.priors.columns(x), len(x)) if self.margins else x[:, :0]

    def expected(self, solved: Solution) -> Iterator[Expected]:
        """Each series' part of a solution."""
        for series in self.observed:
            raw = solved.value[:, series.places]
            given = series.setting_places is None
            setting = series.setting[None] if given else solved.value[:, series.setting_places]
            yield Expected(
                series=series,
                value=np.clip(raw, *series.noise.limits),
                setting=np.where(setting > 0, setting, np.nan),
                raw=raw,
            )

    def total(self, solved: Solution) -> np.ndarray:
        """The log-likelihood of each draw of a solution."""
        with np.errstate(all="ignore"):
            each = (
                series.noise.log_density(series.values, value, setting)
                for series, value, setting, _ in self.expected(solved)
            )
            total = np.sum([terms.sum(1) for terms in each], axis=0)
        return np.where(np.isfinite(total), total, -np.inf)

    def parts(self, x: np.ndarray, width: int = 1) -> list[np.ndarray]:
        """The points, in parts whose solutions fit in memory."""
        step = max(1, _CELLS // (width * sum(len(series.times) for series in self.observed)))
        return np.split(x, range(step, len(x), step))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """The log-likelihood: -inf where the data cannot happen, or the model has no value."""
        return np.concatenate([self.total(self.solved(part)) for part in self.parts(x)])

    def slopes(self, x: np.ndarray) -> Slopes:
        """The log-likelihood with its derivatives. One that does not exist is NaN."""
        each = map(self._slopes, self.parts(x, 1 + x.shape[1]))
        return Slopes(*map(np.concatenate, zip(*each, strict=True)))

    def _slopes(self, x: np.ndarray) -> Slopes:
        solved = self.solved(x, gradient=True)
        assert solved.gradient is not None
        moves = solved.gradient * self.priors.slopes(x)[:, None]
        gradient = np.zeros(x.shape)
        roots = []
        with np.errstate(all="ignore"):
            for series, value, setting, raw in self.expected(solved):
                sd = np.sqrt(series.noise.variance(value, setting)) + 0 * value
                unclipped = (raw == value)[..., None]
                root = np.where(unclipped, moves[:, series.places] / sd[..., None], 0)
                excess = series.noise.excess(series.values, value, setting) / sd
                gradient += np.einsum("dop,do->dp", root, excess)
                roots.append(root)
                if series.setting_places is not None:
                    slope = series.noise.setting_slope(series.values, value, setting)
                    # A setting's information has no closed form, and is taken from its scores.
                    roots.append(slope[..., None] * moves[:, series.setting_places])
                    gradient += roots[-1].sum(1)
            whole = np.concatenate(roots, axis=1)
            information = np.einsum("dop,doq->dpq", whole, whole)
        return Slopes(value=self.total(solved), gradient=gradient, information=information)
