"""Predicting any subset of the fitted rows gives those rows' fitted values, or an error that names the term."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import frame
from numpy.testing import assert_allclose
from scipy.stats import zscore  # noqa: F401 (a formula uses it)

from robustlmm_py import ctau
from robustlmm_py.exceptions import DataError, FormulaError

D = frame(30, irregular=True).assign(date=lambda d: pd.Timestamp("2020-01-01") + pd.to_timedelta(d.index * 3 % 50, "D"))
REMEMBERED = [
    "I(t - t.mean())",
    "I((t - np.mean(t)) / t.std())",
    "I(t > t.median())",
    "I((date - date.min()).dt.days)",
    "center(t) + standardize(x)",
    "poly(t, 2)*f",
    "ns(t, df=3)",
    "bs(t, df=4) + offset(x - x.max())",
]
WHOLE_COLUMN = ["zscore(t)", "t.rank()", "x.cumsum()", "pd.qcut(t, 3, labels=False)", "x.groupby(g).transform('mean')"]


@pytest.mark.parametrize("term", REMEMBERED + WHOLE_COLUMN)
def test_subsets_of_the_fitted_rows(term):
    fit, rng = ctau.mixedlm(f"y ~ {term} + (1 | g)", D).fit("reml"), np.random.default_rng(0)
    assert_allclose(fit.predict(D, conditional=True), fit.fittedvalues)
    for result in (fit, pickle.loads(pickle.dumps(fit))):
        for size in (1, 2, 40):
            rows = rng.choice(len(D), size, replace=False)
            assert_allclose(result.predict(D.iloc[rows], conditional=True), fit.fittedvalues.iloc[rows])
            relabelled = D.iloc[rows].set_axis(rows + 1000)
            if term in REMEMBERED:
                assert_allclose(result.predict(relabelled, conditional=True), fit.fittedvalues.iloc[rows])
            else:
                with pytest.raises(FormulaError, match="depends on other rows"):
                    result.predict(relabelled)


def test_a_label_of_another_type_is_an_error_at_any_depth():
    fit = ctau.mixedlm("y ~ x + (1 | g/k)", D).fit("reml")
    for name in ("g", "k"):
        with pytest.raises(DataError, match="another type"):
            fit.predict(D.astype({name: str}), conditional=True)


def test_an_array_model_predicts_by_name_and_respects_a_mask():
    fit = ctau.MixedLM(D["y"], D[["x", "t"]], D["g"]).fit("reml")
    assert_allclose(fit.predict(pl.DataFrame({name: D[name].to_numpy() for name in ("t", "x")})), fit.predict())
    predicted = fit.predict(np.ma.array(D[["x", "t"]].to_numpy()[:2], mask=[[0, 1], [0, 0]]))
    assert_allclose(predicted, [np.nan, fit.predict().iloc[1]])


def test_a_function_of_a_component_that_has_changed_is_an_error():
    def bend(values):
        return values**2

    saved = pickle.dumps(ctau.mixedlm("y ~ x", D, groups="g", vc_formula={"v": "0 + bend(t)"}).fit("reml"))
    bend = np.exp  # noqa: F811, F841
    with pytest.raises(FormulaError, match="has changed"):
        pickle.loads(saved).predict(D, conditional=True)
