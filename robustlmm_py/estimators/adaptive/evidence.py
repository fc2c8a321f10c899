"""The adaptive equations for inference, allowing for the weights' response to the parameters."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.linalg import eigh

from ..._arrays import Bools, Floats
from ..._caching import cached_property
from ...gaussian import Regression
from ...gaussian.factor import totals_by
from ..base import Evidence, ModelFit
from ..equations import Equations
from ..likelihood import Deviance, LikelihoodEvidence
from .predictions import LevelAlgebra
from .strays import ratio_slope
from .update import Update

# The response is summed to first order, which may overshoot. In no direction may it take more of the information.
_LARGEST_LOSS = 0.8


class AdaptiveEvidence(Evidence):
    allows_for_leverage = True

    def __init__(self, update: Update, point: Deviance) -> None:
        self.update = update
        self.point = point
        self.keep: Bools = update.model.keep
        self.weighting = update.model.weighting
        self._gaussian = LikelihoodEvidence(point)

    @cached_property
    def _innovations(self) -> Floats:
        """(N, k + 1) Sigma^-1 [X e] on the rows kept, and on the others the errors of predicting those columns."""
        return self.point.sigma.data_innovations(self.point.beta)

    @property
    def _solved_errors(self) -> Floats:
        """(N,) Sigma^-1 e."""
        return self._innovations[:, -1] * self.keep

    def objective(self, unit: float) -> float:
        return self._gaussian.objective(unit)

    def weighted_columns(self) -> Floats:
        return self._innovations[:, :-1] * self.keep[:, None]

    @cached_property
    def slope(self) -> Floats:
        """H = -d(X' Sigma^-1 e) / d beta, where a, b and h follow beta and the variances are held."""
        precision = self.point.sigma.precision
        lost = self._lost_to_cells() + self._lost_to_levels() + self._lost_to_spreads()
        scale = 1 / np.sqrt(np.diag(precision))
        ridge = 1e-12 * np.eye(len(scale))
        losses, axes = eigh((lost + lost.T) / 2 * scale * scale[:, None], precision * scale * scale[:, None] + ridge)
        directions = precision @ (axes * scale[:, None])
        return precision - directions * losses.clip(0, _LARGEST_LOSS) @ directions.T

    def _lost_to_cells(self) -> Floats:
        """sum 2 z^2 (d log odds / d z^2) a (1 - a) (dw / da) x x' / (sigma^2 + v), with x the error of predicting X.

        A cell of precision a / sigma^2 has the share w = a / (s + a (1 - s)) of its full weight.
        """
        model = self.update.model
        verdict = self.update.cells
        predictions = self.update.cell_predictions
        variance = predictions.noise + predictions.uncertainty
        a = verdict.probabilities
        response = 2 * verdict.distance * ratio_slope(verdict.distance, 1, verdict.df) * a * (1 - a) / variance
        if model.design.structure.residual.correlation is None:
            noise_share = predictions.noise / variance
            response *= noise_share / (noise_share + a * (1 - noise_share)) ** 2
        errors = self._innovations[:, :-1]
        return (errors.T * (response / np.where(model.keep, model.sigma.diagonal, 1) ** 2)) @ errors

    def _lost_to_levels(self) -> Floats:
        """-sum (d equations / d log odds) (d log odds / d distance) (d distance / d beta)'."""
        lost = np.zeros_like(self.point.sigma.precision)
        regression = Regression(self.point.sigma)
        for number, verdict in self.update.levels.items():
            algebra = LevelAlgebra(self.update.model, regression, number)
            odds_slope = ratio_slope(verdict.distance, self.update.level_predictions[number].dimensions, verdict.df)
            lost += (algebra.pull().T * odds_slope) @ algebra.distance_slope()
        return lost

    def _lost_to_spreads(self) -> Floats:
        """sum 2 p p' / (eta (kappa + m)), where p = X' Sigma^-1 R_l Sigma^-1 e is their derivative in log h."""
        model = self.update.model
        lost = np.zeros_like(self.point.sigma.precision)
        residuals = model.sigma.residual_products(self._solved_errors[:, None]) * self.keep[:, None]
        for factor, spreads in zip(model.factors, self.update.spreads, strict=True):
            if spreads.inverse_kappa:
                pulls = totals_by(factor.codes, factor.count, self._innovations[:, :-1] * residuals)
                response = 2 * spreads.inverse_kappa / (1 + spreads.inverse_kappa * spreads.dof)
                lost += (pulls.T * response) @ pulls / model.state.eta
        return lost

    def model(self) -> ModelFit:
        covariance = self.point.eta * np.linalg.inv(self.slope)
        lost = (self._absorbed_by_spreads + self._lost_with_strays()) / 2
        return ModelFit(self.point.sigma, self.point.eta, covariance, self._observed, lost)

    def _lost_with_strays(self) -> Floats:
        """The weighted model takes a stray for a whole, if very noisy, observation of delta and log eta."""
        model = self.update.model
        structure = model.design.structure
        columns = np.column_stack([structure.residual.scale, np.ones(structure.n_rows)])
        counted = (1 - model.state.cells) * model.sigma.residual_shares**2
        out = np.zeros((structure.n_params + 1,) * 2)
        out[-columns.shape[1] :, -columns.shape[1] :] = (columns.T * counted) @ columns
        return out

    def _observed(self) -> Equations:
        """The derivative of the equations in (beta, gamma, log eta). The two blocks are uncorrelated."""
        equations = self._gaussian.observed()
        k = len(self.point.beta)
        bread = np.zeros_like(equations.bread)
        bread[:k, :k] = 2 * self.slope / self.point.eta
        kept = min(verdict.trimming.slope for verdict in (self.update.cells, *self.update.levels.values()))
        bread[k:, k:] = kept * (equations.bread[k:, k:] - self._absorbed_by_spreads)
        return replace(equations, bread=bread, gradient=kept * equations.gradient)

    @cached_property
    def _absorbed_by_spreads(self) -> Floats:
        """sum u u' / (kappa + m + 2): a level's h takes up so much of what its rows say on delta and log eta.

        u sums the level's degrees of freedom times the columns of scale_formula, and times 1. Of several factors, the
        one that takes most counts.
        """
        model = self.update.model
        structure = model.design.structure
        scale = structure.residual.scale
        dof = model.state.cells * self.update.cell_predictions.dof
        columns = np.zeros((len(dof), scale.shape[1] + 1))
        columns[:, :-1] = scale * dof[:, None]
        columns[:, -1] = dof
        to_params = np.zeros((scale.shape[1] + 1, structure.n_params + 1))
        to_params[:, structure.n_params - scale.shape[1] :] = np.eye(scale.shape[1] + 1)
        largest = np.zeros((scale.shape[1] + 1,) * 2)
        for factor, spreads in zip(model.factors, self.update.spreads, strict=True):
            if not spreads.inverse_kappa:
                continue
            totals = totals_by(factor.codes, factor.count, columns)
            share = spreads.inverse_kappa / (1 + spreads.inverse_kappa * (spreads.dof + 2))
            absorbed = (totals.T * share) @ totals
            if absorbed[-1, -1] > largest[-1, -1]:
                largest = absorbed
        return to_params.T @ largest @ to_params

    def equations(self, cov_type: str) -> Equations:
        """Each group's part of the equations: -2 X' Sigma^-1 e / eta, and the scores of its cells and levels."""
        update = self.update
        model = update.model
        design = model.design
        structure = design.structure
        k = len(self.point.beta)
        solved = self._solved_errors
        cell_scores = update.cell_scores(model.state.cells)
        scores = np.zeros((design.n_groups, k + structure.n_params + 1))
        scores[:, :k] = totals_by(design.group, design.n_groups, design.x * (-2 * solved / self.point.eta)[:, None])
        of_gamma = scores[:, k:-1]
        if structure.residual.correlation is not None:
            squares = model.sigma.derivative_products(solved) * solved[:, None]
            squares /= self.point.eta * update.cells.trimming.consistency
            of_gamma[:] = model.sigma.group_traces() - totals_by(design.group, design.n_groups, squares)
        for number in update.levels:
            factor = model.factors[number]
            groups = design.group[factor.first_rows]
            of_gamma[:, factor.params] = totals_by(groups, design.n_groups, update.level_scores(number))
        if count := structure.residual.scale.shape[1]:
            by_row = structure.residual.scale * cell_scores[:, None]
            of_gamma[:, -count:] = totals_by(design.group, design.n_groups, by_row)
        ratios = slice(structure.n_ratios)
        scores[:, -1] = np.bincount(design.group, cell_scores) + of_gamma[:, ratios] @ self.point.gamma[ratios]
        return replace(self._observed(), scores=scores, groups=np.arange(design.n_groups))
