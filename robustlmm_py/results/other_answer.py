"""Where a robust fit differs materially from the usual one: the usual estimate, and the likely cause."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import bdtrc, ndtri, stdtr

from .._arrays import Bools, Floats
from .._threads import threads
from ..design.groupings import groupings_of
from ..display.numbers import shown_beside
from ..estimators import classical_estimator, guarded
from ..estimators.options import check_options
from ..estimators.start.screening import screen
from ..exceptions import RobustLMMError, listing
from ..gaussian import Gaussian
from .fit import Fit, fit_problem
from .noise import rows_that_belong

# A gap of fewer robust standard errors changes no reader's mind.
_MATERIAL = 1.0
# An estimator that is not efficient differs from REML by chance. So often may that alone raise the note.
_CHANCE = 0.01
# At least this share of such an estimator's variance is taken to be its own.
_LEAST_EXCESS = 0.3
# Of the tests for a cause.
_CAUSE_ALPHA = 0.005
# Beyond so many standard deviations a value is set aside, for an estimator whose weights do not say.
_CUTOFF = 3.0
# With fewer groups, their sums say too little of a statistic's variance.
_GROUPS_FOR_SUMS = 20
_MOST_LEVELS = 12


@dataclass(frozen=True)
class OtherAnswer:
    full: str  # for the summary
    brief: str  # for other tables


def fit_beside(fit: Fit, estimator: str) -> Fit:
    """The same model by another estimator, under the same power. Kenward and Roger's errors are kept."""
    problem = fit.problem
    if fit.record.power is not None:
        problem = problem.with_power(fit.record.power.value, False)
    cov_type = "kenward-roger" if fit.record.cov_type == "kenward-roger" else None
    options = check_options(estimator, cov_type=cov_type, seed=fit.options.seed, points=fit.options.points)
    return fit_problem(problem, options)


def other_answer(fit: Fit) -> OtherAnswer | None:
    """None for a fit that is itself the usual one, or agrees with it."""
    if fit.method.gaussian or not fit.record.convergence.converged:
        return None
    if "other answer" not in fit.derived:
        try:
            with threads(None if len(fit.problem.y) > 5000 else 1), guarded():
                fit.derived["other answer"] = _compared(fit, fit_beside(fit, classical_estimator(fit.design)))
        except RobustLMMError:
            fit.derived["other answer"] = None
    found: OtherAnswer | None = fit.derived["other answer"]
    return found


def brief_notes(fit: Fit) -> list[str]:
    found = other_answer(fit)
    return [] if found is None else [found.brief]


def _compared(fit: Fit, usual: Fit) -> OtherAnswer | None:
    k = len(fit.record.beta)
    errors = fit.errors[:k]
    gaps = np.nan_to_num(np.abs(usual.record.beta - fit.record.beta) / errors)
    limits = np.full(k, _MATERIAL)
    if not fit.method.reweights:
        excess = np.fmax(1 - (usual.errors[:k] / errors) ** 2, _LEAST_EXCESS)
        limits = np.maximum(limits, -ndtri(_CHANCE / 2 / k) * np.sqrt(excess))
    differing = np.flatnonzero(gaps > limits)
    if not differing.size or not usual.record.convergence.converged:
        return None
    names = np.array(fit.problem.names.fixed)
    differing = differing[np.lexsort((-gaps[differing], names[differing] == "Intercept"))]
    title = usual.method.title
    parts = []
    for place in differing[:3]:
        theirs, ours = (shown_beside(found.record.beta[place], errors[place]) for found in (usual, fit))
        parts.append(f"{theirs} for {names[place]} (here {ours})")
    more = f", and differs on {len(differing) - 3} more" if len(differing) > 3 else ""
    full = f"{title} gives {', '.join(parts)}{more}. {_cause(fit, usual, int(differing[0]))} See sensitivity()."
    return OtherAnswer(full, f"{title} gives another answer for {listing(names[differing], 3)}. summary() says why.")


def _cause(fit: Fit, usual: Fit, lead: int) -> str:
    """In one sentence, or two."""
    design = fit.design_with_spreads
    gamma = fit.scaled.gamma
    keep = rows_that_belong(fit)[design.order]
    if not fit.method.reweights:
        keep = screen(design, fit.standardised, np.ones(len(keep), dtype=bool), gamma, _CUTOFF)
    title = usual.method.title
    gathering = _gathering(fit, ~design.to_user_order(keep))
    if fit.observation.is_linear:
        residuals = Gaussian(design, keep).at(gamma).conditional(fit.standardised).residual
        if skewness_pvalue(residuals, keep, groupings_of(design)[0].codes) < _CAUSE_ALPHA:
            remedy = "try boxcox='auto'" if fit.problem.measured is None and fit.problem.y.min() > 0 else "see check()"
            return (
                f"The residuals are skewed, so this fit describes typical values and {title} their mean: if the mean "
                f"is your question, use {title} or {remedy}."
            )
    if gathering:
        return f"The values set aside gather where {gathering}: if they are real, they may be the finding."
    if fit.precisions is not None and np.ptp(fit.precisions) > 0 and _is_left_without_strays(fit, usual, keep, lead):
        return f"The effect goes with the spread: this fit gives the quiet groups more weight than {title} does."
    count = int((~keep).sum())
    if not count:
        return "No value is set aside, so the two weigh the rows differently; see check()."
    if count == 1:
        return "The likely cause is the one value that this fit sets aside."
    return f"The likely cause is a few values: the {count:,} of {len(keep):,} that this fit sets aside."


def _is_left_without_strays(fit: Fit, usual: Fit, keep: Bools, lead: int) -> bool:
    """Whether over half of the gap remains in the usual model's least squares on the rows kept."""
    design = usual.design_with_spreads
    gamma = fit.scaled.gamma if fit.observation.is_linear else usual.scaled.gamma
    sigma = Gaussian(design, fit.design.to_user_order(keep)[design.order]).at(gamma)
    without = design.beta_map[lead] @ sigma.beta_covariance @ sigma.gram[:-1, -1]
    if design.intercept is None:
        return bool(abs(without - fit.record.beta[lead]) > abs(usual.record.beta[lead] - fit.record.beta[lead]) / 2)
    return False


def _gathering(fit: Fit, aside: Bools) -> str:
    """The column of zeros and ones, or the level of a factor, that holds more of them than chance allows."""
    problem = fit.problem
    levels = {}
    for name, (labels, coding) in problem.names.factors.items():
        columns = problem.exog[:, slice(*problem.names.terms[name])]
        for label, row in zip(labels[:_MOST_LEVELS], coding, strict=False):
            levels[f"{name} is {label}"] = (columns == row).all(axis=1)
    for name, (first, stop) in problem.names.terms.items():
        if stop - first == 1 and name not in problem.names.factors:
            values = np.unique(problem.exog[:, first])
            levels |= {
                f"{name} is {value:g}": problem.exog[:, first] == value for value in values[: 2 * (len(values) == 2)]
            }
    count = int(aside.sum())
    tails = {
        text: bdtrc(aside[rows].sum() - 1, count, rows.mean()) for text, rows in levels.items() if aside[rows].any()
    }
    best = min(tails, key=tails.__getitem__, default="")
    if not best or tails[best] * len(levels) > _CAUSE_ALPHA:
        return ""
    return f"{best} ({aside[levels[best]].sum():,} of {count:,})"


def sum_pvalue(terms: Floats, groups: Floats) -> float:
    """Two-sided, that these terms have mean zero. With enough groups it allows for any dependence within them."""
    sums = np.bincount(groups, terms) if groups.max() + 1 >= _GROUPS_FOR_SUMS else terms[terms != 0]
    if len(sums) < 3:
        return 1.0
    return float(2 * stdtr(len(sums) - 1, -abs(sums.sum()) / np.sqrt(len(sums) * sums.var(ddof=1) + 1e-300)))


def skewness_pvalue(residuals: Floats, keep: Bools, groups: Floats) -> float:
    """Of the third moment of the residuals that are not far out, less what a shift of their mean would make of it."""
    inside = keep & (np.abs(residuals) < _CUTOFF)
    if not inside.any():
        return 1.0
    centred = np.where(inside, residuals - residuals[inside].mean(), 0)
    return sum_pvalue(centred**3 - 3 * np.mean(centred[inside] ** 2) * centred, groups)
