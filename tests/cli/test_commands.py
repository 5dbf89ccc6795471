import re
import shlex
import subprocess
import sys
from pathlib import Path

import model_pages
import pytest
from scipy import stats

import ensemble
from ensemble.formats.loading import builtin_names
from ensemble.queries.solving import entrance
from ensemble.sensitivity.methods import NAMES
from ensemble.study import experiment
from ensemble.study.plan import Plan

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize(
    "code",
    [
        "from ensemble.cli import invoke; invoke(['run', '--help'])",
        "import ensemble; ensemble.load_result",
    ],
)
def test_help_and_results_do_not_import_jax(code):
    subprocess.run(
        [sys.executable, "-c", f"{code}; import sys; assert 'jax' not in sys.modules"],
        check=True,
        capture_output=True,
    )


@pytest.mark.parametrize(
    "command, message",
    [
        ("run chitnis2080", "'chitnis2008'"),
        ("run chitnis2008 --scenario lwo", "'low'"),
        ("run chitnis2008 --set sigmav=1", "'sigma_v'"),
        ("run chitnis2008 --set sigma_v", "NAME=VALUE"),
        ("run chitnis2008 --set sigma_v=fast", "not a number"),
        ("run chitnis2008 -o i_h@equilibrum", "'i_h@equilibrium'"),
        ("run chitnis2008 --method sobel", "'sobol'"),
        ("run chitnis2008 --solver Tsit", "'Tsit5'"),
        ("run chitnis2008 --device tpu", "finds no tpu"),
        ("run chitnis2008 --samples 1073741824", "Reduce"),
        ("run chitnis2008 --samples 0", "samples"),
        (
            "run typo.toml",
            "line 2:\n    sampels = 8\nUnknown key 'sampels'. Did you mean 'samples'",
        ),
        ("local chitnis2008 -o T_humans", "'T_human'"),
        ("simulate chitnis2008 --until -1", "above 0"),
        ("evaluate chitnis2008 --draws none.csv", "does not exist"),
        ("threshold chitnis2008 --parameter nu --between 0 1", "'nu_"),
        ("controls chitnis2008 --strategy nets", "'bed_nets'"),
        ("controls chitnis2008 --strength 10", "at most 1"),
        ("export . --to a.xlsx", "not a result folder"),
    ],
)
def test_bad_input_is_refused_before_solving(cli, monkeypatch, command, message):
    Path("typo.toml").write_text('model = "chitnis2008"\nsampels = 8')
    monkeypatch.setattr(entrance, "Solving", None)
    said = cli(*command.split(), status=2)
    assert message in said.err and not said.out and not Path("results").exists()


def test_csv_has_full_precision_and_nothing_else(cli):
    said = cli("local", "ross_macdonald", "-o", "R0", "--set", "m=1", "--format", "csv")
    table = said.csv()
    assert list(table.columns[:5]) == ["output", "parameter", "value", "derivative", "index"]
    assert table["value"][0] == pytest.approx(4.5**0.5, rel=1e-14) and "illustrative" in said.err


def test_models_shows_what_was_understood(cli):
    assert "ducrot2008" in cli("models").out
    said = cli("models", "ross_macdonald").out
    assert "x' = a * b * m * y * (1 - x) - r * x" in said
    assert re.search(r"x +0 +0.06\ny +0.3 +0\n", said) and "F V^-1: 3\n" in said


@pytest.mark.parametrize(
    "old, new, message",
    [
        ('"S ->" = "mu * S"', "", "no disease-free state"),
        (
            "[controls]",
            '[new_infections]\nE = "2 * beta * S * I / N"\n[controls]',
            "exactly as they appear",
        ),
        ('"beta * S * I / N"', '"beta * S * (I + 1) / N"', "nobody is infected"),
        ('"beta * S', '"(2 + sin(t)) * beta * S', "change with time"),
    ],
)
def test_check_finds_what_breaks_r0(cli, old, new, message):
    cli("new", "m.toml")
    Path("m.toml").write_text(Path("m.toml").read_text().replace(old, new))
    assert message in cli("check", "m.toml", status=2).err
    assert "exists" in cli("new", "m.toml", status=2).err


@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("experiments/*.toml")), ids=lambda path: path.stem
)
def test_ready_studies_can_be_planned(path):
    plan = Plan(*experiment.describe(path, {}))
    assert plan.experiment.description and plan.jobs


@pytest.mark.parametrize(
    "page",
    [
        "tutorial.md",
        "python.md",
        "strata.md",
        pytest.param("districts.md", marks=pytest.mark.long),
        pytest.param("costs.md", marks=pytest.mark.long),
        pytest.param("optimising.md", marks=pytest.mark.long),
        pytest.param("chance.md", marks=pytest.mark.long),
        pytest.param("../README.md", marks=pytest.mark.long),
    ],
)
@pytest.mark.optimised
def test_the_manuals_examples_run(cli, page):
    """A TOML block that starts with `# NAME` is saved as that file."""
    blocks = re.findall(
        r"```(\w+)\n(.*?)```", (ROOT / "docs" / page).read_text(encoding="utf-8"), re.DOTALL
    )
    scope, said = {"ensemble": ensemble}, ""
    for kind, text in blocks:
        if kind == "toml":
            Path(text.split()[1]).write_text(text, encoding="utf-8")
        elif kind == "python":
            exec(text, scope)
        elif kind == "sh":
            commands = (shlex.split(line, comments=True) for line in text.splitlines())
            said = "".join(cli(*words[1:]).out for words in commands if words[0] != "pip")
        else:
            assert " ".join(text.split()) in " ".join(said.split())
    assert list(Path().glob("**/report.html"))


@pytest.mark.parametrize("name", builtin_names())
def test_model_pages_are_current(name):
    assert model_pages.page(name) == model_pages.path(name).read_text(encoding="utf-8")


def test_help_names_every_method(cli):
    assert f"Any of {', '.join(sorted(NAMES))}." in " ".join(cli("run", "--help").out.split())


def test_check_asks_for_no_output_that_nobody_chose(cli, tmp_path):
    (tmp_path / "m.toml").write_text(
        'states = { x = 1 }\nparameters = { k = 1 }\nequations = { x = "-k * x * t" }'
    )
    assert "is valid" in cli("check", "m.toml").out


def test_a_fit_with_no_outputs_gives_its_likelihood_and_its_best_alone(cli):
    Path("m.toml").write_text(
        "states.x = 0\nparameters.k = { value = 1, range = [0, 1e6] }\nequations.x = '2 * k * t'"
    )
    Path("fit.toml").write_text(
        "model = 'm.toml'\n[fit]\ndata = { day = [1, 2], x = [3, 7] }\nestimate = 'k'\n"
        "observe.x = { model = 'x', noise = 'poisson' }"
    )
    assert "is valid" in cli("check", "fit.toml").out
    found = cli("fit", "fit.toml", "--likelihood", "--set", "k=3", "--format", "csv").csv()
    assert found["log_likelihood"][0] == pytest.approx(stats.poisson.logpmf([3, 7], [3, 12]).sum())
    best = cli("fit", "fit.toml", "--best", "--format", "csv").csv()
    assert best["best"][0] == pytest.approx(2, 1e-5) and "mean" not in best
