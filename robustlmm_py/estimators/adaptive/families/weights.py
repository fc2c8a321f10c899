"""What a family's passes hand on to each other, and to the fit of the user's model at the end."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...._arrays import Bools, Floats, Ints, eigen
from ....design.core import Design
from ...base import Noise
from ...integration.mode import FamilyLikelihood
from ..factors import factors_of, weighting_of
from ..weights import Levels, Weights
from .trend import trend_columns

# Of the largest. A direction with less information is separated, and has no error anyway.
_LEAST_EIGENVALUE = 1e-10


@dataclass(frozen=True)
class FamilyState(Weights):
    attentive: tuple[Floats, ...]  # for each factor, the probability that a level's responses follow the model at all
    trend: Floats  # the slopes of log h in the `trend_columns`; empty but for the wide model
    tilt: Floats  # (P,) the slope of REML's allowance; see `FamilyLikelihood`

    @classmethod
    def first(cls, cells: Bools, design: Design, is_wide: bool) -> FamilyState:
        ones = tuple(np.ones(factor.count) for factor in factors_of(design))
        n_slopes = trend_columns(design).shape[1] if is_wide else 0
        return cls(cells.astype(float), ones, tuple(0 * one for one in ones), ones, np.zeros(n_slopes), np.zeros(0))

    def others(self) -> list[Floats]:
        return [*self.attentive, self.trend]

    def parameters(self) -> Floats:
        return self.tilt

    def _with_parts(self, shared: tuple[Floats, Levels, Levels], others: list[Floats], last: Floats) -> FamilyState:
        *attentive, trend = others
        return FamilyState(*shared, tuple(levels.clip(0, 1) for levels in attentive), trend, last)

    def log_precisions_by_row(self, design: Design) -> Floats:
        """(N,) log h, of the row's levels and along the predictors."""
        total = self.log_precisions_of_rows(factors_of(design))
        return total + trend_columns(design) @ self.trend if self.trend.any() else total

    def applied_to(self, likelihood: FamilyLikelihood, gamma: Floats, information: float) -> FamilyLikelihood:
        """`information` is the mean precision of a row, which says how far a stray level's effects must be freed."""
        factors = factors_of(likelihood.design)
        cells = self.cells
        for factor, attentive in zip(factors, self.attentive, strict=True):
            cells = cells * attentive[factor.codes]
        log_precisions = self.log_precisions_by_row(likelihood.design)
        if likelihood.family.has_known_variances:
            log_precisions -= _beyond_own_effect(likelihood, gamma, cells)
        extra = [factor.freeing_covariances(gamma, information) for factor in factors]
        family = likelihood.family.with_log_precisions(log_precisions if log_precisions.any() else 0.0)
        return replace(likelihood, family=family, cells=cells, levels=weighting_of(cells, factors, self.odds(), extra))


@dataclass(frozen=True)
class LostShare:
    """What the slope of some parameters' equations loses because the weights follow them."""

    places: Ints  # among the coefficients
    information: Floats  # that slope under the judge's model, were the weights fixed
    lost: Floats

    def of(self, information: Floats) -> Floats:
        """The same share of another model's information: A lost A', where A takes the judge's information to that."""
        to_other = _matrix_power(information, 0.5) @ _matrix_power(self.information, -0.5)
        return to_other @ self.lost @ to_other.T


@dataclass(frozen=True)
class FinalWeights:
    """The last pass's weights, and what they cost."""

    weights: FamilyState
    noise: Noise
    of_beta: LostShare
    of_dispersion: LostShare | None

    def rows_that_belong(self, design: Design) -> Floats:
        """(N,) the probability that neither a row nor any of its levels is a stray."""
        by_factor = (
            placed[factor.codes] for factor, placed in zip(factors_of(design), self.weights.levels, strict=True)
        )
        return np.prod([self.weights.cells, *by_factor], axis=0)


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
