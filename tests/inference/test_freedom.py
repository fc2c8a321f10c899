"""The adjusted sandwich against its definition, and the choice of the default errors."""

import numpy as np
import pandas as pd
import pytest
from helpers import caught, covariance_matrix, frame, model_of, textbook_model
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import fractional_matrix_power

from robustlmm_py import ctau
from robustlmm_py.exceptions import FewGroupsWarning
from robustlmm_py.inference.multiplicity import holm, multivariate_t_law, tukey_law


def test_the_adjusted_sandwich_and_its_df_are_as_defined():
    data = frame(14, 6, missing=0.3, irregular=True)
    fit = model_of(data).fit("ml", cov_type="adjusted", tol=1e-10)
    x, r = fit.model.exog, (data["y"] - fit.predict()).to_numpy()
    rows = [np.flatnonzero(data["g"] == g) for g in range(14)]
    weighted = [np.linalg.solve(covariance_matrix(fit, g), x[members]).T for g, members in enumerate(rows)]
    bread = np.linalg.inv(sum(w @ x[members] for w, members in zip(weighted, rows, strict=True)))
    leverage = [bread @ w @ x[members] for w, members in zip(weighted, rows, strict=True)]
    enlarge = [fractional_matrix_power(np.eye(5) - hat, -0.5).real for hat in leverage]
    omega = [hat @ bread for hat in leverage]
    terms = np.array([a @ bread @ w @ r[members] for a, w, members in zip(enlarge, weighted, rows, strict=True)])
    assert_allclose(fit.bse_fe, np.sqrt((terms**2).sum(axis=0)), rtol=1e-6)
    for j in range(5):
        u = np.array([a[j] for a in enlarge])
        v = np.array([u_i @ lev for u_i, lev in zip(u, leverage, strict=True)])
        moved = np.array([u_i @ o for u_i, o in zip(u, omega, strict=True)])
        gamma = np.diag((moved * u).sum(axis=1)) - moved @ v.T - v @ moved.T + v @ sum(omega) @ v.T
        assert fit.df_fe.iloc[j] == pytest.approx(np.trace(gamma) ** 2 / (gamma**2).sum(), rel=1e-6)


def test_on_balanced_data_the_adjusted_test_of_a_mean_is_the_t_test_of_the_group_means():
    data = frame(9)
    fit, means = ctau.mixedlm("y ~ 1 + (1 | g)", data).fit("ml", cov_type="adjusted"), data.groupby("g")["y"].mean()
    assert_allclose([fit.tvalues.iloc[0], fit.df_fe.iloc[0]], [stats.ttest_1samp(means, 0).statistic, 8], rtol=1e-5)


def test_the_design_chooses_the_errors_and_the_bootstrap():
    few, many = model_of(frame(19)).fit(), model_of(frame(20)).fit()
    assert (few.cov_type, many.cov_type, model_of(frame(20)).fit("reml").cov_type) == ("model", "adjusted", "model")
    assert (few.bootstrap(3).kind, many.bootstrap(3).kind) == ("parametric", "cluster")
    assert set(model_of(frame(20)).fit(cov_type="sandwich").df_fe) == {19}


def test_model_errors_give_way_where_a_random_slope_is_missing():
    fit = model_of(frame(12, 30), re_formula="1").fit("reweighted")
    assert fit.cov_type == "adjusted" and "'t' varies more between groups" in " ".join(fit.summary().extra_txt)


def test_few_groups_warn_only_if_there_is_something_to_do():
    for options, expected in (({}, False), ({"cov_type": "model"}, False), ({"cov_type": "sandwich"}, True)):
        with caught() as found:
            textbook_model("oats").fit(**options)
        assert (FewGroupsWarning in {warning.category for warning in found}) == expected


def test_a_term_that_cannot_be_tested_leaves_the_rest_of_the_table():
    fit = textbook_model("oats").fit("reml", cov_type="sandwich")
    tests = fit.wald_test_terms()
    assert list(tests.table["pvalue"].isna()) == [False, False, False, True] and "'N:V' cannot be tested" in str(tests)
    assert list(fit.anova()["F"].isna()) == [False, False, True]


def test_tests_intervals_and_predictions_use_each_contrasts_df():
    fit = textbook_model("oats").fit("reweighted")
    table = fit.to_frame().iloc[: fit.k_fe]
    assert table.columns[-1] == "df" and table["df"].nunique() > 1
    assert_allclose(table["upper"] - table["estimate"], stats.t.ppf(0.975, fit.df_fe) * fit.bse_fe)
    assert_allclose(fit.t_test(np.eye(fit.k_fe)).pvalue, 2 * stats.t.sf(np.abs(table["t"]), fit.df_fe))
    predicted = fit.get_prediction(pd.DataFrame({"N": ["0.0cwt"], "V": ["Golden.rain"]})).summary_frame().iloc[0]
    assert_allclose(predicted[["mean_ci_lower", "mean_ci_upper"]], fit.conf_int().iloc[0], rtol=1e-6)


def test_tukeys_law_is_the_studentised_range():
    t, df = np.array([1.0, 2.5, 4.0]), np.array([3.0, 12.5, 200])
    assert_allclose(tukey_law(5).tail(t, df), stats.studentized_range.sf(t * 2**0.5, 5, df), rtol=1e-5)
    assert_allclose(tukey_law(5).quantile(0.05, df[:2]), stats.studentized_range.isf(0.05, 5, df[:2]) / 2**0.5, 1e-5)


def test_dunnetts_law_against_draws_and_holms_by_hand():
    rng = np.random.default_rng(0)
    means = rng.normal(size=(200_000, 5))
    largest = np.abs(means[:, 1:] - means[:, :1]).max(axis=1) / np.sqrt(2 * rng.chisquare(8, len(means)) / 8)
    tail = multivariate_t_law((np.eye(4) + 1) / 2).tail(np.array([2.5]), np.array([8.0]))
    assert tail[0] == pytest.approx((largest > 2.5).mean(), abs=0.003)
    assert_allclose(holm(np.array([0.04, 0.01, 0.03])), [0.06, 0.03, 0.06])
