"""The reweighted estimator beside composite tau and ML: variances, dropout, and designs that it was not tuned on."""

import numpy as np
import pandas as pd
from common import publish, run_parts, study

from robustlmm_py import ctau, datasets, simulation
from robustlmm_py.simulation import Contamination, Population

ESTIMATORS = ["composite-tau", "reweighted", "ml"]
FAR = Contamination("cellwise", 0.1, 15)


def variances():
    rows = []
    for design, population in {"growth": simulation.growth(200), "two-way": simulation.two_way()}.items():
        draws = study(f"variances {design}", population, ESTIMATORS, [None, FAR], 500)
        estimates = draws.filter(regex="^estimate .* (Var|Cov)$")
        for (kind, name), part in (estimates / population.variances).groupby([draws["kind"], draws["estimator"]]):
            for column, values in part.filter(like="Var").items():
                case = {"design": design, "contamination": kind, "estimator": name}
                rows.append(
                    case | {"variance": column[9:], "median / truth": values.median(), "se": 1.25 * values.sem()}
                )
    publish(pd.DataFrame(rows), "reweighted_variances")


def dropout():
    draws = study("dropout", simulation.growth(200, dropout=0.3), ESTIMATORS, [None, FAR], 300)
    bias = draws.assign(bias=draws["estimate t"] - 1).groupby(["kind", "estimator"])["bias"]
    publish(bias.agg(bias="mean", se="sem").reset_index(), "reweighted_dropout")


def layout(sizes, draw=np.random.Generator.standard_normal):
    g = np.repeat(np.arange(len(sizes)), sizes)
    return lambda rng: pd.DataFrame({"g": g, "k": np.arange(len(g)) // 3, "f": g % 4, "x": draw(rng, size=len(g))})


def other_designs():
    plain = {"formula": "y ~ x", "groups": "g"}
    nested = plain | {"re_formula": "1", "vc_formula": {"k": "0 + C(k)"}}
    skewed = layout([5] * 80, np.random.Generator.lognormal)
    sleep = ctau.mixedlm("Reaction ~ Days + (Days | Subject)", datasets.load("sleepstudy")).fit("reml")
    designs = {
        "sleep study, 18 x 10": simulation.from_fit(sleep),
        "200 pairs, correlation 0.8": Population(layout([2] * 200), plain, (0, 1), (4, 1)),
        "200 single rows and 40 x 4": Population(layout([1] * 200 + [4] * 40), plain, (0, 1), (1, 1)),
        "nested, 50 x 4 x 3": Population(layout([12] * 50), nested, (0, 1), (1, 1, 1)),
        "long groups, 40 x 60": Population(layout([60] * 40), plain | {"re_formula": "~x"}, (0, 1), (1, 0, 0.5, 1)),
        "lognormal predictor and a factor, 80 x 5": Population(
            skewed, plain | {"formula": "y ~ x + C(f)"}, (0, 1, 1, 1, 1), (1, 1)
        ),
    }
    rows = []
    for design, population in designs.items():
        # Six residual deviations: far enough to matter, near enough to hide.
        near = Contamination("cellwise", 0.1, 6 * population.variances[-1] ** 0.5)
        draws = study(design, population, ESTIMATORS, [None, near], 200)
        baseline = draws.query("kind == 'clean' and estimator == 'ml'")["smd"].mean()
        for (kind, name), part in draws.groupby(["kind", "estimator"]):
            covers = part.filter(like="covers").iloc[:, : len(population.fe_params)]
            rows.append(
                {
                    "design": design,
                    "contamination": kind,
                    "estimator": name,
                    "efficiency against clean ML": baseline / part["smd"].mean(),
                    "residual variance / truth": part["estimate Residual Var"].median() / population.variances[-1],
                    "coverage": covers.fillna(0).mean().mean(),
                    "failed": (~part["converged"]).sum(),
                }
            )
    publish(pd.DataFrame(rows), "reweighted_other_designs")


if __name__ == "__main__":
    run_parts({"dropout": dropout, "variances": variances, "other_designs": other_designs})
