"""Changes of basis that make columns well conditioned, whatever their units and outliers."""

from __future__ import annotations

from collections.abc import Sequence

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

    Dependent columns raise an error that names them.
    """
    basis, aliases = independent_basis(matrix)
    if aliases.size:
        raise _dependence(aliases[:, 0], names or [f"column {j}" for j in range(matrix.shape[1])])
    return basis


def independent_basis(matrix: Floats) -> tuple[Floats, Floats]:
    """The same B for the r columns that do not depend on earlier ones, as (k, r) with zero rows for the others.

    Also (k, k - r) aliases: for each other column, the vector with a last entry of 1 that `matrix` takes to zero.
    """
    n_rows, width = matrix.shape
    units = np.array([typical_size(column) for column in matrix.T])
    root = _triangular_root(matrix, units)
    lengths = np.linalg.norm(root, axis=0)
    kept = np.arange(width)
    aliases = []
    while (dependent := np.flatnonzero(np.abs(np.diag(root)) <= _RANK_TOLERANCE * lengths[kept])).size:
        place = int(dependent[0])
        column = kept[place]
        alias = np.zeros(width)
        if place and lengths[column]:
            shares = solve_triangular(root[:place, :place], root[:place, place])
            alias[kept[:place]] = -shares * (np.abs(shares) * lengths[kept[:place]] > _RANK_TOLERANCE * lengths[column])
        alias[column] = 1
        aliases.append(alias * units[column] / units)
        kept = np.delete(kept, place)
        if not kept.size:
            raise IdentifiabilityError("Every column of a part of the model is zero in the rows used. Remove it.")
        root = np.linalg.qr(np.delete(root, place, axis=1))[1]
    root *= np.sign(np.diag(root))[:, None] / np.sqrt(n_rows)
    basis = np.zeros((width, len(kept)))
    basis[kept] = solve_triangular(root, np.eye(len(kept)), check_finite=False) / units[kept, None]
    return basis, np.reshape(aliases, (-1, width)).T


def _triangular_root(matrix: Floats, units: Floats) -> Floats:
    """R of the QR decomposition of the columns over their units.

    Far rows are pulled in first, so one wild predictor value cannot flatten all the others.
    """
    n_rows, width = matrix.shape
    root: Floats = np.zeros((width, width))
    for first in range(0, n_rows, _ROWS_AT_ONCE):
        stacked = np.empty((width + min(_ROWS_AT_ONCE, n_rows - first), width), order="F")
        stacked[:width] = root
        rows = np.divide(matrix[first : first + _ROWS_AT_ONCE], units, out=stacked[width:])
        if max(rows.max(), -rows.min()) > _FAR:
            rows /= np.maximum(np.abs(rows).max(axis=1) / _FAR, 1)[:, None]
        root = np.triu(dgeqrf(stacked, overwrite_a=True)[0][:width])
    return root


def _dependence(alias: Floats, names: Sequence[str]) -> IdentifiabilityError:
    """The error for a dependent column, with the earlier columns that make it up."""
    *others, column = (names[int(j)] for j in np.flatnonzero(alias))
    if not others:
        return IdentifiabilityError(
            f"The column {column!r} is zero in every row used, as happens with an empty "
            "interaction cell. Merge levels, or remove the term."
        )
    return IdentifiabilityError(
        f"The column {column!r} is collinear with {listing(others)}. Remove one of these terms, "
        "or merge levels if an interaction cell is empty."
    )
