"""Discounted totals and lump sums, against closed forms."""

import numpy as np
import pytest
from dynamics.test_start import assert_right

import ensemble

SIS = """
infected = ["I"]
states = { I = 0.1 }
parameters = { beta = 0.5, gamma = 0.2, rate = 0.05, price = 3, day = 2, discounted = 1 }
equations = { I = "beta * I * (1 - I) - gamma * I" }
new_infections = { I = "beta * I * (1 - I)" }
start = { at = "equilibrium" }
[definitions]
spent = "discounted(discounted * price * I, rate)"
alike = "discounted(discounted * price * I, rate)"
rounds = "cumulative(0)"
[events.campaign]
at = "day"
every = 4
add = { spent = "10 * price * I * t", rounds = 1 }
"""


def running(beta, gamma, rate, price):
    return price * (1 - gamma / beta) * (1 - np.exp(-11 * rate)) / rate


def test_a_lump_is_discounted_as_its_count_is_with_exact_indices(written):
    def spent(beta, gamma, rate, price, day):
        days = day + 4 * np.arange(3)
        lumps = 10 * price * (1 - gamma / beta) * days * np.exp(-rate * days)
        return running(beta, gamma, rate, price) + lumps.sum()

    p = {"beta": 0.5, "gamma": 0.2, "rate": 0.05, "price": 3}
    assert_right(written(SIS), "spent@11", spent, p | {"day": 2})


def test_costs_disturb_nothing_else(written):
    model, outputs = written(SIS), ["R0", "I@equilibrium", "alike@11", "rounds@10", "rounds@9"]
    values = ensemble.evaluate(model, outputs=outputs)[outputs].iloc[0].tolist()
    assert values == pytest.approx([2.5, 0.6, running(0.5, 0.2, 0.05, 3), 3, 2], rel=1e-6)
    assert not model.system.timed and model.system.has_r0
    firings = ensemble.simulate(model, until=7, events=True).events
    assert firings["time"].tolist() == pytest.approx([2, 6])


@pytest.mark.long
def test_lumps_by_label_in_a_window_and_beside_a_move(written):
    model = written(
        """
        strata = { age = ["young", "old"] }
        states = { "S[age]" = [10, 30], "V[age]" = 0 }
        parameters = { "price[age]" = [1, 2], cap = 12 }
        flows = { "-> S[a]" = 1, "V[a] ->" = 0 }
        [definitions]
        "spent[a]" = "discounted(0, 0.1)"
        whole = "cumulative(0)"
        lately = "cumulative(1, 3)"
        [events.campaign]
        when = "S[young] > cap"
        once = true
        move = { "S[a] -> V[a]" = "S[a] / 2" }
        add = { "spent[a]" = "price[a] * S[a] / 2", whole = "sum(S)", lately = 100 }
        """
    )
    outputs = ["spent[old]@4", "whole@4", "lately@4", "lately@6", "V@4"]
    values = ensemble.evaluate(model, outputs=outputs)[outputs].iloc[0].tolist()
    assert values == pytest.approx([32 * np.exp(-0.2), 44, 103, 3, 22], rel=1e-6)
    at = lambda cap: (20 + cap) * np.exp(-0.1 * (cap - 10))  # noqa: E731
    assert_right(model, "spent[old]@4", at, {"cap": 12})


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("rounds = 1", "I = 1", "I is a state"),
        ("rounds = 1", "round = 1", "Did you mean 'rounds'"),
        ('"cumulative(0)"', '"2 * cumulative(0)"', "one cumulative"),
        ('"cumulative(0)"', '"discounted(1, I)"', "parameters only"),
        ('"cumulative(0)"', '"discounted(1)"', "takes 2"),
    ],
)
def test_a_wrong_cost_is_refused(written, old, new, message):
    with pytest.raises(ensemble.InputError, match=message):
        written(SIS.replace(old, new))


@pytest.mark.parametrize("output", ["alike@equilibrium", "rounds@equilibrium", "spent@cycle_mean"])
def test_a_cost_needs_a_time(written, output):
    with pytest.raises(ensemble.InputError, match="Ask for it at a time"):
        ensemble.evaluate(written("period = 4\n" + SIS), outputs=output)
