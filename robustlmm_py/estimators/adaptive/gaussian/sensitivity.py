"""How much of the information on beta is lost because the weights a, b and h respond to it."""

from __future__ import annotations

import numpy as np

from ...._arrays import Floats
from ...._threads import each
from ....gaussian import Regression, SolvedBatch
from ..constants import TUNING
from ..losses import capped_loss, level_loss
from ..strays import ratio_slope
from .update import Update


def responsive_slope(update: Update) -> Floats:
    """H = -d(X' Sigma^-1 e) / d beta, where a, b and h follow beta and the variances are held."""
    regression = Regression(update.model.sigma)
    precision = regression.precision
    lost = np.zeros_like(precision)
    lost += sum(verdict.lost_information() for verdict in update.levels.values())
    lost += sum(each(lambda batch: _lost_to_cells(update, batch), regression.batches))
    lost += sum(each(lambda batch: _lost_to_spreads(update, regression, batch), regression.batches))
    return precision - capped_loss(precision, lost)


def _lost_to_cells(update: Update, batch: SolvedBatch) -> Floats:
    """sum 2 z^2 (d log odds / d z^2) a (1 - a) (dw / da) x x' / (sigma^2 + v), with x the error of predicting X.

    A cell of precision a / sigma^2 has the share w = a / (s + a (1 - s)) of its full weight.
    """
    factor = batch.factor
    rows = factor.batch.rows
    a = update.cells.probabilities[rows]
    distance = update.cells.distance[rows]
    odds_slope = ratio_slope(distance, 1, update.cells.df[rows])
    response = 2 * distance * odds_slope
    cluster = update.cells.cluster
    if update.cells.variance is not None:
        r = update.cell_predictions.errors[rows]
        variance = update.cells.variance[rows]
        inside = cluster.share * cluster.relative_density(r, variance)
        over_wide = 2 * distance / (TUNING.stray_scale**2 + distance) - r * (r - cluster.shift) / variance
        response += inside / (inside + 1 - cluster.share) * over_wide
    response *= a * (1 - a) / update.cell_predictions.variance[rows]
    if factor.residuals.correlation is None:
        noise_share = update.cell_predictions.noise_share[rows]
        response *= noise_share / (noise_share + a * (1 - noise_share)) ** 2
    errors = batch.innovations[:, :-1] / np.where(update.model.keep[rows], factor.diagonal, 1)[:, None]
    return (errors.T * response) @ errors


def _lost_to_spreads(update: Update, regression: Regression, batch: SolvedBatch) -> Floats:
    """sum 2 p p' / (eta (kappa + m)), where p = X' Sigma^-1 R_l Sigma^-1 e is their derivative in log h."""
    lost = np.zeros_like(regression.precision)
    if not any(spreads.inverse_kappa for spreads in update.spreads):
        return lost
    solved = batch.factor.masked(batch.innovations)
    scores = batch.factor.residuals.multiply(solved @ regression.to_residual[:, None])[:, 0]
    for factor, spreads in zip(update.model.factors, update.spreads, strict=True):
        codes = factor.codes[batch.factor.batch.rows]
        # A batch holds whole levels, which are numbered by their first rows.
        variances = spreads.log_variances[codes[0] : codes.max() + 1]
        lost += level_loss(codes - codes[0], solved[:, :-1], scores, variances)
    return lost / update.model.state.eta
