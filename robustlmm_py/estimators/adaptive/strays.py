"""Bayes' rule between a value that belongs to the model and a stray.

A value has q dimensions and the squared standardised distance d2. If it belongs it is Student's t, since the variances
behind d2 are estimates. A stray is Cauchy.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

from ..._arrays import Floats
from ..._threads import chunks
from .constants import TUNING

_LARGEST_LOG_RATIO = 600
# Standard deviations at which expectations under the normal law are taken, as offsets from the root of q.
_OFFSETS = np.linspace(-6, 6, 61)


def likelihood_ratio(d2: Floats, q: Floats | float, df: Floats | float) -> Floats:
    """L, the Cauchy density of scale 5 over the t density, both in q dimensions. It is capped short of overflow."""
    if not isinstance(q, np.ndarray) and q == 1:
        of_t = np.exp(np.minimum((df + 1) / 2 * np.log1p(d2 / df) - _log_t_constant(1, df), _LARGEST_LOG_RATIO))
        return of_t * (TUNING.stray_scale / math.sqrt(math.pi)) / (TUNING.stray_scale**2 + d2)
    stray = gammaln((1 + q) / 2) - math.log(math.pi) / 2 - q * math.log(TUNING.stray_scale)
    stray = stray - (1 + q) / 2 * np.log1p(d2 / TUNING.stray_scale**2)
    log_ratio = stray - _log_t_constant(q, df) + (df + q) / 2 * np.log1p(d2 / df)
    return np.exp(np.minimum(log_ratio, _LARGEST_LOG_RATIO))


def _log_t_constant(q: Floats | float, df: Floats | float) -> Floats:
    """log Gamma((df + q) / 2) - log Gamma(df / 2) - (q / 2) log df. In one dimension, by Stirling's series."""
    if not isinstance(q, np.ndarray) and q == 1:
        return np.asarray(-math.log(2) / 2 - (1 / 4 - 1 / (24 * df * df)) / df)
    return gammaln((df + q) / 2) - gammaln(df / 2) - q / 2 * np.log(df)


def ratio_slope(d2: Floats, q: Floats | float, df: Floats | float) -> Floats:
    """The derivative of log L in d2."""
    return ((df + q) / (df + d2) - (1 + q) / (TUNING.stray_scale**2 + d2)) / 2


def share_of_strays(ratios: Floats, least: float, start: float) -> float:
    """The share p that equals the mean probability of being a stray. It maximises sum log(1 - p + p L).

    Newton's method on p = mean(p L / (1 - p + p L)), kept inside a bracket.
    """
    share = min(max(start, least), TUNING.largest_share)
    low = 0.0
    high = 1.0
    for _ in range(50):
        total, squares = _stray_sums(ratios, share)
        excess = total / len(ratios) - share
        if excess > 0:
            low = share
        else:
            high = share
        if low >= TUNING.largest_share or high <= least:
            break
        slope = 1 - (total - squares) / len(ratios) / (share * (1 - share))
        proposal = share + excess / slope if slope > 0 else np.inf
        if not low <= proposal <= high:
            proposal = 2 * share if high == 1 else (low + high) / 2
        proposal = min(max(proposal, least), TUNING.largest_share)
        settled = abs(proposal - share) < 1e-5 * share
        share = proposal
        if settled:
            break
    return float(share)


def _stray_sums(ratios: Floats, share: float) -> tuple[float, float]:
    """Of the probabilities of being a stray, and of their squares."""
    total = 0.0
    squares = 0.0
    for rows in chunks(len(ratios)):
        strays = ratios[rows] / (ratios[rows] + (1 - share) / share)
        total += float(strays.sum())
        squares += float(strays @ strays)
    return total, squares


def belonging(ratios: Floats, share: float) -> Floats:
    """The probability of not being a stray."""
    return 1 / (1 + share / (1 - share) * ratios)


def _chi_square(q: float) -> tuple[Floats, Floats, float, float]:
    """The midpoint rule's squared distances and weights, and the mean and variance that it gives."""
    distance = np.abs(math.sqrt(max(q - 1, 0)) + _OFFSETS) + 1e-12
    d2 = distance**2
    log_density = (q - 1) * np.log(distance) - d2 / 2
    density = np.exp(log_density - log_density.max())
    density /= density.sum()
    mean = float(density @ d2)
    return d2, density, mean, float(density @ (d2 - mean) ** 2)


_ONE_DIMENSION = _chi_square(1)


@dataclass(frozen=True)
class Trimming:
    """What the weights w(d2) do to values that are exactly Gaussian."""

    consistency: float  # E[w d2] / (q E[w]), by which squares are divided
    slope: float  # the share of its information on a variance that a weighted square keeps
    shortfall: float  # 1 - E[o^2 d2] / (q E[o]): by how much the squares fall short in the weighted Gaussian model

    @classmethod
    def of(cls, share: float, q: float, df: float, noise_share: float = 1.0) -> Trimming:
        """By the midpoint rule over the distance, whose square is chi-square on q degrees of freedom.

        w divides only the share s of a value's variance, so that the value keeps o = w / (s + w (1 - s)) of its weight.
        """
        d2, density, mean, variance = _ONE_DIMENSION if q == 1 else _chi_square(q)
        weights = belonging(likelihood_ratio(d2, q, df), share)
        weighted = density * weights
        # Each is divided by its value without weights, which cancels the error of the rule.
        weighted /= weighted.sum()
        weighted_mean = weighted @ d2
        consistency = weighted_mean / mean
        slope = weighted @ (d2 - weighted_mean) ** 2 / variance / consistency
        kept = weights / (noise_share + weights * (1 - noise_share))
        shortfall = 1 - (density @ (kept**2 * d2) / (density @ kept)) / mean
        return cls(float(consistency), float(slope), float(shortfall))
