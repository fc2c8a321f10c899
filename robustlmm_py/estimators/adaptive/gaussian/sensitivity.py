"""How much of the information on beta is lost because the weights a, b and h respond to it."""

from __future__ import annotations

import numpy as np

from ...._arrays import Floats, as_column
from ...._threads import each
from ....gaussian import Regression, SolvedBatch
from ..constants import TUNING
from ..losses import capped_loss, level_loss
from ..strays import ratio_slope
from .factorised import FactorisedModel
from .update import Update


def responsive_slope(update: Update, model: FactorisedModel) -> Floats:
    """H = -d(X' Sigma^-1 e) / d beta, where a, b and h follow beta and the variances are held."""
    regression = Regression(model.sigma)
    lost = sum(each(lambda batch: _lost_to_cells(update, batch), regression.batches), 0 * regression.precision)
    lost += sum(each(lambda batch: _lost_to_spreads(update, regression, batch), regression.batches))
    return less_lost(update, lost)


def less_lost(update: Update, lost: Floats) -> Floats:
    """X' Sigma^-1 X, less what is `lost` to the cells and the spreads, and what the levels take."""
    precision = update.predictions.precision
    lost = sum((verdict.lost_information() for verdict in update.levels.values()), lost)
    return precision - capped_loss(precision, lost)


def cell_responses(update: Update, rows: slice) -> Floats:
    """2 z^2 (d log odds / d z^2) a (1 - a) (dw / da) / (sigma^2 + v). A cell takes that times x x' from H.

    There x is the error of predicting X. A cell of precision a / sigma^2 has the share w = a / (s + a (1 - s)) of its
    full weight.
    """
    cells = update.cells
    predictions = update.predictions.cells
    a = cells.probabilities[..., rows]
    distance = cells.distance[..., rows]
    response = 2 * distance * ratio_slope(distance, 1, cells.df[..., rows])
    if cells.variance is not None:
        r = predictions.errors[..., rows]
        variance = cells.variance[..., rows]
        share = as_column(cells.cluster.share)
        inside = share * cells.cluster.relative_density(r, variance)
        shift = as_column(cells.cluster.shift)
        over_wide = 2 * distance / (TUNING.stray_scale**2 + distance) - r * (r - shift) / variance
        response += inside / (inside + 1 - share) * over_wide
    response *= a * (1 - a) / predictions.variance[..., rows]
    if not update.model.is_serial:
        noise_share = predictions.noise_share[..., rows]
        response *= noise_share / (noise_share + a * (1 - noise_share)) ** 2
    return response


def _lost_to_cells(update: Update, batch: SolvedBatch) -> Floats:
    rows = batch.factor.batch.rows
    errors = batch.innovations[:, :-1] / np.where(update.model.keep[rows], batch.factor.diagonal, 1)[:, None]
    return (errors.T * cell_responses(update, rows)) @ errors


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
