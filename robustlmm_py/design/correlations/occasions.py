"""All that a structure over a few occasions needs, given its matrix and the derivatives of that."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..._arrays import Bools, Floats, Ints, content_ranks, dots, slices, transposed
from ..limits import check_occasions
from .base import Correlation, Inverse, Needs, second_derivatives

# The matrix keeps its eigenvalues above this, so that it can always be inverted.
FLOOR = 1e-7
# With a smaller eigenvalue of the correlations, some occasion is all but a function of the others.
_NEARLY_SINGULAR = 1e-5
# Occasions whose presence fits one integer.
_BITS = 48
# Numbers in the largest array of one step.
_ENTRIES = 4_000_000


@dataclass(frozen=True)
class OverOccasions(Correlation):
    """`times` holds each row's occasion, counted from zero."""

    n_occasions: int

    needs: ClassVar[Needs] = "ordered occasions"

    @abstractmethod
    def matrix(self, params: Floats) -> Floats:
        """(p, p) C for a series that has every occasion."""

    @abstractmethod
    def matrix_derivatives(self, params: Floats) -> Floats:
        """(J, p, p)"""

    def variance_of_sums(self, params: Floats) -> float:
        matrix = self.matrix(params)
        return min(float(matrix.sum() / matrix.trace()), 1.0)

    @classmethod
    def count_params(cls, n_occasions: int) -> int:
        """J, known before anything of that size is built."""
        return n_occasions - 1

    @classmethod
    def on(cls, series: Ints, groups: Ints, times: Floats) -> Correlation:
        count = int(times.max()) + 1
        check_occasions(cls.name, count, cls.count_params(count))
        return cls(series, times, count)

    def _least_eigenvalue(self, params: Floats) -> float:
        return float(np.linalg.eigvalsh(self.matrix(params))[0])

    def admits(self, params: Floats) -> bool:
        return bool(np.isfinite(params).all() and self._least_eigenvalue(params) > FLOOR / 2)

    def project(self, params: Floats, margin: float) -> Floats:
        """Move towards the start until no eigenvalue is below the margin."""
        for _ in range(100):
            if self._least_eigenvalue(params) > max(margin, FLOOR / 2):
                break
            params = params + (self.start - params) / 10
        return params

    def is_degenerate(self, params: Floats) -> bool:
        matrix = self.matrix(params)
        deviations = np.sqrt(np.diag(matrix))
        return bool(np.linalg.eigvalsh(matrix / deviations / deviations[:, None])[0] < _NEARLY_SINGULAR)

    def entries(self, a: Ints, b: Ints, params: Floats) -> Floats:
        same_series = self.series[a] == self.series[b]
        return np.where(same_series, self.matrix(params)[self.times[a], self.times[b]], 0.0)

    def derivatives(self, a: Ints, b: Ints, params: Floats) -> Floats:
        same_series = self.series[a] == self.series[b]
        return np.where(same_series, self.matrix_derivatives(params)[:, self.times[a], self.times[b]], 0.0)

    def curvature(self, a: Ints, b: Ints, params: Floats, weight: Floats) -> Floats:
        if self.is_linear:
            return np.zeros((len(params),) * 2)
        cells = self.times[a] * self.n_occasions + self.times[b]
        same_series = self.series[a] == self.series[b]
        totals = np.bincount(cells, np.where(same_series, weight, 0.0), self.n_occasions**2)
        return second_derivatives(lambda moved: self.matrix_derivatives(moved).reshape(len(moved), -1) @ totals, params)

    def inverse(self, series: Ints, keep: Bools, params: Floats) -> Inverse:
        return _Patterns(self.matrix(params), self.matrix_derivatives(params), series, self.times, keep)


class _Patterns(Inverse):
    """Series are laid out as a table by occasion, and C is inverted once for each pattern of occasions kept."""

    def __init__(self, matrix: Floats, slopes: Floats, series: Ints, occasions: Ints, keep: Bools) -> None:
        self._matrix = matrix
        self._series = series
        self._occasions = occasions
        self._keep = keep
        self._slopes = slopes
        size = len(matrix)
        seen = np.zeros((series.max() + 1, size), dtype=bool)
        seen[series[keep], occasions[keep]] = True
        words = (seen[:, part] @ 2 ** np.arange(part.stop - part.start) for part in slices(size, _BITS))
        self._pattern = content_ranks(words, len(seen))
        patterns = np.empty((self._pattern.max() + 1, size), dtype=bool)
        patterns[self._pattern] = seen
        both = patterns[:, :, None] & patterns[:, None, :]
        padded = np.where(both, matrix, np.eye(size))
        self._counts = np.bincount(self._pattern)
        self._inverses = np.linalg.inv(padded) * both
        self.logdet = float(np.linalg.slogdet(padded)[1] @ self._counts)
        unexplained = np.diag(matrix) - dots(matrix @ self._inverses, matrix)
        self.diagonal = np.where(keep, self._by_row(np.einsum("paa->pa", self._inverses)), self._by_row(unexplained))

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
        count, size = self._slopes.shape[:2]
        by_occasion = self._table(columns).swapaxes(0, 1)
        products = (self._slopes.reshape(-1, size) @ by_occasion.reshape(size, -1)).reshape(count, -1, columns.shape[1])
        return products.take(self._occasions * len(self._pattern) + self._series, axis=1)

    def derivative_grams(self, columns: Floats) -> Floats:
        """The sum over pairs of occasions of dC_j[a, b] U_a' U_b, where U_a holds the series' rows at occasion a."""
        table = self._table(columns)
        out = np.zeros((len(self._slopes), columns.shape[1] ** 2))
        for occasion in range(len(self._matrix)):
            products = table[:, occasion].T @ table.swapaxes(0, 1)
            out += self._slopes[:, occasion] @ products.reshape(len(products), -1)
        return out.reshape(-1, columns.shape[1], columns.shape[1])

    def row_traces(self) -> Floats:
        return self._by_row(np.einsum("jab,pab->jpa", self._slopes, self._inverses, optimize=True))

    def diagonal_slopes(self) -> Floats:
        slopes = [-dots(self._inverses @ slope, self._inverses) for slope in self._slopes]
        return self._by_row(np.array(slopes))

    def information(self) -> Floats:
        count = len(self._slopes)
        out = np.zeros((count, count))
        for part in slices(len(self._counts), 1 + _ENTRIES // self._slopes.size):
            moved = self._inverses[part] @ self._slopes[:, None]
            weighted = moved * self._counts[part, None, None]
            out += weighted.reshape(count, -1) @ transposed(moved).reshape(count, -1).T
        return out

    def entrywise_product(self, columns: Floats) -> Floats:
        product = (self._inverses * self._matrix)[self._pattern] @ self._table(columns, self._keep)
        return product[self._series, self._occasions]

    def correlate(self, noise: Floats) -> Floats:
        """Each series gets the root of its own occasions' covariance. All rows must be kept."""
        seen = np.einsum("paa->pa", self._inverses) > 0
        roots = np.linalg.cholesky(np.where(seen[:, :, None] & seen[:, None, :], self._matrix, np.eye(seen.shape[1])))
        return (roots[self._pattern] @ self._table(noise[:, None]))[self._series, self._occasions, 0]
