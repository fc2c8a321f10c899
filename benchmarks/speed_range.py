"""How much the gain over lme4 depends on the data: each shape is timed on three draws of each of two designs."""

import sys
import warnings

import numpy as np
import pandas as pd
from common import publish
from family_speed import least_time, r_time

from robustlmm_py import ctau

SHAPES = {"30 x 6": (30, 6, 7), "76 x 770": (76, 770, 2), "10,000 x 10": (10_000, 10, 2)}
# The standard deviations of the intercept and the slope, and how far 5% of the cells are moved.
DESIGNS = ((1, 0.5, 15), (2, 0.3, 50))
FORMULA = "y ~ t + x + (t | g)"


def drawn(n_groups, n_rows, design, seed):
    rng = np.random.default_rng(seed)
    g, visit = np.divmod(np.arange(n_groups * n_rows), n_rows)
    data = pd.DataFrame({"g": g, "t": visit * 9 / (n_rows - 1), "x": rng.normal(size=len(g))})
    effects = (rng.normal(size=(n_groups, 2)) * design[:2])[g]
    noise = rng.normal(size=len(g)) + design[2] * (rng.random(len(g)) < 0.05)
    return data.assign(y=1 + data["x"] + effects[:, 0] + (1 + effects[:, 1]) * data["t"] + noise)


def times(data, repeats):
    row = {"lme4": r_time(data, "lme4", f"vcov(lmer({FORMULA}, d))", 1 if repeats < 3 else repeats)}
    for estimator in ("adaptive", "composite-tau", "reml"):
        row[estimator] = least_time(lambda e=estimator: ctau.mixedlm(FORMULA, data).fit(e, progress=False), repeats)
        row[f"gain of {estimator}"] = row["lme4"] / row[estimator]
    print(row, file=sys.stderr)
    return row


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rows = []
    for shape, (n_groups, n_rows, repeats) in SHAPES.items():
        for design in DESIGNS:
            rows += [{"shape": shape} | times(drawn(n_groups, n_rows, design, seed), repeats) for seed in range(3)]
    table = pd.DataFrame(rows).groupby("shape", sort=False).agg(["min", "max"]).stack()
    publish(table.rename_axis(["shape", "end"]).reset_index(), "speed_range")
