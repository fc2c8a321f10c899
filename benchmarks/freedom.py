"""Our degrees of freedom beside lmerTest's, for an interaction whose random slope is small. It needs R."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import fitted, in_draws, publish

from robustlmm_py import ctau

FORMULA = "y ~ cond*group + (cond || subject) + (1 | item)"
DRAWS = 1000


def drawn(rng):
    """Eight subjects by 48 items. The interaction is zero, and the slope's variance 0.05 of the residual one."""
    subject, item = np.divmod(np.arange(8 * 48), 48)
    data = pd.DataFrame({"subject": subject, "item": item, "cond": (subject + item) % 2 - 0.5, "group": subject // 4})
    slopes = 0.05**0.5 * rng.normal(size=8)[subject] * data["cond"]
    return data.assign(y=rng.normal(size=8)[subject] + slopes + rng.normal(size=48)[item] + rng.normal(size=len(data)))


def ours(rng):
    fit = fitted(ctau.mixedlm(FORMULA, drawn(rng)), "reml")
    return [] if fit is None else [{"df": fit.df_fe["cond:group"], "pvalue": fit.pvalues["cond:group"]}]


def theirs():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "draws.csv"
        pd.concat([drawn(np.random.default_rng([0, draw])).assign(draw=draw) for draw in range(DRAWS)]).to_csv(path)
        fit = f"coef(summary(suppressMessages(lmerTest::lmer({FORMULA}, d))))[4, c(3, 5)]"
        code = f"all <- read.csv('{path}'); for (d in split(all, all$draw)) cat({fit}, '')"
        printed = subprocess.run(["Rscript", "-e", code], capture_output=True, text=True, check=True).stdout
    return pd.DataFrame(np.array(printed.split(), float).reshape(-1, 2), columns=["df", "pvalue"])


if __name__ == "__main__":
    rows = []
    for name, draws in {"ours": in_draws(ours, DRAWS), "lmerTest": theirs()}.items():
        row = {"by": name, "median df": draws["df"].median(), "share over 100 df": (draws["df"] > 100).mean()}
        rows.append(row | {"size": (draws["pvalue"] < 0.05).mean(), "draws": len(draws)})
    publish(pd.DataFrame(rows), "freedom")
