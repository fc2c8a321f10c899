"""The wide model's dispersion follows the predictors: log h gains x' delta, as far as the data show a need of it."""

from __future__ import annotations

import numpy as np
from scipy.special import chdtri

from ..._arrays import Floats, dots, eigen
from ...design.core import Design
from .constants import FAMILY_TUNING

# In root mean squares of a row of the scaled columns. A row that is further out has its dispersion there.
_FARTHEST = 4.0
# A smaller mean square is that of a constant.
_CONSTANT = 1e-8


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
