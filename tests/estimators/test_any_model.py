"""Derivatives, invariances and breakdown with crossed factors, several blocks and residual models."""

import numpy as np
import pandas as pd
import pytest
from helpers import (
    KINDS,
    MEAN,
    assert_same_fit,
    frame,
    layered,
    model_of,
    model_of_kind,
    numerical_derivative,
    variances_of,
)
from numpy.testing import assert_allclose
from scipy import stats

from robustlmm_py import ctau
from robustlmm_py.estimators import estimate
from robustlmm_py.estimators.options import check_options
from robustlmm_py.exceptions import DataError, IdentifiabilityError, OptionError

ROBUST = ["composite-tau", "reweighted"]


def spoilt():
    data = layered()
    data.loc[::23, "y"] += 15
    return data


@pytest.mark.parametrize("estimator", ["composite-tau", "composite-s", "ml", "reml"])
@pytest.mark.parametrize("kind", KINDS)
def test_derivatives_away_from_the_minimum(kind, estimator):
    point = estimate(model_of_kind(kind)._problem.design, check_options(estimator)).solution.evidence.point
    theta, is_scale = np.concatenate([point.beta + 0.05, point.gamma * 0.9]), estimator.startswith("composite")
    theta[len(point.beta) :] += 0.05 * model_of_kind(kind)._problem.structure.is_variance

    def at(values):
        return point.moved(*np.split(values, [len(point.beta)]))

    def slope(values):
        return (there := at(values)).derivatives().gradient * (there.total if is_scale else 1)

    gradient = numerical_derivative(lambda values: at(values).total if is_scale else at(values).value, theta)
    assert_allclose(slope(theta), gradient, rtol=1e-4, atol=1e-6 * np.abs(gradient).max())
    # The likelihood descends with the average information, which is no derivative.
    if is_scale:
        hessian = numerical_derivative(slope, theta, 1e-6)
        assert_allclose(at(theta).derivatives().hessian * at(theta).total, hessian, atol=1e-4 * np.abs(hessian).max())


@pytest.mark.parametrize("estimator", ROBUST)
@pytest.mark.parametrize("kind", KINDS)
def test_row_order_and_equivariance(kind, estimator):
    data = spoilt()
    fit = model_of_kind(kind, data).fit(estimator, tol=1e-9)
    assert_same_fit(fit, model_of_kind(kind, data.sample(frac=1, random_state=1)).fit(estimator, tol=1e-9), 1e-6)
    moved = model_of_kind(kind, data.assign(y=7 - 2 * data["t"] + 100 * data["y"])).fit(estimator, tol=1e-9)
    assert_allclose(moved.fe_params, 100 * fit.fe_params + [7, 0, -2, 0], rtol=1e-5)
    assert_allclose(moved.bse_fe, 100 * fit.bse_fe, rtol=1e-4)
    assert_allclose(moved.params.iloc[4:], fit.params.iloc[4:], rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("estimator", [*ROBUST, "reml"])
def test_the_order_of_terms_does_not_matter(estimator):
    one, other = (
        ctau.mixedlm(f"{MEAN} + {terms}", spoilt()).fit(estimator, tol=1e-9)
        for terms in ("(t | g) + (x | i) + (1 | pupil)", "(1 | pupil) + (x | i) + (t | g)")
    )
    assert_allclose(one.to_frame().iloc[:4], other.to_frame().iloc[:4], rtol=1e-5)
    for name in ("g", "i", "pupil"):
        assert_allclose(one.varcorr[name], other.varcorr[name], rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize("estimator", [*ROBUST, "reml"])
def test_the_unit_and_origin_of_time_do_not_matter(estimator):
    data = spoilt().assign(days=lambda d: 1000 + 7 * d["t"])
    weeks, days = (model_of_kind("ar1", data, time=time).fit(estimator, tol=1e-9) for time in ("t", "days"))
    assert_allclose(days.to_frame().iloc[:4], weeks.to_frame().iloc[:4], rtol=1e-5)
    assert days.residual_params["ar1"] ** 7 == pytest.approx(weeks.residual_params["ar1"], rel=1e-5)


def assert_bounded(kind, data, bad, estimator):
    clean = model_of_kind(kind, data).fit("reml")
    for shift in (1e3, 1e9):
        fit = model_of_kind(kind, data.assign(y=data["y"] + shift * bad)).fit(estimator)
        assert fit.converged and (np.abs(fit.fe_params - clean.fe_params) < 3 * clean.bse_fe).all()
        assert np.diag(fit.marginal_cov(3)).mean() < 5 * np.diag(clean.marginal_cov(3)).mean()


@pytest.mark.parametrize("estimator", ROBUST)
@pytest.mark.parametrize("kind", KINDS)
def test_bad_cells_move_nothing_far(kind, estimator):
    data = layered(n_groups=40)
    assert_bounded(kind, data, np.random.default_rng(1).permutation(len(data)) < 0.15 * len(data), estimator)


@pytest.mark.parametrize("estimator", ROBUST)
@pytest.mark.parametrize(("kind", "factor"), [("crossed", "g"), ("crossed", "i"), ("two blocks", "g"), ("ar1", "g")])
def test_bad_levels_move_nothing_far(kind, factor, estimator):
    data = layered(n_groups=40)
    assert_bounded(kind, data, data[factor] >= 0.9 * data[factor].nunique(), estimator)


@pytest.mark.parametrize("estimator", ["composite-tau", "composite-s", "composite-mm", "tau", "s", "mm", "reweighted"])
@pytest.mark.parametrize("shift", [30, 1e6])
def test_a_bad_group_that_holds_most_rows_moves_nothing(estimator, shift):
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(40), [150] + [3] * 39)
    data = pd.DataFrame({"g": g, "x": rng.normal(size=len(g))})
    data["y"] = data["x"] + rng.normal(size=40)[g] + rng.normal(size=len(g)) + shift * (g == 0) * (1 - data["x"])
    fit, rest = ctau.mixedlm("y ~ x + (1 | g)", data).fit(estimator), ctau.mixedlm("y ~ x + (1 | g)", data[g > 0])
    assert (np.abs(fit.fe_params - rest.fit("reml").fe_params) < 2 * rest.fit("reml").bse_fe).all() and fit.scale < 2


def test_an_unstructured_test_at_each_visit_is_the_two_sample_t_test():
    data = layered(missing=0)
    fit = ctau.mixedlm("y ~ 0 + C(t) + C(t):arm", data, groups="pupil", time="t", correlation="unstructured").fit(
        "reml"
    )
    for t, part in data.groupby("t"):
        expected, name = stats.ttest_ind(*(part["y"][part["arm"] == arm] for arm in (1, 0))), f"C(t)[{t}]:arm"
        assert_allclose([fit.tvalues[name], fit.pvalues[name], fit.df_fe[name]], [*expected[:2], len(part) - 2], 1e-4)


def test_statsmodels_one_constant_group_means_crossed_factors():
    data = spoilt().assign(one=1)
    components = {"g": "0 + C(g)", "i": "0 + C(i)"}
    for estimator in (*ROBUST, "reml"):
        idiom = ctau.mixedlm(MEAN, data, groups="one", vc_formula=components).fit(estimator)
        assert_same_fit(idiom, ctau.mixedlm(MEAN + " + (1 | g) + (1 | i)", data).fit(estimator), 1e-5)


def test_smdm_takes_several_nested_blocks():
    data = layered(n_groups=60)
    reml = model_of_kind("two blocks", data).fit("reml")
    data.loc[::41, "y"] += 50
    fit = model_of_kind("two blocks", data).fit("smdm")
    assert fit.converged and (np.abs(fit.fe_params - reml.fe_params) < 2 * reml.bse_fe).all()
    assert_allclose(np.diag(fit.varcorr["g"]), np.diag(reml.varcorr["g"]), rtol=0.6)
    assert fit.ranef["g:k"].shape == (180, 2) and variances_of(fit).iloc[-1] < 2 * reml.scale


@pytest.mark.parametrize("kind", ["crossed", "ar1", "unequal"])
@pytest.mark.parametrize("estimator", ["smdm", "s", "tau", "mm"])
def test_an_estimator_that_cannot_apply_names_the_alternative(kind, estimator):
    with pytest.raises(OptionError, match="'composite-tau' or 'reweighted'"):
        model_of_kind(kind).fit(estimator)


def test_what_needs_independent_groups_is_refused_for_crossed_factors():
    model = model_of_kind("crossed")
    for cov_type in ("adjusted", "sandwich", "steady"):
        with pytest.raises(OptionError, match="cov_type='model'"):
            model.fit(cov_type=cov_type)
    with pytest.raises(OptionError, match="'parametric'"):
        model.fit().bootstrap(5, "cluster")
    with pytest.raises(OptionError, match="Name the series"):
        model_of_kind("crossed", time="t", correlation="ar1")


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"formula": MEAN + " + (1 | g) + (1 | i) + (1 | twin)"}, IdentifiabilityError, "'i Var', 'twin Var'"),
        ({"formula": MEAN + " + (1 | g) + (1 | row)"}, (DataError, IdentifiabilityError), "row"),
        ({"formula": MEAN + " + C(i) + (1 | g) + (1 | i)"}, IdentifiabilityError, "'i'"),
        (KINDS["unstructured"] | {"re_formula": "1"}, IdentifiabilityError, "already holds"),
        (KINDS["unstructured"] | {"scale_formula": "~C(t)"}, IdentifiabilityError, "already holds"),
        (KINDS["ar1"] | {"time": None}, OptionError, "needs time="),
        (KINDS["ar1"] | {"time": "label"}, DataError, "'V10' before 'V2'"),
        (KINDS["ar1"] | {"correlation": "arma"}, OptionError, "'ar1', .*'unstructured'"),
        *((KINDS["unequal"] | {"weights": name}, DataError, "weights") for name in ("zero", "negative", "infinite")),
    ],
)
def test_a_model_that_cannot_be_fitted_is_refused_by_name(changes, error, message):
    data = layered().assign(twin=lambda d: -d["i"], row=lambda d: d.index, label=lambda d: "V" + d["t"].astype(str))
    for name, value in (("zero", 0), ("negative", -1), ("infinite", np.inf)):
        data[name] = data["w"].mask(data.index == 5, value)
    with pytest.raises(error, match=message):
        ctau.mixedlm(data=data, **changes)


@pytest.mark.parametrize("estimator", ["reml", *ROBUST])
def test_a_visit_whose_residual_variance_is_best_at_zero_is_a_boundary(estimator):
    fits = [model_of(frame(10, seed=seed), scale_formula="~C(visit)").fit(estimator) for seed in (*range(12), 31)]
    assert all(fit.converged and np.isfinite(fit.bse_fe).all() for fit in fits)
    assert any("next to no residual variance" in " ".join(fit.summary().extra_txt) for fit in fits)
