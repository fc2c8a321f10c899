"""Gaussian draws from a design's covariance."""

from __future__ import annotations

import numpy as np

from .._arrays import Floats, times, transposed
from ..design.batches import batches_of
from ..design.core import Design


def correlate(design: Design, gamma: Floats, noise: Floats) -> Floats:
    """Sigma(1, gamma)^(1/2) times (N,) noise. It holds for an indefinite G too, where there are no effects to draw."""
    out = np.empty(len(noise))
    for batch in batches_of(design):
        lengths = np.einsum("bqr,bqr->br", batch.root, batch.root)
        # With Z = Q R' and Q orthonormal, Sigma differs from I only within the span of Q.
        q = batch.z @ (batch.root / np.where(lengths > 1e-12 * lengths.max(), lengths, np.inf)[:, None, :])
        values, vectors = np.linalg.eigh(transposed(batch.root) @ batch.covariance(gamma) @ batch.root)
        axes, white = q @ vectors, batch.gather(noise)
        stretch = np.sqrt(np.maximum(1 + values, 0)) - 1
        batch.scatter(out, white + times(axes, stretch * times(transposed(axes), white)))
    return out
