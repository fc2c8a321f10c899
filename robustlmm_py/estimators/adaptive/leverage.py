"""Rows far out in a predictor, which the start kept out, are tested again as a class against the fit without them.

The start's test takes the variances as known. With few levels they may be much too small, and an honest level at the
edge of the design then seems to bend the fit.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._arrays import Bools, Ints
from ...design.core import Design
from ...gaussian import Gaussian
from ..likelihood import Deviance
from ..reweighted.taking_back import Predictions, may_take_back
from .constants import TUNING
from .state import State

# Of the whole test, as for the start's.
_ALPHA = 0.001
# Rows times forms, beyond which the test would take too much memory.
_ENTRIES = 2_000_000


def returning_rows(point: Deviance, usable: Bools) -> Bools:
    """The rows kept out, if their errors of prediction are ordinary along each direction of their columns; or none.

    Each error is compared with t, on the degrees of freedom of its estimated variance.
    """
    design = point.likelihood.gaussian.design
    back = np.zeros(len(usable), dtype=bool)
    rows = np.flatnonzero(~usable)
    if not _is_worth_testing(design, len(rows)):
        return back
    predictions = Predictions(point)
    agreeing = predictions.agreeing(rows)
    if 2 * len(agreeing) <= len(rows) or _least_share_of_others(point, agreeing) < TUNING.least_information:
        return back
    directions, sizes, _ = np.linalg.svd(design.x[agreeing], full_matrices=False)
    directions = directions[:, sizes > 1e-6 * sizes[0]]
    targets = np.zeros((len(usable), directions.shape[1]))
    targets[agreeing] = directions
    reach = predictions.reach(targets, _ALPHA / directions.shape[1])
    back[agreeing] = (np.abs(predictions.errors[agreeing] @ directions) <= reach).all()
    return back


def _least_share_of_others(point: Deviance, rows: Ints) -> float:
    """The least share of the information, in any direction of beta, that the rows kept would hold beside these."""
    design = point.likelihood.gaussian.design
    with_rows = point.sigma.keep.copy()
    with_rows[rows] = True
    others, whole = (Gaussian(design, keep).at(point.gamma).precision for keep in (point.sigma.keep, with_rows))
    return float(np.linalg.eigvals(np.linalg.solve(whole, others)).real.min())


def _is_worth_testing(design: Design, n_rows: int) -> bool:
    return n_rows > 0 and may_take_back(design) and len(design.y) * min(n_rows, design.x.shape[1]) <= _ENTRIES


def with_rows_back(state: State, back: Bools) -> State:
    return replace(state, cells=np.where(back, 1.0, state.cells))
