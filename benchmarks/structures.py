"""Coverage under each covariance structure on a trial with dropout, and Kenward and Roger's errors with few groups.

The parts are `trial` and `few_groups`.
"""

from functools import partial

import numpy as np
import pandas as pd
from common import columns, intervals, judged, labelled, publish, run_parts, study
from real_designs import two_arms
from residuals import MMRM, visits

from robustlmm_py import simulation
from robustlmm_py.simulation import Contamination, Population

FIXED = (2, -1.5, -1, -0.5, 0.5, -1, 0.75, 0.5, 0.25)
MODEL = MMRM | {"formula": "y ~ base + arm*C(visit, Treatment(3))"}
# The log of each later visit's variance over the first's.
GROWING = tuple(2 * np.log(np.linspace(1, 2, 4)[1:]))
BY_VISIT = {"scale_formula": "~C(visit)"}
# The arguments, and the true parameters with the residual variance last.
STRUCTURES = {
    "exchangeable": ({"correlation": "exchangeable"}, (0.5, 1)),
    "exchangeable, heterogeneous": ({"correlation": "exchangeable"} | BY_VISIT, (0.5, *GROWING, 1)),
    "toeplitz": ({"correlation": "toeplitz"}, (0.6, 0.5, 0.3, 1)),
    "toeplitz, heterogeneous": ({"correlation": "toeplitz"} | BY_VISIT, (0.6, 0.5, 0.3, *GROWING, 1)),
    "antedependence": ({"correlation": "antedependence"}, (0.5, 0.6, 0.7, 1)),
    "antedependence, heterogeneous": ({"correlation": "antedependence"} | BY_VISIT, (0.5, 0.6, 0.7, *GROWING, 1)),
    "ar1 by arm": ({"correlation": "ar1", "correlation_by": "arm"}, (0.4, 0.7, np.log(2), 1)),
    "exponential": ({"correlation": "exponential", "coordinates": ["visit"]}, (2, 1)),
    "gaussian, with a nugget": ({"correlation": "gaussian", "coordinates": ["visit"], "nugget": True}, (2, 0.3, 1)),
}
FAR = Contamination("cellwise", 0.05, 20)


def trial():
    """100 patients of 4 visits. After a value above its mean, a patient leaves with probability 0.2."""
    tables = []
    for name, (arguments, variances) in STRUCTURES.items():
        population = Population(partial(visits, 100, 4), MODEL | arguments, FIXED, variances, dropout=0.2)
        estimators = ["adaptive", "reweighted", "composite-tau"]
        draws = study(f"structure {name}", population, estimators, [None, FAR], 300, measure=intervals)
        for (kind, estimator), part in draws.groupby(["kind", "estimator"], sort=False):
            coverage = columns(part, "covers").fillna(0).mul(part["converged"], axis=0).mean()
            row = {"structure": name, "contamination": kind, "estimator": estimator}
            row |= {"effect at the last visit": coverage["arm"], "mean coverage": coverage.mean()}
            tables.append(row | {"worst coverage": coverage.min(), "failed": (~part["converged"]).sum()})
    publish(pd.DataFrame(tables), "structures_trial")


def few_groups():
    """The same fits with their default errors and with Kenward and Roger's."""
    model = {"formula": "y ~ x + arm", "groups": "g", "re_formula": "~x"}
    populations = {
        "6 groups of 600": Population(partial(two_arms, [600] * 6, range(3)), model, (0, 1, 0), (1, 0.2, 1, 1))
    }
    populations["10 groups of 6, missed visits"] = simulation.growth(10, missing=0.3)
    fits = {}
    for estimator in ("reml", "reweighted"):
        fits[estimator] = {"estimator": estimator}
        fits[f"{estimator}, Kenward-Roger"] = {"estimator": estimator, "cov_type": "kenward-roger"}
    tables = []
    for name, population in populations.items():
        draws = study(f"few groups {name}", population, fits, [None], 200, measure=intervals)
        table = judged(draws)[["estimator", "worst coverage", "mean coverage", "worst width", "failed"]]
        tables.append(labelled(table, design=name))
    publish(pd.concat(tables), "structures_few_groups")


if __name__ == "__main__":
    run_parts({"trial": trial, "few_groups": few_groups})
