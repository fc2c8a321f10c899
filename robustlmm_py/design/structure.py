"""The matrices V_j in Sigma_i = eta (I + sum_j gamma_j V_ij), kept as a few numbers per row."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np

from .._arrays import Bools, Floats, Ints, dots


@cache
def triangle(size: int) -> tuple[Ints, Ints]:
    """Row and column of each entry of a lower triangle, in statsmodels' order."""
    rows, columns = np.tril_indices(size)
    return rows, columns


def symmetric(entries: Floats, size: int) -> Floats:
    """The symmetric matrix whose lower triangle is the start of `entries`."""
    rows, columns = triangle(size)
    matrix = np.zeros((size, size))
    matrix[rows, columns] = matrix[columns, rows] = entries[: len(rows)]
    return matrix


def is_semidefinite(matrix: Floats) -> bool:
    return bool(np.linalg.eigvalsh(matrix)[0] >= -1e-10 * np.abs(matrix).max())


@dataclass(frozen=True)
class Component:
    """Independent effects with one variance: V[a, b] = values[a] . values[b] where the levels agree."""

    levels: Ints  # (N,)
    values: Floats  # (N, m)


@dataclass(frozen=True)
class Structure:
    """All V_j. Parameters come in this order: the block's lower triangle, components, explicit matrices."""

    z: Floats  # (N, q) columns of the unstructured block
    components: tuple[Component, ...]
    matrices: Floats  # (count, p, p), indexed by occasion
    occasions: Ints | None  # (N,)

    @property
    def block_size(self) -> int:
        return int(self.z.shape[1])

    @property
    def n_block(self) -> int:
        return self.block_size * (self.block_size + 1) // 2

    @property
    def n_params(self) -> int:
        return self.n_block + len(self.components) + len(self.matrices)

    @property
    def is_variance(self) -> Bools:
        """Which V_j are positive semi-definite, so that gamma_j is a variance and not a covariance."""
        rows, columns = triangle(self.block_size)
        explicit = [is_semidefinite(matrix) for matrix in self.matrices]
        return np.array([*(rows == columns), *[True] * len(self.components), *explicit], dtype=bool)

    def take(self, rows: Ints) -> Structure:
        return Structure(
            self.z[rows],
            tuple(Component(c.levels[rows], c.values[rows]) for c in self.components),
            self.matrices,
            None if self.occasions is None else self.occasions[rows],
        )

    def followed_by(self, other: Structure) -> Structure:
        components = tuple(
            Component(np.concatenate([a.levels, b.levels]), np.vstack([a.values, b.values]))
            for a, b in zip(self.components, other.components, strict=True)
        )
        both = self.occasions is not None and other.occasions is not None
        occasions = np.concatenate([self.occasions, other.occasions]) if both else None  # type: ignore[list-item]
        return Structure(np.vstack([self.z, other.z]), components, self.matrices, occasions)

    def loadings(self) -> Floats:
        """(N, S): what multiplies each of the effects that a row touches."""
        occasion = np.ones((len(self.z), min(len(self.matrices), 1)))
        return np.hstack([self.z, *(part.values for part in self.components), occasion])

    def entries(self, a: Ints, b: Ints) -> Floats:
        """V_j[a, b] for rows of one group, as (J, len(a))."""
        out = np.empty((self.n_params, len(a)))
        za, zb = self.z.take(a, axis=0).T, self.z.take(b, axis=0).T
        for j, (r, c) in enumerate(zip(*triangle(self.block_size), strict=True)):
            out[j] = za[r] * zb[c] if r == c else za[r] * zb[c] + za[c] * zb[r]
        for j, part in enumerate(self.components, self.n_block):
            out[j] = dots(part.values[a], part.values[b]) * (part.levels[a] == part.levels[b])
        if len(self.matrices) and self.occasions is not None:
            out[-len(self.matrices) :] = self.matrices[:, self.occasions[a], self.occasions[b]]
        return out

    def matrices_of(self, rows: Ints) -> Floats:
        """The V_j for these rows of one group, as (J, p, p)."""
        return self.entries(rows.repeat(len(rows)), np.tile(rows, len(rows))).reshape(-1, len(rows), len(rows))

    def row_variances(self, gamma: Floats) -> Floats:
        """The diagonal of Sigma(1, gamma), as (N,)."""
        total = 1 + dots(self.z @ symmetric(gamma, self.block_size), self.z)
        for j, part in enumerate(self.components, self.n_block):
            total += gamma[j] * dots(part.values, part.values)
        if len(self.matrices):
            total += np.einsum("j,jaa->a", gamma[-len(self.matrices) :], self.matrices)[self.occasions]
        return total
