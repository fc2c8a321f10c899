"""Is the observed Hessian too noisy on small, skewed samples?

The 41 autism children serve as the population: samples of 41 are drawn from them with replacement, and the
standard errors of each sample are set against the spread of the estimates over samples.
"""

import warnings

import numpy as np
import pandas as pd
from common import publish
from joblib import Parallel, delayed

from robustlmm_py import ctau, datasets

DATA = datasets.load("autism41")
MODEL = {"formula": "vsae ~ (age_2 + I(age_2**2))*sicdegp", "groups": "childid", "re_formula": "~age_2 + I(age_2**2)"}
TERM = "sicdegp[T.med]"
COV_TYPES = ("adjusted", "sandwich", "steady")


def one_sample(seed):
    warnings.simplefilter("ignore")
    children = np.random.default_rng(seed).integers(41, size=41)
    rows = DATA.sort_values(["childid", "age"]).iloc[(5 * children[:, None] + np.arange(5)).ravel()]
    model = ctau.mixedlm(data=rows.assign(childid=np.repeat(np.arange(41), 5)), **MODEL)
    fit = model.fit()
    tables = [model.fit(cov_type=name, start_params=fit).to_frame().iloc[: fit.k_fe] for name in COV_TYPES]
    return fit.converged, fit.fe_params, *tables


def main():
    model = ctau.mixedlm(data=DATA, **MODEL)
    fit = model.fit()
    draws = [draw[1:] for draw in Parallel(-1)(delayed(one_sample)(seed) for seed in range(600)) if draw[0]]
    estimates, *by_type = zip(*draws, strict=True)
    estimates = pd.DataFrame(estimates)
    truth = fit.fe_params.to_numpy()
    rows = []
    for name, tables in zip(COV_TYPES, by_type, strict=True):
        error, lower, upper = (np.array([table[what] for table in tables]) for what in ("std_err", "lower", "upper"))
        ratios = error / estimates.std().to_numpy()
        rows.append(
            {
                "cov_type": name,
                f"error of {TERM}": model.fit(cov_type=name).bse[TERM],
                "its sd over samples": estimates[TERM].std(),
                **{f"error / sd, {q}%": np.nanpercentile(ratios, q) for q in (5, 50, 95, 99)},
                "coverage": ((lower <= truth) & (truth <= upper)).mean(),
                "samples": len(draws),
            }
        )
    publish(pd.DataFrame(rows), "hessian_noise")


if __name__ == "__main__":
    main()
