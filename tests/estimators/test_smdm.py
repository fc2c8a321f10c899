"""SMDM against stored fits by R's robustlmm, and against REML."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_fit, frame, model_of, reference_cases, reference_model
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from robustlmm_py._progress import silent
from robustlmm_py.estimators import estimate
from robustlmm_py.estimators.base import Start
from robustlmm_py.estimators.options import check_options
from robustlmm_py.estimators.smdm import factors, fit_smdm
from robustlmm_py.estimators.smdm.huber import Huber, huber
from robustlmm_py.estimators.smdm.system import System
from robustlmm_py.exceptions import BoundaryWarning, ConvergenceWarning

CASES = reference_cases("smdm.json")


@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case['data']} {case['fit']['tuning']}")
def test_robustlmm_finds_the_same(case):
    fit, theirs = reference_model(case).fit(**case["fit"]), case["robustlmm"]
    errors = pd.Series(theirs["se"])[fit.fe_params.index]
    assert (
        fit.converged and ((fit.fe_params - pd.Series(theirs["fe_params"])[errors.index]).abs() < 0.01 * errors).all()
    )
    assert_allclose(fit.bse_fe, errors, rtol=0.01)
    assert_allclose(fit.cov_re, theirs["cov_re"], rtol=0.01)
    assert_allclose([*fit.vcomp, fit.scale], [*theirs.get("vcomp", {}).values(), theirs["scale"]], rtol=0.01)


@pytest.mark.parametrize(
    ("size", "constants"),
    [(1, (0.817698, 0.703352, 0.756965)), (2, (0.923297, 0.876539, 0.970951)), (3, (0.898338, 0.836918, 0.972894))],
)
def test_constants(size, constants):
    assert_allclose([huber(size).slope, huber(size).square, huber(size).kappa], constants, atol=2e-6)


def test_the_bound_of_large_blocks_is_computed():
    assert huber(8).bound == pytest.approx(7.143, abs=2e-3)


@pytest.mark.parametrize("method", ["DASvar", "DAStau"])
@pytest.mark.parametrize("changes", [{}, {"re_formula": "1"}, {"vc_formula": {"k": "0 + C(k)"}}], ids=str)
def test_with_the_identity_for_psi_it_is_reml(method, changes):
    reml = estimate(model_of(frame(50, 6, missing=0.2), **changes)._problem.design, check_options("reml", tol=1e-9))
    elsewhere = Start(reml.solution.beta + 0.3, reml.solution.gamma * 2.5, given=True)
    options = check_options("smdm", tuning=method, tol=1e-7)
    found = fit_smdm(reml.design, reml.space, elsewhere, options, silent, lambda size: Huber(size, np.inf))
    assert found.convergence.converged
    for name in ("beta", "gamma", "eta"):
        assert_allclose(getattr(found, name), getattr(reml.solution, name), rtol=1e-4, atol=1e-6)
    assert_allclose(
        found.evidence.model().beta_covariance, reml.solution.evidence.model().beta_covariance, rtol=1e-4, atol=1e-6
    )


def test_blocks_plus_rank_k_equal_the_full_matrices():
    design = model_of(frame(9, 6, missing=0.2), vc_formula={"k": "0 + C(k)"})._problem.design
    system = System(design, huber)
    (batch,), (c,) = system.batches, system.loadings([np.array([[1.3, 0], [0.4, 0.6]]), np.array([[0.8]])])
    found = system.linearise([c])
    x, c = batch.x[batch.mask], block_diag(*(block[keep] for block, keep in zip(c, batch.mask, strict=True)))
    both, noise = np.hstack([x, c]), huber(1).variance
    inverse = np.linalg.inv(both.T @ both + np.diag(np.arange(41) >= 5))
    h, j, n = both @ inverse @ both.T, both @ inverse[:, 5:], inverse[5:, 5:]
    v = np.tile([huber(2).variance] * 2 + [noise] * 2, 9)
    assert_allclose(found.leverages[0].ravel(), np.diag(h))
    assert_allclose(found.others[0].ravel(), noise * ((h**2).sum(axis=1) - np.diag(h) ** 2) + j**2 @ v)
    added = noise * j.T @ j + n * v @ n
    assert_allclose(found.others[1][0], added[:2, :2] - v[0] * n[:2, :2] @ n[:2, :2])
    assert found.others[2][0].item() == pytest.approx(added[2, 2] - noise * n[2, 2] ** 2)
    assert_allclose(
        found.covariance,
        inverse[:5] @ block_diag(np.zeros((5, 5)), np.diag(v)) @ inverse[:, :5]
        + noise * inverse[:5] @ both.T @ both @ inverse[:, :5],
    )


def test_clustering_the_quadratures_inputs_changes_little(monkeypatch):
    model = model_of(frame(120, irregular=True, missing=0.2))
    monkeypatch.setattr(factors, "MOST_DISTINCT", {1: 10_000, 2: 10_000})
    exact = model.fit("smdm")
    monkeypatch.setattr(factors, "MOST_DISTINCT", {1: 60, 2: 20})
    assert_same_fit(exact, model.fit("smdm"), 1e-3)


def test_letting_slow_groups_catch_up_saves_steps_and_changes_nothing(monkeypatch):
    data, rng = frame(600, missing=0.2), np.random.default_rng(0)
    model, steps, refit = model_of(data.assign(y=data["y"] + 15 * (rng.random(len(data)) < 0.1))), [], System.refit
    monkeypatch.setattr(System, "refit", lambda *args: steps.append(1) or refit(*args))
    quick, quick_steps = model.fit("smdm", tuning="DASvar"), len(steps)
    monkeypatch.setattr(System, "catch_up", lambda self, loadings, before, last, sigma: last)
    assert_same_fit(quick, model.fit("smdm", tuning="DASvar"), 1e-5)
    assert quick_steps < len(steps) - quick_steps


def test_a_block_of_three_uses_dasvar_whatever_the_column_order():
    data = frame(60, 8)
    data["y"] += data["x"] * np.random.default_rng(0).normal(size=60)[data["g"]]
    one, other = (model_of(data, re_formula=terms).fit("smdm") for terms in ("~t + x", "~x + t"))
    assert "DASvar was used" in str(one.summary())
    assert_allclose(one.cov_re, other.cov_re.loc[one.cov_re.index, one.cov_re.index], atol=1e-5)


def test_singular_fits_and_unmet_equations_are_reported():
    with pytest.warns(BoundaryWarning, match="'batch Var' is estimated as zero"):
        reference_model(CASES[4]).fit("smdm")
    with pytest.warns(ConvergenceWarning, match="equations were not met"):
        assert not reference_model(CASES[0]).fit("smdm", maxiter=2).converged


def test_its_own_weights_and_effects():
    data = frame()
    data.loc[7, "y"] += 30
    data.loc[data["g"] == 20, "y"] += 15
    fit = model_of(data).fit("smdm")
    assert fit.weights.idxmin() == 7 and pd.DataFrame(fit.random_effects_weights).min().idxmin() == 20
    size = fit.resid.abs() / fit.scale**0.5
    assert_allclose(fit.weights[size > 3], 1.345 / size[size > 3], rtol=1e-4)
    assert_allclose(fit.model.exog.T @ (fit.weights * fit.resid), 0, atol=1e-4)
    assert_allclose(fit.predict(data, conditional=True), fit.fittedvalues)
