"""What the adaptive estimator iterates on, and what it hands on at the end."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...._arrays import Bools, Floats, eigen
from ....design.core import Design
from ...base import Noise
from ...integration.mode import FamilyLikelihood
from ..constants import TUNING
from ..gaussian.state import factors_of, weighting_of
from .trend import trend_columns

# Of the largest. A direction with less information is separated, and has no error anyway.
_LEAST_EIGENVALUE = 1e-10


@dataclass(frozen=True)
class Weights:
    """Probabilities of belonging, and dispersions. Each tuple has an entry for each grouping factor."""

    cells: Floats  # (N,) a
    placed: tuple[Floats, ...]  # that a level's effects are from the law of the others
    attentive: tuple[Floats, ...]  # that its responses follow the model at all
    log_precisions: tuple[Floats, ...]  # log h
    trend: Floats  # the slopes of log h in the `trend_columns`; empty but for the wide model

    @classmethod
    def first(cls, cells: Bools, design: Design, is_wide: bool) -> Weights:
        ones = tuple(np.ones(factor.count) for factor in factors_of(design))
        n_slopes = trend_columns(design).shape[1] if is_wide else 0
        return cls(cells.astype(float), ones, ones, tuple(0 * level for level in ones), np.zeros(n_slopes))

    def parts(self) -> list[Floats]:
        return [self.cells, *self.placed, *self.attentive, *self.log_precisions, self.trend]

    def from_vector(self, vector: Floats) -> Weights:
        """Weights of this one's shape, with the probabilities put back in their range."""
        *pieces, trend = np.split(vector, np.cumsum([len(part) for part in self.parts()])[:-1])
        count = len(self.placed)
        cells, *levels = (piece.clip(0, 1) for piece in pieces[:-count])
        return Weights(cells, tuple(levels[:count]), tuple(levels[count:]), tuple(pieces[-count:]), trend)

    def log_precisions_by_row(self, design: Design) -> Floats:
        """(N,) log h, of the row's levels and along the predictors."""
        total = trend_columns(design) @ self.trend if self.trend.any() else np.zeros(len(self.cells))
        for factor, of_levels in zip(factors_of(design), self.log_precisions, strict=True):
            total += of_levels[factor.codes]
        return total

    def applied_to(self, likelihood: FamilyLikelihood, gamma: Floats, information: float) -> FamilyLikelihood:
        """`information` is the mean precision of a row, which says how far a stray level's effects must be freed."""
        factors = factors_of(likelihood.design)
        cells = self.cells
        for factor, attentive in zip(factors, self.attentive, strict=True):
            cells = cells * attentive[factor.codes]
        log_precisions = self.log_precisions_by_row(likelihood.design)
        if likelihood.family.has_known_variances:
            log_precisions -= _beyond_own_effect(likelihood, gamma, cells)
        odds = [1 / np.maximum(placed, TUNING.least_level) - 1 for placed in self.placed]
        extra = [factor.freeing_covariances(gamma, information) for factor in factors]
        family = likelihood.family.with_log_precisions(log_precisions if log_precisions.any() else 0.0)
        return replace(likelihood, family=family, cells=cells, levels=weighting_of(cells, factors, odds, extra))


@dataclass(frozen=True)
class FinalWeights:
    """The last pass's weights, and what they cost."""

    weights: Weights
    noise: Noise
    information: Floats  # (k, k) the slope of beta's equations under the judge's model, were the weights fixed
    lost: Floats  # (k, k) what that loses because the weights follow beta

    def rows_that_belong(self, design: Design) -> Floats:
        """(N,) the probability that neither a row nor any of its levels is a stray."""
        by_factor = (
            placed[factor.codes] for factor, placed in zip(factors_of(design), self.weights.placed, strict=True)
        )
        return np.prod([self.weights.cells, *by_factor], axis=0)

    def lost_of(self, information: Floats) -> Floats:
        """The same share of another model's information: A lost A', where A takes the judge's information to that."""
        to_other = _matrix_power(information, 0.5) @ _matrix_power(self.information, -0.5)
        return to_other @ self.lost @ to_other.T


def _beyond_own_effect(likelihood: FamilyLikelihood, gamma: Floats, cells: Floats) -> Floats:
    """log(1 + (1 - a) tau^2 / v), so that a study's whole variance is divided by a, and not v alone.

    Otherwise a precise stray would keep an effect of its own, and inflate tau^2 until it belonged again.
    """
    structure = likelihood.design.structure
    rows = np.arange(structure.n_rows)
    of_effects = gamma[: structure.n_ratios] @ structure.entries(rows, rows)
    known = likelihood.family.with_log_precisions(0.0).noise_variance(of_effects)
    return np.log1p((1 - cells) * of_effects / known)


def _matrix_power(matrix: Floats, power: float) -> Floats:
    sizes, axes = eigen((matrix + matrix.T) / 2)
    return axes * np.maximum(sizes, _LEAST_EIGENVALUE * abs(sizes[-1])) ** power @ axes.T
