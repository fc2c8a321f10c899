"""Strays that were all moved by the same amount. The wide law pays too little for them, so they get a law of their own.

Without it they pass for a tail, inflate the variance, and so seem nearer still, until none is a stray.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..._arrays import Floats
from .constants import TUNING

_ROUNDS = 6
# Cells that are less likely strays have no say in where the strays lie.
_LEAST_WEIGHT = 1e-4


@dataclass(frozen=True)
class Cluster:
    """The `share` of the strays that are a Gaussian error plus `shift`, in typical residual standard deviations."""

    share: float = 0.0
    shift: float = 0.0

    def relative_density(self, scores: Floats, deviations: Floats) -> Floats:
        """That of a cell's standardised error in the cluster, over that under the wide law."""
        scale = TUNING.stray_scale
        moved = scores - self.shift / deviations
        return np.exp(-(moved**2) / 2) * (scale**2 + scores**2) * (math.sqrt(math.pi / 2) / scale)

    def _prominence(self, scores: Floats, deviations: Floats) -> float:
        """By the density of cells here over that on the way here: 0 up to a third, as in a tail; 1 from two thirds."""
        offsets = (scores - self.shift / deviations) * np.sign(self.shift)
        offsets = offsets[np.abs(offsets) < 3 * TUNING.valley]
        peak, valley = (np.exp(-(((offsets + way) / TUNING.bandwidth) ** 2) / 2).sum() for way in (0, TUNING.valley))
        return float(np.clip(3 * peak / (valley + 1e-100) - 1, 0, 1))

    @classmethod
    def among(cls, scores: Floats, deviations: Floats, strays: Floats) -> Cluster:
        """By the EM algorithm on the cells weighted by their probabilities of being `strays`, from their middle.

        It must hold some cells before it counts, lie far out, and stand clear of the others' tail.
        """
        total = np.maximum(strays - _LEAST_WEIGHT, 0).sum()
        rows = np.flatnonzero((strays > _LEAST_WEIGHT) & (np.abs(scores) < TUNING.farthest))
        weights = strays[rows] - _LEAST_WEIGHT
        if weights.sum() <= TUNING.cluster_cells:
            return cls()
        all_cells = (scores, deviations)
        scores = scores[rows]
        deviations = deviations[rows]
        found = cls(0.5, _middle(scores * deviations, weights))
        for _ in range(_ROUNDS):
            inside = found.share * found.relative_density(scores, deviations)
            members = weights * inside / (inside + 1 - found.share)
            if members.sum() <= TUNING.cluster_cells:
                return cls()
            shift = members @ (scores / deviations) / (members @ deviations**-2)
            found = cls(float((members.sum() - TUNING.cluster_cells) / weights.sum()), float(shift))
        distance = abs(found.shift) * (members @ (1 / deviations)) / members.sum()
        share = found.share * weights.sum() / total * found._prominence(*all_cells)
        return cls(float(share * np.clip(distance - TUNING.cluster_distance, 0, 1)), found.shift)


def _middle(values: Floats, weights: Floats) -> float:
    """The mean of the middle fifth by weight. The median jumps as the weights move, and the iteration would cycle."""
    order = np.argsort(values)
    shares = np.diff(np.clip(np.cumsum(weights[order]) / weights.sum(), 0.4, 0.6), prepend=0.4)
    return float(shares @ values[order] / shares.sum())
