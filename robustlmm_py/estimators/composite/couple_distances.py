"""Mahalanobis distances of couples, and their derivatives, in closed form.

Write Sigma_c = L L' and z = L^-1 r. Whitened likewise, V_j is l_j I + [[p_j, o_j], [o_j, -p_j]]: l_j changes
the size |Sigma_c|^(1/2), and (p_j, o_j) change the shape.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..._arrays import Floats, Ints
from ...design.core import Design
from ...design.couples import Blocks, Couples


def _factor(entries: Floats, gamma: Floats) -> Floats:
    """1 / L11, L21 / L11, 1 / L22 and the size of each distinct block."""
    first, between, second = gamma @ entries
    first += 1
    slope = between / first
    rest = np.maximum(second + 1 - slope * between, 1e-300)
    inverse_first, inverse_rest = 1 / np.sqrt(first), 1 / np.sqrt(rest)
    return np.stack([inverse_first, slope, inverse_rest, 1 / (inverse_first * inverse_rest)])


def _whiten(values: Floats, first: Ints, second: Ints, factor: Floats) -> tuple[Floats, Floats]:
    a, b = values.take(first, axis=-1), values.take(second, axis=-1)
    b -= factor[1] * a
    b *= factor[2]
    a *= factor[0]
    return a, b


class CouplePiece:
    """Derivatives for one chunk of couples; see `objective.Piece`."""

    def __init__(self, design: Design, rows: tuple[Ints, Ints], blocks: Blocks, r: Floats, gamma: Floats) -> None:
        entries = blocks.entries(design.structure)
        factor = _factor(entries, gamma)
        across = entries[1] - factor[1] * entries[0]
        upper = entries[0] * (factor[0] ** 2 / 2)
        lower = (entries[2] - factor[1] * (entries[1] + across)) * (factor[2] ** 2 / 2)
        self.size_gradient = blocks.per_couple(upper + lower)
        self.p = blocks.per_couple(upper - lower)
        self.o = blocks.per_couple(across * (factor[0] * factor[2]))
        factor = blocks.per_couple(factor[:3])
        self.z1, self.z2 = z1, z2 = _whiten(r, *rows, factor)
        self.x1, self.x2 = _whiten(design.x.T, *rows, factor)
        k = len(self.x1)
        self.gradient = np.empty((k + len(gamma), len(z1)))
        np.multiply(self.x1, -2 * z1, out=self.gradient[:k])
        self.gradient[:k] -= self.x2 * (2 * z2)
        np.multiply(self.p, z2 * z2 - z1 * z1, out=self.gradient[k:])
        self.gradient[k:] -= self.o * (2 * z1 * z2)

    @property
    def squared(self) -> Floats:
        return self.z1**2 + self.z2**2

    def curvature(self, weight: Floats) -> tuple[Floats, Floats]:
        k, x1, x2, p, o = len(self.x1), self.x1, self.x2, self.p, self.o
        w1, w2 = weight * self.z1, weight * self.z2
        loaded = w1 * self.z1 + w2 * self.z2
        metric = np.zeros((len(self.gradient),) * 2)
        metric[:k, :k] = 2 * ((x1 * weight) @ x1.T + (x2 * weight) @ x2.T)
        metric[k:, k:] = (p * loaded) @ p.T + (o * loaded) @ o.T
        hessian = metric.copy()
        hessian[:k, k:] = 2 * (x1 @ (p * w1 + o * w2).T + x2 @ (o * w1 - p * w2).T)
        hessian[k:, :k] = hessian[:k, k:].T
        resized = (self.size_gradient * weight) @ self.gradient[k:].T
        hessian[k:, k:] -= resized + resized.T
        return hessian, metric


class CoupleDistances:
    """Couples as the units of an objective; see `objective.Units`."""

    def __init__(self, design: Design, couples: Couples) -> None:
        self.design, self.couples = design, couples
        self.strata, self.weight = couples.strata, couples.weight
        self.dimension = np.broadcast_to(2, couples.weight.shape)

    def groups(self, units: slice) -> Ints:
        return self.design.group[self.couples.first[units]]

    def distances(self, beta: Floats, gamma: Floats) -> tuple[Floats, Floats]:
        r, couples = self.design.y - self.design.x @ beta, self.couples
        squared, size = np.empty(len(self.weight)), np.empty(len(self.weight))
        for chunk, blocks in zip(self.strata.chunks, couples.blocks, strict=True):
            factor = blocks.per_couple(_factor(blocks.entries(self.design.structure), gamma))
            z1, z2 = _whiten(r, couples.first[chunk.units], couples.second[chunk.units], factor)
            np.add(z1 * z1, z2 * z2, out=squared[chunk.units])
            size[chunk.units] = factor[3]
        return squared, size

    def pieces(self, beta: Floats, gamma: Floats) -> Iterator[CouplePiece]:
        r, couples = self.design.y - self.design.x @ beta, self.couples
        for chunk, blocks in zip(self.strata.chunks, couples.blocks, strict=True):
            rows = couples.first[chunk.units], couples.second[chunk.units]
            yield CouplePiece(self.design, rows, blocks, r, gamma)

    def row_means(self, per_unit: Floats) -> Floats:
        weighted, length = per_unit * self.weight, len(self.design.y)
        ends = (self.couples.first, self.couples.second)
        means = sum((np.bincount(rows, weighted, length) for rows in ends), np.zeros(length))
        means[self.design.sizes[self.design.group] == 1] = np.nan
        return means
