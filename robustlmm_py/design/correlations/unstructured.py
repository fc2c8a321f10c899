"""A free covariance U over the occasions. eta is the variance of the first, so U starts with a 1."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..._arrays import Floats, symmetric, symmetric_units, triangle
from .base import Kind, Needs
from .occasions import FLOOR, OverOccasions


@dataclass(frozen=True)
class Unstructured(OverOccasions):
    """The parameters are U's lower triangle, without its first entry unless that is free."""

    first_is_free: bool = False  # where another level of correlation_by holds eta

    name: ClassVar[str] = "unstructured"
    needs: ClassVar[Needs] = "occasions"
    simpler: ClassVar[str] = "'toeplitz', 'ar1' or 'exchangeable', with scale_formula for unequal variances"
    is_linear: ClassVar[bool] = True

    @classmethod
    def count_params(cls, n_occasions: int) -> int:
        return n_occasions * (n_occasions + 1) // 2 - 1

    @property
    def _free(self) -> slice:
        """The entries of the lower triangle that are parameters."""
        return slice(0 if self.first_is_free else 1, None)

    def names(self, occasions: Sequence[str]) -> tuple[str, ...]:
        pairs = list(zip(*triangle(self.n_occasions), strict=True))[self._free]
        return tuple(f"{occasions[i]} Var" if i == j else f"{occasions[j]} x {occasions[i]} Cov" for i, j in pairs)

    @property
    def kinds(self) -> list[Kind]:
        return ["variance" if is_variance else "covariance" for is_variance in self.start]

    @property
    def start(self) -> Floats:
        return np.equal(*triangle(self.n_occasions))[self._free].astype(float)

    def matrix(self, params: Floats) -> Floats:
        return symmetric(params if self.first_is_free else np.append(1, params), self.n_occasions)

    def matrix_derivatives(self, params: Floats) -> Floats:
        return symmetric_units(self.n_occasions)[self._free]

    def project(self, params: Floats, margin: float) -> Floats:
        """Raise the eigenvalues of the correlation matrix to the margin."""
        if not margin and self.admits(params):
            return params
        matrix = self.matrix(params)
        deviations = np.sqrt(np.maximum(np.diag(matrix), 1e-3))
        values, vectors = np.linalg.eigh(matrix / deviations / deviations[:, None])
        vectors = vectors * deviations[:, None]
        matrix = vectors * np.maximum(values, max(margin, 1e-3)) @ vectors.T
        if not self.first_is_free:
            matrix /= matrix[0, 0]
        return matrix[triangle(self.n_occasions)][self._free]

    def coordinates(self, params: Floats) -> tuple[Floats, Floats]:
        """With U = floor + L L', coordinate (i, j) adds a column of scaled occasions to column j of L.

        No step leaves the positive definite matrices, and a singular U is an ordinary point.
        """
        size = self.n_occasions
        matrix = self.matrix(params)
        root = np.zeros((size, size))
        rest = matrix - FLOOR * np.eye(size)
        for column in range(size):
            if rest[column, column] > 1e-13 * matrix[column, column]:
                root[column:, column] = rest[column:, column] / np.sqrt(rest[column, column])
                rest = rest - np.outer(root[:, column], root[:, column])
        i, j = (index[self._free] for index in triangle(size))
        moved = np.diag(np.sqrt(np.diag(matrix)))[:, i]
        jacobian = moved[i] * root[j][:, j] + moved[j] * root[i][:, j]
        second = moved[i][:, :, None] * moved[j][:, None, :]
        return jacobian, (second + second.swapaxes(1, 2)) * (j[:, None] == j)
