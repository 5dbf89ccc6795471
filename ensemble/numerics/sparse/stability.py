"""Whether an equilibrium of a large system is stable, with or without delays.

The Cayley transform (s + J) / (s - J) shrinks just those modes that decay, and most of all those
whose rate is near s. A product of them, with an s for each time scale, soon leaves of a random
disturbance only what grows, or hardly decays. Arnoldi's method then tells which.
"""

import functools

import numpy as np
from scipy import special

from ensemble.numerics import arnoldi
from ensemble.numerics.sparse.linearised import RatesAndSlopes

_APART = 30  # the ratio between two shifts
_WIDEST = 1e-7  # the slowest time scale that gets a shift, over the fastest
_NODES = 8  # at which the past of each delayed quantity is sampled
_SHORTEST_DELAY = 1e-4  # of the fastest time scale
_ROUNDS = 60  # of all the shifts, before Arnoldi's method is called in
_GONE, _EXPLODED = 1e-6, 1e6  # times the first disturbance
_ARNOLDI_STEPS, _NOISE = 30, 1e-10
_NEUTRAL = 1e-7  # a mode that grows by less in a round belongs to a conserved total


def decays(at: RatesAndSlopes, scale: np.ndarray, lengths: np.ndarray) -> bool:
    """Whether every disturbance fades, but for a change in a conserved total.

    The last unknowns are delays of these `lengths`.
    """
    fastest = at.own_rates.max()
    slowest = max(at.own_rates.min(), _WIDEST * fastest)
    count = 1 + int(np.ceil(np.log(fastest / slowest) / np.log(_APART)))
    lengths = np.maximum(lengths, _SHORTEST_DELAY / fastest)
    try:
        transforms = [
            _Cayley(at, shift, lengths) for shift in np.geomspace(fastest, slowest, count)
        ]
    except RuntimeError:  # a shift is an eigenvalue, and all shifts are above 0
        return False

    def shrunk(disturbance: np.ndarray) -> np.ndarray:
        for transform in transforms:
            disturbance = transform(disturbance)
        return disturbance

    def size(disturbance: np.ndarray) -> float:
        return float(np.abs(disturbance[: len(scale)] / scale).max())

    first = np.zeros(len(scale) + _NODES * len(lengths))
    first[: len(scale)] = scale * np.random.default_rng(0).standard_normal(len(scale))
    disturbance = first - shrunk(first)  # which has nothing left of what never changes
    for _ in range(_ROUNDS):
        disturbance = shrunk(disturbance)
        if size(disturbance) < _GONE:
            return True
        if not size(disturbance) < _EXPLODED:
            return False
    # What is left is a few modes. Each number counts by its own size.
    pasts = np.abs(disturbance[len(scale) :]).reshape(-1, _NODES).max(1) / size(disturbance)
    unit = np.r_[scale, np.repeat(pasts + 1e-300, _NODES)]
    judge = arnoldi.grows(disturbance / unit, steps=_ARNOLDI_STEPS, neutral=_NEUTRAL, noise=_NOISE)
    direction = next(judge)
    while True:
        try:
            direction = judge.send(shrunk(unit * direction) / unit)
        except StopIteration as verdict:
            return not verdict.value


@functools.cache
def _past_slopes() -> np.ndarray:
    """How fast a past of length 1 changes at each node, from the present and from those nodes.

    At Radau's nodes, the modes that the nodes themselves add are strongly damped.
    """
    inner, _ = special.roots_jacobi(_NODES - 1, 1, 0)
    back = np.r_[0, (inner + 1) / 2, 1]
    apart = back[:, None] - back + np.eye(len(back))
    weights = apart.prod(1)
    slopes = weights[:, None] / weights / apart
    return np.asarray((np.diag(slopes.sum(1)) - slopes)[1:])


class _Cayley:
    """One transform, of the states followed by the past of each delayed quantity.

    Each past is a chain that is fed by its quantity alone. So it is solved for by itself, and the
    sparse matrix stays as small as without delays.
    """

    def __init__(self, at: RatesAndSlopes, shift: float, lengths: np.ndarray) -> None:
        self.at, self.shift = at, shift
        slopes = _past_slopes() / lengths[:, None, None]
        self.chains = np.linalg.inv(shift * np.eye(_NODES) - slopes[:, :, 1:])
        self.fed = np.einsum("qij,qj->qi", self.chains, slopes[:, :, 0])  # by a quantity of 1
        self.factors = at.factorised(shift, delayed=self.fed[:, -1])
        self.quantities = at.slopes[at.slopes.shape[0] - len(lengths) :]

    def __call__(self, disturbance: np.ndarray) -> np.ndarray:
        states, count = len(self.at.rates), self.at.slopes.shape[0]
        past = np.einsum("qij,qj->qi", self.chains, disturbance[states:].reshape(-1, _NODES))
        right = np.zeros(count)
        right[:states], right[count - len(past) :] = disturbance[:states], past[:, -1]
        unknowns = self.factors.solve(right)
        past += self.fed * (self.quantities @ unknowns)[:, None]
        return np.asarray(2 * self.shift * np.r_[unknowns[:states], past.ravel()] - disturbance)
