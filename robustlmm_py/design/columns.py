"""Changes of basis that make columns well conditioned, whatever their units and outliers."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dgeqrf

from .._arrays import Floats
from ..exceptions import IdentifiabilityError, listing

# A column is dependent if the others leave less than this share of its length.
_RANK_TOLERANCE = 1e-11
# A row further out than this many typical sizes is pulled in to that distance.
_FAR = 20
_ROWS_AT_ONCE = 8192


def typical_size(values: Floats) -> float:
    """The median magnitude of the non-zero values, or 1 if there is none."""
    sizes = values[values != 0]
    sizes = np.abs(sizes[:: len(sizes) // 20_000 + 1])
    if not sizes.size:
        return 1.0
    return float(np.partition(sizes, sizes.size // 2)[sizes.size // 2])


def orthonormaliser(matrix: Floats, names: Sequence[str] | None = None) -> Floats:
    """Upper triangular B such that `matrix @ B` has near-orthogonal columns of mean square 1.

    Far rows are pulled in first, so one wild predictor value cannot flatten all the others.
    Dependent columns raise an error that names them.
    """
    n_rows, width = matrix.shape
    units = np.array([typical_size(column) for column in matrix.T])
    root: Any = np.zeros((width, width))
    for first in range(0, n_rows, _ROWS_AT_ONCE):
        stacked = np.empty((width + min(_ROWS_AT_ONCE, n_rows - first), width), order="F")
        stacked[:width], rows = root, np.divide(matrix[first : first + _ROWS_AT_ONCE], units, out=stacked[width:])
        if max(rows.max(), -rows.min()) > _FAR:
            rows /= np.maximum(np.abs(rows).max(axis=1) / _FAR, 1)[:, None]
        root = np.triu(dgeqrf(stacked, overwrite_a=True)[0][:width])
    lengths = np.linalg.norm(root, axis=0)
    dependent = np.flatnonzero(np.abs(np.diag(root)) <= _RANK_TOLERANCE * lengths)
    if dependent.size:
        raise _dependence(root, lengths, int(dependent[0]), names or [f"column {j}" for j in range(width)])
    root *= np.sign(np.diag(root))[:, None] / np.sqrt(n_rows)
    return solve_triangular(root, np.eye(width), check_finite=False) / units[:, None]


def _dependence(root: Floats, lengths: Floats, column: int, names: Sequence[str]) -> IdentifiabilityError:
    """The error for a dependent column, with the earlier columns that make it up."""
    if lengths[column] == 0:
        return IdentifiabilityError(
            f"The column {names[column]!r} is zero in every row used, as happens with an empty "
            "interaction cell. Merge levels, or remove the term."
        )
    shares = solve_triangular(root[:column, :column], root[:column, column]) * lengths[:column]
    others = [names[int(j)] for j in np.flatnonzero(np.abs(shares) > 1e-7 * lengths[column])]
    return IdentifiabilityError(
        f"The column {names[column]!r} is collinear with {listing(others)}. Remove one of these terms, "
        "or merge levels if an interaction cell is empty."
    )
