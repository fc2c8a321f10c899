"""Gaussian algebra of whole groups at a cost linear in their rows.

With A = Z'Z and H = G (I + A G)^-1, Sigma^-1 = I - Z H Z' and |Sigma| = |I + A G|. G is never inverted,
so it may be singular or indefinite.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._arrays import Bools, Floats, dots, invert, times, transposed
from ..design.batches import Batch, batches_of, pair_traces, with_basis
from ..design.core import Design


@dataclass(frozen=True)
class Slab:
    """A batch's data, with zeros in the rows that are padding or set aside."""

    batch: Batch
    keep: Bools  # (B, n)
    count: Floats  # (B,)
    x: Floats  # (B, n, k)
    y: Floats  # (B, n)
    z: Floats  # (B, n, q)
    zz: Floats  # (B, q, q)
    zx: Floats  # (B, q, k)


def slabs_of(design: Design, keep: Bools | None = None) -> list[Slab]:
    slabs = []
    for batch in batches_of(design):
        x = design.cached(("x", int(batch.groups[0])), lambda b=batch: b.gather(design.x))  # type: ignore[misc]
        kept, z = batch.mask, batch.z
        if keep is not None:
            kept = batch.gather(keep)
            x, z = x * kept[..., None], z * kept[..., None]
        y, zt = design.y[batch.rows] * kept, transposed(z)
        slabs.append(Slab(batch, kept, kept.sum(axis=1), x, y, z, zt @ z, zt @ x))
    return slabs


def posterior(zz: Floats, covariance: Floats) -> tuple[Floats, Floats, Floats]:
    """(I + A G)^-1, H and log |Sigma| for a stack of A."""
    size = len(covariance)
    inverse, logdet = invert((zz.reshape(-1, size) @ covariance).reshape(zz.shape) + np.eye(size))
    # H is symmetric, so it is also the transposed inverse times G, which is one flat product.
    return inverse, (transposed(inverse).reshape(-1, size) @ covariance).reshape(zz.shape), logdet


class Solved:
    """One slab at (beta, gamma): d = r' Sigma^-1 r and log |Sigma| for each group, and their derivatives."""

    def __init__(self, slab: Slab, beta: Floats, gamma: Floats) -> None:
        self.slab = slab
        self.inverse, self.h, self.logdet = posterior(slab.zz, slab.batch.covariance(gamma))
        r = slab.y - (slab.x.reshape(-1, len(beta)) @ beta).reshape(slab.y.shape)
        zr = times(transposed(slab.z), r)
        self.t = times(self.inverse, zr)  # Z' Sigma^-1 r
        effects = times(self.h, zr)
        self.e = r - times(slab.z, effects)  # Sigma^-1 r
        self.distance = np.maximum(dots(self.e, self.e) + dots(effects, self.t), 0)

    @cached_property
    def basis(self) -> Floats:
        return self.slab.batch.basis()

    @cached_property
    def k(self) -> Floats:
        """Z' Sigma^-1 Z"""
        return self.inverse @ self.slab.zz

    @cached_property
    def tx(self) -> Floats:
        """Z' Sigma^-1 X"""
        return self.inverse @ self.slab.zx

    @cached_property
    def w(self) -> Floats:
        """(B, n, q): Sigma^-1 Z"""
        return self.slab.z @ transposed(self.inverse)

    @cached_property
    def diagonal(self) -> Floats:
        """(B, n): the diagonal of Sigma^-1, one over each cell's variance given the rest"""
        return np.maximum(1 - dots(self.slab.z @ self.h, self.slab.z), 1e-15)

    @cached_property
    def diagonal_gradient(self) -> Floats:
        """(B, n, J): of the log of that diagonal"""
        flat = self.w.reshape(-1, self.w.shape[2])
        squares = np.stack([dots(flat @ g, flat) for g in self.basis], axis=-1)
        return -squares.reshape(*self.diagonal.shape, -1) / self.diagonal[..., None]

    @cached_property
    def kg(self) -> Floats:
        """(B, J, q, q): K G_j"""
        return with_basis(self.k, self.basis)

    @cached_property
    def gt(self) -> Floats:
        """(B, J, q): G_j t"""
        count, size = self.basis.shape[:2]
        return (self.t @ self.basis.reshape(-1, size).T).reshape(-1, count, size)

    @cached_property
    def distance_gradient(self) -> Floats:
        """(P, B)"""
        return -np.hstack([2 * times(transposed(self.slab.x), self.e), times(self.gt, self.t)]).T

    @cached_property
    def logdet_gradient(self) -> Floats:
        """(J, B)"""
        return self.basis.reshape(len(self.basis), -1) @ self.k.reshape(len(self.k), -1).T

    def precision(self, weight: Floats | None = None) -> Floats:
        """The weighted sum of X' Sigma^-1 X."""
        x, zx = self.slab.x, self.slab.zx
        return _inner(x, x, weight) - _inner(zx, self.h @ zx, weight)

    def distance_hessian(self, weight: Floats | None = None) -> Floats:
        """The weighted sum of the Hessians of d."""
        tg, k = np.ascontiguousarray(transposed(self.gt)), self.slab.x.shape[2]
        half = np.empty((k + tg.shape[2],) * 2)
        half[:k, :k], half[k:, k:] = self.precision(weight), _inner(tg, self.k @ tg, weight)
        half[:k, k:] = _inner(self.tx, tg, weight)
        half[k:, :k] = half[:k, k:].T
        return 2 * half

    def information(self, weight: Floats | None = None) -> Floats:
        """The weighted sum of trace(Sigma^-1 V_j Sigma^-1 V_l), which is minus the Hessian of log |Sigma|."""
        return pair_traces(self.kg, self.kg, weight)


def _inner(left: Floats, right: Floats, weight: Floats | None) -> Floats:
    """The weighted sum over a stack of left' right."""
    if weight is not None:
        left = left * weight[:, None, None]
    return left.reshape(-1, left.shape[2]).T @ right.reshape(-1, right.shape[2])
