"""A table for a journal, the levels' effects, and rows that were not fitted."""

import zipfile
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import KINDS, frame, layered, model_of_kind
from numpy.testing import assert_allclose
from responses import family_model, responses

from robustlmm_py import ctau
from robustlmm_py.exceptions import DataError, OptionError

DATA = frame()


def fit_of(formula, estimator="ml", data=DATA):
    return ctau.mixedlm(formula + " + (1 | g)", data).fit(estimator)


def test_a_journals_table(tmp_path):
    small, large = fit_of("y ~ x"), fit_of("y ~ x + f")
    options = {"keep": ["f", "x", "g Var"], "rename": {"x": "Dose <b>"}, "statistics": ["rows", "AIC", "ICC", "R²"]}
    report = ctau.compare({"small": small, "large": large}, stars=True, **options)
    (table,) = report.tables
    assert table.index[:4].tolist() == ["f[T.b]", "f[T.c]", "Dose <b>", "g Var"] and table.loc["f[T.b]", "small"] == ""
    assert table.loc["Dose <b>", "large"] == f"{large.params['x']:.3f}*** ({large.bse['x']:.3f})"
    assert table.loc["AIC"].tolist() == [f"{small.aic:.1f}", f"{large.aic:.1f}"]
    report.to_docx(tmp_path / "table.docx")
    document = ElementTree.fromstring(zipfile.ZipFile(tmp_path / "table.docx").read("word/document.xml"))
    assert {"Dose <b>", table.loc["AIC", "small"]} <= set(document.itertext())
    counts = family_model("poisson").fit("ml")
    assert ctau.compare([counts], exponentiate=True).to_frame().iloc[1, 0] == pytest.approx(
        np.exp(counts.params.iloc[1])
    )
    with pytest.raises(OptionError, match="No fit has the row 'z'"):
        ctau.compare([small], keep=["z"])


def test_likelihoods_that_cannot_be_compared_are_left_out():
    counts = responses()
    pairs = [
        (fit_of("y ~ x", "reml"), fit_of("y ~ x + f", "reml")),
        (fit_of("y ~ x", "reml"), fit_of("y ~ x")),
        (fit_of("y ~ x"), fit_of("y ~ x", data=DATA[1:])),
        (fit_of("y ~ x"), fit_of("np.log(y + 20) ~ x")),
        (fit_of("wide ~ x", data=counts), family_model("negative binomial").fit("ml")),
    ]
    for pair in pairs:
        report = ctau.compare(pair, statistics=["AIC", "BIC"])
        assert "AIC" not in report.tables[0].index and "cannot be compared" in report.extra_txt[-1]


@pytest.mark.parametrize("factor", ["g", "i"])
def test_effects_are_hendersons_with_a_little_more_for_the_variances(factor):
    data = layered()
    fit = ctau.mixedlm("y ~ x + arm + (1 | g) + (1 | i)", data).fit("reml")
    columns = np.hstack([fit.model.exog, pd.get_dummies(data["g"]), pd.get_dummies(data["i"])]).astype(float)
    ridge = np.repeat([0, 1 / fit.params["g Var"], 1 / fit.params["i Var"]], [3, 24, 20])
    inverse = np.linalg.inv(columns.T @ columns + np.diag(ridge))
    places = slice(3, 27) if factor == "g" else slice(27, None)
    table = fit.effects(factor).table
    assert_allclose(table["estimate"], (inverse @ columns.T @ data["y"])[places], atol=1e-5)
    ratios = table["std_err"] / np.sqrt(fit.scale * np.diag(inverse)[places])
    assert ratios.min() >= 1 - 1e-6 and ratios.median() < 1.1
    assert table["rank"].tolist() == table["estimate"].rank().tolist()
    assert table["rank"].between(table["rank_lower"], table["rank_upper"]).all()


def test_effects_intervals_cover():
    rng = np.random.default_rng(0)
    covered = []
    for _ in range(40):
        truth = rng.normal(size=(20, 2)) * [1, 0.5]
        data = frame(20).assign(y=lambda d, b=truth: b[d["g"], 0] + b[d["g"], 1] * d["t"] + rng.normal(size=100))
        table = ctau.mixedlm("y ~ t + (t | g)", data).fit("reml").effects().table
        covered.append((table["lower"] <= truth.ravel()) & (truth.ravel() <= table["upper"]))
    assert np.mean(covered) == pytest.approx(0.95, abs=0.025)


def test_the_worst_level_is_marked_and_not_shrunk():
    data = DATA.assign(y=DATA["y"] + 40 * (DATA["g"] == 7))
    fit = fit_of("y ~ x + t", "adaptive", data)
    effects = fit.effects()
    worst = effects.table.loc[7]
    assert effects.table["stray"].sum() == 1 and worst["stray"] and worst["rank_lower"] == 40
    assert worst["estimate"] == pytest.approx((data["y"] - fit.predict())[data["g"] == 7].mean(), abs=0.3)
    assert effects.plot().axes[0].lines[1].get_xdata().tolist() == [worst["estimate"]]
    plt.close("all")


@pytest.mark.parametrize("kind", KINDS)
def test_a_history_informs_as_the_fitted_rows_do_and_a_wild_value_does_not(kind):
    data = layered(missing=0)
    fit = model_of_kind(kind, data[data["t"] < 4]).fit("reml")
    if "crossed" in kind or "factors" in kind or kind == "unstructured":
        fit = model_of_kind(kind, data).fit("reml")
    own = data[data["g"] == 3]
    twin = own.assign(g=99, pupil=own["pupil"] + 1000)
    fitted_rows = twin.loc[twin.index.intersection(fit.fittedvalues.index)]
    if kind == "unstructured":
        fitted_rows = fitted_rows[fitted_rows["t"] < 4]
    later = twin[twin["t"] == 4]
    found = fit.get_prediction(later, True, history=fitted_rows, forecast=True)
    if kind != "unstructured":
        wanted = fit.get_prediction(own[own["t"] == 4], True, forecast=True)
        assert_allclose(
            found.predicted_mean, wanted.predicted_mean, atol=0.4 if "i)" in KINDS[kind]["formula"] else 1e-6
        )
    wild = fitted_rows.assign(y=fitted_rows["y"].mask(fitted_rows.index == fitted_rows.index[1], 999))
    without = fit.predict(later, True, history=fitted_rows.drop(fitted_rows.index[1]), forecast=True)
    assert_allclose(fit.predict(later, True, history=wild, forecast=True), without, atol=1e-8)


@pytest.mark.parametrize("kind", ["unequal", "crossed", "ar1 and effects"])
def test_fitted_rows_in_a_history_count_once(kind):
    data = layered(missing=0)
    fit = model_of_kind(kind, data[data["t"] < 3]).fit("reml")
    group = data[data["g"] == 3]
    later = group[group["t"] == 4]
    whole, unfitted = (
        fit.get_prediction(later, True, history=history, forecast=True).summary_frame()
        for history in (group[group["t"] < 4], group[group["t"] == 3])
    )
    assert_allclose(whole, unfitted, rtol=1e-9)


def test_a_history_may_not_repeat_a_time_of_a_correlated_series():
    data = layered(missing=0)
    fit = model_of_kind("ar1", data[data["t"] < 4]).fit("reml")
    again = data[(data["g"] == 3) & (data["t"] < 4)].eval("y = y + 1")
    with pytest.raises(DataError, match="two rows at one time"):
        fit.predict(data[data["t"] == 4], True, history=again, forecast=True)


def test_a_history_of_counts():
    data = responses()
    fit = family_model("poisson", data).fit("ml", points=1)
    twin = data[data["g"] == 3].assign(g=99)
    assert_allclose(fit.predict(twin, True, history=twin), fit.fittedvalues[twin.index], rtol=1e-4)
    wild = twin.assign(count=twin["count"].mask(twin["t"] == 2, 9999))
    assert_allclose(fit.predict(twin, True, history=wild), fit.predict(twin, True, history=twin[twin["t"] != 2]))
    assert fit.outliers(wild, history=twin[twin["t"] != 2]).cells.index.tolist() == [20]
    with pytest.raises(DataError, match="In history: There is no column 'count'"):
        fit.predict(twin, True, history=twin.drop(columns="count"))


@pytest.mark.parametrize("estimator", ["adaptive", "reml"])
def test_a_flag_fires_at_its_level_on_clean_new_rows(estimator):
    data = responses(2000)
    fit = ctau.mixedlm("np.log(size) ~ x + t + f + (1 | g)", data.query("t < 3 and g < 1000")).fit(estimator)
    later = data.query("t >= 3")
    assert fit.outliers(later, 0.99).all_cells["flagged"].mean() == pytest.approx(0.01, abs=0.004)
    informed = fit.outliers(later.query("g >= 1000"), 0.99, history=data.query("t < 3 and g >= 1000"))
    assert len(informed.cells) / 3000 == pytest.approx(0.01, abs=0.005)
