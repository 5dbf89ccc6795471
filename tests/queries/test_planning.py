"""The best plan, against Pontryagin's conditions by SciPy, closed forms and finite differences."""

import numpy as np
import pandas as pd
import pytest
import sympy
from numpy.testing import assert_allclose
from scipy.integrate import solve_bvp, solve_ivp
from scipy.optimize import minimize_scalar

import ensemble
from ensemble.optimising.choices import Schedule
from ensemble.queries.planning.by_adjoint import ByAdjoint
from ensemble.queries.planning.problem import AT_BASELINE
from ensemble.study import best_plan

TREATED = """
states = { x = 0.2 }
[parameters]
beta = { value = 0.6, range = [0.4, 0.8] }
r = 0.2
price = 0.5
u = 0
[equations]
x = "beta * x * (1 - x) - (r + u) * x"
[definitions]
spent = "cumulative(price * u^2)"
sick = "cumulative(x)"
J = "sick + spent"
"""
TREAT = {"minimise": "J@10", "choose": {"u": {"range": [0, 0.6], "over_time": True}}}


def pontryagin(beta=0.6, r=0.2, price=0.5):
    """The least J of TREATED, and its control as a function of time."""

    def control(x, adjoint):
        return np.clip(adjoint * x / (2 * price), 0, 0.6)

    def rates(t, z):
        x, adjoint, _ = z
        u = control(x, adjoint)
        growth = beta * (1 - x) - r - u
        return [growth * x, -1 - adjoint * (growth - beta * x), x + price * u**2]

    def ends(first, last):
        return [first[0] - 0.2, last[1], first[2]]

    times = np.linspace(0, 10, 200)
    guess = [0.1 + 0 * times, 3 - 0.3 * times, 0.2 * times]
    found = solve_bvp(rates, ends, times, guess, tol=1e-8, max_nodes=100_000)
    assert found.success
    return found.y[2, -1], lambda t: control(*found.sol(t)[:2])


@pytest.fixture(scope="module")
def treated(tmp_path_factory):
    (path := tmp_path_factory.mktemp("plan") / "treated.toml").write_text(TREATED)
    return ensemble.load_model(path)


def test_a_smooth_control_is_pontryagins_and_so_are_its_indices(treated):
    best = ensemble.optimise(treated, optimise=TREAT, quiet=True)
    value, control = pontryagin()
    assert best.converged and best.value == pytest.approx(value, rel=1e-5)
    assert np.abs(best.table["value"] - control(best.table["time"])).mean() < 1e-3
    assert ensemble.evaluate(best.model)["J@10"][0] == pytest.approx(value, rel=1e-5)

    up, down = (pontryagin(beta=0.6 * factor) for factor in (1.001, 0.999))
    times = np.linspace(0, 10, 2001)
    of_value = (up[0] - down[0]) / 0.002 / value
    of_mean = (up[1](times) - down[1](times)).mean() / 0.002 / control(times).mean()
    indices = best.indices.set_index(["output", "parameter"])["index"]
    assert indices["J@10", "beta"] == pytest.approx(of_value, abs=1e-4)
    assert indices["mean u", "beta"] == pytest.approx(of_mean, abs=5e-3)
    assert best.plot("controls").axes and best.plot("states").axes


def test_the_formulas_are_those_on_paper(treated):
    x, u, beta, r, price, adjoint = map(sympy.Symbol, ["x", "u", "beta", "r", "price", "lambda(x)"])
    experiment = {"model": treated, "optimise": TREAT}
    rate = ensemble.formula(experiment, "adjoints")["x"]
    assert sympy.expand(rate + 1 + adjoint * (beta * (1 - 2 * x) - r - u)) == 0
    best = ensemble.formula(experiment, "controls")["u"]
    at = [best.subs({x: 0.5, price: 2, adjoint: value}) for value in (-1, 4, 9)]
    assert list(map(float, at)) == pytest.approx([0, 0.5, 0.6])


def test_a_wrong_formula_is_not_shown(treated, monkeypatch):
    from ensemble.symbolic import pontryagin

    right = pontryagin.conditions

    def wrong(*arguments, **keywords):
        found = right(*arguments, **keywords)
        return found._replace(adjoints={x: 1.02 * y for x, y in found.adjoints.items()})

    monkeypatch.setattr(pontryagin, "conditions", wrong)
    with pytest.raises(ensemble.RunError, match="no formulas"):
        ensemble.formula({"model": treated, "optimise": TREAT})


def test_an_on_or_off_control_spends_its_budget_at_once(written):
    """A stock grows until it is cut down, so all of the effort goes at the start."""
    model = written(
        'states = { x = 1 }\nparameters = { u = 0 }\nequations = { x = "(0.2 - u) * x" }\n'
        'definitions = { effort = "cumulative(u)", harm = "cumulative(x)" }'
    )
    choose = {"u": {"range": [0, 1], "over_time": True}}
    problem = {"minimise": "harm@8", "subject_to": ["effort@8 <= 2"], "choose": choose}
    best = ensemble.optimise(model, optimise=problem, quiet=True)

    def harm(days):
        left = np.exp(-0.8 * days)
        return (1 - left) / 0.8 + left * np.expm1(0.2 * (8 - days)) / 0.2

    effort = best.goals.iloc[1]
    assert best.converged and best.value == pytest.approx(harm(2), rel=3e-5)
    assert 2 - 1e-4 < effort["value"] <= 2
    assert effort["price"] == pytest.approx((harm(2.001) - harm(1.999)) / 0.002, rel=0.01)


CAMPAIGNS = """
strata = { age = 2 }
states = { "S[age]" = [0.3, 0.68], "I[age]" = 0.01 }
[parameters]
beta = 0.7
day = 3.3
share = 0.2
contact = 1
"u[age]" = 0
[flows]
"S[a] -> I[a]" = "beta * contact * (1 - u[a]) * S[a] * sum(I)"
"I[a] -> S[a]" = "if(t > 9.1, 0.3, 0.2) * I[a]"
[definitions]
J = "cumulative(sum(I) + sum(u[a]^2 for a))"
[events.round]
at = "day"
every = 5
move = { "I[a] -> S[a]" = "share * I[a]" }
[events.closing]
when = "sum(I) > 0.1"
once = true
set = { contact = 0.7 }
"""


def campaigns_by_scipy(plan):
    (day, share), knots = plan.numbers, np.linspace(0, 12, plan.intervals + 1)
    contact, t, z = 1, 0, np.array([0.3, 0.68, 0.01, 0.01, 0])

    def rates(now, z):
        u = np.array([np.interp(now, knots, x) for x in plan.controls.T])
        net = 0.7 * contact * (1 - u) * z[:2] * z[2:4].sum() - (0.3 if t >= 9.1 else 0.2) * z[2:4]
        return np.r_[-net, net, z[2:4].sum() + u @ u]

    def closing(now, z):
        return z[2:4].sum() - 0.1 if contact == 1 else 1

    closing.terminal = True
    for stop in sorted([*knots[1:], 9.1, day, day + 5]):
        while t < stop:
            found = solve_ivp(rates, (t, stop), z, "DOP853", events=closing, rtol=1e-12, atol=1e-14)
            t, z = found.t[-1], found.y[:, -1]
            contact = 0.7 if found.status == 1 else contact
        if stop in (day, day + 5):
            z = z + share * np.r_[z[2:4], -z[2:4], 0]
    assert contact == 0.7
    return z[-1]


@pytest.mark.optimised
def test_the_adjoint_through_events_jumps_and_strata_is_scipys_slope(written):
    choose = {"u": {"range": [0, 1], "over_time": True}, "day": [2, 5], "share": [0, 1]}
    problem = {"optimise": {"minimise": "J@12", "choose": choose}, "methods": []}
    task = best_plan.described(written(CAMPAIGNS), problem, None, "auto").task
    rng = np.random.default_rng(0)
    plan = Schedule(np.array([3.3, 0.2]), rng.uniform(0, 0.3, (9, 2)))
    solver = ByAdjoint(task, AT_BASELINE)
    solver.sharpen(plan, np.array([1e-9]))
    effects = solver(plan)
    slope = effects.slope([np.ones(1)])
    assert effects.values[0] == pytest.approx(campaigns_by_scipy(plan), rel=1e-8)
    for _ in range(3):
        way = Schedule(*(rng.normal(size=x.shape) for x in plan))
        up, down = (
            campaigns_by_scipy(Schedule(*(x + step * d for x, d in zip(plan, way, strict=True))))
            for step in (1e-5, -1e-5)
        )
        ours = sum((x * d).sum() for x, d in zip(slope, way, strict=True))
        assert ours == pytest.approx((up - down) / 2e-5, rel=1e-5)


HILLS = """
states = { x = 0 }
parameters = { a = 0, b = 0.5 }
equations = { x = "(a^2 - 1)^2 + 0.3 * a" }
definitions = { size = "cumulative(a^2)" }
"""


def test_a_second_optimum_and_an_infeasible_problem_are_named(written):
    model, problem = written(HILLS), {"minimise": "x@1", "choose": {"a": [-2, 2]}}
    with pytest.warns(ensemble.Notice, match="second optimum.*a = 0.96"):
        best = ensemble.optimise(model, optimise=problem | {"subject_to": "size@1 <= 9"})
    right = minimize_scalar(lambda a: (a**2 - 1) ** 2 + 0.3 * a, bounds=(-2, 0))
    assert best.value == pytest.approx(right.fun, rel=1e-6)
    assert best.table["value"][0] == pytest.approx(right.x, abs=1e-3)
    with pytest.raises(ensemble.RunError, match="no feasible plan.*size@1 = 4,"):
        ensemble.optimise(model, optimise=problem | {"subject_to": "size@1 >= 5"})


def test_a_search_that_has_not_converged_says_so(treated, monkeypatch):
    from ensemble.optimising import descent

    monkeypatch.setattr(descent, "_ITERATIONS", 1)
    monkeypatch.setattr(descent, "_ROUNDS", 1)
    with pytest.warns(ensemble.Notice, match="NOT converged"):
        best = ensemble.optimise(treated, optimise=TREAT | {"intervals": 32, "starts": 1})
    assert not best.converged


def test_a_stopped_search_goes_on_to_the_same_plan(treated, monkeypatch):
    whole = ensemble.optimise(treated, optimise=TREAT, quiet=True)
    calls, solve = [], ByAdjoint.__call__

    def counted(self, plan):
        calls.append(plan.intervals)
        if plan.intervals == 32 and stops:
            raise KeyboardInterrupt
        return solve(self, plan)

    monkeypatch.setattr(ByAdjoint, "__call__", counted)
    stops = True
    with pytest.raises(KeyboardInterrupt):
        ensemble.optimise(treated, optimise=TREAT, quiet=True)
    stops, before = False, calls.count(16)
    resumed = ensemble.optimise(treated, optimise=TREAT, quiet=True)
    assert calls.count(16) - before < before / 2
    pd.testing.assert_frame_equal(resumed.table, whole.table)


def test_the_plan_across_draws_is_best_for_their_mean(written):
    """The cost (u - k^2)^2 is least at the mean of k^2, and the baseline's plan misses that."""
    model = written(
        "states = { J = 0 }\nparameters = { u = 0, k = { value = 1, range = [0, 2] } }\n"
        'equations = { J = "(u - k^2)^2" }'
    )
    choose = {"u": {"range": [0, 3], "over_time": True}}
    problem = {"minimise": "J@1", "across": "draws", "choose": choose, "intervals": 4}
    best = ensemble.optimise(model, optimise=problem, samples=256, quiet=True)
    assert_allclose(best.table["value"], 4 / 3, atol=5e-3)
    judged = best.tables["optimum_draws"].query("use == 'held out'")
    assert len(judged) == 256 and judged["value"].mean() == pytest.approx(64 / 45, rel=0.01)
    assert (judged["baseline_plan"] - judged["value"]).mean() == pytest.approx(1 / 9, rel=0.03)


def test_a_study_has_the_plan_in_force_and_its_mixes_are_strategies(cli, tmp_path):
    (tmp_path / "m.toml").write_text(TREATED)
    (tmp_path / "plan.toml").write_text(
        'model = "m.toml"\nsamples = 16\nmethods = ["prcc"]\n'
        '[optimise]\nminimise = "J@10"\ncombine = true\n'
        "choose = { u = { range = [0, 0.6], over_time = true }, r = [0.2, 0.3] }\n"
        '[economics]\ncost = "spent@10"\nburden = "sick@10"\nthreshold = 1'
    )
    assert "The best plan" in cli("run", "plan.toml", "--out", "out").out
    result = ensemble.load_result("out")
    best = result.tables["optimum_strategies"].set_index("strategy")["value"]
    assert best["u"] == pytest.approx(pontryagin()[0], rel=1e-5)
    assert best["u+r"] == pytest.approx(pontryagin(r=0.3)[0], rel=1e-5)

    plan = result.tables["optimum"].query("parameter == 'u'")

    def sick(beta, planned):
        def rates(t, z):
            cure = 0.3 + np.interp(t, plan["time"], plan["value"]) if planned else 0.2
            return [z[0] * (beta * (1 - z[0]) - cure), z[0]]

        return solve_ivp(rates, (0, 10), [0.2, 0], rtol=1e-9, atol=1e-12, max_step=0.1).y[1, -1]

    burden = result.tables["economics"].set_index("strategy")["burden"]
    assert list(burden.index.sort_values()) == ["none", "r", "u", "u+r"]
    for strategy, planned in (("none", False), ("u+r", True)):
        mean = np.mean([sick(beta, planned) for beta in result.draws["beta"]])
        assert burden[strategy] == pytest.approx(mean, rel=1e-5)
    again = ensemble.analyse("out")
    pd.testing.assert_frame_equal(again.tables["optimum"], result.tables["optimum"])


@pytest.mark.parametrize(
    "change, said",
    [
        ({"maximise": "x@1"}, "either"),
        ({"minimise": "x@series"}, "several numbers"),
        ({"minimise": "x@equilibrium"}, "does not exist once u changes"),
        ({"subject_to": ["spent@10"]}, "is no constraint"),
        ({"choose": {"u": [1, 0]}}, "must rise"),
        ({"choose": {"r": {}}}, "between which values"),
        ({"choose": {"x": {"range": [0, 1], "over_time": True}}}, "start value"),
    ],
)
def test_a_bad_problem_is_refused(treated, change, said):
    with pytest.raises(ensemble.InputError, match=said):
        ensemble.optimise(treated, optimise=TREAT | change)
