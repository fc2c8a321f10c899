"""Imputation: the size of its tests, its coverage, mistyped last values, and the jackknife's time."""

import os
import time

import numpy as np
import pandas as pd
from common import fitted, in_draws, publish, run_parts

from robustlmm_py import ctau, datasets

SHARE = float(os.environ.get("DRAWS", 1))
MEAN = "change ~ C(visit)*(baseline + therapy)"
MMRM = {"groups": "patient", "time": "visit", "correlation": "unstructured"}
LAST = ("change ~ baseline + therapy", "visit == 3")
PLACEBO = {"therapy": "placebo"}
TERM = "therapy[T.placebo]"
# Near those of the antidepressant trial.
DEVIATIONS = np.array([4.5, 6, 6.5])
CORRELATION = np.array([[1, 0.6, 0.55], [0.6, 1, 0.75], [0.55, 0.75, 1]])


def trial(rng, effect, n_patients=60):
    """Three visits. A patient who does badly is likelier to leave, and about a third do."""
    baseline = rng.normal(18, 5, n_patients)
    on_drug = np.arange(n_patients) % 2
    errors = rng.multivariate_normal(np.zeros(3), CORRELATION * np.outer(DEVIATIONS, DEVIATIONS), n_patients)
    change = errors - 0.3 * (baseline[:, None] - 18) - np.outer(on_drug * effect, [0.3, 0.7, 1])
    leaves = rng.random((n_patients, 2)) < 1 / (1 + np.exp(1.8 - 0.2 * change[:, :2]))
    stays = np.column_stack([np.ones(n_patients), np.cumprod(~leaves, axis=1)]).astype(bool)
    patient, visit = np.nonzero(stays)
    columns = {"patient": patient, "visit": visit + 1, "baseline": baseline[patient], "change": change[stays]}
    return pd.DataFrame(columns).assign(therapy=np.array(["placebo", "drug"])[on_drug[patient]])


def analysed(rng, effect, estimator, strategy, method):
    fit = fitted(ctau.mixedlm(MEAN, trial(rng, effect), **MMRM), estimator)
    if fit is None:
        return [{"failed": 1}]
    seed = int(rng.integers(2**31))
    imputations = fit.impute(strategy, reference=PLACEBO, method=method, n=20, seed=seed, n_jobs=1)
    return [imputations.analyse(*LAST).table.loc[TERM].to_dict() | {"failed": 0}]


def size():
    """At random, coverage at any effect is 1 less the size. So those are run with an effect, and give both."""
    cases = [
        (3, "reml", "at-random", "draws", 1000),
        (0, "reml", "at-random", "conditional-mean", 600),
        (0, "reml", "jump-to-reference", "conditional-mean", 600),
        (0, "reml", "jump-to-reference", "draws", 400),
        (3, "adaptive", "at-random", "draws", 300),
    ]
    rows = []
    for *case, n_draws in cases:
        draws = in_draws(analysed, int(n_draws * SHARE), *case)
        row = dict(zip(("effect", "estimator", "strategy", "method"), case, strict=True))
        row |= {"draws": len(draws), "covers": ((draws["lower"] <= case[0]) & (case[0] <= draws["upper"])).mean()}
        row |= {"bias": draws["estimate"].mean() - case[0], "failed": draws["failed"].sum()}
        rows.append(row | {"mean error over deviation": draws["std_err"].mean() / draws["estimate"].std()})
        print(rows[-1], flush=True)
    publish(pd.DataFrame(rows), "dropout_size")


def mistyped():
    """On the antidepressant trial, five of the leavers' last values are 100 too high. It gives root mean squares."""
    data = datasets.load("antidepressant")
    last = data.groupby("patient").tail(1).query("visit < 7").index[::9]
    spoilt = data.assign(change=data["change"] + 100 * data.index.isin(last))
    rows = []
    for estimator in ("adaptive", "reml"):
        found = []
        for values in (data, spoilt):
            fit = ctau.mixedlm(MEAN, values, **MMRM).fit(estimator)
            began = time.perf_counter()
            found.append(fit.impute(method="conditional-mean"))
            estimate = found[-1].analyse(LAST[0], "visit == 7").table.loc[TERM, "estimate"]
            rows.append({"estimator": estimator, "mistyped": values is spoilt, "estimate": estimate})
            rows[-1]["seconds"] = time.perf_counter() - began
        moved = (found[1].frames[0]["change"] - found[0].frames[0]["change"])[found[0].imputed]
        theirs = found[0].frames[0]["patient"].isin(data.loc[last, "patient"])[found[0].imputed]
        rows[-1] |= {"their imputations move": np.sqrt((moved[theirs] ** 2).mean())}
        rows[-1] |= {"the others' move": np.sqrt((moved[~theirs] ** 2).mean())}
    publish(pd.DataFrame(rows), "dropout_mistyped")


if __name__ == "__main__":
    run_parts({"size": size, "mistyped": mistyped})
