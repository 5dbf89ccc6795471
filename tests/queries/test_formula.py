import shutil
import subprocess

import numpy as np
import oracles
import pytest
import sympy

import ensemble
from ensemble.display.symbols import Symbols
from ensemble.formats.loading import builtin_names
from ensemble.queries import formula as module
from ensemble.queries.formula import formulas
from ensemble.report.formulas import as_latex, as_text

GROUPS = """
infected = ["I"]
[strata]
group = {}
[states]
"S[group]" = 100
"I[group]" = 0
[parameters]
"C[group, group]" = {}
gamma = 0.5
[flows]
"S[a] -> I[a]" = "S[a] * sum(C[a, b] * I[b] for b) / 100"
"I[a] -> S[a]" = "gamma * I[a]"
"""
SIS = """
infected = ["I"]
[states]
S = 1
I = 0
[parameters]
beta = {{ value = 0.3, symbol = '$\\input{{x}}' }}
gamma = 0.1
{}
[flows]
"S -> I" = "{}"
"I -> S" = "gamma * I"
"""


def at(x, values):
    return float(x.subs({s: values[s.name] for s in x.free_symbols}))


def test_chitnis_is_the_papers_formula():
    model = ensemble.load_model("chitnis2008")
    r0 = ensemble.formula(model, "R0")
    assert at(r0, model.parameters) == pytest.approx(4.4402227, abs=5e-8)
    for p in oracles.draws(ensemble.sample(model, 8).query("psi_v > mu_1v")):
        assert at(r0, vars(p)) == pytest.approx(oracles.chitnis_r0(p), rel=1e-10)


def test_the_command_prints_factors(cli):
    said = cli("formula", "ross_macdonald").out
    assert "R0 = a*sqrt(b*m/(mu*r)) = 3\n" in said and "index(R0, mu) = -1/2\n" in said
    assert r"\Upsilon^{R_{0}}_{\mu}" in cli("formula", "ross_macdonald", "--latex").out


WITHOUT_A_FORMULA = "champagne2022", "griffin2014"


@pytest.mark.long
def test_two_built_in_models_say_why_they_have_no_formula():
    # With the imports left as a symbol, the disease is never absent.
    assert "disease-free state" in formulas(ensemble.load_model("champagne2022"), 120).why
    with pytest.raises(ensemble.InputError, match="may have 30 infected states and 120 in all"):
        formulas(ensemble.load_model("griffin2014"), 120)


@pytest.mark.long
@pytest.mark.parametrize("name", [x for x in builtin_names() if x not in WITHOUT_A_FORMULA])
def test_every_other_built_in_model_has_a_short_formula(name):
    found = formulas(ensemble.load_model(name), 120)
    assert found.indices and not found.why
    assert sympy.count_ops(found.r0) < 40 and max(map(len, as_text(found, 80).splitlines())) <= 80


def test_a_vaccine_matches_the_derivation_by_hand(own):
    beta, gamma, nu, omega, leak, mu = sympy.symbols("beta gamma nu omega leak mu")
    exact = beta * (omega + mu + leak * nu) / ((gamma + mu) * (omega + mu + nu))
    found = formulas(own("vaccination"))

    def whole(x):
        return module.written_out(x, found.where | found.inner)

    assert sympy.cancel(whole(found.r0) - exact) == 0
    share = found.disease_free[sympy.Symbol("V")] / found.disease_free[sympy.Symbol("S")]
    assert sympy.cancel(whole(share) - nu / (omega + mu)) == 0
    for name, index in found.indices.items():
        assert sympy.cancel(whole(index) - exact.diff(name) * name / exact) == 0


def test_two_groups_have_a_root_and_three_have_only_f_and_v(written):
    two = written(GROUPS.format(2, matrix := [[3, 1], [0.5, 2]]))
    largest = np.linalg.eigvals(matrix).max() / 0.5
    assert at(ensemble.formula(two), two.parameters | two.start) == pytest.approx(largest)
    three = written(GROUPS.format(3, [[3, 1, 1], [0.5, 2, 1], [1, 2, 4]]))
    with pytest.raises(ensemble.RunError, match=r"(?s)degree 3.*F = .*C\[3,2\].*V = .*gamma"):
        ensemble.formula(three)


def test_two_strains_give_the_greater(own):
    values = {"S": 0.98, "A": 0.01, "B": 0.01, "gamma": 0.1}
    r0 = ensemble.formula(own("strains"))
    assert [at(r0, values | {"a": 0.3, "b": b}) for b in (0.2, 0.5)] == pytest.approx([3, 5])


def test_a_time_limit_gives_f_and_v(cli):
    said = cli("formula", "ross_macdonald", "--seconds", "0.01").out
    assert "within 0.01 s" in said and "F[x, y] = a*b*m" in said and "V[y, y] = mu" in said


def test_a_wrong_formula_is_not_shown(monkeypatch):
    derive = module.derivation.derive

    def wrong(problem, seconds):
        found = derive(problem, seconds)
        a, b = sympy.symbols("a b")  # right at the baseline alone
        return found | {"r0": found["r0"] * a / b * (problem.point[b] / problem.point[a])}

    monkeypatch.setattr(module.derivation, "derive", wrong)
    with pytest.raises(ensemble.RunError, match="does not agree"):
        ensemble.formula("ross_macdonald")


def test_a_switch_and_a_derived_parameter(written):
    model = written(SIS.format('twice = "2 * beta"', "twice * S * min(I, 0.1)"))
    with pytest.warns(ensemble.Notice, match="switch"):
        found = ensemble.formula(model, "indices")
    assert (found["beta"], found["gamma"]) == (1, -1)
    text = as_latex(formulas(model), Symbols.of(model.written()), True)
    assert r"\input" not in text and r"\text{twice}" in text


def test_a_season_has_f_and_v_over_time(written):
    model = written("period = 1" + SIS.format("", "beta * (1 + cos(2 * pi * t)) * S * I"))
    found = formulas(model)
    assert found.r0 is None and "periodic" in found.why and found.f.has(sympy.cos)


@pytest.mark.parametrize("keys, message", [({"what": "r0"}, "'R0'"), ({"seconds": 0}, "above 0")])
def test_bad_arguments_are_refused(keys, message):
    with pytest.raises(ensemble.InputError, match=message):
        ensemble.formula("ross_macdonald", **keys)


@pytest.mark.long
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
@pytest.mark.parametrize("name", ["chitnis2008", "ducrot2008"])
def test_the_latex_compiles(cli, tmp_path, name):
    body = cli("formula", name, "--latex", "--matrices").out
    head = r"\documentclass{article}\usepackage{amsmath}\begin{document}"
    (tmp_path / "f.tex").write_text(head + body + r"\end{document}")
    subprocess.run(["pdflatex", "-halt-on-error", "f.tex"], check=True, capture_output=True)
