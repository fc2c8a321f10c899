"""The inverse of any correlation, from its entries alone: one dense matrix for each series."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotri

from ..._arrays import Bools, Floats, Ints, dots, semidefinite_root, stable_order, transposed
from ..._caching import cached_property
from .base import Correlation, Inverse

# From this size on, a matrix is worth a call of LAPACK by itself.
_LARGE = 100


def blocks_of(series: Ints) -> list[Ints]:
    """For each size p of series, the (B, p) rows of the B series of that size."""
    sizes = np.bincount(series)
    order = stable_order(series)
    return [order[sizes[series[order]] == size].reshape(-1, size) for size in np.unique(sizes[sizes > 0])]


def _inverted(matrices: Floats) -> tuple[Floats, float]:
    """The inverses of a stack of positive definite matrices, and the sum of their log determinants."""
    if matrices.shape[1] < _LARGE:
        return np.linalg.inv(matrices), float(np.linalg.slogdet(matrices)[1].sum())
    logdet = 0.0
    inverses = np.empty(matrices.shape)
    for matrix, inverse in zip(matrices, inverses, strict=True):
        root, failed = dpotrf(matrix.T, lower=True)
        if failed:
            raise np.linalg.LinAlgError("the correlation matrix is singular")
        logdet += 2 * float(np.log(np.diag(root)).sum())
        lower = dpotri(root, lower=True, overwrite_c=True)[0]
        np.add(lower, lower.T, out=inverse)
        inverse[np.diag_indices(len(inverse))] /= 2
    return inverses, logdet


class _Block:
    """B series of p rows each. Q is zero in the rows and columns that are not kept."""

    def __init__(self, model: Correlation, rows: Ints, keep: Bools, params: Floats) -> None:
        self.rows = rows
        self.keep = keep[rows]
        self._model = model
        self._params = params
        self.c = model.entries(rows[:, :, None], rows[:, None, :], params)
        if self.keep.all():
            self.q, self.logdet = _inverted(self.c)
        else:
            both = self.keep[:, :, None] & self.keep[:, None, :]
            self.q, self.logdet = _inverted(np.where(both, self.c, np.eye(rows.shape[1])))
            self.q *= both

    @cached_property
    def slopes(self) -> Floats:
        """(J, B, p, p) dC_j."""
        return self._model.derivatives(self.rows[:, :, None], self.rows[:, None, :], self._params)

    @cached_property
    def changes(self) -> Floats:
        """(J, B, p, p) Q dC_j."""
        return self.q @ self.slopes

    def diagonal(self) -> Floats:
        out = np.einsum("bpp->bp", self.q).copy()
        for number in np.flatnonzero(~self.keep.all(axis=1)):
            aside = self.c[number, ~self.keep[number]]
            out[number, ~self.keep[number]] = np.maximum(1 - dots(aside @ self.q[number], aside), 1e-12)
        return out

    def solve(self, columns: Floats) -> Floats:
        solved = self.q @ columns
        if self.keep.all():
            return solved
        return np.where(self.keep[:, :, None], solved, columns - self.c @ solved)


class DenseInverse(Inverse):
    """The model's `entries` and `derivatives` must broadcast their rows."""

    def __init__(self, model: Correlation, blocks: list[Ints], keep: Bools, params: Floats) -> None:
        self._blocks = [_Block(model, rows, keep, params) for rows in blocks]
        self._count = len(keep)
        self._n_params = len(params)
        self.logdet = sum(block.logdet for block in self._blocks)
        self.diagonal = self._by_row((), (), _Block.diagonal)

    def _by_row(self, before: tuple[int, ...], after: tuple[int, ...], work: Callable[[_Block], Floats]) -> Floats:
        """What `work` gives as (*before, B, p, *after) for each block, as (*before, N, *after)."""
        out = np.empty((*before, self._count, *after))
        for block in self._blocks:
            if before:
                out[:, block.rows] = work(block)
            else:
                out[block.rows] = work(block)
        return out

    def solve(self, columns: Floats) -> Floats:
        return self._by_row((), columns.shape[1:], lambda block: block.solve(columns[block.rows]))

    def multiply(self, columns: Floats) -> Floats:
        return self._by_row((), columns.shape[1:], lambda block: block.c @ columns[block.rows])

    def derivative_products(self, columns: Floats) -> Floats:
        return self._by_row((self._n_params,), columns.shape[1:], lambda block: block.slopes @ columns[block.rows])

    def row_traces(self) -> Floats:
        return self._by_row((self._n_params,), (), lambda block: dots(block.slopes, block.q))

    def diagonal_slopes(self) -> Floats:
        return self._by_row((self._n_params,), (), lambda block: -dots(block.changes, block.q))

    def information(self) -> Floats:
        out = np.zeros((self._n_params,) * 2)
        for block in self._blocks:
            out += np.einsum("jbpq,lbpq->jl", block.changes, transposed(block.changes))
        return out

    def entrywise_product(self, columns: Floats) -> Floats:
        return self._by_row((), columns.shape[1:], lambda block: (block.q * block.c) @ columns[block.rows])

    def correlate(self, noise: Floats) -> Floats:
        def work(block: _Block) -> Floats:
            try:
                roots = np.linalg.cholesky(block.c)
            except np.linalg.LinAlgError:
                roots = semidefinite_root(block.c)
            return dots(roots, noise[block.rows][:, None, :])

        return self._by_row((), (), work)
