"""The weights follow beta, which takes information from it. What each kind takes is found beside its own rule."""

from __future__ import annotations

import numpy as np
from scipy.linalg import eigh

from ..._arrays import Floats
from ...gaussian.factor import totals_by
from .constants import TUNING
from .factors import GroupingFactor


def capped_loss(precision: Floats, lost: Floats) -> Floats:
    """The loss, held between none and the largest share of the precision in each direction."""
    scale = 1 / np.sqrt(np.diag(precision))
    ridge = 1e-12 * np.eye(len(scale))
    losses, axes = eigh((lost + lost.T) / 2 * scale * scale[:, None], precision * scale * scale[:, None] + ridge)
    directions = precision @ (axes * scale[:, None])
    return directions * losses.clip(0, TUNING.largest_loss) @ directions.T


def level_loss(factor: GroupingFactor, columns: Floats, scores: Floats, variances: Floats) -> Floats:
    """Louis's term for something that is unknown in each level: sum var p p', where p sums columns x scores."""
    pulls = totals_by(factor.codes, factor.count, columns * scores[:, None])
    return (pulls.T * variances) @ pulls
