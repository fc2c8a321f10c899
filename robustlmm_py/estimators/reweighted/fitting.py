"""The reweighted estimator: REML on the cells and levels that fit, starting from composite tau."""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import numpy as np

from ..._arrays import Bools
from ...design.core import Design
from ...exceptions import DataError
from ...gaussian import Gaussian
from ...solver.space import Space
from ..base import Options, Solution, Start, Tick
from ..likelihood import Likelihood, LikelihoodEvidence, maximise
from ..screening.first_screen import CUTOFF, first_screen, kept_rows
from ..screening.leverage import far_rows, lost_far_rows
from ..starts import has_full_rank
from .taking_back import may_take_back, rows_that_return
from .trimming import tail_weights

# Of screening and refitting, and then of taking rows back.
_ROUNDS = 8
# A few cells near the cut-off may come and go for ever, and move nothing.
_SETTLED_SHARE = 5e-4
# Fits that only lead to another screen need no more digits than this.
_ROUND_TOL = 3e-3


def fit_reweighted(
    design: Design, space: Space, start: Start, options: Options, tick: Tick, initial: Solution | None = None
) -> Solution:
    """Screen and refit until the rows kept settle, then take honest rows back. `initial` is composite tau, if known."""
    far = far_rows(design)
    last, usable, keep = first_screen(design, far, space, start, options, tick, initial)
    of_start = last.convergence
    steps = of_start.iterations
    rough = replace(options, tol=max(options.tol, _ROUND_TOL))
    tick("reweighting")
    for _ in range(_ROUNDS):
        last = _numbers_only(_refit(design, space, last, keep, rough, tick))
        steps += last.convergence.iterations
        before = keep
        keep = kept_rows(design, last, usable)
        if (keep != before).mean() < _SETTLED_SHARE:
            break
    for _ in range(_ROUNDS):
        last = _refit(design, space, last, keep, options, tick)
        steps += last.convergence.iterations
        if not may_take_back(design) or (keep == usable).all():
            break
        back = rows_that_return(cast(LikelihoodEvidence, last.evidence).point, usable, CUTOFF)
        if not back.any():
            break
        keep = keep | back
    record = replace(last.convergence if of_start.converged else of_start, iterations=steps)
    return replace(last, convergence=record, n_leverage=lost_far_rows(far, keep))


def _numbers_only(solution: Solution) -> Solution:
    """Without the factorisation behind it, which on large data takes as much memory as the next screen."""
    return replace(solution, evidence=cast(LikelihoodEvidence, None), weights=lambda: np.zeros(0))


def _refit(design: Design, space: Space, last: Solution, keep: Bools, options: Options, tick: Tick) -> Solution:
    """Trimmed REML on these rows, from the last fit."""
    if keep.sum() <= len(last.beta) + len(last.gamma) + 1:
        raise DataError(f"Only {keep.sum()} rows fit the model, too few to reweight. Use 'composite-tau'.")
    restricted = has_full_rank(design.x, keep)
    trimming = tail_weights(design, keep, last.gamma, CUTOFF)
    likelihood = Likelihood(Gaussian(design, keep), restricted, trimming, CUTOFF)
    return maximise(likelihood, space, Start(last.beta, last.gamma), options, tick)
