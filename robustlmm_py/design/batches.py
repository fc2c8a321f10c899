"""Groups of similar shape, padded into stacks, with Sigma_i = I + Z_i G Z_i'.

Whole-group algebra then needs only q x q matrices, where q counts a group's random effects.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._arrays import Bools, Floats, Ints, transposed
from .core import Design, content_ranks, dense_ranks
from .limits import check_effects
from .structure import Structure, symmetric

_ENTRIES_PER_BATCH = 1 << 17


@dataclass(frozen=True)
class Batch:
    """B groups, padded with zeros to n rows and q effects.

    The effects are the block's, then each component's level by level, then one per occasion for varcov.
    """

    groups: Ints  # (B,)
    rows: Ints  # (B, n)
    mask: Bools  # (B, n), False on padding
    z: Floats  # (B, n, q)
    slots: Ints  # (B, n, S) the effects that each row touches
    spans: tuple[slice, ...]  # the effects of each component
    structure: Structure

    def gather(self, per_row: Floats) -> Floats:
        """(N, ...) to (B, n, ...), zero on padding."""
        values = per_row[self.rows]
        values[~self.mask] = 0
        return values

    def scatter(self, out: Floats, values: Floats) -> None:
        """(B, n, ...) into (N, ...)."""
        out[self.rows[self.mask]] = values[self.mask]

    def by_row(self, effects: Floats) -> Floats:
        """(B, q) to the effects that each row touches, (B, n, S)."""
        return effects[np.arange(len(effects))[:, None, None], self.slots]

    def covariance(self, gamma: Floats) -> Floats:
        """G, as (q, q)."""
        structure, size = self.structure, self.structure.block_size
        out = np.zeros((self.z.shape[2],) * 2)
        out[:size, :size] = symmetric(gamma, size)
        for j, span in enumerate(self.spans, structure.n_block):
            np.fill_diagonal(out[span, span], gamma[j])
        if count := len(structure.matrices):
            p = structure.matrices.shape[1]
            out[-p:, -p:] = np.tensordot(gamma[-count:], structure.matrices, 1)
        return out

    def basis(self) -> Floats:
        """The derivatives G_j of G, as (J, q, q). Wide ones are too big to keep."""
        return self._kept_basis if self.z.shape[2] <= 64 else self._basis()

    def _basis(self) -> Floats:
        return np.stack([self.covariance(unit) for unit in np.eye(self.structure.n_params)])

    @cached_property
    def _kept_basis(self) -> Floats:
        return self._basis()

    @cached_property
    def root(self) -> Floats:
        """R with R R' = Z'Z, so that I + R' G R has the eigenvalues of Sigma that can differ from 1."""
        values, vectors = np.linalg.eigh(transposed(self.z) @ self.z)
        return vectors * np.sqrt(np.maximum(values, 0))[:, None, :]


def batches_of(design: Design) -> tuple[Batch, ...]:
    return design.cached("batches", lambda: build_batches(design.structure, design.offsets))


def build_batches(structure: Structure, offsets: Ints) -> tuple[Batch, ...]:
    sizes = np.diff(offsets)
    group = np.repeat(np.arange(len(sizes)), sizes)
    local = [_levels_within(part.levels, group, offsets) for part in structure.components]
    counts = [np.maximum.reduceat(levels, offsets[:-1]) + 1 for levels in local]
    widths = np.full(len(sizes), structure.block_size + structure.matrices.shape[1])
    for part, count in zip(structure.components, counts, strict=True):
        widths += count * part.values.shape[1]
    check_effects(int(widths.max()), int(widths @ sizes))
    # Groups within a factor of two of each other share a shape, which bounds the padding.
    classes = [np.ceil(np.log2(np.maximum(count, 8))) for count in (sizes, *counts)]
    shape = content_ranks(classes, len(sizes))
    batches = []
    for members in (np.flatnonzero(shape == code) for code in range(shape.max() + 1)):
        width = widths[members].max()
        step = max(1, _ENTRIES_PER_BATCH // (max(sizes[members].max(), width) * width))
        for first in range(0, len(members), step):
            batches.append(_batch(structure, offsets, members[first : first + step], local))
    return tuple(batches)


def _levels_within(levels: Ints, group: Ints, offsets: Ints) -> Ints:
    """Number each group's levels from zero."""
    codes = dense_ranks(group * (levels.max() + 1) + levels)[0]
    return codes - np.minimum.reduceat(codes, offsets[:-1])[group]


def _batch(structure: Structure, offsets: Ints, groups: Ints, local: list[Ints]) -> Batch:
    sizes = offsets[groups + 1] - offsets[groups]
    steps = np.arange(sizes.max())
    mask = steps < sizes[:, None]
    rows = offsets[groups, None] + steps * mask
    width = structure.block_size
    slots = [np.broadcast_to(np.arange(width), (*rows.shape, width))]
    values, spans = [structure.z[rows]], []
    for part, levels in zip(structure.components, local, strict=True):
        each, own = part.values.shape[1], levels[rows]
        slots.append(width + own[..., None] * each + np.arange(each))
        values.append(part.values[rows])
        spans.append(slice(width, width + (own.max() + 1) * each))
        width = spans[-1].stop
    if len(structure.matrices) and structure.occasions is not None:
        slots.append(width + structure.occasions[rows][..., None])
        values.append(np.ones((*rows.shape, 1)))
        width += structure.matrices.shape[1]
    if len(slots) == 1:
        return Batch(groups, rows, mask, values[0] * mask[..., None], slots[0], (), structure)
    z, touched = np.zeros((*rows.shape, width)), np.concatenate(slots, axis=2)
    np.put_along_axis(z, touched, np.concatenate(values, axis=2) * mask[..., None], axis=2)
    return Batch(groups, rows, mask, z, touched, tuple(spans), structure)


def is_positive_definite(design: Design, gamma: Floats) -> bool:
    """Whether Sigma(1, gamma) is positive definite in every group."""
    for batch in batches_of(design):
        covariance = batch.covariance(gamma)
        if np.linalg.eigvalsh(covariance)[0] < 0:
            inner = transposed(batch.root) @ covariance @ batch.root
            if np.linalg.eigvalsh(inner).min() <= -1 + 1e-8:
                return False
    return True


def pair_traces(products: Floats, others: Floats, weight: Floats | None = None) -> Floats:
    """Sum over groups of weight x trace(products_j others_l), from two (B, J, q, q) stacks."""
    count = products.shape[1]
    left = products if weight is None else products * weight[:, None, None, None]
    return left.swapaxes(0, 1).reshape(count, -1) @ others.transpose(1, 0, 3, 2).reshape(count, -1).T


def with_basis(matrices: Floats, basis: Floats) -> Floats:
    """Each (q, q) matrix of a stack times each G_j, as (B, J, q, q), in a single product."""
    size = basis.shape[1]
    flat = matrices.reshape(-1, size) @ basis.transpose(1, 0, 2).reshape(size, -1)
    return flat.reshape(len(matrices), size, len(basis), size).swapaxes(1, 2)


def structure_gram(design: Design, keep: Bools | None = None) -> Floats:
    """Inner products of I, V_1, ..., V_J, summed over groups, on the rows kept."""
    count = design.structure.n_params
    gram = np.zeros((count + 1, count + 1))
    gram[0, 0] = len(design.y) if keep is None else keep.sum()
    for batch in batches_of(design):
        z = batch.z if keep is None else batch.z * batch.gather(keep)[..., None]
        products = with_basis(transposed(z) @ z, batch.basis())
        gram[0, 1:] += np.einsum("bjqq->j", products)
        gram[1:, 1:] += pair_traces(products, products)
    gram[1:, 0] = gram[0, 1:]
    return gram
