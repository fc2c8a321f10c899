"""Array aliases and the few array helpers that every stage uses."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[Any]
Ints = NDArray[Any]
Bools = NDArray[Any]

MAD_TO_SD = 1.482602218505602


def transposed(stack: Floats) -> Floats:
    """Transpose each matrix of a stack."""
    return stack.swapaxes(-1, -2)


def times(matrices: Floats, vectors: Floats) -> Floats:
    """(B, m, n) times (B, n) gives (B, m)."""
    return np.einsum("bmn,bn->bm", matrices, vectors)


def dots(left: Floats, right: Floats) -> Floats:
    """Inner products along the last axis."""
    return np.einsum("...i,...i->...", left, right)


def invert(stack: Floats) -> tuple[Floats, Floats]:
    """Inverses and log |determinants| of a (B, q, q) stack.

    LAPACK's cost per call dwarfs the arithmetic for q <= 2, the usual case, so that is written out.
    """
    size = stack.shape[-1]
    if size == 1:
        return 1 / stack, np.log(np.abs(stack[:, 0, 0]))
    if size > 2:
        return np.linalg.inv(stack), np.linalg.slogdet(stack)[1]
    a, b, c, d = stack.reshape(-1, 4).T
    det = a * d - b * c
    inverse = np.stack([d / det, -b / det, -c / det, a / det], axis=1)
    return inverse.reshape(stack.shape), np.log(np.abs(det))


def scramble(keys: Ints) -> Ints:
    """Mix 64-bit integers so that sums of them make good hashes."""
    mixed = (keys.astype(np.uint64, copy=False) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    mixed ^= mixed >> np.uint64(31)
    mixed *= np.uint64(0xD6E8FEB86659FD93)
    mixed ^= mixed >> np.uint64(29)
    return mixed
