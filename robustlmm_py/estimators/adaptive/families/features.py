"""A run of values that all lie on one side of a smooth is a feature that the curve has missed, such as a sharp peak."""

from __future__ import annotations

import numpy as np
from scipy.ndimage import binary_dilation, binary_opening

from ...._arrays import Bools, Floats, Ints
from ....design.core import Design

# A value is off the curve beyond so many standard deviations.
_OFF = 2.0
# Were the values that are off scattered at random, a run that counts would occur in this share of data sets.
_CHANCE = 0.01
_SHORTEST_RUN = 3


def features_of(design: Design, scores: Floats) -> list[tuple[Ints, Bools]]:
    """For each smooth, its rows in order, and which of them are in or beside a run of such standardised errors."""
    found = []
    # Rows at one place come sorted by their responses, which would pass for a run.
    lots = np.random.default_rng(0).random(len(scores))
    for smooth in () if design.penalty is None else design.penalty.smooths:
        rows = np.lexsort((lots, smooth.places))[: np.isfinite(smooth.places).sum()]
        is_near = np.zeros(len(rows), dtype=bool)
        for side in (1, -1):
            is_off = side * scores[rows] > _OFF
            n_runs = np.sum(is_off & ~np.append(False, is_off[:-1]))
            # A run counts once, so that a feature does not make itself look likely.
            share = (n_runs + 1) / (len(rows) - is_off.sum() + n_runs + 2)
            length = max(int(np.ceil(np.log(_CHANCE / len(rows)) / np.log(share))), _SHORTEST_RUN)
            is_near |= binary_dilation(binary_opening(is_off, np.ones(length)), np.ones(2 * length + 1))
        found.append((rows, is_near))
    return found
