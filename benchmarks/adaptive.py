"""The adaptive estimator on simulated data: real designs, the paper's study, far outliers and dropout.

The parts are `designs`, `crossed`, `crossed_longer`, `paper`, `near`, `heavy` and `variances`.
"""

import sys
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from common import HERE, columns, far_cells, intervals, judged, labelled, publish, run_parts, study
from crossed import FIXED, MODEL, VARIANCES, layout, nearly_all
from monte_carlo import CASES, SHIFTS
from real_designs import PLAIN, WITH_RESIDUAL_MODELS, far_cells_of, two_arms

from robustlmm_py import simulation
from robustlmm_py.simulation import Contamination, Population

sys.path.append(str(HERE.parent / "tests"))
from helpers import textbook_model

# Noisy subjects: their precisions have 4 degrees of freedom, so one in ten is twice as noisy as the typical one.
KAPPA = 4
DRAWS = 400


def three_kinds_of_noise(name, population, far, grouping, n_draws):
    """Clean, with far cells, and with noisy subjects. Efficiency is against REML, on the draws without far cells."""
    run = partial(study, n_draws=n_draws, measure=intervals)
    clean = run(f"adaptive {name} clean", population, ["adaptive", "reml"], [None])
    dirty = run(f"adaptive {name} far", population, ["adaptive"], [far])
    noisy = run(f"adaptive {name} noisy", replace(population, kappa={grouping: KAPPA}), ["adaptive", "reml"], [None])
    table = pd.concat([judged(pd.concat([clean, dirty])), judged(noisy).assign(contamination="noisy subjects")])
    table = labelled(table.drop(columns="draws losing over 10%").reset_index(drop=True), case=name)
    publish(table, None)
    return table


def designs():
    tables = []
    for name in f"{PLAIN} {WITH_RESIDUAL_MODELS}".split():
        fit = textbook_model(name).fit("reml")
        population = simulation.from_fit(fit)
        tables.append(three_kinds_of_noise(name, population, far_cells_of(fit), fit._fit.problem.names.groups, DRAWS))
    publish(pd.concat(tables), "adaptive_designs")


def crossed():
    """Subjects by items, and six long groups with a random slope."""
    by_items = Population(partial(layout, 30, 24, nearly_all), MODEL, FIXED, VARIANCES)
    model = {"formula": "y ~ x + arm", "groups": "g", "re_formula": "~x"}
    few = Population(partial(two_arms, [600] * 6, range(3)), model, (0, 1, 0), (1, 0.2, 1, 1))
    tables = [
        three_kinds_of_noise("30 subjects by 24 items", by_items, far_cells(by_items), "subject", DRAWS),
        three_kinds_of_noise("6 groups of 600", few, far_cells(few), "g", DRAWS),
    ]
    publish(pd.concat(tables), "adaptive_crossed_and_few")


def crossed_longer():
    """The clean draws of subjects by items, carried on until a coverage is good to 0.005."""
    by_items = Population(partial(layout, 30, 24, nearly_all), MODEL, FIXED, VARIANCES)
    draws = study("adaptive crossed longer", by_items, ["adaptive", "reml"], [None], 2000, measure=intervals)
    publish(judged(draws), "adaptive_crossed_longer")


def paper():
    """The largest errors over the shifts, at 10% of outliers."""
    cases = [Contamination(kind, 0.1, shift, leverage) for kind, leverage in CASES for shift in SHIFTS[leverage]]
    draws = study("adaptive paper", simulation.two_way(), ["adaptive", "reweighted"], cases, 40)
    curves = simulation.summarise(draws)
    publish(curves, "adaptive_paper_curves")
    by_case = curves.groupby(["kind", "leverage", "estimator"])
    publish(by_case.agg({"msmd": "max", "mkld": "max", "failed": "sum"}).reset_index(), "adaptive_paper")


def near():
    """A tenth of the cells moved by 4 to 10 residual standard deviations, in 60 groups of 6 with a random slope."""
    population = simulation.growth(60)
    clean = study("adaptive near clean", population, ["reml"], [None], DRAWS, measure=intervals)
    tables = []
    for shift in (4, 6, 10):
        case = Contamination("cellwise", 0.1, shift)
        draws = study(
            f"adaptive near {shift}", population, ["adaptive", "reweighted"], [case], DRAWS, measure=intervals
        )
        table = judged(pd.concat([clean, draws])).query("contamination != 'clean'")
        tables.append(labelled(table[["estimator", "worst efficiency", "worst coverage", "failed"]], shift=shift))
    publish(pd.concat(tables), "adaptive_near")


def heavy():
    """A fifth of the cells, or of the groups, 15 residual standard deviations out."""
    pairs = Population(
        partial(two_arms, [2] * 100, range(50)), {"formula": "y ~ x + arm", "groups": "g"}, (0, 1, 0), (1, 1)
    )
    cases = [Contamination("cellwise", 0.2, 15), Contamination("rowwise", 0.2, 15)]
    tables = []
    for name, population in {"50 x 6, random slope": simulation.growth(50), "100 pairs": pairs}.items():
        draws = study(f"adaptive heavy {name}", population, ["adaptive", "reweighted"], cases, 200)
        tables.append(labelled(simulation.summarise(draws).drop(columns="leverage"), design=name))
    publish(pd.concat(tables), "adaptive_heavy")


def variances():
    """Among 10% of far cells; and the slope's bias when subjects leave after high values."""
    rows = []
    far = Contamination("cellwise", 0.1, 15)
    populations = {"growth": simulation.growth(200), "two-way": simulation.two_way()}
    populations["growth with dropout"] = simulation.growth(200, dropout=0.3)
    for design, population in populations.items():
        draws = study(f"adaptive variances {design}", population, ["adaptive"], [None, far], 150, measure=intervals)
        for kind, part in draws.groupby("kind"):
            ratios = (columns(part, "variance") / np.array(population.variances)).filter(like="Var").median()
            slope = columns(part, "error").get("t", pd.Series(np.nan))
            row = {"design": design, "contamination": kind, "least variance / truth": ratios.min()}
            rows.append(row | {"largest": ratios.max(), "bias of the slope": slope.mean(), "se": slope.sem()})
    publish(pd.DataFrame(rows), "adaptive_variances")


if __name__ == "__main__":
    run_parts(
        {
            "designs": designs,
            "crossed": crossed,
            "crossed_longer": crossed_longer,
            "paper": paper,
            "near": near,
            "heavy": heavy,
            "variances": variances,
        }
    )
