"""Each term of the adaptive errors, against the fit's own response to a small change of its data or its prior."""

import numpy as np
import pandas as pd
import pytest

from robustlmm_py import ctau

pytestmark = pytest.mark.filterwarnings("ignore::robustlmm_py.exceptions.RobustLMMWarning")
SHIFT = 0.01


def fitted(formula, data, **options):
    return ctau.mixedlm(formula, data).fit("adaptive", tol=1e-8, **options)


def noise_of(part, rng, g):
    """Values or spreads that are only somewhat odd, so that their weights can move."""
    if part == "tails":
        return rng.standard_t(1.5, len(g))
    if part == "cluster":
        return rng.normal(size=len(g)) + 4.2 * (rng.random(len(g)) < 0.12)
    return rng.normal(size=len(g)) / np.sqrt(rng.gamma(1.5, 1 / 1.5, g.max() + 1))[g]


@pytest.mark.parametrize(("part", "size"), [("tails", 40), ("cluster", 40), ("spreads", 4)])
def test_a_slope_responds_to_its_central_values_as_its_variance_says(part, size):
    """Their own weights do not move, so shifting them by d adds sum a h x d / eta to the slope's equation."""
    rng = np.random.default_rng(0)
    g = np.arange(4000) // size
    data = pd.DataFrame({"g": g, "x": np.tile([-1.0, 1.0], 2000), "y": noise_of(part, rng, g)})
    fit = fitted("y ~ x + (1 | g)", data, cov_type="model")
    central = data["y"].abs() < 0.15
    moved = fitted("y ~ x + (1 | g)", data.assign(y=data["y"] + SHIFT * central * data["x"]))
    pull = SHIFT * (central * fit.weights / fit.spreads["g"].to_numpy()[g] ** 2).sum() / fit.scale
    assert moved.fe_params["x"] - fit.fe_params["x"] == pytest.approx(pull * fit.bse_fe["x"] ** 2, rel=0.02)


def test_an_intercept_responds_to_its_central_levels_likewise():
    rng = np.random.default_rng(1)
    g = np.repeat(np.arange(300), 4)
    effects = rng.standard_t(1.5, 150)
    noise = 0.3 * rng.normal(size=600)
    effects = np.append(effects, -effects)
    data = pd.DataFrame({"g": g, "y": effects[g] + np.append(noise, -noise)})
    fit = fitted("y ~ 1 + (1 | g)", data, cov_type="model")
    central = np.abs(effects) < 0.3
    moved = fitted("y ~ 1 + (1 | g)", data.assign(y=data["y"] + SHIFT * central[g]))
    pull = SHIFT * central.sum() / (fit.cov_re.iloc[0, 0] + fit.scale / 4)
    assert (moved.fe_params - fit.fe_params).item() == pytest.approx(pull * fit.bse_fe.item() ** 2, rel=0.05)


@pytest.mark.parametrize(("m", "share"), [(20, 0), (200, 0.05)], ids=["short levels", "long levels with strays"])
def test_the_scale_of_unequal_spreads_is_as_uncertain_as_that_of_a_multivariate_t(m, share):
    """Each level has the information m kappa / (kappa + m + 2) / 2 on its logarithm."""
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(60), m + 1)
    noise = noise_of("spreads", rng, g) * np.where(rng.random(len(g)) < share, 10, 1)
    data = pd.DataFrame({"g": g, "y": 3 * rng.normal(size=60)[g] + noise})
    fit = fitted("y ~ 1 + (1 | g)", data, cov_type="model")
    kappa = fit._fit.record.robustness.factor_noise["g"].kappa
    information = 60 * m * kappa / (kappa + m + 2) / 2
    assert fit.to_frame().loc["Residual Var", "std_err"] / fit.scale == pytest.approx(information**-0.5, rel=0.15)


@pytest.mark.parametrize("seed", range(3))
def test_spreads_take_from_an_unstructured_covariance_only_what_they_say_of_its_size(seed):
    """The first visit's variance is then a little less sure than that of 100 Gaussian values, and so are the others."""
    rng = np.random.default_rng(seed)
    g, t = np.divmod(np.arange(400), 4)
    noise = (rng.normal(size=(100, 1)) + rng.normal(size=(100, 4))) / np.sqrt(rng.gamma(2.5, 0.4, (100, 1)))
    data = pd.DataFrame({"g": g, "t": t, "arm": g % 2, "y": noise.ravel()})
    model = ctau.mixedlm("y ~ C(t) + arm", data, groups="g", time="t", correlation="unstructured")
    table = model.fit("adaptive", cov_type="model").to_frame()
    assert 1 < table.loc["Residual Var", "std_err"] / table.loc["Residual Var", "estimate"] / np.sqrt(2 / 100) < 1.35
    assert 65 < table.loc["arm", "df"] < 98


def test_the_scale_among_strays_has_the_error_of_its_jackknife():
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(30), 20)
    noise = np.where(rng.random(600) < 0.3, 5 * rng.standard_cauchy(600), rng.normal(size=600))
    data = pd.DataFrame({"g": g, "y": rng.normal(size=30)[g] + noise})
    scales = [ctau.mixedlm("y ~ 1 + (1 | g)", data[g != left]).fit("adaptive").scale for left in range(30)]
    error = fitted("y ~ 1 + (1 | g)", data).to_frame().loc["Residual Var", "std_err"]
    assert error == pytest.approx(np.sqrt(29 * np.var(scales)), rel=0.2)


def test_strays_give_no_degrees_of_freedom():
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(8), 10)
    is_stray = rng.random(80) < 0.2
    y = rng.normal(size=8)[g] + rng.normal(size=80) + is_stray * rng.choice([-1, 1], 80) * rng.uniform(7, 9, 80)
    data = pd.DataFrame({"g": g, "x": rng.normal(size=80), "y": y})
    without = ctau.mixedlm("y ~ x + (1 | g)", data[~is_stray]).fit("reml")
    found = fitted("y ~ x + (1 | g)", data, cov_type="model")
    assert found.to_frame().loc["x", "df"] == pytest.approx(without.to_frame().loc["x", "df"], rel=0.1)


def family_model(part):
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(200), 8)
    x = rng.normal(size=1600)
    if part == "levels":
        x = g % 2
        family = "poisson"
        y = rng.poisson(np.exp(4 + 0.5 * x + 0.2 * rng.standard_t(1.5, 200).clip(-15, 15)[g]))
    elif part == "raters":
        family = "ordinal"
        latent = 2 * x * (rng.random(200) > 0.2)[g] + 0.3 * rng.normal(size=200)[g] + rng.logistic(size=1600)
        y = 1 + (latent[:, None] > [-2, -0.5, 0.5, 2]).sum(axis=1)
    else:
        family = "gamma"
        shapes = 12 * np.exp((part == "spreads") * rng.normal(size=200))[g]
        y = np.exp(0.5 * x + 0.4 * rng.normal(size=200)[g]) * rng.gamma(shapes) / shapes
        y *= np.where((part == "values") & (rng.random(1600) < 0.1), 3.5, 1)
    return ctau.mixedlm("y ~ x + (1 | g)", pd.DataFrame({"g": g, "x": x, "y": y}), family=family), x.std()


@pytest.mark.parametrize(
    ("part", "judge"),
    [("values", "model"), ("spreads", "model"), ("levels", "wide"), ("raters", "wide"), ("raters", "model")],
)
def test_a_weak_prior_shrinks_a_familys_slope_as_its_variance_says(part, judge):
    """A prior of precision p takes p beta from the slope's equation. It is chosen to move it by 0.3 errors."""
    model, deviation = family_model(part)
    options = {"cov_type": "model", "points": 1, "judge": judge}
    fit = model.fit(**options)
    precision = 0.3 / (fit.fe_params["x"] * fit.bse_fe["x"])
    shrunk = model.fit(prior=deviation / np.sqrt(precision), **options).fe_params["x"]
    assert fit.fe_params["x"] - shrunk == pytest.approx(fit.bse_fe["x"] ** 2 * precision * shrunk, rel=0.12)


@pytest.mark.parametrize("arguments", [{"family": "gamma"}, {"limits": (0.5, None)}], ids=["gamma", "censored"])
def test_a_dispersion_by_arm_is_no_surer_than_its_levels_own_spreads_allow(arguments):
    """With long levels, it is the difference of two arms' mean log precisions, each of variance 2 / kappa."""
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(60), 50)
    shapes = 30 * rng.gamma(4, 1 / 4, 60)[g]
    data = pd.DataFrame({"g": g, "arm": g % 2, "y": 0.05 * rng.random(60)[g] + rng.gamma(shapes) / shapes})
    fit = ctau.mixedlm("y ~ 1 + (1 | g)", data, scale_formula="~arm", **arguments).fit(judge="model", points=1)
    kappa = fit._fit.record.robustness.factor_noise["g"].kappa
    error = fit.to_frame().filter(like="arm", axis=0)["std_err"].item()
    assert error == pytest.approx(np.sqrt(2 * (2 / kappa + 2 / 49) / 30), rel=0.25)


def test_rowwise_errors_allow_for_the_weights_as_a_sandwich_over_groups_does():
    """One row of each group informs the slope, and the groups do not differ. So the two sum the same squares."""
    rng = np.random.default_rng(0)
    g, t = np.divmod(np.arange(1600), 4)
    x = (t == 0) * (-1.0) ** g
    y = np.exp(0.5 * x) * rng.gamma(12, size=1600) * np.where(rng.random(1600) < 0.15, 3.5, 1)
    model = ctau.mixedlm("y ~ x + (1 | g)", pd.DataFrame({"g": g, "x": x, "y": y}), family="gamma")
    rowwise, sandwich = (model.fit(cov_type=kind, judge="model", points=1) for kind in ("rowwise", "sandwich"))
    assert rowwise.bse["x"] == pytest.approx(sandwich.bse["x"], rel=0.02)


def test_a_sandwich_adds_the_bias_that_a_prior_expects():
    """Where the family is right, it then agrees with the model's errors, however much the prior shrinks."""
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(400), 4)
    data = pd.DataFrame(
        {"g": g, "x": rng.normal(size=1600), "y": rng.poisson(np.exp(1 + 0.3 * rng.normal(size=400)[g]))}
    )
    model = ctau.mixedlm("y ~ x + (1 | g)", data, family="poisson")
    plain, sandwich = (model.fit("ml", prior=0.01, cov_type=kind, points=1) for kind in ("model", "sandwich"))
    assert sandwich.bse["x"] == pytest.approx(plain.bse["x"], rel=0.05)
