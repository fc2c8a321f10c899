"""Tests and intervals against the exact answers of small balanced designs, and inputs that once went wrong quietly."""

import pickle
import warnings
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from helpers import frame, stored_data
from numpy.testing import assert_allclose
from scipy import stats

from robustlmm_py import ctau, simulation
from robustlmm_py.exceptions import DataError, ExactFitError, OptionError, SingularInformationWarning, StorageError

FIELD = {"coordinates": ["latitude", "longitude"], "nugget": True}


def table_of(n, p, seed=0):
    rng = np.random.default_rng(seed)
    wide = 3 * rng.normal(size=(n, 1)) + rng.normal(size=(n, p)) * np.linspace(1, 1.5, p) + 0.8 * np.arange(p)
    g, t = np.divmod(np.arange(n * p), p)
    return wide, pd.DataFrame({"y": wide.ravel(), "g": g, "t": t})


def mean_squares(wide):
    n, p = wide.shape
    rest = wide - wide.mean(axis=0) - wide.mean(axis=1)[:, None] + wide.mean()
    return p * wide.mean(axis=1).var(ddof=1), n * wide.mean(axis=0).var(ddof=1), (rest**2).sum() / (n - 1) / (p - 1)


@pytest.mark.parametrize(("n", "p"), [(4, 3), (5, 3), (5, 4), (6, 4), (7, 4), (8, 4), (9, 4), (15, 3)])
def test_kenward_and_roger_give_hotellings_test(n, p):
    wide, data = table_of(n, p)
    fit = ctau.mixedlm("y ~ C(t)", data, groups="g", time="t", correlation="unstructured").fit(
        "reml", cov_type="kenward-roger"
    )
    changes = np.diff(wide, axis=1)
    f = (
        n
        * changes.mean(axis=0)
        @ np.linalg.solve(np.cov(changes.T), changes.mean(axis=0))
        * (n - p + 1)
        / (n - 1)
        / (p - 1)
    )
    assert_allclose(fit.anova().iloc[0, :3], [f, p - 1, n - p + 1], rtol=2e-3)


def test_the_default_test_says_when_it_is_not_hotellings():
    fit = ctau.mixedlm("y ~ C(t)", table_of(5, 4)[1], groups="g", time="t", correlation="unstructured").fit("reml")
    assert "rejects too often" in fit.anova().notes[0]


@pytest.mark.parametrize("cov_type", ["model", "kenward-roger"])
@pytest.mark.parametrize(("n", "p"), [(2, 3), (2, 4), (3, 3), (2, 6), (4, 3), (6, 5)])
def test_randomised_blocks_give_the_classical_f(n, p, cov_type):
    wide, data = table_of(n, p, 1)
    _, of_columns, error = mean_squares(wide)
    fit = ctau.mixedlm("y ~ C(t) + (1 | g)", data).fit("reml", cov_type=cov_type)
    assert_allclose(fit.anova().iloc[0, :3], [of_columns / error, p - 1, (n - 1) * (p - 1)], rtol=1e-4)
    difference = fit.marginal_means("t").pairwise("none").iloc[0]
    reach = stats.t.ppf(0.975, (n - 1) * (p - 1)) * np.sqrt(2 * error / n)
    assert difference["upper"] - difference["estimate"] == pytest.approx(reach, rel=1e-4)


@pytest.mark.parametrize("estimator", ["reml", "ml"])
@pytest.mark.parametrize(("n", "p", "spread"), [(2, 2, 1), (3, 2, 1), (6, 4, 1), (6, 5, 0), (40, 2, 1)])
def test_one_icc_has_the_f_interval_even_at_zero(n, p, spread, estimator):
    wide, data = table_of(n, p, 2)
    wide = wide - (1 - spread) * 0.9 * wide.mean(axis=1)[:, None]
    ratio = mean_squares(wide)[0] / wide.var(axis=1, ddof=1).mean() / stats.f.ppf([0.975, 0.025], n - 1, n * (p - 1))
    fit = ctau.mixedlm("y ~ 1 + (1 | g)", data.assign(y=wide.ravel())).fit(estimator)
    assert_allclose(fit.icc().iloc[0, 1:], ((ratio - 1) / (ratio + p - 1)).clip(0), atol=1e-4)


def test_shrout_and_fleisss_table():
    scores = [9, 2, 5, 8, 6, 1, 3, 2, 8, 4, 6, 8, 7, 1, 2, 6, 10, 5, 6, 9, 6, 2, 4, 7]
    data = table_of(6, 4)[1].assign(y=scores)
    published = {
        "1 + (1 | g)": [0.17, 0, 0.72],
        "1 + (1 | g) + (1 | t)": [0.29, 0.02, 0.76],
        "C(t) + (1 | g)": [0.71, 0.34, 0.95],
    }
    for right, wanted in published.items():
        assert_allclose(ctau.mixedlm(f"y ~ {right}", data).fit("reml").icc().loc["g"], wanted, atol=0.006)


@pytest.mark.parametrize("spelling", ["component", "bar"])
def test_random_varieties_in_one_field(spelling):
    data = stored_data("wheat2").assign(field=1)
    arguments = {"formula": "yield_ ~ 1", "groups": "field", "vc_formula": {"variety": "0 + C(variety)"}}
    arguments = arguments if spelling == "component" else {"formula": "yield_ ~ 1 + (1 | variety)"}
    model = ctau.mixedlm(data=data, correlation="gaussian", **arguments, **FIELD)
    fit = model.fit("reml")
    assert fit.varcorr["variety"].iloc[0, 0] == pytest.approx(3.21, abs=0.01) and fit.llf == pytest.approx(
        -671.5, abs=0.05
    )
    robust = model.fit("adaptive")
    assert (
        robust.converged
        and np.corrcoef(robust.effects().table["estimate"], fit.effects().table["estimate"])[0, 1] > 0.9
    )


def test_a_range_without_end_is_warned_of_and_r2_is_of_what_the_plots_show():
    with pytest.warns(SingularInformationWarning, match="do not determine"):
        fit = ctau.mixedlm("yield_ ~ variety", stored_data("wheat2"), correlation="exponential", **FIELD).fit("reml")
    assert fit.r2()["marginal"] == pytest.approx(0.16, abs=0.03)


def test_relatives_in_other_groups_are_refused_and_whole_families_are_not():
    data = pd.DataFrame({"animal": np.arange(30), "y": np.random.default_rng(0).normal(size=30)})
    kinship = np.kron(np.eye(6), 0.5 ** np.abs(np.subtract.outer(np.arange(5), np.arange(5))))
    with pytest.raises(DataError, match="different groups"):
        ctau.mixedlm("y ~ 1", data, groups=data["animal"] % 3, time="animal", varcov={"genes": kinship})
    assert (
        ctau.mixedlm("y ~ 1", data, groups=data["animal"] // 5, time="animal", varcov={"genes": kinship}).n_groups == 6
    )


def test_an_empty_reference_cell_leaves_only_what_can_be_estimated():
    data = frame().query("f != 'a' or visit > 0")
    fit = ctau.mixedlm("y ~ x + f*C(visit) + (1 | g)", data).fit("reml")
    assert fit.fe_params.dropna().index.tolist() == ["x"] and np.isnan(fit.t_test("Intercept = 0").pvalue)
    means = fit.marginal_means(["f", "visit"]).table["estimate"]
    assert means.isna().tolist() == [True] + [False] * 14
    assert_allclose(fit.model.fit("reml", start_params=fit).fittedvalues, fit.fittedvalues, atol=1e-5)


def test_r2_does_not_depend_on_the_origin_of_a_slope():
    near, far = (
        ctau.mixedlm("y ~ t + (t | g)", frame().assign(t=lambda d, s=shift: d["t"] + s)).fit("reml")
        for shift in (0, 1e9)
    )
    assert_allclose(far.r2(), near.r2(), rtol=1e-5)


def test_labels_decide_wherever_they_are_given():
    data = frame()
    model = {"formula": "y ~ t + (1 | g)"}
    labelled = simulation.Population(
        data[["g", "t"]], model, pd.Series({"t": 5.0, "Intercept": 0.0}), {"Residual Var": 1, "g Var": 4}
    )
    assert labelled.draw().data.equals(simulation.Population(data[["g", "t"]], model, [0, 5], [4, 1]).draw().data)
    with pytest.raises(OptionError, match="labelled"):
        simulation.Population(data[["g", "t"]], model, {"time": 5, "Intercept": 0}, [4, 1])
    fit = ctau.mixedlm(data=data, **model).fit("reml")
    for hypothesis in (pd.Series({"t": 1, "Intercept": 0}), pd.DataFrame({"t": [1]})):
        assert float(fit.t_test(hypothesis).effect[0]) == fit.fe_params["t"]
    assert simulation.smd(fit.fe_params, fit.fe_params[::-1], np.eye(2)) == 0


def test_times_that_differ_by_rounding_are_one_visit():
    data = frame().assign(t=lambda d: d["t"] * 0.1 + np.where(d["g"] % 2, 0.1 + 0.2, 0.3))
    arguments = {"groups": "g", "time": "t", "correlation": "antedependence"}
    fit, rounded = (ctau.mixedlm("y ~ C(t)", rows, **arguments).fit("reml") for rows in (data, data.round({"t": 6})))
    assert_allclose(fit.params, rounded.params, rtol=1e-5)
    assert_allclose(fit.predict({"t": [0.3, 0.1 + 0.2]}), fit.fe_params["Intercept"])


def test_rows_at_the_baseline_of_a_change_are_named():
    data = frame().assign(y=lambda d: d["y"] - d.groupby("g")["y"].transform("first"))
    with pytest.raises(ExactFitError, match="where visit is 0"):
        ctau.mixedlm("y ~ f*C(visit)", data, groups="g", time="visit", correlation="unstructured").fit("adaptive")


def test_a_negative_exchangeable_correlation_is_fitted():
    root = np.linalg.cholesky(1.22 * np.eye(4) - 0.22)
    data = table_of(18, 4)[1]
    for seed in range(60):
        y = (np.random.default_rng(seed).normal(size=(18, 4)) @ root.T).ravel()
        fit = ctau.mixedlm("y ~ t", data.assign(y=y), groups="g", correlation="exchangeable").fit("adaptive")
        assert fit.converged and fit.residual_params.iloc[0] < 0, seed


def test_many_responses_keep_a_terms_meaning_and_travel(tmp_path):
    data = frame(18).assign(no_a=lambda d: d["y"].where(d["f"] != "a"), no_b=lambda d: d["y"].where(d["f"] != "b"))
    filters = list(warnings.filters)
    with joblib.parallel_config(backend="threading"):
        many = ctau.fit_many("~ np.log(t + 1) + f + (1 | g)", data, ["y", "no_a", "no_b"], estimator="reml", n_jobs=2)
    assert warnings.filters == filters
    table = pickle.loads(pickle.dumps(many)).table["estimate"].unstack()
    assert table["f[T.c]"].isna().tolist() == [False, True, False] and table["np.log(t + 1)"].notna().all()
    arguments = {"groups": "g", "time": "t", "correlation": "ar1", "correlation_by": "site", "path": tmp_path / "log"}
    ctau.fit_many("~ x", data.assign(site=data["g"] < 9), ["y"], estimator="reml", **arguments)
    with pytest.raises(StorageError, match="another run"):
        ctau.fit_many("~ x", data.assign(site=data["g"] % 2), ["y"], estimator="reml", **arguments)


def test_many_responses_take_their_own_weights_and_a_kind_of_error():
    data = frame(18)
    weights = pd.DataFrame({"x": 1 + data["t"], "y": 1 + data["k"]})
    many = ctau.fit_many("~ t + (1 | g)", data, ["y", "x"], estimator="reml", cov_type="adjusted", weights=weights)
    for name in weights:
        fit = ctau.mixedlm(f"{name} ~ t + (1 | g)", data, weights=weights[name]).fit("reml", cov_type="adjusted")
        assert_allclose([many.table.loc[name, "std_err"], many.fit(name).bse_fe], [fit.bse_fe] * 2)


def test_exports_and_small_requests(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = frame().assign(f=lambda d: d["f"].replace("a", "=1+1"), dose=lambda d: d["t"] ** 2)
    fit = ctau.mixedlm("y ~ f + C(dose) + (1 | g)", data).fit("reml")
    assert r"\label{tab.fit}" in fit.summary().to_latex("tab.fit") and not list(tmp_path.iterdir())
    assert fit.summary().to_latex(Path("fit.txt")) is None and fit.summary().to_latex("fit.tex") is None
    means = fit.marginal_means("f")
    assert "\n'=1+1," in means.to_spreadsheet() and "\n=1+1," in means.table.to_csv()
    assert "not adjusted" in fit.marginal_means("f", at={"f": ["b", "c"]}).versus("b").notes[-1]
    with pytest.raises(OptionError, match="sorted by the alphabet"):
        means.contrast("poly")
    doses = fit.marginal_means("dose")
    slope = np.polyfit(doses.table.index, doses.table["estimate"], 1)[0]
    assert doses.contrast("poly").loc["linear", "estimate"] == pytest.approx(slope)
    uneven = ctau.mixedlm("y ~ x", data[data["t"] != 2], groups="g", time="t", correlation="toeplitz").fit("reml")
    assert "lags count visits" in " ".join(uneven.summary().extra_txt)


def test_means_of_nested_fixed_factors():
    data = frame(35).assign(
        school=lambda d: "s" + (d["g"] % 5).astype(str), region=lambda d: np.where(d["g"] % 5 < 2, "n", "s")
    )
    by_school = data.groupby(["region", "school"])["y"].mean()
    for right in ("region/school", "region + school"):
        fit = ctau.mixedlm(f"y ~ {right} + (1 | g)", data).fit("reml")
        assert_allclose(fit.marginal_means("region").table["estimate"], by_school.groupby("region").mean())
        assert_allclose(fit.marginal_means("school").table["estimate"], by_school)
        assert fit.marginal_means(None).table["estimate"].iloc[0] == pytest.approx(
            by_school.groupby("region").mean().mean()
        )


def test_a_study_with_ones_own_measure_is_summarised():
    draws = simulation.run_study(
        simulation.growth(10, 4), ["reml"], n_draws=3, measure=lambda fit, _: {"slope": fit.params["t"]}
    )
    assert simulation.summarise(draws)["slope"].iloc[0] == pytest.approx(draws["slope"].mean())
