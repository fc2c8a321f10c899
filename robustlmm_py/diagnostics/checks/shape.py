"""Whether the residuals are skewed, and whether their spread grows with the level of the response."""

from __future__ import annotations

import numpy as np
from scipy.stats import rankdata

from ...design.groupings import groupings_of
from ...observation.transformations import Transformation
from ...results.other_answer import skewness_pvalue, sum_pvalue
from .baseline import Baseline, Finding


def _remedy(baseline: Baseline) -> str:
    problem = baseline.problem
    if problem.measured is None and problem.y.min() > 0 and type(problem.observation.transformation) is Transformation:
        return "Add boxcox='auto', and ask for marginal_effects(); or, where the mean is the question, use fit('reml')."
    return (
        "Where the mean is the question, use fit('reml', cov_type='adjusted'), or a model of the response's own kind."
    )


def skewness(baseline: Baseline) -> Finding:
    """Of each row's residual given the others, among the rows kept."""
    residuals = baseline.conditional.residual
    pvalue = skewness_pvalue(residuals, baseline.keep, groupings_of(baseline.design)[0].codes)
    advice = "The residuals are skewed, so a robust fit describes typical values and not their mean."
    return Finding(pvalue, f"{advice} {_remedy(baseline)}")


def level(baseline: Baseline) -> Finding | None:
    """Does a residual's size go with the rank of what the other rows predict for it? It cannot if the model holds."""
    keep = baseline.keep
    conditional = baseline.conditional
    predicted = baseline.problem.y[baseline.design.order] - conditional.residual * np.sqrt(conditional.variance)
    if np.ptp(predicted[keep]) <= 1e-9 * np.abs(predicted[keep]).max():
        return None
    ranks = rankdata(predicted[keep])
    sizes = np.abs(conditional.residual[keep])
    terms = np.zeros(len(keep))
    terms[keep] = (ranks - ranks.mean()) * (sizes - sizes.mean())
    pvalue = sum_pvalue(terms, groupings_of(baseline.design)[0].codes)
    trend = "grows" if terms.sum() > 0 else "shrinks"
    return Finding(pvalue, f"The spread {trend} with the level of the response. {_remedy(baseline)}")
