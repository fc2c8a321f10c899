"""Shares of a whole: beta, and ordered beta, which may also be exactly 0 or 1."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import betainc, expit, gammaln, log_expit, logit, polygamma

from .._arrays import Bools, Floats
from .base import ShapeParameter
from .family import Family
from .gamma_functions import polygammas
from .links import CUMULATIVE_LINKS, LINKS, Expansion
from .ties import in_lowest_pile, spread_out

# A draw keeps this far from 0 and 1, where rounding would put it.
_EDGE = 1e-15


@dataclass(frozen=True)
class Beta(Family):
    """The mean is mu = F(linear), and the variance mu (1 - mu) / (1 + a + b), with a + b = h exp(shape)."""

    name = "beta"
    links: ClassVar[tuple[str, ...]] = CUMULATIVE_LINKS
    reads = "shares"
    first_shape: ClassVar[tuple[float, ...]] = (2.0,)
    has_spreads = True
    is_discrete = False

    @property
    def _size(self) -> Floats:
        return np.exp(np.clip(self.log_dispersion + self.log_precisions, -30, 30))

    def _sizes(self, linear: Floats) -> tuple[Floats, Floats]:
        return LINKS[self.link].parts(self._size, linear)

    def stand_in(self, places: Floats) -> Floats:
        return (1 + places % 2) / 3

    def derivatives(self, y: Floats, linear: Floats) -> Expansion:
        """Of a log y + b log(1 - y) - log Gamma(a) - log Gamma(b)."""
        a, b = self._sizes(linear)
        (first_a, first_b), (second_a, second_b), (third_a, third_b) = polygammas(a, b)
        value = a * np.log(y) + b * np.log1p(-y) - gammaln(a) - gammaln(b)
        in_a = Expansion(value, logit(y) - first_a + first_b, -second_a - second_b, third_b - third_a)
        return LINKS[self.link].chained(in_a, self._size, linear)

    def constant(self, y: Floats) -> Floats:
        return gammaln(self._size) - np.log(y) - np.log1p(-y)

    def best_log_density(self, y: Floats) -> Floats:
        """Near an end, the best a is 1 / -log y, and not (a + b) y."""
        near = np.minimum(y, 1 - y)
        best = np.minimum(np.maximum(near, -1 / np.log(near) / self._size), 0.5)
        linear = LINKS[self.link].quantile(np.where(y < 0.5, best, 1 - best))
        return Beta.derivatives(self, y, linear).value + Beta.constant(self, y) + 1 / 2

    def cdf(self, y: Floats, linear: Floats) -> Floats:
        return betainc(*self._sizes(linear), y)

    def draw(self, linear: Floats, rng: np.random.Generator) -> Floats:
        return rng.beta(*self._sizes(linear)).clip(_EDGE, 1 - _EDGE)

    def typical(self, linear: Floats) -> Floats:
        return LINKS[self.link].cdf(linear)

    def rough_linear(self, y: Floats, rng: np.random.Generator) -> Floats:
        return LINKS[self.link].quantile(y) + 1e-6 * rng.standard_normal(len(y))

    def log_stray_density(self, y: Floats, centre: Floats, spread: float) -> Floats:
        """Under the link, y is logistic."""
        link = LINKS[self.link]
        linear = link.quantile(y)
        z = (linear - centre) / spread
        return log_expit(z) + log_expit(-z) - np.log(spread) - link.density_terms(linear)[0]

    def in_honest_pile(self, y: Floats) -> Bools:
        """Zeros or ones that were moved inside the range."""
        is_inside = (y > 0) & (y < 1)
        return in_lowest_pile(y, is_inside) | in_lowest_pile(-y, is_inside)

    def unrounded(self, y: Floats, rng: np.random.Generator) -> Floats:
        return spread_out(y, (y > 0) & (y < 1) & ~self.in_honest_pile(y), rng, 1.0)

    def noise_variance(self, linear: Floats) -> Floats:
        """That of logit y, in the units of the link."""
        of_logit = polygamma(1, self._sizes(linear)).sum(axis=0)
        return of_logit * LINKS[self.link].variance / LINKS["logit"].variance

    def dispersion_share(self, y: Floats, linear: Floats) -> Floats:
        return np.ones(len(y))

    @property
    def ratios(self) -> tuple[str, float] | None:
        return ("Odds ratio", 1.0) if self.link == "logit" else None


@dataclass(frozen=True)
class OrderedBeta(Beta):
    """Kubinec's law. A logistic value about `linear` gives 0 below shape[1], 1 above shape[2], else a beta share."""

    name = "ordered-beta"
    links = ("logit",)
    reads = "shares or ends"
    first_shape = (2.0, -3.0, 3.0)

    @property
    def _cuts(self) -> tuple[float, float]:
        return self.shape[1], max(self.shape[2], self.shape[1] + 1e-9)

    def stand_in(self, places: Floats) -> Floats:
        return places % 4 / 3

    def derivatives(self, y: Floats, linear: Floats) -> Expansion:
        edges = np.array([-np.inf, *self._cuts, np.inf])
        codes = 1 * (y > 0) + (y >= 1)
        of_kind = LINKS["logit"].between(edges[codes] - linear, edges[codes + 1] - linear).mirrored()
        of_share = super().derivatives(_inside(y), linear)
        return Expansion(*(part + more * (codes == 1) for part, more in zip(of_kind, of_share, strict=True)))

    def constant(self, y: Floats) -> Floats:
        return super().constant(_inside(y)) * self.is_measured(y)

    def best_log_density(self, y: Floats) -> Floats:
        return super().best_log_density(_inside(y)) * self.is_measured(y)

    def _ends(self, linear: Floats) -> tuple[Floats, Floats]:
        """The probabilities of 0 and of 1."""
        return expit(self._cuts[0] - linear), expit(linear - self._cuts[1])

    def _below(self, y: Floats, linear: Floats) -> Floats:
        none, whole = self._ends(linear)
        return none + (1 - none - whole) * super().cdf(y, linear)

    def cdf(self, y: Floats, linear: Floats) -> Floats:
        return np.where(y >= 1, 1.0, self._below(np.minimum(y, 1), linear))

    def tails(self, y: Floats, linear: Floats) -> tuple[Floats, Floats]:
        below = self._below(y, linear)
        return below * (y > 0), (1 - below) * (y < 1)

    def draw(self, linear: Floats, rng: np.random.Generator) -> Floats:
        latent = linear + rng.logistic(size=linear.shape)
        return np.where(latent < self._cuts[0], 0.0, np.where(latent > self._cuts[1], 1.0, super().draw(linear, rng)))

    def typical(self, linear: Floats) -> Floats:
        none, whole = self._ends(linear)
        return whole + (1 - none - whole) * expit(linear)

    def rough_linear(self, y: Floats, rng: np.random.Generator) -> Floats:
        """An end is put at the shares nearest to it."""
        inner = y[self.is_measured(y)]
        low, high = np.quantile(inner, [0.02, 0.98]) if inner.size else (0.1, 0.9)
        return super().rough_linear(np.where(y <= 0, low, np.where(y >= 1, high, y)), rng)

    def log_stray_density(self, y: Floats, centre: Floats, spread: float) -> Floats:
        return super().log_stray_density(_inside(y), centre, spread)

    def log_chance_measured(self, linear: Floats) -> Floats:
        low, high = self._cuts
        return LINKS["logit"].between(low - linear, high - linear).value

    def is_measured(self, y: Floats) -> Bools:
        return (y > 0) & (y < 1)

    def dispersion_share(self, y: Floats, linear: Floats) -> Floats:
        return 1.0 * self.is_measured(y)

    @property
    def ratios(self) -> tuple[str, float] | None:
        return None

    @property
    def is_typical_by_link(self) -> bool:
        return False

    def own_parameters(self) -> list[ShapeParameter]:
        return [
            ShapeParameter(name, float(cut), "location") for name, cut in zip(("0|", "|1"), self._cuts, strict=True)
        ]


def _inside(y: Floats) -> Floats:
    """With a stand-in for each end."""
    return np.where((y > 0) & (y < 1), y, 0.5)
