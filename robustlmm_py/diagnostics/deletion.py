"""How the coefficients change when one level of a grouping factor is left out."""

from __future__ import annotations

import numpy as np

from .._arrays import Bools, Floats, Ints, dots, places_within, transposed
from .._progress import Tick
from ..design.core import Design
from ..design.groupings import Grouping
from ..estimators import estimate, guarded, reweighted_beside
from ..estimators.adaptive.batch.fitting import fit_in_chunks
from ..estimators.base import Estimate
from ..gaussian import Gaussian, Sigma
from ..gaussian.factor import totals_by
from ..inference.sandwich import influence_of
from ..results.fit import Fit
from ..results.refits import refit
from ..results.saved_rho import for_refitting

# A level with more leverage than this in some direction is all that the data say about it.
_FULL_LEVERAGE = 1 - 1e-7
# Of the k x k matrices that are held at once.
_ENTRIES_AT_ONCE = 20_000_000


def by_refitting(fit: Fit, levels: Ints, tick: Tick) -> Floats:
    """(B, K) the estimate less that without each level. `levels` are the rows' codes in the design's order."""
    design = fit.design
    changes = np.empty((levels.max() + 1, len(fit.record.beta)))
    is_known = np.zeros(len(changes), dtype=bool)
    responses = (np.where(levels == level, np.nan, design.y) for level in range(len(changes)))
    for found in fit_in_chunks(design, responses, for_refitting(fit.options), None):
        changes[found.places] = fit.record.beta - found.beta @ design.beta_map.T
        is_known[found.places] = True
    for level in range(len(changes)):
        if not is_known[level]:
            changes[level] = _change_without(fit, levels != level)
        tick()
    return changes


def _change_without(fit: Fit, keep: Bools) -> Floats:
    # From a start of its own, as a fit to the smaller data would be: this level may have spoilt the estimates.
    without = refit(fit.design, keep, for_refitting(fit.options), None)
    if without is None:
        return np.full(len(fit.record.beta), np.nan)
    return fit.record.beta - without.beta


def in_one_step(fit: Fit, levels: Ints, tick: Tick) -> Floats:
    """The same from the fit's own equations, linearised, with the robustness weights held."""
    design = fit.design
    options = for_refitting(fit.options)
    is_by_group = design.has_independent_groups and levels.max() + 1 == design.n_groups
    with guarded():
        found = estimate(design, options, fit.as_start)
        is_likelihood = fit.method.is_classical or fit.method.reweights
        if is_by_group and fit.method.n_rhos and not is_likelihood:
            steps = np.empty((design.n_groups, design.x.shape[1]))
            steps[levels[design.offsets[:-1]]] = _steps_of_equations(found)
        else:
            steps = _steps_of_least_squares(found if is_likelihood else reweighted_beside(found, options), levels, tick)
    changes = found.unit * np.nan_to_num(steps) @ design.beta_map.T
    changes[:, design.is_dropped] = np.nan
    # A level that alone informs some coefficient has no such step. There are at most as many as coefficients.
    for level in np.flatnonzero(np.isnan(steps).any(axis=1)):
        changes[level] = _change_without(fit, levels != level)
    return changes


def _steps_of_equations(found: Estimate) -> Floats:
    """(n, k) (I - L_i)^-1 times each group's influence, where L_i = (X'W X)^-1 X_i'W_i X_i is its leverage."""
    design = found.design
    influence, _, groups = influence_of(found, "adjusted")
    first_order = np.zeros((design.n_groups, design.x.shape[1]))
    first_order[groups] = influence[:, : design.x.shape[1]]
    weighted = found.solution.evidence.weighted_columns()
    whole = weighted.T @ design.x
    steps = np.empty_like(first_order)
    for part, rows, groups_of_rows in _batches(design):
        lost = _group_products(groups_of_rows, weighted[rows], design.x[rows])
        steps[part] = _solved(whole, lost, first_order[part] @ whole.T)
    return steps


def _steps_of_least_squares(found: Estimate, levels: Ints, tick: Tick) -> Floats:
    """(B, k) (A - A_l)^-1 s_l, where A_l and s_l are what X' Sigma^-1 X and X' Sigma^-1 e lose with the level.

    Groups are independent, so each pass leaves out one level of every group.
    """
    model = found.solution.evidence.model()
    assert model is not None
    gaussian = model.sigma.gaussian
    design = gaussian.design
    columns = np.column_stack([design.x, design.y - design.x @ found.solution.beta])
    solved = model.sigma.solve(columns)
    whole = design.x.T @ solved[:, :-1]
    if levels.max() + 1 == len(levels):
        return _steps_of_rows(model.sigma, solved, whole)[np.argsort(levels)]
    groups_of_levels = Grouping(levels).parents(design.group)
    passes = places_within(groups_of_levels)
    steps = np.empty((len(passes), design.x.shape[1]))
    for number in range(passes.max() + 1):
        keep = gaussian.keep & (passes[levels] != number)
        change = solved
        if keep.any():
            change = solved - Gaussian(design, keep, gaussian.weighting).at(model.sigma.gamma).solve(columns)
        by_group = np.empty((design.n_groups, design.x.shape[1]))
        for part, rows, groups_of_rows in _batches(design):
            lost = _group_products(groups_of_rows, design.x[rows], change[rows])
            by_group[part] = _solved(whole, lost[:, :, :-1], lost[:, :, -1])
        chosen = np.flatnonzero(passes == number)
        steps[chosen] = by_group[groups_of_levels[chosen]]
        tick(steps=len(chosen))
    return steps


def _steps_of_rows(sigma: Sigma, solved: Floats, whole: Floats) -> Floats:
    """(N, k) A^-1 u_i (Sigma^-1 e)_i / (Sigma^-1_ii - u_i' A^-1 u_i), where u_i is row i of Sigma^-1 X."""
    gains = solved[:, :-1] @ np.linalg.pinv(whole)
    rest = 1 - dots(gains, solved[:, :-1]) / sigma.diagonal
    return gains * (solved[:, -1] / sigma.diagonal / np.where(rest > 1 - _FULL_LEVERAGE, rest, np.nan))[:, None]


def _batches(design: Design) -> list[tuple[slice, slice, Ints]]:
    """Runs of groups, their rows, and each row's group within the run."""
    size = max(_ENTRIES_AT_ONCE // design.x.shape[1] ** 2, 1)
    found = []
    for first in range(0, design.n_groups, size):
        stop = min(first + size, design.n_groups)
        rows = slice(design.offsets[first], design.offsets[stop])
        found.append((slice(first, stop), rows, design.group[rows] - first))
    return found


def _group_products(groups: Ints, left: Floats, right: Floats) -> Floats:
    """(n, a, b) each group's left' right."""
    return np.stack([totals_by(groups, groups[-1] + 1, right * column[:, None]) for column in left.T], axis=1)


def _solved(whole: Floats, lost: Floats, right: Floats) -> Floats:
    """(whole - lost_i)^-1 right_i; NaN where that is singular."""
    sizes, axes = np.linalg.eigh((whole + whole.T) / 2)
    whiten = axes / np.sqrt(np.maximum(sizes, 1e-13 * sizes[-1]))
    leverage = whiten.T @ lost @ whiten
    is_full = np.linalg.eigvalsh((leverage + transposed(leverage)) / 2)[:, -1] > _FULL_LEVERAGE
    rest = np.eye(len(whole)) - leverage * ~is_full[:, None, None]
    steps = np.linalg.solve(rest, (right @ whiten)[:, :, None])[:, :, 0] @ whiten.T
    steps[is_full] = np.nan
    return steps
