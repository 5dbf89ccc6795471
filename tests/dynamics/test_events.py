"""Timed, repeating and triggered events, against closed forms and SciPy."""

from types import SimpleNamespace

import numpy as np
import oracles
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from stratified import build

import ensemble

LOCKDOWN = {
    "infected": ["I"],
    "states": {"S": 9990, "I": 10, "R": 0},
    "parameters": {
        "beta": 0.4,
        "gamma": 0.15,
        "cap": 500,
        "contact": 1,
        "locked": 0.3,
        "holiday": 0.7,
    },
    "series": {"term": {"times": [0, 10, 15], "values": [1, "holiday", 1], "between": "step"}},
    "definitions": {
        "incidence": "beta * contact * term * S * I / 10000",
        "cases": "cumulative(incidence)",
        "weekly": "cumulative(incidence, 7)",
    },
    "flows": {"S -> I": "incidence", "I -> R": "gamma * I"},
    "events": {
        "close": {"when": "I > cap", "set": {"contact": "locked"}},
        "reopen": {"when": "I < cap / 5", "set": {"contact": 1}},
    },
}


def lockdown(p):
    """Cases, last week's cases, I and Rt at time 120, from one switch to the next."""
    t, y, closed, susceptible = 0, [9990, 10], False, {}
    for end, term in ((10, 1), (15, p.holiday), (113, 1), (120, 1)):
        while t < end:
            rate = p.beta * term * (p.locked if closed else 1) / 1e4

            def rates(t, y, rate=rate):
                return -rate * y[0] * y[1], (rate * y[0] - p.gamma) * y[1]

            def switch(t, y, level=p.cap / 5 if closed else p.cap):
                return y[1] - level

            switch.terminal = True
            run = solve_ivp(rates, (t, end), y, "DOP853", events=switch, rtol=1e-12, atol=1e-12)
            t, y, closed = run.t[-1], run.y[:, -1], closed != bool(run.status)
        susceptible[end] = y[0]
    return np.array([9990 - y[0], susceptible[113] - y[0], y[1], rate * y[0] / p.gamma])


AT_120 = ["cases@120", "weekly@120", "I@120", "Rt@120"]


def test_each_draw_locks_down_at_its_own_times():
    model = build(**LOCKDOWN)
    draws = pd.DataFrame({"beta": [0.4, 0.3, 0.45, 0.16], "cap": [500, 200, 900, 500]})
    found = ensemble.evaluate(model, draws, AT_120)[AT_120]
    assert_allclose(found.iloc[0], [4374.05100, 71.77864, 111.77910, 0.449276], rtol=1e-5)
    expected = [lockdown(oracles.values(model, row)) for _, row in draws.iterrows()]
    assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.long
def test_indices_pass_through_thresholds():
    model, names = build(**LOCKDOWN), ["beta", "cap", "locked", "holiday"]
    found = ensemble.local_sensitivity(model, AT_120, {"beta": [0.4]}, wrt=names)
    found = found.pivot(index="parameter", columns="output", values="index").loc[names, AT_120]
    assert_allclose(found["cases@120"], [0.44258, 0.924286, 0.828829, -0.007696], atol=1e-5)
    expected = [oracles.index(lockdown, oracles.values(model), x, 1e-6) for x in names]
    assert_allclose(found, expected, rtol=1e-4, atol=1e-5)


def test_indices_to_the_times_of_events():
    model = build(
        states={"x": 1, "y": 1, "z": 1},
        parameters={"k": 0.3, "first": 1.5, "gap": 2, "dose": 0.7, "level": 0.4},
        equations={"x": "-k * x", "y": "-k * y", "z": "-k * z"},
        definitions={"exposure": "cumulative(x)"},
        events={
            "single": {"at": "first", "set": {"x": "x + dose"}},
            "course": {"at": "first", "every": "gap", "set": {"y": "y + dose"}},
            "rescue": {"when": "z < level", "once": True, "set": {"z": "z + dose"}},
        },
    )

    def exact(p):
        def left(since):
            return np.exp(-p.k * (10 - since))

        x = left(0) + p.dose * left(p.first)
        y = left(0) + p.dose * left(np.arange(p.first, 10, p.gap)).sum()
        z = left(0) + p.dose * left(-np.log(p.level) / p.k)
        return np.array([x, y, z, (1 + p.dose - x) / p.k])

    outputs = ["x@10", "y@10", "z@10", "exposure@10"]
    draws = pd.DataFrame({"first": [1.5, 4.2], "gap": [2, 0.7], "level": [0.4, 0.9]})
    found = ensemble.local_sensitivity(model, outputs, draws)
    found = found.set_index(["draw", "parameter", "output"]).sort_index()
    for k, row in draws.iterrows():
        p = oracles.values(model, row)
        for name in model.parameters:
            own = found.loc[k, name].loc[outputs]
            assert_allclose(own["value"], exact(p), rtol=1e-6)
            assert_allclose(own["index"], oracles.index(exact, p, name, 1e-6), rtol=1e-5, atol=1e-8)


def test_a_window_shorter_than_a_step_as_an_output_and_as_a_trigger():
    model = build(
        states={"x": 1, "alarm": 0},
        parameters={"k": 0.01},
        equations={"x": "k * x", "alarm": 0},
        definitions={"recent": "cumulative(x, 7)"},
        events={"ring": {"when": "recent > 20", "set": {"alarm": "t"}}},
    )
    k = np.array([0.006, 0.01, 0.02])
    found = ensemble.evaluate(model, {"k": k}, ["recent@200", "recent@max", "alarm@200"], until=200)
    share = (1 - np.exp(-7 * k)) / k
    recent = share * np.exp(200 * k)
    assert_allclose(found.iloc[:, 1:4].T, [recent, recent, np.log(20 / share) / k], rtol=2e-6)


@pytest.fixture(scope="module")
def counters():
    """States that only events change, at times 0, 1, 2 and so on."""
    model = build(
        states={"x": 1, "a": 1, "b": 2, "listed": 0, "rounds": 0, "follows": 0, "after": 0},
        parameters={"moment": 2, "first": 1},
        equations=dict.fromkeys(["x", "a", "b", "listed", "rounds", "follows", "after"], 0),
        events={
            "triple": {"at": "moment", "set": {"x": "3 * x"}},
            "add": {"at": 2, "set": {"x": "x + 1"}},
            "swap": {"at": 1, "set": {"a": "b", "b": "a"}},
            "list": {"at": [3, 0, 1.5], "set": {"listed": "listed + 1"}},
            "round": {"at": "first", "every": 2, "until": 5, "set": {"rounds": "rounds + 1"}},
            "follow": {"when": "x > 3.5", "set": {"follows": "follows + x"}},
            "later": {"when": "t > 2", "set": {"after": "after + 1"}},
        },
    )
    draws = {"moment": [2, 2.5, 20], "first": [1, -2, 6]}
    return ensemble.simulate(model, draws, np.arange(8))


def test_events_at_one_moment_go_in_the_files_order_and_before_an_output(counters):
    assert counters["x"][:, 1:4].tolist() == [[1, 4, 4], [1, 2, 6], [1, 2, 2]]


def test_right_sides_take_the_values_from_before_the_event(counters):
    assert (counters["a"][0, 1], counters["b"][0, 1]) == (2, 1)


def test_a_list_of_times_may_be_in_any_order_and_hold_the_start(counters):
    assert counters["listed"][0].tolist() == [1, 1, 2, 3, 3, 3, 3, 3]


def test_a_repeating_event_fires_from_time_0_until_its_end(counters):
    assert counters["rounds"].tolist() == [
        [0, 1, 1, 2, 2, 3, 3, 3],
        [1, 1, 2, 2, 3, 3, 3, 3],
        [0, 0, 0, 0, 0, 0, 0, 0],
    ]


def test_one_event_triggers_another_at_once(counters):
    assert counters["follows"][:, [2, 7]].tolist() == [[4, 4], [0, 6], [0, 0]]


def test_a_trigger_on_time_fires_only_after_that_time(counters):
    assert counters["after"][0].tolist() == [0, 0, 0, 1, 1, 1, 1, 1]


def test_events_that_chatter_fail_their_draw_alone():
    """A thermostat with no dead band, two events that undo each other, and a bouncing ball."""
    model = build(
        states={"x": 0, "flag": 0, "height": 1, "speed": 0},
        parameters={"heat": 1, "band": 0.5, "start": 100, "g": 0},
        equations={"x": "heat", "flag": 0, "height": "speed", "speed": "-g"},
        events={
            "off": {"when": "x > 1", "set": {"heat": -1}},
            "on": {"when": "x < 1 - band", "set": {"heat": 1}},
            "up": {"when": "t >= start and flag < 0.5", "set": {"flag": 1}},
            "down": {"when": "flag > 0.5", "set": {"flag": 0}},
            "bounce": {"when": "height < 0", "set": {"speed": "-0.8 * speed"}},
        },
    )
    draws = {"band": [0.5, 0, 0.5, 0.5], "start": [100, 100, 3, 100], "g": [0, 0, 0, 8]}
    found = ensemble.evaluate(model, draws, "x@5.2")
    assert found["status"].tolist() == ["ok", "failed", "failed", "failed"]
    assert found["x@5.2"][0] == pytest.approx(0.8)
    assert found["reason"][1:].str.contains("events fire without end").all()


def test_each_stratum_has_its_own_times_and_thresholds():
    k, day, level = np.array([0.1, 0.2, 0.3]), np.array([1, 9, 3]), np.array([0.8, 0.5, 0.01])
    model = build(
        strata={"age": ["child", "adult", "old"]},
        states={"S[age]": 1, "V[age]": 0, "x[age]": 1, "alarms": 0},
        parameters={"k[age]": k.tolist(), "day[age]": day.tolist(), "level[age]": level.tolist()},
        flows={"S[a] ->": "k[a] * S[a]", "x[a] ->": "k[a] * x[a]", "alarms ->": 0},
        events={
            "vaccinate": {"at": "day[a]", "move": {"S[a] -> V[a]": "0.6 * S[a]"}},
            "boost": {"at": 4, "set": {"V[old]": "2 * V[old]"}},
            "refill": {"when": "x[a] < level[a]", "set": {"x[a]": 1}, "move": {"-> alarms": 1}},
        },
    )
    found = ensemble.simulate(model, {"alarms": [0]}, [8]).values[0, 0]
    turns, since = np.divmod(8, -np.log(level) / k)
    expected = SimpleNamespace(
        S=np.exp(-8 * k) * np.where(day < 8, 0.4, 1),
        V=0.6 * np.exp(-k * day) * [1, 0, 2],
        x=np.exp(-k * since),
    )
    assert_allclose(found, [*expected.S, *expected.V, *expected.x, turns.sum()], rtol=1e-6)


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ({"set": {"S": 1}}, "either `at`"),
        ({"at": 1}, "needs `set` or `move`"),
        ({"when": "I > 1", "every": 2, "set": {"S": 1}}, "`every` goes with `at`"),
        ({"at": 1, "every": 0, "set": {"S": 1}}, "above 0"),
        ({"at": "I", "set": {"S": 1}}, "cannot depend on I"),
        ({"at": 1, "set": {"incidence": 1}}, "is a definition"),
        ({"at": 1, "set": {"bta": 1}}, "beta"),
        ({"at": 1, "set": {"S": 1}, "move": {"S -> R": 1}}, "both sets and moves S"),
    ],
)
def test_a_wrong_event_is_refused(event, message):
    with pytest.raises(ensemble.InputError, match=message):
        build(**LOCKDOWN | {"events": {"wrong": event}})


@pytest.mark.filterwarnings("error::ensemble.Notice")
def test_of_peaks_that_a_trigger_makes_equal_the_first_counts(written):
    model = written(
        'states = { x = 1 }\nparameters = { r = 1 }\nequations = { x = "r * x" }\n'
        'events.cull = { when = "x > 7", set = { x = 1 } }'
    )
    rates = np.linspace(0.5, 2, 100)
    table = ensemble.evaluate(model, {"r": rates}, ["x@max", "x@argmax"], until=20)
    np.testing.assert_allclose(table["x@max"], 7, rtol=1e-9)
    np.testing.assert_allclose(table["x@argmax"], np.log(7) / rates, rtol=1e-6)
