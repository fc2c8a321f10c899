"""The blocked algebra against the same formulas on one dense matrix."""

import numpy as np
import pytest
from helpers import KINDS, layered, literal_covariance, model_of_kind, numerical_derivative, variances_of
from numpy.testing import assert_allclose

from robustlmm_py.gaussian import Gaussian


def restricted_loglik(sigma, x, y):
    inverse = np.linalg.inv(sigma)
    precision = x.T @ inverse @ x
    r = y - x @ np.linalg.solve(precision, x.T @ inverse @ y)
    logdets = np.linalg.slogdet(sigma)[1] + np.linalg.slogdet(precision)[1]
    return -(logdets + r @ inverse @ r + (len(y) - x.shape[1]) * np.log(2 * np.pi)) / 2


@pytest.mark.parametrize("kind", KINDS)
def test_reml_its_errors_and_its_df(kind):
    data = layered()
    fit = model_of_kind(kind, data).fit("reml", tol=1e-9)
    x, y, variances = fit.model.exog, data["y"].to_numpy(), variances_of(fit)

    def sigma(at):
        return literal_covariance(kind, data, variances * 0 + at)

    def covariance(at):
        return np.linalg.inv(x.T @ np.linalg.solve(sigma(at), x))

    at = variances.to_numpy()
    assert fit.llf == pytest.approx(restricted_loglik(sigma(at), x, y), abs=1e-7)
    gradient = numerical_derivative(lambda params: restricted_loglik(sigma(params), x, y), at)
    # A singular block lies on the boundary, where the gradient need not vanish.
    assert_allclose(gradient[3:] if kind == "crossed" else gradient, 0, atol=1e-3)
    assert_allclose(fit.cov_params().iloc[:4, :4], covariance(at), rtol=1e-6, atol=1e-10)
    inverse = np.linalg.inv(sigma(at))
    projected = (inverse - inverse @ x @ covariance(at) @ x.T @ inverse) @ numerical_derivative(sigma, at).transpose(
        2, 0, 1
    )
    information = np.einsum("jab,lba->jl", projected, projected) / 2
    slopes = numerical_derivative(lambda params: np.diag(covariance(params)), at)
    df = 2 * np.diag(covariance(at)) ** 2 / np.diag(slopes @ np.linalg.solve(information, slopes.T))
    # With crossed factors, the information between scale_formula's parameters ignores the smaller factors.
    assert_allclose(fit.df_fe, df, rtol=0.01 if kind == "crossed, unequal" else 1e-3)
    group = data[data[fit._fit.problem.names.groups] == 3].index
    assert_allclose(fit.marginal_cov(3).loc[group, group], sigma(at)[np.ix_(group, group)], atol=1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_each_cell_given_the_rows_kept(kind):
    data = layered()
    fit = model_of_kind(kind, data).fit("reml")
    design, (_, gamma, eta) = fit._fit.design, fit._fit.scaled
    dense = literal_covariance(kind, data, variances_of(fit))[np.ix_(design.order, design.order)] / eta
    rng = np.random.default_rng(0)
    keep, r = rng.random(len(data)) > 0.2, rng.normal(size=len(data))
    sigma = Gaussian(design, keep).at(gamma)
    given = sigma.conditional(r)
    assert sigma.logdet == pytest.approx(np.linalg.slogdet(dense[np.ix_(keep, keep)])[1])
    for row in range(0, len(data), 9):
        rest = keep & (np.arange(len(data)) != row)
        gains = np.linalg.solve(dense[np.ix_(rest, rest)], dense[rest, row])
        variance = dense[row, row] - gains @ dense[rest, row]
        assert given.variance[row] == pytest.approx(variance, rel=1e-7)
        assert given.residual[row] == pytest.approx((r[row] - gains @ r[rest]) / variance**0.5, rel=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_sums_over_rows_that_take_a_short_cut_are_the_plain_sums(kind):
    design = model_of_kind(kind, layered())._problem.design
    rng = np.random.default_rng(0)
    keep = rng.random(len(design.y)) > 0.2
    gaussian = Gaussian(design, keep)
    gamma = design.structure.with_ratios(0.7)
    sigma = gaussian.at(gamma)
    solved = sigma.solve(np.column_stack([design.x, design.y]))
    assert_allclose(sigma.gram_slopes, np.einsum("na,njb->jab", solved, sigma.derivative_products(solved)), atol=1e-7)
    gradient = numerical_derivative(lambda params: keep @ gaussian.at(params).log_precisions, gamma)
    assert_allclose(sigma.log_precision_gradient(), gradient, rtol=1e-4, atol=1e-5)
