"""What sampling the couples costs each parameter, against all couples on the same clean draws.

Every couple is equally likely to be sampled, so to first order a sample adds independent noise to the estimate from all
couples. The loss is that noise's share of the mean squared error, which is steadier than a ratio of two errors.
"""

from functools import partial

import numpy as np
import pandas as pd
from common import labelled, publish, study

from robustlmm_py.simulation import Population

TRUTH = np.array([1, 1, 1, 1, 0.2, 0.5, 1])
MODEL = {"formula": "y ~ t + x", "groups": "g", "re_formula": "~t"}


def layout(n_groups, size, rng):
    g = np.repeat(np.arange(n_groups), size)
    return pd.DataFrame({"g": g, "t": rng.uniform(0, 5, len(g)), "x": rng.standard_normal(len(g))})


def main():
    rows = []
    # Rows of groups over 500 get fewer partners than max_partners.
    for n_groups, size, counts in ((24, 100, (10, 30, 60)), (8, 510, (60,)), (6, 770, (60,))):
        fits = {str(count): {"max_partners": count, "cov_type": "sandwich"} for count in (*counts, None)}
        population = Population(partial(layout, n_groups, size), MODEL, tuple(TRUTH[:3]), tuple(TRUTH[3:]))
        draws = study(f"partners {size}", population, fits, [None], 300).set_index(["estimator", "draw"])
        estimates = draws.filter(like="estimate ").rename(columns=lambda name: name.removeprefix("estimate "))
        errors = (estimates.loc["None"] - TRUTH) ** 2
        for count in counts:
            noise = (estimates.loc[str(count)] - estimates.loc["None"]) ** 2
            total = noise + errors
            loss = noise.mean() / total.mean()
            table = pd.DataFrame({"loss": loss, "se": (noise - loss * total).sem() / total.mean()})
            rows.append(labelled(table.reset_index(names="parameter"), groups=n_groups, size=size, max_partners=count))
    publish(pd.concat(rows), "max_partners")


if __name__ == "__main__":
    main()
