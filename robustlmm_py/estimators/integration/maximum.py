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
from .quadrature import Quadrature, count_dimensions, count_effects, enough_points

# A descent ends within so many standard errors of the maximum, since the modes' own error may allow no better.
_NEAR_ENOUGH = 1e-3
# A fit whose weights or allowance are about to change needs no more than this.
ROUGH = 1.0
# A single step is not taken if it is shorter than this.
_LEAST_STEP = 2e-4
# Laplace's maximum is only the start of the quadrature's, so it needs no more than this.
_BEFORE_QUADRATURE = 0.3
# With so much information in a group, Laplace's approximation errs by less than a quadrature's rounding.
_SHARP = 1e6
# Nested intercepts are integrated exactly if a rule of so many points moves a variance by so many standard errors, and
# by this share of itself. That is half of what `results.response_notes` warns of.
_FIRST_LOOK = 5
_POOR_ERRORS = 0.25
_POOR_SHARE = 0.05


def maximise(
    point: Laplace, space: Space, options: Options, tick: Tick, within: float = _NEAR_ENOUGH
) -> tuple[Laplace, Convergence]:
    """Descend until the next step is `within` so many standard errors."""
    if not point.mode.converged:
        raise DataError("The random effects have no most likely values at the start. Look for wild values.")
    tol = max(options.tol, within / point.likelihood.size**0.5)
    descent = descend(SecantCorrected(point), space, options.newton_steps, tol, tick)
    return cast(Laplace, cast(SecantCorrected, descent.point).inner), descent.convergence


def one_step(point: Laplace, space: Space, tick: Tick) -> tuple[Laplace, float]:
    """One step of the minimiser, and its length in standard errors."""
    if not point.mode.converged:
        raise np.linalg.LinAlgError("the random effects have no most likely values")
    root = point.likelihood.size**0.5
    descent = descend(point, space, 1, _LEAST_STEP / root, tick)
    return cast(Laplace, descent.point), descent.convergence.step * root


def integrate(point: Laplace, space: Space, options: Options, tick: Tick) -> tuple[Laplace, Convergence]:
    """The maximum with the points that the options ask for, or with enough of them."""
    design = point.likelihood.design
    is_sharp = options.points is None and np.abs(point.mode.precisions).sum() > _SHARP * design.n_groups
    if options.points == 1 or count_dimensions(design) is None or is_sharp or point.mode.family.is_gaussian:
        return maximise(point, space, options, tick)
    is_optional = options.points is None and count_effects(design) is None
    point, convergence = maximise(point, space, options, tick, _NEAR_ENOUGH if is_optional else _BEFORE_QUADRATURE)
    if is_optional and not (convergence.converged and _is_poor(point)):
        return point, convergence
    iterations = convergence.iterations
    # The variance may grow on the way, and then needs more points.
    while (wanted := options.points or enough_points(point)) > point.points:
        start = Quadrature(wanted, point.likelihood, point.beta, point.gamma, point)
        point, convergence = maximise(start, space, options, tick)
        iterations += convergence.iterations
    return point, replace(convergence, iterations=iterations)


def _is_poor(point: Laplace) -> bool:
    """Whether one step of Newton's method on the exact integral would move a variance far enough to matter."""
    exact = Quadrature(_FIRST_LOOK, point.likelihood, point.beta, point.gamma, point)
    count = len(point.beta)
    variances = 2 / (np.diag(point.derivatives().metric)[count:] * point.likelihood.size + 1e-300)
    shifts = np.abs(exact.gradient - point.gradient)[count:] * variances / 2
    return bool((shifts > np.maximum(_POOR_ERRORS * np.sqrt(variances), _POOR_SHARE * point.gamma)).any())
