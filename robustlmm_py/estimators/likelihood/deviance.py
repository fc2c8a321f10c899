"""-2 log L and its derivatives.

With D = r' Sigma^-1 r, -2 log L = log |Sigma| + extra(gamma) + dof log(2 pi eta) + D / eta, and eta is profiled out.
REML's extra term is log |X' Sigma^-1 X|. A trimmed likelihood adds -2 a log(variance of the cell given the rest) for
each cell, which makes up for the tails that were cut.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._arrays import Floats, eigen
from ..._caching import cached_property
from ...gaussian import Gaussian, Sigma
from ...solver.newton import Derivatives

# Where random effects explain some rows, their residual variance may be best at zero, which exp(s'delta) never reaches.
# The value minimised gains this times the mean of exp(-s'delta). That stops such a variance short of rounding.
_BARRIER = 1e-5
# The information on such a variance vanishes with it. So much more, for each row, keeps the steps in delta short.
_LEAST_METRIC = 0.1
# With so many groups for each fixed effect, REML's correction to the Hessian is small, and a rough one serves a step.
_GROUPS_PER_COLUMN = 50


@dataclass(frozen=True)
class Likelihood:
    gaussian: Gaussian
    restricted: bool
    trimming: Floats | None = None  # (N,) a, zero on the rows not kept
    cutoff: float = np.inf  # where the tails began, in conditional standard deviations
    # For equations that are nearly the likelihood's: tilt' gamma is added to -2 log L, and the dof are given.
    tilt: Floats | None = None
    given_dof: float | None = None
    stiffness: Floats | float = 0.0  # (J, J) the share of each entry of gamma's metric that is added to its Hessian

    @cached_property
    def dof(self) -> float:
        if self.given_dof is not None:
            return self.given_dof
        lost = self.gaussian.design.x.shape[1] * self.restricted
        return max(self.gaussian.count - lost - (0 if self.trimming is None else 2 * float(self.trimming.sum())), 0.5)


def expected_information(sigma: Sigma) -> Floats:
    """(J + 1, J + 1) of (gamma, log eta), under REML."""
    traces = sigma.restricted_traces
    information = np.empty((len(traces) + 1,) * 2)
    information[:-1, :-1] = sigma.restricted_information
    information[-1, :-1] = information[:-1, -1] = traces
    information[-1, -1] = max(sigma.gaussian.count - len(sigma.precision), 1)
    return information / 2


def parameter_covariance(sigma: Sigma) -> Floats:
    """The inverse of that, boundaries ignored."""
    return inverse_information(expected_information(sigma))


def inverse_information(information: Floats) -> Floats:
    """A pseudo-inverse that does not depend on the parameters' units."""
    scale = 1 / np.sqrt(np.abs(np.diag(information)) + 1e-300)
    sizes, axes = eigen(information * scale * scale[:, None])
    seen = np.abs(sizes) > 1e-12 * np.abs(sizes).max()
    axes = axes[:, seen] * scale[:, None]
    return axes / sizes[seen] @ axes.T


def barrier(sigma: Sigma) -> Floats:
    """(N,) each row's part of what keeps its residual variance from zero; empty if there is no need."""
    gaussian = sigma.gaussian
    structure = gaussian.design.structure
    scale = structure.residual.scale
    if not (structure.n_ratios and scale.shape[1]):
        return np.zeros(0)
    return np.exp(np.minimum(-scale @ sigma.gamma[-scale.shape[1] :], 100)) * gaussian.keep * _BARRIER / gaussian.count


class Deviance:
    """The profiled -2 log L per row at one point; see `newton.Point`."""

    def __init__(self, likelihood: Likelihood, beta: Floats, sigma: Sigma) -> None:
        self.likelihood = likelihood
        self.beta = beta
        self.gamma = sigma.gamma
        self.sigma = sigma
        self._to_residual = np.concatenate([-beta, [1.0]])
        self.distance = max(float(self._to_residual @ sigma.gram @ self._to_residual), 0) + 1e-200
        self.eta = self.distance / likelihood.dof
        logdet = sigma.logdet + (np.linalg.slogdet(sigma.precision)[1] if likelihood.restricted else 0)
        if likelihood.trimming is not None:
            logdet += 2 * likelihood.trimming @ sigma.log_precisions
        self.total = float(logdet + likelihood.dof * (1 + np.log(2 * np.pi * self.eta)))
        tilted = 0.0 if likelihood.tilt is None else float(likelihood.tilt @ self.gamma)
        self._barrier = barrier(sigma)
        self.value = (self.total + tilted + self._barrier.sum()) / likelihood.gaussian.count

    def moved(self, beta: Floats, gamma: Floats) -> Deviance:
        return Deviance(self.likelihood, beta, self.likelihood.gaussian.at(gamma))

    def repiloted(self, share: float) -> Deviance:
        return self

    @cached_property
    def distance_derivatives(self) -> Derivatives:
        """Of D / eta in (beta, gamma), with eta fixed. Second derivatives of Sigma itself are left out, here and in
        `logdet_derivatives`: together they have mean zero."""
        sigma = self.sigma
        c = self._to_residual
        moved = sigma.gram_slopes @ c
        gradient = -np.concatenate([2 * (sigma.gram @ c)[:-1], moved @ c])
        k = len(self.beta)
        metric = np.zeros((len(gradient),) * 2)
        metric[:k, :k] = sigma.gram[:-1, :-1]
        half = metric.copy()
        half[k:, :k] = moved[:, :-1]
        half[:k, k:] = moved[:, :-1].T
        half[k:, k:] = sigma.gram_bends(c[:, None])
        return Derivatives(gradient / self.eta, half * (2 / self.eta), metric * (2 / self.eta))

    def _restricted_information(self, for_step: bool) -> Floats:
        """A trimmed fit always takes the exact one, since its rough steps decide which cells are screened out."""
        design = self.likelihood.gaussian.design
        has_many_groups = design.n_groups >= _GROUPS_PER_COLUMN * len(self.beta)
        if for_step and has_many_groups and self.likelihood.trimming is None:
            return self.sigma.rough_restricted_information
        return self.sigma.restricted_information

    def logdet_derivatives(self, for_step: bool) -> Derivatives:
        """Of all that depends on gamma alone. The metric is the information left once eta is profiled out.

        The average information stands in for the expected one where R is curved, and `for_step` where that is slow.
        """
        sigma = self.sigma
        likelihood = self.likelihood
        k = len(self.beta)
        gradient = sigma.restricted_traces if likelihood.restricted else sigma.traces
        if likelihood.tilt is not None:
            gradient = gradient + likelihood.tilt
        exact = sigma.has_quick_information or not for_step
        if exact and not likelihood.gaussian.design.structure.residual.is_curved:
            information = sigma.information
            with_eta = sigma.traces
            hessian = -(self._restricted_information(for_step) if likelihood.restricted else information)
        else:
            half = self.distance_derivatives.hessian / 2
            with_eta = -self.distance_derivatives.gradient[k:]
            information = half[k:, k:]
            hessian = half[k:, :k] @ np.linalg.solve(sigma.precision / self.eta, half[:k, k:]) - information
        if likelihood.trimming is not None:
            slopes = sigma.log_precision_slopes()
            weighted = slopes.T * (2 * likelihood.trimming)
            # This Hessian is exact for a single random effect, and a fortieth of the whole in any case.
            gradient = gradient + weighted.sum(axis=1)
            hessian = hessian + weighted @ slopes
        return Derivatives(gradient, hessian, information - np.outer(with_eta, with_eta) / likelihood.gaussian.count)

    def derivatives(self) -> Derivatives:
        return self._derivatives

    @cached_property
    def _derivatives(self) -> Derivatives:
        """Those of the distance with eta profiled out, of the determinants and of the barrier, over the rows."""
        distance = self.distance_derivatives
        k = len(self.beta)
        logdet = self.logdet_derivatives(for_step=True)
        gradient = distance.gradient.copy()
        metric = distance.metric.copy()
        hessian = distance.hessian - np.outer(gradient, gradient) / self.likelihood.dof
        gradient[k:] += logdet.gradient
        hessian[k:, k:] += logdet.hessian
        metric[k:, k:] += logdet.metric
        hessian[k:, k:] += self.likelihood.stiffness * logdet.metric
        if self._barrier.size:
            scale = self.sigma.gaussian.design.structure.residual.scale
            # Twice its own: where the barrier holds, the second derivative of Sigma that is left out equals it.
            of_scale = slice(-scale.shape[1], None)
            bend = 2 * (scale.T * self._barrier) @ scale
            gradient[of_scale] -= self._barrier @ scale
            hessian[of_scale, of_scale] += bend
            metric[of_scale, of_scale] += _LEAST_METRIC * self.likelihood.gaussian.count * np.eye(len(bend))
        return Derivatives(gradient, hessian, metric).divided(self.likelihood.gaussian.count)
