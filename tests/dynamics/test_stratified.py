"""Stratified models against NumPy and SciPy by hand, and against their written-out forms."""

import re

import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import fsolve
from stratified import build, radius, seirs, seirs_generations, seirs_rates, values

import ensemble
from ensemble.queries.solving.ways.choice import structure_of

ONE = {"beta": [0.5]}  # the baseline as a draw, which is not solved twice to check it
TIMES = np.linspace(0, 120, 4)


@pytest.fixture(scope="module")
def large():
    return seirs(12)


def test_r0_and_its_index_to_every_contact(large):
    p = values(large)
    f, v = seirs_generations(p)
    k = (f @ np.linalg.inv(v))[:12, :12]
    left, right = (
        np.abs(np.linalg.eig(x)[1][:, np.abs(np.linalg.eigvals(x)).argmax()]) for x in (k.T, k)
    )
    found = ensemble.local_sensitivity(large, "R0", ONE, elements="C").set_index("parameter")
    assert_allclose(found["value"], radius(k), rtol=1e-11)
    assert_allclose(found["index"][:6], [0, 1, 1, 0, -1, 0], atol=1e-9)
    assert_allclose(found["index"][6:], (left[:, None] * k * right / (left @ k @ right)).ravel())


def test_an_equilibrium_and_its_index_to_every_contact(large):
    def infected(contacts):
        p = values(large, C=contacts)

        def balance(i):
            susceptible = p.N - i * (1 + p.gamma / p.sigma + p.gamma / p.omega)
            return p.beta * susceptible * (p.C @ (i / p.N)) / (p.gamma * i) - 1

        return fsolve(balance, 0.03 * p.N, xtol=1e-13)

    outputs = ["I@equilibrium", "I[3]@equilibrium"]
    found = ensemble.local_sensitivity(large, outputs, ONE, elements="C")
    contacts, found = large.array("C"), found.set_index(["parameter", "output"]).sort_index()
    for i, j in ((1, 1), (3, 9), (12, 2)):
        step = np.zeros((12, 12))
        step[i - 1, j - 1] = 1e-5
        base, change = (
            infected(contacts),
            (infected(contacts + step) - infected(contacts - step)) / 2e-5,
        )
        rows = found.loc[f"C[{i},{j}]"].loc[outputs]
        assert_allclose(rows["value"], [base.sum(), base[2]], rtol=1e-9)
        assert_allclose(rows["derivative"], [change.sum(), change[2]], rtol=1e-5)


def test_r0_with_births_and_ageing():
    model = seirs(12, ageing=True)
    found = ensemble.local_sensitivity(model, "R0", ONE).set_index("parameter")

    def r0(p):
        ageing = p.ageing * (np.eye(12, k=-1) - np.diag(np.arange(12) < 11)) - p.mu * np.eye(12)
        susceptible = np.linalg.solve(-ageing, p.mu * p.N.sum() * np.eye(12)[0])
        stay = np.linalg.inv(p.gamma * np.eye(12) - ageing) @ np.linalg.inv(
            p.sigma * np.eye(12) - ageing
        )
        return radius(p.beta * susceptible[:, None] * p.C / p.N @ stay * p.sigma)

    assert structure_of(model).linear
    assert_allclose(found["value"], r0(values(model)), rtol=1e-10)
    for name in ("mu", "ageing"):
        assert found["index"][name] == pytest.approx(
            oracles.index(r0, values(model), name), rel=1e-5
        )


def test_trajectories_mild_and_stiff(large):
    runs = ensemble.simulate(large, {"sigma": [0.25, 1e7]}, TIMES)
    for run, sigma in zip(runs.values, (0.25, 1e7), strict=True):
        expected = oracles.path(
            seirs_rates, values(large, sigma=sigma), large.start.values(), TIMES
        )
        assert_allclose(run, expected, rtol=1e-5, atol=1e-9)
    assert_allclose(runs["I"], runs.values[:, :, 24:36].sum(2))


@pytest.mark.parametrize("solver", ["Tsit5", pytest.param("Rodas4", marks=pytest.mark.long)])
def test_indices_of_a_trajectory_to_more_elements_than_go_at_once(large, solver):
    def infected(p):
        contacts = large.array("C").copy()
        contacts[10, 3] *= p.factor
        path = oracles.path(seirs_rates, values(large, C=contacts), large.start.values(), [0, 20])
        return path[-1, 24 + 10]

    found = ensemble.local_sensitivity(large, "I[11]@20", ONE, elements="C", solver=solver)
    index = found.set_index("parameter")["index"]
    assert index["C[11,4]"] == pytest.approx(
        oracles.index(infected, values(large, factor=1), "factor"), rel=1e-4
    )
    assert index["C"] == pytest.approx(index[6:].sum(), rel=1e-5) == index["beta"]


def test_an_empty_group_does_not_spoil_the_adjoint():
    model = build(
        infected=["I"],
        strata={"age": 6},
        states={"S[age]": [100] * 5 + [0], "I[age]": 0, "I[1]": 1},
        parameters={"C[age, age]": 0.1, "g": 0.25},
        definitions={"share[a]": "if(S[a] + I[a] > 0, I[a] / (S[a] + I[a]), 0)"},
        flows={"S[a] -> I[a]": "S[a] * sum(C[a, b] * share[b] for b)", "I[a] -> S[a]": "g * I[a]"},
    )
    found = ensemble.local_sensitivity(model, "R0", {"g": [0.25]}, elements="C")
    assert_allclose(found["value"], 2)
    assert_allclose(
        found["index"][2:].to_numpy().reshape(6, 6),
        np.pad(np.full((5, 5), 0.04), (0, 1)),
        atol=1e-9,
    )


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(k, marks=pytest.mark.long) for k in range(1, 12))]
)
def test_ages_patches_and_stages_equal_their_written_out_form(seed):
    """With a threshold on each patch, and people who start out recovered."""
    rng = np.random.default_rng(seed)
    contacts, travel, cap = (
        rng.uniform(0.1, 0.5, (2, 2)),
        rng.uniform(0, 0.02, (2, 2)),
        rng.uniform(20, 60),
    )
    start = {
        "S": rng.uniform(200, 900, (2, 2)),
        "I": rng.uniform(0, 3, (2, 2, 2)),
        "R": rng.uniform(0, 90, (2, 2)),
    }
    rates = {"g": 0.3, "w": 0.02, "cap": cap}
    force = "{S} * ({C1} * ({I1}) + {C2} * ({I2})) / 1000"
    flows = {}
    for a, p in ((a, p) for a in "12" for p in "12"):
        parts = {f"I{b}": f"I{b}{p}1 + I{b}{p}2" for b in "12"} | {
            f"C{b}": contacts[int(a) - 1, int(b) - 1] for b in "12"
        }
        q = str(3 - int(p))
        flows |= {
            f"S{a}{p} -> I{a}{p}1": force.format(S=f"S{a}{p}", **parts),
            f"I{a}{p}1 -> I{a}{p}2": f"g * I{a}{p}1",
            f"I{a}{p}2 -> R{a}{p}": f"g * I{a}{p}2 + 0.1 * max(I{a}{p}2 - cap, 0)",
            f"R{a}{p} -> S{a}{p}": f"w * R{a}{p}",
            f"S{a}{p} -> S{a}{q}": f"{travel[int(p) - 1, int(q) - 1]} * S{a}{p}",
        }
    flat = {
        name + "".join(str(k + 1) for k in at): x
        for name, own in start.items()
        for at, x in np.ndenumerate(own)
    }
    infected = [name for name in flat if name[0] == "I"]
    plain = build(
        infected=infected, states=flat, parameters=rates, flows=flows, hosts={"young": infected[:4]}
    )
    stratified = build(
        infected=["I"],
        strata={"age": 2, "patch": 2, "stage": 2},
        states={
            "S[age, patch]": start["S"],
            "I[age, patch, stage]": start["I"],
            "R[age, patch]": start["R"],
        },
        parameters=rates | {"C[age, age]": contacts, "M[patch, patch]": travel},
        flows={
            "S[a, p] -> I[a, p, first]": "S[a, p] * sum(C[a, b] * I[b, p, s] for b, s) / 1000",
            "I[a, p, s] -> I[a, p, s + 1]": "g * I[a, p, s]",
            "I[a, p, last] -> R[a, p]": "g * I[a, p, last] + 0.1 * max(I[a, p, last] - cap, 0)",
            "R[a, p] -> S[a, p]": "w * R[a, p]",
            "S[a, p] -> S[a, q]": "M[p, q] * S[a, p]",
        },
        hosts={"young": "I[1, patch, stage]"},
    )
    assert structure_of(plain).origins == structure_of(stratified).origins
    outputs = ["R0", "R0_without_young", "infected@60", "infected@max", "infected@equilibrium"]
    ours, theirs = (
        ensemble.local_sensitivity(
            model, outputs[: 5 if seed else 3], {"g": [0.3]}, wrt=list(rates), until=100
        )
        for model in (stratified, plain)
    )
    assert_allclose(ours[["value", "index"]], theirs[["value", "index"]], rtol=1e-5, atol=1e-7)
    assert np.isfinite(ours["index"]).all()


@pytest.mark.parametrize("patches", [1, 7])
def test_identical_patches_give_the_unstratified_r0(patches):
    model = ensemble.load_model("chitnis2008")
    sections, names = model.written(), "|".join([*model.states, *model.definitions])

    def indexed(section):
        return {
            f"{k}[patch]": re.sub(rf"\b({names})\b", r"\1[patch]", x)
            for k, x in sections[section].items()
        }

    equations = indexed("equations")
    for name in ("S_h", "E_h", "I_h", "R_h"):
        equations[f"{name}[patch]"] += f" + 0.01 * (sum({name}) - {patches} * {name}[patch])"
    stratified = build(
        **sections
        | {"strata": {"patch": patches}, "equations": equations}
        | {"states": {f"{k}[patch]": x for k, x in sections["states"].items()}}
        | {section: indexed(section) for section in ("definitions", "new_infections")}
    )
    draws = ensemble.sample(model, 8)
    assert_allclose(
        ensemble.evaluate(stratified, draws, "R0")["R0"], oracles.chitnis_r0(draws), rtol=1e-8
    )


def test_a_delay_for_each_label():
    model = build(
        strata={"age": 2},
        states={"x[age]": [1, 2], "y[age]": [1, 2]},
        parameters={"T[age]": [1, 1.2]},
        equations={"x[a]": "-delay(x[a], T[a])", "y[a]": "-delay(y[a], T[1])"},
    )
    lag = np.array([1, 1.2, 1, 1])
    expected = np.array([1, 2, 1, 2]) * (-1.5 + (2.5 - lag) ** 2 / 2 - (2.5 - 2 * lag) ** 3 / 6)
    assert_allclose(
        ensemble.simulate(model, {"T[1]": [1]}, [2.5]).values[0, 0], expected, rtol=1e-6
    )


def test_too_large_for_a_matrix():
    model = build(strata={"k": 7000}, states={"x[k]": 1}, equations={"x[k]": "x[k - 1] - x[k]"})
    with pytest.raises(ensemble.InputError, match="may have 6,000"):
        ensemble.evaluate(model, outputs="x@1", solver="Rodas4")
    assert ensemble.evaluate(model, {"x[1]": [1]}, "x[2]@1")["x[2]@1"][0] == pytest.approx(2 / np.e)
