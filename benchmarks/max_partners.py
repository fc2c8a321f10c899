"""What sampling the couples costs: efficiency against all couples, on the same clean draws."""

from functools import partial

import numpy as np
import pandas as pd
from common import publish, study

from robustlmm_py.simulation import Population

PARTNERS = (10, 30, 60, None)
MODEL = {"formula": "y ~ t + x", "groups": "g", "re_formula": "~t"}


def layout(n_groups, size, rng):
    g = np.repeat(np.arange(n_groups), size)
    return pd.DataFrame({"g": g, "t": rng.uniform(0, 5, len(g)), "x": rng.standard_normal(len(g))})


def main():
    rows = []
    # Rows of groups over 300 get fewer partners than max_partners. All couples of those are slow, hence fewer draws.
    for n_groups, size, counts, n_draws in ((24, 100, PARTNERS, 300), (12, 320, (60, None), 200)):
        fits = {str(count): {"max_partners": count, "cov_type": "sandwich"} for count in counts}
        population = Population(partial(layout, n_groups, size), MODEL, (1, 1, 1), (1, 0.2, 0.5, 1))
        draws = study(f"partners {size}", population, fits, [None], n_draws)
        # x has no random slope, so its coefficient rests on the couples alone, and loses the most.
        draws["x"] = (draws["estimate x"] - 1) ** 2
        for what, column in (("beta", "smd"), ("x alone", "x"), ("Sigma", "kld")):
            losses = draws.pivot(index="draw", columns="estimator", values=column)
            for count in counts[:-1]:
                own, ratio = losses[str(count)], losses["None"].mean() / losses[str(count)].mean()
                case = {"groups": n_groups, "size": size, "for": what, "max_partners": count}
                rows.append(case | {"efficiency": ratio, "se": (losses["None"] - ratio * own).sem() / own.mean()})
    publish(pd.DataFrame(rows), "max_partners")


if __name__ == "__main__":
    main()
