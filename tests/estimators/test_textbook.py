"""Models of real data: REML against lme4, nlme and pbkrtest, and what the robust fits must keep."""

import numpy as np
import pandas as pd
import pytest
from helpers import TEXTBOOK, assert_same_fit, caught, textbook_data, textbook_model
from numpy.testing import assert_allclose

from robustlmm_py import ctau
from robustlmm_py.exceptions import LeverageWarning

# The rows of `lectures` are too many to keep; benchmarks/speed.py fits it.
CASES = [name for name in TEXTBOOK if name != "lectures"]


@pytest.mark.parametrize("name", CASES)
def test_reml_is_that_of_r(name):
    fit, expected = textbook_model(name).fit("reml"), TEXTBOOK[name]["reml"]
    estimate, error = (pd.Series(expected[key])[fit.fe_params.index] for key in ("estimate", "se"))
    assert fit.converged and fit.llf == pytest.approx(expected["reml_loglik"], abs=1e-4)
    assert (np.abs(fit.fe_params - estimate) < 0.01 * error).all()
    assert_allclose(fit.bse_fe, error, rtol=0.01)
    if "df" in expected:
        assert_allclose(fit.df_fe, pd.Series(expected["df"])[estimate.index], rtol=0.01)
    if "ar1" in expected:
        assert fit.residual_params["ar1"] == pytest.approx(expected["ar1"], abs=1e-3)


@pytest.mark.parametrize("estimator", ["adaptive", "composite-tau", "reweighted"])
@pytest.mark.parametrize("name", CASES)
def test_robust_fits_converge_and_report(name, estimator):
    fit = textbook_model(name).fit(estimator)
    assert fit.converged and np.isfinite(fit.bse_fe).all() and (fit.df_fe >= 1).all()
    summary = str(fit.summary())
    assert all(term in summary for term in fit.fe_params.index)
    assert fit.wald_test_terms().table["pvalue"].notna().all() and fit.anova()["pvalue"].notna().all()


def set_aside(name):
    return textbook_model(name).fit("reweighted").weights == 0


def test_reweighted_keeps_honest_rows():
    assert not set_aside("oats")[textbook_data("oats")["B"] == "I"].any()
    assert set_aside("phosphate").mean() < 0.03 and set_aside("hedonic").mean() < 0.1


def test_reweighted_does_not_depend_on_how_a_square_is_written():
    plain, centred = (
        textbook_model("phosphate", formula=f"y ~ hour + I({square}) + group + (hour | id)").fit("reweighted", tol=1e-9)
        for square in ("hour**2", "(hour - 2)**2")
    )
    assert plain.weights.equals(centred.weights)
    assert_allclose(plain.fittedvalues, centred.fittedvalues, rtol=1e-6)


@pytest.mark.parametrize("estimator", ["composite-tau", "reweighted"])
def test_small_data_give_one_answer_for_any_seed(estimator):
    model = textbook_model("pbg")
    first, *others = (model.fit(estimator, seed=seed) for seed in range(20))
    for other in others:
        assert_same_fit(first, other, 1e-4)


@pytest.mark.parametrize("estimator", ["adaptive", "reweighted"])
@pytest.mark.parametrize(("name", "column"), [("ratpups", "Lsize"), ("hedonic", "rm"), ("radon", "uranium")])
def test_a_code_for_missing_values_does_no_harm_and_is_a_warning(name, column, estimator):
    data = textbook_data(name)
    coded = np.random.default_rng(0).random(len(data)) < 0.05
    clean = ctau.mixedlm(data=data[~coded], **TEXTBOOK[name]["model"]).fit(estimator)
    with caught() as found:
        fit = ctau.mixedlm(data=data.assign(**{column: data[column].mask(coded, 999)}), **TEXTBOOK[name]["model"])
        fit = fit.fit(estimator)
    assert (fit.weights[coded] == 0).all() and (np.abs(fit.fe_params - clean.fe_params) < 0.5 * clean.bse_fe).all()
    assert LeverageWarning in {warning.category for warning in found}


@pytest.mark.parametrize("estimator", ["composite-tau", "composite-mm", "reweighted", "reml"])
def test_a_scale_formula_that_fits_badly_still_converges(estimator):
    """In these data it is the random slopes, more than the residuals, whose spread differs between the classes."""
    fit = textbook_model(
        "autism_spread", formula="vsae ~ age2*sicdegp + (age2 | childid)", scale_formula="~C(age2) + sicdegp"
    )
    fit = fit.fit(estimator)
    assert fit.converged and np.isfinite(fit.bse_fe).all() and fit.residual_params.abs().max() < 8
