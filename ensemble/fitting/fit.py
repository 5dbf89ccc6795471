"""A whole fit in stages, each of which can be saved and taken up again."""

import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ensemble.fitting import identifiability, optimiser, profile, sampler
from ensemble.fitting.likelihood import Likelihood
from ensemble.fitting.optimiser import Point
from ensemble.fitting.sampler import Chain
from ensemble.model.layout.observations import FitKeys

State = dict[str, np.ndarray]
_SAVES = 2.0  # seconds between saves, at least


class Best(NamedTuple):
    """The maximum of the likelihood, in the unit cube."""

    optima: list[Point]  # distinct, the best first
    limits: np.ndarray  # [parameter, lower or upper]
    open: np.ndarray  # whether each limit is only the end of the range
    reached: int  # by how many of the starts

    def state(self) -> State:
        """The same as plain arrays."""
        points = map(np.array, zip(*self.optima, strict=True))
        own = {key: np.array(getattr(self, key)) for key in self._fields[1:]}
        return own | dict(zip((f"optima.{key}" for key in Point._fields), points, strict=True))

    @classmethod
    def of(cls, state: State) -> "Best":
        """The record that `state` gave."""
        points = zip(*(state[f"optima.{key}"] for key in Point._fields), strict=True)
        return cls(
            optima=[Point(*each) for each in points],
            limits=state["limits"],
            open=state["open"],
            reached=int(state["reached"]),
        )


def best_fit(
    likelihood: Likelihood, strict: Likelihood, starts: np.ndarray, tell: Callable[[str], None]
) -> Best:
    """The optima that `starts` lead to, and the limits. `strict` solves more exactly."""
    tell(f"Searching from {len(starts):,} starts")
    ends = found = optimiser.optima(likelihood, starts, 1e-4)
    for _ in range(4):
        tell("Finding the limits")
        found = [*optimiser.optima(likelihood, found[0].x[None]), *found[1:]]
        limits = profile.limits(likelihood, found)
        highest = max((limit.highest for limit in limits), key=lambda point: point.value)
        if highest.value < found[0].value + 1e-3:
            break
        found = [highest, *found]
    optima = identifiability.distinct(likelihood, found)
    if np.isfinite((exact := optimiser.optima(strict, optima[0].x[None], 1e-11)[0]).value):
        optima[0] = exact
    return Best(
        optima=optima,
        limits=np.reshape([limit.x for limit in limits], (-1, 2)),
        open=np.reshape([limit.open for limit in limits], (-1, 2)),
        reached=sum(point.value > found[0].value - 0.1 for point in ends),
    )


def stages(
    likelihood: Likelihood,
    strict: Likelihood,
    starts: Callable[[], np.ndarray],
    keys: FitKeys,
    seed: int,
    state: State,
    tell: Callable[[str], None],
) -> Iterator[tuple[Best, Chain | None, sampler.Diagnostics | None]]:
    """The fit so far, whenever it is worth saving, from a saved `state` on. The last is whole.

    The first is the best fit alone.
    """
    best = Best.of(state) if state else best_fit(likelihood, strict, starts(), tell)
    yield best, None, None
    if "chain.x" in state:
        x, now, steps, thin = (state[f"chain.{key}"] for key in Chain._fields)
        chain = Chain(x=x, log_density=now, steps=int(steps), thin=int(thin))
    else:
        tell("Placing the walkers")
        chain = sampler.first_walkers(likelihood, best.optima[:8], keys.walkers, seed)
    saved, lacking = time.monotonic(), ""
    while True:
        if time.monotonic() > saved + _SAVES or not chain.steps:
            yield best, chain, None
            saved = time.monotonic()
        tell(f"Sampling: step {chain.steps:,}{lacking}")
        before, chain = chain.steps, sampler.extended(likelihood, chain, seed, keys.max_steps)
        if _looks(chain.steps) > _looks(before) or chain.steps >= keys.max_steps:
            found = sampler.diagnose(chain)
            lacking = f", effective size {found.ess.min():,.0f}, R-hat {found.rhat.max():.3f}"
            if found.good(keys.ess) or chain.steps >= keys.max_steps:
                break
    # The walkers may have come upon an optimum that no start led to.
    last = chain.x[-1]
    if (value := likelihood(last)).max() > best.optima[0].value + 0.01:
        more = np.vstack([last[np.argsort(-value)[:8]], *(point.x for point in best.optima)])
        best = best_fit(likelihood, strict, more, tell)._replace(reached=0)
    yield best, chain, found


def _looks(steps: int) -> int:
    """How often a chain of this length has been diagnosed, which costs as much as many steps."""
    return int(np.log(max(steps, 199) / 200) / np.log(1.4) + 1)


def state_of(best: Best, chain: Chain | None) -> State:
    """What `stages` goes on from."""
    own = chain._asdict() if chain else {}
    return best.state() | {f"chain.{key}": np.asarray(x) for key, x in own.items()}
