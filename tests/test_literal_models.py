"""Every combination of `mixedlm`'s arguments gives the likelihood of what was written, or is refused.

The covariance is built densely, from the arguments alone.
"""

import inspect
import re

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize, special, stats

from robustlmm_py import ctau
from robustlmm_py.exceptions import RobustLMMError

KIN = 0.6 ** np.abs(np.subtract.outer(np.arange(4), np.arange(4.0)) ** 2)
# For each argument, the values that are drawn besides leaving it out, and how often.
CHOICES = {
    "re_formula": (["1", "~t"], 0.4),
    "vc_formula": ([{"k": "0 + C(k)"}, {"item": "0 + C(item)"}], 0.4),
    "subset": ([np.arange(96) % 11 > 0], 0.2),
    "varcov": ([{"kin": KIN}], 0.08),
    "correlation": (
        ["exchangeable", "ar1", "toeplitz", "antedependence", "unstructured", "exponential", "gaussian"],
        0.6,
    ),
    "correlation_by": (["arm"], 0.2),
    "nugget": ([True], 0.6),
    "scale_formula": (["~x"], 0.25),
    "weights": (["w"], 0.25),
    "offset": (["o"], 0.3),
    "missing": (["raise"], 0.1),
    "eval_env": ([{"np": np}], 0.1),
    "boxcox": ([0.5, "auto"], 0.2),
    "family": (["poisson", "negative-binomial", "binomial", "beta-binomial", "ordinal"], 0.3),
    "link": (["probit"], 0.3),
    "trials": (["n"], 1.0),
    "exposure": (["w"], 0.5),
    "zero_inflation": ([True], 0.3),
    "limits": ([(9.0, None), (8.5, 12.0)], 0.1),
    "censored": (["side"], 0.06),
}
# These follow from the others.
DERIVED = {"formula", "data", "groups", "time", "coordinates", "others"}
BARS = ["(1 | g)", "(t | g)", "(1 | g/k)", "(1 | g) + (1 | item)", "(1 | item)", "(1 | site/g)"]
OWNERS = {"link": "inomial|ordinal", "trials": "^b", "exposure": "pois|neg", "zero_inflation": "pois|neg"}
# These are in `every_model.py`, and have literal likelihoods in `families/` and `terms/`.
IN_THE_TABLE = {"hurdle", "prior", "related", "variances"}


def test_every_argument_is_drawn():
    assert set(inspect.signature(ctau.mixedlm).parameters) == set(CHOICES) | DERIVED | IN_THE_TABLE


def layout(rng):
    g, t = np.divmod(np.arange(96), 4)
    data = pd.DataFrame(
        {"g": g, "t": t, "k": t % 2, "site": g // 4, "arm": g % 2, "item": rng.integers(6, size=96), "one": 1}
    )
    data = data.assign(u=4 * (g % 6) + t % 2 + rng.random(96) / 2, v=4 * (g // 6) + t // 2 + rng.random(96) / 2, n=6)
    data = data.assign(x=rng.normal(size=96), w=rng.uniform(0.5, 2, 96), o=rng.normal(size=96) / 5)
    data["linear"] = 0.4 * data["x"] + 0.6 * rng.normal(size=24)[g] + 0.5 * rng.normal(size=6)[data["item"]]
    return data.assign(y=10 + data["linear"] + rng.normal(size=96), side=rng.choice([-1, 0, 0, 0, 1], 96))


def drawn(seed):
    rng = np.random.default_rng(seed)
    data = layout(rng)
    given = {
        name: values[rng.integers(len(values))] for name, (values, chance) in CHOICES.items() if rng.random() < chance
    }
    family = given.get("family", "")
    unsuited = [name for name, owners in OWNERS.items() if not re.search(owners, family) or family[0] + name == "nlink"]
    is_spatial = given.get("correlation") in ("exponential", "gaussian")
    unsuited += ["nugget"] * (not is_spatial) + ["correlation_by"] * ("correlation" not in given)
    unsuited += ["correlation", "correlation_by", "nugget", "varcov"] * bool(
        family or {"limits", "censored"} & set(given)
    )
    unsuited += ["scale_formula", "weights", "boxcox", "limits", "censored"] * bool(family)
    bars = BARS[rng.integers(len(BARS))] if rng.random() < 0.5 else ""
    unsuited += ["re_formula", "vc_formula"] * bool(bars)
    # Now and then an argument that does not suit is left in, and must be refused.
    given = {name: value for name, value in given.items() if name not in unsuited or rng.random() < 0.03}
    if not bars:
        given["groups"] = "one" if "vc_formula" in given and rng.random() < 0.5 else "g"
    elif "correlation" in given and rng.random() < 0.6:
        given["groups"] = "g"
    if is_spatial and "correlation" in given:
        given["coordinates"] = ["u", "v"]
    elif {"correlation", "varcov"} & set(given):
        given["time"] = "t"
    if family:
        counts = rng.binomial(6, special.expit(data["linear"] + rng.normal(size=96)))
        data["y"] = counts // 2 if family == "ordinal" else counts
    return data, bars, given


def same(data, *names):
    codes = data.groupby(list(names)).ngroup().to_numpy()
    return codes == codes[:, None]


def random_part(data, bars, given, values):
    """Z G Z', from the variances by name."""
    t = data["t"].to_numpy()
    total = np.zeros((len(data),) * 2)
    outer = [] if bars else [given["groups"]]
    for name, value in values.items():
        factor = name.removesuffix(" Var")
        if name == "t Var":
            total += value * same(data, *outer or "g") * np.outer(t, t)
        elif name.endswith(" x t Cov"):
            total += value * same(data, *outer or "g") * np.add.outer(t, t)
        elif name == "kin Var":
            first = outer or [re.search(r"\| (\w+)", bars)[1]]
            total += value * same(data, *first) * KIN[np.ix_(t, t)]
        elif re.fullmatch(r"\w+:\w+ Var", name):
            total += value * same(data, *factor.split(":"))
        elif factor in data:
            total += value * same(data, *outer, factor, *["g"] * (factor == "k" and bool(bars)))
    return total


def series_of(data, bars, given):
    """The groups; or the innermost term; but all rows, for coordinates across which the terms are scattered."""
    if "groups" in given:
        return same(data, given["groups"])
    if "coordinates" in given and ("item" in bars or "/k" in bars):
        return same(data, "one")
    return same(data, *{"(1 | g/k)": ("g", "k"), "(1 | item)": ("item",)}.get(bars, ("g",)))


def correlations(data, name, values, scale):
    """Of one level of correlation_by, from its parameters in order."""
    t = data["t"].to_numpy()
    lags = np.abs(np.subtract.outer(t, t))
    if name in ("exponential", "gaussian"):
        distances = np.hypot(*(np.subtract.outer(data[axis].to_numpy(), data[axis].to_numpy()) for axis in "uv"))
        return (1 - sum(values[1:])) * np.exp(-((distances / max(values[0], 1e-12)) ** (1 + (name == "gaussian"))))
    if name == "unstructured":
        matrix = np.zeros((4, 4))
        matrix[np.tril_indices(4)] = np.append([scale] * (len(values) < 10), values) / scale
        return (matrix + np.tril(matrix, -1).T)[np.ix_(t, t)]
    if name == "antedependence":
        return np.array([[np.prod(values[min(a, b) : max(a, b)]) for a in t] for b in t])
    return {"exchangeable": lambda: values[0] + 0 * lags, "ar1": lambda: values[0] ** lags}.get(
        name, lambda: np.append(1, values)[lags]
    )()


def residual_part(data, bars, given, values, scale):
    log_variance = np.zeros(len(data))
    for name, value in values.filter(like="scale: ").items():
        log_variance += value * np.prod(
            [data["x"] if part == "x" else data["arm"] for part in name[7:].split(":")], axis=0
        )
    deviations = np.sqrt(scale * np.exp(log_variance) / (data["w"].to_numpy() if "weights" in given else 1))
    matrix = np.eye(len(data))
    if "correlation" in given:
        of_correlation = values[~values.index.str.contains(r"^scale: |^[\w:]+ Var$| x t Cov$")]
        for arm in (0, 1):
            params = (
                of_correlation.filter(like=f"arm[{arm}]").to_numpy()
                if "correlation_by" in given
                else of_correlation.to_numpy()
            )
            rows = series_of(data, bars, given) & (data["arm"] == arm).to_numpy()
            rows &= ~np.eye(len(data), dtype=bool) | (given["correlation"] == "unstructured")
            matrix = np.where(rows, correlations(data, given["correlation"], params, scale), matrix)
    return matrix * np.outer(deviations, deviations)


def log_densities(data, given, fit, y, linear, deviations):
    family = given.get("family")
    cdf = special.ndtr if "link" in given else special.expit
    if family is None:
        sides = data["side"].to_numpy() if "censored" in given else data["beyond"].to_numpy()
        laws = [law(y, linear, deviations) for law in (stats.norm.logcdf, stats.norm.logpdf, stats.norm.logsf)]
        return np.choose(sides + 1, laws)
    if family == "ordinal":
        edges = np.concatenate([[-np.inf], fit.thresholds, [np.inf]])
        return np.log(cdf(edges[y + 1] - linear) - cdf(edges[y] - linear))
    if family == "binomial":
        return stats.binom.logpmf(y, 6, cdf(linear))
    if family == "beta-binomial":
        return stats.betabinom.logpmf(y, 6, fit.dispersion * cdf(linear), fit.dispersion * cdf(-linear))
    mean = np.exp(linear) * (data["w"].to_numpy() if "exposure" in given else 1)
    size = min(fit.dispersion, 1e4) if family != "poisson" else None
    density = stats.nbinom.pmf(y, size, size / (size + mean)) if size else stats.poisson.pmf(y, mean)
    return np.log(fit.zero_share * (y == 0) + (1 - fit.zero_share) * density if "zero_inflation" in given else density)


def laplace(log_density, mean, covariance):
    sizes, axes = linalg.eigh(covariance)
    root = (axes * np.sqrt(sizes.clip(0)))[:, sizes > 1e-9]

    def slopes(linear, step=1e-3):
        low, middle, high = (log_density(linear + move) for move in (-step, 0, step))
        return middle, (high - low) / (2 * step), (high - 2 * middle + low) / step**2

    def objective(u):
        value, first, _ = slopes(mean + root @ u)
        return u @ u / 2 - value.sum(), u - root.T @ first

    if not root.size:
        return log_density(mean).sum()
    best = optimize.minimize(objective, np.zeros(root.shape[1]), jac=True, method="BFGS")
    second = slopes(mean + root @ best.x)[2]
    return -best.fun - np.linalg.slogdet(np.eye(len(best.x)) - (root.T * second) @ root)[1] / 2


def literal_likelihood(data, bars, given, fit):
    data = data[given["subset"]] if "subset" in given else data
    low, high = (
        np.inf * side if limit is None else limit
        for limit, side in zip(given.get("limits", (None, None)), (-1, 1), strict=True)
    )
    data = data.assign(beyond=1 * (data["y"] >= high) - 1 * (data["y"] <= low))
    y = data["y"].to_numpy() if "family" in given else data["y"].clip(low, high).to_numpy()
    jacobian = 0.0
    if "boxcox" in given:
        is_exact = (data["side"] if "censored" in given else data["beyond"]) == 0
        jacobian = (fit.boxcox["power"] - 1) * np.log(y / np.median(y))[is_exact].sum()
        y = np.median(y) * (1 + special.boxcox(y / np.median(y), fit.boxcox["power"]))
    beta = fit.fe_params
    mean = (beta.get("Intercept", 0) + beta["x"] * data["x"] + ("offset" in given) * data["o"]).to_numpy()
    values = fit.to_frame()["estimate"].iloc[fit.k_fe : len(fit.params)]
    effects = random_part(data, bars, given, values)
    residuals = residual_part(data, bars, given, values, fit.scale)
    if not {"family", "limits", "censored"} & set(given):
        return stats.multivariate_normal.logpdf(y, mean, effects + residuals) + jacobian
    deviations = np.sqrt(np.diag(residuals))
    return laplace(lambda linear: log_densities(data, given, fit, y, linear, deviations), mean, effects) + jacobian


@pytest.mark.parametrize("first", range(0, 200, 25))
def test_each_model_has_its_literal_likelihood_or_is_refused(first):
    matched = 0
    for seed in range(first, first + 25):
        data, bars, given = drawn(seed)
        points = 1 if {"family", "limits", "censored"} & set(given) else None
        try:
            fit = ctau.mixedlm(" + ".join(["y ~ x", *[bars] * bool(bars)]), data, **given).fit(
                "ml", points=points, maxiter=30
            )
        except RobustLMMError:
            continue
        if not fit.converged and (fit.params.filter(like="Corr").abs() > 0.9999).any():
            # It has said that it failed, at a singular matrix where its own likelihood is lost in rounding.
            continue
        assert fit.llf == pytest.approx(literal_likelihood(data, bars, given, fit), abs=0.01), (seed, bars, given)
        matched += 1
    assert matched >= 12


@pytest.mark.filterwarnings("ignore::robustlmm_py.exceptions.RobustLMMWarning")
@pytest.mark.parametrize("first", [0, 20])
def test_each_model_that_ml_fits_has_an_adaptive_fit_near_it(first):
    gaps = []
    for seed in range(first, first + 20):
        data, bars, given = drawn(seed)
        try:
            model = ctau.mixedlm(" + ".join(["y ~ x", *[bars] * bool(bars)]), data, **given)
            usual, robust = (model.fit(estimator, maxiter=30) for estimator in ("ml", "adaptive"))
        except RobustLMMError:
            continue
        assert str(robust.summary())
        gaps.append(abs(robust.fe_params["x"] - usual.fe_params["x"]) / usual.bse["x"])
    assert len(gaps) >= 10 and np.nanmedian(gaps) < 0.2
