"""The plain numbers of a fit, in the user's units and row order. Everything else is derived from them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._arrays import Bools, Floats
from ..estimators.base import Estimate
from ..estimators.likelihood import Deviance
from ..inference.covariance import Covariance
from ..solver.newton import Convergence


@dataclass(frozen=True)
class Record:
    beta: Floats  # (k,)
    gamma: Floats  # (J,)
    eta: float
    cov_params: Floats  # of (beta, gamma); NaN where a parameter has no standard error
    cov_variances: Floats  # of (eta gamma, eta)
    held: Bools  # (J,) on the boundary
    noiseless: bool  # the residual variance is at zero
    blind: Bools  # (k + J,) the rows that kept weight say nothing about these
    df: int
    objective: float
    convergence: Convergence
    weights: Floats  # (N,) NaN for a row that took no part
    effects: Floats | None  # (N, S), if the estimator has its own
    effect_weights: Floats | None
    remarks: tuple[str, ...]


def record_of(estimate: Estimate, covariance: Covariance) -> Record:
    design, solution, k = estimate.design, estimate.solution, len(estimate.centre)
    to_user = np.eye(len(covariance.matrix))
    to_user[:k, :k], to_user[k:-1, k:-1] = design.beta_map, design.gamma_map
    eta, held = estimate.eta, estimate.space.held(solution.gamma)
    gamma = design.gamma_map @ (estimate.space.project(solution.gamma) if held.any() else solution.gamma)
    gamma[held & design.structure.is_variance] = estimate.space.lower[held & design.structure.is_variance]
    to_variances = eta * to_user[k:]
    to_variances[:-1, -1] = eta * gamma
    blind = _moves_along(to_user[:-1], covariance.blind)
    no_error = blind | np.concatenate([np.zeros(k, dtype=bool), held | solution.noiseless])
    no_variance_error = _moves_along(to_variances, covariance.blind) | np.append(held, solution.noiseless)
    cov_params = _mapped(to_user[:-1], covariance.matrix, no_error)
    blind[:k] = np.isnan(np.diag(cov_params)[:k])
    effects = effect_weights = None
    if solution.effects is not None and solution.effect_weights is not None:
        effects = design.to_user_order(estimate.unit * solution.effects @ design.effect_map.T)
        effect_weights = design.to_user_order(solution.effect_weights)
        blind[k:] = False
    return Record(
        beta=design.beta_map @ estimate.beta,
        gamma=gamma,
        eta=eta,
        cov_params=cov_params,
        cov_variances=_mapped(to_variances, covariance.matrix, no_variance_error),
        held=held,
        noiseless=solution.noiseless,
        blind=blind,
        df=covariance.n_groups - 1,
        objective=_objective(estimate),
        convergence=solution.convergence,
        weights=design.to_user_order(solution.weights()),
        effects=effects,
        effect_weights=effect_weights,
        remarks=solution.remarks,
    )


def _moves_along(rows: Floats, directions: Floats) -> Bools:
    unit = directions / np.abs(directions).max(axis=0, initial=1e-300)
    return np.abs(rows @ unit).sum(axis=1) > 1e-6 * np.abs(rows).sum(axis=1)


def _mapped(rows: Floats, covariance: Floats, unknown: Bools) -> Floats:
    out = rows @ covariance @ rows.T
    unknown = unknown | ~(np.diag(out) > 0)
    out[unknown] = out[:, unknown] = np.nan
    return out


def _objective(estimate: Estimate) -> float:
    """T, or -2 log L, for the response and columns in their own units."""
    state, value = estimate.solution.state, estimate.solution.objective
    if not isinstance(state, Deviance):
        return value * estimate.unit**2
    value += 2 * state.likelihood.dof * np.log(estimate.unit)
    return float(value - 2 * state.likelihood.restricted * np.log(np.abs(np.diag(estimate.design.beta_map))).sum())
