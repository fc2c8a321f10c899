"""The loss functions, the paper's conditions A1 to A6, and the consistency constants."""

import numpy as np
import pytest
from helpers import assert_same_fit, frame, model_of
from numpy.testing import assert_allclose
from scipy import stats

from robustlmm_py import Bisquare, Optimal, Rocke
from robustlmm_py.estimators.options import check_options
from robustlmm_py.estimators.scales import consistency_constant
from robustlmm_py.estimators.two_step import filter_cells, generalised_s

U = np.linspace(0, 40, 40_001)
RHOS = [
    Optimal(),
    Optimal(2.7**0.5),
    Bisquare(),
    Bisquare(3.51),
    Rocke().for_dimension(2),
    Rocke(alpha=0.1).for_dimension(12),
]


@pytest.mark.parametrize("rho", RHOS, ids=repr)
def test_conditions_a1_to_a4(rho):
    values = rho(U)
    assert values[0] == 0 and np.diff(values).min() > -1e-15 and np.diff(values).max() < 0.002
    assert values.max() == pytest.approx(1) and rho(np.array([1e200])) == pytest.approx(1)


@pytest.mark.parametrize("rho", RHOS[:5], ids=repr)
def test_condition_a5_which_a_narrow_rocke_lacks(rho):
    values = rho(U)
    assert (np.diff(values)[values[1:] < 1 - 1e-9] > 0).all()


@pytest.mark.parametrize("family", ["optimal", "bisquare"])
def test_condition_a6_and_the_order_of_the_two_functions(family):
    options = check_options(rho=family)
    loss, weight = options.second.evaluate(U[1:])
    assert (2 * loss - weight * U[1:] > 0).all() and (loss <= options.first(U[1:]) + 1e-15).all()


@pytest.mark.parametrize("rho", RHOS, ids=repr)
def test_weights_are_derivatives(rho):
    u = U[5:-5:7] + 3e-4
    weight, slope = rho.derivatives(u)
    assert_allclose(weight, rho.evaluate(u)[1])
    assert_allclose(weight, (rho(u + 1e-6) - rho(u - 1e-6)) / 2e-6, atol=1e-7)
    assert_allclose(slope, (rho.evaluate(u + 1e-6)[1] - rho.evaluate(u - 1e-6)[1]) / 2e-6, atol=1e-6)


@pytest.mark.parametrize("rho", [Optimal(), Bisquare(), Rocke()], ids=repr)
@pytest.mark.parametrize("p", [1, 2, 12, 770])
def test_consistency_constants(rho, p):
    k = consistency_constant(rho, p, 0.5)
    draws = stats.chi2(p).ppf((np.arange(20_000) + 0.5) / 20_000)
    assert rho.for_dimension(p)(draws / k).mean() == pytest.approx(0.5, abs=1e-5)


@pytest.mark.parametrize(("alpha", "efficiency"), [(0.01, 0.936), (0.1, 0.727)])
def test_the_asymptotic_efficiency_of_rockes_s_in_the_papers_design(alpha, efficiency):
    rho, squares = Rocke(alpha=alpha), stats.chi2(12).ppf((np.arange(50_000) + 0.5) / 50_000)
    u = squares / consistency_constant(rho, 12, rho.level(12, 100))
    weight, slope = rho.for_dimension(12).derivatives(u)
    assert np.mean(weight + slope * u / 6) ** 2 / np.mean(weight**2 * squares / 12) == pytest.approx(
        efficiency, abs=1e-3
    )


def test_the_default_constant():
    assert consistency_constant(Optimal(), 2, 0.5) == pytest.approx(0.482312, abs=1e-6)


def test_rho_by_name_tuning_or_instance():
    model = model_of(frame())
    assert_same_fit(model.fit(rho="bisquare", tuning=(2.66, 3.51)), model.fit(rho=Bisquare()))
    assert_same_fit(model.fit("s", tuning=0.1), model.fit("s", rho=Rocke(alpha=0.1)))


def test_the_cell_filter_drops_the_excess_and_little_else():
    column = stats.norm.ppf((np.arange(200) + 0.5) / 200)
    assert filter_cells(column).sum() >= 199
    column[:20], column[100] = 50, np.nan
    assert np.flatnonzero(~filter_cells(column)).tolist() == [*range(20), 100]


def test_generalised_s_finds_the_scatter_through_holes_and_outliers():
    rng, sigma = np.random.default_rng(0), 0.5 * np.eye(4) + 0.5
    table = rng.multivariate_normal(np.zeros(4), sigma, 4000)
    seen = rng.random(table.shape) > 0.2
    assert_allclose(generalised_s(table, seen), sigma, atol=0.08)
    table[:400] += [30, -30, 30, 0]
    found = generalised_s(table, seen)
    assert_allclose(found / found[0, 0], sigma, atol=0.1)
