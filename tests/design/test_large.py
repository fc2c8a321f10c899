"""Large groups and long fits."""

import signal
import subprocess
import sys
import tracemalloc

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_fit, frame, model_of

from robustlmm_py.design.couples import couples_of
from robustlmm_py.estimators.composite import fitting


def test_groups_of_up_to_61_rows_use_all_their_couples():
    model = model_of(frame(12, 61))
    assert_same_fit(model.fit(), model.fit(max_partners=None), 0)
    assert "sampled" not in str(model.fit().summary())


def test_sampled_couples_are_regular_distinct_and_within_groups():
    design = model_of(frame(6, 50))._problem.design
    couples = couples_of(design, 7, 0)
    assert set(np.bincount(np.concatenate([couples.first, couples.second]))) == {6}
    assert len({frozenset(pair) for pair in zip(couples.first, couples.second, strict=True)}) == 900
    assert (design.group[couples.first] == design.group[couples.second]).all() and set(couples.weight) == {1 / 6}


def test_sampling_is_reported_and_ignores_the_row_order():
    data = frame(20, 90, irregular=True)
    fit = model_of(data).fit()
    assert "Couples were sampled: 54,000 of 80,100" in str(fit.summary())
    assert_same_fit(fit, model_of(data.sample(frac=1, random_state=0)).fit(), 1e-12)
    assert (np.abs(fit.fe_params - model_of(data).fit(max_partners=None).fe_params) < 0.3 * fit.bse_fe).all()


def test_the_warm_up_on_a_sample_does_not_change_the_answer(monkeypatch):
    model = model_of(frame(2000, 10))
    warmed = model.fit(tol=1e-8)
    monkeypatch.setattr(fitting, "_WARM_UP_COUPLES", 10**9)
    assert_same_fit(warmed, model.fit(tol=1e-8), 1e-6)


@pytest.mark.parametrize("estimator", ["adaptive", "composite-tau", "reweighted", "smdm", "tau"])
def test_nothing_is_quadratic_in_the_size_of_a_group(estimator):
    big = frame(1, 8000, seed=1).assign(
        g=-1, t=lambda d: d["t"] % 5, y=lambda d: d["x"] + d["t"] + np.random.default_rng(0).normal(size=8000)
    )
    data = pd.concat([frame(), big], ignore_index=True)
    tracemalloc.start()
    fit = model_of(data).fit(estimator)
    fit.outliers().summary(), fit.random_effects, fit.get_prediction(data, conditional=True)
    plt.close(fit.plot_groups(groups=[-1]))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert fit.converged and peak < 8000**2 * 8 / 8


def test_a_rare_level_survives_the_starts_subsample():
    data = frame(3000)
    data["rare"] = data["g"] < 3
    data["y"] += 500 * data["rare"]
    assert model_of(data, formula="y ~ x + t + f + rare").fit().params["rare[T.True]"] == pytest.approx(500, abs=4)


def test_progress_is_shown_on_request_and_not_for_a_quick_fit(capsys):
    model_of(frame()).fit(progress=False)
    assert capsys.readouterr().err == ""
    model_of(frame()).fit(progress=True)
    assert "fitting" in capsys.readouterr().err


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
def test_ctrl_c_stops_a_fit_and_leaves_the_model_usable():
    script = """
import signal
from robustlmm_py import simulation
signal.signal(signal.SIGINT, signal.default_int_handler)
model = simulation.growth(300).draw().model
before = model.fit().params
try:
    while True:
        model.fit(progress=True)
except KeyboardInterrupt:
    print(model.fit().params.equals(before))
"""
    with subprocess.Popen(
        [sys.executable, "-W", "ignore", "-c", script], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as child:
        child.stderr.read(200)
        child.send_signal(signal.SIGINT)
        assert child.communicate(timeout=120)[0].strip() == b"True"
