import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ensemble


def test_hopf_without_a_delay(written):
    model = written(
        "[states]\nx = 1.1\ny = 1\n[parameters]\na = 1.5\nb = 1\n[equations]\n"
        'x = "a - (b + 1) * x + x^2 * y"\ny = "b * x - x^2 * y"'
    )
    points = ensemble.threshold(model, "b", (1, 5)).points
    assert list(points["kind"]) == ["hopf"] and points["value"][0] == pytest.approx(1 + 1.5**2)


def test_a_closed_population(own):
    points = ensemble.threshold(own("sir"), "beta", (0.05, 0.9)).points
    assert list(points["kind"]) == ["forward"] and points["value"][0] == pytest.approx(1 / 7)


def test_branches_and_diagram(cli, tmp_path):
    cli("threshold", "ross_macdonald", "--parameter", "m", "--between", 0, 2, "--out", "t")
    table = pd.read_csv("t/branches.csv")
    free, endemic = (table[table["branch"] == name] for name in ("disease-free", "endemic"))
    assert_allclose(endemic["x"], (endemic["R0"] ** 2 - 1) / (endemic["R0"] ** 2 + 3), atol=1e-9)
    away = free[(free["R0"] - 1).abs() > 1e-6]
    assert endemic["stable"].all() and away["stable"].equals(away["R0"] < 1)
    assert (tmp_path / "t/threshold.png").stat().st_size > 5000


VACCINATED = """
infected = ["I"]
states = { S = 0.9, V = 0.05, I = 0.05 }
parameters = { beta = 3, leak = 0.1, gamma = 1, phi = 0.06, theta = 0.02 }
[flows]
"S -> I" = "beta * S * I"
"V -> I" = "leak * beta * V * I"
"I -> S" = "gamma * I"
"S -> V" = "phi * S"
"V -> S" = "theta * V"
"""


@pytest.mark.parametrize("name, between", [("beta", (1, 5)), ("phi", (1e-3, 0.5))])
def test_the_coefficients_of_castillo_chavez_and_song(written, name, between):
    """With a leaky vaccine, I' = I g(S, V). Along phi, the disease-free state moves too."""
    model = written(VACCINATED)
    point = ensemble.threshold(model, name, between).points.dropna(subset="a").iloc[0]
    beta, leak, gamma, phi, theta = (model.parameters | {name: point["value"]}).values()
    covered = phi / (phi + theta)
    fewer_vaccinated = (phi + leak * beta * covered) / (phi + theta)  # for each one infected
    a = 2 * beta * ((1 - leak) * fewer_vaccinated - 1)
    b = {"beta": gamma / beta, "phi": -beta * (1 - leak) * theta / (phi + theta) ** 2}[name]
    assert [point["a"], point["b"]] == pytest.approx([a, b], rel=1e-7)
    assert a > 0 and point["kind"] == "backward"


def test_a_diagram_against_r0(cli, tmp_path, monkeypatch):
    from ensemble.display.figures import canvas

    figures = []
    monkeypatch.setattr(canvas, "save", lambda figure, *_: figures.append(figure))
    along = "threshold", "ross_macdonald", "--parameter", "m", "--between", 0, 2, "--out", "t"
    cli(*along, "--against", "R0", "--show", "x")
    r0, x = max((line.get_data() for line in figures[0].axes[0].lines), key=lambda xy: max(xy[1]))
    assert_allclose(x, (r0**2 - 1) / (r0**2 + 3), atol=1e-9)
    assert "Choose from" in cli(*along, "--against", "x", status=2).err
