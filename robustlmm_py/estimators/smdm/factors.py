"""Consistency factors T of rows and blocks, from their own leverage N and the variance S that all else adds."""

from __future__ import annotations

from functools import cache

import numpy as np

from ..._arrays import Floats, Ints, content_ranks, invert, slices, transposed
from .huber import Huber

# Past this many distinct inputs, DAStau's correction is found at the means of clusters of similar ones.
MOST_DISTINCT = {1: 512, 2: 256}


def by_variance(leverages: Floats, others: Floats, tuning: Huber) -> Floats:
    """DASvar's factors, as (count, s, s)."""
    square = leverages * leverages if tuning.size == 1 else leverages @ leverages
    return np.eye(tuning.size) - 2 * leverages + tuning.variance * square + others


def lower_root(matrices: Floats) -> Floats:
    """Cholesky factors of semi-definite matrices of size 1 or 2."""
    root = np.zeros_like(matrices)
    root[:, 0, 0] = np.sqrt(np.maximum(matrices[:, 0, 0], 1e-30))
    if matrices.shape[1] == 2:
        root[:, 1, 0] = matrices[:, 1, 0] / root[:, 0, 0] * (matrices[:, 0, 0] > 1e-24)
        root[:, 1, 1] = np.sqrt(np.maximum(matrices[:, 1, 1] - root[:, 1, 0] ** 2, 1e-30))
    return root


@cache
def _nodes(dimension: int) -> tuple[Floats, Floats]:
    """The 13-point Gauss-Hermite product rule, with mirror images merged and negligible nodes left out."""
    points, masses = np.polynomial.hermite_e.hermegauss(13)
    index = np.indices((13,) * dimension).reshape(dimension, -1)[:, : 13**dimension // 2 + 1]
    mass = 2 * (masses / masses.sum())[index].prod(axis=0)
    mass[-1] /= 2
    return points[index[:, mass > 2e-9]], mass[mass > 2e-9]


def _clusters(inputs: Floats, most: int) -> Ints:
    width = 1e-10
    while (labels := content_ranks(np.round(inputs.T / width), len(inputs))).max() >= most:
        width = max(1.5 * width, np.ptp(inputs, axis=0).max() / (4 * most))
    return labels


class IntegratedFactors:
    """DAStau's factors. They are held as corrections to DASvar's, so each call starts near its answer."""

    def __init__(self, tuning: Huber) -> None:
        self.tuning = tuning
        self.change = 1.0
        self.labels: Ints | None = None
        self.correction = np.eye(tuning.size)

    def __call__(self, leverages: Floats, others: Floats) -> Floats:
        """(count, s, s) the factors T for these N and S."""
        size = self.tuning.size
        inputs = np.stack([leverages, others], axis=1).reshape(len(leverages), -1)
        fresh = self.labels is None
        if self.labels is None:
            self.labels = _clusters(inputs, MOST_DISTINCT[size])
        totals = np.column_stack([np.bincount(self.labels, column) for column in inputs.T])
        means = (totals / np.bincount(self.labels)[:, None]).reshape(-1, 2, size, size)
        root = lower_root(by_variance(means[:, 0], means[:, 1], self.tuning))
        unroot = invert(root)[0]
        for _ in range(8 if fresh else 1):
            factors = self._step(means[:, 0], means[:, 1], root @ self.correction @ transposed(root))
            correction = unroot @ factors @ transposed(unroot)
            self.change = float(np.abs(correction - self.correction).max())
            self.correction = correction
        plain = by_variance(leverages, others, self.tuning)
        if size == 1:
            return np.minimum(plain * self.correction[self.labels], 1)
        root = lower_root(plain)
        return root @ self.correction[self.labels] @ transposed(root)

    def _step(self, leverages: Floats, others: Floats, factors: Floats) -> Floats:
        """One pass of T = E[w(d) x x'] / E[w_T(d)], with x = z - N psi(z) / lambda - S^(1/2) e and d = x' T^-1 x."""
        tuning = self.tuning
        size = self.tuning.size
        nodes, mass = _nodes(2 * size)
        z = nodes[:size]
        terms = np.vstack([z, -z * tuning.effect_weight((z * z).sum(axis=0)) / tuning.slope, -nodes[size:]])
        root = lower_root(factors)
        loadings = invert(root)[0] @ np.concatenate(
            [np.broadcast_to(np.eye(size), leverages.shape), leverages, lower_root(others)], axis=2
        )
        out = np.empty_like(factors)
        step = max(1, 20_000 // len(mass))
        for part in slices(len(leverages), step):
            x = (loadings[part].reshape(-1, 3 * size) @ terms).reshape(-1, size, len(mass))
            top, bottom = tuning.scale_weights(np.einsum("bsn,bsn->bn", x, x))
            out[part] = (x * (top * mass)[:, None, :]) @ transposed(x) / (bottom @ mass)[:, None, None]
        return root @ out @ transposed(root)
