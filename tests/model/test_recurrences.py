"""Arrays that follow from their neighbours, against loops in NumPy."""

import numpy as np
import pytest

import ensemble

HEAD = """
strata = { age = [0, 0.5, 2, 10] }
parameters = { r = 0.8 }
states = { "x[age]" = "share[age]" }
equations = { "x[a]" = "-x[a]" }
[definitions]
"""
SHARE = """
"share[a]" = "share[a - 1] * r / (1 + label(a))"
"share[first]" = 2
"""


def test_forwards_backwards_and_in_pairs(written):
    text = """
    "older[a]" = "older[a + 1] + x[a]"
    "u[a]" = "v[a - 1] + share[a]"
    "v[a]" = "u[a]^2"
    """
    model = written(HEAD + SHARE + text)
    share = 2 * np.cumprod([1, *(0.8 / (1 + np.array([0.5, 2, 10])))])
    assert model.array("x") == pytest.approx(share)
    v = 0
    for each in share:
        v = (v + each) ** 2
    table = ensemble.local_sensitivity(model, ["older[0.5]@1", "v[10]@0", "x[10]@1"])
    assert table["value"].tolist() == pytest.approx([share[1:].sum() / np.e, v, share[3] / np.e])
    assert table["index"][2] == pytest.approx(3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('"y[a]" = "y[a] + x[a]"', "circular: y needs y"),
        ('"y[a]" = "y[a - 1] + y[a + 1] + x[a]"', "circular"),
        ('"y[a]" = "z[a] * x[a]"\n"z[a]" = "y[a] * x[a]"', "circular"),
        ('"y[a]" = "y[a - 1] + delay(x[a], 1)"', "cannot hold a delay"),
        ('"y[a]" = "max(y[a - 1], x[a])"', "changes in a run"),
        ('y = "label(a)"', "takes an index"),
    ],
)
def test_what_is_no_recurrence_is_refused(written, text, message):
    with pytest.raises(ensemble.InputError, match=message):
        written(HEAD + SHARE + text)
