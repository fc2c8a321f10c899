"""Unequal and correlated residuals. The parts are `trial` (an MMRM with dropout), `serial` and `lr_test`."""

from functools import partial

import numpy as np
import pandas as pd
from common import ROBUST, columns, intervals, judged, publish, run_parts, study

from robustlmm_py import ctau
from robustlmm_py.simulation import Contamination, Population

VISITS = np.arange(5)
DEVIATIONS = np.linspace(1, 3, 5)
COVARIANCE = np.outer(DEVIATIONS, DEVIATIONS) * (0.3 + 0.7 * 0.6 ** np.abs(VISITS - VISITS[:, None]))
# Contrasts are with the last visit, so that the coefficient of arm is the treatment effect there.
MMRM = {"formula": "y ~ base + arm*C(visit, Treatment(4))", "groups": "id", "time": "visit"}
# Ten standard deviations of the last visit, or of the noisier arm.
FAR_IN_TRIAL = Contamination("cellwise", 0.05, 30)
FAR_IN_SERIES = Contamination("cellwise", 0.05, 20)


def visits(n_patients, n_visits, rng):
    patient, visit = np.divmod(np.arange(n_patients * n_visits), n_visits)
    base = rng.standard_normal(n_patients)[patient]
    return pd.DataFrame({"id": patient, "visit": visit, "arm": patient % 2, "base": base})


def by_visit(fit, sample):
    honest = ~sample.data["planted"]
    lost = (fit.weights == 0)[honest].groupby(sample.data["visit"]).mean()
    return intervals(fit, sample) | {f"lost|{visit}": share for visit, share in lost.items()}


def trial():
    """After a value above its mean, a patient leaves with probability 0.2."""
    variances = (*COVARIANCE[np.tril_indices(5)][1:], COVARIANCE[0, 0])
    fixed = (2, -2, -1.5, -1, -0.5, 0.5, -1, 1, 0.75, 0.5, 0.25)
    population = Population(
        partial(visits, 120, 5), MMRM | {"correlation": "unstructured"}, fixed, variances, dropout=0.2
    )
    draws = study("trial", population, ["reml", *ROBUST], [None, FAR_IN_TRIAL], 400, measure=by_visit)
    rows = []
    baseline = (draws.query("kind == 'clean' and estimator == 'reml'")["error|arm"] ** 2).mean()
    for (kind, estimator), part in draws.groupby(["kind", "estimator"], sort=False):
        errors = part["error|arm"]
        rows.append(
            {
                "contamination": kind,
                "estimator": estimator,
                "bias / sd": errors.mean() / errors.std(),
                "coverage": (part["covers|arm"].fillna(0) * part["converged"]).mean(),
                "efficiency": baseline / (errors**2).mean(),
                "honest values lost, worst visit": columns(part, "lost").mean().max(),
                "failed": (~part["converged"]).sum(),
            }
        )
    publish(pd.DataFrame(rows), "residuals_trial")


SERIES = {"formula": "y ~ visit*arm + (1 | id)", "time": "visit", "correlation": "ar1", "scale_formula": "~arm"}


def serial():
    """100 patients of 6 visits, with phi = 0.5 and one arm's variance four times the other's."""
    population = Population(partial(visits, 100, 6), SERIES, (1, 0.5, 0, 0.25), (1, 0.5, np.log(4), 1))
    draws = study("serial", population, ["reml", *ROBUST], [None, FAR_IN_SERIES], 400, measure=intervals)
    medians = (columns(draws, "variance") / population.variances).groupby([draws["kind"], draws["estimator"]]).median()
    table = judged(draws).join(medians.add_prefix("median / truth: "), on=["contamination", "estimator"])
    publish(table, "residuals_serial")


def _rejects(larger, fit, sample):
    found = {}
    for name, change in larger.items():
        other = ctau.mixedlm(data=sample.data, **sample.population.model | change).fit(fit.estimator)
        found[f"rejects|{name}"] = ctau.lr_test(fit, other).pvalue < 0.05
    return found


def against_an_intercept(fit, sample):
    larger = {
        "AR(1)": {"correlation": "ar1"},
        "a variance for each arm": {"scale_formula": "~arm"},
        "a random slope": {"formula": "y ~ visit*arm + (visit | id)"},
    }
    return _rejects(larger, fit, sample)


def against_ar1(fit, sample):
    larger = {
        "a variance for each visit": {"scale_formula": "~arm + C(visit)"},
        "unstructured": {"formula": "y ~ visit*arm", "groups": "id", "correlation": "unstructured"},
    }
    return _rejects(larger, fit, sample)


def lr_test():
    """How often a larger covariance model wins at 5% against the true one."""
    layout = partial(visits, 100, 6)
    rows = []
    plain = {"formula": SERIES["formula"], "time": "visit"}
    without_intercept = SERIES | {"formula": "y ~ visit*arm", "groups": "id"}
    for truth, population, measure in (
        ("a random intercept", Population(layout, plain, (1, 0.5, 0, 0.25), (1, 1)), against_an_intercept),
        ("AR(1) by arm", Population(layout, without_intercept, (1, 0.5, 0, 0.25), (0.5, np.log(4), 1)), against_ar1),
    ):
        draws = study(f"lr_test {truth}", population, ["reweighted"], [None, FAR_IN_SERIES], 400, measure=measure)
        for kind, part in draws.groupby("kind", sort=False):
            for larger, share in columns(part, "rejects").mean().items():
                rows.append({"truth": truth, "larger": larger, "contamination": kind, "rejects": share})
    publish(pd.DataFrame(rows), "residuals_lr_test")


if __name__ == "__main__":
    run_parts({"trial": trial, "serial": serial, "lr_test": lr_test})
