"""A family's weights, from the rows that a screen keeps to the loop's solution."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import chdtri, ndtr

from ...._arrays import Bools
from ....solver.newton import Convergence
from ....solver.space import Space
from ...base import Options, Tick
from ...integration.allowance import with_allowance
from ...integration.cavities import Cavities
from ...integration.laplace import Laplace
from ...integration.maximum import ROUGH, maximise, one_step
from ...integration.smoothness import smoothest_directions
from ...screening.leverage import FAR_ALPHA
from ..constants import TUNING
from ..loop import iterate
from .constants import FAMILY_TUNING
from .judgement import Judgement
from .passes import FamilyPasses, weighted
from .weights import FamilyState

# With a smaller share of X'X in some direction, the other rows say nothing of it.
_UNSEEN = 1e-11


def fit_weights(
    point: Laplace, keep: Bools, far: Bools, space: Space, options: Options, tick: Tick
) -> tuple[Judgement, Convergence]:
    """Rows that are far out in a predictor join only if, as a class, they bend nothing."""
    is_wide = options.judge == "wide"

    def settle(
        point: Laplace, weights: FamilyState, usable: Bools, share: float | None, stops_at_tail: bool = False
    ) -> tuple[Judgement, Convergence]:
        passes = FamilyPasses(point, usable, space, options, tick, share, stops_at_tail)
        convergence = iterate(passes, replace(weights, tilt=0 * point.theta), options.newton_steps)
        return passes.judgement, convergence

    weights = FamilyState.first(keep & ~far, point.likelihood.design, is_wide and point.mode.family.has_spreads)
    point = maximise(weighted(point, weights, 0.0), space, options, tick, ROUGH)[0]
    # A fit that outliers have widened finds none of them. So at first many are expected, which narrows it.
    for _ in range(FAMILY_TUNING.wary_passes):
        wary = Judgement(point, weights, ~far, is_wide, FAMILY_TUNING.wary_share)
        weights = replace(weights, cells=wary.weights.cells)
        point = one_step(weighted(point, weights, 0.0), space, tick)[0]
    judgement, convergence = settle(point, weights, ~far, None, stops_at_tail=is_wide)
    share = None
    if is_wide and judgement.strays_are_a_tail():
        share = TUNING.least_cells / len(keep)
        judgement, convergence = settle(judgement.point, judgement.weights, ~far, share)
    if far.any():
        weights = replace(judgement.weights, cells=np.where(far, 1.0, judgement.weights.cells))
        with_far = weighted(judgement.point, weights, 0.0)
        if with_far.mode.converged:
            likelihood = with_allowance(with_far.likelihood, judgement.cavities)
            with_far = Laplace(likelihood, with_far.beta, with_far.gamma, with_far)
            with_far = maximise(with_far, space, options, tick, ROUGH / 10)[0]
            if not _is_bent(judgement, with_far, far):
                return settle(with_far, weights, far | ~far, share)
    return judgement, convergence


def is_overdispersed(point: Laplace, space: Space, options: Options, tick: Tick) -> bool:
    """The score test: sum (s^2 / m - W) against its deviation, for the scores s of which the fit leaves the share m."""
    if not np.any(point.mode.family.can_stray):
        return False
    point = maximise(point, space, options, tick, ROUGH)[0]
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
