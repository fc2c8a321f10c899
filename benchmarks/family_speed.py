"""Times of families beside glmer, glmmTMB and clmm, and of repeated fits beside a loop of lmerTest. It needs R.

Run it on an idle machine. Every time is the least of a few, and leaves out starting the interpreter and reading files.
"""

import subprocess
import sys
import tempfile
import time
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import publish, run_parts
from scipy import special

from robustlmm_py import ctau, simulation

# Groups, rows in each, the random part, and how often each fit is repeated.
SHAPES = {
    "60 x 4": (60, 4, "(1|g)", 5),
    "2,000 x 10, slope": (2000, 10, "(t|g)", 1),
    "200 x 60, crossed": (200, 60, "(1|g) + (1|item)", 1),
}
MILLION = {"100,000 x 10": (100_000, 10, "(1|g)", 1)}


def drawn(family, n_groups, n_rows, random, seed=0):
    rng = np.random.default_rng(seed)
    group, item = np.divmod(np.arange(n_groups * n_rows), n_rows)
    data = pd.DataFrame(
        {"g": group, "item": item, "t": item / n_rows, "arm": group % 2, "x": rng.normal(size=len(group))}
    )
    linear = 0.3 * data["x"] + 0.5 * data["t"] - 0.3 * data["arm"] + 0.7 * rng.normal(size=n_groups)[group]
    linear += ("(t|" in random) * 0.5 * rng.normal(size=n_groups)[group] * data["t"]
    linear += ("item" in random) * 0.5 * rng.normal(size=n_rows)[item]
    if family == "gaussian":
        return data.assign(y=linear + rng.normal(size=len(data)))
    return data.assign(
        y=rng.poisson(np.exp(1 + linear)) if family == "poisson" else rng.binomial(1, special.expit(linear))
    )


def least_time(work, repeats):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def r_time(data, package, call, repeats, setup=""):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.csv"
        data.to_csv(path, index=False)
        timed = f"min(replicate({repeats}, system.time(suppressWarnings(suppressMessages({call})))[3]))"
        code = f"suppressMessages(library({package})); d <- read.csv('{path}'); {setup}; cat({timed})".replace(
            "; ;", ";"
        )
        return float(subprocess.run(["Rscript", "-e", code], capture_output=True, text=True, check=True).stdout)


def beside_r(shapes, families):
    rows = []
    for name, (n_groups, n_rows, random, repeats) in shapes.items():
        for family in families:
            data = drawn(family, n_groups, n_rows, random)
            formula = f"y ~ x + t + arm + {random}"
            row = {"shape": name, "family": family}
            for label, estimator, points in (("laplace", "ml", 1), ("adaptive", "adaptive", None)):

                def work(estimator=estimator, points=points, data=data, formula=formula, family=family):
                    ctau.mixedlm(formula, data, family=family).fit(estimator, points=points, progress=False)

                row[label] = least_time(work, repeats + (n_groups < 10_000))
            for package, function in (("lme4", "glmer"), ("glmmTMB", "glmmTMB")):
                row[function] = r_time(data, package, f"{function}({formula}, d, family={family})", repeats)
            rows.append(row)
            print(row, file=sys.stderr)
    table = pd.DataFrame(rows)
    faster = table[["glmer", "glmmTMB"]].min(axis=1)
    return table.assign(**{"laplace gain": faster / table["laplace"], "adaptive gain": faster / table["adaptive"]})


def shapes():
    publish(beside_r(SHAPES, ("poisson", "binomial")), "family_speed")


def million():
    publish(beside_r(MILLION, ("poisson",)), "family_speed_million")


def beside_glmm():
    """PyPI's glmm, which is compiled and not robust, beside our Laplace fit."""
    import glmm

    rows = []
    for name, (n_groups, n_rows, random, repeats) in (SHAPES | MILLION).items():
        for family in ("poisson", "binomial"):
            data = drawn(family, n_groups, n_rows, random)
            formula = f"y ~ x + t + arm + {random}"
            labelled = data.astype({"g": "category", "item": "category"})
            theirs = partial(glmm.fit, labelled, formula.replace("(t|", "(1 + t|"), family=family)
            ours = partial(ctau.mixedlm, formula, data, family=family)
            row = {"shape": name, "family": family, "glmm": least_time(theirs, repeats)}
            rows.append(row | {"laplace": least_time(lambda o=ours: o().fit("ml", points=1, progress=False), repeats)})
    publish(pd.DataFrame(rows), "family_speed_glmm")


def growth():
    """Ten times the rows; and the most memory that a fit holds, with its data."""
    rows = []
    for n_groups in (10_000, 100_000):
        data = drawn("poisson", n_groups, 10, "(1|g)")
        for estimator, points in (("ml", 1), ("adaptive", None)):

            def work(estimator=estimator, points=points, data=data):
                ctau.mixedlm("y ~ x + t + arm + (1|g)", data, family="poisson").fit(
                    estimator, points=points, progress=False
                )

            seconds = least_time(work, 2 if n_groups < 100_000 else 1)
            tracemalloc.start()
            work()
            peak = tracemalloc.get_traced_memory()[1] + data.memory_usage().sum()
            tracemalloc.stop()
            rows.append({"rows": len(data), "estimator": estimator, "seconds": seconds, "GB": peak / 1e9})
    publish(pd.DataFrame(rows), "family_speed_growth")


def soup():
    code = "write.csv(ordinal::soup[c('SURENESS', 'PROD', 'DAY', 'RESP')], row.names=FALSE)"
    with subprocess.Popen(["Rscript", "-e", code], stdout=subprocess.PIPE) as process:
        data = pd.read_csv(process.stdout)
    model = "SURENESS ~ PROD + DAY + (1|RESP)"
    setup = "d$SURENESS <- factor(d$SURENESS); d$RESP <- factor(d$RESP)"
    row = {"clmm": r_time(data, "ordinal", f"clmm({model}, data=d)", 2, setup)}
    for label, estimator, points in (("laplace", "ml", 1), ("quadrature", "ml", None), ("adaptive", "adaptive", None)):
        row[label] = least_time(
            lambda e=estimator, p=points: ctau.mixedlm(model, data, family="ordinal").fit(e, points=p), 3
        )
    publish(pd.DataFrame([row]), "family_speed_soup")


def repeated():
    """Milliseconds for each of 2,000 fits of 30 x 6 on two cores, beside 100 of lmerTest with their tests."""
    rows = []
    for random in ("(1|g)", "(t|g)"):
        data = drawn("gaussian", 30, 6, random)
        formula = f"~ x + t + arm + {random}"
        pilot = ctau.mixedlm("y " + formula, data).fit("reml")
        population = simulation.from_fit(pilot)
        responses = pd.DataFrame({f"y{draw}": population.draw(seed=draw).data["y"] for draw in range(2000)})
        loop = f"for (i in 0:99) {{d$y <- d[[paste0('y', i)]]; coef(summary(lmer(y {formula}, d)))}}"
        theirs = 10 * r_time(data.join(responses.iloc[:, :100]), "lmerTest", loop, 1)
        # Enough responses to start the workers.
        ctau.fit_many(formula, data, responses.iloc[:, :600])
        for estimator in ("reml", "adaptive"):
            jobs = {
                "fit_many": lambda e=estimator, f=formula, d=data, r=responses: ctau.fit_many(
                    f, d, r, estimator=e, progress=False
                ),
                "power": lambda e=estimator, p=pilot: simulation.power(
                    p, "arm", effect=0.5, estimators=[e], n_draws=2000, progress=False
                ),
            }
            for name, work in jobs.items():
                ours = least_time(work, 1) / 2
                rows.append(
                    {
                        "random": random,
                        "call": name,
                        "estimator": estimator,
                        "ms": ours,
                        "lmerTest": theirs,
                        "gain": theirs / ours,
                    }
                )
    publish(pd.DataFrame(rows), "repeated_speed")


def gaps():
    """Milliseconds for each of 1,500 responses of 12 x 4 with 2% missing, on two cores, beside 100 of a loop in R."""
    rows = []
    formula = "~ x + t + arm + (1|g)"
    for family, library, call, estimators in (
        ("gaussian", "lmerTest", f"lmer(y {formula}, d)", ("reml", "adaptive")),
        ("negative-binomial", "glmmTMB", f"glmmTMB(y {formula}, d, family=nbinom2)", ("adaptive",)),
    ):
        data = drawn("gaussian", 12, 4, "(1|g)").drop(columns="y")
        rng = np.random.default_rng(0)
        values = (0.3 * data["x"] + 0.5 * data["t"]).to_numpy()[:, None] + 0.7 * rng.normal(size=(12, 1500))[data["g"]]
        if family == "gaussian":
            values = values + rng.normal(size=values.shape)
        else:
            values = rng.negative_binomial(3, 3 / (3 + np.exp(2 + values))).astype(float)
        responses = pd.DataFrame(values).mask(rng.random(values.shape) < 0.02).add_prefix("y")
        loop = f"for (i in 0:99) {{d$y <- d[[paste0('y', i)]]; coef(summary({call}))}}"
        theirs = 10 * r_time(data.join(responses.iloc[:, :100]), library, loop, 1)
        for estimator in estimators:
            work = partial(ctau.fit_many, formula, data, family=family, estimator=estimator, progress=False)
            work(responses.iloc[:, :200])
            ours = least_time(partial(work, responses), 3 if estimator == "reml" else 1) / 1.5
            rows.append({"family": family, "estimator": estimator, "ms": ours, "R": theirs, "gain": theirs / ours})
    publish(pd.DataFrame(rows), "repeated_speed_gaps")


if __name__ == "__main__":
    run_parts(
        {
            "shapes": shapes,
            "million": million,
            "glmm": beside_glmm,
            "growth": growth,
            "soup": soup,
            "repeated": repeated,
            "gaps": gaps,
        }
    )
