"""Each cell, predicted from all other rows of a weighted model with beta's uncertainty included.

P = Sigma^-1 - Sigma^-1 X (X' Sigma^-1 X)^-1 X' Sigma^-1, and e = y - X beta. Variances are in units of eta.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from ...._arrays import Floats, dots
from ...._threads import stacked
from ....gaussian import Regression, SolvedBatch
from .state import WeightedModel


@dataclass(frozen=True)
class CellPredictions:
    """All are (N,). A cell that belongs has its own variance sigma^2, and its prediction the variance v."""

    variance: Floats  # sigma^2 + v
    noise_share: Floats  # s = sigma^2 / (sigma^2 + v)
    errors: Floats  # r / sqrt(eta)
    # Where residuals correlate, the cell's terms in its level's degrees of freedom and sum of squares.
    series_dof: Floats | None = None
    series_square: Floats | None = None

    @property
    def noise(self) -> Floats:
        """sigma^2."""
        return self.noise_share * self.variance

    @property
    def dof(self) -> Floats:
        return self.noise_share if self.series_dof is None else self.series_dof

    def squares(self) -> Floats:
        """A new array."""
        if self.series_square is not None:
            return self.series_square.copy()
        return self.errors**2 / self.variance * self.noise_share


def predict_cells(model: WeightedModel, regression: Regression) -> CellPredictions:
    predict = partial(_predict_batch, model, regression)
    return CellPredictions(*stacked(predict, regression.batches, model.sigma.batch_rows))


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
