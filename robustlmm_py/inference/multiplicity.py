"""Adjustments for many tests: the largest of several t statistics, Holm's method, and false discovery rates."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy.special import chdtri, gammaln, log_ndtr, ndtr, ndtri, stdtrit

from .._arrays import Floats, semidefinite_root, slices

# Where the normal tail is tabulated; beyond it the probability is below 1e-190.
_GRID = np.linspace(0, 30, 601)
# Where it is simulated. Its ratio to Bonferroni's bound is smooth, and is interpolated between these.
_SIMULATED = np.concatenate([np.arange(0, 5, 0.25), [5, 6, 7, 8, 10, 14, 20, 30]])
# Nodes of the trapezoid rule, which converges very fast for smooth integrands that vanish at both ends.
_NODES = 401
# Among more distinct degrees of freedom than this, quantiles are interpolated.
_MOST_QUANTILES = 100


class LargestT:
    """The law of max |Z_j| / S over `count` statistics, where df S^2 is chi-square, from that of max |Z_j|."""

    def __init__(self, normal_tail: Callable[[Floats], Floats], count: int, sides: int = 2) -> None:
        from scipy.interpolate import CubicSpline

        self._sides = sides
        self._log_tail = CubicSpline(_GRID, np.log(np.maximum(normal_tail(_GRID), 1e-300)))
        self._count = count

    def tail(self, t: Floats, df: Floats) -> Floats:
        """P(largest > |t|): the normal tail at |t| S, integrated over log S."""
        out = np.empty(len(t))
        for batch in slices(len(t), 2000):
            size = np.abs(t[batch])[:, None]
            nu = df[batch].clip(1, 1e6)[:, None]
            high = np.log(chdtri(nu, 1e-16) / nu) / 2
            # A large t is mostly due to a small S, so the range reaches down to where that puts S.
            low = np.log(nu / (nu + size**2)) / 2 - 7 / np.sqrt(nu) - 25 / nu
            log_s = low + (high - low) * np.linspace(0, 1, _NODES)
            log_density = np.log(2) + nu / 2 * np.log(nu / 2) - gammaln(nu / 2) + nu * (log_s - np.exp(2 * log_s) / 2)
            log_tail = self._log_tail(np.minimum(size * np.exp(log_s), _GRID[-1]))
            out[batch] = np.exp(log_density + log_tail).sum(axis=1) * (high - low)[:, 0] / (_NODES - 1)
        return out.clip(0, 1)

    def quantile(self, alpha: float, df: Floats) -> Floats:
        """The q with tail(q) = alpha, by the secant method on log scales, from one test's q and Bonferroni's."""
        distinct = np.unique(df.clip(1, 1e6).round(9))
        if len(distinct) > _MOST_QUANTILES:
            distinct = np.geomspace(distinct[0], distinct[-1], _MOST_QUANTILES)
        low = np.log(-stdtrit(distinct, alpha / self._sides))
        high = np.log(-stdtrit(distinct, alpha / self._sides / self._count))
        previous = low
        previous_excess = np.log(self.tail(np.exp(low), distinct) / alpha)
        current = high
        for _ in range(30):
            excess = np.log(self.tail(np.exp(current), distinct) / alpha)
            change = excess - previous_excess
            step = excess * (current - previous) / np.where(change == 0, np.inf, change)
            previous = current
            previous_excess = excess
            current = (current - step).clip(low, high)
            if np.abs(current - previous).max() < 1e-10:
                break
        return np.exp(np.interp(-1 / df, -1 / distinct, current))


@lru_cache(maxsize=8)
def tukey_law(count: int) -> LargestT:
    """For all differences of `count` independent means.

    Their range exceeds w with probability count x the integral of
    phi(z) [Phi(z)^(count - 1) - (Phi(z) - Phi(z - w))^(count - 1)].
    """
    z = np.linspace(-9, 31, 2 * _NODES - 1)

    def tail(t: Floats) -> Floats:
        below = np.minimum(np.exp(log_ndtr(z - 2**0.5 * t[:, None]) - log_ndtr(z)), 1 - 1e-16)
        density = count * np.exp((count - 1) * log_ndtr(z) - z**2 / 2) / np.sqrt(2 * np.pi)
        return -np.expm1((count - 1) * np.log1p(-below)) @ density * (z[1] - z[0])

    return LargestT(tail, count * (count - 1) // 2)


def multivariate_t_law(correlation: Floats) -> LargestT:
    """For statistics with this correlation matrix, as in Dunnett's test. Equal matrices share the work."""
    return _multivariate_t_law((correlation.round(8) + 0.0).tobytes(), len(correlation))


@lru_cache(maxsize=8)
def _multivariate_t_law(entries: bytes, count: int) -> LargestT:
    correlation = np.frombuffer(entries).reshape(count, count)
    loadings = _one_factor(correlation)
    misfit = np.abs(correlation - np.outer(loadings, loadings))
    np.fill_diagonal(misfit, 0)
    if misfit.max() < 1e-3 and len(np.unique(loadings.round(4))) <= 10:
        return LargestT(lambda t: _one_factor_tail(loadings, t), count)
    return LargestT(lambda t: _simulated_tail(correlation, t), count)


def one_sided_law(correlation: Floats) -> LargestT:
    """That of max Z_j / S, where it is positive."""
    return LargestT(lambda t: _simulated_tail(correlation, t, 1), len(correlation), 1)


def _one_factor(correlation: Floats) -> Floats:
    """The loadings l whose products l_i l_j best fit the correlations off the diagonal."""
    others = correlation - np.diag(np.diag(correlation))
    loadings = np.sqrt(np.abs(others).max(axis=1))
    for _ in range(100):
        values, vectors = np.linalg.eigh(others + np.diag(loadings**2))
        previous = loadings
        loadings = (np.abs(vectors[:, -1]) * np.sqrt(max(values[-1], 0))).clip(0, 0.995)
        if np.abs(loadings - previous).max() < 1e-9:
            break
    return loadings


def _one_factor_tail(loadings: Floats, t: Floats) -> Floats:
    """P(max |Z_j| > t) for Z_j = l_j z + sqrt(1 - l_j^2) e_j: they are independent given z, which is integrated out."""
    z = np.linspace(-31, 31, 3 * _NODES)
    log_inside = np.zeros((len(t), len(z)))
    for loading, count in zip(*np.unique(loadings.round(4), return_counts=True), strict=True):
        rest = np.sqrt(1 - loading**2)
        outside = ndtr((loading * z - t[:, None]) / rest) + ndtr((-loading * z - t[:, None]) / rest)
        log_inside += count * np.log1p(-np.minimum(outside, 1 - 1e-16))
    return -np.expm1(log_inside) @ np.exp(-(z**2) / 2) * (z[1] - z[0]) / np.sqrt(2 * np.pi)


def _simulated_tail(correlation: Floats, t: Floats, sides: int = 2) -> Floats:
    """P(max |Z_j| > t) = m P(|Z| > t) E[1 / S], where S counts the |Z_j| above t, given that a random one is.

    As 1 / S lies between 1 / m and 1, the relative error is as small far in the tail as near it: about 0.3%.
    The draws are always the same.
    """
    from scipy.interpolate import PchipInterpolator

    count = len(correlation)
    per_statistic = max(min(40_000, 1_000_000 // count) // count, 10)
    chosen = np.repeat(np.arange(count), per_statistic)
    rng = np.random.default_rng(0)
    draws = rng.standard_normal((len(chosen), count)) @ semidefinite_root(correlation).T
    slopes = correlation[chosen]
    rest = draws - slopes * draws[np.arange(len(chosen)), chosen, None]
    uniform = (np.tile(np.arange(per_statistic), count) + rng.random(len(chosen))) / per_statistic
    shares = []
    for limit in _SIMULATED:
        beyond = -ndtri(uniform * ndtr(-limit))
        statistics = rest + slopes * beyond[:, None]
        exceeding = ((np.abs(statistics) if sides == 2 else statistics) >= limit).sum(axis=1)
        shares.append(np.mean(1 / np.maximum(exceeding, 1)))
    log_share = PchipInterpolator(_SIMULATED, np.log(shares))(t)
    return np.minimum(sides * count * ndtr(-t) * np.exp(log_share), 1)


def holm(pvalues: Floats) -> Floats:
    return _adjusted(pvalues, "holm")


def benjamini_hochberg(pvalues: Floats) -> Floats:
    return _adjusted(pvalues, "fdr_bh")


def _adjusted(pvalues: Floats, method: str) -> Floats:
    """Among those that are not NaN."""
    from statsmodels.stats.multitest import multipletests

    known = ~np.isnan(pvalues)
    out = np.full(len(pvalues), np.nan)
    if known.any():
        out[known] = multipletests(pvalues[known], method=method)[1]
    return out
