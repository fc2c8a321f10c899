"""Files, pickles and study logs saved in format version 1 report the numbers that they were saved with."""

import json
import pickle
import runpy
import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, caught
from numpy.testing import assert_allclose

from robustlmm_py import ctau, simulation
from robustlmm_py.exceptions import RobustLMMWarning

FOLDER = DATA / "version1"
MAKE = runpy.run_path(str(FOLDER / "make.py"))
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
READERS = {
    "file": lambda stem: ctau.load(f"{stem}.rlmm"),
    "pickle": lambda stem: pickle.loads(stem.with_suffix(".pickle").read_bytes()),
    "saved again": lambda stem: pickle.loads(pickle.dumps(ctau.load(f"{stem}.rlmm"))),
}


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize("name", EXPECTED)
def test_it_reports_what_it_was_saved_with(name, reader):
    fit = READERS[reader](FOLDER / name.replace(" ", "_"))
    found = MAKE["reported"](fit, MAKE["new_rows"](name))
    assert found.pop("names") == EXPECTED[name]["names"]
    for what, numbers in found.items():
        assert_allclose(numbers, EXPECTED[name][what], rtol=1e-7, atol=1e-9, err_msg=what)


@pytest.mark.parametrize("name", ["composite-tau", "smdm", "varcov", "bars", "misread", "components"])
def test_it_offers_all_that_a_new_fit_does(name):
    fit = ctau.load(FOLDER / f"{name}.rlmm")
    assert (fit.df_fe == fit.df_resid).all() and fit.anova()["F"].notna().all() and "Df for t" in str(fit.summary())
    assert list(fit.ranef) == list(fit.varcorr) and len(fit.model.data.frame) == fit.nobs
    at_zero = fit.marginal_means("x", at={"x": [0, 1]}).table["estimate"]
    assert at_zero[1] - at_zero[0] == pytest.approx(fit.fe_params.filter(like="x").iloc[0])
    assert fit.model.fit("reml").converged and len(fit.bootstrap(3).params) >= 2


@pytest.mark.parametrize("name", ["rome", "utc", "pst"])
def test_times_in_zones_that_version_1_could_not_read_back(name):
    index = ctau.load(FOLDER / f"zone_{name}.rlmm").resid.index
    assert list(index) == list(pd.date_range("2020-03-01", periods=len(index), tz="UTC"))
    assert name != "rome" or (index[0].hour, index[-1].hour) == (1, 2)


@pytest.mark.parametrize(
    ("name", "population"), [("growth", simulation.growth(12, 4)), ("two_way", simulation.two_way(15))]
)
def test_a_study_log_opens_and_says_when_it_is_extended(name, population, tmp_path):
    path, (estimators, cases, draws) = shutil.copy(FOLDER / f"{name}.jsonl", tmp_path), MAKE["STUDY"]
    saved = [row for line in (FOLDER / f"{name}.jsonl").read_text().splitlines()[1:] for row in json.loads(line)]
    with caught() as found:
        table = simulation.run_study(population, estimators, cases, draws, path=path)
    assert not found and np.array_equal(table["smd"], [row["smd"] for row in saved])
    with pytest.warns(RobustLMMWarning, match="earlier release"):
        longer = simulation.run_study(population, estimators, cases, draws + 1, path=path)
    assert np.array_equal(longer.query("draw < @draws")["smd"], table["smd"])
