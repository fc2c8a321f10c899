"""Equivariance, row order and breakdown."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_fit, frame, model_of
from numpy.testing import assert_allclose

from robustlmm_py import ctau, datasets
from robustlmm_py.estimators import ESTIMATORS

ROBUST = ["adaptive", "composite-tau", "reweighted"]


@pytest.fixture(scope="module")
def data():
    data = frame(50, missing=0.15, irregular=True)
    data.loc[::31, "y"] += 14
    return data


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_the_three_equivariances(data, estimator):
    x, z = model_of(data).exog, model_of(data).exog_re
    rng = np.random.default_rng(1)
    delta, mixing = rng.normal(size=5) * 30, rng.normal(size=(5, 5))

    def fit(y, x):
        return ctau.RobustMixedLM(y, x, data["g"], z).fit(estimator, tol=1e-8)

    base = fit(data["y"], x)
    for other, beta, covariance, scale in (
        (fit(data["y"] + x @ delta, x), base.fe_params + delta, np.eye(5), 1),
        (fit(data["y"], x @ mixing), np.linalg.solve(mixing, base.fe_params), np.linalg.inv(mixing), 1),
        (fit(-7 * data["y"], x), -7 * base.fe_params, 7 * np.eye(5), 49),
    ):
        assert_allclose(other.fe_params, beta, rtol=1e-5, atol=1e-6)
        assert_allclose(other.params[5:], base.params[5:], rtol=1e-5, atol=1e-7)
        assert_allclose(
            other.bse_fe**2, np.diag(covariance @ base.cov_params().to_numpy()[:5, :5] @ covariance.T), rtol=1e-4
        )
        assert other.scale == pytest.approx(scale * base.scale, rel=1e-5)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_any_row_order_and_any_labels_give_the_same_fit(data, estimator):
    shuffled = data.sample(frac=1, random_state=0).assign(g=lambda d: (d["g"] * 7 % 50).astype(str))
    one, other = model_of(data).fit(estimator), model_of(shuffled).fit(estimator)
    assert_same_fit(one, other, 1e-12)
    pd.testing.assert_series_equal(one.weights, other.weights.sort_index(), check_index_type=False)
    pd.testing.assert_series_equal(one.resid, other.resid.sort_index(), check_index_type=False)


@pytest.mark.parametrize("estimator", ROBUST)
@pytest.mark.parametrize("kind", ["40% of groups", "20% of cells"])
@pytest.mark.parametrize("seed", range(3))
def test_breakdown(estimator, kind, seed):
    data, rng = frame(120, seed=seed), np.random.default_rng(seed)
    if kind == "40% of groups":
        # In each level of f: no method can tell which half of a level is the bad one.
        bad = np.column_stack([rng.permutation(40) < 16 for _ in range(3)]).ravel()[data["g"]]
    else:
        bad = np.column_stack([rng.permutation(120) < 24 for _ in range(5)]).ravel()
    clean = model_of(data).fit(estimator)
    near, far = (model_of(data.assign(y=data["y"] + bad * size)).fit(estimator, tol=1e-9) for size in (1e3, 1e9))
    assert_same_fit(near, far, 1e-6)
    assert (np.abs(far.fe_params - clean.fe_params) < 4 * clean.bse_fe).all()
    assert (far.bse_fe < 3 * clean.bse_fe).all() and far.scale < 10 * clean.scale


def test_classical_s_breaks_down_under_the_same_cells():
    data, rng = frame(100), np.random.default_rng(0)
    data["y"] += 1e6 * (rng.random(len(data)) < 0.2)
    assert model_of(data).fit("s").to_frame()["estimate"].abs().max() > 1e4


@pytest.mark.parametrize("estimator", ROBUST)
def test_one_stratum_full_of_outliers_does_not_break_the_fit(estimator):
    data = frame(20, 12)
    clean = model_of(data).fit(estimator)
    fit = model_of(data.assign(y=data["y"] + 1e9 * (data["visit"] == 4))).fit(estimator)
    assert (np.abs(fit.fe_params - clean.fe_params) < 2 * clean.bse_fe).all() and fit.scale < 3 * clean.scale
    assert estimator in ("adaptive", "reweighted") or "share one scale" in " ".join(str(fit.summary()).split())


@pytest.mark.parametrize("estimator", ROBUST)
def test_one_wild_value_of_the_random_slopes_column(estimator):
    data = datasets.load("sleepstudy").astype({"Days": float})
    clean = ctau.mixedlm("Reaction ~ Days + (Days | Subject)", data).fit(estimator)
    data.loc[17, "Days"] = 1e12
    fit = ctau.mixedlm("Reaction ~ Days + (Days | Subject)", data).fit(estimator)
    assert fit.converged and (np.abs(fit.fe_params - clean.fe_params) < clean.bse_fe).all()


@pytest.mark.parametrize("wild", [1e5, 1e8, 1e12])
def test_the_fate_of_that_value_does_not_rest_on_rounding(wild):
    data = datasets.load("sleepstudy").astype({"Days": float})
    without = ctau.mixedlm("Reaction ~ Days + (Days | Subject)", data.drop(17)).fit("adaptive")
    data.loc[17, "Days"] = wild
    for seed in range(6):
        shaken = data.assign(Reaction=data["Reaction"] * (1 + 1e-15 * np.random.default_rng(seed).normal(size=180)))
        fit = ctau.mixedlm("Reaction ~ Days + (Days | Subject)", shaken).fit("adaptive")
        assert fit.converged and fit.weights[17] == 0
        assert (np.abs(fit.fe_params - without.fe_params) < 0.05 * without.bse_fe).all()


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_every_estimator_is_consistent_on_unbalanced_data(estimator):
    fit = model_of(frame(1000, 14, missing=0.25), vc_formula={"k": "0 + C(k)"}).fit(estimator)
    assert (np.abs(fit.fe_params - [1, 1, 2, 1, 1]) < 3.5 * fit.bse_fe).all()
    assert_allclose([*np.diag(fit.cov_re), fit.vcomp["k"], fit.scale], [2.25, 0.49, 0.49, 1], rtol=0.25)


def test_fit_changes_neither_the_model_nor_the_data(data):
    before = data.copy(deep=True)
    model = model_of(data)
    state, cached = dict(vars(model)), set(model._problem.design.cache)
    first = model.fit()
    model.fit("reweighted", max_partners=2).outliers().summary()
    assert_same_fit(first, model.fit(), 0)
    assert vars(model).keys() == state.keys() and set(model._problem.design.cache) == cached
    pd.testing.assert_frame_equal(data, before)


def test_a_fit_does_not_follow_later_changes_to_the_data():
    data = frame()
    fit, expected = model_of(data).fit(), model_of(frame()).fit()
    data.loc[:, ["y", "x", "t"]] = 0.0
    data.index.name = "changed"
    assert_allclose(fit.resid, expected.resid)
    assert_allclose(fit.predict(frame()), expected.predict())
