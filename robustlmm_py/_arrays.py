"""Array aliases and the few array helpers that every stage uses."""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.linalg.lapack import dgesv, dsyevd

Floats = NDArray[Any]
Ints = NDArray[Any]
Bools = NDArray[Any]

# One over the normal law's 75% quantile.
MAD_TO_SD = 1.482602218505602


def eigen(matrix: Floats) -> tuple[Floats, Floats]:
    """numpy's `eigh` for one symmetric matrix. On the tiny ones of a small fit its wrapper takes most of the time."""
    if len(matrix) == 1:
        return matrix[0].astype(float), np.ones((1, 1))
    if not len(matrix):
        return np.zeros(0), np.zeros((0, 0))
    values, vectors, failed = dsyevd(matrix, lower=1)
    if failed:
        raise np.linalg.LinAlgError("Eigenvalues did not converge")
    return values, vectors


def inverse_of(matrix: Floats) -> Floats:
    """numpy's `inv` for one matrix, likewise."""
    if not len(matrix):
        return matrix.copy()
    *_, inverse, failed = dgesv(matrix, np.eye(len(matrix)))
    if failed:
        raise np.linalg.LinAlgError("Singular matrix")
    return inverse


def block_diagonal(*blocks: Floats) -> Floats:
    """scipy's `block_diag` for matrices of floats, in a twentieth of its time."""
    out = np.zeros((sum(len(block) for block in blocks), sum(block.shape[1] for block in blocks)))
    row = 0
    place = 0
    for block in blocks:
        out[row : row + len(block), place : place + block.shape[1]] = block
        row += len(block)
        place += block.shape[1]
    return out


def contract(vector: Floats, stack: Floats) -> Floats:
    """The sum over j of vector[j] stack[j]."""
    return (vector @ stack.reshape(len(stack), math.prod(stack.shape[1:]))).reshape(stack.shape[1:])


def transposed(stack: Floats) -> Floats:
    """Transpose each matrix of a stack."""
    return stack.swapaxes(-1, -2)


def as_column(values: Floats | float) -> Floats:
    """One number for each response, with a last axis of 1 so that it spreads over that response's rows."""
    return np.asarray(values)[..., None]


def times(matrices: Floats, vectors: Floats) -> Floats:
    """(..., m, n) times (..., n) gives (..., m)."""
    if vectors.size >= 500 * vectors.shape[-1] and matrices.shape[-1] * matrices.shape[-2] <= 4:
        return products(matrices, vectors[..., None])[..., 0]
    return np.einsum("...mn,...n->...m", matrices, vectors)


def products(left: Floats, right: Floats) -> Floats:
    """(..., m, n) times (..., n, p). For very many tiny matrices, entry by entry beats a call of BLAS for each."""
    height, inner = left.shape[-2:]
    if left.size < 500 * height * inner or height * inner * right.shape[-1] > 16:
        return left @ np.ascontiguousarray(right)
    out = np.empty((*left.shape[:-1], right.shape[-1]))
    for i, j in np.ndindex(*out.shape[-2:]):
        first = left[..., i, 0] * right[..., 0, j]
        out[..., i, j] = sum((left[..., i, k] * right[..., k, j] for k in range(1, inner)), first)
    return out


def dots(left: Floats, right: Floats) -> Floats:
    """Inner products along the last axis."""
    if left.ndim == right.ndim == 1:
        return left.dot(right)  # type: ignore[no-any-return]
    if left.ndim == 2 and left.shape == right.shape and 500 < len(left) < 500_000 and 1 < left.shape[1] <= 4:
        # einsum pays for each row, which dwarfs a few products. For more rows, their memory matters more.
        return np.dot(left * right, np.ones(left.shape[1]))
    return np.einsum("...i,...i->...", left, right)


def row_products(left: Floats, right: Floats) -> Floats:
    """left right' for a few very long rows. Unlike `@`, this lets other threads run meanwhile."""
    if len(left) * len(right) > 25 or left.shape[1] < 2000 or not len(left):
        return np.dot(left, right.T)
    return np.array([np.dot(right, row) for row in left])


def stack_inner(left: Floats, right: Floats) -> Floats:
    """The sum of left' right over two stacks, (B, q, m) and (B, q, n)."""
    return np.dot(left.reshape(-1, left.shape[-1]).T, right.reshape(-1, right.shape[-1]))


def stack_times(stack: Floats, matrix: Floats) -> Floats:
    """Each matrix of a stack times the same matrix, in a single product. Leading axes of the matrix are the stack's."""
    rows = stack.reshape(*matrix.shape[:-2], -1, matrix.shape[-2])
    return (rows @ matrix).reshape(*stack.shape[:-1], matrix.shape[-1])


def invert(stack: Floats) -> tuple[Floats, Floats]:
    """Inverses and log |determinants| of a (..., q, q) stack.

    LAPACK's cost per call dwarfs the arithmetic for q <= 2, the usual case, so that is written out.
    """
    size = stack.shape[-1]
    if size == 1:
        return 1 / stack, np.log(np.abs(stack[..., 0, 0]))
    if size > 2:
        return np.linalg.inv(stack), np.linalg.slogdet(stack)[1]
    a, b, c, d = stack.reshape(-1, 4).T
    det = a * d - b * c
    inverse = np.empty((len(det), 2, 2))
    inverse[:, 0, 0] = d / det
    inverse[:, 0, 1] = -b / det
    inverse[:, 1, 0] = -c / det
    inverse[:, 1, 1] = a / det
    return inverse.reshape(stack.shape), np.log(np.abs(det)).reshape(stack.shape[:-2])


@cache
def triangle(size: int) -> tuple[Ints, Ints]:
    """Row and column of each entry of a lower triangle, in statsmodels' order."""
    rows, columns = np.tril_indices(size)
    return rows, columns


def symmetric(entries: Floats, size: int) -> Floats:
    """The symmetric matrix whose lower triangle is the start of `entries`."""
    rows, columns = triangle(size)
    matrix = np.zeros((*entries.shape[:-1], size, size))
    matrix[..., rows, columns] = matrix[..., columns, rows] = entries[..., : len(rows)]
    return matrix


@cache
def symmetric_units(size: int) -> Floats:
    """(J, size, size): the derivative of `symmetric` in each entry."""
    return np.stack([symmetric(unit, size) for unit in np.eye(size * (size + 1) // 2)])


def is_semidefinite(matrix: Floats) -> bool:
    return bool(np.linalg.eigvalsh(matrix)[0] >= -1e-10 * np.abs(matrix).max())


def semidefinite_root(matrices: Floats) -> Floats:
    """R with R R' equal to the matrix, or to each of a stack. Negative eigenvalues count as zero."""
    values, vectors = eigen(matrices) if matrices.ndim == 2 else np.linalg.eigh(matrices)
    return vectors * np.sqrt(np.maximum(values, 0))[..., None, :]


def weighted_median(values: Floats, weights: Floats | None) -> Floats:
    """Along the last axis: the smallest value with over half the weight at or below it."""
    if weights is None:
        half = values.shape[-1] // 2
        return np.partition(values, half, axis=-1)[..., half]
    order = np.argsort(values, axis=-1)
    below = np.take_along_axis(np.broadcast_to(weights, values.shape), order, -1).cumsum(axis=-1)
    middle = (below <= weights.sum(axis=-1, keepdims=True) / 2).sum(axis=-1, keepdims=True)
    return np.take_along_axis(values, np.take_along_axis(order, middle, -1), -1)[..., 0]


def scramble(keys: Ints) -> Ints:
    """Mix 64-bit integers so that sums of them make good hashes."""
    mixed = (keys.astype(np.uint64, copy=False) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    mixed ^= mixed >> np.uint64(31)
    mixed *= np.uint64(0xD6E8FEB86659FD93)
    mixed ^= mixed >> np.uint64(29)
    return mixed


def _has_few_values(values: Floats) -> bool:
    return len(values) > 4000 and len(np.unique(values[:: len(values) // 1000])) < 500


def dense_ranks(values: Floats) -> tuple[Ints, int]:
    """Codes in the order of the values, and their number."""
    # Hashing wins when there are few distinct values, sorting when there are many.
    if _has_few_values(values):
        codes, distinct = pd.factorize(values, sort=True, size_hint=1024)
    else:
        distinct, codes = np.unique(values, return_inverse=True)
    return codes.astype(np.int64, copy=False), len(distinct)


def content_ranks(columns: Iterable[Floats], length: int) -> Ints:
    """Dense lexicographic ranks of the rows made of these columns."""
    ranks = np.zeros(length, dtype=np.int64)
    count = 1
    for column in columns:
        if count == length:
            break
        if count < 1000 and not _breaks_ties(column, ranks, count):
            continue
        if _has_few_values(column):
            codes, distinct = dense_ranks(column)
            ranks, count = (codes, distinct) if count == 1 else dense_ranks(ranks * distinct + codes)
            continue
        order = np.argsort(column)
        order = order[stable_order(ranks[order])]
        values = column[order]
        before = ranks[order]
        ranks[order] = np.append(0, np.cumsum((values[1:] != values[:-1]) | (before[1:] != before[:-1])))
        count = int(ranks[order[-1]]) + 1
    return ranks


def _breaks_ties(column: Floats, ranks: Ints, count: int) -> bool:
    example = np.empty(count, dtype=column.dtype)
    example[ranks] = column
    return bool((example[ranks] != column).any())


def pair_codes(outer: Ints, inner: Ints) -> Ints:
    """One code for each combination that occurs, numbered in the order of first appearance."""
    return pd.factorize(outer * (int(inner.max()) + 1) + inner)[0]


def stable_order(codes: Ints) -> Ints:
    """The permutation that sorts non-negative codes and keeps ties in their order."""
    # NumPy sorts 16-bit keys in linear time.
    return np.argsort(codes.astype(np.uint16) if codes.max() < 2**16 else codes, kind="stable")


def places_within(codes: Ints) -> Ints:
    """How many earlier rows have each row's code."""
    order = stable_order(codes)
    places = np.empty(len(codes), dtype=np.int64)
    places[order] = np.arange(len(codes)) - np.searchsorted(codes[order], codes[order])
    return places


def slices(end: int, size: int, start: int = 0) -> list[slice]:
    """The range from start to end, cut into pieces of at most this size."""
    return [slice(first, min(first + size, end)) for first in range(start, end, size)]
