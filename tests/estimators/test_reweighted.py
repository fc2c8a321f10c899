"""The reweighted estimator: what it sets aside, and what it mends."""

import numpy as np
import pandas as pd
import pytest
from helpers import frame, model_of
from numpy.testing import assert_allclose

from robustlmm_py import ctau, simulation
from robustlmm_py.simulation import Contamination


def test_it_is_close_to_reml_on_the_rows_that_it_keeps():
    data = frame(100)
    data.loc[::23, "y"] += 15
    fit = model_of(data).fit("reweighted")
    assert set(fit.weights) == {0, 1} and (fit.weights[::23] == 0).all() and fit.weights.mean() > 0.94
    reml = model_of(data[fit.weights == 1]).fit("reml")
    assert (np.abs(fit.fe_params - reml.fe_params) < 0.05 * reml.bse_fe).all()
    assert 1.01 < fit.scale / reml.scale < 1.04


@pytest.mark.parametrize("size", [2, 8])
def test_the_trimming_leaves_the_variances_unbiased(size):
    model = model_of(
        frame(40_000 // size, size),
        formula="y ~ x + t + f",
        re_formula="~t" if size > 2 else "1",
        vc_formula={"k": "0 + C(k)"} if size > 2 else None,
    )
    fit, reml = model.fit("reweighted"), model.fit("reml")
    assert fit.weights.mean() < 0.998
    assert fit.scale == pytest.approx(reml.scale, rel=0.012)
    assert_allclose(np.diag(fit.cov_re), np.diag(reml.cov_re), rtol=0.025)


def test_it_removes_the_bias_of_dropout_and_the_inflation_by_bad_cells():
    model = simulation.growth(3000, dropout=0.3).draw(Contamination("cellwise", 0.1, 15)).model
    composite, fit = model.fit(), model.fit("reweighted")
    assert composite.fe_params["t"] < 0.88 and composite.scale > 1.3
    assert fit.fe_params["t"] == pytest.approx(1, abs=0.05) and fit.scale == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize("kind", ["cellwise", "rowwise"])
def test_leverage_points_that_capture_composite_tau_are_set_aside(kind):
    sample = simulation.two_way().draw(Contamination(kind, 0.1, 12, leverage=20))
    composite, fit = sample.model.fit(), sample.model.fit("reweighted")
    assert composite.fe_params[1:].mean() > 2.08 and fit.fe_params[1:].mean() == pytest.approx(2, abs=0.02)
    assert (fit.weights[sample.data["planted"]] == 0).all() and "120 rows far out" in str(fit.summary())


def test_honest_skewed_predictors_and_rare_levels_keep_their_rows():
    data, rng = frame(100), np.random.default_rng(0)
    data["dose"], data["rare"] = rng.lognormal(0, 1.5, len(data)), data["g"] < 4
    data["y"] += data["dose"] + 5 * data["rare"]
    model = model_of(data, formula="y ~ x + t + dose * f + rare")
    fit = model.fit("reweighted")
    assert fit.weights[data["dose"].nlargest(25).index].mean() > 0.9 and fit.weights[data["rare"]].mean() > 0.9
    assert fit.bse["dose"] < 1.5 * model.fit("reml").bse["dose"]


@pytest.mark.parametrize("share_far", [0, 0.05])
def test_a_long_group_that_is_taken_back_returns_with_all_its_honest_rows(share_far):
    # Four groups lie so close together that the start takes the other two for outliers.
    rng, g = np.random.default_rng(0), np.repeat(np.arange(6), 600)
    t, far = rng.uniform(0, 5, len(g)), rng.random(len(g)) < share_far
    y = np.array([0.3, -0.3, 0.1, -0.1, 2.5, -2.0])[g] + np.array([0.1, -0.15, 0.25, -0.2, 1.8, -1.6])[g] * t
    data = pd.DataFrame({"g": g, "t": t, "y": y + rng.standard_normal(len(g))})
    reml = ctau.mixedlm("y ~ t + (t | g)", data).fit("reml")
    fit = ctau.mixedlm("y ~ t + (t | g)", data.assign(y=data["y"] + 15 * far)).fit("reweighted")
    assert (fit.weights[~far].groupby(g[~far]).mean() > 0.98).all() and not fit.weights[far].any()
    assert_allclose(fit.scale, reml.scale, rtol=0.03)


def test_single_row_groups_contribute():
    data = frame(400)
    data = data[(data["g"] < 30) | (data["visit"] == 0)]
    model = model_of(data)
    assert model.fit("reweighted").bse["Intercept"] < 0.6 * model.fit().bse["Intercept"]
