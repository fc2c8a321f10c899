"""Tests far in the tail, on 20,000 responses of 12 subjects at 4 visits: size at 0.001, false discoveries and power.

A tenth of the responses have a true effect of arm, of time and of their interaction. The size is that of the others.
"""

import sys

import numpy as np
import pandas as pd
from common import HERE, publish, run_parts

from robustlmm_py import ctau

FORMULA = "~ arm*t + (1 | subject)"
# REML is there for its power, which fewer responses measure well enough.
COUNTS = {"adaptive": 20_000, "reml": 5_000}
# In standard deviations of a residual and of a subject: about 4.5 standard errors each.
EFFECTS = {"arm": 2.9, "t": 0.58, "arm:t": 1.16}
NOISES = ["clean", "3% far values", "noisy subjects"]


def design():
    subject, visit = np.divmod(np.arange(48), 4)
    return pd.DataFrame({"subject": subject, "t": visit - 1.5, "arm": subject % 2 - 0.5})


def responses(noise, count):
    """One column each, and which have the effects. Far values are 15 off; noisy subjects have kappa = 4."""
    data = design()
    rng = np.random.default_rng([0, NOISES.index(noise)])
    subject = data["subject"].to_numpy()
    errors = rng.standard_normal((count, 48))
    if noise == "noisy subjects":
        errors /= np.sqrt(rng.chisquare(4, (count, 12)) / 4)[:, subject]
    if noise == "3% far values":
        errors += 15 * rng.choice([-1, 1], errors.shape) * (rng.random(errors.shape) < 0.03)
    signal = EFFECTS["arm"] * data["arm"] + EFFECTS["t"] * data["t"] + EFFECTS["arm:t"] * data["arm"] * data["t"]
    is_real = np.arange(count) % 10 == 0
    values = errors + rng.standard_normal((count, 12))[:, subject] + np.outer(is_real, signal)
    return pd.DataFrame(values.T), is_real


def tail():
    (HERE / "draws").mkdir(exist_ok=True)
    rows = []
    for noise in NOISES:
        values, is_real = responses(noise, max(COUNTS.values()))
        for estimator, count in COUNTS.items():
            path = HERE / "draws" / f"many {noise} {estimator}.jsonl"
            many = ctau.fit_many(
                FORMULA, design(), values.iloc[:, :count], estimator=estimator, path=path, progress=sys.stderr.isatty()
            )
            failed = len(many.failures) + (~many.responses["converged"]).sum()
            for term in EFFECTS:
                table = many.table.xs(term, level="term")
                real = is_real[table.index]
                found = table["qvalue"] < 0.05
                row = {"noise": noise, "estimator": estimator, "term": term}
                row |= {f"size at {level}": (table["pvalue"][~real] < level).mean() for level in (0.05, 0.001)}
                row |= {"false discovery rate": (found & ~real).sum() / max(found.sum(), 1)}
                rows.append(row | {"power": found[real].mean(), "failed": failed})
            publish(pd.DataFrame(rows[-len(EFFECTS) :]), None)
    publish(pd.DataFrame(rows), "many_responses")


if __name__ == "__main__":
    run_parts({"tail": tail})
