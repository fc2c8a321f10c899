"""Where the likelihood is highest: by Laplace's approximation first, and then by quadrature if that can be had."""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import numpy as np

from ...exceptions import DataError
from ...solver.newton import Convergence, descend
from ...solver.secant import SecantCorrected
from ...solver.space import Space
from ..base import Options, Tick
from .laplace import Laplace
from .quadrature import Quadrature, count_effects, enough_points

# A descent ends within so many standard errors of the maximum, since the modes' own error may allow no better.
_NEAR_ENOUGH = 1e-3
# Laplace's maximum is only the start of the quadrature's, so it needs no more than this.
_ROUGH = 0.3
# With so much information in a group, Laplace's approximation errs by less than a quadrature's rounding.
_SHARP = 1e6


def maximise(
    point: Laplace, space: Space, options: Options, tick: Tick, within: float = _NEAR_ENOUGH
) -> tuple[Laplace, Convergence]:
    """Descend until the next step is `within` so many standard errors."""
    if not point.mode.converged:
        raise DataError("The random effects have no most likely values at the start. Look for wild values.")
    tol = max(options.tol, within / point.likelihood.size**0.5)
    descent = descend(SecantCorrected(point), space, options.newton_steps, tol, tick)
    return cast(Laplace, cast(SecantCorrected, descent.point).inner), descent.convergence


def integrate(point: Laplace, space: Space, options: Options, tick: Tick) -> tuple[Laplace, Convergence]:
    """The maximum with the points that the options ask for, or with enough of them."""
    design = point.likelihood.design
    is_sharp = options.points is None and np.abs(point.mode.precisions).sum() > _SHARP * design.n_groups
    if options.points == 1 or count_effects(design) is None or is_sharp:
        return maximise(point, space, options, tick)
    point, convergence = maximise(point, space, options, tick, _ROUGH)
    iterations = convergence.iterations
    points = 1
    # The variance may grow on the way, and then needs more points.
    while (wanted := options.points or enough_points(point.mode)) > points:
        points = wanted
        start = Quadrature(points, point.likelihood, point.beta, point.gamma, point)
        point, convergence = maximise(start, space, options, tick)
        iterations += convergence.iterations
    return point, replace(convergence, iterations=iterations)
