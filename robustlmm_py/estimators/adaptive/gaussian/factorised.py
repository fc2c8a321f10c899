"""The weighted model of one response, for any random terms and residuals."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ...._arrays import Floats, dots
from ...._caching import cached_property
from ...._threads import stacked
from ....design.core import Design
from ....design.groupings import groupings_of
from ....design.terms import Shift
from ....gaussian import Gaussian, Regression, SolvedBatch
from ...starts import has_full_rank
from ..constants import TUNING
from ..factors import weighting_of
from ..levels import LevelPredictions
from .predictions import CellPredictions, PassPredictions, WeightedModel
from .state import GaussianState

# Of a finite difference, as a share of each level's variance.
_STEP = 1e-4


def with_group_shifts(design: Design) -> Design:
    """The design, with a `Shift` if its groups have no effects of their own, so that a group can be a stray."""
    if groupings_of(design)[0].terms or design.n_groups < TUNING.levels_for_spreads:
        return design
    shift = Shift(np.zeros(len(design.y), dtype=np.int64), np.ones((len(design.y), 1)))
    structure = replace(design.structure, terms=(*design.structure.terms, shift))
    return replace(design, structure=structure, cache=design.cached("cache with shifts", dict))


class FactorisedModel(WeightedModel):
    def __init__(self, design: Design, state: GaussianState) -> None:
        super().__init__(design, state)
        self._precisions = np.where(self.keep, state.cells, 1)
        if any(log_precisions.any() for log_precisions in state.log_precisions):
            self._precisions *= np.exp(state.log_precisions_of_rows(self.factors))
        correlation = design.structure.residual.correlation
        of_sums = correlation.variance_of_sums(state.gamma[design.structure.correlation_span]) if correlation else 1.0
        self.extra = [factor.freeing_covariances(state.gamma, 1 / of_sums) for factor in self.factors]
        self.weighting = weighting_of(self._precisions, self.factors, self.odds, self.extra)
        self.sigma = Gaussian(design, self.keep, self.weighting).at(state.gamma)

    @cached_property
    def is_spanned(self) -> bool:
        """Whether the rows kept span the fixed effects."""
        return self.sigma.gaussian.count == len(self.keep) or has_full_rank(self.design.x, self.keep)

    def predictions(self) -> PassPredictions:
        eta = float(self.state.eta)
        regression = Regression(self.sigma)
        levels = {}
        for number, factor in enumerate(self.factors):
            if factor.terms:
                levels[number] = LevelPredictions.of(factor, regression, self.extra[number], self.odds[number], eta)
        cells = stacked(partial(_predict_batch, self, regression), regression.batches, self.sigma.batch_rows)
        distance = regression.distance / eta
        return PassPredictions(regression.beta, regression.precision, distance, CellPredictions(*cells), levels)

    def through_predictions(self) -> Floats:
        scale = self.design.structure.residual.scale
        shares = self.sigma.residual_shares
        out = np.append(self.sigma.log_precision_gradient(), shares.sum() - self.sigma.gaussian.count)
        if count := scale.shape[1]:
            out[-1 - count : -1] += shares @ scale
        return out

    def through_levels(self, number: int, predictions: LevelPredictions) -> Floats | float:
        """In gamma_j, that is the change of trace(Sigma^-1 V_j) when each level's covariance gains K_l^-1."""
        params = self.factors[number].params
        # A crossed factor's effects rest on too many rows to add much to another level's variance.
        if len(params) == len(self.state.gamma) or not self.design.has_independent_groups:
            return 0.0
        odds = list(self.odds)
        weighted_variance = predictions.dimensions / np.maximum(predictions.freed, 1e-12) + odds[number]
        odds[number] = odds[number] + _STEP * weighted_variance
        weighting = weighting_of(self._precisions, self.factors, odds, self.extra)
        out = (Gaussian(self.design, self.keep, weighting).at(self.state.gamma).traces - self.sigma.traces) / _STEP
        out[params] = 0
        return out

    def reml_gradient(self, beta: Floats) -> Floats:
        to_residual = np.concatenate([-beta, [1.0]])
        squares = self.sigma.gram_slopes @ to_residual @ to_residual / self.state.eta
        return (self.sigma.restricted_traces if self.is_spanned else self.sigma.traces) - squares


def _predict_batch(model: WeightedModel, regression: Regression, batch: SolvedBatch) -> tuple[Floats, ...]:
    """r = (P y)_i / P_ii, of variance 1 / P_ii, for a row kept.

    With s = sigma^2 / (sigma^2 + v), a cell has s degrees of freedom and the square s r^2 / (sigma^2 + v). Where
    residuals correlate, these become (R P)_ii and (R P y)_i (P y)_i.
    """
    eta = model.state.eta
    factor = batch.factor
    keep = model.keep[factor.batch.rows]
    of_columns = np.ascontiguousarray(batch.innovations[:, :-1].T)
    of_errors = np.dot(batch.innovations, regression.to_residual)
    through_beta = np.dot(regression.covariance, of_columns)
    leverage = np.einsum("kn,kn->n", through_beta, of_columns)
    precision = np.maximum(factor.diagonal - leverage, 1e-10 * factor.diagonal)
    errors = of_errors / precision
    total = 1 / precision
    weighted_noise = 1 / factor.residuals.diagonal
    noise = weighted_noise * model.state.cells[factor.batch.rows]
    if factor.keep is not None:
        left_out = factor.residuals.left_out
        errors[left_out] = of_errors[left_out]
        total[left_out] = factor.diagonal[left_out] + leverage[left_out]
        weighted_noise[left_out] = factor.residuals.diagonal[left_out]
        noise[left_out] = weighted_noise[left_out]
    variance = noise + np.maximum(total - weighted_noise, 0)
    found = (variance, noise / variance, errors / np.sqrt(eta))
    if factor.residuals.correlation is None:
        return found
    residuals = factor.residuals.multiply(factor.masked(batch.innovations))
    dof = (factor.residual_shares - dots(residuals[:, :-1], through_beta.T)) * keep
    return *found, dof, residuals @ regression.to_residual * of_errors * keep / eta
