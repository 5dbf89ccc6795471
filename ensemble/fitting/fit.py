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
_ROUNDS = 4  # of finding the limits, each of which may come upon a better fit
_FEW_BEST = 8  # optima that walkers are placed about, and walkers that start a new search
# Differences in log-likelihood:
_ROUGH_GAIN = 1e-4  # to which the search from each start climbs
_EXACT_GAIN = 1e-11  # to which the strict solve finishes the best fit
_BETTER_ON_PROFILE = 1e-3  # by which a point on the way to a limit must beat the best fit
_BETTER_WALKER = 0.01  # by which a walker must
_REACHED = 0.1  # within which a start has reached the best fit
# A chain is first diagnosed at this many steps, and again whenever it has grown by this factor.
_FIRST_LOOK = 200
_LOOK_GROWTH = 1.4


class Best(NamedTuple):
    """The maximum of the likelihood, in the unit cube."""

    optima: list[Point]  # distinct, the best first
    limits: np.ndarray  # [parameter, lower or upper]
    open: np.ndarray  # whether each limit is only the end of the range
    reached: int  # by how many of the starts

    def state(self) -> State:
        """The same as plain arrays."""
        points = map(np.array, zip(*self.optima, strict=True))
        arrays = {key: np.array(getattr(self, key)) for key in self._fields[1:]}
        return arrays | dict(zip((f"optima.{key}" for key in Point._fields), points, strict=True))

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
    ends = optimiser.optima(likelihood, starts, gain=_ROUGH_GAIN)
    candidates = ends  # the best first
    for _ in range(_ROUNDS):
        tell("Finding the limits")
        candidates = [*optimiser.optima(likelihood, candidates[0].x[None]), *candidates[1:]]
        limits = profile.limits(likelihood, candidates)
        highest = max((limit.highest for limit in limits), key=lambda point: point.value)
        if highest.value < candidates[0].value + _BETTER_ON_PROFILE:
            break
        candidates = [highest, *candidates]
    optima = identifiability.distinct(likelihood, candidates)
    exact = optimiser.optima(strict, optima[0].x[None], gain=_EXACT_GAIN)[0]
    if np.isfinite(exact.value):
        optima[0] = exact
    return Best(
        optima=optima,
        limits=np.reshape([limit.x for limit in limits], (-1, 2)),
        open=np.reshape([limit.open for limit in limits], (-1, 2)),
        reached=sum(point.value > candidates[0].value - _REACHED for point in ends),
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
        chain = sampler.first_walkers(likelihood, best.optima[:_FEW_BEST], keys.walkers, seed)
    saved = time.monotonic()
    lacking = ""
    while True:
        if time.monotonic() > saved + _SAVES or not chain.steps:
            yield best, chain, None
            saved = time.monotonic()
        tell(f"Sampling: step {chain.steps:,}{lacking}")
        before = chain.steps
        chain = sampler.extended(likelihood, chain, seed, most=keys.max_steps)
        if _looks(chain.steps) > _looks(before) or chain.steps >= keys.max_steps:
            diagnostics = sampler.diagnose(chain)
            ess, rhat = diagnostics.ess.min(), diagnostics.rhat.max()
            lacking = f", effective size {ess:,.0f}, R-hat {rhat:.3f}"
            if diagnostics.good(keys.ess) or chain.steps >= keys.max_steps:
                break
    # The walkers may have come upon an optimum that no start led to.
    last = chain.x[-1]
    value = likelihood(last)
    if value.max() > best.optima[0].value + _BETTER_WALKER:
        more = np.vstack(
            [last[np.argsort(-value)[:_FEW_BEST]], *(point.x for point in best.optima)]
        )
        best = best_fit(likelihood, strict, more, tell)._replace(reached=0)
    yield best, chain, diagnostics


def _looks(steps: int) -> int:
    """How often a chain of this length has been diagnosed, which costs as much as many steps."""
    return int(np.log(max(steps, _FIRST_LOOK - 1) / _FIRST_LOOK) / np.log(_LOOK_GROWTH) + 1)


def state_of(best: Best, chain: Chain | None) -> State:
    """What `stages` goes on from."""
    fields = chain._asdict() if chain else {}
    return best.state() | {f"chain.{key}": np.asarray(x) for key, x in fields.items()}
