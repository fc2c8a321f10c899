"""Power beside the noncentral t, the size at no effect, and the coverage of the levels' effects."""

import numpy as np
import pandas as pd
from common import fitted, in_draws, publish, run_parts
from scipy import stats

from robustlmm_py import ctau, datasets, simulation


def power():
    layout = pd.DataFrame({"g": np.repeat(np.arange(8), 4), "arm": np.repeat([0, 1], 16)})
    trial = simulation.Population(layout, {"formula": "y ~ arm + (1 | g)"}, [0, 1], [1, 1])
    sizes = np.array([12, 30, 60])
    found = simulation.power(trial, "arm", n_groups=sizes, estimators=["reml"], n_draws=10_000).table.reset_index()
    exact = stats.nct.sf(stats.t.ppf(0.975, sizes - 2), sizes - 2, np.sqrt(sizes / 5))
    tables = [found.assign(case="balanced arms", exact=exact)]
    pilot = ctau.mixedlm("Reaction ~ Days + (Days | Subject)", datasets.load("sleepstudy")).fit("adaptive")
    for noise in ("gaussian", "pilot"):
        found = simulation.power(pilot, "Days", effect=0, noise=noise).table.reset_index()
        tables.append(found.assign(case=f"no effect, {noise} noise", exact=0.05))
    publish(pd.concat(tables), "planning_power")


def effects_draw(rng):
    rows = []
    for n_groups in (10, 40):
        group = np.repeat(np.arange(n_groups), 2 + np.arange(n_groups) % 8)
        truth = rng.normal(size=n_groups)
        data = pd.DataFrame({"g": group, "y": truth[group] + rng.normal(size=len(group))})
        for estimator in ("reml", "adaptive"):
            table = fitted(ctau.mixedlm("y ~ 1 + (1 | g)", data), estimator).effects().table
            ranks = stats.rankdata(truth)
            row = {"effects": ((table["lower"] <= truth) & (truth <= table["upper"])).mean()}
            row["ranks"] = ((table["rank_lower"] <= ranks) & (ranks <= table["rank_upper"])).mean()
            rows.append({"groups": n_groups, "estimator": estimator, **row})
    return rows


def effects():
    publish(in_draws(effects_draw, 300).groupby(["groups", "estimator"]).mean().reset_index(), "planning_effects")


if __name__ == "__main__":
    run_parts({"power": power, "effects": effects})
