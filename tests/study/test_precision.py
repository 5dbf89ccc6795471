import numpy as np
import pytest
from long_study import tables

import ensemble
from ensemble.queries.solving import entrance
from ensemble.storage import atomic_write
from ensemble.study import experiment, precision
from ensemble.study.plan import Plan

STUDY = {"outputs": "log(R0)", "samples": 64, "quiet": True, "report": False}


def widest(result):
    table = result.tables["sobol"]
    return ((table["ST_high"] - table["ST_low"]) / 2).max()


def run(out=None, **keys):
    return ensemble.run("ross_macdonald", out, **STUDY | keys)


def test_it_stops_once_it_is_met_and_solves_no_draw_twice(monkeypatch):
    solved, solve = [], entrance.solve

    def counted(model, request, columns, count, *others, **keys):
        solved.append(count * (request.solver.rtol == 1e-7))  # but for the self-check
        return solve(model, request, columns, count, *others, **keys)

    monkeypatch.setattr(entrance, "solve", counted)
    result = run(precision=0.04)
    assert sum(solved) == sum(job["draws"] for job in result.manifest["jobs"].values())
    count = 64 << result.manifest["doublings"]
    assert widest(result) <= 0.04 < widest(run(samples=count // 2))
    assert tables(result.path) == tables((direct := run(samples=count)).path), direct
    # log R0 is a sum, so that each index is its term's share of the variance.
    powers = {"a": 1, "b": 0.5, "m": 0.5, "r": 0.5, "mu": 0.5}
    own = ensemble.load_model("ross_macdonald").quantities
    ranges = {name: own[name].distribution.fields for name in powers}
    terms = [
        k * np.log(np.linspace(ranges[x]["low"], ranges[x]["high"], 10**5))
        for x, k in powers.items()
    ]
    exact = np.var(terms, axis=1)
    assert list(result.tables["sobol"]["ST"]) == pytest.approx(exact / exact.sum(), abs=0.04)


@pytest.mark.parametrize("sampler", ["sobol", "lhs", "random"])
def test_doubling_moves_no_draw(sampler):
    keys = {"sampler": sampler, "constraints": ["a < 2 * mu + r", "b < m"]}
    keys |= {"methods": ["local", "sobol", "prcc", "shapley"], "strategies": "all", "samples": 100}
    first = Plan(*experiment.describe("ross_macdonald", keys))
    before, after = precision.doubled(first, 1), precision.doubled(first, 2)
    assert after.base == 400 and after.jobs["tied"].count
    for plan in (first, before):
        for name, job in plan.jobs.items():
            rows = np.arange(job.count)
            np.testing.assert_equal(after.jobs[name].columns(rows), job.columns(rows))


def test_a_folder_goes_on_to_a_finer_precision_and_never_back(tmp_path):
    keys = {"methods": ["local", "sobol", "prcc", "morris", "dgsm"], "strategies": "all"}
    early = run(tmp_path, **keys)
    finer = run(tmp_path, precision=0.08, **keys)
    assert len(finer.draws) > len(early.draws)
    assert (before := tables(tmp_path)) == tables((fresh := run(precision=0.08, **keys)).path)
    assert tables(ensemble.analyse(tmp_path).path) == before
    again = ensemble.run(tmp_path / "experiment.toml", quiet=True)
    assert tables(again.path) == before
    for looser in ({}, {"precision": 0.5}):
        with pytest.raises(ensemble.InputError, match="Ask for as much"):
            run(tmp_path, **keys, **looser)
    with pytest.raises(ensemble.InputError, match="more samples"):
        run(**keys).save(tmp_path)
    assert fresh.save(tmp_path) and tables(tmp_path) == before


def test_a_stop_while_a_chunk_is_lengthened_loses_nothing(tmp_path, monkeypatch):
    write = atomic_write.write

    def stopping(path, content):
        write(path, content)
        if len(list(tmp_path.glob("draws.parquet/part-*"))) == 2:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(atomic_write, "write", stopping)
        run(tmp_path, precision=0.08)
    result = run(tmp_path, precision=0.08)
    assert tables(tmp_path) == tables((fresh := run(precision=0.08)).path), fresh
    assert len(list(tmp_path.glob("draws.parquet/part-*"))) == 1
    assert list(result.draws["draw"]) == list(range(len(fresh.draws)))


def test_a_precision_that_is_not_met_is_said(cli):
    said = cli(
        "run", "ross_macdonald", "-oR0", "--samples=64", "--precision=0.001", "--max-samples=200"
    )
    assert "±0.001 is not met for R0: 128 samples" in " ".join(said.err.split())
    page = (ensemble.load_result("results/ross_macdonald").path / "report.html").read_text("utf-8")
    assert "is not met" in page and "not reached" in page


@pytest.mark.parametrize(
    "keys, message",
    [
        ({"precision": 0.1, "methods": "prcc"}, "only prcc"),
        ({"precision": 0.1, "correlations": {"a, b": 0.3}}, "independent"),
        ({"precision": 0.1, "max_samples": 32}, "below `samples`"),
        ({"max_samples": 128}, "Give that too"),
        ({"precision": 2}, "precision"),
    ],
)
def test_what_has_no_meaning_is_refused(keys, message):
    with pytest.raises(ensemble.InputError, match=message):
        run(**keys)


def test_a_files_precision_gives_way_to_other_methods(tmp_path):
    (path := tmp_path / "e.toml").write_text('model = "ross_macdonald"\nprecision = 0.02')
    assert experiment.describe(path, {"seed": 1})[1].precision == 0.02
    assert experiment.describe(path, {"methods": "prcc"})[1].precision is None


@pytest.mark.long
def test_chitnis_to_two_hundredths():
    keys = {"constraints": "psi_v > mu_1v", "outputs": "log(R0)", "precision": 0.02}
    assert widest(ensemble.run("chitnis2008", **keys)) <= 0.02


def test_a_rare_event_is_not_taken_as_known():
    result = run(outputs="R0 > 25", precision=0.2, max_samples=256)
    assert len(result.draws) == 256 * 7 and any("is not met" in x for x in result.notices)
    assert run(precision=0.9, samples=2).manifest["doublings"] >= 1
