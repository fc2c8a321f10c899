"""The objective against a slow, literal version of its definition."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_fit, covariance_matrix, frame, model_of
from scipy.optimize import brentq

from robustlmm_py import Optimal, ctau
from robustlmm_py.design import couples as couples_module
from robustlmm_py.design.couples import couples_of
from robustlmm_py.exceptions import ConvergenceWarning


def rho(u, c=1.0):
    v = np.asarray(u) / c**2
    middle = (0.002 * v**4 - 0.052 * v**3 + 0.432 * v**2 - 0.972 * v + 1.792) / 3.25
    return np.where(v <= 4, v / 6.5, np.where(v <= 9, middle, 1))


def m_scale(values, weights):
    return np.exp(brentq(lambda s: np.average(rho(values / np.exp(s)), weights=weights) - 0.5, -20, 20, xtol=1e-13))


def all_couples(fit, data):
    rows = []
    for group, part in data.assign(r=data["y"] - fit.predict()).groupby("g"):
        sigma = covariance_matrix(fit, group) / fit.scale
        for pair in map(list, combinations(range(len(part)), 2)):
            block, r = sigma[np.ix_(pair, pair)], part["r"].to_numpy()[pair]
            stratum = tuple(part["visit"].to_numpy()[pair])
            rows.append(
                (
                    stratum,
                    1 / (len(part) - 1) / (len(part) + len(data) / data["g"].nunique()),
                    r @ np.linalg.solve(block, r),
                    np.linalg.det(block) ** 0.5,
                )
            )
    return pd.DataFrame(rows, columns=["stratum", "w", "distance", "size"])


@pytest.mark.parametrize("options", [{}, {"missing": 0.25}, {"missing": 0.25, "irregular": True}], ids=str)
def test_t_and_eta_are_as_defined(options):
    data = frame(60, 4, **options)
    data.loc[::17, "y"] += 12
    fit = model_of(data, time="visit").fit(tol=1e-9)
    couples, total = all_couples(fit, data), 0
    for _, part in couples.groupby("stratum"):
        scale = m_scale(part["distance"], part["w"])
        tau = scale * np.average(rho(part["distance"] / scale, 2.7**0.5), weights=part["w"])
        mass = part["w"].sum() / couples.groupby("stratum")["w"].sum().mean()
        total += mass * np.exp(np.average(np.log(part["size"]), weights=part["w"])) * tau
    assert fit.objective == pytest.approx(total, rel=1e-7)
    assert fit.scale == pytest.approx(m_scale(couples["distance"], couples["w"]) / 0.482312, rel=1e-5)


def test_classical_s_reports_the_plain_scale():
    data = frame()
    fit = model_of(data).fit("s", rho=Optimal())
    sigma, r = covariance_matrix(fit, 0), (data["y"] - fit.predict()).to_numpy().reshape(-1, 5)
    distances = np.einsum("ia,ab,ib->i", r, np.linalg.inv(sigma / np.linalg.det(sigma) ** 0.2), r)
    assert fit.objective == pytest.approx(m_scale(distances, None), rel=1e-7)


@pytest.mark.parametrize("estimator", ["composite-tau", "s", "reweighted", "ml"])
def test_three_ways_to_give_the_same_matrices(estimator):
    # varcov allows an indefinite G, so they agree where the minimum is inside, as it is with groups enough.
    data, t = frame(200, missing=0.2), np.arange(5.0)
    by_formula = model_of(data, time="visit")
    varcov = {"a": np.ones((5, 5)), "b": np.add.outer(t, t), "c": np.outer(t, t)}
    by_matrices = model_of(data, re_formula=None, time="visit", varcov=varcov)
    by_arrays = ctau.RobustMixedLM(data["y"], by_formula.exog, data["g"], by_formula.exog_re, time=data["visit"])
    # The reweighted estimator's correction is set at an iterate that has converged only roughly.
    tolerance = 1e-4 if estimator == "reweighted" else 1e-6
    for other in (by_matrices, by_arrays):
        for one, two in zip(
            by_formula.variance_components(3).values(), other.variance_components(3).values(), strict=True
        ):
            pd.testing.assert_frame_equal(one, two)
        assert_same_fit(by_formula.fit(estimator, tol=1e-9), other.fit(estimator, tol=1e-9), tolerance)


@pytest.mark.parametrize(
    ("options", "changes", "count"),
    [
        ({}, {}, 10),
        ({}, {"re_formula": "1"}, 1),
        ({}, {"re_formula": "1", "time": "visit"}, 10),
        ({"irregular": True}, {}, 1),
        ({"n_groups": 9}, {}, 1),
    ],
)
def test_number_of_strata(options, changes, count):
    assert couples_of(model_of(frame(**options), **changes)._problem.design, 30, 0).strata.count == count


def test_chunks_and_stretches_do_not_change_the_fit(monkeypatch):
    data = frame(80, missing=0.3)
    whole = model_of(data).fit()
    monkeypatch.setattr(couples_module, "_CHUNK", 37)
    monkeypatch.setattr(couples_module, "_STRETCH_ROWS", 50)
    monkeypatch.setattr(couples_module, "_STORED_ENTRIES", 0)
    assert_same_fit(whole, model_of(data).fit())


def test_a_fit_that_stops_early_says_so():
    with pytest.warns(ConvergenceWarning, match="limit of 1 iterations"):
        fit = model_of(frame()).fit(maxiter=1)
    assert not fit.converged and fit.convergence.step > 1e-6
    assert "did not converge" in str(fit.summary()) and "NOT converged" in repr(fit)


def test_start_params_lead_back_to_the_same_fit_at_once():
    model = model_of(frame())
    fit = model.fit()
    for start in (fit, fit.params, fit.params[::-1], fit.params.to_numpy()):
        again = model.fit(start_params=start)
        assert again.convergence.iterations == 1
        assert_same_fit(fit, again)
