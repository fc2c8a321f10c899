"""Bread and group scores of -2 log L, allowing for the trimming where there was any."""

from __future__ import annotations

import numpy as np

from ..._arrays import Floats, transposed
from ...gaussian.woodbury import Solved
from ..equations import Equations
from . import Deviance


def likelihood_equations(point: Deviance) -> Equations:
    likelihood, k, eta = point.likelihood, len(point.beta), point.eta
    distance, logdet = point.parts.distance.divided(eta), point.parts.logdet
    bread = np.zeros((len(distance.gradient) + 1,) * 2)
    bread[:-1, :-1], bread[-1, -1] = distance.hessian, likelihood.dof
    bread[k:-1, k:-1] += logdet.hessian
    bread[-1, :-1] = bread[:-1, -1] = -distance.gradient
    scores = []
    for index, part in enumerate(point.solved):
        score = np.vstack([part.distance_gradient / eta, part.slab.count - part.distance / eta])
        score[k:-1] += part.logdet_gradient
        if likelihood.tails is not None:
            a = likelihood.tails[index]
            score[k:-1] += 2 * np.einsum("bn,bnj->jb", a, part.diagonal_gradient)
            score[-1] -= 2 * a.sum(axis=1)
            bread -= _crossings(part, a, eta, likelihood.cutoff)
        scores.append(score.T)
    groups = np.concatenate([slab.batch.groups for slab in likelihood.slabs])
    return Equations(bread, np.vstack(scores), groups, distance.gradient[k:] + logdet.gradient)


def _crossings(part: Solved, a: Floats, eta: float, cutoff: float) -> Floats:
    """The slope that the equations lose because cells cross the cut-off as the parameters move."""
    slab, k = part.slab, part.slab.x.shape[2]
    # Derivatives of a cell's mean given the rest, times its precision; then of its log variance.
    mean = np.concatenate(
        [
            slab.x - slab.z @ (part.h @ slab.zx),
            part.w @ transposed(part.gt) + part.e[..., None] * part.diagonal_gradient,
        ],
        axis=2,
    ).reshape(a.size, -1)
    spread = np.column_stack([-part.diagonal_gradient.reshape(a.size, -1), np.ones(a.size)])
    out = np.zeros((mean.shape[1] + 1,) * 2)
    out[:-1, :-1] = (mean.T * (4 * a / (eta * part.diagonal)).ravel()) @ mean
    out[k:, k:] += (cutoff**2 - 1) * (spread.T * a.ravel()) @ spread
    return out
