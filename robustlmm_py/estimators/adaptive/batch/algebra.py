"""The weighted models of many responses, and the steps in their variances."""

from __future__ import annotations

import numpy as np

from ...._arrays import Bools, Floats, as_column, dots, invert, products, symmetric, times, transposed
from ....design.core import Design
from ....gaussian.grouped import GroupedRegression, GroupedSigma, group_products
from ....gaussian.layer import paired_traces
from ....solver.semidefinite import raised_to, scoring_step
from ..factors import GroupingFactor, factors_of
from ..gaussian.passes import VarianceStep
from ..gaussian.predictions import CellPredictions, PassPredictions, WeightedModel
from ..gaussian.state import GaussianState
from ..gaussian.variances import VarianceEquations
from ..levels import LevelPredictions
from ..loop import Pace


class GroupedModel(WeightedModel):
    """`unit` is the (R, q, q) covariance of a mean level's own estimate, as in `freeing_covariances`."""

    def __init__(self, design: Design, state: GaussianState, y: Floats, factor: GroupingFactor, unit: Floats) -> None:
        super().__init__(design, state)
        self.factors = [factor]
        self._noise = np.exp(-state.log_precisions_of_rows(self.factors))
        covariance = symmetric(state.gamma, unit.shape[-1])
        self._freeing = covariance + unit
        covariances = covariance[:, None] + self.odds[0][..., None, None] * self._freeing[:, None]
        self.sigma = GroupedSigma(design, state.cells * self.keep / self._noise, covariances)
        self.regression = GroupedRegression(self.sigma, y)

    def predictions(self) -> PassPredictions:
        """A row of precision w whose fitted value has the variance f is 1 / (1 - w f) times as far from the others'."""
        regression = self.regression
        deviation = as_column(np.sqrt(self.state.eta))
        fitted = self.sigma.effect_variances + dots(regression.columns @ regression.covariance, regression.columns)
        share = np.maximum(1 - self.sigma.precisions * fitted, 1e-10)
        variance = self._noise + np.maximum(fitted, 0) / share
        cells = CellPredictions(variance, self._noise / variance, regression.residuals / (share * deviation))
        totals = regression.totals.copy()
        totals[..., -1] /= as_column(deviation)
        levels = LevelPredictions(self.sigma.information, totals, regression.covariance, self._freeing, self.odds[0])
        distance = regression.distance / self.state.eta
        return PassPredictions(regression.beta, regression.precision, distance, cells, {0: levels})

    def through_predictions(self) -> Floats:
        """Row i of Sigma^-1 Z is w_i S z_i, with S = (I + A G)^-1."""
        sigma = self.sigma
        squares = group_products(self.design, sigma.precisions / sigma.residual_shares)
        moments = products(products(sigma.shrinkage, squares), transposed(sigma.shrinkage)).sum(axis=1)
        of_gamma = np.tensordot(moments, self.factors[0].basis, ((1, 2), (1, 2)))
        return -np.column_stack([of_gamma, (1 - sigma.residual_shares).sum(axis=-1)])


class GroupedAlgebra:
    """See `passes.Algebra`. `y` is (R, N), and zero where a value is not `present`."""

    def __init__(self, design: Design, y: Floats, present: Bools, step_share: float = 1.0) -> None:
        self._step_share = step_share
        self._design = design
        self._y = y
        self._factor = factors_of(design)[0].on_rows(present)
        of_all_rows = invert(group_products(design, 1.0 * present).sum(axis=1))[0]
        self._unit = of_all_rows * np.reshape(self._factor.n_present, (-1, 1, 1))

    def model(self, state: GaussianState) -> GroupedModel:
        return GroupedModel(self._design, state, self._y, self._factor, self._unit)

    def project(self, gamma: Floats) -> Floats:
        return raised_to(gamma, self._unit.shape[-1])

    def step(self, equations: VarianceEquations, pace: Pace[GaussianState]) -> VarianceStep:
        """Fisher's scoring with eta profiled out.

        The information is sum_l b_l trace(K_l G_i K_l G_j) - t_i t_j / dof, where t_j = sum_l b_l trace(K_l G_j).
        """
        verdict = equations.update.levels[0]
        model = equations.update.model
        basis = model.factors[0].basis
        gamma = model.state.gamma
        k = verdict.predictions.covariance
        weighted = k * verdict.probabilities[..., None, None]
        total = weighted.sum(axis=1)
        traces = np.tensordot(total, basis, ((1, 2), (1, 2)))
        squares = (traces - equations.of_gamma) / as_column(equations.distance)
        gradient = equations.of_gamma + squares * as_column(equations.distance - equations.dof)
        information = paired_traces(weighted, k, basis)
        information -= as_column(traces) * traces[:, None] / equations.dof[:, None, None]
        moved = scoring_step(gamma, gradient, information, total)
        length = np.sqrt(np.abs(dots(moved - gamma, times(information, moved - gamma))) / self._y.shape[-1])
        moved = gamma + self._step_share * (moved - gamma)
        return VarianceStep(moved, equations.eta * np.exp(dots(squares, gamma - moved).clip(-1, 1)), length)
