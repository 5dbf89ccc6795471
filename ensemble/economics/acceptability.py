"""How often each strategy is best at a threshold, and what choosing it is expected to lose."""

from typing import NamedTuple

import numpy as np

from ensemble.economics.frontier import TIE, frontier

_POINTS = 81  # of a range of thresholds
_BEYOND = 10  # the range reaches this factor below the lowest ICER and above the highest


class Acceptability(NamedTuple):
    """Each array has an entry for each strategy."""

    choice: int  # the strategy with the greatest mean net benefit
    best: np.ndarray  # the share of draws in which it has the greatest net benefit
    loss: np.ndarray  # the mean of the greatest net benefit less its own


def at_threshold(cost: np.ndarray, burden: np.ndarray, threshold: float) -> Acceptability:
    """For costs and burdens as [draw, strategy].

    Of strategies that tie on average the cheapest is chosen, and a tie in a draw goes to the one
    that is preferred on average. So the shares add up to 1.
    """
    benefit = -(threshold * burden + cost)
    margin = TIE * (threshold * np.abs(burden) + np.abs(cost)).mean(0).max()
    means = benefit.mean(0)
    equals = np.flatnonzero(means >= means.max() - margin)
    spent = cost.mean(0)[equals]
    choice = int(equals[(spent <= spent.min() + margin).argmax()])
    preferred = np.argsort(-means, kind="stable")
    preferred = np.r_[choice, preferred[preferred != choice]]

    most = benefit.max(1, keepdims=True)
    winners = preferred[(benefit[:, preferred] >= most - margin).argmax(1)]
    best = np.bincount(winners, minlength=len(means)) / len(benefit)
    return Acceptability(choice=choice, best=best, loss=(most - benefit).mean(0))


def thresholds(cost: np.ndarray, burden: np.ndarray, given: float | None) -> np.ndarray:
    """A range that holds every ICER of these mean costs and burdens, and any `given` threshold."""
    icers = frontier(cost, burden).icer
    marks = np.r_[icers[np.isfinite(icers)], [given] if given else []]
    scales = marks
    if not len(marks):  # one strategy is best at every threshold, so any scale will do
        has_a_scale = np.ptp(cost) > 0 and np.ptp(burden) > 0
        scales = np.array([np.ptp(cost) / np.ptp(burden) if has_a_scale else 1.0])
    spread = np.geomspace(scales.min() / _BEYOND, scales.max() * _BEYOND, _POINTS)
    return np.union1d(spread, marks if given is None else [*marks, given])
