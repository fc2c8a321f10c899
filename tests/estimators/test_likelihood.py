"""ML and REML against statsmodels and the dense Gaussian density."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from helpers import MODEL, covariance_matrix, frame, model_of
from numpy.testing import assert_allclose
from scipy import stats

from robustlmm_py import ctau, datasets

CASES = {
    "slope": (frame(30, missing=0.2), MODEL),
    "intercept": (datasets.load("orthodont"), {"formula": "distance ~ age * Sex", "groups": "Subject"}),
    "nested": (frame(25, 6), MODEL | {"re_formula": "1", "vc_formula": {"k": "0 + C(k)", "a slope": "0 + t"}}),
    "component with an intercept": (frame(25, 6), MODEL | {"re_formula": None, "vc_formula": {"both": "t"}}),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("estimator", ["ml", "reml"])
@pytest.mark.parametrize("name", CASES)
def test_statsmodels_finds_the_same(name, estimator):
    data, model = CASES[name]
    ours = ctau.mixedlm(data=data, **model).fit(estimator)
    theirs = smf.mixedlm(data=data, **model).fit(reml=estimator == "reml", method="bfgs", gtol=1e-7)
    assert list(ours.params.index) == list(theirs.params.index)
    assert theirs.llf - 1e-7 <= ours.llf < theirs.llf + 1e-4
    assert_allclose(ours.params, theirs.params, rtol=2e-3, atol=1e-4)
    assert_allclose(ours.bse[ours.k_fe :], theirs.bse[ours.k_fe :], rtol=2e-3)
    assert_allclose(ours.scale, theirs.scale, rtol=1e-3)
    # statsmodels gives no criteria for REML. test_influence.py has lme4's.
    if estimator == "ml":
        assert_allclose([ours.aic, ours.bic], [theirs.aic, theirs.bic], rtol=1e-3)
    assert_allclose(ours.fittedvalues, theirs.fittedvalues, atol=2e-3)
    for group in ours.model.group_labels[:3]:
        assert list(ours.random_effects[group].index) == list(theirs.random_effects[group].index)
        assert_allclose(ours.random_effects[group], theirs.random_effects[group], atol=2e-3)
        assert_allclose(ours.random_effects_cov[group], theirs.random_effects_cov[group], atol=2e-3)


def test_zero_variance_gives_least_squares():
    data = frame()
    data["y"] = data["x"] + np.tile([-1.0, 2, 0.5, -1.25, -0.25], 40)
    fit, ols = ctau.mixedlm("y ~ x", data, groups="g").fit("ml"), smf.ols("y ~ x", data).fit()
    assert fit.converged and fit.cov_re.iloc[0, 0] == 0 and np.isnan(fit.bse["g Var"])
    assert_allclose([*fit.fe_params, fit.llf], [*ols.params, ols.llf], rtol=1e-6)


def test_varcov_that_is_not_a_random_effect():
    data, lag = frame(80, missing=0.1), np.eye(5, k=1) + np.eye(5, k=-1)
    fit = model_of(data, re_formula=None, time="visit", varcov={"all": np.ones((5, 5)), "lag": lag}).fit("ml")
    residuals = (data["y"] - fit.predict()).groupby(data["g"])
    density = sum(stats.multivariate_normal.logpdf(r, cov=covariance_matrix(fit, group)) for group, r in residuals)
    assert fit.converged and fit.llf == pytest.approx(density, rel=1e-10)
    assert list(fit.params.index[-2:]) == ["all Var", "lag Cov"] and list(fit.vcomp.index) == ["all", "lag"]


@pytest.mark.parametrize("estimator", ["ml", "reml"])
def test_fixed_effects_have_the_errors_of_gls(estimator):
    """As in lme4. statsmodels inverts the joint observed information, which differs on unbalanced data."""
    data = frame(30, missing=0.2)
    fit = model_of(data).fit(estimator)
    x, rows = fit.model.exog, data.groupby("g").indices
    information = sum(
        x[members].T @ np.linalg.solve(covariance_matrix(fit, g), x[members]) for g, members in rows.items()
    )
    assert_allclose(fit.cov_params().iloc[:5, :5], np.linalg.inv(information), rtol=1e-7)
