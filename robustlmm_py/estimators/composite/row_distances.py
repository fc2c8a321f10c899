"""Mahalanobis distances of whole groups (the paper's rows), and their derivatives. The residuals are plain."""

from __future__ import annotations

from collections.abc import Callable
from typing import cast

import numpy as np

from ..._arrays import Floats, Ints, dots, stack_inner, times, transposed
from ...design.core import Design
from ...design.groupings import row_weights
from ...design.strata import Chunk, Strata
from ...gaussian import Gaussian
from ...gaussian.factor import totals_by
from ...gaussian.layer import Layer, paired_traces
from ...gaussian.layout import batches_of_groups


class RowPiece:
    """One batch's groups at (beta, gamma); see `objective.Piece`. Here d = r' Sigma^-1 r and size = |Sigma|^(1/p)."""

    def __init__(self, design: Design, layer: Layer, beta: Floats) -> None:
        batch = layer.batch
        z = layer.z
        self._layer = layer
        self._x = design.x[batch.rows]
        self._sizes = np.bincount(batch.group)
        r = design.y[batch.rows] - self._x @ beta
        totals = z.cross(r)
        self._t = times(layer.shrinkage, totals)  # Z' Sigma^-1 r
        effects = times(layer.h, totals)  # G times that
        self._e = r - z.spread(effects)  # Sigma^-1 r
        # As a sum of squares, since r'e would cancel when G is huge.
        self.squared = np.maximum(np.bincount(batch.group, self._e**2) + dots(effects, self._t), 0)
        self.size = np.exp(layer.level_logdets / self._sizes)

    def with_derivatives(self) -> RowPiece:
        layer = self._layer
        self._gt = np.tensordot(self._t, layer.layout.basis, (1, 2))  # (B, J, q) G_j t
        xe = totals_by(layer.batch.group, len(self._sizes), self._x * self._e[:, None])
        self._distance_gradient = -np.hstack([2 * xe, times(self._gt, self._t)]).T
        self.size_gradient = layer.level_traces.T / self._sizes
        self.gradient = self._distance_gradient.copy()
        self.gradient[self._x.shape[1] :] += self.squared * self.size_gradient
        return self

    def curvature(self, weight: Floats) -> tuple[Floats, Floats]:
        """The Hessian of d is 2 A' Sigma^-1 A for A = [X, V_j Sigma^-1 r]; the size adds `resized` and `shape`."""
        layer = self._layer
        growth = self.size_gradient
        k = self._x.shape[1]
        stacked = weight[:, None, None]
        loaded = weight * self.squared
        zx = layer.z.cross(self._x)
        tg = np.ascontiguousarray(transposed(self._gt))
        precision = (self._x.T * weight[layer.batch.group]) @ self._x - stack_inner(zx * stacked, layer.h @ zx)
        cross = stack_inner(layer.shrinkage @ zx * stacked, tg)
        hessian = 2 * np.block([[precision, cross], [cross.T, stack_inner(tg * stacked, layer.k @ tg)]])
        shape = paired_traces(layer.k * (loaded / self._sizes)[:, None, None], layer.k, layer.layout.basis)
        shape -= (growth * loaded) @ growth.T
        metric = np.zeros_like(hessian)
        metric[:k, :k] = hessian[:k, :k]
        metric[k:, k:] = shape
        resized = (self._distance_gradient * weight) @ growth.T
        hessian[:, k:] += resized
        hessian[k:, :] += resized.T
        hessian[k:, k:] -= shape
        return hessian, metric


class RowDistances:
    """Groups as the units of an objective, in one stratum; see `objective.Units`."""

    def __init__(self, design: Design) -> None:
        self.design = design = design.by_whole_groups()
        self._gaussian = Gaussian(design)
        self.dimension = design.sizes
        weights = row_weights(design)
        self.common_dimension = int(design.sizes[0]) if weights is None else None
        self.weight = np.ones(design.n_groups) if weights is None else weights[design.offsets[:-1]]
        edges = np.cumsum([0, *(batch.n_groups for batch in batches_of_groups(design))])
        self.strata = Strata.single(*map(slice, edges[:-1], edges[1:]))

    def groups(self, units: slice) -> Ints:
        return np.arange(self.design.n_groups)[units]

    def taking_part(self) -> Ints:
        return np.arange(self.design.n_groups)

    def between_columns(self, chunk: Chunk) -> Floats:
        return np.zeros((0, int(chunk.counts[0])))

    def _layers(self, gamma: Floats) -> list[Layer]:
        return cast("list[Layer]", self._gaussian.at(gamma).factors)

    def distances(self, beta: Floats, gamma: Floats) -> tuple[Floats, Floats]:
        pieces = [RowPiece(self.design, layer, beta) for layer in self._layers(gamma)]
        return np.concatenate([piece.squared for piece in pieces]), np.concatenate([piece.size for piece in pieces])

    def pieces(self, beta: Floats, gamma: Floats) -> Callable[[Chunk], RowPiece]:
        layers = self._layers(gamma)
        return lambda chunk: RowPiece(self.design, layers[chunk.number], beta).with_derivatives()

    def weighted_columns(self, gamma: Floats, weight: Callable[[Chunk], Floats]) -> Floats:
        return self._gaussian.at(gamma).solve(self.design.x) * self.row_means(weight)[:, None]

    def row_means(self, per_unit: Callable[[Chunk], Floats]) -> Floats:
        return self.strata.filled(per_unit)[self.design.group]
