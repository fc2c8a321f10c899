"""Bayes' rule between a value that belongs to the model and a stray.

A value has q dimensions and the squared standardised distance d2. If it belongs it is Student's t, since the variances
behind d2 are estimates. A stray is Cauchy.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

from ..._arrays import Floats, as_column, dots
from ..._threads import chunks
from .constants import TUNING

# Short of overflow.
LARGEST_LOG_RATIO = 600
# Of Newton's method for a share. It ends at a step of this share of the odds, which leaves about its square.
_MOST_STEPS = 50
_SETTLED_ODDS = 1e-4
# Standard deviations at which expectations under the normal law are taken, as offsets from the root of q.
_OFFSETS = np.linspace(-6, 6, 61)


def likelihood_ratio(d2: Floats, q: Floats | float, df: Floats | float) -> Floats:
    """L, the Cauchy density of scale 5 over the t density, both in q dimensions. It is capped short of overflow."""
    scale = TUNING.stray_scale
    tails = (df + q) / 2 * np.log1p(d2 / df)
    if not isinstance(q, np.ndarray) and q == 1:
        # For the many cells, the t law's constant is taken by Stirling's series.
        tails += (1 / 4 - 1 / (24 * df * df)) / df
        return np.exp(np.minimum(tails, LARGEST_LOG_RATIO)) * (scale * math.sqrt(2 / math.pi)) / (scale**2 + d2)
    stray = gammaln((1 + q) / 2) - math.log(math.pi) / 2 - q * math.log(scale) - (1 + q) / 2 * np.log1p(d2 / scale**2)
    of_t = gammaln((df + q) / 2) - gammaln(df / 2) - q / 2 * np.log(df) - tails
    return np.exp(np.minimum(stray - of_t, LARGEST_LOG_RATIO))


def ratio_slope(d2: Floats, q: Floats | float, df: Floats | float) -> Floats:
    """The derivative of log L in d2."""
    return ((df + q) / (df + d2) - (1 + q) / (TUNING.stray_scale**2 + d2)) / 2


def share_of_strays(ratios: Floats, count: Floats | int, least: Floats | float, start: Floats | float) -> Floats:
    """The share p that maximises sum log(1 - p + p L) over `count` values, of which any beyond `ratios` have L = 0.

    It equals the mean probability of being a stray. Its odds o solve 1 / mean(L / (1 + o L)) - 1 - o = 0. That rises
    and is concave, so Newton's method cannot fail.
    """
    lowest = least / (1 - least)
    highest = TUNING.largest_share / (1 - TUNING.largest_share)
    odds = np.minimum(np.maximum(start, lowest), highest)
    for _ in range(_MOST_STEPS):
        mean: Floats | float = 1e-100
        mean_square: Floats | float = 0.0
        for rows in chunks(ratios.shape[-1]):
            terms = ratios[..., rows] / (1 + as_column(odds) * ratios[..., rows])
            mean = mean + terms.sum(axis=-1) / count
            mean_square = mean_square + dots(terms, terms) / count
        last = odds
        odds = odds - (1 / mean - 1 - odds) / np.maximum(mean_square / mean**2 - 1, 1e-12)
        odds = np.minimum(np.maximum(odds, lowest), highest)
        if (abs(odds - last) < _SETTLED_ODDS * odds).all():
            break
    return least + (odds > lowest) * (odds / (1 + odds) - least)


def belonging(ratios: Floats, share: Floats | float) -> Floats:
    """The probability of not being a stray."""
    return 1 / (1 + as_column(share / (1 - share)) * ratios)


def _chi_square(q: Floats | float) -> tuple[Floats, Floats, Floats, Floats]:
    """The midpoint rule's squared distances and weights, and the mean and variance that it gives."""
    distance = np.abs(np.sqrt(q - 1) + _OFFSETS) + 1e-12
    d2 = distance**2
    log_density = (q - 1) * np.log(distance) - d2 / 2
    density = np.exp(log_density - log_density.max(axis=-1, keepdims=True))
    density /= density.sum(axis=-1, keepdims=True)
    mean = dots(density, d2)
    return d2, density, mean, dots(density, (d2 - as_column(mean)) ** 2)


_ONE_DIMENSION = _chi_square(1.0)


@dataclass(frozen=True)
class Trimming:
    """What the weights w(d2) do to values that are exactly Gaussian."""

    consistency: Floats  # E[w d2] / (q E[w]), by which squares are divided
    slope: Floats  # the share of its information on a variance that a weighted square keeps
    shortfall: Floats  # 1 - E[o^2 d2] / (q E[o]): by how much the squares fall short in the weighted Gaussian model

    @classmethod
    def of(cls, share: Floats, dimensions: Floats | float, df: Floats, noise_share: Floats) -> Trimming:
        """By the midpoint rule over the distance, whose square is chi-square in so many dimensions, and at least one.

        w divides only the share s of a value's variance, so that the value keeps o = w / (s + w (1 - s)) of its weight.
        """
        q: Floats | float = 1.0
        d2, density, mean, variance = _ONE_DIMENSION
        if np.greater(dimensions, 1).any():
            q = as_column(np.maximum(dimensions, 1))
            d2, density, mean, variance = _chi_square(q)
        weights = belonging(likelihood_ratio(d2, q, as_column(df)), share)
        weighted = density * weights
        # Each is divided by its value without weights, which cancels the error of the rule.
        weighted /= weighted.sum(axis=-1, keepdims=True)
        weighted_mean = dots(weighted, d2)
        consistency = weighted_mean / mean
        slope = dots(weighted, (d2 - as_column(weighted_mean)) ** 2) / variance / consistency
        kept = weights / (weights + as_column(noise_share) * (1 - weights))
        shortfall = 1 - dots(density, kept**2 * d2) / dots(density, kept) / mean
        return cls(consistency, slope, shortfall)
