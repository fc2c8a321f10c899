"""The paper's Monte Carlo study, with SMDM, ML and the reweighted estimator on the same draws.

Name parts (efficiency, contamination, breakdown) to run only those.
"""

from functools import partial

import numpy as np
import pandas as pd
from common import publish, run_parts, study

from robustlmm_py import simulation

# The paper states alpha = 0.01 for S, but its efficiency is that of 0.1, so both are run.
ESTIMATORS = {
    "s, alpha 0.01": {"estimator": "s", "tuning": 0.01},
    "s, alpha 0.1": {"estimator": "s", "tuning": 0.1},
    "composite-tau": {},
    "reweighted": {"estimator": "reweighted"},
    "smdm": {"estimator": "smdm", "tol": 1e-3},
    "ml": {"estimator": "ml"},
}
# The paper does not print its shifts. These cover the peaks; S keeps rising with them under cellwise outliers.
SHIFTS = {1: (0, 1, 2, 3, 4, 10), 20: (5, 10, 15, 20, 25, 50)}
MAIN = ["s, alpha 0.01", "composite-tau", "reweighted"]
# Share of outliers, estimators, and draws a point.
PLAN = {
    "main": (0.1, MAIN, 100),
    "others": (0.1, [name for name in ESTIMATORS if name not in MAIN], 20),
    "5%": (0.05, [*MAIN, "smdm"], 10),
    "15%": (0.15, [*MAIN, "smdm"], 10),
}
CASES = [("rowwise", 1), ("rowwise", 20), ("cellwise", 1), ("cellwise", 20)]
# Agostinelli and Yohai, arXiv:1407.2176: efficiencies, and maxima at 10% in the order of CASES.
PAPER_EFFICIENCY = {"s": (0.712, 0.571), "composite-tau": (0.806, 0.739)}
PAPER_MAXIMA = {
    ("s", "msmd"): (0.347, 4.558, 2406.85, 116.08),
    ("composite-tau", "msmd"): (0.791, 4.325, 3.170, 4.292),
    ("s", "mkld"): (0.197, 1.057, 5819.794, 85.281),
    ("composite-tau", "mkld"): (0.435, 0.744, 2.086, 1.204),
}


def efficiency(draws):
    rows = []
    for name in draws["estimator"].unique():
        row = {"estimator": name, "failed": (~draws["converged"] & (draws["estimator"] == name)).sum()}
        papers = PAPER_EFFICIENCY.get(name.partition(",")[0], (np.nan, np.nan))
        for what, column, paper in zip(("beta", "Sigma"), ("smd", "kld"), papers, strict=True):
            losses = draws.pivot(index="draw", columns="estimator", values=column)
            ratio = losses["ml"].mean() / losses[name].mean()
            error = (losses["ml"] - ratio * losses[name]).sem() / losses[name].mean()
            row |= {what: ratio, f"{what}_se": error, f"{what}_paper": paper}
        variances = draws[draws["estimator"] == name].filter(regex="^estimate .* Var$")
        rows.append(row | {"share of zero variances": (variances.iloc[:, :-1] == 0).mean().mean()})
    return pd.DataFrame(rows)


def maxima(curves):
    rows = []
    for (share, name, kind, leverage), curve in curves.groupby(["share", "estimator", "kind", "leverage"]):
        row = {"share": share, "estimator": name, "kind": kind, "leverage": leverage}
        for what in ("msmd", "mkld"):
            worst = curve.loc[curve[what].idxmax()]
            printed = PAPER_MAXIMA.get((name.partition(",")[0], what))
            paper = printed[CASES.index((kind, leverage))] if printed and share == 0.1 else np.nan
            row |= {what: worst[what], f"{what}_se": worst[f"{what}_se"]}
            row |= {f"{what}_shift": worst["shift"], f"{what}_paper": paper}
        rows.append(row)
    return pd.DataFrame(rows)


def run_efficiency(population):
    family = ESTIMATORS | {name: {"estimator": name} for name in ("composite-s", "composite-mm", "tau", "mm")}
    publish(efficiency(study("efficiency", population, family, [None], 500)), "efficiency")


def run_contamination(population):
    curves = []
    for part, (share, names, n_draws) in PLAN.items():
        cases = [simulation.Contamination(kind, share, w, lev) for kind, lev in CASES for w in SHIFTS[lev]]
        draws = study(f"contamination {part}", population, {name: ESTIMATORS[name] for name in names}, cases, n_draws)
        curves.append(simulation.summarise(draws))
    table = pd.concat(curves, ignore_index=True)
    publish(table, "contamination_curves")
    publish(maxima(table), "contamination_maxima")


def run_breakdown(population):
    """S has no maximum under cellwise outliers. At which shifts does it reach the printed ones?"""
    cases = [simulation.Contamination("cellwise", 0.1, w, lev) for w, lev in ((50, 1), (80, 20), (500, 1), (500, 20))]
    draws = study("breakdown", population, {name: ESTIMATORS[name] for name in MAIN}, cases, 100)
    publish(simulation.summarise(draws), "contamination_far")


PARTS = {"efficiency": run_efficiency, "contamination": run_contamination, "breakdown": run_breakdown}

if __name__ == "__main__":
    run_parts({name: partial(run, simulation.two_way()) for name, run in PARTS.items()})
