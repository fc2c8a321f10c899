"""REML's allowance for estimating beta, log |X' Sigma^-1 X|, in a family's likelihood."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...solver.space import Space
from ..base import Options, Tick
from .cavities import Cavities
from .laplace import Laplace
from .maximum import ROUGH, maximise, one_step
from .mode import FamilyLikelihood

# In standard errors. The tilt then changes by a small share of that.
_TILT_SETTLED = 0.02


def restricted(point: Laplace, space: Space, options: Options, tick: Tick) -> Laplace:
    """Near the maximum, with the allowance. That holds only near where it was taken, so it is taken at each step."""
    point = maximise(point, space, options, tick, ROUGH)[0]
    for _ in range(options.newton_steps):
        likelihood = with_allowance(point.likelihood, Cavities(point))
        point, step = one_step(Laplace(likelihood, point.beta, point.gamma, point), space, tick)
        if step < _TILT_SETTLED:
            break
    return point


def with_allowance(likelihood: FamilyLikelihood, source: Cavities) -> FamilyLikelihood:
    """Under the source's precisions. It is exact in gamma, and linear in the shape.

    A tilt in gamma would do for one step. But it lacks the determinant's curvature, so the variance of a few groups
    could run away, and its error would be too large.
    """
    mode = source.point.mode
    gaussian = mode.sigma.gaussian
    if (mode.precisions < 0).any():
        # Where a density is not concave, the determinant could pass through zero.
        gaussian = mode.likelihood.gaussian(gaussian.design.y, np.abs(mode.precisions))
    tilt = np.concatenate([np.zeros(source.point.k), source.shape_tilt(), np.zeros(len(mode.gamma))])
    return replace(likelihood, tilt=tilt, restricted_by=gaussian)
