"""The equations of the variances, which are REML's with each cell and level weighted by its probability."""

from __future__ import annotations

import numpy as np

from ...._arrays import Floats, as_column, dots
from .update import Update

# Of the residuals, however many strays a step admits. It keeps eta positive.
_LEAST_DOF = 0.5


class VarianceEquations:
    """Their values at one update.

    `of_gamma` is zero at a solution inside the bounds. The equation of eta asks that `distance` equal `dof`.
    """

    def __init__(self, update: Update) -> None:
        self.update = update
        model = update.model
        structure = model.design.structure
        gamma = model.state.gamma
        cell_scores = update.cell_scores(model.state.cells if model.is_serial else update.cells.probabilities)
        of_gamma = model.reml_gradient(update.predictions.beta) if model.is_serial else np.zeros(gamma.shape)
        for number in update.levels:
            of_gamma[..., model.factors[number].params] = np.einsum("...bj->...j", update.level_scores(number))
        ratios = (..., slice(structure.n_ratios))
        of_eta = cell_scores.sum(axis=-1) + dots(gamma[ratios], of_gamma[ratios])
        if count := structure.residual.scale.shape[1]:
            of_gamma[..., -count:] = cell_scores @ structure.residual.scale
        del cell_scores
        allowance = _allowance_for_cells(update)
        for number in update.levels:
            allowance += _allowance_for_levels(update, number)
        self.of_gamma = of_gamma + allowance[..., :-1]
        self.distance = update.predictions.distance
        self.dof = np.maximum(of_eta + allowance[..., -1] + self.distance, _LEAST_DOF)
        self.eta = model.state.eta * self.distance / self.dof


def _allowance_for_cells(update: Update) -> Floats:
    """(J + 1,) d times `through_predictions`. It fades out as the share of strays falls to its least.

    The weights take the share d from each cell's square given the rest. Dividing by c makes up for that in the cell's
    own variance; this does in all that predicts the cell.
    """
    model = update.model
    cells = update.cells
    shortfall = 1 - cells.trimming.consistency if model.is_serial else cells.trimming.shortfall
    shortfall = shortfall * (shortfall > 0) * (1 - cells.least / cells.share)
    if not shortfall.any():
        return np.zeros((*shortfall.shape, model.state.gamma.shape[-1] + 1))
    return as_column(shortfall) * model.through_predictions()


def _allowance_for_levels(update: Update, number: int) -> Floats | float:
    """(J + 1,) the same for one factor's levels: -d sum_l d log |K_l^-1|, as far as that is not their own G."""
    model = update.model
    factor = model.factors[number]
    verdict = update.levels[number]
    gamma = model.state.gamma
    shortfall = update.level_trimmings[number].shortfall
    shortfall = shortfall * (shortfall > 0) * (1 - verdict.least / verdict.share)
    if not shortfall.any():
        return 0.0
    information = verdict.predictions.covariance.reshape(*verdict.probabilities.shape, -1)
    covariance = gamma[..., factor.params] @ factor.basis.reshape(-1, factor.width**2)
    explained = (information @ covariance[..., None])[..., 0]
    out = np.empty((*shortfall.shape, gamma.shape[-1] + 1))
    out[..., :-1] = model.through_levels(number, verdict.predictions)
    out[..., -1] = -dots(verdict.probabilities, verdict.predictions.dimensions - explained)
    return as_column(shortfall) * out
