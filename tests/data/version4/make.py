"""How these files were made, with the package at commit 0bb0f45. They stand for users' files: never make them again.

`reported` is also what the tests call on each file today.
"""

import json
import pickle
import runpy
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from robustlmm_py import ctau, simulation

EARLIER = runpy.run_path(str(Path(__file__).parent.parent / "version2" / "make.py"))
MANY = ("~ x + f + (1 | g)", ["count", "zeros"])
POWER = {"effect": 0.1, "n_draws": 4, "n_jobs": 1}


def sample():
    data = EARLIER["sample"]()
    rng = np.random.default_rng(4)
    count = rng.poisson(np.exp(2 + data["y"].clip(upper=9) / 6))
    words = ["never", "seldom", "often", "always"]
    return data.assign(
        count=count,
        zeros=count * (rng.random(len(data)) > 0.2),
        events=rng.binomial(12, 1 / (1 + np.exp(1 - data["y"] / 4))),
        rating=pd.Categorical.from_codes(1 + np.digitize(data["y"], [3, 6]), words, ordered=True),
        size=np.exp(data["y"] / 4),
    )


def reported(fit):
    new = sample().iloc[2:7].assign(x=0.5)
    found = {
        "table": fit.to_frame()[["estimate", "std_err", "df", "t", "pvalue", "lower", "upper"]],
        "facts": [fit.objective, fit.scale, fit.df_resid, fit.nobs, fit.n_groups],
        "anova": fit.anova(),
        "means": fit.marginal_means("f", scale="mean").table[["estimate", "std_err", "df"]],
        "rows": np.column_stack([fit.fittedvalues, fit.weights])[:20],
        "outliers": fit.outliers(0.99).summary(),
        "population": fit.get_prediction(new, scale="mean").summary_frame(),
        "conditional": fit.get_prediction(new, conditional=True).summary_frame(),
    }
    numbers = {name: np.asarray(value, dtype=float).ravel().tolist() for name, value in found.items()}
    return numbers | {"names": [*fit.params.index, fit.estimator, fit.cov_type]}


def model(response, random="(1 | g)", **arguments):
    return ctau.mixedlm(f"{response} ~ x + t + f + {random}", sample(), **arguments)


def fits():
    yield "poisson", model("zeros", family="poisson", exposure="w").fit()
    yield "crossed", model("count", "(1 | g) + (1 | item)", family="negative-binomial").fit()
    yield "zeros", model("zeros", family="negative-binomial", zero_inflation=True).fit("ml")
    yield "events", model("events", family="beta-binomial", trials=12).fit()
    yield "ratings", model("rating", family="ordinal").fit()
    yield "censored", model("y", limits=(2, None), scale_formula="~t").fit()
    yield "boxcox", model("size", boxcox="auto").fit("adaptive")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder = Path(sys.argv[1])
    lines = []
    for name, fit in fits():
        fit.save(folder / f"{name}.rlmm")
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(fit))
        lines.append(f"{json.dumps(name)}: {json.dumps(reported(fit))}")
    (folder / "expected.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    many = ctau.fit_many(MANY[0], sample(), MANY[1], family="poisson", n_jobs=1, path=folder / "many.jsonl")
    fit = model("zeros", family="poisson").fit()
    others = {"many": many, "means": fit.marginal_means("f"), "effects": fit.marginal_effects("x")}
    others |= {
        "prediction": fit.get_prediction(sample().head(), scale="link"),
        "outliers": fit.outliers(),
        "check": fit.check(),
    }
    others |= {
        "sensitivity": fit.sensitivity(),
        "power": simulation.power(fit, "x", **POWER, path=folder / "power.jsonl"),
    }
    fit.save(folder / "pilot.rlmm")
    (folder / "others.pickle").write_bytes(pickle.dumps(others))
    numbers = {
        name: found.to_frame().select_dtypes("number").to_numpy().ravel().tolist() for name, found in others.items()
    }
    (folder / "others.json").write_text(json.dumps(numbers) + "\n")
