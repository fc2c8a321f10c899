"""Each switch on size, from both sides. Those that only save time change nothing; the others, next to nothing."""

import numpy as np
import pytest
from helpers import frame, model_of, textbook_model
from numpy.testing import assert_allclose

from robustlmm_py import _threads
from robustlmm_py.estimators import likelihood
from robustlmm_py.estimators.adaptive.gaussian import fitting as adaptive_fitting
from robustlmm_py.estimators.adaptive.gaussian import steps
from robustlmm_py.estimators.likelihood import deviance
from robustlmm_py.estimators.reweighted import taking_back, trimming
from robustlmm_py.estimators.screening import cells as screening
from robustlmm_py.estimators.screening import first_screen
from robustlmm_py.estimators.starts import leading_groups
from robustlmm_py.gaussian import forms, interface, layout
from robustlmm_py.inference import sandwich

DATA = frame(90, 6)
DATA.loc[::23, "y"] += 15
DATA.loc[DATA["g"] == 5, "y"] += 30


def fitted(estimator):
    return model_of(DATA, formula="y ~ x + t + f + (t | g) + (1 | g:k)", groups=None, re_formula=None).fit(estimator)


@pytest.fixture(scope="module")
def small():
    return {estimator: fitted(estimator) for estimator in ("reml", "reweighted", "adaptive")}


@pytest.mark.parametrize(
    ("module", "name", "value", "estimator"),
    [
        (screening, "_SMALL_ROWS", 0, "reweighted"),
        (layout, "_BATCH_ENTRIES", 1000, "reweighted"),
        (layout, "_BATCH_ENTRIES", 1000, "adaptive"),
        (layout, "_BATCH_ENTRIES", 200, "adaptive"),
        (layout, "_DENSE_ENTRIES", 10**7, "adaptive"),
        (layout, "_ONE_LAYER_WIDTH", 0, "adaptive"),
        (_threads, "_CHUNK_ROWS", 50, "adaptive"),
        (steps, "_LARGEST_DRIFT", -1, "adaptive"),
        (adaptive_fitting, "_MANY_ROWS", 0, "adaptive"),
        (interface, "_FEW_COLUMNS", 0, "reml"),
        (deviance, "_GROUPS_PER_COLUMN", 1, "reml"),
        (deviance, "_GROUPS_PER_COLUMN", 1, "adaptive"),
        (forms, "_ENTRIES", 1, "reml"),
    ],
)
def test_a_switch_that_saves_time_changes_nothing(small, monkeypatch, module, name, value, estimator):
    assert getattr(module, name) != value
    monkeypatch.setattr(module, name, value)
    assert_allclose(
        fitted(estimator).to_frame().iloc[:, :2], small[estimator].to_frame().iloc[:, :2], rtol=1e-3, atol=1e-5
    )


@pytest.mark.parametrize(
    ("module", "name", "value", "estimator"),
    [
        (first_screen, "_START_COUPLES", 500, "reweighted"),
        (screening, "_CAREFUL_SWEEPS", 0, "reweighted"),
        (taking_back, "_MANY_ROWS", 0, "reweighted"),
        (taking_back, "_MANY_LEVELS", 1000, "reweighted"),
        (taking_back, "_ENTRIES", 1, "reweighted"),
        (trimming, "_SMALL_GROUP", 2, "reweighted"),
        (trimming, "_SAMPLE_GROUPS", 1000, "reweighted"),
        (sandwich, "_KEPT_GROUPS", 30, "adaptive"),
    ],
)
def test_a_switch_to_an_approximation_changes_little(small, monkeypatch, module, name, value, estimator):
    assert getattr(module, name) != value
    monkeypatch.setattr(module, name, value)
    plain = small[estimator].to_frame()
    other = fitted(estimator).to_frame()
    assert (np.abs(other["estimate"] - plain["estimate"]) < 0.05 * plain["std_err"]).all()
    assert_allclose(other["std_err"], plain["std_err"], rtol=0.025)


@pytest.mark.parametrize(
    ("module", "name", "estimator"),
    [
        (first_screen, "_START_ROWS", "reweighted"),
        (first_screen, "_START_ROWS", "adaptive"),
        (screening, "_TRIAL_ROWS", "reweighted"),
        (likelihood, "_SAMPLE_ROWS", "reml"),
    ],
)
def test_a_start_from_a_sample_of_the_groups_changes_little(monkeypatch, module, name, estimator):
    """A sample has at least 100 groups, so these switches need more than the others."""
    data = frame(420, 4)
    data.loc[::23, "y"] += 15
    counts = []

    def counted(*arguments):
        counts.append(leading_groups(*arguments))
        return counts[-1]

    plain = model_of(data).fit(estimator).to_frame()
    monkeypatch.setattr(module, name, 200)
    monkeypatch.setattr(module, "leading_groups", counted)
    other = model_of(data).fit(estimator).to_frame()
    assert 100 in counts
    assert (np.abs(other["estimate"] - plain["estimate"]) < 0.05 * plain["std_err"]).all()
    assert_allclose(other["std_err"], plain["std_err"], rtol=0.025)


def test_an_adaptive_fit_with_a_handful_of_groups_and_a_slope_takes_kenward_and_rogers_errors():
    nine = model_of(frame(9, 8, missing=0.2))
    fit = nine.fit("adaptive")
    assert fit.cov_type == "kenward-roger"
    assert_allclose(fit.bse_fe, nine.fit("adaptive", cov_type="kenward-roger").bse_fe)
    assert (fit.bse_fe > nine.fit("adaptive", cov_type="model").bse_fe).all()
    assert nine.fit("reweighted").cov_type == nine.fit("reml").cov_type == "model"
    assert model_of(frame(10, 8, missing=0.2)).fit("adaptive").cov_type == "model"
    assert model_of(frame(9, 8), formula="y ~ x + f", re_formula="~1").fit("adaptive").cov_type == "model"


def test_an_adaptive_fit_of_crossed_slopes_takes_them_too():
    model = textbook_model("words")
    fit, plain = model.fit("adaptive"), model.fit("adaptive", cov_type="model")
    assert (fit.cov_type, plain.cov_type) == ("kenward-roger", "model")
    assert 1.01 < fit.bse_fe["freq"] / plain.bse_fe["freq"] < 1.1
    assert textbook_model("penicillin").fit("adaptive").cov_type == model.fit("reml").cov_type == "model"
