"""Kenward and Roger's (1997) covariance of beta, which allows for the variances being estimates.

With Phi = (X' Sigma^-1 X)^-1, P_i = X' Sigma^-1 V_i Sigma^-1 X, Q_ij = X' Sigma^-1 V_i Sigma^-1 V_j Sigma^-1 X and W
the covariance of the variance parameters, it is Phi + 2 Phi [sum W_ij (Q_ij - P_i Phi P_j)] Phi. The second
derivatives of Sigma are left out, so that it does not depend on the parameters chosen.
"""

from __future__ import annotations

import numpy as np

from .._arrays import Floats, eigen
from .._differences import central_slopes
from ..design.limits import check_entries
from ..estimators.base import Estimate, WorkingModel
from ..estimators.likelihood.deviance import expected_information, inverse_information
from ..gaussian import Sigma
from .freedom import CostedKenwardRoger, KenwardRogerF
from .model_based import likelihood_covariance, lost_directions

# Of a central difference, in standard errors of the parameter.
_STEP = 1e-4
# Of a contrast's degrees of freedom, no more than this is spent on covariances. The series would not converge.
_LARGEST_SHARE = 0.5


def kenward_roger(estimate: Estimate, to_all_orders: bool = False) -> tuple[Floats, Floats, KenwardRogerF]:
    """The model-based covariance with that adjustment; its blind directions; and its degrees of freedom."""
    model = estimate.solution.evidence.model()
    assert model is not None
    matrix, blind, _ = likelihood_covariance(estimate, model)
    uncertainty = inverse_information(_information(estimate, model) - model.lost_information)
    adjustment = model.eta * _adjustment(model.sigma, uncertainty[:-1, :-1])
    lost = lost_directions(model.sigma)
    seen = np.eye(len(lost)) - lost @ lost.T
    freedom = KenwardRogerF.of(model.sigma, uncertainty)
    if to_all_orders:
        adjustment, cost = _to_all_orders(adjustment / model.eta, model.sigma)
        adjustment *= model.eta
        freedom = CostedKenwardRoger(freedom.to_scaled, freedom.covariance, freedom.changes, cost)
    matrix[: len(lost), : len(lost)] += seen @ adjustment @ seen
    return matrix, blind, freedom


def _to_all_orders(adjustment: Floats, sigma: Sigma) -> tuple[Floats, Floats]:
    """The adjustment 2 Lambda as Phi [(1 - s)^-2 - 1], for the eigenvalues s of Phi^-1 Lambda; and Lambda itself.

    Where a contrast leans on r estimated covariances, it is an analysis of covariance on nu df, with s = r / nu. That
    leaves (1 - s) nu df, and understates the variance by about (1 - s)^2.
    """
    sizes, axes = eigen(sigma.precision)
    roots = np.sqrt(np.maximum(sizes, 1e-14 * sizes[-1]))
    shares, directions = eigen((axes * roots).T @ adjustment @ (axes * roots) / 2)
    directions = (axes / roots) @ directions
    shares = shares.clip(0, _LARGEST_SHARE)
    return directions * ((1 - shares) ** -2 - 1) @ directions.T, directions * shares @ directions.T


def _information(estimate: Estimate, model: WorkingModel) -> Floats:
    """The observed information under a correlation, as in mmrm and SAS; otherwise the expected, as in pbkrtest.

    On a boundary the observed one need not be positive definite, and the expected stands in.
    """
    expected = expected_information(model.sigma)
    if estimate.design.structure.residual.correlation is None or estimate.space.held(model.sigma.gamma).any():
        return expected
    observed = observed_information(model.sigma, expected)
    sizes = np.sqrt(np.abs(np.diag(expected)) + 1e-300)
    is_positive = eigen((observed - model.lost_information) / sizes / sizes[:, None])[0][0] > 1e-10
    return observed if is_positive else expected


def observed_information(sigma: Sigma, expected: Floats) -> Floats:
    """(J + 1, J + 1) minus the Hessian of the restricted log-likelihood in (gamma, log eta), where eta is best."""
    structure = sigma.gaussian.design.structure
    dof = 2 * expected[-1, -1]
    to_residual = _to_residual(sigma)
    eta = to_residual @ sigma.gram @ to_residual / dof
    moved = sigma.gram_slopes @ to_residual
    hessian = np.empty_like(expected)
    hessian[-1, -1] = dof
    hessian[-1, :-1] = hessian[:-1, -1] = moved @ to_residual / eta
    if structure.is_over_eta.all():
        squares = sigma.gram_bends(to_residual[:, None]) - moved[:, :-1] @ sigma.beta_covariance @ moved[:, :-1].T
        hessian[:-1, :-1] = 2 * squares / eta - sigma.restricted_information
    else:
        sizes = _STEP / np.sqrt(np.maximum(np.diag(expected)[:-1], 1))
        hessian[:-1, :-1] = central_slopes(lambda gamma: _gradient(sigma.gaussian.at(gamma), eta), sigma.gamma, sizes)
    return (hessian + hessian.T) / 4


def _to_residual(sigma: Sigma) -> Floats:
    """The combination of [X y] that gives the residuals of generalised least squares."""
    return np.append(-sigma.beta_covariance @ sigma.gram[:-1, -1], 1)


def _gradient(sigma: Sigma, eta: float) -> Floats:
    """Of REML's -2 log L in gamma: trace(P V_j) - y' P V_j P y / eta."""
    to_residual = _to_residual(sigma)
    return sigma.restricted_traces - sigma.gram_slopes @ to_residual @ to_residual / eta


def _adjustment(sigma: Sigma, uncertainty: Floats) -> Floats:
    """2 Phi [sum W_ij (Q_ij - P_i Phi P_j)] Phi. The terms of log eta are zero."""
    x = sigma.gaussian.design.x
    check_entries(x.size * len(uncertainty), "Kenward and Roger's adjustment")
    moved = sigma.derivative_products(sigma.solve(x))
    slopes = sigma.gram_slopes[:, :-1, :-1]
    total = np.zeros_like(sigma.precision)
    for i, row in enumerate(uncertainty):
        total += moved[:, i].T @ sigma.solve(row @ moved)
        total -= slopes[i] @ sigma.beta_covariance @ np.tensordot(row, slopes, 1)
    return sigma.beta_covariance @ (total + total.T) @ sigma.beta_covariance
