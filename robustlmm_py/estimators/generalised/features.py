"""A run of values that all lie on one side of a smooth is a feature that the curve has missed, such as a sharp peak."""

from __future__ import annotations

import numpy as np
from scipy.ndimage import binary_dilation, binary_opening, median_filter

from ..._arrays import Floats
from ...design.core import Design

# A value is off the curve beyond so many standard deviations.
_OFF = 2.0
# Were the values that are off scattered at random, a run that counts would occur in this share of data sets.
_CHANCE = 0.01
_SHORTEST_RUN = 3


def feature_shifts(design: Design, errors: Floats, deviations: Floats) -> Floats:
    """(N,) in and beside a run, the median error of each row and its two neighbours; elsewhere zero.

    A single wild value within a run is thus still far from its shift.
    """
    shifts = np.zeros(len(errors))
    # Rows at one place come sorted by their responses, which would pass for a run.
    lots = np.random.default_rng(0).random(len(errors))
    for smooth in () if design.penalty is None else design.penalty.smooths:
        rows = np.lexsort((lots, smooth.places))[: np.isfinite(smooth.places).sum()]
        local = median_filter(errors[rows], 3, mode="mirror")
        for side in (1, -1):
            is_off = side * errors[rows] > _OFF * deviations[rows]
            is_first = is_off & ~np.append(False, is_off[:-1])
            # The share of runs, and not of values, so that a feature does not count against itself.
            share = (is_first.sum() + 1) / (len(rows) - is_off.sum() + is_first.sum() + 2)
            length = max(int(np.ceil(np.log(_CHANCE / len(rows)) / np.log(share))), _SHORTEST_RUN)
            near = binary_dilation(binary_opening(is_off, np.ones(length)), np.ones(2 * length + 1))
            shifts[rows[near]] = local[near]
    return shifts
