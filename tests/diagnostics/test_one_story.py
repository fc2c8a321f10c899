"""Every text gives the same count and cause, and every number that a reader would quote has a second opinion."""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import frame

from robustlmm_py import ctau, datasets

pytestmark = pytest.mark.filterwarnings("ignore")


def counts_in(text):
    return set(re.findall(r"(\d+) of [\d,]+ rows (?:were|that this fit sets)", " ".join(text.split())))


@pytest.mark.parametrize("estimator", ["adaptive", "composite-tau"])
def test_the_autism_study_has_one_count_and_one_cause(estimator):
    fit = ctau.mixedlm("vsae ~ age*sicdegp + (age | childid)", datasets.load("autism")).fit(estimator)
    count = len(fit.outliers().set_aside)
    report = fit.report()
    for text in (str(fit.summary()), fit.sensitivity().text, str(fit.outliers().summary())):
        assert counts_in(text) == {str(count)}
    assert f"Of the observations, {count} (" in report.methods
    assert fit.sensitivity().cause == "dispersion" and fit.check().table.index[0] == "spread"
    assert all("dispersion" in text for text in (fit.summary().extra_txt[-1], fit.sensitivity().text, report.methods))


def with_cause(cause):
    data = frame(60, 6)
    rng = np.random.default_rng(0)
    changes = {
        None: 0,
        "values": 60 * (data.index % 40 == 5),
        "levels": 25 * data["g"].isin([0, 1, 2, 3, 4]) * data["t"],
        "skewness": 4 * np.exp(1.2 * rng.normal(size=len(data))),
    }
    return data.assign(y=data["y"] + changes[cause])


@pytest.mark.parametrize("cause", [None, "values", "levels", "skewness"])
def test_each_cause_is_named_by_the_summary_and_by_sensitivity(cause):
    fit = ctau.mixedlm("y ~ x + t + f + (t | g)", with_cause(cause)).fit("adaptive")
    last = fit.summary().extra_txt[-1]
    assert fit.sensitivity().cause == cause
    assert ("REML gives" in last) == (cause is not None)
    assert cause is None or (cause in last and cause in fit.sensitivity().text and "report" in last.lower())


def test_means_and_effects_quote_remls_own_numbers():
    data = with_cause(None)
    data["y"] += 60 * ((data.index % 12 == 0) & (data["f"] == "c"))
    model = ctau.mixedlm("y ~ x + t + f + (t | g)", data)
    fit = model.fit("adaptive")
    plain = model.fit("reml")
    assert f"{plain.marginal_means('f').table.loc['c', 'estimate']:.2f}" in fit.marginal_means("f").table.notes[-1]
    assert f"{plain.marginal_effects('f').table['estimate'].iloc[1]:.2f}" in fit.marginal_effects("f").table.notes[-1]
    clean = ctau.mixedlm("y ~ x + t + f + (t | g)", with_cause(None)).fit("adaptive")
    assert "REML" not in str(clean.marginal_means("f")) + str(clean.marginal_effects("f")) + str(clean.r2())


def test_shares_of_the_variance_quote_remls():
    data = frame(30, 6)
    data["y"] += 30 * np.where(data.index % 15 == 0, np.where(data.index % 2, 1, -1), 0)
    model = ctau.mixedlm("y ~ x + t + (1 | g)", data)
    fit = model.fit("adaptive")
    plain = model.fit("reml")
    assert f"{plain.icc()['icc'].iloc[0]:.3f} for the intraclass" in fit.icc().notes[-1]
    assert f"{plain.r2()['conditional']:.3f}" in str(fit.r2())


@pytest.mark.parametrize("estimator", ["adaptive", "reml"])
def test_a_mean_that_the_data_do_not_have_is_set_beside_the_observed_one(estimator):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.arange(600) // 6}).assign(arm=lambda rows: np.where(rows["g"] % 2, "b", "a"))
    data["cost"] = rng.gamma(2, 150, 600) * (rng.random(600) > np.where(data["arm"] == "a", 0.3, 0.6))
    fit = ctau.mixedlm("np.log(cost + 1) ~ arm + (1 | g)", data).fit(estimator)
    observed = data.groupby("arm")["cost"].mean()
    assert f"observed mean is {observed['a']:.0f} where arm is a" in " ".join(fit.marginal_effects("arm").table.notes)
    assert f"observed mean is {data['cost'].mean():.1f}" in " ".join(fit.predict(data, scale="mean").notes)
