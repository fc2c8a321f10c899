"""The laws F behind the links of probabilities, and the probability of an interval under them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy.special import expit, log_ndtr, logit, ndtri

from .._arrays import Floats


class Expansion(NamedTuple):
    """A log density, and its first three derivatives in the linear predictor."""

    value: Floats
    first: Floats
    second: Floats
    third: Floats

    @classmethod
    def from_ratios(cls, value: Floats, first: Floats, second: Floats, third: Floats) -> Expansion:
        """Of log p, from p' / p, p'' / p and p''' / p."""
        return cls(value, first, second - first**2, third - 3 * first * second + 2 * first * first * first)

    def mirrored(self) -> Expansion:
        """In minus the argument."""
        return Expansion(self.value, -self.first, self.second, -self.third)


class Link(ABC):
    """A continuous law with the density f. `reach` bounds its arguments, so that no tail is lost in rounding."""

    variance: float
    reach: tuple[float, float]

    @abstractmethod
    def log_cdf(self, x: Floats) -> Floats: ...

    def log_sf(self, x: Floats) -> Floats:
        return self.log_cdf(-x)

    @abstractmethod
    def quantile(self, p: Floats) -> Floats: ...

    @abstractmethod
    def density_terms(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        """log f, f' / f and f'' / f."""

    def cdf(self, x: Floats) -> Floats:
        return np.exp(self.log_cdf(np.clip(x, *self.reach)))

    def latent_variance(self, x: Floats) -> Floats:
        """That which one trial has on the scale of x."""
        return np.full(np.shape(x), self.variance)

    def parts(self, size: Floats, x: Floats) -> tuple[Floats, Floats]:
        """a = size F(x), and b = size - a."""
        inside = np.clip(x, *self.reach)
        return size * np.exp(self.log_cdf(inside)) + 1e-50, size * np.exp(self.log_sf(inside)) + 1e-50

    def chained(self, in_a: Expansion, size: Floats, x: Floats) -> Expansion:
        """From derivatives in that a, those in x."""
        log_density, slope, bend = self.density_terms(np.clip(x, *self.reach))
        speed = size * np.exp(log_density)
        first = in_a.first * speed
        second = in_a.second * speed**2
        third = in_a.third * speed**3 + 3 * second * slope + first * bend
        return Expansion(in_a.value, first, second + first * slope, third)

    def below(self, x: Floats) -> Expansion:
        """Of log F(x)."""
        x = np.clip(x, *self.reach)
        return self._tail(x, self.log_cdf(x), 1)

    def above(self, x: Floats) -> Expansion:
        """Of log(1 - F(x))."""
        x = np.clip(x, *self.reach)
        return self._tail(x, self.log_sf(x), -1)

    def _tail(self, x: Floats, value: Floats, sign: int) -> Expansion:
        log_density, slope, bend = self.density_terms(x)
        ratio = sign * np.exp(log_density - value)
        return Expansion.from_ratios(value, ratio, ratio * slope, ratio * bend)

    def between(self, low: Floats, high: Floats) -> Expansion:
        """Of log(F(high + t) - F(low + t)) in t. The difference is taken in the tail where it does not cancel."""
        low = np.clip(low, self.reach[0], self.reach[1] - 1)
        high = np.clip(high, self.reach[0] + 1, self.reach[1])
        is_upper = low > 0
        larger = np.where(is_upper, self.log_sf(low), self.log_cdf(high))
        smaller = np.where(is_upper, self.log_sf(high), self.log_cdf(low))
        value = larger + np.log(-np.expm1(np.minimum(smaller - larger, -1e-300)))
        log_high, slope_high, bend_high = self.density_terms(high)
        log_low, slope_low, bend_low = self.density_terms(low)
        at_high = np.exp(log_high - value)
        at_low = np.exp(log_low - value)
        second = at_high * slope_high - at_low * slope_low
        return Expansion.from_ratios(value, at_high - at_low, second, at_high * bend_high - at_low * bend_low)


class Logit(Link):
    variance = np.pi**2 / 3
    reach = (-1e6, 1e6)

    def log_cdf(self, x: Floats) -> Floats:
        return np.minimum(x, 0) - np.log1p(np.exp(-np.minimum(np.abs(x), 700)))

    def quantile(self, p: Floats) -> Floats:
        return logit(p)

    def density_terms(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        slope = -np.tanh(x / 2)
        return 2 * self.log_cdf(x) - x, slope, (3 * slope**2 - 1) / 2


class Probit(Link):
    variance = 1.0
    reach = (-200.0, 200.0)

    def log_cdf(self, x: Floats) -> Floats:
        return log_ndtr(x)

    def quantile(self, p: Floats) -> Floats:
        return ndtri(p)

    def density_terms(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        return -(x**2 + np.log(2 * np.pi)) / 2, -x, x**2 - 1


class Cloglog(Link):
    """F(x) = 1 - exp(-e^x)."""

    variance = np.pi**2 / 6
    reach = (-600.0, 8.0)

    def log_cdf(self, x: Floats) -> Floats:
        return np.log(-np.expm1(-np.exp(x)))

    def log_sf(self, x: Floats) -> Floats:
        return -np.exp(x)

    def quantile(self, p: Floats) -> Floats:
        return np.log(-np.log1p(-p))

    def density_terms(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        rate = np.exp(x)
        return x - rate, 1 - rate, (1 - rate) ** 2 - rate


class LogLink(Link):
    """F(x) = e^x / (1 + e^(k x))^(1 / k). Up to a risk of 0.9 that is e^x to four digits, and it never reaches 1.

    Under e^x itself, a large random effect would give a risk above 1, and the likelihood would have no value.
    """

    variance = np.nan
    reach = (-600.0, 10.0)
    sharpness = 50.0  # k
    exact_below = 0.9

    def log_cdf(self, x: Floats) -> Floats:
        return -np.logaddexp(0, -self.sharpness * x) / self.sharpness

    def log_sf(self, x: Floats) -> Floats:
        return np.log(-np.expm1(self.log_cdf(x)))

    def quantile(self, p: Floats) -> Floats:
        return np.log(p) - np.log1p(-(p**self.sharpness)) / self.sharpness

    def density_terms(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        k = self.sharpness
        share = expit(k * x)
        slope = 1 - (k + 1) * share
        return self.log_cdf(x) - np.logaddexp(0, k * x), slope, slope**2 - k * (k + 1) * share * expit(-k * x)

    def latent_variance(self, x: Floats) -> Floats:
        """log(1 + (1 - p) / p), as for a log-normal law."""
        return -self.log_cdf(x)


LINKS: dict[str, Link] = {"logit": Logit(), "probit": Probit(), "cloglog": Cloglog(), "log": LogLink()}
# Those under which a latent value has the law F.
CUMULATIVE_LINKS = ("logit", "probit", "cloglog")
