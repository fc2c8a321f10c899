"""Transformed responses: the power, means on the response's own scale, and the note on the other answer."""

import pickle
import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import KINDS, layered, model_of_kind, numerical_derivative
from numpy.testing import assert_allclose
from responses import responses
from scipy import optimize, stats

from robustlmm_py import ctau, datasets
from robustlmm_py.exceptions import DataError, OptionError, ResponseWarning

DATA = responses(60)
RIGHT = " ~ x + t + f + (1 | g)"
NEW = DATA.head(4)


def fit_of(left="size", estimator="adaptive", data=DATA, **arguments):
    return ctau.mixedlm(left + RIGHT, data, **arguments).fit(estimator)


@pytest.mark.parametrize(
    ("left", "undo"),
    [
        ("np.log(size)", np.exp),
        ("np.log2(size + 1/4)", lambda z: 2**z - 0.25),
        ("np.sqrt(size)", np.square),
        ("1/(size + 1)", lambda z: 1 / z - 1),
        ("I(-10/(size + 1))", lambda z: -10 / z - 1),
    ],
)
def test_a_left_side_is_recognised_once_and_undone(left, undo):
    fit = pickle.loads(pickle.dumps(fit_of(left, "reml")))
    assert_allclose(fit.predict(NEW, scale="response"), undo(fit.predict(NEW)))
    link, turned = (fit.get_prediction(NEW, scale=scale).conf_int() for scale in ("link", "response"))
    assert_allclose(turned, np.sort(undo(link), axis=1), rtol=1e-6)


@pytest.mark.parametrize("estimator", ["ml", "reml"])
def test_the_power_maximises_the_likelihood_with_its_jacobian(estimator):
    y = DATA["size"]

    def literal(power):
        z = y.median() * (1 + ((y / y.median()) ** power - 1) / power)
        return fit_of("z", estimator, DATA.assign(z=z)).llf + (power - 1) * np.log(y / y.median()).sum()

    fit = fit_of("size", estimator, boxcox="auto")
    best = optimize.minimize_scalar(lambda power: -literal(power), bounds=(-1, 1.1), method="bounded")
    assert fit.boxcox["power"] == pytest.approx(best.x, abs=1e-3) and fit.llf == pytest.approx(-best.fun, abs=1e-4)
    assert fit.llf - literal(fit.boxcox["upper"]) == pytest.approx(1.93, abs=0.15)
    assert "close to a logarithm" in " ".join(fit.summary().extra_txt)
    assert_allclose(fit_of("size", estimator, boxcox=1).params, fit_of("size", estimator).params, rtol=1e-5)
    if estimator == "ml":
        plain = fit_of("size", "ml")
        assert ctau.lr_test(plain, fit).statistic == pytest.approx(2 * (fit.llf - plain.llf))


@pytest.mark.parametrize("estimator", ["adaptive", "composite-tau", "reweighted", "smdm", "mm"])
def test_wild_values_do_not_choose_the_power_and_units_do_not_either(estimator):
    data = DATA.assign(size=(3 + np.log(DATA["size"]) / 2) ** 2)
    clean = fit_of("size", estimator, data, boxcox="auto")
    spoilt = fit_of(
        "size", estimator, data.assign(size=data["size"] * np.where(data.index % 29, 1e-3, 1)), boxcox="auto"
    )
    assert (
        abs(spoilt.boxcox["power"] - clean.boxcox["power"]) < 0.1
        and clean.boxcox["lower"] < 0.5 < clean.boxcox["upper"]
    )
    assert 1e3 * spoilt.fe_params["x"] == pytest.approx(clean.fe_params["x"], rel=0.08)


@pytest.mark.parametrize("kind", KINDS)
def test_the_power_works_with_every_design(kind):
    data = layered().assign(y=lambda d: np.exp(d["y"] / 4))
    fit = model_of_kind(kind, data, boxcox="auto").fit("adaptive")
    assert fit.converged and abs(fit.boxcox["power"]) < 0.25
    assert_allclose(fit.fittedvalues + fit.resid, data["y"])
    effect = fit.marginal_effects("x").table.iloc[0]
    assert effect["lower"] < data["y"].mean() / 4 < effect["upper"]


def test_the_mean_of_a_log_normal_and_its_error_have_a_closed_form():
    fit = ctau.mixedlm("np.log(size) ~ x + f + (t | g)", DATA, scale_formula="~f").fit("ml")
    x = fit.model.design_matrix(NEW).to_numpy()
    t = NEW["t"].to_numpy()

    def mean(values):
        of_effects = values[4] + 2 * values[5] * t + values[6] * t**2
        return np.exp(x @ values[:4] + np.exp(values[9]) * (of_effects + np.exp(x[:, 1:3] @ values[7:9])) / 2)

    values = np.append(fit.params, np.log(fit.scale))
    slopes = numerical_derivative(mean, values)
    found = fit.get_prediction(NEW, scale="mean")
    assert_allclose(found.predicted_mean, mean(values), rtol=1e-6)
    # The errors of variances are kept for the scaled columns.
    slopes[:, 4:] = slopes[:, 4:] @ fit._fit.design.scaling.jacobian(fit._fit.scaled.gamma)
    assert_allclose(found.se_mean**2, fit._fit.uncertainty.variances(slopes), rtol=1e-3)


def test_marginal_means_take_each_arms_own_variance():
    fit = ctau.mixedlm("np.log(size) ~ f + (1 | g)", DATA, scale_formula="~f").fit("reml")
    means = fit.marginal_means("f", scale="mean")
    assert_allclose(means.table["estimate"], fit.predict({"f": list("abc")}, scale="mean"))
    effects = fit.marginal_effects("f").table
    assert_allclose(effects, means.versus("a", adjust="none"), rtol=1e-6)
    assert list(effects.index) == ["b - a", "c - a"]


def test_under_a_negative_power_the_mean_is_smeared():
    data = datasets.load("lexical")
    fit = ctau.mixedlm("rt ~ task + (1 | id)", data, boxcox="auto").fit("reml")
    assert fit.boxcox["upper"] < 0
    assert fit.predict(scale="mean").mean() == pytest.approx(data["rt"].mean(), rel=0.03)
    assert np.isfinite(fit.get_prediction().summary_frame()).all(axis=None)


def test_on_a_plain_response_effects_are_coefficients():
    fit = ctau.mixedlm("size ~ x*C(f, Treatment('b')) + (1 | g)", DATA).fit("reml")
    slopes = fit.marginal_effects("x", by="f").table
    assert_allclose(
        slopes[["estimate", "std_err", "df"]], fit.marginal_means("f", trend="x").table.iloc[:, :3], rtol=1e-6
    )
    at_zero = fit.marginal_effects("f", at={"x": 0}).table
    assert_allclose(at_zero["pvalue"], fit.pvalues.filter(regex="^C"), rtol=1e-6)
    (ax,) = fit.plot_effect("x", by="f").axes
    x, y = ax.lines[0].get_data()
    assert_allclose(y, fit.predict(pd.DataFrame({"x": x, "f": "a"})))
    plt.close("all")


def test_one_sided_and_equivalence_tests():
    means = fit_of("np.log(size)", "reml").marginal_means("f")
    estimate, error, df = means.versus("a").to_numpy()[:, :3].T
    greater = means.versus("a", "none", alternative="greater", margin=-0.1)
    assert_allclose(greater["pvalue"], stats.t.sf((estimate + 0.1) / error, df))
    assert_allclose(greater["lower"], estimate - stats.t.ppf(0.95, df) * error)
    assert np.isinf(greater["upper"]).all()
    within = means.versus("a", "none", alternative="equivalent", margin=0.7)
    assert_allclose(within["pvalue"], stats.t.sf((0.7 - np.abs(estimate)) / error, df))
    ratios = fit_of("np.log(size)", "reml").marginal_means("f", scale="response")
    assert_allclose(
        ratios.versus("a", "none", alternative="equivalent", margin=np.exp(0.7))["pvalue"], within["pvalue"]
    )
    dunnett = means.versus("a", alternative="greater")
    rng = np.random.default_rng(0)
    draws = rng.normal(size=(400_000, 3))
    largest = (draws[:, 1:].max(axis=1) - draws[:, 0]) / np.sqrt(2 * rng.chisquare(df[0], len(draws)) / df[0])
    assert dunnett["pvalue"].min() == pytest.approx(np.mean(largest > dunnett["t"].max()), rel=0.06)
    with pytest.raises(OptionError, match="needs margin"):
        means.pairwise(alternative="equivalent")


def test_responses_that_no_power_suits_get_advice():
    with pytest.raises(DataError, match="row labelled 3. Set a code"):
        fit_of(data=DATA.assign(size=DATA["size"].mask(DATA.index == 3, -9)), boxcox="auto")
    with pytest.raises(DataError, match="limits="):
        fit_of(data=DATA.assign(size=DATA["size"].mask(DATA.index == 3, 0)), boxcox="auto")
    with pytest.warns(ResponseWarning, match="too narrow"):
        fit_of(data=DATA.assign(size=1000 + np.log(DATA["size"])), boxcox="auto")
    with pytest.raises(OptionError, match="Write size alone"):
        fit_of("np.log(size)", boxcox="auto")


def notes_of(fit):
    return " ".join(fit.summary().extra_txt)


@pytest.mark.parametrize("estimator", ["adaptive", "reweighted", "composite-tau"])
def test_the_summary_names_reml_only_where_it_differs(estimator):
    assert "REML" not in notes_of(fit_of("np.log(size)", estimator))
    skewed = fit_of("size", estimator)
    printed = re.search(r"([\d.]+) for x \(here", notes_of(skewed))[1]
    assert float(printed) == pytest.approx(fit_of("size", "reml").fe_params["x"], abs=0.005)
    assert "REML gives" in notes_of(skewed) and "skewed" in notes_of(skewed)
    for table in (skewed.anova(), skewed.marginal_means("f").pairwise(), skewed.marginal_effects("x").table):
        assert any("REML gives another answer" in note for note in table.notes)
    logs = np.log(DATA["size"])
    assert fit_of("y", estimator, DATA.assign(y=logs.mask(DATA.index == 8, 500))).sensitivity().cause == "values"
    responders = DATA.assign(y=logs + 9 * DATA["g"].isin([1, 4, 7, 10]))
    assert "gather where f is b" in notes_of(fit_of("y", estimator, responders))


def test_an_effect_that_goes_with_the_spread_is_named():
    data = responses(60, 20)
    rng = np.random.default_rng(0)
    spread = np.exp(0.6 * rng.normal(size=60))[data["g"]]
    data["y"] = spread * (data["k"] + rng.normal(size=len(data))) + rng.normal(size=60)[data["g"]]
    assert "goes with the spread" in notes_of(ctau.mixedlm("y ~ k + (1 | g)", data).fit("adaptive"))


def test_check_finds_skewness_and_a_growing_spread_and_the_power_answers_them():
    table = fit_of("size").check().table
    assert table.loc[["skewness", "level"], "flagged"].all() and "boxcox='auto'" in table.loc["level", "advice"]
    assert not fit_of("size", boxcox="auto").check().table["flagged"].any()
    rng = np.random.default_rng(0)
    data = DATA.assign(y=rng.normal(size=60)[DATA["g"]] + (1 + DATA["k"]) * (rng.exponential(size=len(DATA)) - 1))
    table = ctau.mixedlm("y ~ k + (1 | g)", data, scale_formula="~k").fit("adaptive").check().table
    assert "fit('reml'" in table.loc["skewness", "advice"]


@pytest.mark.parametrize("conditional", [False, True])
def test_intervals_for_new_rows_allow_for_strays(conditional):
    data = responses(500)
    rng = np.random.default_rng(0)
    data["y"] = np.log(data["size"]) + 6 * rng.normal(size=len(data)) * (rng.random(len(data)) < 0.1)
    is_held = data["t"] % 3 == data["g"] % 3
    lower, upper = fit_of("y", data=data[~is_held]).get_prediction(data[is_held], conditional).conf_int(True).T
    assert data["y"][is_held].between(lower, upper).mean() == pytest.approx(0.95, abs=0.02)
