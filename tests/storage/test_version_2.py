"""Files, pickles and study logs saved in format version 2 report the numbers that they were saved with."""

import json
import pickle
import runpy
import shutil

import numpy as np
import pytest
from helpers import DATA, caught
from numpy.testing import assert_allclose

from robustlmm_py import ctau, simulation

FOLDER = DATA / "version2"
MAKE = runpy.run_path(str(FOLDER / "make.py"))
EXPECTED = json.loads((FOLDER / "expected.json").read_text())


@pytest.mark.parametrize("name", EXPECTED)
def test_it_reports_what_it_was_saved_with(name):
    from_file = ctau.load(FOLDER / f"{name}.rlmm")
    from_pickle = pickle.loads((FOLDER / f"{name}.pickle").read_bytes())
    saved_again = pickle.loads(pickle.dumps(from_file))
    for fit in (from_file, from_pickle, saved_again):
        found = MAKE["reported"](fit)
        assert found.pop("names") == EXPECTED[name]["names"]
        for what, numbers in found.items():
            assert_allclose(numbers, EXPECTED[name][what], rtol=1e-6, atol=1e-9, err_msg=what)


def test_a_study_log_opens_and_is_extended(tmp_path):
    path = shutil.copy(FOLDER / "growth.jsonl", tmp_path)
    estimators, cases, draws = MAKE["STUDY"]
    saved = [row for line in (FOLDER / "growth.jsonl").read_text().splitlines()[1:] for row in json.loads(line)]
    with caught() as found:
        table = simulation.run_study(simulation.growth(12, 4), estimators, cases, draws + 1, path=path)
    assert not found
    assert np.array_equal(table.query("draw < @draws")["smd"], [row["smd"] for row in saved])
