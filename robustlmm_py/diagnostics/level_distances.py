"""How far whole groups, and the levels of every grouping factor, are from the fit."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from .._arrays import Bools, Floats, Ints
from ..design.core import Design
from ..design.groupings import Grouping, outer_groupings
from ..estimators.screening.levels import score_distances
from ..gaussian import Gaussian
from ..prediction.effects import Effects, level_by_level
from ..prediction.random_effects import terms_of
from ..results.fit import Fit


def _apart(fit: Fit, effects: Effects, name: str, residuals: Floats) -> tuple[Design, Ints, Floats, Floats]:
    """A crossed factor's levels, given the other factors' effects: their design, rows, residuals and gamma."""
    design = fit.design_with_spreads
    terms = terms_of(fit.problem, name)
    grouping = Grouping(fit.problem.groupings[name][0][design.order], tuple(terms))
    scaled = np.linalg.solve(design.scaling.effect_map, effects.per_row[design.order].T).T / np.sqrt(effects.eta)
    part, rows, level_residuals = level_by_level(design, grouping, np.arange(len(residuals)), residuals, scaled)
    return part, rows, level_residuals, design.structure.params_of(terms, effects.gamma)


def _residuals(fit: Fit, effects: Effects) -> Floats:
    return fit.standardised * np.sqrt(fit.scaled.eta / effects.eta)


def group_distances(fit: Fit, effects: Effects) -> Floats:
    """r' Sigma^-1 r of all cells of each group, in the order of the labels."""
    design = fit.design_with_spreads
    residuals = fit.standardised
    gamma = fit.scaled.gamma
    if len(outer_groupings(design)) > 1 and not design.structure.has_links:
        groupings = fit.problem.groupings.items()
        name = next(name for name, (codes, _) in groupings if np.array_equal(codes, fit.problem.groups))
        design, _, residuals, gamma = _apart(fit, effects, name, _residuals(fit, effects))
    products = residuals * Gaussian(design).at(gamma).solve(residuals)
    return np.maximum(np.bincount(fit.problem.groups[design.order], products), 0)


def level_tables(fit: Fit, effects: Effects, alpha: float) -> pd.DataFrame:
    """The levels whose scores are beyond chi-square's 1 - alpha quantile, or over half of whose cells do not fit.

    Levels within a flagged group are left out, since they are far out only with it.
    """
    tables = []
    inside_flagged = np.zeros(len(fit.problem.y), dtype=bool)
    groupings = list(fit.problem.groupings.items())
    has_groups = fit.design.has_independent_groups
    if has_groups:
        groupings.sort(key=lambda entry: len(entry[1][1]))
    for name, (codes, labels) in groupings:
        size = np.bincount(codes)
        fits = effects.used | (np.abs(effects.conditional) < 3)
        is_exchangeable = any(not fit.problem.structure.terms[index].is_linked for index in terms_of(fit.problem, name))
        distance, df = _level_scores(fit, effects, name, fits) if is_exchangeable else np.zeros((2, len(size)))
        pvalue = chdtrc(np.maximum(df, 1), distance)
        set_aside = np.bincount(codes, ~effects.used).astype(int)
        flagged = ((pvalue < alpha) | ((2 * set_aside > size) & (size > 1))) & (
            np.bincount(codes, inside_flagged) < size
        )
        if fit.record.family is not None and name in fit.record.robustness.factor_noise:
            flagged |= fit.record.robustness.factor_noise[name].probabilities < 0.5
        inside_flagged |= flagged[codes] & has_groups
        columns = {"size": size, "set_aside": set_aside, "distance": distance, "df": df.astype(int), "pvalue": pvalue}
        table = pd.DataFrame({"factor": name, "level": pd.Series(list(labels), dtype=object), **columns})
        tables.append(table[flagged])
    return pd.concat(tables, ignore_index=True)


def _level_scores(fit: Fit, effects: Effects, name: str, fits: Bools) -> Floats:
    """(2, levels) s' K^-1 s from the cells that fit, and its degrees of freedom."""
    design = fit.design_with_spreads
    residuals = _residuals(fit, effects)
    gamma = effects.gamma
    terms = terms_of(fit.problem, name)
    keep = effects.used
    if not design.has_independent_groups:
        design, _, residuals, gamma = _apart(fit, effects, name, residuals)
        terms = list(range(len(terms)))
        keep = fits
    codes = fit.problem.groupings[name][0][design.order]
    rows = np.sort(np.unique(codes, return_index=True)[1])
    found = Gaussian(design, keep[design.order]).at(gamma).effects_at(residuals, terms, rows)
    out = np.empty((2, len(rows)))
    out[:, codes[rows]] = score_distances(found.scores, found.covariance)
    return out
