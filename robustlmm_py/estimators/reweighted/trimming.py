"""The correction for the tails that the screen cuts from clean data."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

from ..._arrays import Bools, Floats
from ...design.core import Design
from ...gaussian import Gaussian

# In larger groups two cells seldom pass the cut-off together.
_SMALL_GROUP = 32
# Groups enough for a mean share.
_SAMPLE_GROUPS = 64


def tail_weights(design: Design, keep: Bools, gamma: Floats, cutoff: float) -> Floats:
    """(N,) a = c phi(c) for each cell kept: half the variance that cutting at c takes from a standard normal.

    When two cells of a small group pass the cut-off together only one is dropped, so they share that loss.
    """
    weights = cutoff * np.exp(-(cutoff**2) / 2) / np.sqrt(2 * np.pi) * keep
    is_small = design.sizes <= _SMALL_GROUP
    if not is_small.any():
        return weights
    groups = np.flatnonzero(is_small)[:_SAMPLE_GROUPS]
    sample = design.cached("trimming sample", lambda: design.take_groups(groups))
    kept = keep[design.rows_of(groups)]
    share = _shares_of_the_loss(sample, kept, gamma, cutoff)[kept].mean() if kept.any() else 1.0
    return weights * np.where(is_small, share, 1)[design.group]


def _shares_of_the_loss(design: Design, keep: Bools, gamma: Floats, cutoff: float) -> Floats:
    """1 / (1 + the odds that a rival is further out), for a cell at the cut-off.

    A rival of partial correlation r is further out with probability Phi(-c sqrt((1 - r) / (1 + r))).
    """
    sigma = Gaussian(design, keep).at(gamma)
    first = design.offsets[design.group]
    places = np.eye(design.sizes.max())[np.arange(len(keep)) - first]
    rivals = np.minimum(first[:, None] + np.arange(places.shape[1]), len(keep) - 1)
    correlation = (np.abs(sigma.solve(places)) / np.sqrt(sigma.diagonal[:, None] * sigma.diagonal[rivals])).clip(0, 1)
    further = ndtr(-cutoff * np.sqrt((1 - correlation) / (1 + correlation))) * (correlation > 0) * (1 - places)
    return 1 / (1 + (further / (1 - further)).sum(axis=1))
