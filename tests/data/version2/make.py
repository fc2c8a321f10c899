"""How these files were made, with the package at commit e8263f9. They stand for users' files: never make them again.

`reported` is also what the tests call on each file today.
"""

import json
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from robustlmm_py import ctau, simulation

STUDY = (["composite-tau", "reweighted", "reml"], [None, simulation.Contamination("cellwise", 0.1, 8)], 2)


def sample():
    rng = np.random.default_rng(11)
    g, visit = np.divmod(np.arange(24 * 4), 4)
    t = np.array([0, 1, 3, 4.0])[visit]
    x = rng.normal(size=len(g))
    item = rng.integers(8, size=len(g))
    y = 1 + x + t + g % 3 + 1.5 * rng.normal(size=24)[g] + rng.normal(size=8)[item] + rng.normal(size=len(g))
    y[::29] += 12
    columns = {"y": y, "x": x, "t": t, "f": np.array(list("abc"))[g % 3], "g": g, "k": visit // 2, "item": item}
    data = pd.DataFrame(columns | {"w": rng.uniform(0.5, 2, len(g)), "base": rng.normal(size=len(g))})
    data["hour"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(t, "h")
    data["month"] = pd.to_datetime([f"2024-{int(month) + 1}-01" for month in t])
    data["year"] = pd.PeriodIndex([str(2000 + code) for code in g], freq="Y")
    return data.drop([3, 40])


def reported(fit):
    new = sample().iloc[2:7].assign(x=0.5)
    means = fit.marginal_means("f")
    found = {
        "table": fit.to_frame()[["estimate", "std_err", "df", "t", "pvalue", "lower", "upper"]],
        "params": np.column_stack([fit.params, fit.bse, fit.pvalues, fit.conf_int()]),
        "facts": [fit.objective, fit.scale, fit.df_resid, fit.nobs, fit.n_groups, fit.k_re, fit.k_vc],
        "residual_params": fit.residual_params,
        "anova": fit.anova(),
        "means": means.table[["estimate", "std_err", "df"]],
        "pairs": means.pairwise()[["estimate", "std_err", "pvalue"]],
        "rows": np.column_stack([fit.fittedvalues, fit.weights])[:20],
        "outliers": fit.outliers(0.99).summary(),
        "population": fit.get_prediction(new).summary_frame(),
        "conditional": fit.get_prediction(new, conditional=True).summary_frame(),
    }
    numbers = {name: np.asarray(value, dtype=float).ravel().tolist() for name, value in found.items()}
    return numbers | {"names": [*fit.params.index, fit.estimator, fit.cov_type]}


def fits():
    def model(random="", mean="y ~ x + t + f", **arguments):
        return ctau.mixedlm(mean + random, sample(), **arguments)

    for name in ("composite-tau", "reweighted", "smdm", "reml"):
        yield name, model("+ (t | g)").fit(name)
    yield "nested", model("+ (1 | g/k)", weights="w", offset="base").fit("reweighted")
    yield "crossed", model("+ (1 | g) + (1 | item)").fit()
    yield "scale", model("+ (1 | g)", scale_formula="~t").fit("ml")
    yield "ar1", model(groups="g", time="t", correlation="ar1").fit("reweighted")
    yield "ar1_hours", model(groups="g", time="hour", correlation="ar1").fit("reml")
    yield "ar1_months", model(groups="g", time="month", correlation="ar1").fit("reml")
    yield "unstructured", model(groups="g", time="t", correlation="unstructured").fit("reml")
    yield "periods", model(groups="year").fit("reml")
    yield "terms", model("+ (1 | g)", "y ~ np.exp(x / 3) + poly(t, 2) + C(f, Sum)").fit("reml", cov_type="adjusted")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder = Path(sys.argv[1])
    lines = []
    for name, fit in fits():
        fit.save(folder / f"{name}.rlmm")
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(fit))
        lines.append(f"{json.dumps(name)}: {json.dumps(reported(fit))}")
    (folder / "expected.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    simulation.run_study(simulation.growth(12, 4), *STUDY, path=folder / "growth.jsonl")
