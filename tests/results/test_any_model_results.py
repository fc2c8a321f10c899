"""What follows a fit, with crossed factors, several blocks and residual models."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import KINDS, MEAN, layered, literal_covariance, model_of_kind, textbook_model, variances_of
from numpy.testing import assert_allclose
from scipy import stats

from robustlmm_py import ctau, datasets, simulation
from robustlmm_py.exceptions import OptionError


@pytest.mark.parametrize("estimator", ["adaptive", "composite-tau", "reweighted", "reml"])
@pytest.mark.parametrize("kind", KINDS)
def test_everything_runs_and_survives_saving(kind, estimator, tmp_path):
    data = layered()
    data.loc[7, "y"] += 25 * (estimator != "reml")
    fit = model_of_kind(kind, data).fit(estimator)
    fit.save(tmp_path / "fit")
    again = ctau.load(tmp_path / "fit")
    assert str(again.summary()) == str(fit.summary()) and again.to_frame().equals(fit.to_frame())
    assert (7 in fit.outliers().cells.index) == (estimator != "reml")
    assert again.outliers().summary().equals(fit.outliers().summary())
    assert_allclose(again.predict(data, conditional=True), fit.fittedvalues, atol=1e-8)
    for conditional in (False, True):
        table = again.get_prediction(data.iloc[:20], conditional).summary_frame()
        assert_allclose(table, fit.get_prediction(conditional=conditional).summary_frame().iloc[:20], rtol=1e-6)
        assert (table["obs_ci_upper"] > table["mean_ci_upper"]).all()
    assert fit.bootstrap(3, "parametric").variances.shape[1] == len(variances_of(fit))
    if estimator == "adaptive":
        for figure in (fit.plot_outliers(), fit.plot_groups(max_groups=2), fit.plot_diagnostics()):
            figure.canvas.draw()
            plt.close(figure)


@pytest.mark.parametrize("kind", KINDS)
def test_simulated_data_have_the_fitted_covariance(kind):
    data = layered(n_groups=8)
    fit = model_of_kind(kind, data).fit("reml")
    population, root = simulation.from_fit(fit), np.linalg.cholesky(literal_covariance(kind, data, variances_of(fit)))
    white = np.linalg.solve(root, np.array([population.draw(seed=i).data["y"] - fit.predict() for i in range(40)]).T)
    assert np.mean(white**2) == pytest.approx(1, abs=0.08) and abs(np.mean(white[1:] * white[:-1])) < 0.06


def test_crossed_effects_and_predictions_are_the_dense_formulas():
    data = layered()
    fit = model_of_kind("crossed", data).fit("reml")
    new = data.iloc[[0, 0, 0, 0]].assign(g=[0, 99, 0, 99], i=[3, 3, 99, 99]).reset_index(drop=True)
    sigma, n = literal_covariance("crossed", pd.concat([data, new]), variances_of(fit)), len(data)
    gains, r = np.linalg.solve(sigma[:n, :n], sigma[:n, n:]), data["y"] - fit.predict()
    predicted = fit.get_prediction(new, conditional=True)
    assert_allclose(predicted.predicted_mean, fit.predict(new) + r @ gains, rtol=1e-7)
    moved = fit.model.design_matrix(new).to_numpy() - gains.T @ fit.model.exog
    variance = sigma[n:, n:] - sigma[n:, :n] @ gains + moved @ fit.cov_params().iloc[:4, :4].to_numpy() @ moved.T
    assert_allclose(predicted.se_obs**2, np.diag(variance), rtol=1e-6)
    z = np.column_stack([np.ones(n), data["x"]]) * (data["i"] == 3).to_numpy()[:, None]
    assert_allclose(fit.ranef["i"].loc[3], fit.varcorr["i"] @ z.T @ np.linalg.solve(sigma[:n, :n], r), rtol=1e-6)
    assert fit.n_groups == 24 and np.allclose(fit.cov_re, fit.varcorr["g"])


@pytest.mark.parametrize("estimator", ["adaptive", "composite-tau", "reweighted"])
def test_bad_levels_of_either_factor_are_named_and_spoil_no_others_effects(estimator):
    data = datasets.load("words")
    formula = "y ~ cond + freq + (cond | subject) + (cond | item)"
    clean = ctau.mixedlm(formula, data).fit(estimator)
    fit = ctau.mixedlm(formula, data.assign(y=data["y"] + 20 * (data["subject"] == 4) - 20 * (data["item"] == 9)))
    fit = fit.fit(estimator)
    assert set(map(tuple, fit.outliers().levels[["factor", "level"]].to_numpy())) == {("subject", 4), ("item", 9)}
    assert estimator != "adaptive" or "1, and 1 of item" in str(ctau.compare({"robust": fit}))
    assert (fit.ranef["item"] - clean.ranef["item"]).drop(9).abs().max(axis=None) < 0.4
    assert fit.ranef["subject"].loc[4, "Intercept"] > 15


def test_the_summary_counts_levels_and_shows_deviations_and_correlations():
    fit = textbook_model("words").fit("reml")
    facts, *_, deviations = fit.summary().tables
    assert {"Levels of subject:", "Levels of item:", "24"} <= set(facts.to_numpy().ravel())
    block = fit.varcorr["item"].to_numpy()
    assert float(deviations.iloc[5, 0]) == pytest.approx(block[0, 1] / np.sqrt(block[0, 0] * block[1, 1]), abs=1e-3)
    trial = textbook_model("depression").fit("reml")
    shown = trial.summary().tables[-1].astype(float)
    assert_allclose(shown.iloc[:4, 0], np.sqrt(np.diag(trial.marginal_cov(2))), atol=1e-3)
    assert ((shown.iloc[:, 1] < shown.iloc[:, 0]) & (shown.iloc[:, 0] < shown.iloc[:, 2])).all()


def test_a_cell_is_judged_by_its_own_variance():
    plain, spread = (
        textbook_model("autism_spread", scale_formula=scale).fit("reweighted") for scale in (None, "~C(age2)")
    )
    last = plain.model.data.frame["age2"] == 11
    assert 2 * last[spread.outliers().cells.index].sum() < last[plain.outliers().cells.index].sum()


def fits_of(estimator, data, *changes):
    return [
        ctau.mixedlm(data=data, **{"formula": MEAN + " + (1 | pupil)"} | change).fit(estimator) for change in changes
    ]


@pytest.mark.parametrize(
    ("larger", "df", "boundary"),
    [
        ({"scale_formula": "~arm"}, 1, False),
        ({"formula": MEAN + " + (1 | pupil) + (1 | i)"}, 1, True),
        ({"formula": MEAN + " + (x | pupil)"}, 2, True),
        ({"correlation": "ar1", "time": "t"}, 1, False),
        (KINDS["unstructured"], 8, False),
    ],
)
def test_the_likelihood_ratio_allows_for_the_boundary(larger, df, boundary):
    small, large = fits_of("reml", layered(), {}, larger)
    test, statistic = ctau.lr_test(small, large), 2 * (large.llf - small.llf)
    tails = [stats.chi2.sf(statistic, freedom) if freedom else 0 for freedom in (df, df - boundary)]
    assert (test.df, test.boundary) == (df, boundary)
    assert_allclose([test.statistic, test.pvalue], [statistic, np.mean(tails)], rtol=1e-3)


def test_reweighted_fits_are_compared_on_one_set_of_rows():
    data = layered()
    data.loc[::20, "y"] += 40
    small, large = fits_of("reweighted", data, {}, {"scale_formula": "~t"})
    kept = fits_of("reml", data[large.weights + small.weights > 0], {}, {"scale_formula": "~t"})
    assert ctau.lr_test(small, large).statistic == pytest.approx(2 * (kept[1].llf - kept[0].llf), abs=1e-4)


def test_fits_that_cannot_be_compared_are_refused():
    data, arm = layered(), {"scale_formula": "~arm"}
    for fits, message in (
        (fits_of("composite-tau", data, {}, arm), "same estimator"),
        (fits_of("reml", data, arm, {}), "smaller one first"),
        (fits_of("reml", data, {}, {"formula": MEAN + " + w + (1 | pupil)"}), "same fixed effects"),
        (fits_of("ml", data, arm, {"scale_formula": "~t + x"}), "not nested"),
        (fits_of("ml", data, {}, arm | {"subset": data["g"] > 0}), "different rows"),
    ):
        with pytest.raises(OptionError, match=message):
            ctau.lr_test(*fits)
