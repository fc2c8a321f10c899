"""The covariances of trials and fields against mmrm, nlme and pbkrtest, and through all that follows a fit."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from awkward_inputs import series
from helpers import TRIALS, stored_data, trial_cases, trial_model
from numpy.testing import assert_allclose
from scipy import stats

from robustlmm_py import ctau, simulation
from robustlmm_py.design.limits import MAX_FIELD
from robustlmm_py.exceptions import IdentifiabilityError, OptionError, RobustLMMWarning, SizeLimitError


def assert_as_in_r(values, case, key, rtol):
    assert_allclose(values, pd.Series(case[key])[values.index], rtol=rtol, err_msg=key)


@pytest.mark.parametrize("name", [*trial_cases("kenward-roger"), *trial_cases("structure")])
def test_errors_and_degrees_of_freedom_are_those_of_r(name):
    case = TRIALS[name]
    model = trial_model(name)
    plain = model.fit("reml")
    adjusted = model.fit("reml", cov_type="kenward-roger")
    assert plain.converged and plain.llf == pytest.approx(case["reml_loglik"], abs=0.002)
    assert_as_in_r(plain.bse_fe, case, "se", 0.005)
    assert_as_in_r(adjusted.bse_fe, case, "se_kr", 0.005)
    assert_as_in_r(adjusted.df_fe, case, "df_kr" if "df_kr" in case else "df", 0.02)
    if "anova_kr" in case:
        expected = pd.DataFrame(case["anova_kr"])
        table = adjusted.anova().rename(lambda term: term.replace(" ", ""))
        table = table.loc[expected["term"].str.replace("^", "**", regex=False)]
        assert_allclose(table[["F", "df_num", "df_denom"]], expected[["F", "df_num", "df_denom"]], rtol=0.01)


@pytest.mark.parametrize("name", trial_cases("spatial"))
def test_spatial_fits_are_those_of_nlme(name):
    case = TRIALS[name]
    fit = trial_model(name).fit("reml")
    assert fit.converged and fit.llf == pytest.approx(case["reml_loglik"], abs=0.002)
    assert_as_in_r(fit.bse_fe, case, "se", 0.005)
    assert fit.residual_params.get("nugget", 0) == pytest.approx(case["nugget"], abs=0.01)
    assert fit.residual_params["range"] == pytest.approx(case["range"], rel=0.05)


def field(seed=0, side=11):
    rng = np.random.default_rng(seed)
    east, north = np.divmod(np.arange(side**2), side)
    distance = np.hypot(east - east[:, None], north - north[:, None])
    y = np.linalg.cholesky(0.8 * np.exp(-distance / 2) + 0.2 * np.eye(side**2)) @ rng.normal(size=side**2)
    arm = rng.choice(["A", "B"], side**2)
    return pd.DataFrame({"y": y + (arm == "B"), "arm": arm, "east": east, "north": north, "g": east // 3})


VISITS = series(n_groups=50, length=4).sample(frac=0.88, random_state=0).sort_index()
SERIES = {"data": VISITS, "groups": "g", "time": "t"}
FIELD = {"data": field(), "coordinates": ["east", "north"], "nugget": True}
STRUCTURES = {
    "exchangeable": SERIES | {"correlation": "exchangeable"},
    "toeplitz, heterogeneous": SERIES | {"correlation": "toeplitz", "scale_formula": "~C(t)"},
    "antedependence": SERIES | {"correlation": "antedependence"},
    "ar1 by arm": SERIES | {"correlation": "ar1", "correlation_by": "arm"},
    "unstructured by arm": SERIES | {"correlation": "unstructured", "correlation_by": "arm"},
    "one field": FIELD | {"correlation": "exponential"},
    "fields by group": FIELD | {"correlation": "gaussian", "groups": "g"},
}


def model_of(name, change=lambda data: data):
    return ctau.mixedlm("y ~ arm", **STRUCTURES[name] | {"data": change(STRUCTURES[name]["data"])})


@pytest.mark.parametrize("estimator", ["ml", "composite-tau", "reweighted", "adaptive"])
@pytest.mark.parametrize("name", STRUCTURES)
def test_each_structure_resists_a_far_value_and_goes_through_everything(name, estimator):
    data = STRUCTURES[name]["data"]
    far = data.index[20]
    clean = model_of(name).fit("reml")
    fit = model_of(name, lambda data: data.assign(y=data["y"] + 40 * (data.index == far) * (estimator != "ml"))).fit(
        estimator
    )
    assert fit.converged and (np.abs(fit.fe_params - clean.fe_params) < 1.5 * clean.bse_fe).all()
    assert estimator == "ml" or far in fit.outliers().cells.index
    again = pickle.loads(pickle.dumps(fit))
    assert again.to_frame().equals(fit.to_frame())
    assert_allclose(again.get_prediction(data.head()).summary_frame(), fit.get_prediction().summary_frame().head())
    assert len(fit.bootstrap(3, "parametric").params) >= 2
    if estimator == "adaptive":
        assert str(again.summary()) == str(fit.summary()) and "spread" in again.check().table.index
        assert simulation.from_fit(again).draw(seed=0).model.data.param_names == list(fit.params.index)
        assert fit.sensitivity().culprits["label"].tolist() in ([], [far])


@pytest.mark.parametrize("name", STRUCTURES)
def test_row_order_does_not_matter(name):
    plain, shuffled = (
        model_of(name, change).fit("adaptive") for change in (pd.DataFrame.copy, lambda data: data[::-1])
    )
    assert_allclose(shuffled.params, plain.params, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("name", STRUCTURES)
def test_a_forecast_is_the_conditional_law_of_the_dense_covariance(name):
    data = STRUCTURES[name]["data"]
    fit = model_of(name).fit("reml")
    rows = fit.marginal_cov(fit.model.group_labels[0])
    new = rows.index[-1]
    held = model_of(name, lambda data: data.drop(new)).fit("reml")
    # All the rows, under the parameters that were fitted without the new one.
    whole = replace(fit._fit, record=replace(fit._fit.record, gamma=held._fit.record.gamma, eta=held.scale))
    sigma = type(fit)(fit.model, whole).marginal_cov(fit.model.group_labels[0]).to_numpy()
    old = rows.index[:-1]
    gains = np.linalg.solve(sigma[:-1, :-1], sigma[:-1, -1])
    mean = held.predict(data.loc[[new]]).iloc[0] + gains @ (data["y"] - held.predict())[old]
    moved = (held.model.design_matrix(data.loc[[new]]) - gains @ held.model.design_matrix().loc[old]).to_numpy()[0]
    variance = sigma[-1, -1] - gains @ sigma[:-1, -1] + moved @ held.cov_params().to_numpy()[:2, :2] @ moved
    found = held.get_prediction(data.loc[[new]], conditional=True, forecast=True)
    assert_allclose([found.predicted_mean.iloc[0], found.se_obs.iloc[0] ** 2], [mean, variance], rtol=1e-5)


def test_a_forecast_beyond_the_last_time_fades_to_the_conditional_mean():
    data = series()
    fit = ctau.mixedlm("y ~ arm + (1 | g)", data, time="t", correlation="ar1").fit("reml")
    new = pd.DataFrame({"g": [0, 0, 0, 99], "arm": "A", "t": [8, 9, 200, 8]})
    added = fit.predict(new, conditional=True, forecast=True) - fit.predict(new, conditional=True)
    assert_allclose(added, fit.resid[7] * fit.params["ar1"] ** np.array([1, 2, 193, np.inf]), atol=1e-8)
    with pytest.raises(OptionError, match="conditional=True"):
        fit.predict(new, forecast=True)


def test_the_whole_random_part_is_tested_against_least_squares():
    data = series(phi=0)
    fit = ctau.mixedlm("y ~ t + (1 | g)", data).fit("ml")
    residuals = data["y"] - np.polyval(np.polyfit(data["t"], data["y"], 1), data["t"])
    statistic = 2 * (fit.llf - stats.norm.logpdf(residuals, scale=residuals.std(ddof=0)).sum())
    test = ctau.lr_test(None, fit)
    assert_allclose([test.statistic, test.pvalue], [statistic, stats.chi2.sf(statistic, 1) / 2], rtol=1e-4)
    assert ctau.lr_test(None, model_of("antedependence").fit("adaptive")).df == 3


def test_an_exchangeable_correlation_may_be_negative():
    data = series(phi=0, length=3)
    data["y"] -= 0.8 * data.groupby("g")["y"].transform("mean")
    assert (
        -0.5
        < ctau.mixedlm("y ~ t", data, groups="g", correlation="exchangeable").fit("reml").params["exchangeable"]
        < -0.3
    )


@pytest.mark.parametrize("correlation", ["toeplitz", "unstructured"])
def test_a_structure_that_the_data_cannot_identify_names_a_simpler_one(correlation):
    data = series(length=4).query("(g % 2 == 0 and t < 3) or (g % 2 == 1 and t > 0)")
    with pytest.raises(IdentifiabilityError, match="'ar1'"):
        ctau.mixedlm("y ~ t", data, groups="g", time="t", correlation=correlation)


@pytest.mark.parametrize("estimator", ["reml", "adaptive", "composite-tau", "reweighted"])
@pytest.mark.parametrize("nugget", [False, True])
def test_a_field_with_no_correlation_converges_and_says_so(nugget, estimator):
    """Neighbours alternate, so no range beats independence, where REML is least squares."""
    rng = np.random.default_rng(0)
    east, north = np.divmod(np.arange(64), 8)
    data = pd.DataFrame({"east": east, "north": north, "x": rng.normal(size=64)})
    data["y"] = data["x"] + rng.normal(size=64) + 0.7 * (-1) ** (east + north)
    model = ctau.mixedlm("y ~ x", data, correlation="gaussian", coordinates=["east", "north"], nugget=nugget)
    # With a nugget, an endless range is independence too: the intercept takes up what all points share.
    with pytest.warns(RobustLMMWarning, match="do not determine|beyond the field" if nugget else "do not determine"):
        fit = model.fit(estimator)
    plain = stats.linregress(data["x"], data["y"])
    assert fit.converged and fit.fe_params["x"] == pytest.approx(plain.slope, abs=1e-4 if estimator == "reml" else 0.2)
    assert fit.bse_fe["x"] == pytest.approx(plain.stderr, rel=1e-3 if estimator == "reml" else 0.5)


def test_a_field_beyond_the_limit_is_refused():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(MAX_FIELD + 1, 3)), columns=["y", "east", "north"])
    with pytest.raises(SizeLimitError, match=f"{MAX_FIELD:,}"):
        ctau.mixedlm("y ~ 1", data, correlation="exponential", coordinates=["east", "north"])


def test_kenward_and_rogers_errors_are_larger_under_robust_fits_too():
    model = ctau.mixedlm(data=stored_data("depression_visits"), **TRIALS["depression_visits_us"]["model"])
    for estimator in ("reweighted", "adaptive"):
        plain, adjusted = (model.fit(estimator, cov_type=kind).bse_fe for kind in ("model", "kenward-roger"))
        assert (adjusted >= plain).all() and (adjusted < 1.06 * plain).all() and (adjusted > 1.01 * plain).any()
    with pytest.raises(OptionError, match="kenward-roger"):
        model.fit(cov_type="kenward-roger")
