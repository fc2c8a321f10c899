"""The equations of -2 log L for inference, allowing for the trimming where there was any."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._arrays import Floats
from ...design.core import Design
from ..base import Evidence, WorkingModel
from ..equations import Equations
from .deviance import Deviance

# Cutting the tails at three standard deviations raises the variance of beta by 3%; testing groups adds a little.
TRIMMING_COST = 1.04
# Likewise for a variance: the square of a normal cut at 3 has 1 / 1.15 of the variance of an uncut one.
_VARIANCE_COST = 1.15


class LikelihoodEvidence(Evidence):
    def __init__(self, point: Deviance) -> None:
        self.point = point
        self.keep = point.sigma.keep
        self.allows_for_leverage = point.likelihood.trimming is not None

    def objective(self, unit: float) -> float:
        likelihood = self.point.likelihood
        design = likelihood.gaussian.design
        rescaled_columns = np.log(np.abs(np.diag(design.beta_map[~design.is_dropped]))).sum() * likelihood.restricted
        return float(self.point.total + 2 * likelihood.dof * np.log(unit) - 2 * rescaled_columns)

    def weighted_columns(self) -> Floats:
        return self.point.sigma.solve(self.point.likelihood.gaussian.design.x)

    def response_scores(self) -> tuple[Floats, Floats]:
        point = self.point
        design = point.likelihood.gaussian.design
        return point.sigma.solve(design.y - design.x @ point.beta) / point.eta, point.sigma.keep * 1.0

    def model(self) -> WorkingModel:
        point = self.point
        cost, variance_cost = (1.0, 1.0) if point.likelihood.trimming is None else (TRIMMING_COST, _VARIANCE_COST)

        def equations() -> Equations:
            untrimmed = self.observed()
            return replace(
                untrimmed, bread=untrimmed.bread / variance_cost, gradient=untrimmed.gradient / variance_cost
            )

        return WorkingModel(point.sigma, point.eta, cost * point.eta * point.sigma.beta_covariance, equations)

    def observed(self) -> Equations:
        """The Hessian of -2 log L in (beta, gamma, log eta), with no scores."""
        point = self.point
        k = len(self.point.beta)
        distance = point.distance_derivatives
        logdet = point.logdet_derivatives(for_step=False)
        bread = np.zeros((len(distance.gradient) + 1,) * 2)
        bread[:-1, :-1] = distance.hessian
        bread[-1, -1] = point.likelihood.dof
        bread[k:-1, k:-1] += logdet.hessian
        bread[-1, :-1] = bread[:-1, -1] = -distance.gradient
        return Equations(bread, np.zeros((0, len(bread))), np.zeros(0, int), distance.gradient[k:] + logdet.gradient)

    def equations(self, cov_type: str) -> Equations:
        """A group's scores: -2 X'e / eta, trace(Sigma^-1 V_j) - e'V_j e / eta and p - r'e / eta, for e = Sigma^-1 r."""
        point = self.point
        sigma = point.sigma
        design = sigma.gaussian.design
        trimming = point.likelihood.trimming
        observed = self.observed()
        k = len(point.beta)
        residuals = (design.y - design.x @ point.beta) * sigma.keep
        solved = sigma.solve(residuals)
        moved = sigma.derivative_products(solved)
        scores = _group_totals(design, [*design.x.T, *moved.T, residuals], -solved / point.eta)
        scores[:, :k] *= 2
        scores[:, -1] += np.bincount(design.group, sigma.keep)
        bread = observed.bread
        if trimming is not None:
            slopes = sigma.log_precision_slopes()
            slopes *= sigma.keep[:, None]
            scores[:, k:-1] += 2 * _group_totals(design, list(slopes.T), trimming)
            scores[:, -1] -= 2 * np.bincount(design.group, trimming)
            bread = bread - self._lost_slope(trimming, solved, moved, slopes)
        elif cov_type == "adjusted":
            # These have mean zero. Without their noise, the sandwich is that of GLS.
            bread[:k, k:] = bread[k:, :k] = 0
        scores[:, k:-1] += sigma.group_traces()
        return Equations(bread, scores, np.arange(design.n_groups), observed.gradient)

    def _lost_slope(self, trimming: Floats, solved: Floats, moved: Floats, slopes: Floats) -> Floats:
        """What the equations lose of their slope because cells cross the cut-off as the parameters move."""
        point = self.point
        sigma = point.sigma
        x = sigma.gaussian.design.x
        k = x.shape[1]
        out = np.zeros((k + len(point.gamma) + 1,) * 2)
        for rows, factor in sigma.batches():
            # Derivatives of a cell's mean given the rest, times its precision; then of its log variance.
            of_mean = factor.masked(factor.solve(np.column_stack([x[rows], moved[rows]])))
            of_mean[:, k:] += solved[rows, None] * slopes[rows]
            of_variance = np.column_stack([-slopes[rows], np.ones(len(of_mean))])
            out[:-1, :-1] += (of_mean.T * (4 * trimming[rows] / (point.eta * factor.diagonal))) @ of_mean
            out[k:, k:] += (point.likelihood.cutoff**2 - 1) * (of_variance.T * trimming[rows]) @ of_variance
        return out


def _group_totals(design: Design, columns: list[Floats], factor: Floats) -> Floats:
    """(n, m) each group's sums of the columns times the factor, one column at a time to spare memory."""
    out = np.empty((design.n_groups, len(columns)))
    for place, column in enumerate(columns):
        out[:, place] = np.bincount(design.group, column * factor, design.n_groups)
    return out
