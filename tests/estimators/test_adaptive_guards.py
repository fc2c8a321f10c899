"""The adaptive estimator's errors against finite differences of the whole fit, and its fits against stored ones.

Run this file, with PYTHONPATH=tests, to store the fits again after a change that is meant to move them.
"""

import json
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import two_arms
from numpy.testing import assert_allclose

from robustlmm_py import ctau, datasets, simulation
from robustlmm_py.simulation import Contamination

RECORD = Path(__file__).parent.parent / "data" / "adaptive.json"
MODELS = {
    "spreads": lambda: ctau.mixedlm("rt ~ task*stimulus + (stimulus | id)", datasets.load("lexical")),
    "long tails": lambda: ctau.mixedlm("vsae ~ age*sicdegp + (age | childid)", datasets.load("autism")),
    "nested": lambda: ctau.mixedlm(
        "Y ~ N + V + (1 | B/V)", datasets.load("oats").eval("Y = Y + 150*(index % 17 == 3)")
    ),
    "serial": lambda: ctau.mixedlm(
        "Reaction ~ Days + (1 | Subject)", datasets.load("sleepstudy"), time="Days", correlation="ar1"
    ),
    "near cells": lambda: simulation.growth(40).draw(Contamination("cellwise", 0.1, 6), 0).model,
    "far groups": lambda: simulation.growth(40).draw(Contamination("rowwise", 0.15, 8), 0).model,
}


def numbers(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = MODELS[name]().fit("adaptive", tol=1e-8, cov_type="model")
    assert fit.converged
    return [*fit.params, fit.scale, *fit.bse_fe, fit.weights.sum()]


@pytest.mark.parametrize("name", MODELS)
def test_a_fit_is_the_stored_one(name):
    assert_allclose(numbers(name), json.loads(RECORD.read_text())[name], rtol=1e-3, atol=1e-6)


@pytest.mark.filterwarnings("ignore::robustlmm_py.exceptions.RobustLMMWarning")
@pytest.mark.parametrize("kind", ["tails", "spreads"])
def test_the_errors_are_those_of_the_whole_fits_response_to_each_group(kind):
    """The sandwich sums each group's pull squared. Here that pull is a refit without the group."""
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(120), 5)
    noise = rng.standard_t(2, 600) if kind == "tails" else rng.normal(size=600) * np.exp(0.6 * rng.normal(size=120))[g]
    data = pd.DataFrame({"g": g, "x": rng.normal(size=600), "z": rng.normal(size=600)})
    data["y"] = data["x"] + rng.normal(size=120)[g] + noise
    fit = ctau.mixedlm("y ~ x + z + (1 | g)", data).fit("adaptive")
    refits = [ctau.mixedlm("y ~ x + z + (1 | g)", data[g != left]).fit("adaptive").fe_params for left in range(120)]
    assert_allclose(fit.bse_fe, np.sqrt(119 * np.var(refits, axis=0)), rtol=0.06)


def test_near_outliers_are_a_cluster_and_a_skewed_tail_is_not():
    near = MODELS["near cells"]().fit("adaptive")
    assert near.scale == pytest.approx(1, abs=0.3) and (near.weights < 0.5).mean() > 0.06
    assert (MODELS["spreads"]().fit("adaptive").weights < 0.5).mean() < 0.04


@pytest.mark.parametrize(
    ("groups", "share", "shift", "seed"), [(30, 0.2, 15, 131), (60, 0.1, 10, 32), (60, 0.1, 10, 91)]
)
def test_a_cluster_whose_median_falls_between_two_cells_does_not_cycle(groups, share, shift, seed):
    sample = simulation.growth(groups).draw(Contamination("cellwise", share, shift), seed)
    assert sample.model.fit("adaptive").converged


def test_a_swing_of_the_weights_alone_does_not_hold_the_variances_back():
    """Long groups with effects correlated almost fully, where stiffened steps crawl."""
    layout = partial(two_arms, [600] * 6, range(3))
    formula = {"formula": "y ~ x + arm", "groups": "g", "re_formula": "~x"}
    population = simulation.Population(layout, formula, (0, 1, 0), (1, 0.2, 1, 1), kappa={"g": 4})
    model = population.draw(None, [0, 153]).model
    fit = model.fit("adaptive")
    assert fit.converged
    assert fit.cov_re.iloc[1, 1] == pytest.approx(model.fit("reml").cov_re.iloc[1, 1], rel=0.1)


@pytest.mark.parametrize("draw", [22, 31, 45])
def test_many_stray_levels_do_not_make_the_variances_swing(draw):
    layout = partial(two_arms, [2] * 100, range(50))
    pairs = simulation.Population(layout, {"formula": "y ~ x + arm", "groups": "g"}, (0, 1, 0), (1, 1))
    assert pairs.draw(Contamination("rowwise", 0.2, 15), [0, draw]).model.fit("adaptive").converged


def responders(seed):
    rng = np.random.default_rng(seed)
    g, t = np.divmod(np.arange(80), 4)
    y = rng.normal(size=20)[g] + rng.normal(size=80) + 6 * (g % 2) * (t >= 2) * (rng.random(20) < 0.3)[g]
    return ctau.mixedlm("y ~ arm*t", pd.DataFrame({"y": y, "g": g, "t": t, "arm": g % 2}), groups="g")


def test_a_second_solution_that_changes_a_conclusion_is_told():
    model = responders(20)
    fit = model.fit("adaptive")
    note = next(text for text in fit.summary().extra_txt if "second solution" in text)
    other = float(note.partition("arm:t is ")[2].partition(",")[0])
    # That solution believes every value, and so is nearly REML's.
    assert fit.pvalues["arm:t"] > 0.05 and other == pytest.approx(model.fit("reml").fe_params["arm:t"], abs=0.15)
    assert "second solution" not in str(simulation.growth(20).draw(seed=0).model.fit("adaptive").summary())


if __name__ == "__main__":
    RECORD.write_text(json.dumps({name: numbers(name) for name in MODELS}, indent=1))
