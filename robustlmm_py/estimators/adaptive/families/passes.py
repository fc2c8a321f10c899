"""The adaptive estimator's iteration for a family: judge the rows, take one step in the parameters, until settled."""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import numpy as np
from scipy.special import chdtri, ndtr

from ...._arrays import Bools, Floats
from ....solver.anderson import Anderson
from ....solver.newton import Convergence, descend
from ....solver.space import Space
from ...base import Options, Tick
from ...integration.cavities import Cavities
from ...integration.laplace import Laplace
from ...integration.maximum import maximise
from ...integration.smoothness import resmoothed, smoothest_directions
from ...screening.leverage import FAR_ALPHA
from ..constants import TUNING
from ..loop import undoes
from .constants import FAMILY_TUNING
from .judgement import Judgement
from .weights import Weights

# The fit has settled when a pass moves it by less than so many standard errors.
_SETTLED = 2e-3
# From this near, it is plain whether the strays are a tail.
_TAIL_SEEN = 0.05
# Of the modes, while the weights still move.
_ROUGH_MODES = 1e-5
# In standard errors. A fit whose weights are about to change needs no more.
_ROUGH = 1.0
# In standard errors. The tilt then changes by a small share of that.
_TILT_SETTLED = 0.02
# Passes are combined once the weights move by less than this, as a root mean square.
_NEARLY_LINEAR = 0.02
# On the linear predictors, of all rows together. One yes or no can hold 0.25.
_NO_INFORMATION = 0.01
# With a smaller share of X'X in some direction, the other rows say nothing of it.
_UNSEEN = 1e-11


def fit_weights(
    point: Laplace, keep: Bools, far: Bools, space: Space, options: Options, tick: Tick
) -> tuple[Judgement, Convergence]:
    """From the rows that a screen keeps. Those far out in a predictor join only if, as a class, they bend nothing."""
    is_wide = options.judge == "wide"
    weights = Weights.first(keep & ~far, point.likelihood.design, is_wide and point.mode.family.has_spreads)
    point = maximise(weighted(point, weights, 0.0), space, options, tick, _ROUGH)[0]
    # A fit that outliers have widened finds none of them. So at first many are expected, which narrows it.
    for _ in range(FAMILY_TUNING.wary_passes):
        wary = Judgement(point, weights, ~far, is_wide, FAMILY_TUNING.wary_share)
        weights = replace(weights, cells=wary.weights.cells)
        point = _step(weighted(point, weights, 0.0), space, tick)[0]
    judgement, convergence = _iterate(point, weights, ~far, space, options, tick, may_stop=is_wide)
    share = None
    if is_wide and judgement.strays_are_a_tail():
        share = TUNING.least_cells / len(keep)
        judgement, convergence = _iterate(judgement.point, judgement.weights, ~far, space, options, tick, share)
    if far.any():
        weights = replace(judgement.weights, cells=np.where(far, 1.0, judgement.weights.cells))
        with_far = weighted(judgement.point, weights, 0.0)
        if with_far.mode.converged:
            with_far = maximise(with_allowance(with_far, judgement.point), space, options, tick, _ROUGH / 10)[0]
            if not _is_bent(judgement, with_far, far):
                return _iterate(with_far, weights, far | ~far, space, options, tick, share)
    return judgement, convergence


def is_overdispersed(point: Laplace, space: Space, options: Options, tick: Tick) -> bool:
    """The score test: sum (s^2 / m - W) against its deviation, for the scores s of which the fit leaves the share m."""
    if not np.any(point.mode.family.can_stray):
        return False
    point = maximise(point, space, options, tick, _ROUGH)[0]
    precisions = point.mode.precisions
    excess = point.mode.terms.first**2 / Cavities(point).noise_share - precisions
    return bool(ndtr(-excess.sum() / np.sqrt(precisions @ (2 * precisions + 1))) < FAMILY_TUNING.wide_alpha)


def _is_bent(without: Judgement, with_far: Laplace, far: Bools) -> bool:
    """Whether the far rows would dictate a coefficient, or take beta out of the region that the other rows give it.

    They may dictate how a smooth bends where they lie, as any rows do.
    """
    design = with_far.likelihood.design
    x = design.x @ smoothest_directions(design, 0)
    shares = np.linalg.eigvals(np.linalg.solve(x.T @ x, x[~far].T @ x[~far])).real
    if _UNSEEN < shares.min() < FAMILY_TUNING.least_information:
        return True
    shift = (with_far.beta - without.point.beta)[: with_far.k]
    df = min(int(far.sum()), with_far.k)
    return bool(shift @ without.cavities.regression.precision @ shift > chdtri(df, FAR_ALPHA))


def restricted(point: Laplace, space: Space, options: Options, tick: Tick) -> Laplace:
    """Near the maximum under fixed weights, with the allowance for estimating beta.

    That holds only near where it was taken, so it is taken anew at each step.
    """
    point = maximise(point, space, options, tick, _ROUGH)[0]
    for _ in range(options.newton_steps):
        point, step = _step(with_allowance(point, point), space, tick)
        if step < _TILT_SETTLED:
            break
    return point


def with_allowance(point: Laplace, source: Laplace) -> Laplace:
    """With log |X' Sigma^-1 X| under the source's precisions: exact in gamma, and linear in the shape.

    A tilt in gamma would do for one step. But it lacks the determinant's curvature, so the variance of a few groups
    could run away, and its error would be too large.
    """
    tilt = Cavities(source).restricting_tilt()
    tilt[len(source.beta) :] = 0
    gaussian = source.mode.sigma.gaussian
    if (source.mode.precisions < 0).any():
        # Where a density is not concave, the determinant could pass through zero.
        gaussian = source.likelihood.gaussian(gaussian.design.y, np.abs(source.mode.precisions))
    return Laplace(replace(point.likelihood, tilt=tilt, restricted_by=gaussian), point.beta, point.gamma, point)


def weighted(point: Laplace, weights: Weights, tilt: Floats | float) -> Laplace:
    information = float(np.abs(point.mode.precisions).mean())
    likelihood = weights.applied_to(point.likelihood, point.gamma, information)
    return resmoothed(replace(likelihood, tilt=tilt, restricted_by=None, tolerance=_ROUGH_MODES), point)[0]


def _step(point: Laplace, space: Space, tick: Tick) -> tuple[Laplace, float]:
    """One step of the minimiser, and its length in standard errors."""
    if not point.mode.converged:
        raise np.linalg.LinAlgError("the random effects have no most likely values")
    root = point.likelihood.size**0.5
    descent = descend(point, space, 1, _SETTLED / 10 / root, tick)
    return cast(Laplace, descent.point), descent.convergence.step * root


def _iterate(
    point: Laplace,
    weights: Weights,
    usable: Bools,
    space: Space,
    options: Options,
    tick: Tick,
    stray_share: float | None = None,
    may_stop: bool = False,
) -> tuple[Judgement, Convergence]:
    """Find the weights that their own fit gives back, with Anderson's acceleration near the end.

    If it `may_stop`, it does so once the strays are seen to be a tail, whose share would settle only slowly.
    """
    accelerator = Anderson()
    importance = np.concatenate([np.full(len(part), max(len(part), 1) ** -0.5) for part in weights.parts()])
    settled = max(_SETTLED, options.tol * point.likelihood.size**0.5)
    step = np.inf
    share = 1.0
    tilt = np.zeros(len(point.theta))
    last = np.zeros(len(importance))
    for iteration in range(1, options.newton_steps + 1):
        judgement = Judgement(point, weights, usable, options.judge == "wide", stray_share)
        old = np.concatenate(weights.parts())
        change = np.concatenate(judgement.weights.parts()) - old
        residual = change * importance
        size = float(np.linalg.norm(residual))
        # Under complete separation every row is fitted exactly, and the steps would never end.
        if max(step, size) < settled or np.abs(point.mode.precisions).sum() < _NO_INFORMATION:
            return judgement, Convergence(True, iteration, step / point.likelihood.size**0.5, "converged")
        if may_stop and max(step, size) < _TAIL_SEEN and judgement.strays_are_a_tail():
            return judgement, Convergence(False, iteration, step, "the strays are a tail")
        # Two cells that disagree would leave and return together for ever, if they moved all the way.
        share = share / 2 if undoes(residual, last) else min(1.25 * share, 1.0)
        last = residual
        following = old + share * change
        if size < _NEARLY_LINEAR and share == 1:
            following = accelerator.next_point(following, residual, importance)
        else:
            accelerator.forget()
        weights = weights.from_vector(following)
        # The tilt lacks the curvature of what it stands for, so with few groups a variance may swing as well.
        tilt = tilt + share * (judgement.cavities.restricting_tilt() - tilt)
        point, step = _step(weighted(point, weights, tilt), space, tick)
    message = f"the limit of {options.newton_steps} iterations was reached"
    return judgement, Convergence(False, options.newton_steps, step / point.likelihood.size**0.5, message)
