"""How far Laplace's approximation has moved the variances, from exact integrals over one effect at a time."""

from __future__ import annotations

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import logsumexp

from .._arrays import Floats, Ints, pair_codes
from ..observation import Family
from .fit import Fit
from .noise import rows_that_belong

# Of the adaptive rule. It has to see an error, and not to remove it.
_NODES = 11
_NEWTON_STEPS = 8
# The slope in the log variance is a difference over this step either way.
_STEP = 0.1
# The first groups of so many rows stand for all.
_MOST_ROWS = 20_000


def laplace_shifts(fit: Fit) -> dict[str, tuple[float, float]]:
    """By the variance of each term's first effect: how far exact integration would move its logarithm, and its error.

    With e(t) the exact log L less Laplace's at the log variance t, one step of Newton's method is e'(t) Var(t).
    """
    record = fit.record
    structure = fit.problem.structure
    assert record.effects is not None
    loadings = structure.loadings()
    linear = fit.problem.mean(record.beta) + (loadings * record.effects).sum(axis=1)
    rows = fit.design.order[:_MOST_ROWS]
    rows = rows[rows_that_belong(fit)[rows]]
    groups = fit.design.to_user_order(fit.design.group)
    shifts = {}
    for index, (term, span) in enumerate(zip(structure.terms, structure.spans, strict=True)):
        variance = fit.variances[span.start]
        error = np.sqrt(record.errors.cov_variances[span.start, span.start]) / max(variance, 1e-300)
        if not 0 < error < np.inf or not len(rows):
            continue
        place = int(structure.places_of([index]).argmax())
        z = loadings[rows, place]
        others = linear[rows] - z * record.effects[rows, place]
        levels = fit.problem.groupings[fit.problem.names.random[index].grouping][0] if term.is_linked else term.levels
        codes = pair_codes(groups[rows], levels[rows])
        parts = (fit.family.take(rows), fit.problem.y[rows], others, z, codes)
        low, high = (_exact_less_laplace(*parts, variance * np.exp(step)) for step in (-_STEP, _STEP))
        slope = (high - low) / (2 * _STEP) * len(linear) / min(len(linear), _MOST_ROWS)
        shifts[fit.problem.names.gamma[span.start]] = (float(slope * error**2), float(error))
    return shifts


def _exact_less_laplace(family: Family, y: Floats, others: Floats, z: Floats, codes: Ints, variance: float) -> float:
    """The sum over levels of log E exp(f(b + s u) - f(b) + u^2 / 2), for f's mode b and width s, and a normal u."""

    def log_integrand(effects: Floats) -> Floats:
        return np.bincount(codes, family.derivatives(y, others + z * effects[codes]).value) - effects**2 / variance / 2

    modes = np.zeros(codes.max() + 1)
    for _ in range(_NEWTON_STEPS):
        terms = family.derivatives(y, others + z * modes[codes])
        precisions = np.maximum(np.bincount(codes, -terms.second * z**2), 0) + 1 / variance
        step = (np.bincount(codes, terms.first * z) - modes / variance) / precisions
        modes += np.clip(step, -np.sqrt(variance), np.sqrt(variance))
    nodes, weights = hermegauss(_NODES)
    values = np.array([log_integrand(modes + node / np.sqrt(precisions)) + node**2 / 2 for node in nodes])
    return float(logsumexp(values - values[_NODES // 2], axis=0, b=weights[:, None] / weights.sum()).sum())
