"""The adaptive equations for inference, allowing for the weights' response to the parameters."""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import numpy as np

from ...._arrays import Floats
from ....design.structure import Structure
from ....gaussian import Gaussian, Sigma
from ....gaussian.factor import totals_by
from ...base import WorkingModel
from ...equations import Equations
from ...likelihood import LikelihoodEvidence
from ...likelihood.deviance import expected_information
from ..losses import absorbed_by_spreads
from .factorised import FactorisedModel
from .sensitivity import responsive_slope
from .steps import tilted_deviance
from .update import Update
from .variances import VarianceEquations


class AdaptiveEvidence(LikelihoodEvidence):
    """It takes its sums over the cells at once, so that the update's arrays need not be kept."""

    def __init__(self, equations: VarianceEquations) -> None:
        update = equations.update
        model = cast(FactorisedModel, update.model)
        # First, so that its large arrays are gone before the deviance makes its own.
        self._slope = responsive_slope(update, model)
        super().__init__(tilted_deviance(equations))
        self.allows_for_leverage = True
        self.weighting = model.weighting
        self.state = model.state
        self.usable = update.usable
        self._model = model
        self._absorbed_shares = _absorbed_shares(update, model)
        self._cell_scores = update.cell_scores(model.state.cells)
        self._level_scores = {number: update.level_scores(number) for number in update.levels}
        self._consistency = update.cells.trimming.consistency
        self._information_kept = min(float(trimming.slope) for trimming in update.trimmings)

    def response_scores(self) -> tuple[Floats, Floats]:
        """A level that is a stray has free effects, which would hide part of its rows' density. So it is left out."""
        model = self._model
        keep = model.keep.copy()
        for factor, probabilities in zip(model.factors, self.state.levels, strict=True):
            keep &= (probabilities > 0.5)[factor.codes]
        design = model.design
        sigma = Gaussian(design, keep, self.weighting).at(self.point.gamma)
        return sigma.solve(design.y - design.x @ self.point.beta) / self.point.eta, self.state.cells * keep

    def model(self) -> WorkingModel:
        covariance = self.point.eta * np.linalg.inv(self._slope)
        # The weighted model takes a stray for a whole, if very noisy, observation of the residual variance.
        structure = self._model.design.structure
        columns = _log_variance_columns(self._model.sigma)
        counted = (1 - self.state.cells) * self._model.sigma.residual_shares**2
        lost = _in_all_parameters(structure, (columns.T * counted) @ columns) / 2
        lost += self._absorbed_of(expected_information(self.point.sigma) - lost)
        return WorkingModel(self.point.sigma, self.point.eta, covariance, self.observed, lost)

    def _absorbed_of(self, information: Floats) -> Floats | float:
        """What the spreads take of this information on (gamma, log eta).

        In long levels they leave little, so their share must be of the very sum that it is taken from: the information
        on the residual variance, with the random effects' variances held.
        """
        is_ratio = np.arange(len(self.point.gamma)) < self._model.design.structure.n_ratios
        direction = np.append(-self.point.gamma * is_ratio, 1)
        return max(float(direction @ information @ direction), 0) * self._absorbed_shares

    def observed(self) -> Equations:
        """The derivative of the equations in (beta, gamma, log eta). The two blocks are uncorrelated."""
        equations = super().observed()
        k = len(self.point.beta)
        bread = np.zeros_like(equations.bread)
        bread[:k, :k] = 2 * self._slope / self.point.eta
        kept = self._information_kept
        bread[k:, k:] = kept * (equations.bread[k:, k:] - self._absorbed_of(equations.bread[k:, k:]))
        return replace(equations, bread=bread, gradient=kept * equations.gradient)

    def equations(self, cov_type: str) -> Equations:
        """Each group's part of the equations: -2 X' Sigma^-1 e / eta, and the scores of its cells and levels."""
        model = self._model
        design = model.design
        structure = design.structure
        k = len(self.point.beta)
        solved = model.sigma.solve(design.y - design.x @ self.point.beta)
        cell_scores = self._cell_scores
        scores = np.zeros((design.n_groups, k + structure.n_params + 1))
        for place, column in enumerate(design.x.T):
            scores[:, place] = -2 * np.bincount(design.group, column * solved) / self.point.eta
        of_gamma = scores[:, k:-1]
        if structure.residual.correlation is not None:
            squares = model.sigma.derivative_products(solved) * solved[:, None]
            squares /= self.point.eta * self._consistency
            of_gamma[:] = model.sigma.group_traces() - totals_by(design.group, design.n_groups, squares)
        for number, level_scores in self._level_scores.items():
            factor = model.factors[number]
            groups = design.group[factor.first_rows]
            of_gamma[:, factor.params] = totals_by(groups, design.n_groups, level_scores)
        if count := structure.residual.scale.shape[1]:
            by_row = structure.residual.scale * cell_scores[:, None]
            of_gamma[:, -count:] = totals_by(design.group, design.n_groups, by_row)
        ratios = slice(structure.n_ratios)
        scores[:, -1] = np.bincount(design.group, cell_scores) + of_gamma[:, ratios] @ self.point.gamma[ratios]
        return replace(self.observed(), scores=scores, groups=np.arange(design.n_groups))


def _absorbed_shares(update: Update, model: FactorisedModel) -> Floats | float:
    """What the spreads take of the rows' information on their variance, over the rows' degrees of freedom."""
    if not any(spreads.inverse_kappa for spreads in update.spreads):
        return 0.0
    dof = model.state.cells * update.predictions.cells.dof
    absorbed = absorbed_by_spreads(model.factors, update.spreads, _log_variance_columns(model.sigma), dof)
    return _in_all_parameters(model.design.structure, absorbed / max(dof.sum(), 1))


def _log_variance_columns(sigma: Sigma) -> Floats:
    """Each row's part of the derivatives of log |R| in the residual model's parameters, and in log eta."""
    return np.column_stack([sigma.residual_traces, np.ones(len(sigma.keep))])


def _in_all_parameters(structure: Structure, information: Floats) -> Floats:
    """From those parameters, which come last, to (gamma, log eta)."""
    return np.pad(information, (structure.n_params + 1 - len(information), 0))
