"""Random effects, residuals, weights and outliers against dense formulas."""

import numpy as np
import pandas as pd
import pytest
from helpers import covariance_matrix, frame, model_of
from numpy.testing import assert_allclose
from scipy import stats

from robustlmm_py.estimators import ESTIMATORS


@pytest.fixture(scope="module")
def planted():
    data = frame(60, 6).sample(frac=1, random_state=0).rename(index=lambda label: f"r{label}")
    data.loc["r8", "y"] += 1e4
    data.loc[data["g"] == 30, "y"] += 25
    return data, model_of(data, time="visit").fit()


def blup(fit, rows):
    z = np.column_stack([np.ones(len(rows)), rows["t"]])
    sigma = z @ fit.cov_re.to_numpy() @ z.T + fit.scale * np.eye(len(z))
    return fit.cov_re.to_numpy() @ z.T @ np.linalg.solve(sigma, rows["y"] - fit.predict(rows))


def test_effects_are_the_blups_of_the_cells_that_fit(planted):
    data, fit = planted
    for group in (0, 1, 2, 30):
        assert_allclose(fit.random_effects[group], blup(fit, data[data["g"] == group].drop("r8", errors="ignore")))
    assert list(fit.random_effects[0].index) == ["g", "t"] and fit.resid["r8"] == pytest.approx(1e4, abs=5)
    effects = pd.DataFrame(fit.random_effects).T.loc[data["g"]].to_numpy()
    assert_allclose(fit.fittedvalues, fit.predict() + effects[:, 0] + effects[:, 1] * data["t"])
    assert fit.resid.index.equals(data.index)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_with_no_outliers_effects_are_close_to_the_usual_ones(estimator):
    model = model_of(frame(200, missing=0.2))
    fit = model.fit(estimator)
    ours, usual = (pd.DataFrame(each.random_effects).T for each in (fit, model.fit("reml")))
    assert (ours.corrwith(usual) > 0.95).all() and fit.weights.between(0, 1).all()


def test_outliers_carry_the_users_labels(planted):
    data, fit = planted
    outliers = fit.outliers()
    assert outliers.cells.loc["r8", ["group", "time", "marginal", "conditional"]].tolist() == [1, 2, True, True]
    assert set(data.index[data["g"] == 30]) < set(outliers.cells.index) and len(outliers.cells) < 10
    assert {1, 30} <= set(outliers.rows["group"]) and len(outliers.rows) <= 3
    assert ((outliers.couples[["first", "second"]] == "r8").sum().sum(), fit.weights["r8"]) == (5, 0)
    assert fit.weights.drop("r8")[data["g"] == 1].max() <= 0.8 < fit.weights.median()


def test_distances_are_mahalanobis_distances(planted):
    data, fit = planted
    outliers, rows = fit.outliers(0.6), data[data["g"] == 4]
    r, sigma = (rows["y"] - fit.predict(rows)).to_numpy(), covariance_matrix(fit, 4)
    precision, cells = np.linalg.inv(sigma), outliers.all_cells.loc[rows.index]
    assert_allclose(cells["distance"], r**2 / np.diag(sigma))
    assert_allclose(cells["pvalue"], stats.chi2.sf(cells["distance"], 1))
    assert_allclose(cells["conditional_resid"], precision @ r / np.sqrt(np.diag(precision)))
    assert_allclose(
        outliers.all_rows.loc[4, ["distance", "pvalue"]].astype(float),
        [r @ precision @ r, stats.chi2.sf(r @ precision @ r, 6)],
    )
    couple = outliers.couples.query("group == 4").iloc[0]
    pair = rows.index.get_indexer(couple[["first", "second"]])
    assert couple["distance"] == pytest.approx(r[pair] @ np.linalg.solve(sigma[np.ix_(pair, pair)], r[pair]))
    assert couple["pvalue"] == pytest.approx(stats.chi2.sf(couple["distance"], 2))


def test_a_value_ordinary_for_the_population_and_wrong_for_its_subject():
    data = frame(60, 6)
    data["y"] += 10 * np.random.default_rng(1).normal(size=60)[data["g"]]
    row = data.loc[data["visit"] == 2, "y"].idxmax()
    data.loc[row, "y"] = data["y"].median()
    cells = model_of(data).fit().outliers().cells
    assert cells.loc[row, "conditional"] and not cells.loc[row, "marginal"]
    assert list(cells.index[cells["conditional"] & (cells["group"] == data.loc[row, "g"])]) == [row]


def test_clean_data_raise_about_one_flag_in_a_thousand():
    assert model_of(frame(3000)).fit().outliers().summary()["percent"].max() <= 0.4


def test_single_row_groups_are_counted_and_diagnosed():
    data = frame()
    data = data[(data["g"] > 2) | (data["visit"] == 0)].copy()
    data.loc[5, "y"] += 100
    fit = model_of(data).fit()
    assert "3 single-row groups" in str(fit.summary()) and (fit.n_groups, fit.df_resid) == (40, 36)
    assert fit.weights[[0, 5]].tolist() == [1, 0] and 5 in fit.outliers().cells.index
    assert_allclose(fit.random_effects[0], blup(fit, data.loc[[0]]))
    assert_allclose(fit.random_effects[1], 0)


def test_a_residual_variance_of_zero_does_not_flag_every_cell():
    rng, data = np.random.default_rng(1), frame(20)
    curves = rng.normal(size=(20, 3)) * [9, 6, 3] @ np.vander(np.arange(5), 3, increasing=True).T
    data["y"] = curves.ravel() + 0.3 * rng.normal(size=100)
    model = model_of(data, formula="y ~ t", re_formula="~t + I(t**2)")
    fit = model.fit()
    assert fit.converged and "'Residual Var' is estimated as zero" in " ".join(str(fit.summary()).split())
    assert np.isfinite(fit.bse_fe).all() and len(fit.outliers().cells) < 10
    assert model.fit("reweighted").scale == pytest.approx(0.09, rel=0.3)
