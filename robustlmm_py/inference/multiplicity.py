"""Tails of the largest of several t statistics, for Tukey's and Dunnett's adjustments."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.special import chdtri, gammaln, log_ndtr, ndtr

from .._arrays import Floats, slices

# Where the normal tail is tabulated; beyond it the probability is below 1e-190.
_GRID = np.linspace(0, 30, 601)
# Nodes of the trapezoid rule, which converges very fast for smooth integrands that vanish at both ends.
_NODES = 401


class LargestT:
    """The law of max |Z_j| / S, where df S^2 is chi-square, from that of max |Z_j|."""

    def __init__(self, normal_tail: Callable[[Floats], Floats]) -> None:
        from scipy.interpolate import CubicSpline

        self._log_tail = CubicSpline(_GRID, np.log(np.maximum(normal_tail(_GRID), 1e-300)))

    @classmethod
    def tukey(cls, count: int) -> LargestT:
        """For all differences of `count` independent means. The range exceeds w with probability
        count x the integral of phi(z) [Phi(z)^(count - 1) - (Phi(z) - Phi(z - w))^(count - 1)]."""
        z = np.linspace(-9, 31, 2 * _NODES - 1)

        def tail(t: Floats) -> Floats:
            below = np.minimum(np.exp(log_ndtr(z - 2**0.5 * t[:, None]) - log_ndtr(z)), 1 - 1e-16)
            density = count * np.exp((count - 1) * log_ndtr(z) - z**2 / 2) / np.sqrt(2 * np.pi)
            return -np.expm1((count - 1) * np.log1p(-below)) @ density * (z[1] - z[0])

        return cls(tail)

    @classmethod
    def dunnett(cls, correlation: Floats) -> LargestT:
        """For statistics that are independent given one common factor, as differences from one control are.

        Other correlations are replaced by the nearest of that form (Hsu, 1992).
        """
        loadings, z = _one_factor(correlation), np.linspace(-31, 31, 3 * _NODES)

        def tail(t: Floats) -> Floats:
            log_inside = np.zeros((len(t), len(z)))
            for loading, count in zip(
                *np.unique(loadings.round(4 if len(loadings) < 30 else 2), return_counts=True), strict=True
            ):
                rest = np.sqrt(1 - loading**2)
                outside = ndtr((loading * z - t[:, None]) / rest) + ndtr((-loading * z - t[:, None]) / rest)
                log_inside += count * np.log1p(-np.minimum(outside, 1 - 1e-16))
            return -np.expm1(log_inside) @ np.exp(-(z**2) / 2) * (z[1] - z[0]) / np.sqrt(2 * np.pi)

        return cls(tail)

    def tail(self, t: Floats, df: Floats) -> Floats:
        """P(largest > |t|): the normal tail at |t| S, integrated over log S."""
        out = np.empty(len(t))
        for own in slices(len(t), 2000):
            size, nu = np.abs(t[own])[:, None], df[own].clip(1, 1e6)[:, None]
            high = np.log(chdtri(nu, 1e-16) / nu) / 2
            # A large t is mostly due to a small S, so the range reaches down to where that puts S.
            low = np.log(nu / (nu + size**2)) / 2 - 7 / np.sqrt(nu) - 25 / nu
            log_s = low + (high - low) * np.linspace(0, 1, _NODES)
            log_density = np.log(2) + nu / 2 * np.log(nu / 2) - gammaln(nu / 2) + nu * (log_s - np.exp(2 * log_s) / 2)
            log_tail = self._log_tail(np.minimum(size * np.exp(log_s), _GRID[-1]))
            out[own] = np.exp(log_density + log_tail).sum(axis=1) * (high - low)[:, 0] / (_NODES - 1)
        return out.clip(0, 1)

    def quantile(self, alpha: float, df: Floats) -> Floats:
        """By bisection; among very many df, interpolated in 1 / df."""
        distinct = np.unique(df)
        distinct = distinct if len(distinct) <= 100 else np.geomspace(distinct[0], distinct[-1], 100)
        low, high = np.full(len(distinct), -5.0), np.full(len(distinct), 15.0)
        for _ in range(36):
            middle = (low + high) / 2
            too_small = self.tail(np.exp(middle), distinct) > alpha
            low, high = np.where(too_small, middle, low), np.where(too_small, high, middle)
        return np.exp(np.interp(-1 / df, -1 / distinct, low))


def _one_factor(correlation: Floats) -> Floats:
    """The loadings l whose products l_i l_j best fit the correlations off the diagonal."""
    others = correlation - np.diag(np.diag(correlation))
    loadings = np.sqrt(np.abs(others).max(axis=1))
    for _ in range(100):
        values, vectors = np.linalg.eigh(others + np.diag(loadings**2))
        loadings = (np.abs(vectors[:, -1]) * np.sqrt(max(values[-1], 0))).clip(0, 0.995)
    return loadings


def holm(pvalues: Floats) -> Floats:
    """Holm's step-down adjustment."""
    order, out = np.argsort(pvalues), np.empty(len(pvalues))
    out[order] = np.maximum.accumulate(pvalues[order] * np.arange(len(pvalues), 0, -1))
    return out.clip(0, 1)


def benjamini_hochberg(pvalues: Floats) -> Floats:
    """q_(i) = min over j >= i of m p_(j) / j, among the m p-values that are not NaN."""
    known = np.flatnonzero(~np.isnan(pvalues))
    falling = known[np.argsort(-pvalues[known])]
    out = np.full(len(pvalues), np.nan)
    out[falling] = np.minimum.accumulate(pvalues[falling] * len(known) / np.arange(len(known), 0, -1))
    return out
