"""Strays that were all moved by the same amount. The wide law pays too little for them, so they get a law of their own.

Without it they pass for a tail, inflate the variance, and so seem nearer still, until none is a stray.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ...._arrays import Bools, Floats, Ints, as_column, dots
from ..constants import TUNING

# Of the EM algorithm. The loop's passes repeat it.
_ROUNDS = 6


@dataclass(frozen=True)
class Cluster:
    """The `share` of the strays that are a Gaussian error plus `shift`, in the units of the cells' errors r."""

    share: Floats | float = 0.0
    shift: Floats | float = 0.0
    is_found: bool = False

    def relative_density(self, errors: Floats, variance: Floats) -> Floats:
        """That of a cell's error in the cluster, over that under the wide law."""
        return np.exp((errors - as_column(self.shift)) ** 2 / (-2 * variance)) * _over_wide(errors, variance)

    @classmethod
    def among(cls, all_errors: Floats, all_variances: Floats, strays: Floats, usable: Bools) -> Cluster:
        """Of the usable cells, weighted by their probabilities of being `strays`.

        It must hold some cells before it counts, lie far out, and stand clear of the others' tail.
        """
        total = strays.sum(axis=-1)
        if not (total > TUNING.cluster_cells).any():
            return cls()
        rows = _in_any(strays > TUNING.least_member)
        errors, variance, chances = (values.take(rows, axis=-1) for values in (all_errors, all_variances, strays))
        weights = np.minimum(chances, 2 * np.maximum(chances - TUNING.least_member, 0))
        weights *= errors**2 < TUNING.farthest**2 * variance
        is_sought = weights.sum(axis=-1) > TUNING.cluster_cells
        if not is_sought.any():
            return cls()
        share = np.zeros(total.shape)
        shift = np.zeros(total.shape)
        share[is_sought], shift[is_sought] = _share_and_shift(
            errors[is_sought], variance[is_sought], weights[is_sought], total[is_sought]
        )
        if not share.any():
            return cls()
        share *= _prominence(shift, all_errors, all_variances, usable)
        return cls(share, shift, bool(share.any()))


def _in_any(chosen: Bools) -> Ints:
    """The rows that are chosen for any response."""
    return np.flatnonzero(chosen if chosen.ndim == 1 else chosen.any(axis=0))


def _over_wide(errors: Floats, variance: Floats) -> Floats:
    """The Gaussian density at its peak, over the wide law's at each error."""
    scale = TUNING.stray_scale
    return (scale**2 + errors**2 / variance) * (math.sqrt(math.pi / 2) / scale)


def _share_and_shift(errors: Floats, variance: Floats, weights: Floats, total: Floats) -> tuple[Floats, Floats]:
    """By the EM algorithm from the middle of (R, n) weighted errors. The share fades as the shift comes near."""
    over_wide = _over_wide(errors, variance)
    exponent = -0.5 / variance
    share = np.full((len(errors), 1), 0.5)
    shift = as_column(_middle(errors, weights))
    for _ in range(_ROUNDS):
        inside = share * over_wide * np.exp((errors - shift) ** 2 * exponent)
        members = weights * inside / (inside + (1 - share))
        count = members.sum(axis=-1)
        share = as_column(np.maximum(count - TUNING.cluster_cells, 0) / total)
        if not share.any():
            break
        precisions = members / variance
        shift = as_column(dots(precisions, errors) / (precisions.sum(axis=-1) + 1e-300))
    distance = np.abs(shift[:, 0]) * dots(members, variance**-0.5) / (count + 1e-300)
    return share[:, 0] * (distance - TUNING.cluster_distance).clip(0, 1), shift[:, 0]


def _middle(values: Floats, weights: Floats) -> Floats:
    """The mean of the middle fifth by weight. The median jumps as the weights move, and the loop would cycle."""
    order = (np.arange(len(values))[:, None], values.argsort(axis=-1))
    shares = weights[order] / weights.sum(axis=-1, keepdims=True)
    up_to = shares.cumsum(axis=-1)
    inside = np.maximum(np.minimum(up_to, 0.6) - np.maximum(up_to - shares, 0.4), 0)
    return dots(inside, values[order]) / inside.sum(axis=-1)


def _prominence(shift: Floats, errors: Floats, variance: Floats, usable: Bools) -> Floats:
    """By the density of cells there over that on the way there: 0 up to a third, as in a tail; 1 from two thirds."""
    is_near = usable & ((errors - as_column(shift)) ** 2 < (3 * TUNING.valley) ** 2 * variance)
    rows = _in_any(is_near)
    offsets = (errors.take(rows, axis=-1) - as_column(shift)) / np.sqrt(variance.take(rows, axis=-1))
    offsets = np.where(is_near.take(rows, axis=-1), offsets * as_column(np.sign(shift)), np.inf)
    peak, valley = (np.exp(-(((offsets + way) / TUNING.bandwidth) ** 2) / 2).sum(axis=-1) for way in (0, TUNING.valley))
    return np.minimum(np.maximum(3 * peak / (valley + 1e-100) - 1, 0), 1)
