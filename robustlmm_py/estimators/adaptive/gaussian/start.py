"""The first state, from the rows that fit composite tau. It gives the estimator its breakdown point."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.linalg import eigh

from ...._arrays import Bools, Floats, Ints, weighted_median
from ....design.core import Design
from ...base import Solution
from ...screening.cells import eliminate
from ...screening.first_screen import CUTOFF, kept_rows
from ..constants import TUNING
from ..factors import factors_of
from .state import GaussianState

# A variance ratio that leaves a level's effects free.
FREE_RATIO = 1e4
# Each costs a screen of all rows.
_MOST_DIRECTIONS = 5


def by_majority(design: Design, composite: Solution, usable: Bools, keep: Bools) -> tuple[Solution, Bools]:
    """The composite fit and its rows, mended where a minority has captured a coefficient.

    Two outliers that agree can outvote four noisy values in one combination of levels. So along each direction of beta
    in which the rows kept hold under half of the information, the median is taken, unless fewer rows then fit.
    """
    x = design.x
    whole = (x.T * usable) @ x
    shares, directions = eigh((x.T * keep) @ x, whole + 1e-10 * np.diag(np.diag(whole) + 1))
    for direction in directions.T[shares < 0.5][:_MOST_DIRECTIONS]:
        along = (x @ direction) * usable
        rows = np.flatnonzero(np.abs(along) > 1e-6 * np.abs(along).max())
        if rows.size:
            residuals = design.y[rows] - x[rows] @ composite.beta
            shift = _middle_of_majority(residuals / along[rows], np.abs(along[rows]))
            other = replace(composite, beta=composite.beta + shift * direction)
            other_keep = kept_rows(design, other, usable)
            if other_keep.sum() >= keep.sum():
                composite = other
                keep = other_keep
    return composite, keep


def _middle_of_majority(values: Floats, weights: Floats) -> float:
    """The weighted median of the half nearest to the weighted median. Outliers on one side push that to the edge."""
    distances = np.abs(values - weighted_median(values, weights))
    near = distances <= weighted_median(distances, weights)
    return float(weighted_median(values[near], weights[near]))


def first_state(design: Design, composite: Solution, usable: Bools, keep: Bools) -> GaussianState:
    """Cells that were dropped start as strays. A level that was dropped whole starts as a stray with its cells in.

    Without its cells it would look ordinary, and its cells would return one by one and drag G along.
    """
    factors = factors_of(design)
    structure = design.structure
    state = GaussianState.of_rows(design, keep, composite.gamma, composite.eta)
    lost = [factor.grouping.totals(keep) == 0 for factor in factors]
    in_lost_level = np.zeros(len(keep), dtype=bool)
    for factor, is_lost in zip(factors, lost, strict=True):
        if factor.terms:
            in_lost_level |= (is_lost & (factor.grouping.sizes > 1))[factor.codes]
    if not in_lost_level.any():
        return state
    residuals = (design.y - design.x @ composite.beta) / np.sqrt(composite.eta)
    candidates = in_lost_level & usable & (residuals**2 < TUNING.farthest**2 * structure.row_variances(composite.gamma))
    in_lost_group = (np.bincount(design.group, keep) == 0)[design.group]
    residuals = _centred(residuals, design.group, candidates & in_lost_group)
    free = composite.gamma.copy()
    ratios = slice(structure.n_ratios)
    free[ratios] = structure.with_ratios(FREE_RATIO + np.abs(free[ratios]).max(initial=0))[ratios]
    agreeing = candidates & eliminate(design, residuals, keep | candidates, free, np.where(keep, np.inf, CUTOFF))[0]
    # From the outermost factor in, so that the pupils of a stray school are not strays as well.
    for factor, is_lost, probabilities in zip(factors, lost, state.levels, strict=True):
        if factor.terms:
            is_stray = is_lost & (2 * factor.grouping.totals(agreeing) > factor.grouping.sizes)
            probabilities[is_stray] = 0
            state.cells[agreeing & is_stray[factor.codes]] = 1
            agreeing &= ~is_stray[factor.codes]
    return state


def _centred(residuals: Floats, groups: Ints, chosen: Bools) -> Floats:
    """The chosen residuals less their groups' medians. That frees a shift which no random effect could take."""
    out = residuals.copy()
    out[chosen] -= pd.Series(residuals[chosen]).groupby(groups[chosen]).transform("median").to_numpy()
    return out
