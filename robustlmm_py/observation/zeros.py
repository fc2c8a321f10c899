"""Families in two parts: whether a response is zero, with a logit of its own, and the law of the others."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import expit, log_expit

from .._arrays import Bools, Floats, Ints
from .base import ShapeParameter
from .family import Family, coefficients, least_count
from .links import LINKS, Expansion
from .proportions import Binomial
from .regressors import Regressors

# Of Gauss and Hermite's rule for the share of zeros over groups.
_NODES = 31
# A truncated count's mean is 1 to nine digits from here down, and its derivatives would be rounding.
_LEAST_LINEAR = -20.0
_FIRST_LOGIT = -1.5


@dataclass(frozen=True)
class TwoParts(Family):
    """The shape is that of `counts`, and then the intercept and slopes of the logit of a zero."""

    counts: Family = None  # type: ignore[assignment]  # the family of the second part, whatever it measures
    zeros_by: Regressors | None = None
    zero_effects: Floats | float = 0.0  # (N,) the logit's random part
    zero_variance: Floats | float = 0.0  # (N,) that of a random part which is averaged over
    shown: str = "all"  # what `typical` gives; or "conditional", "zero" or "logit"

    by_row: ClassVar[tuple[str, ...]] = ("log_precisions", "zero_effects", "zero_variance")
    prefix: ClassVar[str]

    @property
    def name(self) -> str:  # type: ignore[override]
        return f"{self.prefix} {self.counts.name}"

    @property
    def has_scale(self) -> bool:  # type: ignore[override]
        return self.counts.has_scale

    @property
    def has_spreads(self) -> bool:  # type: ignore[override]
        return self.counts.has_spreads

    @property
    def is_discrete(self) -> bool:  # type: ignore[override]
        return self.counts.is_discrete

    @property
    def reads(self) -> str:  # type: ignore[override]
        return self.counts.reads

    @property
    def wider(self) -> str:  # type: ignore[override]
        return self.counts.wider

    @property
    def reading(self) -> str:
        return self.counts.reading

    @property
    def ratios(self) -> tuple[str, float] | None:
        return self.counts.ratios

    @property
    def is_typical_by_link(self) -> bool:
        return False

    @property
    def n_zero_shape(self) -> int:
        return 1 if self.zeros_by is None else len(self.zeros_by.names)

    @property
    def others(self) -> Family:
        """`counts`, with its part of the shape."""
        return replace(self.counts, shape=self.shape[: -self.n_zero_shape], log_precisions=self.log_precisions)

    @property
    def logits(self) -> Floats:
        intercept, *slopes = self.shape[-self.n_zero_shape :]
        return intercept + self.zero_effects + (0 if self.zeros_by is None else self.zeros_by.columns @ slopes)

    @property
    def share(self) -> Floats:
        if not np.any(self.zero_variance):
            return expit(self.logits)
        nodes, weights = hermegauss(_NODES)
        return weights @ expit(self.logits + np.outer(nodes, np.sqrt(self.zero_variance))) / weights.sum()

    @property
    def n_noise_shape(self) -> int:
        return self.others.n_noise_shape

    def standardised_slopes(self) -> Floats:
        if self.zeros_by is None:
            return super().standardised_slopes()
        to_user = self.zeros_by.to_user
        deviations = np.linalg.norm(np.linalg.inv(to_user)[1:], axis=0)
        return np.pad(to_user * deviations[:, None], ((0, 0), (len(self.shape) - len(to_user), 0)))

    def take(self, rows: Ints | slice) -> TwoParts:
        return replace(
            super().take(rows), counts=self.counts.take(rows), zeros_by=self.zeros_by and self.zeros_by.take(rows)
        )

    @property
    def regressors(self) -> dict[str, Regressors]:
        return self.counts.regressors | ({} if self.zeros_by is None else {"zeros": self.zeros_by})

    def on_rows(self, columns: Mapping[str, Floats], count: int) -> TwoParts:
        regressors = self.zeros_by and self.zeros_by.on_rows(columns.get("zeros"), count)
        counts = self.counts.on_rows(columns, count)
        return replace(
            self, counts=counts, zeros_by=regressors, log_precisions=0.0, zero_effects=0.0, zero_variance=0.0
        )

    def with_noise(self, scale: Floats, weights: Floats | None) -> Family:
        return replace(self, counts=self.counts.with_noise(scale, weights))

    def started(self, y: Floats) -> Family:
        first = self.counts.started(y).shape
        return self.with_shape(np.concatenate([first, [_FIRST_LOGIT], np.zeros(self.n_zero_shape - 1)]))

    def shape_columns(self) -> list[tuple[int, Floats | None]]:
        intercept = len(self.shape) - self.n_zero_shape
        columns = () if self.zeros_by is None else self.zeros_by.columns.T
        return [*self.others.shape_columns(), (intercept, None), *((intercept, column) for column in columns)]

    def parameters(self) -> list[ShapeParameter]:
        found = self.others.parameters()
        if self.zeros_by is None:
            return [*found, ShapeParameter("Zero share", float(expit(self.shape[-1])), "share")]
        return found + coefficients("zero", self.zeros_by, self.zeros_by.to_user @ self.shape[-self.n_zero_shape :])

    def constant(self, y: Floats) -> Floats:
        return self.others.constant(y)

    def _second_cdf(self, y: Floats, linear: Floats) -> Floats:
        return self.others.cdf(y, linear)

    def _second_draw(self, linear: Floats, rng: np.random.Generator) -> Floats:
        return self.others.draw(linear, rng)

    def _second_mean(self, linear: Floats) -> Floats:
        return self.others.typical(linear)

    def cdf(self, y: Floats, linear: Floats) -> Floats:
        share = self.share
        return share + (1 - share) * self._second_cdf(y, linear)

    def draw(self, linear: Floats, rng: np.random.Generator) -> Floats:
        return self._second_draw(linear, rng) * (rng.random(linear.shape) >= self.share)

    def typical(self, linear: Floats) -> Floats:
        if self.shown in ("zero", "logit"):
            return np.zeros(np.shape(linear)) + (self.share if self.shown == "zero" else self.logits)
        return self._second_mean(linear) * (1 - self.share if self.shown == "all" else 1)

    def rough_linear(self, y: Floats, rng: np.random.Generator) -> Floats:
        return self.counts.rough_linear(y, rng)

    def log_stray_density(self, y: Floats, centre: Floats, spread: float) -> Floats:
        return self.counts.log_stray_density(y, centre, spread)

    def noise_variance(self, linear: Floats) -> Floats:
        return self.others.noise_variance(linear) - (0 if self.has_scale else np.log1p(-self.share))

    def dispersion_share(self, y: Floats, linear: Floats) -> Floats:
        return self.others.dispersion_share(y, linear) * np.sqrt(1 - self.share)


@dataclass(frozen=True)
class Hurdle(TwoParts):
    """With the `share` a response is zero, and otherwise it follows `counts`, given that this is not.

    A transformed response has no value for a zero. Its rows hold a stand-in, and are the `marked` ones.
    """

    marked: Bools | bool = False

    by_row = (*TwoParts.by_row, "marked")
    prefix = "hurdle"

    @property
    def mean_needs_dispersion(self) -> bool:
        return self.is_discrete

    @property
    def is_exact(self) -> Bools | bool:
        return np.logical_not(self.marked)

    def is_measured(self, y: Floats) -> Bools:
        return np.broadcast_to(self.is_exact, y.shape) if self.has_scale else y > 0

    def stand_in(self, places: Floats) -> Floats:
        return places % 3

    def _filled(self, y: Floats) -> Floats:
        """With a value that the second part takes in place of each zero."""
        is_positive = self.is_measured(y)
        return np.where(is_positive, y, y[is_positive.argmax()] if is_positive.any() else 1.0)

    def derivatives(self, y: Floats, linear: Floats) -> Expansion:
        is_positive = self.is_measured(y)
        terms = self._truncated(self._filled(y), linear)
        logits = self.logits
        value = np.where(is_positive, terms.value + log_expit(-logits), log_expit(logits))
        return Expansion(value, *(part * is_positive for part in terms[1:]))

    def _truncated(self, y: Floats, linear: Floats) -> Expansion:
        """Of log p(y) - log(1 - e^g), where g = log p(0) has the odds r."""
        others = self.others
        if not self.is_discrete:
            return others.derivatives(y, linear)
        linear = np.maximum(linear, _LEAST_LINEAR)
        whole = others.derivatives(y, linear)
        g, first, second, third = others.derivatives(0 * y, linear)
        positive = -np.expm1(np.minimum(g, -1e-300))
        pull = first / positive
        odds = np.exp(g) / positive
        bend = odds * (third + 3 * pull * second + pull**2 * first * (2 - positive))
        added = (-np.log(positive), odds * first, odds * (second + pull * first), bend)
        return Expansion(*(part + more for part, more in zip(whole, added, strict=True)))

    def constant(self, y: Floats) -> Floats:
        return self.others.constant(self._filled(y)) * self.is_measured(y)

    def best_log_density(self, y: Floats) -> Floats:
        return self.others.best_log_density(self._filled(y)) * self.is_measured(y)

    def _above_zero(self, linear: Floats) -> Floats:
        """The second part's own probability of that."""
        zeros = np.zeros(np.shape(linear)[-1])
        return -np.expm1(np.minimum(self.others.log_density(zeros, np.maximum(linear, _LEAST_LINEAR)), -1e-300))

    def _second_cdf(self, y: Floats, linear: Floats) -> Floats:
        if not self.is_discrete:
            return self.others.cdf(y, linear)
        linear = np.maximum(linear, _LEAST_LINEAR)
        return np.where(y > 0, 1 - (1 - self.others.cdf(y, linear)) / self._above_zero(linear), 0.0).clip(0, 1)

    def tails(self, y: Floats, linear: Floats) -> tuple[Floats, Floats]:
        is_positive = self.is_measured(y)
        up_to = self.cdf(y, linear)
        below = self.cdf(np.maximum(y - 1, 0), linear) if self.is_discrete else up_to
        return below * is_positive, 1 - np.where(is_positive, up_to, self.share)

    def _second_draw(self, linear: Floats, rng: np.random.Generator) -> Floats:
        if not self.is_discrete:
            return self.others.draw(linear, rng)
        levels = rng.random(linear.shape)
        return least_count(lambda y: self._second_cdf(y, linear) > levels, linear.shape)

    def drawn(self, linear: Floats, rng: np.random.Generator) -> tuple[Floats, Family]:
        if not self.has_scale:
            return super().drawn(linear, rng)
        return self.others.draw(linear, rng), replace(self, marked=rng.random(linear.shape) < self.share)

    def _second_mean(self, linear: Floats) -> Floats:
        if not self.is_discrete:
            return self.transformation.undo(linear) if self.has_scale else self.others.typical(linear)
        return self.others.typical(np.maximum(linear, _LEAST_LINEAR)) / self._above_zero(linear)

    def observed(self, y: Floats) -> Floats:
        return self.transformation.undo(y) * self.is_exact

    def rough_linear(self, y: Floats, rng: np.random.Generator) -> Floats:
        rough = self.counts.rough_linear(self._filled(y), rng)
        is_positive = self.is_measured(y)
        return np.where(is_positive, rough, np.median(rough[is_positive]))

    def log_stray_density(self, y: Floats, centre: Floats, spread: float) -> Floats:
        return self.counts.log_stray_density(self._filled(y), centre, spread)

    def log_chance_measured(self, linear: Floats) -> Floats:
        return log_expit(-self.logits)

    def dispersion_share(self, y: Floats, linear: Floats) -> Floats:
        return self.others.dispersion_share(y, linear) * self.is_measured(y)

    def in_honest_pile(self, y: Floats) -> Bools:
        return self.counts.in_honest_pile(y) & self.is_measured(y)

    def unrounded(self, y: Floats, rng: np.random.Generator) -> Floats:
        return self.counts.unrounded(y, rng)

    def widened(self, y: Floats) -> Family:
        return self if self.has_scale else replace(self, counts=self.counts.widened(y))


@dataclass(frozen=True)
class ExtraZeros(Binomial):
    """Whether a count is zero, where the second part would give one with these `chances`. It fits the logit alone."""

    chances: Floats | float = 0.0

    by_row = (*Binomial.by_row, "chances")

    def derivatives(self, y: Floats, linear: Floats) -> Expansion:
        """A zero has the probability (e^linear + p(0)) / (1 + e^linear)."""
        link = LINKS["logit"]
        shifted = link.above(linear - np.log(self.chances + 1e-300))
        of_zero = (np.log(self.chances + 1e-300) - shifted.value, -shifted.first, -shifted.second, -shifted.third)
        return Expansion(*(part + y * more for part, more in zip(link.above(linear), of_zero, strict=True)))

    def constant(self, y: Floats) -> Floats:
        return (1 - y) * np.log(np.maximum(1 - self.chances, 1e-300))

    def cdf(self, y: Floats, linear: Floats) -> Floats:
        return np.where(y > 0, 1.0, expit(-linear) * (1 - self.chances))
