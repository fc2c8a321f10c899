"""Simulated data, their measures, and the study runner."""

import numpy as np
import pandas as pd
import pytest
from helpers import frame, model_of
from numpy.testing import assert_allclose

from robustlmm_py import ctau, datasets, simulation
from robustlmm_py.exceptions import FailedDrawsWarning, OptionError, StorageError
from robustlmm_py.simulation import Contamination, run_study

SMALL = simulation.growth(20, 4)
CASES = [None, Contamination("cellwise", 0.1, 8)]
PREDICTORS = ["x1", "x2", "x3", "x4", "x5"]


def errors(data):
    return data["y"] - 2 * data[PREDICTORS].sum(axis=1)


def test_the_papers_design_has_the_papers_covariance():
    i2, j2, j3 = np.eye(2), np.ones((2, 2)), np.ones((3, 3))
    f, g, fg = (np.kron(np.kron(a, b), j3) for a, b in ((i2, j2), (j2, i2), (i2, i2)))
    sigma = (np.eye(12) + f / 4 + g / 4 + fg / 2) / 4
    population = simulation.two_way(5000)
    assert_allclose(np.cov(errors(population.draw().data).to_numpy().reshape(-1, 12).T), sigma, atol=0.035)
    assert_allclose(population.metric, np.trace(np.linalg.inv(sigma)) * np.eye(6))


@pytest.mark.parametrize("kind", ["cellwise", "rowwise"])
def test_contamination_changes_only_what_it_plants(kind):
    clean, data = (simulation.two_way().draw(case, seed=4).data for case in (None, Contamination(kind, 0.1, 7, 20)))
    bad = data["planted"]
    assert bad.sum() == 120 and (bad.groupby(data["unit"]).nunique().max() == 1) == (kind == "rowwise")
    pd.testing.assert_frame_equal(data[~bad], clean[~bad])
    assert_allclose(data.loc[bad, PREDICTORS], 20, atol=0.03)
    assert errors(data)[bad].mean() == pytest.approx(7, abs=0.4)


def test_dropout_follows_positive_errors():
    data = simulation.growth(3000, dropout=0.3).draw().data
    first = data[data["visit"] == 0].set_index("subject").eval("y - 1 - 0.5 * arm - x")
    left = data.groupby("subject").size() == 1
    assert not left[first < 0].any() and left[first > 0].mean() == pytest.approx(0.3, abs=0.04)


@pytest.mark.parametrize(
    "changes",
    [
        {"formula": "np.exp(y / 9) ~ center(x) + t"},
        {"re_formula": None, "time": "visit", "varcov": {"all": np.ones((5, 5))}},
    ],
)
def test_draws_from_a_fit_give_its_estimates_back(changes):
    fit = model_of(frame(1000), **changes).fit("ml")
    again = simulation.from_fit(fit).draw().model.fit("ml")
    assert (np.abs(again.params - fit.params) < 3.5 * again.bse).all() and not np.allclose(again.params, fit.params)


def test_the_measures():
    assert simulation.smd([1, 2], [0, 0], np.diag([3, 1])) == 7
    assert simulation.kld(2 * np.eye(3), np.eye(3)) == pytest.approx(3 * (1 - np.log(2)))
    # For GLS the mean SMD is the number of coefficients over the number of groups.
    summary = simulation.summarise(run_study(simulation.growth(40), ["ml"], n_draws=60)).iloc[0]
    assert summary["msmd"] == pytest.approx(4 / 40, abs=3 * summary["msmd_se"]) and summary["draws"] == 60


def test_a_study_is_the_same_in_parallel_and_when_resumed(tmp_path):
    path, calls = tmp_path / "study.jsonl", []
    whole = run_study(SMALL, ["composite-tau", "ml"], CASES, 7)
    pd.testing.assert_frame_equal(whole, run_study(SMALL, ["composite-tau", "ml"], CASES, 7, n_jobs=2))

    def default_measure(fit, sample):
        calls.append(1)
        return simulation.measures.default_measure(fit, sample)

    run_study(SMALL, ["composite-tau", "ml"], CASES, 4, path=path)
    path.write_bytes(path.read_bytes()[:-50])
    resumed = run_study(SMALL, ["composite-tau", "ml"], CASES, 7, path=path, measure=default_measure)
    pd.testing.assert_frame_equal(whole, resumed)
    assert len(calls) == 2 * 7


def test_a_file_that_holds_something_else_is_left_alone(tmp_path):
    run_study(SMALL, ["ml"], n_draws=1, path=tmp_path / "study")
    datasets.load("pastes").to_csv(tmp_path / "data")
    for name, words in (("study", "differs in: seed"), ("data", "not the log")):
        before = (tmp_path / name).read_bytes()
        with pytest.raises(StorageError, match=words):
            run_study(SMALL, ["ml"], n_draws=1, seed=1, path=tmp_path / name)
        assert (tmp_path / name).read_bytes() == before


def test_failed_fits_are_kept_and_reported(capsys):
    with pytest.warns(FailedDrawsWarning, match="2 of 2"):
        draws = run_study(SMALL, {"hasty": {"maxiter": 1}}, n_draws=2, progress=True)
    assert simulation.summarise(draws)["failed"].item() == 2 and "study" in capsys.readouterr().err


def test_bad_descriptions():
    with pytest.raises(OptionError, match="kind"):
        Contamination("cells", 0.1, 5)
    with pytest.raises(OptionError, match="variances needs 2 values"):
        simulation.Population(frame(), {"formula": "y ~ 1", "groups": "g"}, [0], [1]).draw()
    with pytest.raises(OptionError, match="formula"):
        simulation.from_fit(ctau.RobustMixedLM(frame()["y"], frame()["x"], frame()["g"]).fit())
