"""Strays that were all moved by the same amount. The wide law pays too little for them, so they get a law of their own.

Without it they pass for a tail, inflate the variance, and so seem nearer still, until none is a stray.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ...._arrays import Floats
from ..constants import TUNING

# Of the EM algorithm. Its start is near, and every pass repeats it.
_ROUNDS = 6


@dataclass(frozen=True)
class Cluster:
    """The `share` of the strays that are a Gaussian error plus `shift`, in the units of the cells' errors r."""

    share: float = 0.0
    shift: float = 0.0

    def relative_density(self, errors: Floats, variance: Floats) -> Floats:
        """That of a cell's error in the cluster, over that under the wide law."""
        scale = TUNING.stray_scale
        wide = scale**2 + errors**2 / variance
        return np.exp((errors - self.shift) ** 2 / (-2 * variance)) * wide * (math.sqrt(math.pi / 2) / scale)

    def _prominence(self, errors: Floats, variance: Floats) -> float:
        """By the density of cells here over that on the way here: 0 up to a third, as in a tail; 1 from two thirds."""
        near = np.flatnonzero((errors - self.shift) ** 2 < (3 * TUNING.valley) ** 2 * variance)
        offsets = (errors[near] - self.shift) / np.sqrt(variance[near]) * math.copysign(1, self.shift)
        peak, valley = (np.exp(-(((offsets + way) / TUNING.bandwidth) ** 2) / 2).sum() for way in (0, TUNING.valley))
        return min(max(float(3 * peak / (valley + 1e-100)) - 1, 0), 1)

    @classmethod
    def among(cls, all_errors: Floats, all_variances: Floats, strays: Floats) -> Cluster:
        """By the EM algorithm on the cells weighted by their probabilities of being `strays`, from their middle.

        It must hold some cells before it counts, lie far out, and stand clear of the others' tail.
        """
        rows = np.flatnonzero(strays > TUNING.least_member)
        rows = rows[all_errors[rows] ** 2 < TUNING.farthest**2 * all_variances[rows]]
        weights = np.minimum(strays[rows], 2 * (strays[rows] - TUNING.least_member))
        if weights.sum() <= TUNING.cluster_cells:
            return cls()
        errors = all_errors[rows]
        variance = all_variances[rows]
        precision = 1 / variance
        weighted_errors = errors * precision
        total = float(strays.sum())
        found = cls(0.5, _middle(errors, weights))
        for _ in range(_ROUNDS):
            inside = found.share * found.relative_density(errors, variance)
            members = weights * inside / (inside + 1 - found.share)
            count = float(members.sum())
            if count <= TUNING.cluster_cells:
                return cls()
            shift = float(members @ weighted_errors / (members @ precision))
            found = cls((count - TUNING.cluster_cells) / total, shift)
        distance = abs(found.shift) * float(members @ np.sqrt(precision)) / count
        share = found.share * found._prominence(all_errors, all_variances)
        return cls(share * min(max(distance - TUNING.cluster_distance, 0), 1), found.shift)


def _middle(values: Floats, weights: Floats) -> float:
    """The mean of the middle fifth by weight. The median jumps as the weights move, and the iteration would cycle."""
    order = values.argsort()
    ends = weights[order].cumsum() / weights.sum()
    starts = np.concatenate([[0.0], ends[:-1]])
    shares = np.maximum(np.minimum(ends, 0.6) - np.maximum(starts, 0.4), 0)
    return float(shares @ values[order] / shares.sum())
