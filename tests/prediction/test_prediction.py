"""Predictions and their intervals."""

import numpy as np
import pandas as pd
import pytest
from helpers import covariance_matrix, frame, model_of
from numpy.testing import assert_allclose
from scipy import stats

from robustlmm_py import ctau
from robustlmm_py.exceptions import DataError, OptionError

NEW = pd.DataFrame(
    {"x": [0.5, 1, 2], "t": [6, 1, 2.5], "f": ["a", "c", "b"], "g": [0, 2, 99], "k": [1, 5, 0]}, index=list("pqr")
)
X = np.array([[1, 0, 0, 0.5, 6], [1, 0, 1, 1, 1], [1, 1, 0, 2, 2.5]])


@pytest.fixture(scope="module")
def fit():
    return model_of(frame()).fit()


def test_population_predictions(fit):
    assert_allclose(fit.predict(NEW[["x", "t", "f"]]), X @ fit.fe_params)
    assert fit.predict(NEW).index.equals(NEW.index)
    assert_allclose(fit.predict({"x": 0.5, "t": 6, "f": "a"}), fit.predict(X[:1], transform=False))
    table, z = fit.get_prediction(NEW).summary_frame(alpha=0.1), X[:, [0, 4]]
    assert_allclose(table[["mean_ci_lower", "mean_ci_upper"]], fit.t_test(X).conf_int(0.1))
    spread = table["mean_se"] ** 2 + np.diag(z @ fit.cov_re.to_numpy() @ z.T) + fit.scale
    found = fit.get_prediction(NEW)
    assert_allclose(found.se_obs**2, spread)
    assert_allclose(table["obs_ci_upper"] - table["mean"], stats.t.ppf(0.95, found.df_obs) * found.se_obs)


def test_conditional_predictions_add_the_effects_and_zero_for_a_new_group_or_level():
    fit = model_of(frame(80, 8), vc_formula={"k": "0 + C(k)"}).fit()
    one, two = fit.random_effects[0], fit.random_effects[2]
    shifts = [one["g"] + 6 * one["t"] + one["k[C(k)[1]]"], two["g"] + two["t"], 0]
    assert_allclose(fit.predict(NEW, conditional=True) - fit.predict(NEW), shifts, atol=1e-10)
    assert_allclose(
        fit.get_prediction(NEW, conditional=True).se_obs["r"], fit.get_prediction(NEW.drop(columns="k")).se_obs["r"]
    )


def test_the_error_of_a_conditional_mean_is_hendersons(fit):
    x, z, g = fit.model.exog[:5], fit.model.exog_re[:5], fit.cov_re.to_numpy()
    gain = X[0, [0, 4]] @ g @ z.T @ np.linalg.inv(covariance_matrix(fit, 0))
    slope = X[0] - gain @ x
    variance = (X[0, [0, 4]] - gain @ z) @ g @ X[0, [0, 4]] + slope @ fit.cov_params().to_numpy()[:5, :5] @ slope
    found = fit.get_prediction(NEW, conditional=True)
    assert_allclose([found.se_mean["p"] ** 2, found.se_obs["p"] ** 2], [variance, variance + fit.scale])


@pytest.mark.parametrize("conditional", [False, True])
def test_prediction_intervals_cover_held_out_visits(conditional):
    data = frame(1500, 6).sample(frac=1, random_state=0)
    held = data["visit"] == 5
    limits = model_of(data[~held]).fit().get_prediction(data[held], conditional).conf_int(obs=True)
    assert data.loc[held, "y"].between(*limits.T).mean() == pytest.approx(0.95, abs=0.025)


def test_stateful_transforms_remember_the_fit():
    data = frame()
    fit = model_of(data, formula="y ~ center(x) + bs(t, df=3) + f", re_formula="~standardize(t)").fit()
    few = data.iloc[[7, 3]]
    assert_allclose(fit.predict(few), fit.predict()[few.index])
    assert_allclose(fit.predict(few, conditional=True), fit.fittedvalues[few.index])


def test_varcov_predicts_an_occasion_that_a_group_missed():
    data, t = frame(), np.arange(5.0)
    varcov = {"a": np.ones((5, 5)), "b": np.add.outer(t, t), "c": np.outer(t, t)}
    fits = [
        model_of(data.drop(3), time="visit", **arguments).fit("ml")
        for arguments in ({}, {"re_formula": None, "varcov": varcov})
    ]
    assert_allclose(*(fit.get_prediction(data[:4], conditional=True).summary_frame() for fit in fits), atol=1e-4)


def test_a_missing_value_gives_nan_in_its_row_only(fit):
    assert fit.predict(NEW.assign(x=[1, None, 2]), conditional=True).isna().tolist() == [False, True, False]


def test_models_made_from_arrays(fit):
    model = fit.model
    again = ctau.RobustMixedLM(model.endog, model.exog, model.groups, model.exog_re).fit()
    assert_allclose(again.predict(X), fit.predict(NEW))
    assert_allclose(again.predict(X, True, groups=[0, 2, 99], exog_re=X[:, [0, 4]]), fit.predict(NEW, True))
    with pytest.raises(OptionError, match="exog_re"):
        again.predict(X, True, groups=[0, 2, 99])


@pytest.mark.parametrize(
    ("new", "words"),
    [
        (NEW.assign(f=["a", "z", "b"]), "'f' has the level 'z', unseen"),
        (NEW.drop(columns="x"), "no column 'x'"),
        (NEW.drop(columns="g"), "no column 'g'"),
        (NEW.assign(x=["1,5", "2", "3"]), "'x' is text"),
        (NEW.assign(x=[1, np.inf, 2]), "infinite in the row labelled 'q'"),
        (NEW.assign(g=["0", "2", "99"]), "another type"),
    ],
)
def test_bad_new_data(fit, new, words):
    with pytest.raises(DataError, match=words):
        fit.predict(new, conditional=True)
