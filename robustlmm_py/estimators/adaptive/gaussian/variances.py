"""The equations of the variances, which are REML's with each cell and level weighted by its probability."""

from __future__ import annotations

import numpy as np

from ...._arrays import Floats
from ...likelihood import Deviance, Likelihood
from .update import Update

# Of the residuals, however many strays a step admits. It keeps eta positive.
_LEAST_DOF = 0.5
# Of a finite difference, as a share of each level's variance.
_STEP = 1e-4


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
        of_gamma = self._of_reml() if model.is_serial else np.zeros(len(gamma))
        for number in update.levels:
            scores = update.level_scores(number)
            of_gamma[model.factors[number].params] = np.ones(len(scores)) @ scores
        ratios = slice(structure.n_ratios)
        of_eta = cell_scores.sum() + gamma[ratios] @ of_gamma[ratios]
        if count := structure.residual.scale.shape[1]:
            of_gamma[-count:] = cell_scores @ structure.residual.scale
        del cell_scores
        allowance = _allowance_for_cells(update)
        for number in update.levels:
            allowance += _allowance_for_levels(update, number)
        self.of_gamma = of_gamma + allowance[:-1]
        self.distance = update.distance
        self.dof = max(float(of_eta + allowance[-1]) + self.distance, _LEAST_DOF)
        self.eta = model.state.eta * self.distance / self.dof

    def _of_reml(self) -> Floats:
        """(J,) the gradient of the weighted model's own -2 log L, with eta held."""
        model = self.update.model
        to_residual = np.concatenate([-self.update.beta, [1.0]])
        squares = model.sigma.gram_slopes @ to_residual @ to_residual / model.state.eta
        return (model.sigma.restricted_traces if model.is_spanned else model.sigma.traces) - squares

    def tilted_deviance(self, marquardt: float = 0.0) -> Deviance:
        """The weighted model's -2 log L, tilted so that its gradient here is that of the adaptive equations.

        The two differ little, so Newton's step on it solves those equations, within the parameters' bounds.
        """
        model = self.update.model
        tilt = self.of_gamma - self._of_reml()
        # Squares that fall short by d take 2 d of the information from the observed Hessian, and steps would swing.
        shortfall = max(trimming.shortfall for trimming in self.update.trimmings)
        stiffness = 2 * shortfall + marquardt * np.eye(len(tilt))
        tilted = Likelihood(model.sigma.gaussian, model.is_spanned, tilt=tilt, given_dof=self.dof, stiffness=stiffness)
        return Deviance(tilted, self.update.beta, model.sigma)


def _allowance_for_cells(update: Update) -> Floats:
    """(J + 1,) -d sum_i d log(v_i + sigma_i^2 / a_i) / d(gamma, log eta), as far as the parameters act through v.

    The weights take the share d from each cell's square given the rest. Dividing by c makes up for that in the cell's
    own variance; this does in all that predicts the cell. It fades out as the share of strays falls to its least.
    """
    model = update.model
    residual = model.design.structure.residual
    cells = update.cells
    out = np.zeros(len(model.state.gamma) + 1)
    shortfall = 1 - cells.trimming.consistency if model.is_serial else cells.trimming.shortfall
    shortfall *= 1 - cells.least / cells.share
    if shortfall <= 0:
        return out
    shares = model.sigma.residual_shares
    out[:-1] = model.sigma.log_precision_gradient()
    if count := residual.scale.shape[1]:
        out[-1 - count : -1] += shares @ residual.scale
    out[-1] = shares.sum() - model.sigma.gaussian.count
    return shortfall * out


def _allowance_for_levels(update: Update, number: int) -> Floats:
    """(J + 1,) the same for one factor's levels: -d sum_l d log |K_l^-1|, as far as that is not their own G.

    In gamma_j this is d times the change of trace(Sigma^-1 V_j) when each level's covariance gains K_l^-1.
    """
    model = update.model
    factor = model.factors[number]
    verdict = update.levels[number]
    predictions = verdict.predictions
    gamma = model.state.gamma
    out = np.zeros(len(gamma) + 1)
    shortfall = update.level_trimmings[number].shortfall * (1 - verdict.least / verdict.share)
    if shortfall <= 0:
        return out
    entries = factor.width**2
    information = predictions.covariance.reshape(-1, entries)
    explained = information @ (gamma[factor.params] @ factor.basis.reshape(-1, entries))
    out[-1] = -verdict.probabilities @ (predictions.dimensions - explained)
    # A crossed factor's effects rest on too many rows to add much to another level's variance.
    if len(factor.params) < len(gamma) and model.design.has_independent_groups:
        weighted_variance = predictions.dimensions / np.maximum(predictions.freed, 1e-12) + model.odds[number]
        out[:-1] = (model.with_higher_odds(number, _STEP * weighted_variance).traces - model.sigma.traces) / _STEP
        out[factor.params] = 0
    return shortfall * out
