"""Each shortcut gives what the plain way gives, on spoilt data and for every residual model."""

import numpy as np
import pandas as pd
import pytest
from helpers import frame
from numpy.testing import assert_allclose

from robustlmm_py import ctau
from robustlmm_py.many import outcomes

DATA = frame(14, 4).assign(y=lambda d: d["y"] + 40 * (d.index == 5), w=lambda d: 1.0 + d["k"], arm=lambda d: d["g"] % 2)
MODELS = {name: {"correlation": name, "time": "t"} for name in ("ar1", "toeplitz", "antedependence", "unstructured")}
MODELS |= {name: {"correlation": name, "coordinates": ["t"]} for name in ("exponential", "gaussian")}
MODELS |= {"exchangeable": {"correlation": "exchangeable"}, "slope": {"re_formula": "~t"}}
MODELS |= {"by arm": {"correlation": "ar1", "time": "t", "correlation_by": "arm"}}
MODELS |= {"unequal": {"scale_formula": "~t", "weights": "w"}}


def fit_of(name, data=DATA, estimator="reml"):
    return ctau.mixedlm("y ~ x + arm", data, groups="g", **MODELS[name]).fit(estimator)


@pytest.mark.parametrize("name", MODELS)
def test_influence_sensitivity_and_many_responses_are_refits(name, tmp_path):
    fit = fit_of(name)
    assert_allclose(
        fit.fe_params - fit.influence().change.loc[1], fit_of(name, DATA[DATA["g"] != 1]).fe_params, atol=1e-3
    )
    found = fit_of(name, estimator="adaptive").sensitivity()
    if found.culprits["label"].tolist() == [5]:
        without = found._estimates["REML without the culprits"]["estimate"]
        assert_allclose(without, fit_of(name, DATA.drop(5)).fe_params, atol=2e-3)
    values = pd.DataFrame({"whole": DATA["y"], "fewer": DATA["y"].mask(DATA.index % 9 == 2)})
    for columns in (values[["fewer"]], values):
        many = ctau.fit_many(
            "~ x + arm", DATA, columns, estimator="reml", groups="g", path=tmp_path / "log", **MODELS[name]
        )
    for column in values:
        assert_allclose(
            many.table.loc[column, "estimate"], fit_of(name, DATA.assign(y=values[column])).fe_params, atol=1e-4
        )


@pytest.mark.parametrize("name", ["slope", "unequal"])
def test_influence_by_row_is_a_refit_without_it(name):
    fit = fit_of(name)
    found = fit.influence("row")
    assert found.cooks.idxmax() == 5
    assert_allclose(fit.fe_params - found.change.loc[5], fit_of(name, DATA.drop(5)).fe_params, atol=1e-3)


@pytest.mark.parametrize("random", ["(1 | g)", "(t | g)", "(t + x | g)"])
@pytest.mark.parametrize("layout", [{}, {"missing": 0.2, "irregular": True}])
@pytest.mark.parametrize("gaps", [0, 0.1])
def test_a_batch_by_reml_is_the_plain_fits(random, layout, gaps, monkeypatch):
    data = frame(15, 6, **layout)
    rng = np.random.default_rng(0)
    values = pd.DataFrame(rng.normal(size=(len(data), 30)) + np.outer(data["y"], np.linspace(0, 1.5, 30) ** 3))
    values.iloc[3, ::4] = 1e3
    values[1] += 1e6
    if gaps:
        values = values.mask(rng.random(values.shape) < gaps)
        # These lose a group, a level, all rows but two, and all rows.
        values.loc[(data["g"] == data["g"].iloc[0]).to_numpy(), 20] = np.nan
        values.loc[(data["f"] == data["f"].iloc[0]).to_numpy(), 21] = np.nan
        values.iloc[2:, 22] = np.nan
        values[23] = np.nan
    batch = ctau.fit_many(f"~ x + t*f + offset(k) + {random}", data, values, estimator="reml", n_jobs=1)
    assert len(outcomes._fit_as_batches(batch._template, batch._options, values.to_numpy().T)) > 20 - 30 * gaps
    monkeypatch.setattr(outcomes, "_fit_as_batch", lambda *_: {})
    plain = ctau.fit_many(f"~ x + t*f + offset(k) + {random}", data, values, estimator="reml", n_jobs=1)
    assert_allclose(batch.table, plain.table, rtol=1e-3, atol=1e-4)
    # On the boundary the eigenvalues tie, and Fai and Cornelius's degrees of freedom depend a little on the axes.
    assert_allclose(batch.anova(), plain.anova(), rtol=0.1, atol=1e-2)
    inside = [name for name, warned in plain.responses["warnings"].items() if "Boundary" not in warned]
    assert_allclose(batch.anova().loc[inside], plain.anova().loc[inside], rtol=1e-3, atol=1e-4)
    assert_allclose(batch.anova().iloc[:, 0], plain.anova().iloc[:, 0], rtol=1e-3, atol=1e-4)
    assert_allclose(batch.responses.iloc[:, :-2], plain.responses.iloc[:, :-2], rtol=1e-3, atol=1e-2)
    assert batch.responses["nobs"].equals(plain.responses["nobs"])
    assert batch.failures == plain.failures
    assert batch.responses["warnings"].tolist() == plain.responses["warnings"].tolist()


@pytest.mark.parametrize("term", ["center(x)", "I(x - x.mean())", "bs(x, df=4)", "x.rank()"])
def test_a_term_that_learns_from_its_rows_is_read_anew_for_a_response_with_gaps(term):
    data = frame(15, 6)
    data["y"] = data["y"].mask(data["x"] > 1)
    many = ctau.fit_many(f"~ {term} + (1 | g)", data, ["y"], estimator="reml", n_jobs=1)
    assert not many._template.may_drop_rows
    assert many.responses["nobs"].item() == data["y"].count() < len(data)
