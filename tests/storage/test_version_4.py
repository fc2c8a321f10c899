"""Files, pickles and logs saved in format version 4 report the numbers that they were saved with."""

import json
import pickle
import runpy
import shutil

import numpy as np
import pytest
from helpers import DATA
from numpy.testing import assert_allclose

from robustlmm_py import ctau, simulation

FOLDER = DATA / "version4"
MAKE = runpy.run_path(str(FOLDER / "make.py"))
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
OTHERS = json.loads((FOLDER / "others.json").read_text())


@pytest.mark.parametrize("name", EXPECTED)
def test_it_reports_what_it_was_saved_with(name):
    from_file = ctau.load(FOLDER / f"{name}.rlmm")
    from_pickle = pickle.loads((FOLDER / f"{name}.pickle").read_bytes())
    for fit in (from_file, pickle.loads(pickle.dumps(from_pickle))):
        found = MAKE["reported"](fit)
        assert found.pop("names") == EXPECTED[name]["names"]
        for what, numbers in found.items():
            if name == "events" and what in ("population", "conditional"):
                # That release left the limits of a proportion under cbind blank.
                numbers = np.where(np.isnan(EXPECTED[name][what]), np.nan, numbers)
            assert_allclose(numbers, EXPECTED[name][what], rtol=1e-5, atol=1e-9, err_msg=what)


def test_the_judge_of_that_release_gives_its_fit_again():
    saved = ctau.load(FOLDER / "poisson.rlmm")
    assert_allclose(saved.model.fit(judge="model").fe_params, saved.fe_params, atol=0.01 * saved.bse_fe.min())
    assert (saved.weights < 0.5).sum() > 5 + (saved.model.fit().weights < 0.5).sum()


def test_pickles_of_what_a_fit_returns_open_and_still_work():
    try:
        others = pickle.loads((FOLDER / "others.pickle").read_bytes())
    except (TypeError, NotImplementedError, ImportError):
        pytest.skip("This pandas cannot open the frames that a later one pickled.")
    for name, numbers in OTHERS.items():
        assert_allclose(others[name].to_frame().select_dtypes("number").to_numpy().ravel(), numbers, err_msg=name)
    assert len(others["means"].pairwise()) == 3 and others["sensitivity"].cause is None
    assert_allclose(others["many"].fit("zeros").fe_params, others["many"].table.loc["zeros", "estimate"], atol=0.005)


def test_logs_go_on_under_the_judge_that_they_began_with(tmp_path):
    formula, responses = MAKE["MANY"]
    data = MAKE["sample"]().assign(more=lambda d: 2 * d["zeros"])
    path = shutil.copy(FOLDER / "many.jsonl", tmp_path)
    many = ctau.fit_many(formula, data, [*responses, "more"], family="poisson", n_jobs=1, path=path)
    saved = [json.loads(line) for line in (FOLDER / "many.jsonl").read_text().splitlines()[1:]]
    assert many.table.loc[responses, "estimate"].tolist() == [value for line in saved for value in line["estimate"]]
    alone = ctau.mixedlm("more" + formula, data, family="poisson").fit(judge="model")
    assert_allclose(many.table.loc["more", "estimate"], alone.fe_params, atol=1e-3)
    path = shutil.copy(FOLDER / "power.jsonl", tmp_path)
    power = simulation.power(ctau.load(FOLDER / "pilot.rlmm"), "x", **MAKE["POWER"], path=path)
    assert_allclose(power.to_frame().select_dtypes("number").to_numpy().ravel(), OTHERS["power"])
