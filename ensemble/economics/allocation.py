"""One strategy for each place, with the least burden in all that a budget can pay for.

That is a multiple-choice knapsack. A good plan and a bound rule out most options, and HiGHS chooses
exactly among the rest. It is too slow to do that again in every draw, so those plans come from
dynamic programming over the same options (Pisinger 1995).
"""

import itertools
from typing import NamedTuple

import numpy as np

from ensemble.economics.frontier import TIE, convex_path, undominated

_ROUNDING = 1e-12  # of a sum of costs or of burdens
_SCALE = 1e3  # of the numbers that HiGHS is given, since its tolerances are absolute
# Where places differ only in size, countless plans all but tie, and no search could end.
_SECONDS, _MOST_PARTIAL_PLANS = 20, 2**15


class Allocation(NamedTuple):
    """The outcome of a search."""

    plan: np.ndarray  # the strategy of each place
    shortfall: float = 0  # if the search was stopped: the most that another plan could avert more


class _Step(NamedTuple):
    """From one strategy on a place's frontier to the next."""

    icer: float
    place: int
    source: int
    target: int


class _Bound(NamedTuple):
    """With money valued at one ICER, a plan's burden is at least `least` plus its regrets."""

    least: float
    regret: np.ndarray  # [place, strategy]
    rounding: float


class Knapsack:
    """Costs and burdens as [place, strategy]."""

    def __init__(self, cost: np.ndarray, burden: np.ndarray) -> None:
        self.cost, self.burden = cost, burden
        self._places = np.arange(len(cost))
        paths = [convex_path(*place) for place in zip(cost, burden, strict=True)]
        self.cheapest = np.array([path[0] for path in paths])
        self.most_effective = np.array([path[-1] for path in paths])
        self._steps: list[_Step] = []
        for place, (path, costs, burdens) in enumerate(
            zip(paths, cost.tolist(), burden.tolist(), strict=True)
        ):
            icer = 0.0
            for source, target in itertools.pairwise(path):
                own = (costs[target] - costs[source]) / (burdens[source] - burdens[target])
                icer = max(icer, own)  # so that rounding cannot put two steps out of order
                self._steps.append(_Step(icer, place, source, target))
        self._steps.sort(key=lambda step: step.icer)

    def totals(self, plan: np.ndarray) -> tuple[float, float]:
        """A plan's cost and its burden."""
        chosen = self._places, plan
        return float(self.cost[chosen].sum()), float(self.burden[chosen].sum())

    def left_over(self, plan: np.ndarray, budget: float) -> float:
        """What the plan leaves of the budget. Rounding alone does not take that below 0."""
        return budget + _ROUNDING * abs(budget) - self.totals(plan)[0]

    def is_as_good(self, plan: np.ndarray, other: np.ndarray) -> bool:
        """Whether the plan leaves no more burden than the other, but for rounding."""
        burden = self.totals(other)[1]
        return self.totals(plan)[1] <= burden + _ROUNDING * abs(burden)

    def implied_threshold(self, budget: float) -> float | None:
        """The ICER of the first step that the budget cannot pay for, or else of the last of all."""
        _, icer = self._by_icer(budget)
        return icer or (self._steps[-1].icer if self._steps else None)

    def quickly(self, budget: float) -> Allocation | None:
        """The best plan by dynamic programming, or None if the budget is too small for any."""
        if self.left_over(self.cheapest, budget) < 0:
            return None
        plan, icer = self._by_icer(budget)
        if icer is None:
            return Allocation(plan)
        return self._place_by_place(plan, self._bound(icer, budget), budget)

    def best(self, budget: float) -> Allocation | None:
        """The best plan by HiGHS, which has to beat that of `quickly` or to show that none does."""
        quick, (_, icer) = self.quickly(budget), self._by_icer(budget)
        if quick is None or icer is None:
            return quick
        if 0 < quick.shortfall < TIE * abs(self.totals(quick.plan)[1]):
            return quick  # HiGHS would spend long on less than the solver's error
        bound = self._bound(icer, budget)
        is_open = bound.regret <= self._gap(quick.plan, bound)
        is_open[self._places, quick.plan] = True
        plan, is_proven = self._by_highs(quick.plan, is_open, budget)
        # Its tolerance may let it overspend a little.
        if self.left_over(plan, budget) < 0 or self.is_as_good(quick.plan, plan):
            plan = quick.plan
        return Allocation(plan, 0 if is_proven or not quick.shortfall else self._gap(plan, bound))

    def _by_icer(self, budget: float) -> tuple[np.ndarray, float | None]:
        """A good plan, by the cheapest steps that fit; and the ICER of the first that does not."""
        plan, first = self.cheapest.copy(), None
        left = self.left_over(plan, budget)
        for icer, place, source, target in self._steps:
            price = self.cost[place, target] - self.cost[place, source]
            if plan[place] == source and price <= left:
                plan[place], left = target, left - price
            elif first is None:
                first = icer
        return plan, first

    def _bound(self, icer: float, budget: float) -> _Bound:
        priced = self.burden + self.cost / icer
        return _Bound(
            least=priced.min(1).sum() - budget / icer,
            regret=priced - priced.min(1, keepdims=True),
            rounding=_ROUNDING * (np.abs(priced).max(1).sum() + abs(budget) / icer),
        )

    def _gap(self, plan: np.ndarray, bound: _Bound) -> float:
        """No plan whose regrets add up to more than this is better than this plan."""
        return self.totals(plan)[1] - bound.least + bound.rounding

    def _place_by_place(self, best: np.ndarray, bound: _Bound, budget: float) -> Allocation:
        """From the plan without regrets, vary one more place at a time, the closest calls first.

        A partial plan is dropped if its regrets are too great, or another beats it in both sums.
        """
        start = bound.regret.argmin(1)
        closeness = np.partition(bound.regret, 1, axis=1)[:, 1]
        order = np.argsort(closeness, kind="stable")
        cost, burden = (np.array([total]) for total in self.totals(start))
        regret, choices = np.zeros(1), np.empty((1, 0), np.int16)  # [partial plan, place so far]
        for count, place in enumerate(order, 1):
            gap = self._gap(best, bound)
            if closeness[place] > gap or not len(cost):
                break
            if len(cost) > _MOST_PARTIAL_PLANS:
                return Allocation(best, shortfall=gap)
            earlier, option = np.nonzero(regret[:, None] + bound.regret[place] <= gap)
            cost = cost[earlier] + self.cost[place, option] - self.cost[place, start[place]]
            burden = burden[earlier] + self.burden[place, option] - self.burden[place, start[place]]
            kept = undominated(cost, burden)
            cost, burden, earlier, option = cost[kept], burden[kept], earlier[kept], option[kept]
            regret = regret[earlier] + bound.regret[place, option]
            choices = np.column_stack([choices[earlier], option.astype(np.int16)])
            if affordable := np.searchsorted(cost, budget + _ROUNDING * abs(budget), "right"):
                plan = start.copy()
                plan[order[:count]] = choices[affordable - 1]
                if not self.is_as_good(best, plan):
                    best = plan
        return Allocation(best)

    def _by_highs(
        self, plan: np.ndarray, is_open: np.ndarray, budget: float
    ) -> tuple[np.ndarray, bool]:
        """The best plan of the open options, which hold `plan`, and whether that is proven."""
        from scipy import optimize, sparse

        places, options = np.nonzero(is_open & (is_open.sum(1, keepdims=True) > 1))
        more_cost = self.cost[places, options] - self.cost[places, plan[places]]
        more_burden = self.burden[places, options] - self.burden[places, plan[places]]
        if not (more_cost.any() and more_burden.any()):
            return plan, False
        unit = np.abs(more_cost).max() / _SCALE
        rows = np.unique(places, return_inverse=True)[1]
        one_each = sparse.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))))
        solved = optimize.milp(
            _SCALE * more_burden / np.abs(more_burden).max(),
            integrality=np.ones(len(rows)),
            bounds=optimize.Bounds(0, 1),
            constraints=[
                optimize.LinearConstraint(one_each, 1, 1),
                optimize.LinearConstraint(more_cost / unit, ub=self.left_over(plan, budget) / unit),
            ],
            options={"mip_rel_gap": 0, "time_limit": _SECONDS},
        )
        best = plan.copy()
        if solved.x is not None:
            taken = solved.x > 0.5
            best[places[taken]] = options[taken]
        return best, solved.success and self.left_over(best, budget) >= 0


def agreement(
    cost: np.ndarray, burden: np.ndarray, budget: float, plan: np.ndarray
) -> tuple[np.ndarray, int]:
    """Whether each draw's own best plan gives each place what `plan` does, as [draw, place].

    Costs and burdens are [draw, place, strategy]. A draw that affords no plan agrees nowhere.
    It also gives the count of the draws whose search was stopped while it could still matter.
    """
    agrees, stopped = np.zeros(cost.shape[:2], bool), 0
    for draw in range(len(cost)):
        knapsack = Knapsack(cost[draw], burden[draw])
        if (own := knapsack.quickly(budget)) is not None:
            ties = knapsack.left_over(plan, budget) >= 0 and knapsack.is_as_good(plan, own.plan)
            agrees[draw] = ties or own.plan == plan
            stopped += own.shortfall > TIE * abs(knapsack.totals(own.plan)[1])
    return agrees, stopped
