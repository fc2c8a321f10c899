"""Amounts, shares and zeros: coverage of a ratio of mean costs, and times beside glmmTMB. The times need R."""

import os
import time
import tracemalloc

import numpy as np
import pandas as pd
from common import fitted, in_draws, publish, run_parts
from family_speed import least_time, r_time

from robustlmm_py import ctau

SHARE = float(os.environ.get("DRAWS", 1))
FORMULA = "y ~ arm + x + (1|g)"
MODELS = {"hurdle": {"family": "gamma", "hurdle": "~ arm"}, "tweedie": {"family": "tweedie"}}
# Groups, rows in each, the random part, and how often each fit is repeated.
SHAPES = {
    "40 x 8": (40, 8, "(1|g)", 3),
    "2,000 x 10": (2000, 10, "(1|g)", 1),
    "150 x 40, crossed": (150, 40, "(1|g) + (1|item)", 1),
}
# Ours, and glmmTMB's.
FAMILIES = {
    "gamma": ({"family": "gamma"}, "family=Gamma(link='log')"),
    "tweedie": ({"family": "tweedie"}, "family=tweedie"),
    "beta": ({"family": "beta"}, "family=beta_family"),
    "hurdle": ({"family": "gamma", "hurdle": "~ arm"}, "family=ziGamma(link='log'), ziformula=~arm"),
    "extra zeros": ({"family": "negative-binomial", "zero_inflation": "~ arm"}, "family=nbinom2, ziformula=~arm"),
}


def drawn(rng, law, n_groups=40, n_rows=8, is_crossed=False):
    """The data, and the true ratio of the arms' means. About 30% of costs are zero."""
    g, item = np.divmod(np.arange(n_groups * n_rows), n_rows)
    data = pd.DataFrame({"g": g, "item": item, "arm": g % 2, "x": rng.normal(size=len(g))})
    linear = 0.4 * data["arm"] + 0.3 * data["x"] + 0.5 * rng.normal(size=n_groups)[g]
    mean = np.exp(linear + is_crossed * 0.4 * rng.normal(size=n_rows)[item]).to_numpy()
    is_paid = rng.random(len(g)) > np.where(data["arm"], 0.25, 0.35)
    if law == "tweedie":
        return data.assign(y=1000 * rng.gamma(rng.poisson(mean**0.5 / 0.9)) * 0.9 * mean**0.5), np.exp(0.4)
    if law == "beta":
        return data.assign(y=rng.beta(12 * mean / (1 + mean), 12 / (1 + mean)).clip(1e-6, 1 - 1e-6)), np.nan
    if law == "extra zeros":
        return data.assign(y=is_paid * rng.poisson(rng.gamma(3, mean))), np.nan
    positive = np.exp(0.8 * rng.normal(size=len(g))) if law == "log-normal" else rng.gamma(2, 0.5, len(g))
    return data.assign(y=1000 * mean * positive * (is_paid | (law == "gamma"))), np.exp(0.4) * 0.75 / 0.65


def cost_draw(rng, law, model):
    data, truth = drawn(rng, law)
    is_bad = (data["arm"] == 1) & (rng.random(len(data)) < 0.05)
    rows = []
    for kind, y in (("clean", data["y"]), ("5% of an arm x 100", data["y"] * np.where(is_bad, 100, 1))):
        for estimator in ("ml", "adaptive"):
            fit = fitted(ctau.mixedlm(FORMULA, data.assign(y=y), **MODELS[model]), estimator)
            row = {"data": kind, "estimator": estimator, "failed": fit is None, "covers": False}
            if fit is not None:
                fit._fit.derived["no plain fit"] = True
                ratio = fit.marginal_means("arm", scale="response").versus(0).iloc[0]
                row |= {
                    "covers": ratio["lower"] <= truth <= ratio["upper"],
                    "square": np.log(ratio["estimate"] / truth) ** 2,
                }
            rows.append(row)
    return rows


def costs():
    """Efficiency is against ML on the clean data. A failed fit counts as a miss."""
    tables = []
    for law, model in (("hurdle", "hurdle"), ("tweedie", "tweedie"), ("log-normal", "hurdle"), ("hurdle", "tweedie")):
        n_draws = int((300 if law == model else 100) * SHARE)
        means = in_draws(cost_draw, n_draws, law, model).groupby(["data", "estimator"], sort=False).mean()
        means["efficiency"] = means.loc[("clean", "ml"), "square"] / means.pop("square")
        tables.append(means.reset_index().assign(truth=law, model=model, draws=n_draws))
    publish(
        pd.concat(tables)[["truth", "model", "draws", "data", "estimator", "covers", "efficiency", "failed"]], "amounts"
    )


def beside_r():
    """Seconds, with the formula and the errors. `ml` has Laplace's approximation, as glmmTMB has."""
    rows = []
    for shape, (n_groups, n_rows, random, repeats) in SHAPES.items():
        for name, (ours, theirs) in FAMILIES.items():
            data = drawn(np.random.default_rng(0), name, n_groups, n_rows, "item" in random)[0]
            formula = f"y ~ arm + x + {random}"
            row = {
                "shape": shape,
                "family": name,
                "glmmTMB": r_time(data, "glmmTMB", f"glmmTMB({formula}, d, {theirs})", repeats),
            }
            for label, estimator, points in (("ml", "ml", 1), ("exact ml", "ml", None), ("adaptive", "adaptive", None)):

                def work(estimator=estimator, points=points, data=data, formula=formula, ours=ours):
                    ctau.mixedlm(formula, data, **ours).fit(estimator, points=points, progress=False)

                row[f"{label} gain"] = row["glmmTMB"] / least_time(work, repeats)
            rows.append(row)
    publish(pd.DataFrame(rows), "amounts_speed")


def growth():
    """Of the adaptive fit of a hurdle, by the thousand rows."""
    rows = []
    for n_groups in (500, 2000, 8000):
        model = ctau.mixedlm(FORMULA, drawn(np.random.default_rng(0), "hurdle", n_groups, 10)[0], **MODELS["hurdle"])
        began = time.perf_counter()
        model.fit(progress=False)
        seconds = time.perf_counter() - began
        tracemalloc.start()
        model.fit(progress=False)
        megabytes = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        rows.append(
            {"rows": model.nobs, "seconds": seconds * 1000 / model.nobs, "megabytes": megabytes * 1000 / model.nobs}
        )
    publish(pd.DataFrame(rows), "amounts_growth")


if __name__ == "__main__":
    run_parts({"costs": costs, "beside_r": beside_r, "growth": growth})
