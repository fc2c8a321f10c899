"""Changes of basis that make columns well conditioned, whatever their units and outliers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from .._arrays import Floats
from ..exceptions import IdentifiabilityError, listing
from .structure import Component, Structure, symmetric, triangle

_RANK_TOLERANCE = 1e-11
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
        rows = np.asfortranarray(matrix[first : first + _ROWS_AT_ONCE] / units)
        rows /= np.maximum(np.abs(rows).max(axis=1) / 20, 1)[:, None]
        root = np.linalg.qr(np.vstack([root, rows]), mode="r")
    lengths = np.linalg.norm(root, axis=0)
    dependent = np.flatnonzero(np.abs(np.diag(root)) <= _RANK_TOLERANCE * lengths)
    if dependent.size:
        raise _dependence(root, lengths, int(dependent[0]), names or [f"column {j}" for j in range(width)])
    root *= np.sign(np.diag(root))[:, None] / np.sqrt(n_rows)
    return solve_triangular(root, np.eye(width), check_finite=False) / units[:, None]


def _dependence(root: Floats, lengths: Floats, column: int, names: Sequence[str]) -> IdentifiabilityError:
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


@dataclass(frozen=True)
class Scaling:
    """From a structure to an equivalent one whose V_j have entries near 1."""

    basis: Floats  # (q, q) from working to the user's effects of the block
    units: Floats  # one for each component's values
    peaks: Floats  # one for each explicit matrix

    @classmethod
    def of(cls, structure: Structure, block_names: Sequence[str] | None = None) -> Scaling:
        basis = orthonormaliser(structure.z, block_names) if structure.block_size else np.zeros((0, 0))
        units = np.array([typical_size(part.values) for part in structure.components])
        return cls(basis, units, np.array([np.abs(matrix).max() or 1.0 for matrix in structure.matrices]))

    def apply(self, structure: Structure) -> Structure:
        z = np.zeros_like(structure.z)
        # Not a matrix product: equal rows must stay equal to the last bit, or strata would split.
        for column, row in zip(structure.z.T, self.basis, strict=True):
            z += column[:, None] * row
        parts = zip(structure.components, self.units, strict=True)
        components = tuple(Component(part.levels, part.values / unit) for part, unit in parts)
        return Structure(z, components, structure.matrices / self.peaks[:, None, None], structure.occasions)

    @cached_property
    def gamma_map(self) -> Floats:
        """(J, J) from working to the user's ratios."""
        size = len(self.basis)
        n_block = size * (size + 1) // 2
        out = np.diag(1 / np.concatenate([np.ones(n_block), self.units**2, self.peaks]))
        for j, unit in enumerate(np.eye(n_block)):
            out[:n_block, j] = (self.basis @ symmetric(unit, size) @ self.basis.T)[triangle(size)]
        return out

    def effect_map(self, widths: Sequence[int], total: int) -> Floats:
        """From working to the user's effects, of which each component has `widths` and varcov the rest."""
        size = len(self.basis)
        out = np.eye(total)
        out[:size, :size] = self.basis
        scaled = np.arange(size, size + sum(widths))
        out[scaled, scaled] = np.repeat(1 / self.units, widths) if len(widths) else 1
        return out
