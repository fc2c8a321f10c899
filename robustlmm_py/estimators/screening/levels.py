"""Which groups, and levels of other factors, fit the model. Residuals are in residual standard deviations."""

from __future__ import annotations

import numpy as np
from scipy.special import chdtri

from ..._arrays import Bools, Floats, dots, invert, times
from ...design.core import Design
from ...design.groupings import Grouping, groupings_of, series_of
from ...gaussian import Gaussian

# Of each test of a level. A level has up to three, so about one clean level in a thousand is lost.
LEVEL_ALPHA = 0.0005


def fitting_levels(design: Design, residuals: Floats, usable: Bools, keep: Bools, gamma: Floats) -> Bools:
    """`keep`, less the levels that lost over half their cells or fail a test.

    Inner levels are tested first, so that one bad pupil does not condemn a school.
    """
    cells = keep
    for grouping in groupings_of(design):
        keep = keep & keeps_half(grouping, cells, usable)[grouping.codes]
    sigma = Gaussian(design, keep).at(gamma)
    layers = sigma.level_scores(residuals)
    # A layer that holds all of a single block has no level to set against the others.
    for index in range(len(layers) if design.has_independent_groups or series_of(design) is None else 0):
        fits = np.concatenate(
            [is_within(*score_distances(batch.scores, batch.covariance))[batch.codes] for batch in layers[index]]
        )
        if (keep & ~fits).any():
            keep = keep & fits
            if index + 1 < len(layers):
                sigma = Gaussian(design, keep).at(gamma)
                layers = sigma.level_scores(residuals)
    if not design.has_independent_groups:
        return keep
    solved, solved_ones = sigma.solve(np.column_stack([residuals, np.ones(len(residuals))])).T
    return keep & groups_fit(groupings_of(design)[0], sigma.keep, residuals, solved, solved_ones)[design.group]


def keeps_half(grouping: Grouping, keep: Bools, usable: Bools) -> Bools:
    return 2 * grouping.totals(keep) >= grouping.totals(usable)


def score_distances(scores: Floats, covariance: Floats) -> tuple[Floats, Floats]:
    """s' K^-1 s and its degrees of freedom, for the scores s = Z' Sigma^-1 r of covariance K = Z' Sigma^-1 Z."""
    ridge = 1e-9 * np.einsum("...qq->...q", covariance) + 1e-30
    inverse = invert(covariance + ridge[..., None] * np.eye(ridge.shape[-1]))[0]
    return dots(scores, times(inverse, scores)), np.rint(np.einsum("...qr,...rq->...", inverse, covariance))


def groups_fit(groups: Grouping, keep: Bools, residuals: Floats, solved: Floats, solved_ones: Floats) -> Bools:
    """Two more tests of a group's cells kept: their distance r' Sigma^-1 r, and their common shift 1' Sigma^-1 r."""
    shift = groups.totals(solved) ** 2 / np.maximum(groups.totals(solved_ones), 1e-30)
    return is_within(groups.totals(solved * residuals), groups.totals(keep)) & (shift <= chdtri(1, LEVEL_ALPHA))


def is_within(distance: Floats, freedom: Floats) -> Bools:
    counts = np.nan_to_num(freedom).clip(1, 1000).astype(int)
    # A long group would fail a chi-square test for the slightest difference in its variance.
    return distance <= np.maximum(chdtri(np.arange(1, counts.max() + 1), LEVEL_ALPHA)[counts - 1], 2 * freedom)
