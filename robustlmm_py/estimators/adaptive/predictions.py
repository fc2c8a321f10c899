"""Each cell and each level, predicted from all other rows of a weighted model with beta's uncertainty included.

P = Sigma^-1 - Sigma^-1 X (X' Sigma^-1 X)^-1 X' Sigma^-1, and e = y - X beta. Variances are in units of eta.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._arrays import Floats, dots, invert, products, stack_times, times, transposed
from .state import WeightedModel

# A direction in which a level has less than this share of a mean level's information is not counted.
_UNSEEN = 1e-6


class Regression:
    """Generalised least squares in a weighted model."""

    def __init__(self, model: WeightedModel) -> None:
        sigma = model.sigma
        self.covariance = sigma.beta_covariance
        self.beta = self.covariance @ sigma.gram[:-1, -1]
        # (N, k + 1) Sigma^-1 [X e] on the rows kept, and on the others the errors of predicting those columns.
        self.innovations = sigma.data_innovations(self.beta)
        self._keep = model.keep

    @property
    def solved(self) -> Floats:
        """(N, k + 1) Sigma^-1 [X e]."""
        return self.innovations if self._keep.all() else self.innovations * self._keep[:, None]


@dataclass(frozen=True)
class CellPredictions:
    """All are (N,)."""

    squared_error: Floats  # r^2 / eta
    noise: Floats  # sigma^2, the cell's own variance if it belongs
    uncertainty: Floats  # v, that of its prediction
    # The cell's terms in its level's degrees of freedom and sum of squares, if it belongs.
    dof: Floats
    square: Floats


def predict_cells(model: WeightedModel, regression: Regression) -> CellPredictions:
    """r = (P y)_i / P_ii, of variance 1 / P_ii, for a row kept.

    With s = sigma^2 / (sigma^2 + v), a cell has s degrees of freedom and the square s r^2 / (sigma^2 + v). Where
    residuals correlate, these become (R P)_ii and (R P y)_i (P y)_i.
    """
    sigma = model.sigma
    keep = model.keep
    eta = model.state.eta
    of_columns = regression.innovations[:, :-1]
    of_errors = regression.innovations[:, -1]
    through_beta = of_columns @ regression.covariance
    leverage = dots(through_beta, of_columns)
    precision = np.maximum(sigma.diagonal - leverage, 1e-10 * sigma.diagonal)
    squared_error = np.where(keep, of_errors / precision, of_errors) ** 2 / eta
    total = np.where(keep, 1 / precision, sigma.diagonal + leverage)
    weighted_noise = np.where(keep, 1 / sigma.residual_diagonal, sigma.residual_diagonal)
    uncertainty = np.maximum(total - weighted_noise, 0)
    noise = weighted_noise * model.cell_weights
    if model.design.structure.residual.correlation is None:
        variance = noise + uncertainty
        dof = noise / variance
        square = dof * squared_error / variance
    else:
        solved = regression.solved
        residuals = sigma.residual_products(solved)
        dof = (sigma.residual_shares - dots(residuals[:, :-1], through_beta)) * keep
        square = residuals[:, -1] * solved[:, -1] / eta
    return CellPredictions(squared_error, noise, uncertainty, dof, square)


@dataclass(frozen=True)
class LevelPredictions:
    """For the B levels of one factor, each as if it belonged."""

    scores: Floats  # (B, w) s = Z' P y / sqrt(eta)
    covariance: Floats  # (B, w, w) K = Z' P Z
    distance: Floats  # (B,) s' K^- s
    dimensions: Floats  # (B,) the rank of K
    freed: Floats  # (B,) trace(K M): the part of those dimensions' variance that a stray's weight divides
    # (B, k) The derivative of X' Sigma^-1 e in the log odds of a stray, and that of the distance in beta.
    pull: Floats
    distance_slope: Floats


def predict_levels(model: WeightedModel, regression: Regression, number: int) -> LevelPredictions:
    """The weighted model gives a level the extra covariance E. Without it, s and K are (I - K E)^-1 times as large."""
    factor = model.factors[number]
    identity = np.eye(factor.loadings.width)
    totals = factor.loadings.cross(regression.solved)
    totals[:, :, -1] /= np.sqrt(model.state.eta)
    of_columns = totals[:, :, :-1]
    weighted = model.sigma.score_covariances(factor.grouping.terms, factor.first_rows)
    ridge = _UNSEEN * np.einsum("bqq->", weighted) / (factor.count * len(identity)) + 1e-30
    weighted = weighted - stack_times(of_columns, regression.covariance) @ transposed(of_columns)
    extra = model.extra_covariances(number)
    restore = invert(identity - products(weighted, extra))[0]
    covariance = products(restore, weighted)
    restored = products(restore, totals)
    scores = restored[:, :, -1]
    inverse = invert(covariance + ridge * identity)[0]
    direction = times(inverse, scores)
    return LevelPredictions(
        scores,
        covariance,
        distance=np.maximum(dots(scores, direction), 0),
        dimensions=np.einsum("bqr,brq->b", inverse, covariance).clip(0, len(identity)),
        freed=covariance.reshape(len(covariance), -1) @ model.freeing_covariance(number).ravel(),
        pull=-np.einsum("bqk,bq->bk", of_columns, times(extra, totals[:, :, -1])),
        distance_slope=-2 * np.einsum("bqk,bq->bk", restored[:, :, :-1], direction),
    )
