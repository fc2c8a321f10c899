"""A free covariance U over the occasions. eta is the variance of the first, so U starts with a 1."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ..._arrays import Bools, Floats, Ints, content_ranks, dots, symmetric, symmetric_units, triangle
from .base import Correlation, Inverse

# U stays above this multiple of the identity, so that it can always be inverted.
_FLOOR = 1e-7


@dataclass(frozen=True)
class Unstructured(Correlation):
    """`times` holds each row's occasion. The parameters are U's lower triangle, without its first entry."""

    n_occasions: int

    name: ClassVar[str] = "unstructured"
    is_linear: ClassVar[bool] = True

    @classmethod
    def on(cls, series: Ints, groups: Ints, occasions: Ints, positions: Floats) -> Correlation:
        return cls(series, occasions, len(positions))

    def names(self, occasions: Sequence[Any]) -> tuple[str, ...]:
        pairs = list(zip(*triangle(self.n_occasions), strict=True))[1:]
        return tuple(f"{occasions[i]} Var" if i == j else f"{occasions[j]} x {occasions[i]} Cov" for i, j in pairs)

    @property
    def is_variance(self) -> Bools:
        return np.equal(*triangle(self.n_occasions))[1:]

    @property
    def start(self) -> Floats:
        return self.is_variance.astype(float)

    def matrix(self, params: Floats) -> Floats:
        return symmetric(np.append(1, params), self.n_occasions)

    def admits(self, params: Floats) -> bool:
        return bool(np.isfinite(params).all() and np.linalg.eigvalsh(self.matrix(params))[0] > _FLOOR / 2)

    def project(self, params: Floats, margin: float) -> Floats:
        """Raise the eigenvalues of the correlation matrix to the margin."""
        if not margin and self.admits(params):
            return params
        matrix = self.matrix(params)
        deviations = np.sqrt(np.maximum(np.diag(matrix), 1e-3))
        values, vectors = np.linalg.eigh(matrix / deviations / deviations[:, None])
        vectors = vectors * deviations[:, None]
        matrix = vectors * np.maximum(values, max(margin, 1e-3)) @ vectors.T
        return (matrix / matrix[0, 0])[triangle(self.n_occasions)][1:]

    def coordinates(self, params: Floats) -> tuple[Floats, Floats]:
        """With U = floor + L L', coordinate (i, j) adds a column of scaled occasions to column j of L.

        No step leaves the positive definite matrices, and a singular U is an ordinary point.
        """
        size, matrix = self.n_occasions, self.matrix(params)
        root, rest = np.zeros((size, size)), matrix - _FLOOR * np.eye(size)
        for column in range(size):
            if rest[column, column] > 1e-13 * matrix[column, column]:
                root[column:, column] = rest[column:, column] / np.sqrt(rest[column, column])
                rest = rest - np.outer(root[:, column], root[:, column])
        i, j = (index[1:] for index in triangle(size))
        moved = np.diag(np.sqrt(np.diag(matrix)))[:, i]
        jacobian = moved[i] * root[j][:, j] + moved[j] * root[i][:, j]
        second = moved[i][:, :, None] * moved[j][:, None, :]
        return jacobian, (second + second.swapaxes(1, 2)) * (j[:, None] == j)

    def entries(self, a: Ints, b: Ints, params: Floats) -> Floats:
        return self.matrix(params)[self.times[a], self.times[b]] * (self.series[a] == self.series[b])

    def derivatives(self, a: Ints, b: Ints, params: Floats) -> Floats:
        units = symmetric_units(self.n_occasions)[1:]
        return units[:, self.times[a], self.times[b]] * (self.series[a] == self.series[b])

    def inverse(self, series: Ints, keep: Bools, params: Floats) -> Inverse:
        return _Patterns(self.matrix(params), series, self.times, keep)


class _Patterns(Inverse):
    """Series are laid out as a table by occasion, and U is inverted once for each pattern of occasions kept."""

    def __init__(self, matrix: Floats, series: Ints, occasions: Ints, keep: Bools) -> None:
        self._matrix, self._series, self._occasions, self._keep = matrix, series, occasions, keep
        self._units, size = symmetric_units(len(matrix))[1:], len(matrix)
        seen = np.zeros((series.max() + 1, size), dtype=bool)
        seen[series[keep], occasions[keep]] = True
        self._pattern = content_ranks([seen @ 2 ** np.arange(size)], len(seen))
        patterns = np.empty((self._pattern.max() + 1, size), dtype=bool)
        patterns[self._pattern] = seen
        both = patterns[:, :, None] & patterns[:, None, :]
        padded, self._counts = np.where(both, matrix, np.eye(size)), np.bincount(self._pattern)
        self._inverses = np.linalg.inv(padded) * both
        self.logdet = float(np.linalg.slogdet(padded)[1] @ self._counts)
        unexplained = np.diag(matrix) - dots(matrix @ self._inverses, matrix)
        self.diagonal = self._by_row(np.where(patterns, np.einsum("paa->pa", self._inverses), unexplained))

    def _by_row(self, per_pattern: Floats) -> Floats:
        return per_pattern[..., self._pattern[self._series], self._occasions]

    def _table(self, columns: Floats, rows: Bools | slice = slice(None)) -> Floats:
        table = np.zeros((len(self._pattern), len(self._matrix), columns.shape[1]))
        table[self._series[rows], self._occasions[rows]] = columns[rows]
        return table

    def solve(self, columns: Floats) -> Floats:
        solved = self._inverses[self._pattern] @ self._table(columns, self._keep)
        out = solved[self._series, self._occasions]
        if not self._keep.all():
            aside = ~self._keep
            out[aside] = columns[aside] - (self._matrix @ solved)[self._series[aside], self._occasions[aside]]
        return out

    def multiply(self, columns: Floats) -> Floats:
        return (self._matrix @ self._table(columns))[self._series, self._occasions]

    def derivative_products(self, columns: Floats) -> Floats:
        table, out = self._table(columns), np.zeros((len(self._units), *columns.shape))
        # Entry (i, j) of U joins the rows at occasion i to those at j, and no others.
        parameter = symmetric(np.arange(len(self._units) + 1) - 1, len(self._matrix)).astype(int)
        for other in range(len(self._matrix)):
            own = parameter[self._occasions, other]
            rows = np.flatnonzero(own >= 0)
            out[own[rows], rows] = table[self._series[rows], other]
        return out

    def row_traces(self) -> Floats:
        return self._by_row(np.einsum("jab,pab->jpa", self._units, self._inverses))

    def diagonal_slopes(self) -> Floats:
        i, j = (index[1:] for index in triangle(len(self._matrix)))
        products = self._inverses[:, i] * self._inverses[:, j] * np.where(i == j, -1, -2)[:, None]
        return self._by_row(products.swapaxes(0, 1))

    def information(self) -> Floats:
        size, flat = len(self._matrix), self._inverses.reshape(len(self._counts), -1)
        products = ((flat.T * self._counts) @ flat).reshape((size,) * 4).swapaxes(1, 2).reshape(size**2, -1)
        units = self._units.reshape(len(self._units), -1)
        return units @ products @ units.T

    def entrywise_product(self, columns: Floats) -> Floats:
        product = (self._inverses * self._matrix)[self._pattern] @ self._table(columns, self._keep)
        return product[self._series, self._occasions]

    def correlate(self, noise: Floats) -> Floats:
        """Each series gets the root of its own occasions' covariance. All rows must be kept."""
        seen = np.einsum("paa->pa", self._inverses) > 0
        roots = np.linalg.cholesky(np.where(seen[:, :, None] & seen[:, None, :], self._matrix, np.eye(seen.shape[1])))
        return (roots[self._pattern] @ self._table(noise[:, None]))[self._series, self._occasions, 0]
