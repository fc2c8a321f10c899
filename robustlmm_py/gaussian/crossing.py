"""Adds crossed factors to one layer S0, through a dense Schur complement.

S = S0 + Z G Z' for the m effects of all other factors. With K = Z' S0^-1 Z and G = L L', their covariance given the
rows is C = L (I + L'K L)^-1 L'. Then S^-1 = S0^-1 - S0^-1 Z C Z' S0^-1, and |S| = |S0| |I + L'K L|.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve
from scipy.linalg.lapack import dpotrf, dpotri

from .._arrays import Floats, dots, semidefinite_root, slices, stable_order, transposed
from .._caching import cached_property
from .._differences import forward_slopes, semidefinite_steps
from .._threads import each
from .._typing import Foreign
from .factor import SigmaFactor
from .layer import Layer, Projection, changed_diagonal, term_grams, term_products
from .layout import LayerLayout

# Above this share of non-zero entries, dense products are quicker than sparse ones.
_DENSE_SHARE = 0.08
# Numbers in one slice of F C.
_SLICE_ENTRIES = 1 << 20
# The relative step of the finite differences that give the information.
_STEP = 1e-6


def _dense(matrix: Foreign) -> Floats:
    return matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix)


def _block_diagonal(blocks: Floats) -> Foreign:
    steps = np.arange(len(blocks) + 1)
    return sparse.bsr_matrix((np.ascontiguousarray(blocks), steps[:-1], steps)).tocsr()


class CrossProducts:
    """Z' R^-1 Z, and F = Z1' R^-1 Z with the layer's own Z1. They depend on the diagonal R and the rows kept."""

    def __init__(self, projection: Projection) -> None:
        residual = projection.base
        self.layouts = residual.batch.crossed
        self.z = sparse.hstack([layout.z.matrix for layout in self.layouts], format="csr")
        edges = np.cumsum([0, *(layout.z.count * layout.z.width for layout in self.layouts)])
        self.spans = list(map(slice, edges[:-1], edges[1:]))
        self.zz = (self.z.T @ self.z.multiply(residual.masked(residual.diagonal)[:, None]).tocsr()).tocoo()
        self.f = (projection.w_kept.matrix.T @ self.z).tocsr()
        if self.f.nnz > _DENSE_SHARE * self.f.shape[0] * self.f.shape[1]:
            self.f = self.f.toarray()
        self.by_level = stable_order(projection.layout.z.codes)


class Crossing(SigmaFactor):
    has_quick_information = False

    def __init__(
        self, base: Layer, products: CrossProducts, gamma: Floats, at: Callable[[Floats], SigmaFactor]
    ) -> None:
        self.base = base
        self.batch = base.batch
        self.keep = base.keep
        self._products = products
        self.residuals = base.residuals
        self._gamma = gamma
        self._at = at
        self._layouts = products.layouts
        self.n_params = base.n_params + sum(len(layout.params) for layout in self._layouts)
        self._k = -_dense(products.f.T @ (_block_diagonal(base.h) @ products.f))
        self._k[products.zz.row, products.zz.col] += products.zz.data
        self._roots = [semidefinite_root(layout.level_covariances(gamma)) for layout in self._layouts]
        inner = self._by_root(self._by_root(self._k, transpose=True).T, transpose=True)
        inner[np.diag_indices(len(inner))] += 1
        self._cholesky, self._failed = dpotrf(inner.T, lower=True, overwrite_a=True)

    @property
    def logdet(self) -> float:
        return np.inf if self._failed else self.base.logdet + 2 * float(np.log(np.diag(self._cholesky)).sum())

    def _by_root(self, matrix: Floats, transpose: bool = False) -> Floats:
        """L or L' times (m, n)."""
        out = np.empty(matrix.shape)
        for root, span in zip(self._roots, self._products.spans, strict=True):
            width = root.shape[-1]
            if width == 1:
                np.multiply(matrix[span], root.reshape(-1, 1), out=out[span])
            else:
                stack = matrix[span].reshape(-1, width, matrix.shape[1])
                out[span] = ((transposed(root) if transpose else root) @ stack).reshape(-1, matrix.shape[1])
        return out

    @cached_property
    def _c(self) -> Floats:
        # dpotrf left zeros above the diagonal, and dpotri fills the lower triangle alone.
        lower = dpotri(self._cholesky, lower=True)[0]
        inverse = lower + lower.T
        inverse[np.diag_indices(len(inverse))] /= 2
        return self._by_root(self._by_root(inverse).T)

    def _crossed_effects(self, columns: Floats) -> Floats:
        """(m, n) C Z' S0^-1 times the columns."""
        totals = self._by_root(self._products.z.T @ self.masked(self.base.solve(columns)), transpose=True)
        return self._by_root(cho_solve((self._cholesky, True), totals, check_finite=False))

    def solve(self, columns: Floats) -> Floats:
        return self.base.solve(columns - self._products.z @ self._crossed_effects(columns))

    def multiply(self, columns: Floats) -> Floats:
        by_factor = (
            layout.z.spread(layout.level_covariances(self._gamma) @ layout.z.cross(columns)) for layout in self._layouts
        )
        return sum(by_factor, self.base.multiply(columns))

    def derivative_products(self, columns: Floats) -> Floats:
        by_factor = [term_products(layout, columns) for layout in self._layouts]
        return np.concatenate([self.base.derivative_products(columns), *by_factor], axis=1)

    def derivative_grams(self, columns: Floats) -> Floats:
        by_factor = [term_grams(layout, columns) for layout in self._layouts]
        return np.concatenate([self.base.derivative_grams(columns), *by_factor])

    @cached_property
    def _slots(self) -> tuple[Floats, Floats]:
        """(N, S) the columns and values of each row of Z."""
        parts = zip(self._layouts, self._products.spans, strict=True)
        slots = [
            span.start + layout.z.codes[:, None] * layout.z.width + np.arange(layout.z.width) for layout, span in parts
        ]
        return np.hstack(slots), np.hstack([layout.z.columns for layout in self._layouts])

    @cached_property
    def _fcz(self) -> Floats:
        """(N, q1): the rows of F C that belong to each row's level of the layer, times that row of Z."""
        inner = self.base.z
        order = self._products.by_level
        c = self._c
        slots, values = self._slots
        out = np.empty((len(order), inner.width))
        sorted_codes = inner.codes[order]

        def work(levels: slice) -> None:
            rows = order[slice(*np.searchsorted(sorted_codes, [levels.start, levels.stop]))]
            fc = self._products.f[levels.start * inner.width : levels.stop * inner.width] @ c
            touched = fc.reshape(-1, inner.width, len(c))[(inner.codes[rows] - levels.start)[:, None], :, slots[rows]]
            out[rows] = np.einsum("nsq,ns->nq", touched, values[rows])

        each(work, slices(inner.count, max(_SLICE_ENTRIES // (len(c) * inner.width), 1)))
        return out

    @cached_property
    def _fcf(self) -> Floats:
        """(B, q1, q1) the diagonal blocks of F C F'."""
        return self.base.projection.w_kept.cross(self._fcz)

    @cached_property
    def _uncertainty(self) -> Floats:
        """(N,) u' C u, where u is a row of R S0^-1 Z: its row of Z, less z1' H F."""
        slots, values = self._slots
        base = self.base
        of_crossed = np.zeros(len(slots))
        for a in range(slots.shape[1]):
            of_crossed += values[:, a] * dots(self._c[slots[:, a, None], slots], values)
        gain = base.z.spread(base.h)
        return of_crossed + dots(base.z.with_columns(gain).spread(self._fcf) - 2 * self._fcz, gain)

    @cached_property
    def diagonal(self) -> Floats:
        ones = np.ones((len(self._uncertainty), 1))
        return changed_diagonal(self.base, self._uncertainty * self.base.base.solve(ones)[:, 0] ** 2)

    @property
    def effects_logdet(self) -> float:
        return np.inf if self._failed else self.base.effects_logdet + 2 * float(np.log(np.diag(self._cholesky)).sum())

    @property
    def effect_variances(self) -> Floats:
        return self.base.effect_variances + self._uncertainty

    def random_part(self, residuals: Floats) -> Floats:
        of_crossed = self._products.z @ self._crossed_effects(residuals[:, None])[:, 0]
        return of_crossed + self.base.random_part(residuals - of_crossed)

    @property
    def smooth_diagonal(self) -> Floats:
        """Each cell given the rest and the crossed effects too. Those rest on many rows, so they change it little."""
        return self.base.diagonal

    @cached_property
    def diagonal_slopes(self) -> Floats:
        return np.pad(self.base.diagonal_slopes, ((0, 0), (0, self.n_params - self.base.n_params)))

    def diagonal_gradient(self, weights: Floats) -> Floats:
        return np.pad(self.base.diagonal_gradient(weights), (0, self.n_params - self.base.n_params))

    def level_information(self) -> list[tuple[LayerLayout, Floats]]:
        return self._level_information

    @cached_property
    def _level_information(self) -> list[tuple[LayerLayout, Floats]]:
        """Z_l' Sigma^-1 Z_l for each level: its value without the crossed effects, less what those explain."""
        base = self.base
        found = [(base.layout, base.k - base.shrinkage @ self._fcf @ transposed(base.shrinkage))]
        c = self._c
        for layout, span in zip(self._layouts, self._products.spans, strict=True):
            width = layout.z.width
            level_rows = self._k[span]

            def blocks(
                rows: slice, level_rows: Floats = level_rows, width: int = width, first: int = span.start
            ) -> Floats:
                """The diagonal blocks of K - K C K in these rows."""
                k = level_rows[rows].reshape(-1, width, len(c))
                columns = first + np.arange(rows.start, rows.stop).reshape(-1, 1, width)
                return np.take_along_axis(k, columns, 2) - (level_rows[rows] @ c).reshape(k.shape) @ transposed(k)

            found.append((layout, np.concatenate(each(blocks, slices(len(level_rows), 256 * width)))))
        return found

    @cached_property
    def traces(self) -> Floats:
        residual = self.base.base
        scale = self.batch.residual.scale
        of_scale = self.masked(self.diagonal / residual.diagonal) @ scale if scale.shape[1] else np.zeros(0)
        by_term = (np.tensordot(layout.basis, k.sum(axis=0), 2) for layout, k in self._level_information)
        return np.concatenate([of_scale, *by_term])

    def group_traces(self) -> Floats:
        return self.traces[None]

    @cached_property
    def information(self) -> Floats:
        """Minus the derivative of the traces, by finite differences, which costs one factorisation a parameter.

        Each step adds a semi-definite matrix to G. Between the scale's parameters the crossed effects are ignored.
        """
        count = self.base.base.n_params
        steps = np.zeros((self.n_params,) * 2)
        steps[:count, :count] = _STEP * np.eye(count)
        first = count
        for layout, k in self._level_information:
            of_layout = slice(first, first + len(layout.params))
            first = of_layout.stop
            is_variance = np.einsum("jqq->j", layout.basis) > 0
            size = _STEP * layout.z.count * layout.z.width / max(np.einsum("bqq->", k), 1e-300)
            steps[of_layout, of_layout] = semidefinite_steps(np.full(len(is_variance), size), is_variance, ~is_variance)
        position = self.batch.position
        point = self._gamma[np.argsort(position)]
        out = -forward_slopes(lambda moved: self._at(moved[position]).traces, point, self.traces, steps)
        out[:count, :count] = self.base.information[:count, :count]
        return (out + out.T) / 2

    def effects(self, residuals: Floats) -> dict[int, Floats]:
        crossed_effects = self._crossed_effects(residuals[:, None])[:, 0]
        found = self.base.effects(residuals - self._products.z @ crossed_effects)
        for layout, span in zip(self._layouts, self._products.spans, strict=True):
            found |= layout.by_row(crossed_effects[span].reshape(layout.z.count, -1))
        return found
