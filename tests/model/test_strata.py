"""Index notation: what it means, and what is refused."""

import itertools

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from stratified import build, seirs

import ensemble
from ensemble.expressions.array_evaluation import flattened
from ensemble.formats.model_file import as_toml
from ensemble.model.values import inputs

FILE = """infected = ["I"]
[strata]
age = ["0-4", "adult", "65+"]
patch = ["town", "farm"]
[states]
"S[age, patch]" = 100
"I[age, patch]" = 0
"I[adult, town]" = 2
[parameters]
"C[age, age]" = [[3, 1, 1], [1, 2, 1], [0.5, 1, 1]]
"g[age]" = [0.2, "slow", "1/10"]
slow = 0.15
[definitions]
"force[a, p]" = "sum(C[a, b] * I[b, p] for b) / 1000"
[flows]
"S[a, p] -> I[a, p]" = "force[a, p] * S[a, p]"
"I[a, p] -> S[a, p]" = "g[a] * I[a, p]"
"""


def rates(model, y):
    system, rows = model.rows({}, 1)
    p = system.resolve(rows.T, np, inputs.data(model, system))[0]
    found = system.compute(system.rates, np.zeros(1), system.split(np.reshape(y, (-1, 1))), p)
    return flattened(system.rates, found, 1)[:, 0]


@pytest.mark.parametrize(
    "old, new, message",
    [
        ("g[a] * I", "g[adlut] * I", r"line 17:\n.*adlut.*\nUnknown label of age.*'adult'"),
        ("g[a] * I", "g[p] * I", "p runs over patch, but stands for age in g"),
        ("* S[a, p]", "* S[town, a]", r"'town' is a label of patch.*S\[age, patch\]"),
        ("sum(C[a, b] * I[b, p] for b)", "C[a, b] * I[b, p]", "line 14:(?s:.*)b of C is left free"),
        ("* S[a, p]", "* S[a]", r"S takes 2 indices, not 1. Write it as S\[age, patch\]"),
        ("* S[a, p]", "* S", r"sum\(S\) for its total"),
        ("g[a] * I", "slow[a] * I", "slow has no strata"),
        ("for b", "for c", "nothing in it has that index"),
        ("for b", "for a", "a is an index here already"),
        ('"I[a, p] -> S[a, p]"', '"I[a, p] -> S[p, a]"', "line 17:(?s:.*)runs over"),
        ('"I[a, p] -> S[a, p]"', '"I[last + 1, p] ->"', "outside age"),
        ('"g[age]" =', '"g[ages]" =', "line 11:(?s:.*)Did you mean 'age'"),
        ("[0.2, ", "[", "line 11:(?s:.*)needs 3 values for age"),
        ("[[3, 1, 1],", "[3,", "nested 2 deep"),
        ('"I[adult, town]"', '"I[adult, city]"', "line 8:(?s:.*)Unknown label of patch"),
        ('"farm"]', '"town"]', "line 4:(?s:.*)twice"),
        ('["I"]', '["I[adult, town]"]', "bare names"),
        ('"force[a, p]" =', '"x" = "sum(S + g)"\n"force[a, p]" =', "different strata"),
        ('"force[a, p]" =', '"force[adult, p]" =', "left free"),
        ('["town", "farm"]', str(["town", *range(8999)]), "54,000 states, and the limit is 20,000"),
    ],
    ids=lambda text: text[:20],
)
def test_a_mistake_is_refused_with_its_line_and_fix(written, old, new, message):
    assert old in FILE
    with pytest.raises(ensemble.InputError, match=message):
        written(FILE.replace(old, new))


SUBSCRIPTS = ["{}", "{} + 1", "{} - 1", "{} + 2", "first", "last", "1"]
FLOWS = st.tuples(*[st.sampled_from(SUBSCRIPTS)] * 6, st.sampled_from("pq"), st.booleans())


@settings(max_examples=150)
@given(st.integers(1, 4), st.integers(1, 3), FLOWS)
def test_a_flow_equals_its_written_out_form(ages, patches, flow):
    """X[..] -> Y[..], with the second's strata the other way round, against plain loops."""
    (*forms, other, divide), rng = flow, np.random.default_rng(0)
    letters = ["a", "p", other, "a", "a", other]
    sizes = dict(a=ages, p=patches, q=patches)  # noqa: C408
    free = [
        x
        for x in "apq"
        if any(x == y and "{" in f for y, f in zip(letters[:4], forms, strict=False))
    ]
    forms = [
        f if x in free or "{" not in f else "last" for x, f in zip(letters, forms, strict=True)
    ]
    at = [form.format(letter) for form, letter in zip(forms, letters, strict=True)]
    x, k, c = (
        rng.uniform(1, 2, (ages, patches)),
        rng.uniform(1, 2, (ages, patches)),
        rng.random((ages, ages)),
    )
    rate = f"sum(C[b, {at[4]}] * X[b, {at[5]}] for b) {'/' if divide else '*'} K[{at[4]}, {at[5]}]"
    model = build(
        strata={"age": ages, "patch": patches},
        states={"X[age, patch]": 0, "Y[patch, age]": 0},
        parameters={"K[age, patch]": k, "C[age, age]": c},
        flows={
            f"X[{at[0]}, {at[1]}] -> Y[{at[2]}, {at[3]}]": rate,
            "X[a, p] ->": 0,
            "Y[p, a] ->": 0,
        },
    )
    dx, dy = np.zeros((ages, patches)), np.zeros((patches, ages))
    for indices in itertools.product(*(range(sizes[name]) for name in free)):
        known = dict(zip(free, indices, strict=True))
        place = [
            0
            if text in ("first", "1")
            else sizes[letter] - 1
            if text == "last"
            else eval(text, known)
            for text, letter in zip(at, letters, strict=True)
        ]
        if all(0 <= i < sizes[letter] for i, letter in zip(place, letters, strict=True)):
            moved = c[:, place[4]] @ x[:, place[5]] * k[place[4], place[5]] ** (-1 if divide else 1)
            dx[place[0], place[1]] -= moved
            dy[place[2], place[3]] += moved
    assert_allclose(
        rates(model, np.r_[x.ravel(), x.ravel()]), np.r_[dx.ravel(), dy.ravel()], atol=1e-12
    )


@pytest.mark.parametrize("n", [3, 12])
def test_equations_piece_by_piece_and_sums(n):
    rng = np.random.default_rng(1)
    c, x, k = rng.random((n, n)), rng.random(n), np.arange(1, n + 1)
    model = build(
        strata={"stage": n},
        states={"x[stage]": 0, "y[stage]": 0, "z": 0},
        parameters={"C[stage, stage]": c, "r": 2},
        definitions={"near[i, j]": "exp(-abs(i - j))", "out[s]": "r * x[s]", "out[last]": 0},
        equations={
            "x[s]": "out[s - 1] - out[s] + x[s - 1] / x[s - 1]",
            "dx[first]/dt": "sum(C) + sum(2 for s in stage)",
            "y[s]'": "C[s, s] + sum(near[s, u] * C[u, v] * x[v] for u, v)",
            "z": "sum(r * x) + sum(x[s]^2 for s)",
        },
    )
    out = np.r_[2 * x[:-1], 0]
    dx = np.r_[c.sum() + 2 * n, out[:-1] - out[1:] + 1]
    dy = np.diag(c) + np.exp(-np.abs(k[:, None] - k)) @ c @ x
    assert_allclose(rates(model, np.r_[x, x, 0]), np.r_[dx, dy, 2 * x.sum() + x @ x])


def test_values_by_list_label_element_and_frame(written):
    model = written(FILE)
    assert model.start["I[adult,town]"] == 2 == sum(model.array("I").ravel())
    assert_allclose(model.set(slow=0.3).array("g"), [0.2, 0.3, 0.1])
    frame = pd.DataFrame(model.array("C"), *[model.strata["age"]] * 2)
    assert_allclose(model.set(C=0).set(C=frame.iloc[::-1, [1, 2, 0]]).array("C"), frame)
    changed = model.set({"g": "[1, 2, 1/2]", "S['65+', patch]": {"value": {"farm": 1, "town": 2}}})
    assert_allclose(changed.array("g"), [1, 2, 0.5])
    assert_allclose(changed.array("S"), [[100, 100], [100, 100], [2, 1]])


def test_a_changed_model_is_written_as_it_stands(written):
    model = written(FILE.replace("= 100", '= "50 - I[age, patch]"'))
    model = model.set({"S[0-4,farm]": 7, "g[0-4]": {"range": [0, 1]}, "C": {"percent": 5}})
    again = written(as_toml(model), "again.toml")
    assert again.quantities.uncertain() == model.quantities.uncertain()
    for own in (model, again):
        own = own.set(slow=0.5, I=1)
        assert_allclose(own.array("S"), [[49, 7], [49, 49], [49, 49]])
        assert_allclose(own.array("g"), [0.2, 0.5, 0.1])


def test_outputs_by_stratum(written):
    asked = ["I[age]@0", "I[age, town]@0 > 1", "I['adult']@0", "S[farm]@0", "force@0"]
    row = ensemble.evaluate(written(FILE), outputs=asked).iloc[0].drop(["status", "reason"])
    assert row.to_dict() == pytest.approx(
        {"I[0-4]@0": 0, "I[adult]@0": 2, "I[65+]@0": 0, "S[farm]@0": 300, "force@0": 0.008}
        | {"I[0-4,town]@0 > 1": 0, "I[adult,town]@0 > 1": 1, "I[65+,town]@0 > 1": 0}
    )


def test_a_function_of_arrays_equals_the_file():
    def new(t, y, p):
        return p.beta * y.S * (p.C @ (y["I"] / p.N))

    def derivatives(t, y, p):
        _, e, i, r = y
        flows = new(t, y, p), p.sigma * e, p.gamma * i, p.omega * r
        return jnp.stack([flows[k - 1] - flows[k] for k in range(4)])

    model = seirs(3)
    sections = {k: v for k, v in model.document.data.items() if k != "flows"}
    own = ensemble.Model.from_function(derivatives, **sections, new_infections={"E": new})
    found, expected = (
        ensemble.local_sensitivity(x, ["R0", "I[2]@30"], {"beta": [0.4]}, elements="C")
        for x in (own, model)
    )
    assert_allclose(found[["value", "index"]], expected[["value", "index"]], atol=1e-9)
    with pytest.raises(ensemble.InputError, match=r"S of shape \(3,\)"):
        ensemble.Model.from_function(lambda t, y, p: [y.S[:2]] * 4, **sections)


def test_an_element_outside_its_stratum_is_named_where_it_divides():
    sections = {"strata": {"age": 3}, "states": {"x[age]": 1}, "equations": {"x[a]": "r[a]"}}
    parameters = {"edge[age]": [0, 1, 4], "r[age]": "1 / (edge[age + 1] - edge[age])"}
    with pytest.warns(ensemble.Notice, match=r"edge\[age \+ 1\] lies outside age where that is 3"):
        build(parameters=parameters, **sections)
    with ensemble.errors.collected_notices() as told:
        build(parameters=parameters | {"r[last]": 0}, **sections)
    assert not told
