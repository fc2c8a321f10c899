"""Influence, R-squared and information criteria against lme4 and performance, and one step against refits."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import TRIALS, frame, layered, model_of, model_of_kind, trial_cases, trial_model
from numpy.testing import assert_allclose

from robustlmm_py import ctau
from robustlmm_py.diagnostics import influence
from robustlmm_py.exceptions import OptionError


@pytest.mark.parametrize("name", trial_cases("influence"))
def test_they_are_those_of_r(name):
    case = TRIALS[name]
    fit = trial_model(name).fit("reml")
    assert_allclose([fit.aic, fit.bic], [case["aic"], case["bic"]], atol=0.002)
    assert_allclose(fit.r2(), [case["r2_marginal"], case["r2_conditional"]], atol=1e-4)
    found = fit.influence()
    expected = pd.DataFrame(case["change"]).T.loc[found.change.index.astype(str), found.change.columns]
    assert found.exact and not found.notes
    assert_allclose(found.dfbetas, expected / fit.bse_fe, atol=1e-3)
    covariance = fit.cov_params().iloc[: fit.k_fe, : fit.k_fe]
    expected = expected.to_numpy()
    assert_allclose(found.cooks, np.diag(expected @ np.linalg.inv(covariance) @ expected.T) / fit.k_fe, atol=1e-3)


@pytest.mark.parametrize("estimator", ["adaptive", "composite-tau", "reweighted", "smdm"])
def test_a_robust_change_is_that_of_a_fit_without_the_level(estimator):
    data = frame(9).assign(g=lambda data: "s" + data["g"].astype(str))
    data.loc[3, "y"] += 30
    fit = model_of(data, re_formula="1", formula="y ~ x + t").fit(estimator)
    without = model_of(data[data["g"] != "s4"], re_formula="1", formula="y ~ x + t").fit(estimator)
    assert_allclose(fit.influence().change.loc["s4"], fit.fe_params - without.fe_params, atol=2e-3)


@pytest.mark.parametrize(
    ("kind", "by", "estimator"),
    [
        ("two blocks", "k", "reml"),
        ("crossed", "i", "reml"),
        ("ar1 and effects", None, "reml"),
        ("ar1 and effects", None, "adaptive"),
        ("ar1 and effects", None, "composite-tau"),
    ],
)
def test_one_step_is_near_the_refits_and_says_what_it_is(kind, by, estimator, monkeypatch):
    data = layered(n_groups=8 if by == "k" else 24)
    data.loc[5, "y"] += 25 * (estimator != "reml")
    fit = model_of_kind(kind, data).fit(estimator)
    exact = fit.influence(by)
    monkeypatch.setattr(influence, "MOST_REFITS", len(exact.cooks) - 1)
    quick = fit.influence(by)
    assert not quick.exact and "one-step" in str(quick)
    assert np.linalg.norm(quick.dfbetas - exact.dfbetas) < 0.4 * np.linalg.norm(exact.dfbetas)


@pytest.mark.parametrize("most_refits", [200, 5])
def test_a_level_that_alone_informs_a_coefficient_is_named(most_refits, monkeypatch):
    monkeypatch.setattr(influence, "MOST_REFITS", most_refits)
    data = frame(12)
    data.loc[data["g"] == 7, "f"] = "rare"
    found = model_of(data).fit("reml").influence()
    assert found.change.isna().sum().to_dict() == {name: name == "f[T.rare]" for name in found.change}
    assert "Without 7 " in found.notes[-1] and str(found).splitlines()[4].startswith("7 ")
    plt.close(found.plot())


def test_an_unknown_grouping_is_refused():
    with pytest.raises(OptionError, match="'g'"):
        model_of(frame()).fit("reml").influence("f")


def test_r2_is_unmoved_by_far_values_under_a_robust_fit():
    data = frame(60)
    clean = model_of(data).fit("reml").r2()
    data.loc[::30, "y"] += 100
    assert_allclose(model_of(data).fit("adaptive").r2(), clean, atol=0.02)


def test_r2_without_random_effects_has_one_value():
    r2 = ctau.mixedlm("y ~ x + t", frame(), groups="g", time="t", correlation="unstructured").fit("reml").r2()
    assert 0 < r2["marginal"] == pytest.approx(r2["conditional"])
