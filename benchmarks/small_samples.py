"""Intervals and joint tests with 10, 18 and 40 groups. The parts are `wald` and `bootstrap`."""

from functools import partial

import numpy as np
import pandas as pd
from common import FAR_CELLS, publish, run_parts, study

from robustlmm_py import simulation

VARIANCES = [0, 2, 3]  # intercept, slope and residual
BOOTSTRAPS = {"wild": 99, "cluster": 199, "parametric": 99}


def coverage(name, fixed, variances, population):
    """Mean coverage and median width. A variance on the boundary has no Wald interval, and counts as a miss."""
    fixed = np.asarray(fixed)[:4]
    truth = np.array(population.fe_params)
    out = {f"{name}|fixed effects": np.mean((fixed[:, 0] <= truth) & (truth <= fixed[:, 1]))}
    out[f"{name}|width for t"] = fixed[1, 1] - fixed[1, 0]
    if variances is not None:
        limits = np.asarray(variances)[VARIANCES]
        truth = np.array(population.variances)[VARIANCES]
        out[f"{name}|variances"] = np.mean((limits[:, 0] <= truth) & (truth <= limits[:, 1]))
    return out


def wald(fit, sample):
    limits = fit.to_frame()[["lower", "upper"]]
    truth = np.array(sample.population.fe_params)
    out = coverage("wald", limits[:4], limits[4:], sample.population)
    for count in (2, 4):
        test = fit.wald_test((np.eye(4)[-count:], truth[-count:]))
        out[f"wald|size of test of {count}"] = test.pvalue < 0.05
    return out


def bootstraps(fit, sample):
    out = {}
    for kind, n_boot in BOOTSTRAPS.items():
        boot = fit.bootstrap(n_boot, kind, seed=int(abs(sample.data["y"].iloc[0]) * 1e6), progress=False)
        for method in ("percentile", "bca"):
            variances = None if kind == "wild" else boot.conf_int(method=method, variances=True)
            out |= coverage(f"{kind} {method}", boot.conf_int(method=method), variances, sample.population)
            out[f"{kind} {method}|failed refits"] = boot.n_failed / n_boot
    return out


def run(name, fits, measure, n_draws):
    rows = []
    for n_groups in (10, 18, 40):
        draws = study(
            f"{name} {n_groups}", simulation.growth(n_groups), fits, [None, FAR_CELLS], n_draws, measure=measure
        )
        for (kind, fit), part in draws[draws["converged"]].groupby(["kind", "estimator"]):
            for column in part.filter(like="|"):
                method, quantity = column.split("|")
                values = part[column].dropna()
                value = values.median() if "width" in quantity else values.mean()
                case = {"groups": n_groups, "contamination": kind, "method": fit if method == "wald" else method}
                rows.append(case | {"draws": len(values), "quantity": quantity, "value": value})
    table = pd.DataFrame(rows).pivot(index=[*case, "draws"], columns="quantity", values="value")
    publish(table.reset_index(), f"small_samples_{name}")


FITS = {"default": {}, "reweighted": {"estimator": "reweighted"}}
FITS |= {kind: {"cov_type": kind} for kind in ("sandwich", "steady")}

if __name__ == "__main__":
    run_parts(
        {
            "wald": partial(run, "wald", FITS, wald, 1000),
            "bootstrap": partial(run, "bootstrap", ["composite-tau"], bootstraps, 200),
        }
    )
