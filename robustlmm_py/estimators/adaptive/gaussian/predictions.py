"""Each cell and each level, predicted from all other rows of a weighted model with beta's uncertainty included.

P = Sigma^-1 - Sigma^-1 X (X' Sigma^-1 X)^-1 X' Sigma^-1, and e = y - X beta. Variances are in units of eta.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from ...._arrays import Floats, dots, invert, products, stack_times, times, transposed
from ...._threads import stacked
from ....gaussian import Regression, SolvedBatch
from .state import GroupingFactor, WeightedModel

# A direction in which a level has less than this share of a mean level's information is not counted.
_UNSEEN = 1e-6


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


@dataclass(frozen=True)
class LevelPredictions:
    """For the B levels of one factor, each as if it belonged."""

    scores: Floats  # (B, w) s = Z' P y / sqrt(eta)
    covariance: Floats  # (B, w, w) K = Z' P Z
    distance: Floats  # (B,) s' K^- s
    dimensions: Floats  # (B,) the rank of K
    freed: Floats  # (B,) trace(K M): the part of those dimensions' variance that a stray's weight divides


class LevelAlgebra:
    """The weighted model gives a level the extra covariance E. Without it, s and K are (I - K E)^-1 times as large."""

    def __init__(
        self, factor: GroupingFactor, regression: Regression, extra: list[Floats], odds: Floats, variance: float
    ) -> None:
        """`extra` holds the M of the factor's terms, and `variance` is the residual one."""
        identity = np.eye(factor.width)
        weighted, totals = regression.at_levels(factor.grouping.terms, factor.first_rows)
        ridge = _UNSEEN * np.einsum("bqq->", weighted) / (factor.count * factor.width) + 1e-30
        self._of_columns = np.ascontiguousarray(totals[:, :, :-1])
        self._of_errors = totals[:, :, -1] / np.sqrt(variance)
        weighted -= products(stack_times(self._of_columns, regression.covariance), transposed(self._of_columns))
        self._freeing = extra[0] if len(extra) == 1 else block_diag(*extra)
        self._odds = odds
        self._restore = invert(identity - stack_times(weighted, self._freeing) * self._odds[:, None, None])[0]
        self._covariance = products(self._restore, weighted)
        self._scores = times(self._restore, self._of_errors)
        self._inverse = invert(self._covariance + ridge * identity)[0]
        self._direction = times(self._inverse, self._scores)

    @classmethod
    def of(cls, model: WeightedModel, regression: Regression, number: int) -> LevelAlgebra:
        return cls(model.factors[number], regression, model.extra[number], model.odds[number], model.state.eta)

    def predictions(self) -> LevelPredictions:
        entries = self._covariance.reshape(len(self._covariance), -1)
        return LevelPredictions(
            self._scores,
            self._covariance,
            distance=np.maximum(dots(self._scores, self._direction), 0),
            dimensions=dots(self._inverse.reshape(entries.shape), entries).clip(0, len(self._freeing)),
            freed=entries @ self._freeing.ravel(),
        )

    def pull(self) -> Floats:
        """(B, k) the derivative of X' Sigma^-1 e in the log odds of a stray."""
        return -np.einsum("bqk,bq->bk", self._of_columns, self._of_errors @ self._freeing * self._odds[:, None])

    def distance_slope(self) -> Floats:
        """(B, k) the derivative of the distance in beta."""
        return -2 * np.einsum("bqk,bq->bk", products(self._restore, self._of_columns), self._direction)
