"""The global methods, on functions whose indices are known, and against SALib."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from SALib.analyze import fast, morris, sobol
from SALib.sample import sobol as saltelli
from scipy import stats

import ensemble
from ensemble.model.layout.document import Document
from ensemble.model.model import from_document
from ensemble.sensitivity import comparison

F = "f@0"
ISHIGAMI = "sin(x1) + 7 * sin(x2)^2 + 0.1 * x3^4 * sin(x1)"
CIRCLE = [{"value": 1, "range": [-np.pi, np.pi]}] * 3
UNIT = {"value": 0.5, "range": [0, 1]}
PROBLEM = {"num_vars": 3, "names": ["x1", "x2", "x3"], "bounds": [[-np.pi, np.pi]] * 3}
S1, ST = [0.313905, 0.442411, 0], [0.557589, 0.442411, 0.243684]


def function(text, inputs):
    parameters = {f"x{i}": entry for i, entry in enumerate(inputs, 1)}
    sections = {"states": {"y": 1}, "equations": {"y": 0}, "definitions": {"f": text}}
    return from_document(Document({"parameters": parameters, **sections}))


def study(text, inputs, **keys):
    return ensemble.run(
        function(text, inputs), **{"outputs": F, "samples": 8192, "quiet": True} | keys
    )


@pytest.fixture(scope="module")
def ishigami():
    return study(
        ISHIGAMI, CIRCLE, methods=["sobol", "morris", "efast", "dgsm", "prcc"], second_order=True
    )


def test_ishigami(ishigami):
    tables = ishigami.tables
    assert_allclose(tables["sobol"][["S1", "ST"]].T, [S1, ST], atol=0.005)
    assert_allclose(tables["sobol_pairs"]["S2"], [0, ST[2], 0], atol=0.01)
    assert_allclose(tables["efast"][["S1", "ST"]].T, [S1, ST], atol=0.03)
    assert tables["dgsm"]["dgsm"][1] == pytest.approx(24.5, rel=1e-3)
    assert (tables["dgsm"]["ST_bound"] > ST).all()
    assert "not monotone" in tables["prcc"]["note"][1]
    assert_allclose(tables["convergence"]["ST"][-3:], tables["sobol"]["ST"])


def test_equal_to_salib(ishigami):
    draws, tables = ishigami.draws, ishigami.tables
    assert_allclose(
        draws[PROBLEM["names"]], saltelli.sample(dict(PROBLEM), 8192, seed=0), atol=1e-14
    )
    theirs = sobol.analyze(dict(PROBLEM), draws[F].to_numpy(), seed=1)
    pairs = np.triu_indices(3, 1)
    for table, key, at in (
        ("sobol", "S1", ...),
        ("sobol", "ST", ...),
        ("sobol_pairs", "S2", pairs),
    ):
        ours = tables[table]
        assert_allclose(ours[key], theirs[key][at], atol=1e-12)
        assert_allclose(ours[f"{key}_high"] - ours[key], theirs[f"{key}_conf"][at], rtol=1e-9)
    paths = ishigami.design("morris")
    theirs = morris.analyze(dict(PROBLEM), paths[PROBLEM["names"]].to_numpy(), paths[F].to_numpy())
    for key in ("mu", "mu_star", "sigma"):
        assert_allclose(tables["morris"][key], theirs[key], atol=1e-12)
    single = study(ISHIGAMI, CIRCLE, methods="efast", replicates=1)
    with pytest.warns(UserWarning):
        theirs = fast.analyze(dict(PROBLEM), single.design("efast")[F].to_numpy())
    ours = single.tables["efast"]
    assert_allclose(ours[["S1", "ST"]].T, [theirs["S1"], theirs["ST"]], atol=1e-12)
    assert ours["ST_low"].isna().all() and "no interval" in ours["note"][0]


def test_efast_treats_like_factors_alike():
    count, square = 6, 1 + 1 / 12  # the mean square of each factor
    variance = square**count - 1
    text = " * ".join(f"(0.5 + x{i})" for i in range(1, count + 1))
    table = study(text, [UNIT] * count, methods="efast").tables["efast"]
    for name, exact in (("S1", 1 / 12 / variance), ("ST", square ** (count - 1) / 12 / variance)):
        assert_allclose(table[name], exact, atol=0.015)
        assert table[f"{name}_low"].lt(exact).mul(table[f"{name}_high"].gt(exact)).sum() >= 5
        assert (table[f"{name}_high"] - table[f"{name}_low"]).max() < 0.05


def test_morris_treats_equal_spreads_alike():
    laws = [
        {"value": 5, "distribution": "normal", "sd": 0.5},
        {"value": 5, "distribution": "truncnormal", "sd": 0.5, "range": [-40, 60]},
        {"value": 5, "distribution": "triangular", "range": [5 - 1.5**0.5, 5 + 1.5**0.5]},
        {"value": 5, "range": [5 - 0.75**0.5, 5 + 0.75**0.5]},
    ]
    table = study("x1 + x2 + x3 + x4", laws, methods="morris").tables["morris"]
    assert_allclose(table["mu_star"], 3**0.5)
    assert not table["note"].any()


def test_groups_equal_salibs():
    result = study(
        ISHIGAMI, CIRCLE, groups={"odd": ["x1", "x3"]}, methods=["local", "sobol", "morris"]
    )
    assert list(result.tables["comparison"]["parameter"]) == ["odd", "x2"]
    assert_allclose(result.tables["sobol"]["S1"], ST[:2], atol=0.005)
    problem = PROBLEM | {"groups": ["odd", "x2", "odd"]}
    theirs = sobol.analyze(dict(problem), result.draws[F].to_numpy(), calc_second_order=False)
    assert_allclose(result.tables["sobol"]["ST"], theirs["ST"], atol=1e-12)
    assert result.tables["morris"]["mu_star"].notna().all()


def test_sobol_g():
    text = " * ".join(
        f"(abs(4 * x{i} - 2) + {a}) / {1 + a}"
        for i, a in enumerate([0, 1, 4.5, 9, 99, 99, 99, 99], 1)
    )
    table = study(text, [UNIT] * 8, methods="sobol").tables["sobol"][:4]
    assert_allclose(table["S1"], [0.71619, 0.17905, 0.02368, 0.00716], atol=0.005)
    assert_allclose(table["ST"], [0.78714, 0.24220, 0.03432, 0.01046], atol=0.005)


def test_prcc():
    normal = [{"value": 0, "distribution": "normal", "sd": 1}] * 4
    table = study("x1 + 2 * x2 + 3 * x3", normal, methods="prcc", samples=2**15).tables["prcc"]
    assert_allclose(table["prcc"], [0.763587, 0.922336, 0.964262, 0], atol=0.015)
    assert (table["note"] == "").all()
    small = study("x1 + 2 * x2 + 3 * x3", normal, methods="prcc", samples=30)
    ranks = small.draws[["x1", "x2", "x3", "x4", F]].rank().to_numpy()
    others = np.c_[np.ones(30), ranks[:, 1:4]]
    r = np.corrcoef((ranks - others @ np.linalg.lstsq(others, ranks)[0])[:, [0, 4]].T)[0, 1]
    row = small.tables["prcc"].iloc[0]
    assert_allclose(
        [row["prcc"], row["p_value"]], [r, 2 * stats.t.sf(r * np.sqrt(25 / (1 - r**2)), 25)]
    )
    assert row["low"] == pytest.approx(np.tanh(np.arctanh(r) - stats.norm.isf(0.025) / np.sqrt(24)))


def test_local_and_global_agree_for_a_power_law():
    inputs = [{"value": 2, "range": [1, top], "distribution": "loguniform"} for top in (3, 10, 100)]
    table = study("x1^2 * x2 / sqrt(x3)", inputs, outputs=f"log({F})").tables["comparison"]
    shares = (np.array([2, 1, 0.5]) * np.log([3, 10, 100])) ** 2
    assert_allclose(table[["S1", "ST", "weighted_share"]].T, [shares / shares.sum()] * 3, atol=1e-3)


def test_constraints_keep_the_design_whole():
    result = study("x1", [UNIT] * 3, constraints="x1 + x2 <= 1", methods=["sobol", "prcc"])
    assert len(result.draws) == 8192 * 4 and (result.draws["x1"] + result.draws["x2"] <= 1).all()
    assert list(result.tables["sobol"]["parameter"]) == ["x1+x2", "x3"]
    assert_allclose(result.tables["sobol"]["ST"], [1, 0], atol=0.04)
    assert_allclose(result.tables["sobol_tied"]["ST"], [0.75, 0], atol=0.04)
    assert stats.kstest(result.draws["x1"][::4], stats.beta(1, 2).cdf).pvalue > 0.01
    for method in ("morris", "efast", "dgsm"):
        with pytest.raises(ensemble.InputError, match="cannot honour"):
            study("x1", [UNIT] * 3, constraints="x1 + x2 <= 1", methods=method)
    with pytest.raises(ensemble.InputError, match="Fewer than"):
        study("x1", [UNIT] * 3, constraints="x1 > 2")


@pytest.mark.parametrize(
    "text, inputs, cause",
    [
        (
            "3 * x1 + x2",
            [{"value": 1, "range": [0.99, 1.01]}, {"value": 1, "range": [0.5, 1.5]}],
            "wide range",
        ),
        ("x1 + 20 * (x2 - 0.5)^2", [UNIT, UNIT], "untypical baseline"),
        ("x1 + 20 * (x2 - 0.5) * (x3 - 0.5)", [UNIT] * 3, "interactions"),
    ],
)
def test_the_cause_is_named(text, inputs, cause):
    table = study(text, inputs).tables["comparison"]
    moved = table["local_rank"] != table["global_rank"]
    assert list(table["cause"][moved]) == [cause.replace("wide", "narrow"), cause]
    assert not table["cause"][~moved].any()


def test_a_constraint_narrows_a_range():
    table = study("3 * x1 + x2", [UNIT] * 2, constraints="0.49 < x1 < 0.51").tables["comparison"]
    assert list(table["cause"]) == ["narrow range", "wide range"]
    assert_allclose(table["weighted_index"], np.array([0.06, 1]) / 12**0.5 / 2, rtol=0.02)
    # On the triangle under x1 + x2 = 1, the sum has the variance 1/18.
    table = study("x1 + x2 + x3", [UNIT] * 3, constraints="x1 + x2 <= 1").tables["comparison"]
    assert_allclose(table["weighted_index"], np.sqrt([1 / 18, 1 / 12]) / 1.5, rtol=0.02)


def test_a_negative_output_does_not_hide_the_sign_of_an_effect():
    result = study("x1 - x2 - 0.2", [UNIT] * 2, samples=256)
    assert_allclose(result.tables["local"]["index"], [-2.5, 2.5])
    assert result.tables["local"]["note"].str.contains("opposite sign").all()
    assert_allclose(result.tables["comparison"][["share_positive", "share_negative"]], np.eye(2))


def test_agreement():
    first, second = np.array([5.0, 4, 3, 2, 1]), np.array([5.0, 4, 3, 1, 2])
    table = {
        "local_index": second,
        "weighted_index": first[[1, 0, 2, 3, 4]],
        "index_median": -first,
        "S1": first[::-1],
        "ST": first,
    }
    found = comparison.agreement(table)
    assert_allclose(found["spearman"], [0.9, 0.9, 1, -1])
    assert found["top_down"][1] < 0.9 < found["top_down"][0]


def test_one_undefined_or_constant_output_does_not_cost_the_others():
    outputs = ["log(f@0)", "y@0", "f@0", "f@0 > 0"]
    result = study(
        "x1 - 0.1 + 0 * x2",
        [UNIT] * 2,
        outputs=outputs,
        methods=["local", "sobol", "prcc"],
        samples=1024,
    )
    table = result.tables["sobol"].query("parameter == 'x1'").set_index("output")
    assert "have no value" in table["note"][outputs[0]] and "constant" in table["note"]["y@0"]
    assert_allclose(table["ST"], [np.nan, np.nan, 1, 1], atol=0.05)
    assert result.tables["summary"]["undefined"][0] == (result.draws[F] <= 0).sum() > 0
    assert "leaves out" in result.tables["prcc"]["note"][0]


def test_a_heavy_tail_is_noticed():
    table = study(
        "exp(3 * x1)", [{"value": 0, "distribution": "normal", "sd": 1}], methods="sobol"
    ).tables["sobol"]
    assert "log(f@0)" in table["note"][0]


def test_every_method_on_a_series(written):
    model = written(
        "[states]\nx = { value = 1, percent = 10 }\n"
        '[parameters]\nk = { value = 1, percent = 10 }\n[equations]\nx = "-k * x"'
    )
    methods = ["local", "sobol", "prcc", "morris", "efast", "dgsm"]
    tables = ensemble.run(
        model, outputs="log(x@series)", until=2, points=3, methods=methods, quiet=True
    ).tables
    for name in ("sobol", "efast", "comparison"):
        assert_allclose(tables[name].query("parameter == 'k'")["ST"], [0, 0.5, 0.8], atol=0.01)
    assert all(list(tables[name]["time"].unique()) == [0, 1, 2] for name in methods)
