"""Ordered categories: P(Y <= k) = F(threshold_k - linear)."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real

import numpy as np

from .._arrays import Bools, Floats
from .base import ShapeParameter
from .family import Family
from .links import CUMULATIVE_LINKS, LINKS, Expansion


@dataclass(frozen=True)
class Ratings(Family):
    """y numbers the categories from 0. `shape` holds the first threshold, then the logs of the gaps between them."""

    labels: tuple[object, ...] = ()
    places: tuple[int, ...] = ()  # of the labels among all that were offered, from 1; by default they were all

    name = "ordinal"
    links = CUMULATIVE_LINKS
    reads = "ratings"
    absorbs_intercept = True
    is_bounded = True

    @property
    def thresholds(self) -> Floats:
        return self.shape[0] + np.append(0, np.cumsum(np.exp(self.shape[1:])))

    @property
    def _edges(self) -> Floats:
        return np.concatenate([[-np.inf], self.thresholds, [np.inf]])

    @property
    def scores(self) -> Floats:
        """The labels if they are numbers, and otherwise their places."""
        if all(isinstance(label, Real) for label in self.labels):
            return np.array(self.labels, dtype=float)
        return np.array(self.places or range(1, len(self.labels) + 1), dtype=float)

    @property
    def reading(self) -> str:
        if all(isinstance(label, Real) for label in self.labels):
            return ""
        low, high = (f"{self.labels[end]!r} as {self.scores[end]:g}" for end in (0, -1))
        return f"The ratings count by their places, from {low} to {high}."

    def with_parameters(self, values: Floats) -> Family:
        return self.with_shape(np.append(values[0], np.log(np.diff(values))))

    def started(self, y: Floats) -> Family:
        counts = np.bincount(y.astype(int), minlength=len(self.labels)) + 0.5
        return self.with_parameters(LINKS[self.link].quantile(np.cumsum(counts)[:-1] / counts.sum()))

    def derivatives(self, y: Floats, linear: Floats) -> Expansion:
        codes = y.astype(int)
        edges = self._edges
        return LINKS[self.link].between(edges[codes] - linear, edges[codes + 1] - linear).mirrored()

    def cdf(self, y: Floats, linear: Floats) -> Floats:
        return LINKS[self.link].cdf(self._edges[np.minimum(y, len(self.shape)).astype(int) + 1] - linear)

    def draw(self, linear: Floats, rng: np.random.Generator) -> Floats:
        latent = linear + LINKS[self.link].quantile(rng.random(linear.shape))
        return np.searchsorted(self.thresholds, latent).astype(float)

    def typical(self, linear: Floats) -> Floats:
        """(..., categories) their probabilities."""
        below = LINKS[self.link].cdf(self.thresholds - np.asarray(linear)[..., None])
        return np.diff(below, prepend=0, append=1)

    def expected(self, linear: Floats) -> Floats:
        return self.typical(linear) @ self.scores

    def observed(self, y: Floats) -> Floats:
        return self.scores[y.astype(int)]

    def rough_linear(self, y: Floats, rng: np.random.Generator) -> Floats:
        codes = y.astype(int)
        below = LINKS[self.link].cdf(self._edges)
        return LINKS[self.link].quantile(below[codes] + rng.uniform(0.3, 0.7, len(y)) * np.diff(below)[codes])

    def log_stray_density(self, y: Floats, centre: Floats, spread: float) -> Floats:
        """Every category is equally likely."""
        return np.full(len(y), -np.log(len(self.labels)))

    def noise_variance(self, linear: Floats) -> Floats:
        return np.full(np.shape(linear), LINKS[self.link].variance)

    @property
    def can_stray(self) -> Bools | bool:
        return len(self.labels) > 2

    @property
    def ratios(self) -> tuple[str, float] | None:
        return ("Odds ratio", 1.0) if self.link == "logit" else None

    @property
    def categories(self) -> tuple[object, ...]:
        return self.labels

    @property
    def is_typical_by_link(self) -> bool:
        return False

    def own_parameters(self) -> list[ShapeParameter]:
        found = []
        for lower, upper, value in zip(self.labels, self.labels[1:], self.thresholds, strict=False):
            found.append(ShapeParameter(f"{lower}|{upper}", float(value), "location"))
        return found
