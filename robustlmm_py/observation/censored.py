"""A Gaussian response as a family: all of it exact, or with values that are known only to lie beyond a limit."""

from __future__ import annotations

from dataclasses import dataclass, field, fields, replace
from typing import ClassVar

import numpy as np
from scipy.special import exprel, ndtr

from .._arrays import MAD_TO_SD, Bools, Floats, Ints
from .family import Family
from .links import LINKS, Expansion

# Of the strays' Cauchy law, in standard deviations of a response about the fixed part.
_STRAY_SCALE = 3.0
# No exact value is counted as further out, so that its square stays finite.
_FARTHEST = 1e50


@dataclass(frozen=True)
class Normal(Family):
    """For the terms that only a family's fit takes. All is on the transformed scale.

    The noise has the variance exp(shape[0] + scale shape[1:]) / (weights h). A stored model has neither `scale` nor
    `weights`: they belong to its residual structure, from which `with_noise` takes them.
    """

    scale: Floats | float = 0.0  # (N, m)
    log_weights: Floats | float = 0.0

    name = "gaussian"
    is_gaussian = True
    is_discrete = False
    is_quadratic: ClassVar[bool] = True
    has_scale = True
    has_spreads: ClassVar[bool] = True
    by_row: ClassVar[tuple[str, ...]] = ("log_precisions", "scale", "log_weights")

    def with_noise(self, scale: Floats, weights: Floats | None) -> Family:
        return replace(self, scale=scale, log_weights=0.0 if weights is None else np.log(weights))

    def started(self, y: Floats) -> Family:
        return self.with_shape(np.append(np.log(0.5), np.zeros(self.n_noise_shape - 1)))

    @property
    def n_noise_shape(self) -> int:
        return 1 + sum(np.shape(self.scale)[1:])

    @property
    def _log_variance(self) -> Floats:
        by_scale = self.scale @ self.shape[1 : 1 + self.scale.shape[1]] if isinstance(self.scale, np.ndarray) else 0.0
        return np.clip(self.shape[0] + by_scale - self.log_weights - self.log_precisions, -100, 100)

    def derivatives(self, y: Floats, linear: Floats) -> Expansion:
        """Of -z^2 / 2, with z = (y - linear) / sd."""
        inverse = np.exp(-self._log_variance / 2)
        z = np.clip((y - linear) * inverse, -_FARTHEST, _FARTHEST)
        return Expansion(-z * z / 2, z * inverse, 0 * z - inverse**2, 0 * z)

    def constant(self, y: Floats) -> Floats:
        return np.zeros(len(y)) - self.is_exact * (self._log_variance + np.log(2 * np.pi)) / 2

    def best_log_density(self, y: Floats) -> Floats:
        return self.constant(y)

    def cdf(self, y: Floats, linear: Floats) -> Floats:
        return ndtr((y - linear) * np.exp(-self._log_variance / 2))

    def tails(self, y: Floats, linear: Floats) -> tuple[Floats, Floats]:
        return self.cdf(y, linear), self.cdf(-y, -linear)

    def draw(self, linear: Floats, rng: np.random.Generator) -> Floats:
        return linear + np.exp(self._log_variance / 2) * rng.standard_normal(linear.shape)

    def observed(self, y: Floats) -> Floats:
        return self.transformation.undo(y)

    def rough_linear(self, y: Floats, rng: np.random.Generator) -> Floats:
        return y

    def log_stray_density(self, y: Floats, centre: Floats, spread: float) -> Floats:
        z = np.clip((y - centre) / (_STRAY_SCALE * spread), -_FARTHEST, _FARTHEST)
        return -np.log(np.pi * _STRAY_SCALE * spread * (1 + z * z))

    def noise_variance(self, linear: Floats) -> Floats:
        return np.exp(self._log_variance) + 0 * linear

    def dispersion_share(self, y: Floats, linear: Floats) -> Floats:
        return np.ones(len(y))

    def shape_columns(self) -> list[tuple[int, Floats | None]]:
        found = super().shape_columns()
        if isinstance(self.scale, np.ndarray):
            found[1 : self.n_noise_shape] = [(0, column) for column in self.scale.T]
        return found

    def widened(self, y: Floats) -> Family:
        values = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        values.setdefault("sides", np.zeros(len(y), dtype=int))
        exact = y[np.broadcast_to(self.is_exact, y.shape)]
        return SkewedCensored(**values, middle=float(np.median(exact)), width=_spread_of(exact))

    @property
    def title(self) -> str:
        return self.name


@dataclass(frozen=True)
class KnownNormal(Normal):
    """The variances are known, as those of the studies in a meta-analysis are. They are 1 / weights."""

    has_spreads = False
    has_known_variances = True

    @property
    def n_pinned(self) -> int:
        return 1

    @property
    def has_known_noise(self) -> bool:
        return True

    def started(self, y: Floats) -> Family:
        return self if self.shape.size else self.with_shape(np.zeros(1))

    def in_units(self, unit: float, variance: float) -> Family:
        return self.with_shape(np.log([variance / unit**2]))

    def widened(self, y: Floats) -> Family:
        return self

    @property
    def title(self) -> str:
        return "gaussian, known variances"


@dataclass(frozen=True)
class Censored(Normal):
    """An exact row has a Gaussian density, and a censored one a Gaussian tail."""

    sides: Ints = field(default_factory=lambda: np.zeros(0, dtype=int))  # (N,) -1 at most y, 1 at least y, 0 exact
    low: Floats | float = -np.inf  # (N,) the limits at which a new draw would be censored
    high: Floats | float = np.inf

    name = "censored gaussian"
    is_gaussian = False
    by_row = (*Normal.by_row, "sides", "low", "high")

    @property
    def is_quadratic(self) -> bool:  # type: ignore[override]
        return not self.sides.any()

    def in_units(self, unit: float, variance: float) -> Family:
        return replace(self, low=self.low / unit, high=self.high / unit)

    def derivatives(self, y: Floats, linear: Floats) -> Expansion:
        """For a censored row, of log Phi(-side z)."""
        found = super().derivatives(y, linear)
        rows = np.flatnonzero(self.sides)
        speed = (self.sides * np.exp(-self._log_variance / 2))[rows]
        tail = LINKS["probit"].below(speed * (linear[..., rows] - y[rows]))
        for order, (whole, part) in enumerate(zip(found, tail, strict=True)):
            whole[..., rows] = part * speed**order
        return found

    def tails(self, y: Floats, linear: Floats) -> tuple[Floats, Floats]:
        below = self.cdf(y, linear)
        return below * (self.sides >= 0), (1 - below) * (self.sides <= 0)

    def drawn(self, linear: Floats, rng: np.random.Generator) -> tuple[Floats, Family]:
        return self.censor(self.draw(linear, rng))

    def censor(self, values: Floats) -> tuple[Floats, Censored]:
        """What would be recorded of these true values."""
        sides = (values >= self.high).astype(int) - (values <= self.low)
        return np.clip(values, self.low, self.high), replace(self, sides=sides)

    def rough_linear(self, y: Floats, rng: np.random.Generator) -> Floats:
        """A censored value is put beyond its limit, by about the spread of the exact ones."""
        return y + self.sides * _spread_of(y[self.sides == 0]) * np.abs(rng.standard_normal(len(y)))

    def log_stray_density(self, y: Floats, centre: Floats, spread: float) -> Floats:
        tail = np.arctan2(_STRAY_SCALE * spread, self.sides * (y - centre)) / np.pi
        return np.where(self.sides == 0, super().log_stray_density(y, centre, spread), np.log(tail))

    def dispersion_share(self, y: Floats, linear: Floats) -> Floats:
        """The root of twice the expected information on log h: 1 far from the limits, and 0 far beyond them."""
        information = np.ones(len(y))
        for limit, sign in ((self.low, 1), (self.high, -1)):
            z = np.clip(sign * (limit - linear) * np.exp(-self._log_variance / 2), -8, 8)
            density = np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
            information += z * density * (z * z + 1 + z * density / ndtr(z)) / 2 - ndtr(z)
        return np.sqrt(np.maximum(information, 0))

    @property
    def is_exact(self) -> Bools:
        return self.sides == 0

    @property
    def title(self) -> str:
        return f"gaussian, {np.count_nonzero(self.sides):,} censored"


@dataclass(frozen=True)
class SkewedCensored(Censored):
    """The same law for Yeo and Johnson's power of the response, from a logarithm on one side to one on the other.

    With u = (y - middle) / width, the modelled value is middle + width sign(u) ((1 + |u|)^p - 1) / p, where
    p = 1 - sign(u) tanh(shape[-1]). A p below 0 would give a tail as long as the strays' own.
    """

    middle: float = 0.0
    width: float = 1.0

    def started(self, y: Floats) -> Family:
        return self.with_shape(np.append(super().started(y).shape, 0.0))

    def _straightened(self, y: Floats | float) -> tuple[Floats, Floats]:
        """The modelled values, and the logarithms of their slopes in y."""
        distances = np.clip((y - self.middle) / self.width, -_FARTHEST, _FARTHEST)
        signs = np.sign(distances)
        logs = np.log1p(np.abs(distances))
        powers = 1 - signs * np.tanh(self.shape[-1])
        return self.middle + self.width * signs * logs * exprel(powers * logs), (powers - 1) * logs

    def derivatives(self, y: Floats, linear: Floats) -> Expansion:
        return super().derivatives(self._straightened(y)[0], linear)

    def constant(self, y: Floats) -> Floats:
        return super().constant(y) + self._straightened(y)[1] * self.is_exact

    def dispersion_share(self, y: Floats, linear: Floats) -> Floats:
        straightened = replace(self, low=self._straightened(self.low)[0], high=self._straightened(self.high)[0])
        return Censored.dispersion_share(straightened, y, linear)


def _spread_of(values: Floats) -> float:
    return float(MAD_TO_SD * np.median(np.abs(values - np.median(values))) or np.std(values))
