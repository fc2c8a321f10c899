"""Default intervals and tests on the designs of real studies: few groups, unequal groups, a rare arm.

The parts are `textbook`, `residuals`, `sizes` and `long`. The first two draw from the REML fits of real data.
"""

import sys
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from common import HERE, ROBUST, columns, far_cells, intervals, judged, labelled, publish, run_parts, study

from robustlmm_py import simulation
from robustlmm_py.simulation import Population

sys.path.append(str(HERE.parent / "tests"))
from helpers import textbook_data, textbook_model, two_arms

# All nested models of tests/data/textbook.json that have under 1,000 rows.
PLAIN = "oats petrol gun wheat oxide machines bodyweight pbg ratpups phosphate radon fatalities hedonic"
WITH_RESIDUAL_MODELS = "weighted ovary exercise pups_spread dialyzer depression autism_spread"


def far_cells_of(fit):
    """5% of the cells, 15 standard deviations of the row whose residual varies most."""
    structure = fit._fit.problem.structure
    rows = np.arange(fit.nobs)
    largest = structure.residual.entries(rows, rows, fit._fit.record.gamma[structure.n_ratios :]).max()
    far = far_cells(simulation.from_fit(fit))
    return replace(far, shift=round(far.shift * largest**0.5, 6))


def textbook(names, title):
    tables = []
    for name in names.split():
        fit = textbook_model(name).fit("reml")
        population = simulation.from_fit(fit)
        far = far_cells_of(fit)
        clean = study(f"{name} clean", population, [*ROBUST, "reml"], [None], 400, measure=intervals)
        dirty = study(f"{name} far", population, ROBUST, [far], 400, measure=intervals)
        tables.append(labelled(judged(pd.concat([clean, dirty])), case=name, rows=fit.nobs, groups=fit.n_groups))
        publish(tables[-1], None)
    publish(pd.concat(tables), title)


def rejections(fit, sample):
    """Of true hypotheses at 5%: on each coefficient, and on the last two and on all together."""
    truth = np.array(sample.population.fe_params)
    identity = np.eye(fit.k_fe)
    found = {f"rejects|{name}": not covers for name, covers in _covered(fit, truth).items()}
    for title, count in (("the last two", 2), ("all", fit.k_fe)):
        table = fit.wald_test_terms(extra_constraints=[(title, (identity[-count:], truth[-count:]))]).table
        found[f"rejects|{title}"] = table.loc[title, "pvalue"] < 0.05
    return found | {"sandwich": fit.cov_type != "model"}


def _covered(fit, truth):
    limits = fit.conf_int().iloc[: fit.k_fe]
    return (limits[0] <= truth) & (truth <= limits[1])


class WithoutItsSlope(Population):
    """Drawn with a random slope, and fitted without."""

    def draw(self, contamination=None, seed=0):
        fitted = Population(self.layout, self.model | {"re_formula": "1"}, self.fe_params, (1, 1))
        return replace(super().draw(contamination, seed), population=fitted)


def sizes():
    model = {"formula": "y ~ x + arm", "groups": "g"}
    counties = textbook_data("radon")["county"].value_counts()

    def trial(sizes, treated):
        return Population(partial(two_arms, sizes, treated), model, (0, 1, 0), (1, 1))

    # Left out, a slope of variance v among p rows makes its mean's variance (1 + p v) / (1 + v) times too small.
    slope = 4 / 45
    designs = {
        "2 x 100 and 38 x 3": trial([100] * 2 + [3] * 38, range(0, 40, 2)),
        "the counties of radon": trial(counties.to_numpy(), range(0, len(counties), 2)),
        "4 of 30 groups treated": trial([6] * 30, range(4)),
        "growth, 10 groups": simulation.growth(10),
        "growth, 18 groups": simulation.growth(18),
        "12 x 50, slope omitted": WithoutItsSlope(
            partial(two_arms, [50] * 12, range(6)), model | {"re_formula": "~x"}, (0, 1, 0), (1, 0, slope, 1)
        ),
    }
    rows = []
    for design, population in designs.items():
        draws = study(f"sizes {design}", population, [*ROBUST, "reml"], [None], 1000, measure=rejections)
        for estimator, part in draws.groupby("estimator"):
            shares = part.filter(like="rejects|").mean().rename(lambda name: name.partition("|")[2])
            rest = {"share with a sandwich": part["sandwich"].mean(), "failed": (~part["converged"]).sum()}
            rows.append({"design": design, "estimator": estimator, **rest, **shares})
    publish(pd.DataFrame(rows), "test_sizes")


def long_groups():
    """Six groups of 600 rows with a random slope, where the start can take honest groups for outliers."""
    model = {"formula": "y ~ x + arm", "groups": "g", "re_formula": "~x"}
    population = Population(partial(two_arms, [600] * 6, range(3)), model, (0, 1, 0), (1, 0.2, 1, 1))
    cases = [None, far_cells(population)]
    draws = study("long groups", population, [*ROBUST, "reml"], cases, 400, measure=intervals)
    residual = columns(draws, "variance").iloc[:, -1].groupby([draws["kind"], draws["estimator"]], sort=False)
    spread = {f"residual variance, {share:.0%}": residual.quantile(share).to_numpy() for share in (0.01, 0.5, 0.99)}
    publish(judged(draws).assign(**spread), "long_groups")


if __name__ == "__main__":
    run_parts(
        {
            "textbook": partial(textbook, PLAIN, "real_designs"),
            "sizes": sizes,
            "long": long_groups,
            "residuals": partial(textbook, WITH_RESIDUAL_MODELS, "real_designs_residuals"),
        }
    )
