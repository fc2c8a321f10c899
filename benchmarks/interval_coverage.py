"""Coverage of 95% intervals for the four fixed effects of `simulation.growth`, 300 draws a case."""

import pandas as pd
from common import FAR_CELLS, FAR_GROUPS, publish, study

from robustlmm_py import simulation

DESIGNS = {"balanced": {}, "30% missing": {"missing": 0.3}, "irregular": {"irregular": True}}
FITS = ["composite-tau", "reweighted", "ml"]
COVERS = [f"covers {name}" for name in ("Intercept", "t", "arm", "x")]


def main():
    rows = []
    for n_groups in (18, 40, 100):
        for seed, (design, options) in enumerate(DESIGNS.items(), n_groups):
            population = simulation.growth(n_groups, **options)
            name = f"coverage {n_groups} {design}"
            draws = study(name, population, FITS, [None, FAR_CELLS, FAR_GROUPS], 300, seed=seed)
            for (estimator, kind), part in draws.groupby(["estimator", "kind"]):
                # A fit that failed, or gave no interval, counts as a miss.
                covers = part[COVERS].fillna(0).mul(part["converged"], axis=0)
                case = {"estimator": estimator, "groups": n_groups, "design": design, "contamination": kind}
                summary = {"mean": covers.mean().mean(), "mean_se": covers.mean(axis=1).sem()}
                rows.append(case | summary | dict(covers.mean()) | {"failed": (~part["converged"]).sum()})
    publish(pd.DataFrame(rows).sort_values("estimator", kind="stable"), "interval_coverage")


if __name__ == "__main__":
    main()
