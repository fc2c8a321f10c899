"""Counts with a log link: Poisson, the negative binomials, and any of them with extra zeros."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
from scipy.special import betainc, gammaln, log_expit, pdtr

from .._arrays import Bools, Floats
from .family import Family
from .gamma_functions import log_rising, log_rising_slope, polygammas
from .links import Expansion
from .zeros import TwoParts

# No mean of counts is beyond e to this, which NumPy can still draw.
_LARGEST_LOG_MEAN = 40.0


def mean_of(linear: Floats) -> Floats:
    return np.exp(np.minimum(np.maximum(linear, -600), _LARGEST_LOG_MEAN))


@dataclass(frozen=True)
class Poisson(Family):
    """log p = y linear - mu - log y!, with mu = exp(linear)."""

    name = "poisson"
    links = ("log",)
    wider = "negative-binomial"

    def derivatives(self, y: Floats, linear: Floats) -> Expansion:
        mean = mean_of(linear)
        bend = -mean
        return Expansion(y * np.minimum(linear, _LARGEST_LOG_MEAN) - mean, y - mean, bend, bend)

    def constant(self, y: Floats) -> Floats:
        return -gammaln(y + 1)

    def cdf(self, y: Floats, linear: Floats) -> Floats:
        return pdtr(y, mean_of(linear))

    def draw(self, linear: Floats, rng: np.random.Generator) -> Floats:
        return rng.poisson(mean_of(linear)).astype(float)

    def typical(self, linear: Floats) -> Floats:
        return mean_of(linear)

    def rough_linear(self, y: Floats, rng: np.random.Generator) -> Floats:
        return np.log(y + rng.uniform(0.1, 0.9, len(y)))

    def log_stray_density(self, y: Floats, centre: Floats, spread: float) -> Floats:
        """P(Y >= y) = 1 / (1 + (y / m)^(1 / spread)), with m = exp(centre)."""
        upper = (np.log(y + 1) - centre) / spread
        width = np.where(y > 0, np.log1p(1 / np.maximum(y, 1)) / spread, np.inf)
        return log_expit(upper) + log_expit(width - upper) + np.log(-np.expm1(-width))

    def noise_variance(self, linear: Floats) -> Floats:
        """log(1 + the squared coefficient of variation), as for a log-normal law."""
        return np.log1p(1 / mean_of(linear))

    def widened(self, y: Floats) -> Family:
        return NegativeBinomial(link=self.link) if self.wider else self

    def in_honest_pile(self, y: Floats) -> Bools:
        return y == 0

    @property
    def ratios(self) -> tuple[str, float]:
        return "Rate ratio", 1.0


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """The variance is mu + mu^2 / theta, with theta = h exp(shape)."""

    name = "negative-binomial"
    first_shape: ClassVar[tuple[float, ...]] = (1.0,)
    has_spreads = True
    wider = ""

    @property
    def _size(self) -> Floats:
        return np.exp(self.log_dispersion + self.log_precisions)

    def derivatives(self, y: Floats, linear: Floats) -> Expansion:
        """Of y linear - (y + theta) log(1 + mu / theta)."""
        size = self._size
        odds = mean_of(linear) / size
        share = odds / (1 + odds)
        total = y + size
        pull = total * share
        second = -pull / (1 + odds)
        value = y * np.minimum(linear, _LARGEST_LOG_MEAN) - total * np.log1p(odds)
        return Expansion(value, y - pull, second, second * (1 - 2 * share))

    def constant(self, y: Floats) -> Floats:
        return log_rising(self._size, y) - gammaln(y + 1)

    def by_shape(self, y: Floats, linear: Floats, place: int) -> tuple[Floats, Floats, Floats]:
        return self.by_precision(y, linear)

    def by_precision(self, y: Floats, linear: Floats) -> tuple[Floats, Floats, Floats]:
        """In log theta, in which the share s = mu / (mu + theta) has the slope -s (1 - s)."""
        size = self._size
        mean = mean_of(linear)
        share = mean / (mean + size)
        slope = share * size / (mean + size)
        total = y + size
        of_value = log_rising_slope(size, y) - size * np.log1p(mean / size) + total * share
        return of_value, slope * (y - mean), slope * (y - 2 * total * share)

    def cdf(self, y: Floats, linear: Floats) -> Floats:
        return betainc(self._size, y + 1, self._size / (self._size + mean_of(linear)))

    def draw(self, linear: Floats, rng: np.random.Generator) -> Floats:
        size = np.broadcast_to(self._size, linear.shape)
        return super().draw(linear + np.log(rng.gamma(size) / size + 1e-300), rng)

    def noise_variance(self, linear: Floats) -> Floats:
        return np.log1p(1 / mean_of(linear) + 1 / self._size)

    def dispersion_share(self, y: Floats, linear: Floats) -> Floats:
        return mean_of(linear) / (mean_of(linear) + self._size)


@dataclass(frozen=True)
class LinearNegativeBinomial(Poisson):
    """The variance is mu (1 + phi), with phi = exp(shape) / h. The law is negative binomial of the size mu / phi."""

    name = "negative-binomial-1"
    first_shape = (0.0,)
    has_spreads = True
    wider = ""

    @property
    def _excess(self) -> Floats:
        return np.exp(self.log_dispersion - self.log_precisions)

    def _size(self, linear: Floats) -> Floats:
        return mean_of(linear) / self._excess + 1e-50

    def _value(self, y: Floats, size: Floats) -> Floats:
        return log_rising(size, y) + y * np.log(size * self._excess) - (size + y) * np.log1p(self._excess)

    def derivatives(self, y: Floats, linear: Floats) -> Expansion:
        """Of log Gamma(y + s) - log Gamma(s) + y log phi - (y + s) log(1 + phi), for the size s."""
        size = self._size(linear)
        found = polygammas(size + y, size)
        once, twice, thrice = found[:, 0] - found[:, 1]
        first = size * (once - np.log1p(self._excess))
        bend = size**2 * twice
        return Expansion(self._value(y, size), first, first + bend, first + 3 * bend + size**3 * thrice)

    def log_density(self, y: Floats, linear: Floats) -> Floats:
        return self._value(y, self._size(linear)) + self.constant(y)

    def cdf(self, y: Floats, linear: Floats) -> Floats:
        return betainc(self._size(linear), y + 1, 1 / (1 + self._excess))

    def draw(self, linear: Floats, rng: np.random.Generator) -> Floats:
        return rng.poisson(rng.gamma(self._size(linear)) * self._excess).astype(float)

    def noise_variance(self, linear: Floats) -> Floats:
        return np.log1p((1 + self._excess) / mean_of(linear))

    def dispersion_share(self, y: Floats, linear: Floats) -> Floats:
        return np.zeros(len(y)) + self._excess / (1 + self._excess)


@dataclass(frozen=True)
class HeldNegativeBinomial(NegativeBinomial):
    """With theta known, as statsmodels' family has it."""

    theta: float = 1.0

    first_shape = ()
    has_spreads = False
    wider = "negative-binomial"

    @property
    def _size(self) -> Floats:
        return np.asarray(self.theta)

    @property
    def reading(self) -> str:
        return (
            f"The dispersion is held at {self.theta:g}, which is 1 / alpha of statsmodels' family. "
            "family='negative-binomial' estimates it."
        )


@dataclass(frozen=True)
class ZeroInflated(TwoParts):
    """With the `share` a response is zero, and otherwise it follows `counts`, which may give a zero too."""

    counts: Family = field(default_factory=Poisson)

    prefix = "zero-inflated"

    def derivatives(self, y: Floats, linear: Floats) -> Expansion:
        """A zero has the probability share + (1 - share) p(0), of which the counts hold the part w."""
        value, first, second, third = self.others.derivatives(y, linear)
        logits = self.logits
        of_counts = value + log_expit(-logits)
        whole = np.where(y == 0, np.logaddexp(of_counts, log_expit(logits)), of_counts)
        part = np.exp(of_counts - whole)
        spread = part * (1 - part)
        bend = part * third + spread * first * (3 * second + (1 - 2 * part) * first**2)
        return Expansion(whole, part * first, part * second + spread * first**2, bend)

    def widened(self, y: Floats) -> Family:
        """The judge's pile stands in for the extra zeros."""
        return self.counts.widened(y)

    def in_honest_pile(self, y: Floats) -> Bools:
        return y == 0
