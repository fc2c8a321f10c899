"""Whether `fit_many`'s adaptive batch gives the numbers of single fits, and how many responses it settles.

Beside it: how often a single fit itself changes with its seed, since the equations can have several solutions.
"""

import os
import warnings
from functools import partial
from unittest import mock

import numpy as np
import pandas as pd
from common import publish, run_parts
from family_speed import least_time
from joblib import Parallel, delayed

from robustlmm_py import ctau
from robustlmm_py.estimators.adaptive.batch import fitting
from robustlmm_py.estimators.options import check_options
from robustlmm_py.many.batches import batch_of

COUNT = int(400 * float(os.environ.get("DRAWS", 1)))
SEED = int(os.environ.get("SEED", 2))
# Groups, rows in each, and the model.
DESIGNS = {
    "12 x 4": (12, 4, "~ x + t + arm + (1|g)"),
    "6 x 8": (6, 8, "~ x + t + (1|g)"),
    "20 x 2": (20, 2, "~ t + arm + (1|g)"),
    "12 x 3, cells of a table": (12, 3, "~ arm * C(t) + (1|g)"),
    "14 x 5, a slope": (14, 5, "~ arm * t + (t|g)"),
    "30 x 6, a slope": (30, 6, "~ x + t + arm + (t|g)"),
}
NOISES = ["clean", "8% far cells", "a shifted group", "noisy groups", "skewed"]
TOLERANCE = 0.001


def drawn(design, noise):
    """Every other response lacks 5% of its values, and every fourth a whole group too."""
    groups, size, _ = DESIGNS[design]
    rng = np.random.default_rng([SEED, list(DESIGNS).index(design), NOISES.index(noise)])
    g, t = np.divmod(np.arange(groups * size), size)
    data = pd.DataFrame({"g": g, "t": t, "arm": g % 2, "x": rng.uniform(-1, 1, len(g))})
    shape = (COUNT, len(g))
    errors = rng.standard_normal(shape)
    if noise == "8% far cells":
        errors += rng.uniform(3, 15, shape) * (rng.random(shape) < 0.08)
    if noise == "a shifted group":
        errors += rng.uniform(2, 10, (COUNT, 1)) * (g == 0)
    if noise == "noisy groups":
        errors /= np.sqrt(rng.chisquare(4, (COUNT, groups)) / 4)[:, g]
    if noise == "skewed":
        errors = np.exp(0.7 * errors)
    effects = rng.uniform(0, 1.5, (2, COUNT, 1)) * rng.standard_normal((2, COUNT, groups))
    values = 5 + 0.5 * t + errors + effects[0][:, g] + effects[1][:, g] * t / size * ("(t|g)" in DESIGNS[design][2])
    values[(rng.random(shape) < 0.05) & (np.arange(COUNT)[:, None] % 2 == 1)] = np.nan
    values[3::4, g == groups - 1] = np.nan
    return data, values


def distance(fit, estimates, errors):
    """The largest difference in a coefficient or its error, in standard errors."""
    differences = [estimates - fit.fe_params.to_numpy(), errors - fit.bse_fe.to_numpy()]
    return np.max(np.abs(differences) / fit.bse_fe.to_numpy())


def compare(design, noise):
    warnings.simplefilter("ignore")
    data, values = drawn(design, noise)
    formula = "y " + DESIGNS[design][2]
    problem = ctau.mixedlm(formula, data.assign(y=values[0]))._problem
    batch = batch_of(problem, check_options("adaptive"), values)
    estimates, errors, df = batch.coefficients()
    rows = []
    for place in np.flatnonzero(batch.is_settled):
        model = ctau.mixedlm(formula, data.assign(y=values[place]))
        fit = model.fit("adaptive")
        row = {"batch": distance(fit, estimates[place], errors[place]), "seed": 0.0}
        row["df"] = np.abs(df[place] / fit.to_frame()["df"].to_numpy()[: fit.k_fe] - 1).max()
        if row["batch"] > TOLERANCE:
            others = [model.fit("adaptive", seed=seed) for seed in range(1, 6)]
            row["seed"] = max(distance(fit, other.fe_params.to_numpy(), other.bse_fe.to_numpy()) for other in others)
            print(design, noise, place, row, flush=True)
        rows.append(row)
    found = pd.DataFrame(rows)
    is_same = found["batch"] <= TOLERANCE
    return {
        "design": design,
        "noise": noise,
        "responses": COUNT,
        "settled": len(found),
        "differ": (~is_same).sum(),
        "of those, also by seed": (found["seed"] > TOLERANCE).sum(),
        "largest": found["batch"].max(),
        "largest of the others": found["batch"][is_same].max(),
        "their df, relative": found["df"][is_same].max(),
    }


def equality():
    rows = Parallel(-1)(delayed(compare)(design, noise) for design in DESIGNS for noise in NOISES)
    publish(pd.DataFrame(rows), "batches")


def refits():
    """The time of single refits over that of a batch, on one core, for four data sets of each noise."""
    calls = {
        "wild bootstrap": lambda fit: fit.bootstrap(50, kind="wild", n_jobs=1, progress=False),
        "parametric bootstrap": lambda fit: fit.bootstrap(50, kind="parametric", n_jobs=1, progress=False),
        "influence": lambda fit: fit.influence(progress=False),
    }
    rows = []
    for design in ("12 x 4", "30 x 6, a slope"):
        for noise in NOISES:
            data, values = drawn(design, noise)
            for y in values[:4]:
                fit = ctau.mixedlm("y " + DESIGNS[design][2], data.assign(y=y)).fit("adaptive")
                for name, work in calls.items():
                    with mock.patch.object(fitting, "can_batch", return_value=False):
                        singly = least_time(partial(work, fit), 1)
                    batched = least_time(partial(work, fit), 1)
                    rows.append({"design": design, "call": name, "gain": singly / batched})
    gains = pd.DataFrame(rows).groupby(["design", "call"])["gain"]
    publish(gains.agg(["min", "median", "max"]).reset_index(), "batches_refits")


if __name__ == "__main__":
    run_parts({"equality": equality, "refits": refits})
