"""Adds one layer of random effects to a covariance S0 that is block diagonal within the layer's levels.

S = S0 + Z G Z'. With W = S0^-1 Z, A = Z'W and H = G (I + A G)^-1 in each level, S^-1 = S0^-1 - W H W' and
|S| = |S0| |I + A G|. The cost is linear in the rows. G is never inverted, so it may be singular or indefinite.
"""

from __future__ import annotations

import numpy as np

from .._arrays import Floats, dots, invert, products, semidefinite_root, stack_inner, stack_times, times, transposed
from .._caching import cached_property
from .factor import SigmaFactor, totals_by
from .layout import LayerLayout


class Projection:
    """W and A, which do not depend on this layer's own parameters."""

    def __init__(self, base: SigmaFactor, layout: LayerLayout) -> None:
        self.base = base
        self.layout = layout
        self.w = layout.z.with_columns(base.solve(layout.z.columns))
        self.w_kept = self.w.with_columns(base.masked(self.w.columns))
        self.a = self.w_kept.cross(layout.z.columns)

    @cached_property
    def moved(self) -> Floats:
        """(N, J0, q) V_j W for the parameters of S0."""
        return self.base.derivative_products(self.w_kept.columns)

    @cached_property
    def moved_solved(self) -> Floats:
        """(N, J0, q) S0^-1 V_j W, which is minus the derivative of W."""
        flat = self.moved.reshape(len(self.moved), -1)
        return self.base.masked(self.base.solve(flat)).reshape(self.moved.shape)

    @cached_property
    def a_falls(self) -> Floats:
        """(B, J0, q, q) D_j = W' V_j W, which is minus the derivative of A."""
        return self.w_kept.cross(self.moved).swapaxes(1, 2)


class Layer(SigmaFactor):
    def __init__(self, projection: Projection, gamma: Floats) -> None:
        self.projection = projection
        self.base = projection.base
        self.layout = projection.layout
        self.batch = self.base.batch
        self.keep = self.base.keep
        self.z = self.layout.z
        self.residuals = self.base.residuals
        self.g = self.layout.level_covariances(gamma)
        self.shrinkage, self.level_logdets = invert(self._times_g(projection.a) + np.eye(self.z.width))
        self._n_base = self.base.n_params
        self.n_params = self._n_base + len(self.layout.params)

    @property
    def logdet(self) -> float:
        return self.base.logdet + float(self.level_logdets.sum())

    def _times_g(self, stack: Floats) -> Floats:
        return stack_times(stack, self.g) if self.g.ndim == 2 else products(stack, self.g)

    @cached_property
    def h(self) -> Floats:
        """(B, q, q) the covariance of a level's effects given its rows. Being symmetric, it is shrinkage' G."""
        return self._times_g(transposed(self.shrinkage))

    @cached_property
    def k(self) -> Floats:
        """(B, q, q) Z' S^-1 Z."""
        return products(self.shrinkage, self.projection.a)

    def solve(self, columns: Floats) -> Floats:
        return self.base.solve(columns) - self.projection.w.spread(
            products(self.h, self.projection.w_kept.cross(columns))
        )

    def multiply(self, columns: Floats) -> Floats:
        return self.base.multiply(columns) + self.z.spread(self.g @ self.z.cross(columns))

    def derivative_products(self, columns: Floats) -> Floats:
        if not self.layout.params.size:
            return self.base.derivative_products(columns)
        of_layer = term_products(self.layout, columns)
        return np.concatenate([self.base.derivative_products(columns), of_layer], axis=1) if self._n_base else of_layer

    def derivative_grams(self, columns: Floats) -> Floats:
        return np.concatenate([self.base.derivative_grams(columns), term_grams(self.layout, columns)])

    @property
    def _gain(self) -> Floats:
        """(N, q) W H."""
        return self.projection.w.spread(self.h)

    @cached_property
    def diagonal(self) -> Floats:
        return changed_diagonal(self.base, dots(self._gain, self.projection.w.columns))

    @property
    def residual_shares(self) -> Floats:
        if self.residuals.correlation is None:
            return super().residual_shares
        through_residuals = self.residuals.multiply(self.projection.w_kept.columns)
        return self.base.residual_shares - self.masked(dots(self._gain, through_residuals))

    @property
    def diagonal_slopes(self) -> Floats:
        solved = self.projection.w.spread(transposed(self.shrinkage))
        of_layer = np.empty((len(solved), len(self.layout.basis)))
        for j, g in enumerate(self.layout.basis):
            of_layer[:, j] = -dots(solved @ g, solved)
        if not self._n_base:
            return of_layer
        gain = self._gain
        falls = self.projection.a_falls.swapaxes(1, 2)
        through_h = self.z.with_columns(gain).spread(falls)
        change = np.einsum("njq,nq->nj", 2 * self.projection.moved_solved - through_h, gain)
        return np.hstack([self.base.diagonal_slopes + change, of_layer])

    def diagonal_gradient(self, weights: Floats) -> Floats:
        """The terms of `diagonal_slopes`, each summed over the rows before the parameters are told apart."""
        projection = self.projection
        solved = np.ascontiguousarray(projection.w_kept.spread(transposed(self.shrinkage)).T)
        moments = np.dot(solved * weights, solved.T)
        of_layer = -self.layout.basis.reshape(-1, moments.size) @ moments.ravel()
        if not self._n_base:
            return of_layer
        gain = self._gain
        weighted = gain * weights[:, None]
        through_w = np.einsum("njq,nq->j", projection.moved, self.base.masked(self.base.solve(weighted)))
        through_h = np.einsum("bjqr,bqr->j", projection.a_falls, self.z.with_columns(gain).cross(weighted))
        return np.concatenate([self.base.diagonal_gradient(weights) + 2 * through_w - through_h, of_layer])

    @cached_property
    def level_traces(self) -> Floats:
        """(B, J) what this layer adds to the traces."""
        of_layer = self.k.reshape(len(self.k), -1) @ self.layout.basis.reshape(-1, self.z.width**2).T
        if not self._n_base:
            return of_layer
        return np.hstack([-np.einsum("bqr,bjqr->bj", self.h, self.projection.a_falls), of_layer])

    @cached_property
    def traces(self) -> Floats:
        out = np.ones(self.z.count) @ self.level_traces
        out[: self._n_base] += self.base.traces
        return out

    def group_traces(self) -> Floats:
        out = totals_by(self.z.parents(self.batch.group), self.batch.n_groups, self.level_traces)
        out[:, : self._n_base] += self.base.group_traces()
        return out

    @cached_property
    def information(self) -> Floats:
        """For j and l of S0: I0 - 2 trace(H W' V_j S0^-1 V_l W) + trace(H D_j H D_l)."""
        basis = self.layout.basis
        projection = self.projection
        of_layer = paired_traces(self.k, self.k, basis)
        if not self._n_base:
            return of_layer
        moved_h = projection.moved @ self.h[self.z.codes]
        middle = np.tensordot(moved_h, projection.moved_solved, ([0, 2], [0, 2]))
        h_falls = self.h[:, None] @ projection.a_falls
        earlier = self.base.information - middle - middle.T + np.tensordot(h_falls, h_falls, ([0, 2, 3], [0, 3, 2]))
        k_falls = (self.shrinkage[:, None] @ projection.a_falls @ transposed(self.shrinkage)[:, None]).sum(axis=0)
        cross = np.tensordot(k_falls, basis, ([1, 2], [1, 2]))
        return np.block([[earlier, cross], [cross.T, of_layer]])

    def level_effects(self, residuals: Floats) -> Floats:
        """(B, q) G Z' S^-1 r."""
        return times(self.h, self.projection.w_kept.cross(residuals))

    def effects(self, residuals: Floats) -> dict[int, Floats]:
        by_level = self.level_effects(residuals)
        return self.base.effects(residuals - self.z.spread(by_level)) | self.layout.by_row(by_level)

    @property
    def effects_logdet(self) -> float:
        return self.base.effects_logdet + float(self.level_logdets.sum())

    @cached_property
    def effect_variances(self) -> Floats:  # type: ignore[override]
        """R W is the part of Z that the earlier effects do not take up."""
        added = dots(self._gain, self.projection.w.columns) / self.residuals.diagonal**2
        return self.base.effect_variances + added

    def random_part(self, residuals: Floats) -> Floats:
        of_layer = self.z.spread(self.level_effects(residuals))
        return of_layer if self.base is self.residuals else of_layer + self.base.random_part(residuals - of_layer)

    def level_information(self) -> list[tuple[LayerLayout, Floats]]:
        found = []
        for layout, k in self.base.level_information():
            t = layout.z.cross(self.projection.w_kept.columns)
            found.append((layout, k - t @ self.h[layout.z.parents(self.z.codes)] @ transposed(t)))
        return [*found, (self.layout, self.k)]

    def is_positive_definite(self) -> bool:
        """With R R' = A, the eigenvalues of I + R' G R are those of S0^-1 S that can differ from 1."""
        if not self.base.is_positive_definite():
            return False
        if np.linalg.eigvalsh(self.g).min() >= 0:
            return True
        root = semidefinite_root(self.projection.a)
        return bool(np.linalg.eigvalsh(transposed(root) @ self.g @ root).min() > -1 + 1e-8)


def changed_diagonal(base: SigmaFactor, uncertainty: Floats) -> Floats:
    """Further effects lower the precision of a row kept, and raise the variance of any other."""
    change = -uncertainty if base.keep is None else np.where(base.keep, -uncertainty, uncertainty)
    return np.maximum(base.diagonal + change, 1e-15 * base.diagonal)


def term_products(layout: LayerLayout, columns: Floats) -> Floats:
    """(N, J, m): Z G_j Z' times the columns."""
    moved = np.tensordot(layout.z.cross(columns), layout.basis, (1, 2))
    return layout.z.spread(moved.transpose(0, 3, 2, 1))


def term_grams(layout: LayerLayout, columns: Floats) -> Floats:
    """(J, m, m): T' G_j T, summed over the levels' totals T = Z' U."""
    totals = np.ascontiguousarray(layout.z.cross(columns).swapaxes(0, 1))
    out = np.empty((len(layout.basis), columns.shape[1], columns.shape[1]))
    for j, g in enumerate(layout.basis):
        out[j] = stack_inner(totals, (g @ totals.reshape(len(g), -1)).reshape(totals.shape))
    return out


def paired_traces(left: Floats, right: Floats, basis: Floats) -> Floats:
    """(J, J): the sum over two (B, q, q) stacks of trace(left G_j right G_l). Small blocks may have a leading axis."""
    count, size = basis.shape[:2]
    if size <= min(2 * count, 12):
        # All products of an entry of one with an entry of the other, summed over the stack in one step.
        leading = left.shape[:-3]
        moments = transposed(left.reshape(*leading, -1, size**2)) @ right.reshape(*leading, -1, size**2)
        flat = basis.reshape(count, -1)
        return flat @ transposed(moments.reshape(*leading, size, -1)).reshape(*leading, size**2, -1) @ flat.T
    return np.tensordot(np.tensordot(left, basis, (2, 1)), np.tensordot(right, basis, (2, 1)), ([0, 1, 3], [0, 3, 1]))
