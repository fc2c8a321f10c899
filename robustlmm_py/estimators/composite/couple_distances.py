"""Mahalanobis distances of couples, and their derivatives, in closed form.

Write Sigma_c = L L' and z = L^-1 r. Whitened likewise, V_j is growth_j I + [[tilt_j, twist_j], [twist_j, -tilt_j]]:
the growth changes the size |Sigma_c|^(1/2), and the tilt and twist change the shape.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._arrays import Floats, Ints, row_products
from ..._threads import each
from ...design.core import Design
from ...design.couples import Blocks, Couples
from ...design.pairing import coupled_rows
from ...design.strata import Chunk


class Cholesky(NamedTuple):
    """Of 2 x 2 blocks."""

    inverse_first: Floats  # 1 / L11
    slope: Floats  # L21 / L11, the regression of the second row on the first
    inverse_rest: Floats  # 1 / L22

    @classmethod
    def of(cls, covariances: Floats) -> Cholesky:
        first, between, second = covariances
        slope = between / first
        return cls(1 / np.sqrt(first), slope, 1 / np.sqrt(np.maximum(second - slope * between, 1e-300)))

    def per_couple(self, blocks: Blocks) -> Cholesky:
        return Cholesky(*map(blocks.per_couple, self))

    def changes(self, derivatives: Floats) -> tuple[Floats, Floats, Floats]:
        """The growth, tilt and twist of the V_j, from their three entries."""
        first, between, second = derivatives
        across = between - self.slope * first
        upper = first * (self.inverse_first**2 / 2)
        lower = (second - self.slope * (between + across)) * (self.inverse_rest**2 / 2)
        return upper + lower, upper - lower, across * (self.inverse_first * self.inverse_rest)

    def whiten(self, values: Floats, first: Ints, second: Ints) -> tuple[Floats, Floats]:
        """L^-1 times the couples' two rows of (..., N) values."""
        a = values.take(first, axis=-1)
        b = values.take(second, axis=-1)
        b -= self.slope * a
        b *= self.inverse_rest
        a *= self.inverse_first
        return a, b

    def unwhiten(self, a: Floats, b: Floats) -> tuple[Floats, Floats]:
        """L'^-1 times whitened values, which completes a product with the block's inverse."""
        second = b * self.inverse_rest
        return a * self.inverse_first - self.slope * second, second


class CouplePiece:
    """Derivatives for one chunk of couples; see `objective.Piece`."""

    def __init__(self, design: Design, rows: tuple[Ints, Ints], blocks: Blocks, r: Floats, gamma: Floats) -> None:
        structure = design.structure
        entries = blocks.term_entries(design.structure)
        self._structure = structure
        self._blocks = blocks
        self._gamma = gamma
        root = Cholesky.of(blocks.covariances(structure, gamma, entries))
        # These three are (J, blocks).
        self._growth, self._tilt, self._twist = root.changes(blocks.derivatives(structure, gamma, entries))
        self._root = root.per_couple(blocks)
        z1, z2 = self._root.whiten(r, *rows)
        self.z1 = z1
        self.z2 = z2
        self.x1, self.x2 = self._root.whiten(design.x.T, *rows)
        k = len(self.x1)
        self._stretch = z2 * z2 - z1 * z1
        self._skew = 2 * z1 * z2
        self.gradient = np.empty((k + len(gamma), len(z1)))
        np.multiply(self.x1, -2 * z1, out=self.gradient[:k])
        self.gradient[:k] -= self.x2 * (2 * z2)
        self._tilts, self._twists = (
            np.broadcast_to(blocks.per_couple(part), self.gradient[k:].shape) for part in (self._tilt, self._twist)
        )
        np.multiply(self._tilts, self._stretch, out=self.gradient[k:])
        self.gradient[k:] -= self._twists * self._skew

    @property
    def squared(self) -> Floats:
        return self.z1**2 + self.z2**2

    @property
    def size_gradient(self) -> Floats:
        return np.broadcast_to(self._blocks.per_couple(self._growth), self._tilts.shape)

    def curvature(self, weight: Floats) -> tuple[Floats, Floats]:
        """Sums that involve gamma alone are taken over the distinct blocks."""
        k = len(self.x1)
        x1 = self.x1
        x2 = self.x2
        tilt = self._tilt
        twist = self._twist
        by_block = self._blocks.per_block
        w1 = weight * self.z1
        w2 = weight * self.z2
        loaded = by_block(w1 * self.z1 + w2 * self.z2)
        metric = np.zeros((len(self.gradient),) * 2)
        metric[:k, :k] = 2 * (row_products(x1 * weight, x1) + row_products(x2 * weight, x2))
        metric[k:, k:] = row_products(tilt * loaded, tilt) + row_products(twist * loaded, twist)
        hessian = metric.copy()
        hessian[:k, k:] = 2 * (
            row_products(x1 * w1 - x2 * w2, self._tilts) + row_products(x1 * w2 + x2 * w1, self._twists)
        )
        hessian[k:, :k] = hessian[:k, k:].T
        reshaped = tilt * by_block(weight * self._stretch) - twist * by_block(weight * self._skew)
        resized = row_products(self._growth, reshaped)
        hessian[k:, k:] -= resized + resized.T
        if count := self._structure.residual.n_params:
            hessian[-count:, -count:] += self._residual_curvature(weight)
        return hessian, metric

    def _residual_curvature(self, weight: Floats) -> Floats:
        """R's second derivatives, times the distance's in the block: (d / 2) Sigma^-1 - Sigma^-1 r r' Sigma^-1."""
        root = self._root
        half = self.squared / 2
        e1, e2 = self._root.unwhiten(self.z1, self.z2)
        last = root.inverse_rest**2
        by_entry = (
            half * (root.inverse_first**2 + root.slope**2 * last) - e1 * e1,
            2 * (-half * root.slope * last - e1 * e2),
            half * last - e2 * e2,
        )
        residual = self._structure.residual
        params = self._gamma[self._structure.n_ratios :]
        parts = []
        for (a, b), entry_slope in zip(self._blocks.corners, by_entry, strict=True):
            parts.append(residual.curvature(a, b, params, self._blocks.per_block(weight * entry_slope)))
        return np.sum(parts, 0)


class CoupleDistances:
    """Couples as the units of an objective; see `objective.Units`."""

    def __init__(self, design: Design, couples: Couples) -> None:
        self.design = design
        self.couples = couples
        self.strata = couples.strata
        self.weight = couples.weight
        self.dimension = np.broadcast_to(2, couples.weight.shape)
        self.common_dimension: int | None = 2

    def groups(self, units: slice) -> Ints:
        return self.design.group[self.couples.first[units]]

    def taking_part(self) -> Ints:
        return np.flatnonzero(self.design.sizes > 1)

    def _rows(self, chunk: Chunk) -> tuple[Ints, Ints]:
        first = self.couples.first[chunk.units]
        second = self.couples.second[chunk.units]
        return first.astype(np.intp), second.astype(np.intp)

    def _root(self, chunk: Chunk, gamma: Floats) -> Cholesky:
        blocks = self.couples.blocks[chunk.number]
        structure = self.design.structure
        return Cholesky.of(blocks.covariances(structure, gamma, blocks.term_entries(structure)))

    def between_columns(self, chunk: Chunk) -> Floats:
        scale = self.design.structure.residual.scale
        first, second = self._rows(chunk)
        between = scale[:, scale.shape[1] - self.design.scaling.n_between :]
        return (between[first] + between[second]).T / 2 if between.shape[1] else np.zeros((0, len(first)))

    def distances(self, beta: Floats, gamma: Floats) -> tuple[Floats, Floats]:
        """For each couple, r' S^-1 r and the size |S|^(1/2), where S is its block of Sigma / eta."""
        r = self.design.y - self.design.x @ beta
        squared = np.empty(len(self.weight))
        size = np.empty(len(self.weight))

        def work(chunk: Chunk) -> None:
            root = self._root(chunk, gamma)
            blocks = self.couples.blocks[chunk.number]
            z1, z2 = root.per_couple(blocks).whiten(r, *self._rows(chunk))
            np.add(z1 * z1, z2 * z2, out=squared[chunk.units])
            size[chunk.units] = blocks.per_couple(1 / (root.inverse_first * root.inverse_rest))

        each(work, self.strata.chunks)
        return squared, size

    def pieces(self, beta: Floats, gamma: Floats) -> Callable[[Chunk], CouplePiece]:
        r = self.design.y - self.design.x @ beta
        blocks = self.couples.blocks
        return lambda chunk: CouplePiece(self.design, self._rows(chunk), blocks[chunk.number], r, gamma)

    def _to_rows(self, per_end: Callable[[Chunk], tuple[Floats, Floats]], width: int) -> Floats:
        """(width, N) the sum at each row of what its couples give to their first and second rows."""

        def work(chunk: Chunk) -> tuple[int, Floats]:
            rows = np.concatenate(self._rows(chunk))
            low = int(rows.min())
            rows -= low
            return low, np.array([np.bincount(rows, values) for values in np.hstack(per_end(chunk))])

        out = np.zeros((width, len(self.design.y)))
        chunks = self.strata.chunks
        # A few at a time, since a chunk of crossed couples reaches all rows.
        for first in range(0, len(chunks), 16):
            for low, part in each(work, chunks[first : first + 16]):
                out[:, low : low + part.shape[1]] += part
        return out

    def weighted_columns(self, gamma: Floats, weight: Callable[[Chunk], Floats]) -> Floats:
        def work(chunk: Chunk) -> tuple[Floats, Floats]:
            root = self._root(chunk, gamma).per_couple(self.couples.blocks[chunk.number])
            weights = weight(chunk)
            a, b = root.unwhiten(*root.whiten(self.design.x.T, *self._rows(chunk)))
            return a * weights, b * weights

        return self._to_rows(work, self.design.x.shape[1]).T

    def row_means(self, per_unit: Callable[[Chunk], Floats]) -> Floats:
        def work(chunk: Chunk) -> tuple[Floats, Floats]:
            weight = self.weight[chunk.units]
            both = np.stack([per_unit(chunk) * weight, weight])
            return both, both

        totals, weights = self._to_rows(work, 2)
        return np.where(coupled_rows(self.design), totals / np.maximum(weights, 1e-300), np.nan)
