"""The strategies that are worth their cost at some threshold, and why the others are not."""

from typing import NamedTuple

import numpy as np

FRONTIER, DOMINATED, EXTENDEDLY_DOMINATED = "frontier", "dominated", "extendedly dominated"
TIE = 1e-6  # of the largest cost or burden: a smaller difference may be the solver's error
_STRAIGHT = 1e-9  # relative: two ICERs that differ by less are one


class Frontier(NamedTuple):
    """Each array has an entry for each strategy. A strategy is named by its place."""

    standing: list[str]
    icer: np.ndarray  # against the frontier's next cheaper strategy, or NaN
    beaten_by: list[tuple[int, ...]]  # one strategy that dominates it, or two whose blend does
    twin: np.ndarray  # the first strategy with the same cost and burden, which may be itself
    path: list[int]  # the frontier from its cheapest strategy, without the later twins


def with_ties(values: np.ndarray) -> np.ndarray:
    """The values, in which each that is all but equal to an earlier one is made equal to it."""
    is_close = np.abs(values[:, None] - values) <= TIE * np.abs(values).max()
    return np.asarray(values[is_close.argmax(1)])


def undominated(cost: np.ndarray, burden: np.ndarray) -> np.ndarray:
    """The places of those that leave less burden than every cheaper one, the cheapest first."""
    order = np.lexsort((burden, cost))
    least_before = np.r_[np.inf, np.minimum.accumulate(burden[order])[:-1]]
    return order[burden[order] < least_before]


def convex_path(cost: np.ndarray, burden: np.ndarray) -> list[int]:
    """Those of the undominated along which each further unit averted costs no less."""
    costs, burdens = cost.tolist(), burden.tolist()  # which are far quicker one at a time

    def icer(cheaper: int, dearer: int) -> float:
        return float((costs[dearer] - costs[cheaper]) / (burdens[cheaper] - burdens[dearer]))

    path: list[int] = []
    for k in undominated(cost, burden).tolist():
        while len(path) > 1 and icer(path[-2], path[-1]) > (1 + _STRAIGHT) * icer(path[-1], k):
            path.pop()
        path.append(k)
    return path


def frontier(cost: np.ndarray, burden: np.ndarray) -> Frontier:
    """The standing of strategies that have these mean costs and burdens."""
    cost, burden = with_ties(cost), with_ties(burden)
    twin = ((cost[:, None] == cost) & (burden[:, None] == burden)).argmax(1)
    candidates, path = undominated(cost, burden).tolist(), convex_path(cost, burden)
    icer = np.full(len(cost), np.nan)
    icer[path[1:]] = np.diff(cost[path]) / -np.diff(burden[path])
    standing: list[str] = []
    beaten_by: list[tuple[int, ...]] = []
    for k in twin.tolist():
        if k in path:
            standing.append(FRONTIER)
            beaten_by.append(())
        elif k in candidates:
            dearer = int(np.searchsorted(cost[path], cost[k]))
            standing.append(EXTENDEDLY_DOMINATED)
            beaten_by.append((path[dearer - 1], path[dearer]))
        else:
            standing.append(DOMINATED)
            beaten_by.append(([x for x in candidates if cost[x] <= cost[k]][-1],))
    return Frontier(standing=standing, icer=icer[twin], beaten_by=beaten_by, twin=twin, path=path)
