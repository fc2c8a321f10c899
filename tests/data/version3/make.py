"""How these files were made, with the package at commit adebc3c. They stand for users' files: never make them again.

`reported` is also what the tests call on each file today.
"""

import json
import pickle
import runpy
import sys
import warnings
from pathlib import Path

import numpy as np

from robustlmm_py import ctau, simulation

EARLIER = runpy.run_path(str(Path(__file__).parent.parent / "version2" / "make.py"))
sample = EARLIER["sample"]
STUDY = (["adaptive", "reml"], [None, simulation.Contamination("cellwise", 0.1, 8)], 2)
MANY = ("~ x + f + (1 | g)", ["y", "base"])


def reported(fit):
    found = EARLIER["reported"](fit)
    if fit.estimator == "adaptive":
        found["noise"] = [*fit.noise.clip(upper=1e300), *np.concatenate(list(fit.spreads.values()))]
    if fit.model.endog_names.startswith("np."):
        found["turned back"] = fit.marginal_means("f", scale="response").table.to_numpy().ravel().tolist()
    return found


def fits():
    def model(random="", mean="y ~ x + t + f", **arguments):
        return ctau.mixedlm(mean + random, sample(), **arguments)

    yield "adaptive", model("+ (t | g)").fit("adaptive")
    yield "crossed", model("+ (1 | g) + (1 | item)").fit("adaptive")
    yield "scale", model("+ (1 | g)", scale_formula="~t", weights="w").fit("adaptive")
    yield "logarithm", model("+ (1 | g)", "np.log2(y + 10) ~ x + t + f").fit("adaptive")
    yield "root", model("+ (1 | g)", "np.sqrt(y + 10) ~ x + t + f").fit()
    yield "toeplitz", model(groups="g", time="t", correlation="toeplitz").fit("reml", cov_type="kenward-roger")
    yield "spatial", model(groups="g", coordinates=["t"], correlation="exponential").fit("reml")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder = Path(sys.argv[1])
    lines = []
    for name, fit in fits():
        fit.save(folder / f"{name}.rlmm")
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(fit))
        lines.append(f"{json.dumps(name)}: {json.dumps(reported(fit))}")
    many = ctau.fit_many(MANY[0], sample(), MANY[1], n_jobs=1, path=folder / "many.jsonl")
    fit = ctau.mixedlm("y ~ x + t + f + (1 | g)", sample()).fit("reml")
    others = {"many": many, "bootstrap": fit.bootstrap(5), "means": fit.marginal_means("f"), "model": fit.model}
    others |= {"prediction": fit.get_prediction(sample().head()), "outliers": fit.outliers()}
    (folder / "others.pickle").write_bytes(pickle.dumps(others))
    numbers = {name: found.to_frame().to_numpy().ravel().tolist() for name, found in others.items() if name != "model"}
    (folder / "others.json").write_text(json.dumps(numbers) + "\n")
    (folder / "expected.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    simulation.run_study(simulation.growth(12, 4), *STUDY, path=folder / "growth.jsonl")
