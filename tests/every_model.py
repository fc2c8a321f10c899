"""The table of every family, transformation and kind of term, each with its law written out again for brute force.

A new feature gets a row here, and `test_every_model.py` then puts every public call to it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
import patsy
from scipy.special import expit, ndtr

from robustlmm_py import ctau

RIGHT = " ~ x + f + (1 | g)"
# Five families of six sibs. The sixth sib of each has no rows.
PEDIGREE = pd.DataFrame({"id": range(1, 31), "sire": 101 + np.arange(30) % 5, "dam": 111 + np.arange(30) % 5})


@dataclass(frozen=True)
class Entry:
    """`law(linear, values, data, rng)` draws responses, where `values` has the rows of `to_frame()`."""

    arguments: dict
    law: Callable
    values: dict
    refuses: str = ""  # the calls that this model turns down
    estimator: str | None = None


def _side(name, values, data):
    """The linear predictor of the zeros or of the dispersion."""
    columns = {"Intercept": 1.0, "x": data["x"].to_numpy(), "t": data["t"].to_numpy()}
    return sum(values.get(f"{name}: {column}", 0) * numbers for column, numbers in columns.items())


def _dispersion(values, data):
    return values.get("Dispersion") or np.exp(_side("scale", values, data))


def _noisy(undo):
    def law(linear, values, data, rng):
        variance = values["Residual Var"] * np.exp(_side("scale", values, data))
        return undo(linear + np.sqrt(variance) * rng.standard_normal(linear.shape), values)

    return law


def _from_power(z, values):
    """Box and Cox's, scaled to have the slope 1 at the median."""
    power, median = values["power"], values["median"]
    return median * (
        np.exp(z / median - 1) if power == 0 else np.maximum(1 + power * (z / median - 1), 0) ** (1 / power)
    )


gaussian = _noisy(lambda z, values: z)
log_normal = _noisy(lambda z, values: np.exp(z))


def poisson(linear, values, data, rng):
    return rng.poisson(np.exp(linear))


def negative_binomial(linear, values, data, rng):
    size = _dispersion(values, data)
    return rng.negative_binomial(size, size / (size + np.exp(linear)))


def linear_negative_binomial(linear, values, data, rng):
    return rng.negative_binomial(np.exp(linear) / values["Dispersion"], 1 / (1 + values["Dispersion"]))


def gamma(linear, values, data, rng):
    shape = _dispersion(values, data)
    return rng.gamma(shape, np.exp(linear) / shape)


def tweedie(linear, values, data, rng):
    power, phi, mean = values["Power"], values["Dispersion"], np.exp(linear)
    counts = rng.poisson(mean ** (2 - power) / (phi * (2 - power)))
    return rng.gamma(counts * (2 - power) / (power - 1), phi * (power - 1) * mean ** (power - 1))


def beta(linear, values, data, rng):
    size = _dispersion(values, data)
    return rng.beta(size * expit(linear), size * expit(-linear))


def ordered_beta(linear, values, data, rng):
    latent = linear + rng.logistic(size=linear.shape)
    return np.select([latent < values["0|"], latent > values["|1"]], [0, 1], beta(linear, values, data, rng))


def events(inverse_link):
    return lambda linear, values, data, rng: rng.binomial(data["n"], inverse_link(linear)) / data["n"].to_numpy()


def beta_binomial(linear, values, data, rng):
    return rng.binomial(data["n"], beta(linear, values, data, rng)) / data["n"].to_numpy()


def ratings(linear, values, data, rng):
    cuts = [value for name, value in values.items() if "|" in name]
    return 1 + np.searchsorted(cuts, linear + rng.logistic(size=linear.shape))


def with_zeros(law, is_hurdle=False):
    def mixed(linear, values, data, rng):
        y = law(linear, values, data, rng).astype(float)
        while is_hurdle and (y == 0).any():
            y = np.where(y == 0, law(linear, values, data, rng), y)
        effects = rng.normal(0, values.get("zero: g Var", 0) ** 0.5, (len(linear), data["g"].max() + 1))[:, data["g"]]
        share = values.get("Zero share") or expit(_side("zero", values, data) + effects)
        return y * (rng.random(linear.shape) > share)

    return mixed


NOISE = {"Residual Var": 0.2}
ZEROS = {"zero: Intercept": -1.0, "zero: x": 0.7}
SPREAD = {"Dispersion": 6.0}
# What needs the exact Gaussian model, a meta-analysis, or a model of the zeros.
OF_FAMILY = "impute meta zero"
LINKED = "impute meta zero population effect_covariances"


def _family(name, law, values=SPREAD, right=RIGHT, refuses=OF_FAMILY, **arguments):
    return Entry({"formula": "y" + right, "family": name, **arguments}, law, values, refuses)


def _gaussian(formula, law, refuses, values=NOISE, estimator="adaptive", **arguments):
    return Entry({"formula": formula, **arguments}, law, values, refuses, estimator)


TABLE = {
    "gaussian": _gaussian("y ~ x + f + (t | g)", gaussian, "meta zero icc"),
    "composite": _gaussian("y" + RIGHT, gaussian, "meta zero impute", estimator="composite-tau"),
    "logarithm": _gaussian("np.log(y)" + RIGHT, log_normal, "meta zero"),
    "root": _gaussian(
        "np.sqrt(y)" + RIGHT, _noisy(lambda z, _: np.maximum(z, 0) ** 2), "meta zero", {"Intercept": 4} | NOISE
    ),
    "power": _gaussian("y" + RIGHT, _noisy(_from_power), "meta zero", {"power": 0, "median": 1} | NOISE, boxcox=0),
    "censored": _gaussian("np.log(y)" + RIGHT, log_normal, OF_FAMILY + " icc", limits=(1.2, None), scale_formula="~t"),
    "poisson": _family("poisson", poisson, exposure="hours"),
    "crossed": _family("poisson", poisson, right=RIGHT + " + (1 | item)"),
    "nested": _family("poisson", poisson, right=" ~ x + f + (1 | g/k)"),
    "negative binomial": _family("negative-binomial", negative_binomial),
    "linear negative binomial": _family("negative-binomial-1", linear_negative_binomial, {"Dispersion": 1.5}),
    "probit": _family("binomial", events(ndtr), {"Intercept": 0}, link="probit", weights="n"),
    "risk ratios": _family("binomial", events(np.exp), {"Intercept": -3}, link="log", weights="n"),
    "prior": _family("binomial", events(expit), {"Intercept": 0}, refuses=OF_FAMILY, weights="n", prior=1.0),
    "beta-binomial": _family("beta-binomial", beta_binomial, weights="n"),
    "ratings": _family("ordinal", ratings, {"1|2": 0, "2|3": 1, "3|4": 2.5}),
    "gamma": _family("gamma", gamma, exposure="hours"),
    "gamma by time": _family("gamma", gamma, {"scale: Intercept": 2, "scale: t": -0.3}, scale_formula="~t"),
    "tweedie": _family("tweedie", tweedie, {"Dispersion": 1.5, "Power": 1.4}),
    "beta": _family("beta", beta, {"Intercept": 0, "Dispersion": 15}),
    "ordered beta": _family("ordered-beta", ordered_beta, {"Intercept": 0, "Dispersion": 15, "0|": -2, "|1": 2}),
    "extra zeros": _family(
        "poisson", with_zeros(poisson), {"Zero share": 0.2}, refuses="impute meta", zero_inflation=True
    ),
    "zeros by x": _family("poisson", with_zeros(poisson), ZEROS, refuses="impute meta", zero_inflation="~x"),
    "random zeros": _family(
        "poisson",
        with_zeros(poisson),
        ZEROS | {"Intercept": 2, "zero: g Var": 1.5},
        refuses="impute meta history",
        zero_inflation="~ x + (1 | g)",
    ),
    "hurdle of counts": _family(
        "negative-binomial",
        with_zeros(negative_binomial, True),
        ZEROS | {"scale: Intercept": 1.0},
        refuses="impute meta",
        hurdle="~x",
        scale_formula="~x",
    ),
    "hurdle of amounts": _family(
        "gamma",
        with_zeros(gamma),
        ZEROS | SPREAD | {"zero: g Var": 1.5},
        refuses="impute meta history",
        hurdle="~ x + (1 | g)",
    ),
    "hurdle under a power": _gaussian(
        "y" + RIGHT,
        with_zeros(_noisy(_from_power)),
        "impute meta population",
        {"power": 0, "median": 1} | NOISE | ZEROS,
        boxcox=0,
        hurdle="~x",
    ),
    "smooth": _gaussian("y ~ s(x, k=6) + f + (1 | g)", gaussian, "impute meta zero population"),
    "smooths of counts": _family("poisson", poisson, right=" ~ f + s(x, k=5, by=f) + (1 | g)"),
    "smooth alone": _gaussian("np.log(y) ~ s(x, k=6) + f", log_normal, "impute meta zero population icc levels"),
    "relatives": _gaussian("y" + RIGHT + " + (1 | item)", gaussian, LINKED, related={"g": PEDIGREE}),
    "related counts": _family("poisson", poisson, refuses=LINKED, related={"g": PEDIGREE}),
    "latent series": _family("poisson", poisson, {"Intercept": 2}, " ~ x + f + ar1(t | g)", LINKED + " icc"),
    "latent field": _gaussian("y ~ x + f + exponential(t + item) + (1 | g)", gaussian, LINKED + " icc"),
    "known variances": _gaussian("y ~ x + f + (1 | g/t)", gaussian, "impute zero population icc r2", variances="v"),
}


def layout(rng, n_groups=24):
    g, t = np.divmod(np.arange(n_groups * 6), 6)
    data = pd.DataFrame(
        {"g": g + 1, "t": t, "k": t % 2, "item": (5 * g + 3 * t) % 8, "x": rng.uniform(-1.7, 1.7, len(g))}
    )
    return data.assign(
        f=np.array(list("abc"))[g % 3], n=rng.integers(8, 20, len(g)), hours=rng.uniform(1, 3, len(g)), v=0.2
    )


def exposure(entry, data):
    return np.log(data["hours"].to_numpy()) if "exposure" in entry.arguments else 0


@cache
def data_of(name, seed=0):
    entry = TABLE[name]
    rng = np.random.default_rng(seed)
    data = layout(rng)
    fixed = patsy.dmatrix("x + f", data) @ np.array([entry.values.get("Intercept", 1), 0.4, -0.3, 0.35])
    effects = [
        0.4 * rng.standard_normal(25)[data["g"]],
        0.3 * np.sin(data["item"]) * ("item" in entry.arguments["formula"]),
    ]
    if "/" in entry.arguments["formula"] or "ar1" in entry.arguments["formula"]:
        effects.append(
            0.35 * rng.standard_normal((25, 6))[data["g"], data["k" if "/k" in entry.arguments["formula"] else "t"]]
        )
    if "(t |" in entry.arguments["formula"]:
        effects.append(0.1 * rng.standard_normal(25)[data["g"]] * data["t"])
    linear = np.asarray(fixed + sum(effects) + exposure(entry, data))
    return data.assign(y=entry.law(linear[None], entry.values, data, rng)[0])


def model_of(name, data=None):
    return ctau.mixedlm(data=data_of(name) if data is None else data, **TABLE[name].arguments)


@cache
def fit_of(name, estimator=None):
    return model_of(name).fit(estimator or TABLE[name].estimator)


def plain_estimator(name):
    arguments = TABLE[name].arguments
    return "ml" if {"family", "limits", "hurdle"} & set(arguments) else "reml"


def draws_from(name, fit, data, count, rng):
    """(count, rows) new responses of new levels, from nothing but the numbers that the fit reports."""
    entry = TABLE[name]
    values = fit.to_frame()["estimate"].to_dict()
    if "boxcox" in entry.arguments:
        y = data_of(name)["y"]
        values |= {"power": fit.boxcox["power"], "median": y[y > 0].median()}
    values.setdefault("Residual Var", 0.0)
    variance = 0
    for grouping, matrix in fit.varcorr.items():
        z = data.assign(Intercept=1.0)[list(matrix)].to_numpy()
        variance += 0 if grouping.startswith("zero") else np.einsum("nq,qr,nr->n", z, matrix, z)
    linear = (fit.model.design_matrix(data) @ fit.fe_params).to_numpy() + exposure(entry, data)
    return entry.law(linear + np.sqrt(variance) * rng.standard_normal((count, len(data))), values, data, rng)
