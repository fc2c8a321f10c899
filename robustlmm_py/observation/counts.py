"""Counts with a log link: Poisson, negative binomial, and either with extra zeros."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np
from scipy.special import betainc, expit, gammaln, log_expit, pdtr

from .._arrays import Bools, Floats, Ints
from .base import Family, ShapeParameter, log_rising
from .links import Derivatives

# No mean of counts is beyond e to this, which NumPy can still draw.
_LARGEST_LOG_MEAN = 40.0


def _mean(linear: Floats) -> Floats:
    return np.exp(np.clip(linear, -600, _LARGEST_LOG_MEAN))


@dataclass(frozen=True)
class Poisson(Family):
    """log p = y linear - mu - log y!, with mu = exp(linear)."""

    name = "poisson"
    links = ("log",)
    wider = "negative-binomial"

    def derivatives(self, y: Floats, linear: Floats) -> Derivatives:
        mean = _mean(linear)
        bend = -mean
        return Derivatives(y * np.minimum(linear, _LARGEST_LOG_MEAN) - mean, y - mean, bend, bend)

    def constant(self, y: Floats) -> Floats:
        return -gammaln(y + 1)

    def cdf(self, y: Floats, linear: Floats) -> Floats:
        return pdtr(y, _mean(linear))

    def draw(self, linear: Floats, rng: np.random.Generator) -> Floats:
        return rng.poisson(_mean(linear)).astype(float)

    def typical(self, linear: Floats) -> Floats:
        return _mean(linear)

    def rough_linear(self, y: Floats, rng: np.random.Generator) -> Floats:
        return np.log(y + rng.uniform(0.1, 0.9, len(y)))

    def log_stray_density(self, y: Floats, centre: Floats, spread: float) -> Floats:
        """P(Y >= y) = 1 / (1 + (y / m)^(1 / spread)), with m = exp(centre)."""
        upper = (np.log(y + 1) - centre) / spread
        width = np.where(y > 0, np.log1p(1 / np.maximum(y, 1)) / spread, np.inf)
        return log_expit(upper) + log_expit(width - upper) + np.log(-np.expm1(-width))

    def noise_variance(self, linear: Floats) -> Floats:
        """log(1 + the squared coefficient of variation), as for a log-normal law."""
        return np.log1p(1 / _mean(linear))

    def widened(self, y: Floats) -> Family:
        return NegativeBinomial(link=self.link)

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
        return np.exp(self.shape[0] + self.log_precisions)

    def derivatives(self, y: Floats, linear: Floats) -> Derivatives:
        """Of y linear - (y + theta) log(1 + mu / theta)."""
        size = self._size
        odds = _mean(linear) / size
        share = odds / (1 + odds)
        total = y + size
        pull = total * share
        second = -pull / (1 + odds)
        value = y * np.minimum(linear, _LARGEST_LOG_MEAN) - total * np.log1p(odds)
        return Derivatives(value, y - pull, second, second * (1 - 2 * share))

    def constant(self, y: Floats) -> Floats:
        return log_rising(self._size, y) - gammaln(y + 1)

    def cdf(self, y: Floats, linear: Floats) -> Floats:
        return betainc(self._size, y + 1, self._size / (self._size + _mean(linear)))

    def draw(self, linear: Floats, rng: np.random.Generator) -> Floats:
        size = np.broadcast_to(self._size, linear.shape)
        return super().draw(linear + np.log(rng.gamma(size) / size + 1e-300), rng)

    def noise_variance(self, linear: Floats) -> Floats:
        return np.log1p(1 / _mean(linear) + 1 / self._size)

    def dispersion_share(self, y: Floats, linear: Floats) -> Floats:
        return _mean(linear) / (_mean(linear) + self._size)

    def parameters(self) -> list[ShapeParameter]:
        return [ShapeParameter("Dispersion", float(np.exp(self.shape[0])), "positive")]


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

    def parameters(self) -> list[ShapeParameter]:
        return []


@dataclass(frozen=True)
class ZeroInflated(Poisson):
    """With the probability expit(shape[-1]) a response is zero, and otherwise it follows `counts`."""

    counts: Family = field(default_factory=Poisson)

    @property
    def name(self) -> str:  # type: ignore[override]
        return f"zero-inflated {self.counts.name}"

    @property
    def has_spreads(self) -> bool:  # type: ignore[override]
        return self.counts.has_spreads

    @property
    def wider(self) -> str:  # type: ignore[override]
        return self.counts.wider

    @property
    def reading(self) -> str:
        return self.counts.reading

    @property
    def _others(self) -> Family:
        return replace(self.counts, shape=self.shape[:-1], log_precisions=self.log_precisions)

    @property
    def _share(self) -> float:
        return float(expit(self.shape[-1]))

    def take(self, rows: Ints | slice) -> ZeroInflated:
        return replace(super().take(rows), counts=self.counts.take(rows))

    def started(self, y: Floats) -> Family:
        return self.with_shape(np.append(self.counts.first_shape, -1.5))

    def derivatives(self, y: Floats, linear: Floats) -> Derivatives:
        """A zero has the probability share + (1 - share) p(0), of which the counts hold the part w."""
        value, first, second, third = self._others.derivatives(y, linear)
        of_counts = value + log_expit(-self.shape[-1])
        whole = np.where(y == 0, np.logaddexp(of_counts, log_expit(self.shape[-1])), of_counts)
        part = np.exp(of_counts - whole)
        spread = part * (1 - part)
        bend = part * third + spread * first * (3 * second + (1 - 2 * part) * first**2)
        return Derivatives(whole, part * first, part * second + spread * first**2, bend)

    def constant(self, y: Floats) -> Floats:
        return self._others.constant(y)

    def cdf(self, y: Floats, linear: Floats) -> Floats:
        return self._share + (1 - self._share) * self._others.cdf(y, linear)

    def draw(self, linear: Floats, rng: np.random.Generator) -> Floats:
        return self._others.draw(linear, rng) * (rng.random(linear.shape) >= self._share)

    def typical(self, linear: Floats) -> Floats:
        return (1 - self._share) * _mean(linear)

    def noise_variance(self, linear: Floats) -> Floats:
        return self._others.noise_variance(linear) - np.log1p(-self._share)

    def dispersion_share(self, y: Floats, linear: Floats) -> Floats:
        return self._others.dispersion_share(y, linear) * np.sqrt(1 - self._share)

    def parameters(self) -> list[ShapeParameter]:
        return [*self._others.parameters(), ShapeParameter("Zero share", self._share, "share")]
