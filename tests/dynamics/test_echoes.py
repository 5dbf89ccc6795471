"""Derivatives through a jump in a delayed quantity, against closed forms."""

import numpy as np
import pytest
from dynamics.test_start import assert_right

import ensemble

P = {"day": 2.0, "lag": 1.5, "other": 0.7, "dose": 3.0, "r": 0.3}
HEAD = """
states = { x = 0, u = 1 }
parameters = { day = 2, lag = 1.5, other = 0.7, dose = 3, r = 0.3, again = 2 }
"""


def filled(since, height, r, t=6):
    """x at t, where x' = height - r x from `since` on."""
    return height / r * (1 - np.exp(-r * (t - since)))


def test_a_campaign_within_a_delay_within_a_delay(written):
    text = """
    equations = { u = "0", x = "delay(delay(u - 1, lag)^2, other) - r * x" }
    events.campaign = { at = "day", set = { u = "1 + dose" } }
    """

    def right(day, lag, other, dose, r):
        return filled(day + lag + other, dose**2, r)

    assert_right(written(HEAD + text), "x@6", right, P)


@pytest.mark.long
def test_two_switches_at_one_moment_each_move_their_own_echo(written):
    text = """
    equations = { u = "0", x = "delay(dose * (t > day) + (t > again), lag) - r * x" }
    """

    def right(day, again, lag, dose, r):
        return filled(day + lag, dose, r) + filled(again + lag, 1, r)

    p = {"day": 2.0, "again": 2.0, "lag": 1.5, "dose": 3.0, "r": 0.3}
    assert_right(written(HEAD + text), "x@6", right, p)


@pytest.mark.long
@pytest.mark.parametrize("lag", [1.5, 1e-3])
def test_a_peak_and_a_mean_at_an_echo(written, lag):
    text = """
    definitions = { on = "delay(dose * (t < day), lag)" }
    equations = { u = "0", x = "on - r * x" }
    study = { until = 6 }
    """
    model, p = written(HEAD + text).set(lag=lag), {"day": 2.0, "lag": lag, "dose": 3.0, "r": 0.3}
    assert_right(model, "x@max", lambda day, lag, dose, r: filled(0, dose, r, t=day + lag), p)
    assert_right(model, "on@mean", lambda day, lag, dose, r: dose * (day + lag) / 6, p)


@pytest.mark.long
def test_an_echo_that_throws_a_switch(written):
    text = """
    equations = { u = "0", x = "if(delay(u, lag) > 2, dose, 0) - r * x" }
    events.campaign = { at = "day", set = { u = 5 } }
    """
    p = {"day": 2.0, "lag": 1.5, "dose": 3.0, "r": 0.3}
    assert_right(
        written(HEAD + text), "x@6", lambda day, lag, dose, r: filled(day + lag, dose, r), p
    )


@pytest.mark.long
def test_the_past_of_a_start_has_the_former_values(written):
    text = """
    equations = { u = "1 - u", x = "delay(dose * u, lag) - r * x" }
    start = { at = "equilibrium", with = { dose = "other" } }
    """

    def right(lag, other, dose, r):
        return other / r + filled(lag, dose - other, r)

    assert_right(written(HEAD + text), "x@6", right, {k: P[k] for k in P if k != "day"})


@pytest.mark.long
def test_the_stability_of_a_delay_within_a_delay_is_that_of_their_sum(written):
    """x' = 1 - x(t - lag) is stable up to a lag of pi / 2."""
    text = 'states = { x = 2 }\nparameters = { k = 1 }\nequations.x = "1 - delay(delay(x, k), 1)"'
    table = ensemble.evaluate(written(text), {"k": [0.5, 0.65]}, "x@equilibrium")
    assert table["status"].tolist() == ["ok", "undefined"]
