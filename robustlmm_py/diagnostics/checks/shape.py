"""Whether the residuals are skewed, and whether their spread grows with the level of the response."""

from __future__ import annotations

import numpy as np
from scipy.stats import rankdata

from ...design.groupings import groupings_of
from ...estimators import classical_estimator
from ..symptoms import own_skewness_pvalue, skewness_pvalue, sum_pvalue
from ..verdict import takes_boxcox
from .baseline import Baseline, Finding


def _remedy(baseline: Baseline) -> str:
    plain = classical_estimator(baseline.design)
    if takes_boxcox(baseline.fit):
        return (
            "Add boxcox='auto', and ask for marginal_effects(); "
            f"or, where the mean is the question, use fit({plain!r})."
        )
    return (
        f"Where the mean is the question, use fit({plain!r}, cov_type='adjusted'), "
        "or a model of the response's own kind."
    )


def skewness(baseline: Baseline) -> Finding | None:
    """Of each row's residual given the others, among the rows kept. A robust fit's are those of its diagnosis."""
    fit = baseline.fit
    if not fit.observation.has_scale:
        return None
    if fit.method.is_classical and fit.observation.is_linear:
        pvalue = skewness_pvalue(baseline.conditional.residual, baseline.keep, groupings_of(baseline.design)[0].codes)
    else:
        pvalue = own_skewness_pvalue(fit)
    effect = ", so a robust fit describes typical values and not their mean" if fit.observation.is_linear else ""
    return Finding(pvalue, f"The residuals are skewed{effect}. {_remedy(baseline)}")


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
