"""Covariances that trust the random part of the model."""

from __future__ import annotations

import numpy as np
from scipy.special import chdtrc

from .._arrays import Floats, eigen
from ..design.core import Design
from ..estimators.base import Estimate, WorkingModel
from ..estimators.likelihood.deviance import expected_information, inverse_information, parameter_covariance
from ..gaussian import Sigma
from .freedom import Freedom, KenwardRogerDf

Terms = dict[str, tuple[int, int]]  # the columns of each fixed term

# The model's errors give way when a sandwich exceeds them at this level.
_DOUBT_ALPHA = 0.01


def likelihood_covariance(estimate: Estimate, model: WorkingModel) -> tuple[Floats, Floats, KenwardRogerDf]:
    """The inverse of the information. Where beta has a covariance of its own, the variances' is of the profile."""
    solution = estimate.solution
    k = len(estimate.centre)
    if model.equations is None:
        matrix = np.zeros((len(estimate.theta),) * 2)
        blind = np.eye(len(estimate.theta))[:, k:]
    else:
        equations = model.equations()
        if not model.is_joint:
            information = equations.bread
            cross = information[:k, k:]
            information[k:, k:] -= cross.T @ np.linalg.lstsq(information[:k, :k], cross, rcond=None)[0]
            information[:k, k:] = information[k:, :k] = 0
        inverse, blind = equations.inverse(estimate.space.coordinates(solution.gamma), solution.noiseless)
        matrix = 2 * inverse
    if not model.is_joint:
        matrix[:k, :k] = _without_lost(model)[0]
    uncertainty = inverse_information(expected_information(model.sigma) - model.lost_information)
    return matrix, blind, KenwardRogerDf.of(model.sigma, uncertainty)


def borrowed_covariance(
    estimate: Estimate, efficient: Estimate, model: WorkingModel
) -> tuple[Floats, Floats, KenwardRogerDf]:
    """V + d d', with V that of the efficient fit and d the difference between the two estimates.

    An efficient estimate is independent of d, so this is the mean squared error given d. For the variances it is taken
    in data units.
    """
    k = len(estimate.centre)
    uncertainty = parameter_covariance(model.sigma)
    matrix = np.zeros((len(estimate.theta),) * 2)
    covariance, lost = _without_lost(model)
    difference = estimate.solution.beta - efficient.solution.beta
    matrix[:k, :k] = covariance + np.outer(difference, difference)
    variances, slopes = _in_data_units(estimate)
    other, other_slopes = _in_data_units(efficient)
    back = np.linalg.inv(slopes)
    matrix[k:, k:] = (
        back @ (other_slopes @ uncertainty @ other_slopes.T + np.outer(variances - other, variances - other)) @ back.T
    )
    return matrix, np.pad(lost, ((0, len(matrix) - k), (0, 0))), KenwardRogerDf.of(model.sigma, uncertainty)


def _in_data_units(estimate: Estimate) -> tuple[Floats, Floats]:
    """The variances, with eta last, and their derivatives in (gamma, log eta)."""
    over_eta = np.append(estimate.design.structure.is_over_eta, True)
    units = np.where(over_eta, estimate.solution.eta, 1.0)
    values = np.append(estimate.solution.gamma, 1) * units
    slopes = np.diag(units)
    slopes[:, -1] = values * over_eta
    return values, slopes


def lost_directions(sigma: Sigma) -> Floats:
    """(k, r) orthonormal changes of beta that move no row kept."""
    if sigma.gaussian.count == len(sigma.keep):
        return np.zeros((len(sigma.precision), 0))
    x = sigma.gaussian.design.x
    sizes, axes = eigen((x.T * (sigma.keep / np.maximum(np.einsum("nk,nk->n", x, x), x.shape[1]))) @ x)
    return axes[:, sizes < 1e-12 * sizes[-1]]


def _without_lost(model: WorkingModel) -> tuple[Floats, Floats]:
    """Cov(beta) with no variance in the lost directions, which would drown the others in rounding; and those."""
    lost = lost_directions(model.sigma)
    if not lost.size:
        return model.beta_covariance, lost
    seen = np.linalg.svd(lost)[0][:, lost.shape[1] :]
    precision = model.sigma.precision
    factor = np.trace(model.beta_covariance) / np.trace(np.linalg.inv(precision))
    return factor * seen @ np.linalg.inv(seen.T @ precision @ seen) @ seen.T, lost


def exceeding_terms(
    design: Design, to_user: Floats, sandwich: Floats, freedom: Freedom, covariance: Floats, terms: Terms
) -> list[str]:
    """The fixed terms for which the ratio of the two variances, times the sandwich's df, is beyond a chi-square's.

    A term's scaled columns are orthogonal to those of the terms before it, so each is judged apart. `to_user` takes
    their contrasts to those of the user's coefficients.
    """
    doubted = []
    # How many scaled columns come before each of the user's. Thresholds stand in for a first one.
    before = np.append(0, np.cumsum(~design.is_dropped)) + (design.intercept is not None)
    for name, (first, stop) in terms.items():
        rows = np.eye(len(covariance))[before[first] : before[stop]]
        if not len(rows):
            continue
        sizes, axes = eigen(rows @ covariance @ rows.T)
        if not sizes[0] > 0:
            continue
        rows = (axes / np.sqrt(sizes)).T @ rows
        ratio = np.trace(rows @ sandwich @ rows.T) / len(rows)
        if ratio <= 1:
            continue
        df = freedom.each(rows @ to_user).sum()
        if chdtrc(df, df * ratio) < _DOUBT_ALPHA:
            doubted.append(name)
    return doubted
