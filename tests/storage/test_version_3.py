"""Files, pickles and logs saved in format version 3 report the numbers that they were saved with."""

import json
import pickle
import runpy
import shutil

import numpy as np
import pytest
from helpers import DATA
from numpy.testing import assert_allclose

from robustlmm_py import ctau, simulation

FOLDER = DATA / "version3"
MAKE = runpy.run_path(str(FOLDER / "make.py"))
EXPECTED = json.loads((FOLDER / "expected.json").read_text())


@pytest.mark.parametrize("name", EXPECTED)
def test_it_reports_what_it_was_saved_with(name):
    from_file = ctau.load(FOLDER / f"{name}.rlmm")
    from_pickle = pickle.loads((FOLDER / f"{name}.pickle").read_bytes())
    for fit in (from_file, from_pickle, pickle.loads(pickle.dumps(from_file))):
        found = MAKE["reported"](fit)
        assert found.pop("names") == EXPECTED[name]["names"]
        for what, numbers in found.items():
            assert_allclose(numbers, EXPECTED[name][what], rtol=1e-6, atol=1e-9, err_msg=what)


def test_pickles_of_what_a_fit_returns_open_and_still_work():
    try:
        others = pickle.loads((FOLDER / "others.pickle").read_bytes())
    except (TypeError, NotImplementedError, ImportError):
        pytest.skip("This pandas cannot open the frames that a later one pickled.")
    for name, numbers in json.loads((FOLDER / "others.json").read_text()).items():
        assert_allclose(others[name].to_frame().to_numpy().ravel(), numbers, err_msg=name)
    fresh = others["model"].fit("reml")
    assert_allclose(others["means"].pairwise(), fresh.marginal_means("f").pairwise(), rtol=1e-5)
    assert_allclose(others["many"].fit("y").fe_params, others["many"].table.loc["y", "estimate"], atol=0.05)
    assert others["bootstrap"].conf_int(method="bca").notna().all(axis=None)


def test_a_study_log_opens_and_is_extended(tmp_path):
    path = shutil.copy(FOLDER / "growth.jsonl", tmp_path)
    estimators, cases, draws = MAKE["STUDY"]
    saved = [row for line in (FOLDER / "growth.jsonl").read_text().splitlines()[1:] for row in json.loads(line)]
    table = simulation.run_study(simulation.growth(12, 4), estimators, cases, draws + 1, path=path)
    assert np.array_equal(table.query("draw < @draws")["smd"], [row["smd"] for row in saved])


def test_a_log_of_many_responses_is_resumed(tmp_path):
    path = shutil.copy(FOLDER / "many.jsonl", tmp_path)
    formula, responses = MAKE["MANY"]
    many = ctau.fit_many(formula, MAKE["sample"](), responses, n_jobs=1, path=path)
    saved = [json.loads(line) for line in (FOLDER / "many.jsonl").read_text().splitlines()[1:]]
    assert many.table["estimate"].tolist() == [value for outcome in saved for value in outcome["estimate"]]
