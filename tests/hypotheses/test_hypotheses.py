"""Tests and intervals against their closed forms."""

import numpy as np
import pytest
from helpers import frame, model_of
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats import multivariate
from statsmodels.stats.multitest import multipletests

from robustlmm_py import ctau, datasets
from robustlmm_py.exceptions import FormulaError, NotAvailableError, OptionError


@pytest.fixture(scope="module")
def fit():
    return model_of(frame()).fit(cov_type="sandwich")


def test_the_plain_sandwichs_p_values_and_intervals_use_t_with_one_less_than_the_groups(fit):
    assert_allclose(fit.bse**2, np.diag(fit.cov_params()))
    assert_allclose(fit.pvalues, 2 * stats.t.sf(np.abs(fit.params / fit.bse), 39))
    assert_allclose(fit.conf_int(0.1)[:5].T, stats.t.interval(0.9, 39, fit.fe_params, fit.bse_fe))


def test_variance_intervals_are_symmetric_in_the_logarithm(fit):
    table = fit.to_frame(alpha=1e-9).loc[["g Var", "t Var", "Residual Var"]]
    assert (table["lower"] > 0).all() and (fit.conf_int(1e-9).loc[["g Var", "t Var"], 0] > 0).all()
    assert_allclose(table["lower"] * table["upper"], table["estimate"] ** 2)
    assert_allclose(table["estimate"], [*np.diag(fit.cov_re), fit.scale])
    assert (fit.to_frame().dtypes == np.float64).all()


@pytest.mark.parametrize(
    "hypothesis",
    ["x - t = 0.1", ["x = t + 0.1"], ([0, 0, 0, 1, -1], 0.1), (np.array([[0, 0, 0, 1, -1, 0, 0, 0]]), [0.1])],
    ids=repr,
)
def test_strings_and_matrices_of_either_width(fit, hypothesis):
    row = np.array([0, 0, 0, 1, -1, 0, 0, 0])
    t = (row @ fit.params - 0.1) / np.sqrt(row @ fit.cov_params() @ row)
    assert fit.t_test(hypothesis).tvalue.item() == pytest.approx(t)
    assert fit.wald_test(hypothesis).statistic == pytest.approx(t**2)
    assert fit.f_test(hypothesis).pvalue == pytest.approx(fit.t_test(hypothesis).pvalue)
    assert "c0" in str(fit.t_test(hypothesis))


def test_a_joint_sandwich_test_of_means_is_hotellings():
    wide = np.random.default_rng(0).normal(size=(25, 4)) @ np.triu(np.ones((4, 4)))
    data = {"y": wide.ravel(), "g": np.repeat(np.arange(25), 4), "visit": np.tile(np.arange(4), 25)}
    model = ctau.mixedlm("y ~ 0 + C(visit)", data, groups="g")
    test = model.fit("ml", cov_type="sandwich").f_test(np.eye(4))
    assert test.pvalue == pytest.approx(multivariate.test_mvmean(wide).pvalue)
    assert test.df_denom == 21


def test_joint_tests(fit):
    names = ["f[T.b]", "f[T.c]"]
    wald = fit.params[names] @ np.linalg.solve(fit.cov_params().loc[names, names], fit.params[names])
    assert fit.f_test("f[T.b] = 0, f[T.c] = 0").pvalue == pytest.approx(stats.f.sf(wald / 2 * 38 / 39, 2, 38))
    assert fit.wald_test(np.eye(5)[1:3], use_f=False).pvalue == pytest.approx(stats.chi2.sf(wald, 2))
    assert fit.wald_test("f[T.b] = 0, f[T.c] = 0, f[T.b] = f[T.c]").df_num == 2
    terms = fit.wald_test_terms(extra_constraints=[("both", "x = 0, t = 0")])
    assert list(terms.table.index) == ["Intercept", "f", "x", "t", "both"] and "P>F" in str(terms)
    assert terms.table.loc["f", "statistic"] == pytest.approx(wald / 2 * 38 / 39)
    assert list(fit.wald_test_terms(skip_single=True).table.index) == ["f"]


def test_a_variance_ratio_can_be_tested_by_name(fit):
    assert fit.t_test("g x t Cov = 0").pvalue == pytest.approx(fit.pvalues["g x t Cov"])


@pytest.mark.parametrize("term", ["f", "C(f, Sum)"])
def test_pairwise_differences_do_not_depend_on_the_coding(fit, term):
    table = (
        model_of(frame(), formula=f"y ~ x + t + {term}").fit().t_test_pairwise(term, ["holm", "fdr_bh"]).result_frame
    )
    b, c = fit.params[["f[T.b]", "f[T.c]"]]
    assert list(table.index) == ["b-a", "c-a", "c-b"]
    assert_allclose(table["coef"], [b, c, c - b], atol=1e-5)
    assert_allclose(table["pvalue-holm"], multipletests(table["P>|t|"], method="holm")[1])


def test_a_parameter_on_the_boundary_has_no_test_and_the_others_do():
    fit = ctau.mixedlm("vsae ~ age*sicdegp + (age | childid)", datasets.load("autism")).fit()
    assert np.isfinite(fit.wald_test_terms().table.to_numpy()).all()
    with pytest.raises(NotAvailableError, match="childid x age Cov"):
        fit.t_test("childid x age Cov = 0")


@pytest.mark.parametrize(
    ("hypothesis", "error", "words"),
    [
        ("z = 0", FormulaError, "The parameters are"),
        ([1, 0], FormulaError, "5 columns"),
        ([0] * 5, FormulaError, "all zeros"),
        ("x = 0, x = 1", OptionError, "contradict"),
    ],
)
def test_bad_hypotheses(fit, hypothesis, error, words):
    with pytest.raises(error, match=words):
        fit.wald_test(hypothesis)


def test_the_intraclass_correlation_where_it_is_defined(fit):
    simple = model_of(frame(), re_formula="1").fit()
    variance = simple.cov_re.iloc[0, 0]
    share, low, high = simple.icc().loc["g"]
    assert share == pytest.approx(variance / (variance + simple.scale)) and low < share < high
    nested = ctau.mixedlm("strength ~ 1 + (1 | batch/cask)", datasets.load("pastes")).fit("reml")
    # lme4's variances for these data are 1.6573, 8.4337 and 0.6780.
    assert_allclose(nested.icc()["icc"], np.array([1.6573, 8.4337]) / 10.769, rtol=1e-3)
    with pytest.raises(NotAvailableError, match="intercepts"):
        fit.icc()


def test_steady_errors_agree_with_the_sandwich_in_large_samples():
    model = model_of(frame(1500))
    assert_allclose(model.fit(cov_type="steady").bse, model.fit().bse, rtol=0.05)
