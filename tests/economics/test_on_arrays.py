"""The frontier and the allocation against brute force, and information against closed forms."""

import itertools
from fractions import Fraction

import numpy as np
import pytest
from scipy import stats

from ensemble.economics import acceptability, allocation, information
from ensemble.economics.frontier import frontier


def standing_by_brute_force(points, k):
    cost, burden = points[k]
    if any(c <= cost and b <= burden and (c, b) != points[k] for c, b in points):
        return "dominated"
    for (c1, b1), (c2, b2) in itertools.permutations(points, 2):
        if c1 < cost < c2 and b1 + (b2 - b1) * Fraction(cost - c1, c2 - c1) < burden:
            return "extendedly dominated"
    return "frontier"


def test_the_frontier_equals_brute_force():
    rng, seen = np.random.default_rng(0), set()
    for _ in range(500):
        cost, burden = rng.integers(-3, 9, (2, rng.integers(2, 8)))  # so that many tie
        points = list(zip(cost.tolist(), burden.tolist(), strict=True))
        right = [standing_by_brute_force(points, k) for k in range(len(points))]
        found = frontier(0.1 * cost, 1e4 * burden)
        assert found.standing == right
        seen |= set(right)
        on_it = sorted({x for x, kind in zip(points, right, strict=True) if kind == "frontier"})
        icers = {b: 1e-5 * (b[0] - a[0]) / (a[1] - b[1]) for a, b in itertools.pairwise(on_it)}
        np.testing.assert_allclose(found.icer, [icers.get(x, np.nan) for x in points])
    assert len(seen) == 3


@pytest.mark.parametrize("whole_numbers", [True, False])
def test_the_allocation_equals_brute_force(whole_numbers):
    rng = np.random.default_rng(1)
    for _ in range(150):
        shape = places, options = rng.integers(1, 6), rng.integers(2, 5)
        cost, burden = rng.integers(-2, 9, (2, *shape)) * 1.0
        if not whole_numbers:
            cost, burden = rng.random((2, *shape)) * 10 ** rng.uniform(-3, 6, (2, places, 1))
        plans = np.array(list(itertools.product(range(options), repeat=places)))
        costs, burdens = (x[np.arange(places), plans].sum(1) for x in (cost, burden))
        knapsack = allocation.Knapsack(cost, burden)
        assert knapsack.best(costs.min() - 1e-6 * abs(costs.min()) - 1e-9) is None
        budgets = rng.choice(costs), rng.uniform(costs.min(), costs.max() + 1)
        for budget, solve in itertools.product(budgets, (knapsack.best, knapsack.quickly)):
            spent, left = knapsack.totals(solve(budget).plan)
            within = budget + 1e-12 * abs(budget)  # the rounding of a sum
            assert spent <= within
            assert left == pytest.approx(burdens[costs <= within].min(), rel=1e-9)


def test_a_large_allocation_equals_a_table_over_whole_sums(monkeypatch):
    rng = np.random.default_rng(2)
    cost = np.sort(rng.integers(0, 60, (120, 8)), axis=1) * (np.arange(8) > 0)
    burden = 100 * np.exp(-cost / rng.uniform(20, 60, (120, 1))) * rng.uniform(0.9, 1.1, cost.shape)
    budget, least = 1500, np.zeros(1501)  # the least burden so far, for each sum
    for costs, burdens in zip(cost, burden, strict=True):
        shifted = [np.r_[np.full(c, np.inf), least[: budget + 1 - c]] for c in costs]
        least = (np.array(shifted) + burdens[:, None]).min(0)
    knapsack = allocation.Knapsack(cost * 1.0, burden)
    assert knapsack.totals(knapsack.quickly(budget).plan)[1] == pytest.approx(least[-1], rel=1e-12)
    monkeypatch.setattr(allocation, "_MOST_PARTIAL_PLANS", 0)  # so that HiGHS must find it
    assert knapsack.totals(knapsack.quickly(budget).plan)[1] > least[-1] * (1 + 1e-9)
    best = knapsack.best(budget)
    assert knapsack.totals(best.plan)[1] == pytest.approx(least[-1], rel=1e-12)
    assert not best.shortfall


def normal_loss(mean, sd):
    """E max(X, 0) - max(E X, 0)."""
    z = abs(mean) / sd
    return sd * (stats.norm.pdf(z) - z * stats.norm.sf(z))


@pytest.mark.parametrize("seed", range(3))
def test_the_value_of_information_has_its_closed_form(seed):
    x = np.random.default_rng(seed).normal(size=(8192, 4))
    gain = 1 + 3 * x[:, 0] + 2 * x[:, 1] + x[:, 2]
    common = 50 * x[:, 3]  # it moves every strategy most, and changes no choice
    benefit = np.stack([common, common + gain], -1)[:, None]
    known = {"a": x[:, :1], "b": x[:, 1:2], "b and c": x[:, 1:3], "idle": x[:, 3:]}
    every, some = information.values(benefit, known, seed)
    evpi = normal_loss(1, 14**0.5)
    assert every.value == pytest.approx(evpi, rel=0.05)
    for name, sd in (("a", 3), ("b", 2), ("b and c", 5**0.5)):
        assert some[name].value == pytest.approx(normal_loss(1, sd), abs=0.05 * evpi)
        assert some[name].low < some[name].value < some[name].high <= every.high
    assert some["idle"].value < 0.005 * evpi


def test_intervals_of_information_hold_the_truth_and_no_part_exceeds_the_whole():
    rng, held = np.random.default_rng(3), 0
    for seed in range(30):
        x = rng.uniform(-1, 1, (400, 2))
        gain = 0.25 - x[:, 0] ** 2 + 0.2 * x[:, 1]  # on average -1/12, and above 0 in the middle
        benefit = np.stack([0 * gain, gain], -1)[:, None]
        every, some = information.values(benefit, {"a": x[:, :1], "both": x}, seed)
        held += some["a"].low <= 1 / 12 <= some["a"].high
        assert 0 <= some["a"].value <= every.value and some["both"].value <= every.value
    assert held >= 26


def test_a_tie_goes_to_one_strategy_and_at_an_icer_to_the_cheaper():
    cost, burden = np.array([[0, 10, 10.0]] * 2), np.array([[5, 2, 2], [5, 4, 4.0]])
    assert acceptability.at_threshold(cost, burden, 20).best.tolist() == [0, 1, 0]
    at_the_icer = acceptability.at_threshold(cost, burden, 5)
    assert at_the_icer.choice == 0
    assert at_the_icer.best.tolist() == [0.5, 0.5, 0] and at_the_icer.loss.tolist() == [2.5] * 3


def test_rounding_does_not_change_a_choice_between_two_that_tie_on_average():
    rng = np.random.default_rng(0)
    gap = rng.normal(size=256)
    benefit = 1e6 + np.stack([0 * gap, gap - gap.mean()], 1)[:, None]
    _, some = information.values(benefit, {"idle": rng.uniform(size=(256, 1))}, seed=0)
    assert some["idle"].changes == 0 and some["idle"].value == 0
