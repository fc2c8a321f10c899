"""Small data sets on which means, times and large calls can go wrong. R's results on them are quoted in the tests."""

import numpy as np
import pandas as pd

from robustlmm_py import ctau


def trial():
    """Three unequal arms, a skewed covariate x, a 0/1 column, and 15% of the visits missed."""
    rng = np.random.default_rng(1)
    g, t = np.divmod(np.arange(180), 5)
    data = pd.DataFrame({"g": g, "t": t})
    data["arm"] = rng.choice(list("ABC"), 36, p=[0.5, 0.3, 0.2])[g]
    data["sex"] = (rng.random(36) < 0.25).astype(int)[g]
    data["age"] = rng.integers(20, 70, 36)[g]
    data["x"] = np.exp(rng.normal(2, 0.7, 180))
    data["f"] = rng.choice(list("pq"), 180, p=[0.7, 0.3])
    data["w"] = rng.uniform(0.3, 3, 180)
    data["base"] = rng.normal(10, 2, 36)[g]
    mean = 10 + t * (0.5 + 0.4 * (data["arm"] == "B")) + 2 * np.log(data["x"]) + 3 * data["sex"] + 0.05 * data["age"]
    mean += (data["f"] == "q") * (data["arm"] == "C")
    data["y"] = mean + rng.normal(0, 1.5, 36)[g] + rng.normal(size=180)
    return data[rng.random(180) > 0.15].reset_index(drop=True)


def series(seed=2, n_groups=30, length=8, phi=0.6):
    """AR(1) residuals beside a random intercept."""
    rng = np.random.default_rng(seed)
    errors = rng.normal(size=(n_groups, length))
    for visit in range(1, length):
        errors[:, visit] = phi * errors[:, visit - 1] + np.sqrt(1 - phi**2) * errors[:, visit]
    g, t = np.divmod(np.arange(n_groups * length), length)
    y = 0.2 * t + g % 2 + rng.normal(0, 0.7, n_groups)[g] + errors.ravel()
    return pd.DataFrame({"g": g, "t": t, "arm": np.where(g % 2, "B", "A"), "y": y})


def retest(rho):
    """Visits on days 0, 1, 60, ..., 300, whose residuals correlate by rho ** days."""
    rng = np.random.default_rng(0)
    days = np.array([0, 1, 60, 120, 180, 240, 300])
    data = pd.DataFrame({"g": np.repeat(np.arange(40), 7), "day": np.tile(days, 40), "x": rng.normal(size=280)})
    root = np.linalg.cholesky(float(rho) ** np.abs(days[:, None] - days))
    return data.assign(y=data["x"] + rng.normal(size=40)[data["g"]] + (rng.normal(size=(40, 7)) @ root.T).ravel())


def fit(formula, data, estimator="reml", **options):
    return ctau.mixedlm(formula, data, eval_env=1, **options).fit(estimator)


def ar1(data, time, estimator="reml", formula="y ~ arm + t + (1|g)"):
    return fit(formula, data, estimator, time=time, correlation="ar1")


def means(result, *arguments, **options):
    return result.marginal_means(*arguments, **options).table["estimate"].to_numpy()
