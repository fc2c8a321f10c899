"""How often `sensitivity()` names planted errors and nothing else, and what it says of real data.

The parts are `planted` and `real`.
"""

import json
import time
import warnings

import numpy as np
import pandas as pd
from common import HERE, publish, run_parts
from joblib import Parallel, delayed

from robustlmm_py import ctau, datasets, simulation

DRAWS = 50
ESTIMATORS = ["adaptive", "composite-tau"]
ERRORS = ["none", "one cell", "three cells", "one level"]


def populations():
    words = ctau.mixedlm("y ~ cond + freq + (1 | subject) + (1 | item)", datasets.load("words").query("item < 12"))
    sleep = ctau.mixedlm("Reaction ~ Days + (Days | Subject)", datasets.load("sleepstudy"))
    return {
        "40 x 6, missed visits": (simulation.growth(40, missing=0.2), "subject"),
        "sleep study": (simulation.from_fit(sleep.fit("reml")), "Subject"),
        "subjects by items": (simulation.from_fit(words.fit("reml")), "subject"),
    }


def one_draw(population, factor, errors, number):
    """Cells are moved up by 30 to 60 standard deviations of the response, as by a lost decimal point; a level by 10."""
    rng = np.random.default_rng([ERRORS.index(errors), number])
    data = population.draw(seed=[0, number]).data
    response = population.response
    spread = data[response].std()
    planted = set()
    if errors == "one level":
        level = data[factor].iloc[rng.integers(len(data))]
        data.loc[data[factor] == level, response] += 10 * spread
        planted = {(factor, level)}
    elif errors != "none":
        rows = rng.choice(len(data), 1 if errors == "one cell" else 3, replace=False)
        data.loc[rows, response] += rng.uniform(30, 60, len(rows)) * spread
        planted = {(None, row) for row in rows}
    outcomes = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = population.model_of(data)
        for estimator in ESTIMATORS:
            began = time.process_time()
            fit = model.fit(estimator, progress=False)
            fitted = time.process_time()
            found = fit.sensitivity(progress=False)
            named = set(zip(found.culprits["factor"], found.culprits["label"], strict=True))
            outcome = {
                "estimator": estimator,
                "fits differ": found.table["gap"].abs().max() > 1,
                "names nothing": not named,
                "names all planted": planted <= named,
                "closes the gap with planted": found.explained and bool(named & planted),
                "at most two false names": len(named - planted) <= 2,
                "time in fits": (time.process_time() - fitted) / (fitted - began),
            }
            outcomes.append(outcome)
    return outcomes


def planted():
    rows = []
    for design, (population, factor) in populations().items():
        for errors in ERRORS:
            tasks = (delayed(one_draw)(population, factor, errors, number) for number in range(DRAWS))
            for outcomes in Parallel(n_jobs=-1)(tasks):
                rows += [{"design": design, "errors": errors} | outcome for outcome in outcomes]
    by_case = pd.DataFrame(rows).groupby(["design", "errors", "estimator"], sort=False)
    table = by_case.mean().assign(**{"most time in fits": by_case["time in fits"].max()})
    publish(table.reset_index(), "sensitivity_planted")


def real():
    rows = []
    for case in json.loads((HERE / "noise" / "cases.json").read_text()):
        model = ctau.mixedlm(case["formula"], pd.read_csv(HERE / "noise" / f"{case['name']}.csv"))
        for estimator in ESTIMATORS:
            began = time.process_time()
            fit = model.fit(estimator, progress=False)
            fitted = time.process_time()
            found = fit.sensitivity(progress=False)
            row = {"data": case["name"], "estimator": estimator, "largest gap": found.table["gap"].abs().max()}
            row |= {"culprits": len(found.culprits), "explained": found.explained}
            rows.append(row | {"time in fits": (time.process_time() - fitted) / (fitted - began)})
            print(f"{case['name']}, {estimator}:\n{found}\n")
    publish(pd.DataFrame(rows), "sensitivity_real")


if __name__ == "__main__":
    run_parts({"planted": planted, "real": real})
