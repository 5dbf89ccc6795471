"""The proposals that emcee makes. Each moves half of the walkers by what the other half shows."""

import numpy as np
from emcee.moves import DEMove, Move, RedBlueMove
from scipy import special

_CLUSTERS = (3, 10)  # in the mixtures, where there are walkers enough
_WALKERS_PER_CLUSTER = 8  # for each parameter, and for one more
_JITTER = 0.3  # emcee's `sigma`: the relative spread in the length of a difference
_EDGE = 1e-16  # keeps a point from 0 and 1, whose logits are infinite
_THINNEST = 1e-15  # of a cluster's greatest variance: the least that it has along any axis
_LEAST_VARIANCE = 1e-40  # for a cluster that is one point
_ROUNDS = 2  # of k-means


def chosen(walkers: int, width: int) -> list[tuple[Move, float]]:
    """Each move with its weight: differential evolution (ter Braak 2006), and fresh draws."""
    most = walkers // (_WALKERS_PER_CLUSTER * (width + 1))
    counts = [min(count, most) for count in _CLUSTERS]
    return [
        (DEMove(sigma=_JITTER), 0.9),
        (DEMove(gamma0=1.0), 0.1),  # a whole difference leads from one mode to another
        (Mixture(clusters=1), 1.0),
        *((Mixture(clusters=count), 1.0) for count in counts if count > 1),
        (Unbounded(Mixture(clusters=1)), 1.0),
        (Unbounded(DEMove(sigma=_JITTER)), width / 10),
    ]


class Unbounded(RedBlueMove):
    """Another move, made on the logits. It suits parameters that fill their ranges."""

    def __init__(self, move: RedBlueMove) -> None:
        super().__init__()
        self.move = move

    def get_proposal(
        self, moving: np.ndarray, others: list[np.ndarray], random: np.random.RandomState
    ) -> tuple[np.ndarray, np.ndarray]:
        """The new points [walker, parameter], and the log of Hastings's factor for each."""
        old, *rest = (special.logit(np.clip(x, _EDGE, 1 - _EDGE)) for x in (moving, *others))
        self.move.setup(old)
        new, factor = self.move.get_proposal(old, rest, random)
        before, after = ((special.log_expit(y) + special.log_expit(-y)).sum(1) for y in (old, new))
        return special.expit(new), factor + after - before


class Mixture(RedBlueMove):
    """Fresh draws from Student's t distributions, one for each cluster of the other walkers.

    One cluster suits a round posterior. Several follow a curved ridge, or cover separate modes.
    """

    def __init__(self, clusters: int) -> None:
        super().__init__()
        self.clusters = clusters

    def get_proposal(
        self, moving: np.ndarray, others: list[np.ndarray], random: np.random.RandomState
    ) -> tuple[np.ndarray, np.ndarray]:
        """The new points [walker, parameter], and the log of Hastings's factor for each."""
        x = others[0]
        count, width = moving.shape
        members = self._members(x, random)
        sizes = members.sum(1)
        centres = members @ x / sizes[:, None]
        shares = sizes / sizes.sum()
        apart = (x - centres[:, None]) * members[..., None]
        # A small cluster shows too little of its spread, and so gets a wider one.
        variances, axes = np.linalg.eigh(apart.transpose(0, 2, 1) @ apart)
        variances = np.maximum(variances, _THINNEST * variances[:, -1:] + _LEAST_VARIANCE)
        sd = np.sqrt(variances / (sizes - width - 1)[:, None])
        freedom = 2 + width

        which = random.choice(len(sizes), count, p=shares)
        z = random.randn(count, width) * np.sqrt(freedom / random.chisquare(freedom, (count, 1)))
        new = centres[which] + (axes[which] @ (z * sd[which])[..., None])[..., 0]
        scores = (np.vstack([moving, new]) - centres[:, None]) @ (axes / sd[:, None])
        each = -(freedom + width) / 2 * np.log1p((scores**2).sum(2) / freedom)
        density = np.logaddexp.reduce(each + (np.log(shares) - np.log(sd).sum(1))[:, None])
        return new, density[:count] - density[count:]

    def _members(self, x: np.ndarray, random: np.random.RandomState) -> np.ndarray:
        """1 where a walker is in a cluster, as [cluster, walker], after two rounds of k-means."""
        members = whole = np.ones((1, len(x)))
        z = (x - x.mean(0)) / (x.std(0) + 1e-300)
        centres = z[random.choice(len(x), self.clusters, replace=False)]
        if self.clusters <= 1:
            return whole
        for _ in range(_ROUNDS):
            nearest = ((centres**2).sum(1) - 2 * z @ centres.T).argmin(1)
            members = 1.0 * (nearest == np.arange(len(centres))[:, None])
            members = members[members.sum(1) > x.shape[1] + 2]
            if not len(members):
                return whole
            centres = members @ z / members.sum(1, keepdims=True)
        return members
