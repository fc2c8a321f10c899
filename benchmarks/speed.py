"""Time and peak memory of a whole fit (formula, start, minimisation, standard errors) beside statsmodels.

Each fit runs in a process of its own, so that its peak resident memory can be read. Name cases to run only those.
"""

import json
import resource
import subprocess
import sys
import time
import warnings

import numpy as np
import pandas as pd
from common import publish

from robustlmm_py import ctau, datasets, simulation

SLOPE = {"formula": "y ~ t + x", "groups": "g", "re_formula": "~t"}


def slopes(sizes, extra_columns=0):
    """A random intercept and slope at times 0 to 9, with 5% of the cells 15 residual deviations off."""
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(len(sizes)), sizes)
    t = np.concatenate([np.linspace(0, 9, size) for size in sizes])
    effects, x = rng.normal(size=(len(sizes), 2)) * [1, 0.5], rng.normal(size=len(g))
    y = 1 + t + x + effects[g, 0] + effects[g, 1] * t + rng.normal(size=len(g)) + 15 * (rng.random(len(g)) < 0.05)
    extra = {f"x{j}": rng.normal(size=len(g)) for j in range(extra_columns)}
    formula = " + ".join([SLOPE["formula"], *extra])
    return pd.DataFrame({"y": y, "t": t, "x": x, "g": g, **extra}), SLOPE | {"formula": formula}


def irregular(n_groups):
    data, model = slopes([10] * n_groups)
    return data.assign(t=data["t"] + np.random.default_rng(1).uniform(-0.1, 0.1, len(data))), model


def autism(name, formula, re_formula):
    return datasets.load(name), {"formula": formula, "groups": "childid", "re_formula": re_formula}


def paper_design():
    population = simulation.two_way()
    return population.draw(simulation.Contamination("cellwise", 0.1, 5)).data, population.model


SMDM = ["smdm DASvar", "smdm DAStau"]
# The data, and what is timed besides composite tau.
CASES = {
    "autism, 155 children": (lambda: autism("autism", "vsae ~ age*sicdegp", "~age"), ["statsmodels"]),
    "autism, 41 children, the paper's model": (
        lambda: autism("autism41", "vsae ~ (age_2 + I(age_2**2))*sicdegp", "~age_2 + I(age_2**2)"),
        ["statsmodels", "reweighted"],
    ),
    "the paper's design, 1,200 rows": (paper_design, ["statsmodels", "reweighted"]),
    "3,000 x 10": (lambda: slopes([10] * 3000), ["statsmodels", *SMDM]),
    "3,000 x 10, irregular times": (lambda: irregular(3000), ["statsmodels", *SMDM]),
    "10,000 x 10": (lambda: slopes([10] * 10_000), ["statsmodels", "reweighted", "reml"]),
    "30,000 x 10": (lambda: slopes([10] * 30_000), SMDM),
    "100,000 x 10": (lambda: slopes([10] * 100_000), ["reweighted", "results"]),
    "76 x 385": (lambda: slopes([385] * 76), []),
    "76 x 770": (lambda: slopes([770] * 76), ["reweighted"]),
    "76 x 1,540": (lambda: slopes([1540] * 76), []),
    "one of 25,000 and 250 x 10": (lambda: slopes([25_000] + [10] * 250), []),
    "one of 50,000 and 500 x 10": (lambda: slopes([50_000] + [10] * 500), ["reweighted", "results"]),
    "one of 100,000 and 1,000 x 10": (lambda: slopes([100_000] + [10] * 1000), []),
    "10,000 x 10, 60 columns": (lambda: slopes([10] * 10_000, 57), []),
}


def fit_once(method, data, model):
    if method == "statsmodels":
        import statsmodels.formula.api as smf

        # On large data its default tries three optimisers in turn and takes minutes. One alone is kinder to it.
        optimiser = "lbfgs" if len(data) > 10_000 else None
        fit = smf.mixedlm(data=data, **{key: model[key] for key in model if key != "time"}).fit(method=optimiser)
    else:
        estimator, _, tuning = method.replace("results", "composite-tau").partition(" ")
        fit = ctau.mixedlm(data=data, **model).fit(estimator, tuning=tuning or None, progress=False)
    if method == "results":
        use_results(fit, data)
    assert np.isfinite(fit.bse_fe).all()
    return bool(fit.converged)


def use_results(fit, data):
    import matplotlib.pyplot as plt

    outliers = fit.outliers()
    assert len(outliers.cells) and len(outliers.couples) and len(outliers.rows) and len(fit.random_effects)
    fit.get_prediction(data, conditional=True).summary_frame()
    for figure in (fit.plot_outliers(), fit.plot_groups(), fit.plot_diagnostics()):
        figure.canvas.draw()
        plt.close(figure)


def measure(case, method):
    """The median of 3 to 15 repeats (fewer past a minute), after a small fit that pays for the imports."""
    warnings.simplefilter("ignore")
    data, model = CASES[case][0]()
    fit_once(method, *slopes([10] * 40))
    times = []
    while sum(times) < (60 if len(times) < 3 else 3) and len(times) < 15:
        began = time.perf_counter()
        converged = fit_once(method, data, model)
        times.append(time.perf_counter() - began)
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1024**2 if sys.platform == "darwin" else 1024)
    return {
        "rows": len(data),
        "repeats": len(times),
        "seconds": np.median(times),
        "peak MB": round(megabytes),
        "converged": converged,
    }


def main(cases):
    rows = []
    for case in cases or CASES:
        for method in ["composite-tau", *CASES[case][1]]:
            child = subprocess.run(
                [sys.executable, __file__, "--one", case, method], stdout=subprocess.PIPE, check=True
            )
            rows.append({"case": case, "method": method, **json.loads(child.stdout)})
            print(rows[-1], file=sys.stderr)
    table = pd.DataFrame(rows)
    theirs = table[table["method"] == "statsmodels"].set_index("case")["seconds"]
    table["times faster than statsmodels"] = table["case"].map(theirs) / table["seconds"]
    publish(table, None if cases else "speed")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        print(json.dumps(measure(*sys.argv[2:])))
    else:
        main(sys.argv[1:])
