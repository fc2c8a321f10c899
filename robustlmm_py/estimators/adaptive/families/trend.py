"""The wide model's dispersion and zeros follow the predictors, as far as the data show a need of it."""

from __future__ import annotations

import numpy as np
from scipy.special import chdtri

from ...._arrays import Bools, Floats, dots, eigen
from ....design.core import Design
from .constants import FAMILY_TUNING

# In root mean squares of a row of the scaled columns. A row that is further out has its dispersion there.
_FARTHEST = 4.0
# A smaller mean square is that of a constant.
_CONSTANT = 1e-8
_PILE_STEPS = 4


def trend_columns(design: Design) -> Floats:
    """(N, m) centred and orthonormal columns with the span of the predictors, and wild rows pulled in."""

    def build() -> Floats:
        lengths = np.sqrt(dots(design.x, design.x))
        longest = _FARTHEST * np.median(lengths)
        usual = design.x[lengths <= longest]
        sizes, axes = eigen(np.atleast_2d(np.cov(usual.T, bias=True)))
        varies = sizes > _CONSTANT
        whitened = (design.x - usual.mean(axis=0)) @ axes[:, varies] / np.sqrt(sizes[varies])
        reach = np.sqrt(dots(whitened, whitened) / max(varies.sum(), 1))
        return whitened / np.maximum(reach / _FARTHEST, 1)[:, None]

    return design.cached("trend columns", build)


def next_trend(columns: Floats, trend: Floats, dof: Floats, squares: Floats) -> Floats:
    """One step of Fisher's scoring, shrunk to zero unless it stands out from chance.

    A row has the score (dof - squares) / 2 for log h, and the information dof / 2. With d the estimate under a standard
    normal prior, and W Wald's statistic of it, the result is d max(1 - c / W, 0), where c is the critical value of W.
    """
    centred = columns - dof @ columns / max(float(dof.sum()), 1e-300)
    information = (centred.T * dof) @ centred / 2
    totals = information @ trend + (dof - squares) @ centred / 2
    estimate = np.linalg.solve(information + np.eye(len(trend)), totals)
    statistic = float(estimate @ totals)
    critical = chdtri(len(trend), FAMILY_TUNING.wide_alpha)
    step = estimate * max(1 - critical / max(statistic, 1e-300), 0) - trend
    return trend + step / max(float(np.linalg.norm(step)), 1)


def pile_odds(columns: Floats, ratios: Floats, counted: Bools, share: float) -> Floats | float:
    """(N,) the factor on the odds of the pile at each row's predictors, shrunk in the same way.

    Its logarithm is linear, and maximises sum log(1 - p + p L) for the likelihood ratios L, by Berndt and Hall's steps.
    """
    if not columns.shape[1] or share * counted.sum() < columns.shape[1] + 1:
        return 1.0
    x = np.column_stack([np.ones(len(columns)), columns])
    odds = share / (1 - share)
    slopes = np.zeros(x.shape[1])
    for _ in range(_PILE_STEPS):
        prior = odds * np.exp(np.clip(x @ slopes, -20, 20))
        scores = x * (counted * (1 / (1 + prior) - 1 / (1 + prior * ratios)))[:, None]
        information = scores.T @ scores + np.eye(len(slopes))
        step = np.linalg.solve(information, scores.sum(axis=0) - slopes)
        slopes += step / max(float(np.linalg.norm(step)), 1)
    statistic = float(slopes[1:] @ np.linalg.solve(np.linalg.inv(information)[1:, 1:], slopes[1:]))
    kept = max(1 - chdtri(columns.shape[1], FAMILY_TUNING.wide_alpha) / max(statistic, 1e-300), 0)
    return np.exp(kept * x @ slopes)
