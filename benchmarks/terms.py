"""Meta-analysis, smooths and relatives: efficiency and coverage, and times beside metafor and mgcv, which need R.

Efficiency is against REML on the clean data. A failed fit counts as a miss.
"""

import os
import time
import tracemalloc

import numpy as np
import pandas as pd
from common import HERE, fitted, in_draws, publish, run_parts
from family_speed import least_time, r_time

from robustlmm_py import ctau, datasets

SHARE = float(os.environ.get("DRAWS", 1))
STORED = HERE.parent / "tests" / "data" / "structures"
GRID = pd.DataFrame({"x": np.linspace(0.02, 0.98, 49)})
CURVES = {
    "wave": (lambda x: np.sin(2 * np.pi * x), 10),
    "flat": (lambda x: 0 * x, 10),
    "peak": (lambda x: 5 * np.exp(-(((x - 0.5) / 0.02) ** 2) / 2), 10),
    "peak, k=40": (lambda x: 5 * np.exp(-(((x - 0.5) / 0.02) ** 2) / 2), 40),
}


def both(model_of, responses, measure):
    """A row for each estimator on each version of the responses."""
    rows = []
    for kind, y in responses.items():
        for estimator in ("reml", "adaptive"):
            fit = fitted(model_of(y), estimator)
            found = {"covers": 0.0} if fit is None else measure(fit)
            rows.append({"data": kind, "estimator": estimator, "failed": fit is None} | found)
    return rows


def summarised(draws, **labels):
    means = draws.groupby(["data", "estimator"], sort=False).mean()
    means["efficiency"] = means.loc[("clean", "reml"), "square"] / means.pop("square")
    return pd.concat([pd.DataFrame(labels, range(len(means))), means.reset_index()], axis=1)


def meta_draw(rng, count, tau):
    data = pd.DataFrame({"study": range(count), "v": 4 / rng.integers(20, 400, count)})
    y = 0.5 + np.sqrt(tau**2 + data["v"]) * rng.normal(size=count)
    responses = {"clean": y}
    if count == 20:
        # A raw difference in place of a standardised one, with the variance left as it was.
        responses["2 on the wrong scale"] = y * np.where(data["study"] < 2, 10, 1)

    def measure(fit):
        row = fit.to_frame().iloc[0]
        return {"covers": row["lower"] <= 0.5 <= row["upper"], "square": (row["estimate"] - 0.5) ** 2}

    return both(lambda y: ctau.mixedlm("y ~ 1 + (1|study)", data.assign(y=y), variances="v"), responses, measure)


def meta():
    tables = []
    for count in (5, 10, 20):
        for tau in (0.0, 0.15, 0.4):
            tables.append(summarised(in_draws(meta_draw, int(400 * SHARE), count, tau), studies=count, tau=tau))
    publish(pd.concat(tables), "terms_meta")


def smooth_draw(rng, name):
    curve, k = CURVES[name]
    data = pd.DataFrame({"g": np.arange(300) // 10, "x": rng.random(300)})
    y = curve(data["x"]) + 0.3 * rng.normal(size=30)[data["g"]] + 0.5 * rng.normal(size=300)
    responses = {"clean": y, "8% bad": y + 5 * (rng.random(300) < 0.08)}
    on_peak = (data["x"] - 0.5).abs() < 0.03

    def measure(fit):
        prediction = fit.get_prediction(GRID)
        lower, upper = prediction.conf_int().T
        truth = curve(GRID["x"])
        return {
            "covers": ((lower <= truth) & (truth <= upper)).mean(),
            "square": ((prediction.predicted_mean - truth) ** 2).mean(),
            "rejects": fit.anova()["pvalue"].iloc[0] < 0.05,
            "middle set aside": (fit.weights[on_peak] < 0.5).mean(),
        }

    return both(lambda y: ctau.mixedlm(f"y ~ s(x, k={k}) + (1|g)", data.assign(y=y)), responses, measure)


def smooths():
    counts = {"wave": 150, "flat": 200, "peak": 60, "peak, k=40": 60}
    tables = [summarised(in_draws(smooth_draw, int(count * SHARE), name), curve=name) for name, count in counts.items()]
    publish(pd.concat(tables), "terms_smooths")


def herd(rng, n_generations, size, n_sires):
    """Random mating, with records from the second generation on, and a heritability of about 0.4."""
    values = rng.normal(size=size)
    rows = [pd.DataFrame({"id": 1 + np.arange(size), "sire": 0, "dam": 0})]
    for generation in range(1, n_generations):
        first = (generation - 1) * size
        sires = first + rng.integers(n_sires, size=size)
        dams = first + rng.integers(n_sires, n_sires + size // 4, size=size)
        values = np.append(values, (values[sires] + values[dams]) / 2 + rng.normal(size=size) / 2**0.5)
        rows.append(pd.DataFrame({"id": first + size + 1 + np.arange(size), "sire": sires + 1, "dam": dams + 1}))
    pedigree = pd.concat(rows, ignore_index=True)
    y = 0.4**0.5 * values + 0.6**0.5 * rng.normal(size=len(values))
    return pedigree, pedigree.assign(y=y).iloc[size:]


def heritability_draw(rng):
    pedigree, data = herd(rng, 3, 250, 20)
    responses = {"clean": data["y"], "8% bad": data["y"] + 8 * (rng.random(len(data)) < 0.08)}

    def measure(fit):
        row = fit.icc().iloc[0]
        return {"covers": row["lower"] <= 0.4 <= row["upper"], "square": (row["icc"] - 0.4) ** 2}

    return both(
        lambda y: ctau.mixedlm("y ~ 1 + (1|id)", data.assign(y=y), related={"id": pedigree}), responses, measure
    )


def heritability():
    publish(summarised(in_draws(heritability_draw, int(150 * SHARE))), "terms_heritability")


def timed_cases():
    """Our formula and arguments, the data, R's package and call, and what R does beforehand."""
    rng = np.random.default_rng(0)
    g = np.arange(3000) // 3
    large = pd.DataFrame({"g": g, "row": range(3000), "x": rng.random(3000), "vi": rng.uniform(0.02, 0.2, 3000)})
    large["yi"] = np.sin(6 * large["x"]) + 0.5 * rng.normal(size=1000)[g] + 0.5 * rng.normal(size=3000)
    tits = datasets.load("tits").merge(datasets.load("tits_pedigree"))
    kinship = "A <- (outer(d$dam, d$dam, '==') + outer(d$sire, d$sire, '==')) / 4; diag(A) <- 1; "
    kinship += "dimnames(A) <- list(d$animal, d$animal)"
    known = {"variances": "vi"}
    gam = "gam({} + s(g, bs='re'), data=d, method='REML', family={})"
    contraception = pd.read_csv(STORED.parent / "families" / "contraception.csv").assign(
        use=lambda d: 1 * (d["use"] == "Y")
    )
    yield (
        "bcg",
        "yi ~ ablat + (1|trial)",
        known,
        datasets.load("bcg"),
        "metafor",
        "rma.mv(yi ~ ablat, vi, random=~1|trial, data=d)",
        "",
    )
    calendars = pd.read_csv(STORED / "calendars.csv")
    yield (
        "calendars",
        "yi ~ 1 + (1|district/school)",
        known,
        calendars,
        "metafor",
        "rma.mv(yi, vi, random=~1|district/school, data=d)",
        "",
    )
    call = "rma.mv(tarsus ~ sex, 1e-8, random=list(~1|animal, ~1|fosternest, ~1|row), R=list(animal=A), data=d)"
    related = {"related": {"animal": datasets.load("tits_pedigree")}}
    yield (
        "tits",
        "tarsus ~ sex + (1|animal) + (1|fosternest)",
        related,
        tits.assign(row=tits.index),
        "metafor",
        call,
        kinship,
    )
    for name, data, left, x, group, family in (
        ("spruce", pd.read_csv(STORED / "spruce.csv"), "logSize", "days", "Tree", "gaussian"),
        ("follicles", datasets.load("follicles"), "follicles", "Time", "Mare", "poisson"),
        ("contraception", contraception, "use", "age", "district", "binomial"),
        ("smooth, 1,000 groups", large, "yi", "x", "g", "gaussian"),
    ):
        call = gam.format(f"{left} ~ s({x}, bs='cr')", family)
        yield (
            name,
            f"{left} ~ s({x}) + (1|{group})",
            {"family": family},
            data,
            "mgcv",
            call,
            f"d$g <- factor(d${group})",
        )
    call = "rma.mv(yi, vi, random=~1|g/row, data=d, sparse=TRUE)"
    yield "meta, 1,000 groups", "yi ~ 1 + (1|g/row)", known, large, "metafor", call, ""


def beside_r():
    rows = []
    for name, formula, arguments, data, package, call, setup in timed_cases():
        estimator = "reml" if arguments.get("family", "gaussian") == "gaussian" else "ml"

        def work(formula=formula, data=data, arguments=arguments, estimator=estimator):
            ctau.mixedlm(formula, data, **arguments).fit(estimator, progress=False)

        theirs = r_time(data, package, call, 3 if len(data) < 500 else 1, setup)
        ours = least_time(work, 3)
        rows.append({"case": name, "beside": package, "theirs": theirs, "ours": ours, "gain": theirs / ours})
        print(rows[-1], flush=True)
    publish(pd.DataFrame(rows), "terms_speed")


def large_pedigree():
    """Ten generations of random mating. The memory is the most that Python held at once."""
    rows = []
    for size, estimators in ((500, ("reml", "adaptive")), (2000, ("reml",))):
        pedigree, data = herd(np.random.default_rng(0), 10, size, size // 20)
        for estimator in estimators:
            tracemalloc.start()
            began = time.perf_counter()
            fit = ctau.mixedlm("y ~ 1 + (1|id)", data, related={"id": pedigree}).fit(estimator, progress=False)
            row = {"animals": len(pedigree), "estimator": estimator, "seconds": time.perf_counter() - began}
            rows.append(
                row | {"megabytes": tracemalloc.get_traced_memory()[1] / 1e6, "heritability": fit.icc()["icc"].iloc[0]}
            )
            tracemalloc.stop()
    publish(pd.DataFrame(rows), "terms_pedigree")


if __name__ == "__main__":
    run_parts({part.__name__: part for part in (meta, smooths, heritability, beside_r, large_pedigree)})
