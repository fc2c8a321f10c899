"""The columns of a formula for a family's dispersion, or for its zeros."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Floats, Ints


@dataclass(frozen=True)
class Regressors:
    """A family's shape holds an intercept and a slope for each of the `columns`, which are centred and orthonormal."""

    columns: Floats  # (N, m)
    to_user: Floats  # (1 + m, 1 + m) from those to the coefficients of the formula's own columns
    origin: Floats  # (1 + m,) what is taken from these first
    names: tuple[str, ...]

    def take(self, rows: Ints | slice) -> Regressors:
        return replace(self, columns=self.columns[rows])

    def on_rows(self, matrix: Floats | None, count: int) -> Regressors:
        """For other values of the formula's columns. Without any, all rows are at the fitted rows' centre."""
        if matrix is None:
            return replace(self, columns=np.zeros((count, self.columns.shape[1])))
        return replace(self, columns=(matrix - self.origin) @ self.to_user[:, 1:])
