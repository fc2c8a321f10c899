"""Quick tests on a fit's own residuals. The diagnosis and `check()` both read them, and so cannot disagree."""

from __future__ import annotations

import numpy as np
from scipy.special import bdtrc, ndtr, stdtr
from scipy.stats import rankdata

from .._arrays import Bools, Floats, Ints
from ..design.groupings import groupings_of
from ..gaussian import Gaussian
from ..observation import TwoParts
from ..results.fit import Fit
from ..results.noise import rows_that_belong
from ..results.quantile_residuals import conditional_tails, tails_of, uniform_draws

# Of each test. `check()` makes up to seven, so a true model gets a flag in about one fit of twenty.
ALPHA = 0.01
# Residuals beyond so many standard deviations say nothing of the shape of the rest.
_CUTOFF = 3.0
# With fewer groups, their sums say too little of a statistic's variance.
_GROUPS_FOR_SUMS = 20
_MOST_LEVELS = 12
FITTED = "the fitted value"


def residuals_of(fit: Fit) -> Floats:
    """(N,) in the user's order: each row given the others that belong, in standard deviations."""
    if "residuals" not in fit.derived:
        if fit.observation.is_linear:
            design = fit.design_with_spreads
            sigma = Gaussian(design, rows_that_belong(fit)[design.order]).at(fit.scaled.gamma)
            fit.derived["residuals"] = design.to_user_order(sigma.conditional(fit.standardised).residual)
        else:
            fit.derived["residuals"] = conditional_tails(fit).randomised(uniform_draws(fit))
    found: Floats = fit.derived["residuals"]
    return found


def far_values(fit: Fit) -> Bools:
    return np.abs(residuals_of(fit)) >= _CUTOFF


def _groups(fit: Fit) -> Ints:
    return fit.design.to_user_order(groupings_of(fit.design)[0].codes)


def sum_pvalue(terms: Floats, groups: Ints) -> float:
    """Two-sided, that these terms have mean zero. With enough groups it allows for any dependence within them."""
    sums = np.bincount(groups, terms) if groups.max() + 1 >= _GROUPS_FOR_SUMS else terms[terms != 0]
    if len(sums) < 3:
        return 1.0
    return float(2 * stdtr(len(sums) - 1, -abs(sums.sum()) / np.sqrt(len(sums) * sums.var(ddof=1) + 1e-300)))


def skewness_pvalue(residuals: Floats, keep: Bools, groups: Ints) -> float:
    """Of the third moment of the residuals that are not far out, less what a shift of their mean would make of it."""
    inside = keep & (np.abs(residuals) < _CUTOFF)
    if not inside.any():
        return 1.0
    centred = np.where(inside, residuals - residuals[inside].mean(), 0)
    return sum_pvalue(centred**3 - 3 * np.mean(centred[inside] ** 2) * centred, groups)


def own_skewness_pvalue(fit: Fit) -> float:
    return skewness_pvalue(residuals_of(fit), rows_that_belong(fit), _groups(fit))


def widening(fit: Fit) -> tuple[float, str, Floats]:
    """The term, or the fitted value, with whose ranks the sizes of the kept residuals go most clearly.

    It gives the p-value after Bonferroni's adjustment, the name, and the (N,) centred ranks, signed so that they grow
    with the spread.
    """
    problem = fit.problem
    keep = rows_that_belong(fit)
    sizes = np.minimum(np.abs(residuals_of(fit)), _CUTOFF)
    sizes = np.where(keep, sizes - sizes[keep].mean(), 0)
    candidates = []
    for name, span in problem.names.terms.items():
        smooth = next((smooth for smooth in problem.smooths if smooth.name == name), None)
        if smooth is not None and problem.recipe is not None:
            candidates.append((problem.recipe.columns_in(name)[0], np.nan_to_num(smooth.places)))
        elif ":" not in name and all(smooth.term != name for smooth in problem.smooths):
            candidates += [(name, column) for column in problem.exog[:, slice(*span)].T[:_MOST_LEVELS]]
    if sum(np.ptp(column) > 0 for _, column in candidates) > 1:
        candidates.append((FITTED, problem.mean(fit.record.beta)))
    trials = [(1.0, "", np.zeros(len(keep)))]
    for name, column in candidates:
        if np.ptp(column) > 0:
            ranks = rankdata(column)
            ranks -= ranks.mean()
            trials.append((sum_pvalue(ranks * sizes, _groups(fit)), name, ranks * np.sign(ranks @ sizes)))
    # A formula cannot name the fitted value, so any term that shows the same comes before it.
    named = [trial for trial in trials if trial[1] != FITTED and trial[0] * len(trials) < ALPHA]
    pvalue, name, ranks = min(named or trials, key=lambda trial: trial[0])
    return min(pvalue * len(trials), 1), name, ranks


def missed_shape(fit: Fit) -> tuple[float, str]:
    """The smooth along which neighbouring residuals agree most, with the adjusted p-value of their products' sum."""
    trials = [(1.0, "")]
    for smooth in fit.problem.smooths:
        rows = np.lexsort((uniform_draws(fit)[::-1], smooth.places))
        rows = rows[(rows_that_belong(fit) & np.isfinite(smooth.places))[rows]]
        residuals = np.clip(residuals_of(fit)[rows], -_CUTOFF, _CUTOFF)
        products = residuals[1:] * residuals[:-1]
        trials.append((float(ndtr(-products.sum() / np.sqrt(len(products) + 1) / np.mean(residuals**2))), smooth.name))
    pvalue, name = min(trials)
    return min(pvalue * len(fit.problem.smooths), 1) if name else 1.0, name


def lie_high(rows: Bools, ranks: Floats) -> bool:
    """Whether these rows have higher centred ranks than rows drawn at random would."""
    return bool(ndtr(-ranks[rows].sum() / np.sqrt(rows.sum() * np.mean(ranks**2) + 1e-300)) < ALPHA)


def arms_of(fit: Fit) -> dict[str, Bools]:
    """The rows of each level of a factor, or of a column with two values, under a text such as 'arm is drug'."""
    problem = fit.problem
    arms = {}
    for name, (labels, coding) in problem.names.factors.items():
        columns = problem.exog[:, slice(*problem.names.terms[name])]
        for label, row in zip(labels[:_MOST_LEVELS], coding, strict=False):
            arms[f"{name} is {label}"] = (columns == row).all(axis=1)
    for name, (first, stop) in problem.names.terms.items():
        if stop - first == 1 and name not in problem.names.factors:
            values = np.unique(problem.exog[:, first])
            if len(values) == 2:
                arms |= {f"{name} is {value:g}": problem.exog[:, first] == value for value in values}
    return arms


def gathering(fit: Fit, aside: Bools) -> str:
    """The arm that holds more of these rows than chance allows, or nothing."""
    arms = arms_of(fit)
    count = int(aside.sum())
    tails = {text: bdtrc(aside[rows].sum() - 1, count, rows.mean()) for text, rows in arms.items() if aside[rows].any()}
    best = min(tails, key=tails.__getitem__, default="")
    if not best or tails[best] * len(arms) > ALPHA / 2:
        return ""
    return f"{best} ({aside[arms[best]].sum():,} of {count:,})"


def excess_zeros(fit: Fit, rows: Ints) -> tuple[int, float, float] | None:
    """The zeros in these rows, their expected number, and the p-value of so many. None if extra zeros do not apply."""
    record = fit.record.family
    if record is None or isinstance(fit.family, TwoParts) or not fit.family.in_honest_pile(np.zeros(1)).any():
        return None
    none = np.zeros(len(rows))
    chances = 1 - tails_of(fit.family.take(rows), none, record.cavity_mean[rows], record.cavity_variance[rows]).above
    count = int((fit.problem.y[rows] == 0).sum())
    pvalue = ndtr((chances.sum() + 0.5 - count) / np.sqrt(chances @ (1 - chances) + 0.25))
    return count, float(chances.sum()), float(pvalue)
