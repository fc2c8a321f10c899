"""The random effects, predicted from the cells that fit their levels."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._arrays import Bools, Floats, Ints, dots, is_semidefinite, stable_order
from ..design.core import Design
from ..design.groupings import Grouping, groupings_of
from ..estimators.screening.cells import agreeing_cells, residual_variance_inflation, screen, with_ratios_over
from ..gaussian import Gaussian
from ..results.fit import Fit
from ..results.quantile_residuals import conditional_tails

# The two-sided 0.999 quantile: on clean data, one cell in a thousand is left out.
CUTOFF = 3.2905


@dataclass(frozen=True)
class Effects:
    """In the user's row order and units."""

    used: Bools  # (N,) cells that inform their levels' effects
    per_row: Floats  # (N, S) the effects that each row touches
    fitted: Floats  # (N,)
    conditional: Floats  # (N,) each cell given the other cells used, standardised
    eta: float  # the scaled residual variance and gamma behind these; see `residual_variance_inflation`
    gamma: Floats


def effects_of(fit: Fit) -> Effects:
    """Screen the cells, and predict from the rest. A level far out as a whole keeps the cells that agree."""
    design = fit.design_with_spreads
    problem = fit.problem
    _, gamma, eta = fit.scaled
    if fit.record.family is not None:
        return _of_family(fit)
    factor = residual_variance_inflation(design, fit.standardised, gamma) if fit.method.on_couples else 1.0
    eta = eta * factor
    gamma = with_ratios_over(design.structure, gamma, factor)
    residuals = fit.standardised / np.sqrt(factor)
    used = np.ones(len(residuals), dtype=bool)
    if not fit.method.is_classical:
        used = screen(design, residuals, used, gamma, CUTOFF)
    lost = _mostly_lost(groupings_of(design)[0], used)
    if lost.any() and design.has_independent_groups and _has_effects(design, gamma):
        groups = np.flatnonzero(lost)
        rows = design.rows_of(groups)
        part = design.take_groups(groups)
        agreed = agreeing_cells(part, residuals[rows], gamma, CUTOFF)
        used[rows] = np.where(np.bincount(part.group, agreed)[part.group] > 0, agreed, used[rows])
    sigma = Gaussian(design, used).at(gamma)
    conditional = sigma.conditional(residuals).residual
    scaled = sigma.effects(residuals)
    if not design.has_independent_groups:
        for grouping in filter(lambda found: found.terms, groupings_of(design)):
            _predict_lost_levels(design, grouping, residuals, gamma, used, scaled, conditional)
    per_row = fit.record.effects
    if per_row is None:
        per_row = design.to_user_order(np.sqrt(eta) * scaled @ design.scaling.effect_map.T)
    fitted = problem.mean(fit.record.beta) + dots(problem.structure.loadings(), per_row)
    return Effects(design.to_user_order(used), per_row, fitted, design.to_user_order(conditional), eta, gamma)


def _of_family(fit: Fit) -> Effects:
    """Its own modes. The residuals are the mildest normal scores that each response allows."""
    per_row = np.asarray(fit.record.effects)
    fitted = fit.problem.mean(fit.record.beta) + dots(fit.problem.structure.loadings(), per_row)
    conditional = conditional_tails(fit).mildest
    return Effects(fit.record.robustness.weights > 0.5, per_row, fitted, conditional, fit.scaled.eta, fit.scaled.gamma)


def _has_effects(design: Design, gamma: Floats) -> bool:
    """An indefinite G has none."""
    terms = list(zip(design.structure.terms, design.structure.spans, strict=True))
    return bool(terms) and all(is_semidefinite(term.covariance(gamma[span])) for term, span in terms)


def _mostly_lost(grouping: Grouping, used: Bools) -> Bools:
    return (2 * grouping.totals(used) < grouping.sizes) & (grouping.sizes > 1)


def level_by_level(
    design: Design, grouping: Grouping, rows: Ints, residuals: Floats, scaled: Floats
) -> tuple[Design, Ints, Floats]:
    """These rows of a crossed design as independent levels of one factor; the rows in that order; and their residuals
    less the other factors' `scaled` effects."""
    rows = rows[stable_order(grouping.codes[rows])]
    others = ~design.structure.places_of(grouping.terms)
    level_residuals = residuals[rows] - dots(scaled[rows] * others, design.structure.loadings()[rows])
    return design.by_levels(grouping.codes, grouping.terms, rows), rows, level_residuals


def _predict_lost_levels(
    design: Design,
    grouping: Grouping,
    residuals: Floats,
    gamma: Floats,
    used: Bools,
    scaled: Floats,
    conditional: Floats,
) -> None:
    """In place: a far level of a crossed factor gets its own effects from its cells, and gives none to the others."""
    lost = np.flatnonzero(_mostly_lost(grouping, used)[grouping.codes])
    if not lost.size:
        return
    part, rows, level_residuals = level_by_level(design, grouping, lost, residuals, scaled)
    ratios = design.structure.params_of(grouping.terms, gamma)
    agreed = agreeing_cells(part, level_residuals, ratios, CUTOFF)
    sigma = Gaussian(part, agreed).at(ratios)
    found = np.bincount(part.group, agreed)[part.group] > 0
    scaled[np.ix_(rows[found], design.structure.places_of(grouping.terms))] = sigma.effects(level_residuals)[found]
    conditional[rows[found]] = sigma.conditional(level_residuals).residual[found]
