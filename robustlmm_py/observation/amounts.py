"""Amounts with a log link: gamma, and Tweedie, which may also be zero."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy.special import expit, gammainc, gammaln, log_expit, polygamma

from .._arrays import Bools, Floats
from .base import ShapeParameter
from .family import Family
from .links import Expansion
from .ties import in_lowest_pile, spread_out
from .zeros import Hurdle

# No amount is further than e to this from its mean, which keeps the density's derivatives finite.
_FARTHEST = 200.0
# Tweedie's series are summed over so many deviations of their terms either way, and a few terms more.
_REACH = 7
# From where the terms' deviation is twice this, every second one is enough, and so on.
_TERMS_PER_DEVIATION = 3
# The power stays so far within 1 and 2. At either end the series would have no end.
_POWER_MARGIN = 0.005


@dataclass(frozen=True)
class Gamma(Family):
    """The mean is mu = exp(linear), and the variance phi mu^2, with phi = exp(shape) / h."""

    name = "gamma"
    links = ("log",)
    reads = "amounts"
    first_shape: ClassVar[tuple[float, ...]] = (0.0,)
    has_spreads = True
    is_discrete = False

    @property
    def _log_phi(self) -> Floats:
        return np.clip(self.log_dispersion - self.log_precisions, -40, 40)

    def started(self, y: Floats) -> Family:
        family = super().started(y)
        # Of distinct values, or the quartiles might be equal.
        quartiles = np.quantile(np.log(np.unique(y[y > 0])), [0.25, 0.75])
        return family.with_shape(np.append(np.log(np.clip(np.ptp(quartiles) ** 2 / 4, 1e-8, 1)), family.shape[1:]))

    def stand_in(self, places: Floats) -> Floats:
        return 1 + places % 2

    def derivatives(self, y: Floats, linear: Floats) -> Expansion:
        """Of (d - e^d + 1) / phi, with d = log y - linear."""
        size = np.exp(-self._log_phi)
        distance = np.minimum(np.log(y) - linear, _FARTHEST)
        first = size * np.expm1(distance)
        return Expansion(size * distance - first, first, -first - size, first + size)

    def constant(self, y: Floats) -> Floats:
        size = np.exp(-self._log_phi)
        return -size * (self._log_phi + 1) - gammaln(size) - np.log(y)

    def best_log_density(self, y: Floats) -> Floats:
        return self.constant(y)

    def cdf(self, y: Floats, linear: Floats) -> Floats:
        size = np.exp(-self._log_phi)
        return gammainc(size, size * y / self.typical(linear))

    def draw(self, linear: Floats, rng: np.random.Generator) -> Floats:
        size = np.broadcast_to(np.exp(-self._log_phi), linear.shape)
        return self.typical(linear) * np.maximum(rng.gamma(size) / size, 1e-90)

    def typical(self, linear: Floats) -> Floats:
        return np.exp(np.clip(linear, -_FARTHEST, _FARTHEST))

    def rough_linear(self, y: Floats, rng: np.random.Generator) -> Floats:
        return np.log(y) + 1e-6 * rng.standard_normal(len(y))

    def log_stray_density(self, y: Floats, centre: Floats, spread: float) -> Floats:
        """log y is logistic."""
        z = (np.log(y) - centre) / spread
        return log_expit(z) + log_expit(-z) - np.log(spread * y)

    def in_honest_pile(self, y: Floats) -> Bools:
        """A least charge, or a limit of detection."""
        return in_lowest_pile(y, y > 0)

    def unrounded(self, y: Floats, rng: np.random.Generator) -> Floats:
        return spread_out(y, (y > 0) & ~self.in_honest_pile(y), rng)

    def noise_variance(self, linear: Floats) -> Floats:
        """That of log y."""
        return polygamma(1, np.exp(-self._log_phi)) + 0 * linear

    def dispersion_share(self, y: Floats, linear: Floats) -> Floats:
        return np.ones(len(y))

    def _dispersion_coefficients(self) -> Floats:
        """Of the shape 1 / phi, which grows as the negative binomial's theta does."""
        return -super()._dispersion_coefficients()

    @property
    def ratios(self) -> tuple[str, float]:
        return "Ratio", 1.0


@dataclass(frozen=True)
class Tweedie(Gamma):
    """A Poisson number of gamma amounts. The variance is phi mu^p, with p between 1 and 2 by the logit shape[1].

    The law is worked out for y / `unit`, whose phi is exp(shape[0]) / h. The user's own moves with p.
    """

    unit: float = 1.0
    held: float | None = None  # p, if it is known

    name = "tweedie"
    reads = "amounts or zeros"

    @property
    def first_shape(self) -> tuple[float, ...]:  # type: ignore[override]
        return (0.0,) if self.held else (0.0, 0.0)

    @property
    def power(self) -> float:
        return self.held or 1 + _POWER_MARGIN + (1 - 2 * _POWER_MARGIN) * float(expit(self.shape[1]))

    def stand_in(self, places: Floats) -> Floats:
        return places % 2

    def for_responses(self, y: Floats) -> Tweedie:
        return replace(self, unit=float(np.median(y[y > 0]))) if y.any() else self

    def _relative(self, linear: Floats) -> Floats:
        return np.clip(linear - np.log(self.unit), -_FARTHEST, _FARTHEST)

    def derivatives(self, y: Floats, linear: Floats) -> Expansion:
        """Of -(y mu^(1 - p) / (p - 1) + mu^(2 - p) / (2 - p)) / phi."""
        low = self.power - 1
        high = 2 - self.power
        linear = self._relative(linear)
        pull = y / self.unit * np.exp(-low * linear - self._log_phi)
        push = np.exp(high * linear - self._log_phi)
        return Expansion(
            -pull / low - push / high, pull - push, -low * pull - high * push, low**2 * pull - high**2 * push
        )

    def constant(self, y: Floats) -> Floats:
        """log sum_j z^j / (j! Gamma(j a)) - log y, with a = (2 - p) / (p - 1), over the terms near the largest.

        log z = a log(y / (p - 1)) - (1 + a) log phi - log(2 - p). The largest is near j = y^(2 - p) / (phi (2 - p)).
        """
        rows = np.flatnonzero(y > 0)
        power = self.power
        size = (2 - power) / (power - 1)
        log_phi = np.broadcast_to(self._log_phi, y.shape)[rows]
        logs = np.log(y[rows] / self.unit)
        log_z = size * (logs - np.log(power - 1)) - (1 + size) * log_phi - np.log(2 - power)
        centre = np.exp(np.minimum((2 - power) * logs - log_phi, 30)) / (2 - power)
        first, stride, count = _window(centre, np.sqrt(centre * (power - 1)), np.sqrt(centre * (power - 1)))
        counts = first + stride * np.arange(count)[:, None]
        if counts.max(initial=0) < counts.size:
            table = np.arange(1, counts.max() + 1)
            of_counts = (gammaln(table + 1) + gammaln(table * size))[counts.astype(int) - 1]
        else:
            of_counts = gammaln(counts + 1) + gammaln(counts * size)
        terms = counts * log_z - of_counts
        largest = terms.max(axis=0)
        out = np.zeros(len(y))
        out[rows] = largest + np.log(stride * np.exp(np.maximum(terms - largest, -60)).sum(axis=0) / y[rows])
        return out

    def best_log_density(self, y: Floats) -> Floats:
        return self.log_density(y, np.log(np.maximum(y, 1e-300))) * (y > 0)

    def _sum_of_amounts(self, linear: Floats) -> tuple[Floats, float, Floats]:
        """The mean number of amounts, and their gamma law's shape and scale."""
        power = self.power
        linear = self._relative(linear)
        rate = np.exp(np.minimum((2 - power) * linear - self._log_phi, 30)) / (2 - power)
        return rate, (2 - power) / (power - 1), self.unit * (power - 1) * np.exp((power - 1) * linear + self._log_phi)

    def cdf(self, y: Floats, linear: Floats) -> Floats:
        """P(none) + sum_j P(j amounts) P(their sum <= y)."""
        rate, size, scale = self._sum_of_amounts(linear)
        rate, ratio = np.broadcast_arrays(rate, y / scale)
        first, stride, count = _window(rate, np.sqrt(rate), np.sqrt(rate * (self.power - 1)))
        total = np.exp(-rate)
        for step in range(count):
            counts = first + step * stride
            chances = stride * np.exp(counts * np.log(rate) - rate - gammaln(counts + 1))
            matters = (chances > 1e-13) & (ratio > 0)
            total[matters] += chances[matters] * gammainc(counts[matters] * size, ratio[matters])
        return np.minimum(total, 1)

    def draw(self, linear: Floats, rng: np.random.Generator) -> Floats:
        rate, size, scale = self._sum_of_amounts(linear)
        return rng.gamma(rng.poisson(rate) * size) * scale

    def rough_linear(self, y: Floats, rng: np.random.Generator) -> Floats:
        """A zero is put among the smallest amounts."""
        return super().rough_linear(np.where(y > 0, y, self._small(y) * rng.uniform(0.3, 1, len(y))), rng)

    def _small(self, y: Floats) -> float:
        return float(np.quantile(y[y > 0], 0.1)) if y.any() else self.unit

    def log_stray_density(self, y: Floats, centre: Floats, spread: float) -> Floats:
        """A zero is as likely as a small amount."""
        of_zero = log_expit((np.log(self._small(y)) - centre) / spread)
        return np.where(y > 0, super().log_stray_density(np.where(y > 0, y, 1.0), centre, spread), of_zero)

    def widened(self, y: Floats) -> Family:
        """Zeros and amounts need not go together. Left to explain both, the power would slide towards 1."""
        amounts = Gamma(link=self.link, dispersion_by=self.dispersion_by)
        return amounts if y.all() else Hurdle(link=self.link, counts=amounts)

    def in_honest_pile(self, y: Floats) -> Bools:
        return (y == 0) | super().in_honest_pile(y)

    def noise_variance(self, linear: Floats) -> Floats:
        return np.log1p(np.exp(self._log_phi + (self.power - 2) * self._relative(linear)))

    def _dispersion_coefficients(self) -> Floats:
        coefficients = -super()._dispersion_coefficients()
        coefficients[0] += (2 - self.power) * np.log(self.unit)
        return coefficients

    def own_parameters(self) -> list[ShapeParameter]:
        return [] if self.held else [ShapeParameter("Power", self.power, "power")]

    @property
    def reading(self) -> str:
        return f"The power is held at {self.held:g}, as statsmodels' family has it." if self.held else ""


def _window(centre: Floats, deviation: Floats, width: Floats) -> tuple[Floats, Floats, int]:
    """The first of the terms j >= 1 that matter, the step between those taken, and how many to take.

    They fall off with the `deviation`, and are smooth over the `width`.
    """
    stride = np.maximum(np.floor(width / _TERMS_PER_DEVIATION), 1)
    reach = np.ceil(_REACH * deviation / stride) + 3
    first = np.maximum(np.round(centre) - reach * stride, 1)
    return first, stride, int(np.max((centre - first) / stride + reach, initial=0)) + 4
