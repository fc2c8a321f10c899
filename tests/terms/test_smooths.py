"""Penalised splines, against mgcv and the mixed model that they are."""

import numpy as np
import pandas as pd
import pytest
from helpers import STRUCTURES, structure_cases, structure_model
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize_scalar

from robustlmm_py import ctau
from robustlmm_py.exceptions import FormulaError

pytestmark = pytest.mark.filterwarnings("ignore::robustlmm_py.exceptions.RobustLMMWarning")
GRID = pd.DataFrame({"x": np.linspace(0.02, 0.98, 25)})


def curve(shape, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"g": np.arange(300) // 10, "x": rng.random(300), "f": list("ab") * 150})
    return data.assign(y=shape(data) + 0.3 * rng.normal(size=30)[data["g"]] + 0.4 * rng.normal(size=300))


def wave(data):
    return np.sin(2 * np.pi * data["x"])


def degrees_of_freedom(fit):
    return fit.summary().tables[-1]["Effective df"].astype(float)


@pytest.mark.parametrize("name", structure_cases("mgcv"))
def test_mgcv(name):
    """Under a family mgcv takes the coefficients at the joint mode, which shrinks those of a yes or no."""
    case = STRUCTURES[name]
    fit = structure_model(name).fit("ml" if "family" in case["model"] else "reml")
    prediction = fit.get_prediction(case["at"], scale="link")
    within = {"gaussian": 0.002, "poisson": 0.05, "binomial": 0.2}[case["model"].get("family", "gaussian")]
    assert (np.abs(prediction.predicted_mean - case["linear"]) < within * prediction.se_mean).all()
    assert_allclose(prediction.se_mean, case["se"], rtol=0.025)
    assert degrees_of_freedom(fit).iloc[0] == pytest.approx(case["edf"], abs=0.04)


@pytest.mark.parametrize("cyclic", [False, True])
def test_it_is_the_mixed_model_of_its_roughness(cyclic):
    data = curve(wave)
    fit = ctau.mixedlm(f"y ~ s(x, k=7, cyclic={cyclic}) + (1 | g)", data).fit("reml")
    knots = np.quantile(data["x"], np.linspace(0, 1, 7))
    spline = CubicSpline(
        knots, np.eye(7 - cyclic)[np.arange(7) % (7 - cyclic)], bc_type="periodic" if cyclic else "natural"
    )
    bends = spline(np.linspace(knots[0], knots[-1], 20_001), 2)
    sizes, axes = np.linalg.eigh(bends.T @ bends / len(bends))
    columns = spline(data["x"]) @ axes[:, 2 - cyclic :] / np.sqrt(sizes[2 - cyclic :])
    x = np.column_stack([np.ones(300), data["x"]])[:, : 2 - cyclic]
    same = np.equal.outer(data["g"].to_numpy(), data["g"].to_numpy())

    def literal(variance):
        noise = fit.scale * np.eye(300)
        inverse = np.linalg.inv(noise + fit.cov_re.iloc[0, 0] * same + variance * columns @ columns.T)
        scores = (inverse - inverse @ x @ np.linalg.solve(x.T @ inverse @ x, x.T @ inverse)) @ data["y"]
        deviance = np.linalg.slogdet(x.T @ inverse @ x)[1] - np.linalg.slogdet(inverse)[1] + scores @ data["y"]
        return deviance, data["y"] - noise @ scores

    best = minimize_scalar(lambda log: literal(np.exp(log))[0], bounds=(0, 15), method="bounded")
    assert_allclose(fit.fittedvalues, literal(np.exp(best.x))[1], atol=5e-4)


def test_bad_values_do_not_bend_the_curve():
    data = curve(wave)
    is_bad = np.random.default_rng(1).random(300) < 0.08
    clean = ctau.mixedlm("y ~ s(x) + (1 | g)", data).fit().get_prediction(GRID)
    fit = ctau.mixedlm("y ~ s(x) + (1 | g)", data.assign(y=data["y"] + 6 * is_bad)).fit()
    assert (fit.weights[is_bad] < 0.01).all() and (fit.weights[~is_bad] < 0.5).sum() <= 1
    assert (np.abs(fit.predict(GRID) - clean.predicted_mean) < clean.se_mean).all()
    assert not fit.check().table.loc["curves", "flagged"]


@pytest.mark.parametrize("k", [10, 40])
def test_a_sharp_peak_is_kept_and_a_code_on_it_is_not(k):
    data = curve(lambda d: 5 * np.exp(-(((d["x"] - 0.5) / 0.02) ** 2) / 2))
    coded = (data["x"] - 0.51).abs().idxmin()
    data.loc[coded, "y"] = 999
    fit = ctau.mixedlm(f"y ~ s(x, k={k}) + (1 | g)", data).fit()
    assert fit.converged and list(data.index[(fit.weights < 0.5) & data["x"].between(0.4, 0.6)]) == [coded]
    assert fit.anova()["pvalue"].iloc[0] < 1e-4
    assert k > 10 or "larger k=" in " ".join(fit.summary().extra_txt)


def test_each_level_has_its_own_curve_and_test():
    data = curve(lambda d: wave(d) * (d["f"] == "a"))
    fit = ctau.mixedlm("y ~ f + s(x, by=f) + (1 | g)", data).fit("reml")
    wavy, flat = degrees_of_freedom(fit)
    assert wavy > 4 and flat < 2.5
    pvalues = fit.anova()["pvalue"]
    assert pvalues["s(x, by=f): a"] < 1e-10 and pvalues["s(x, by=f): b"] > 0.05
    slope = ctau.mixedlm("y ~ s(x, by=z) + (1 | g)", data.assign(z=1.0 * (data["f"] == "a"))).fit("reml")
    assert_allclose(slope.predict(GRID.assign(z=1)), fit.predict(GRID.assign(f="a")), atol=0.1)


def test_a_cycle_closes_and_a_line_is_tested_against_a_curve():
    data = curve(wave)
    fit = ctau.mixedlm("y ~ s(x, cyclic=(0, 1))", data).fit("ml")
    assert_allclose(fit.predict({"x": [0, 0.3]}), fit.predict({"x": [1, 2.3]}))
    line, bent = (ctau.mixedlm(f"y ~ {term} + (1 | g)", data).fit("ml") for term in ("x", "s(x)"))
    test = ctau.lr_test(line, bent)
    assert test.df == 1 and test.boundary and test.pvalue < 1e-10
    straight = curve(lambda d: d["x"], 2)
    line, bent = (ctau.mixedlm(f"y ~ {term} + (1 | g)", straight).fit("ml") for term in ("x", "s(x)"))
    assert bent.llf == pytest.approx(line.llf, abs=0.3)


@pytest.mark.parametrize(
    ("term", "words"),
    [
        ("s(x):f", "by=f"),
        ("s(x, g)", "one variable"),
        ("s(f)", "numeric"),
        ("s(x, k=2)", "from 3"),
        ("s(g % 2)", "too few"),
    ],
)
def test_refusals(term, words):
    with pytest.raises(FormulaError, match=words):
        ctau.mixedlm(f"y ~ {term} + (1 | g)", curve(wave))


@pytest.mark.parametrize("estimator", ["reml", "adaptive"])
def test_levels_with_ranges_and_numbers_of_points_of_their_own(estimator):
    data = curve(wave)
    data["f"] = np.where(data["x"] < 0.5, "low", "high")
    few = data[:40].assign(f="few", x=[0.1, 0.3, 0.6, 0.9] * 10, y=lambda d: wave(d) + 0.3 * np.sin(np.arange(40)))
    data = pd.concat([data, few], ignore_index=True)
    fit = ctau.mixedlm("y ~ f + s(x, by=f) + (1 | g)", data).fit(estimator)
    assert fit.converged
    assert_allclose(fit.predict(data), wave(data), atol=0.45)
    with pytest.raises(FormulaError, match="level 'few', x has too few"):
        ctau.mixedlm("y ~ f + s(x, by=f) + (1 | g)", data[:302])


def test_a_smooth_of_counts_with_no_random_term_is_summarised():
    data = curve(wave).assign(y=lambda data: np.random.default_rng(0).poisson(np.exp(1 + wave(data))))
    fit = ctau.mixedlm("y ~ s(x)", data, family="poisson").fit("ml")
    assert "Effective df" in str(fit.summary())
    assert fit.to_frame().iloc[0, 0] == fit.fe_params.iloc[0]


def test_honest_rows_far_along_a_smooth_are_kept():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.arange(120) % 12, "x": np.r_[rng.random(114), rng.uniform(1.8, 2.2, 6)]})
    data["y"] = rng.poisson(np.exp(2 + np.sin(2.5 * data["x"]) + 0.2 * rng.normal(size=12)[data["g"]]))
    assert ctau.mixedlm("y ~ s(x) + (1 | g)", data, family="poisson").fit().outliers().set_aside.empty


@pytest.mark.parametrize("size, formula", [(16, "y ~ s(x)"), (24, "y ~ s(x)"), (48, "y ~ f + s(x, by=f)")])
def test_few_rows_for_the_knots_are_kept_and_a_wild_one_is_not(size, formula):
    data = curve(wave).iloc[:size]
    model = ctau.mixedlm(formula, data)
    fit = model.fit()
    assert fit.converged and fit.outliers().set_aside.empty
    assert_allclose(fit.fittedvalues, model.fit("reml").fittedvalues, atol=0.1)
    spoilt = ctau.mixedlm(formula, data.assign(y=data["y"].mask(data.index == 0, 99))).fit()
    assert list(np.flatnonzero(spoilt.weights < 0.5)) == [0]


def test_doubtful_rows_that_hold_much_of_a_curve_leave_it_its_errors():
    rng = np.random.default_rng(16)
    data = pd.DataFrame({"x": rng.random(24)})
    data["y"] = np.sin(6.28 * data["x"]) + 0.4 * rng.normal(size=24)
    fit = ctau.mixedlm("y ~ s(x)", data).fit()
    assert np.isfinite(fit.bse_fe).all() and "separation" not in str(fit.summary())
