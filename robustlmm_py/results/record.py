"""The plain numbers of a fit, in the user's units and row order. Everything else is derived from them."""

from __future__ import annotations

from dataclasses import dataclass, field, fields, replace

import numpy as np

from .._arrays import Bools, Floats, block_diagonal
from .._typing import Unchecked
from ..design.groupings import Grouping, groupings_of
from ..estimators.base import Estimate, FactorNoise
from ..estimators.power import Power
from ..inference.covariance import Covariance
from ..inference.freedom import Freedom
from ..reading.problem import Problem
from ..solver.newton import Convergence
from .family_record import FamilyRecord, family_record, shape_map
from .refits import moves_along
from .uncertainty import Uncertainty


@dataclass(frozen=True)
class Errors:
    """How uncertain the estimates are."""

    cov_type: str
    cov_params: Floats  # of beta and gamma as reported; NaN where a parameter has no standard error
    cov_variances: Floats  # of the variances in data units, eta last
    blind: Bools  # (k + J,) the rows that kept weight say nothing about these
    df: int  # the groups that took part, less one
    freedom: Freedom
    # Of the correlation's parameters as they stand in gamma. Those of the reported ones may be lost in rounding.
    correlation_errors: Floats | None = None
    # Of beta, gamma, log eta and a family's shape together. Release 0.4 kept only the plain matrix, with zeros where
    # there is no error, and earlier ones neither.
    uncertainty: Uncertainty | None = None
    cov_joint: Floats | None = None


@dataclass(frozen=True)
class Robustness:
    """What the estimator made of each row and level."""

    weights: Floats  # (N,) NaN for a row that took no part
    effect_weights: Floats | None  # (N, S) if the estimator has effects of its own
    n_leverage: int  # rows not used because they are far out in the predictors
    # What the adaptive estimator found: the share of stray cells, and by grouping its levels in the labels' order.
    stray_share: float | None = None
    factor_noise: dict[str, FactorNoise] = field(default_factory=dict)
    strays_in_intervals: bool = False  # whether a prediction interval allows for the new row being a stray


@dataclass(frozen=True)
class Record:
    beta: Floats  # (k,) zero for a column that was dropped
    gamma: Floats  # (J,)
    eta: float
    held: Bools  # (J,) on the boundary
    noiseless: bool  # the residual variance is at zero
    objective: float
    convergence: Convergence
    effects: Floats | None  # (N, S), if the estimator has its own
    remarks: tuple[str, ...]
    errors: Errors
    robustness: Robustness
    # gamma for the scaled columns. Far from a slope's origin, the user's has lost digits that this keeps.
    scaled_gamma: Floats | None = None
    family: FamilyRecord | None = None
    power: Power | None = None  # Box and Cox's, if it was estimated

    def __setstate__(self, state: dict[str, Unchecked]) -> None:
        """Older pickles hold the fields of `errors` and `robustness` among the others."""
        for name, kind in (("errors", Errors), ("robustness", Robustness)):
            if name not in state:
                state[name] = kind(
                    **{entry.name: state.pop(entry.name) for entry in fields(kind) if entry.name in state}
                )
        vars(self).update(state)


def record_of(problem: Problem, estimate: Estimate, covariance: Covariance) -> Record:
    """Take the estimate and its covariance from the scaled columns to the user's, by the delta method."""
    design = estimate.design
    solution = estimate.solution
    space = estimate.space
    k = len(design.beta_map)
    held = space.held(solution.gamma)
    scaled_gamma = space.project(solution.gamma) if held.any() else solution.gamma
    gamma, eta = design.scaling.to_user(scaled_gamma, estimate.eta)
    at_bound = held & (design.structure.is_variance | ~design.structure.is_over_eta)
    gamma[at_bound] = space.lower[at_bound]
    to_user = block_diagonal(design.beta_map, design.scaling.jacobian(solution.gamma))
    to_user = np.pad(to_user, ((0, 0), (0, len(covariance.matrix) - to_user.shape[1])))
    to_joint = np.vstack([to_user[:k], np.eye(len(covariance.matrix))[design.x.shape[1] :][: len(gamma) + 1]])
    to_joint = np.vstack([to_joint, shape_map(estimate, len(covariance.matrix))])
    of_correlation = to_user[k:][design.structure.correlation_span]
    unknown = moves_along(of_correlation, covariance.blind) | held[design.structure.correlation_span]
    correlation_errors = np.sqrt(np.diag(_mapped(of_correlation, covariance.matrix, unknown)))
    to_user[k:-1] *= problem.reported(gamma)[1][:, None]
    over_eta = np.append(design.structure.is_over_eta, False)
    to_variances = to_user[k:] * np.where(over_eta, eta, 1)[:, None]
    to_variances[:-1] += np.outer(eta * gamma * over_eta[:-1], to_user[-1])
    to_variances[-1] *= eta
    blind = moves_along(to_user[:-1], covariance.blind)
    no_error = blind | np.concatenate([np.zeros(k, dtype=bool), held | solution.noiseless])
    no_variance_error = moves_along(to_variances, covariance.blind) | np.append(held, solution.noiseless)
    cov_params = _mapped(to_user[:-1], covariance.matrix, no_error)
    blind[:k] = np.isnan(np.diag(cov_params)[:k]) & ~design.is_dropped
    effects = None
    effect_weights = None
    if solution.effects is not None and solution.effect_weights is not None:
        effects = design.to_user_order(estimate.unit * solution.effects @ design.scaling.effect_map.T)
        effect_weights = design.to_user_order(solution.effect_weights)
        blind[k:] = False
    family = None
    if not design.observation.is_linear:
        family, effects = family_record(estimate)
    errors = Errors(
        cov_type=covariance.kind,
        cov_params=cov_params,
        cov_variances=_mapped(to_variances, covariance.matrix, no_variance_error),
        blind=blind,
        df=covariance.n_groups - 1,
        freedom=covariance.freedom,
        correlation_errors=correlation_errors,
        uncertainty=Uncertainty(to_joint, covariance.matrix, covariance.blind),
    )
    robustness = Robustness(
        weights=design.to_user_order(solution.weights()),
        effect_weights=effect_weights,
        n_leverage=solution.n_leverage,
        stray_share=None if solution.noise is None else solution.noise.stray_share,
        factor_noise=_factor_noise(problem, estimate),
        strays_in_intervals=solution.noise is not None and not design.observation.has_known_variances,
    )
    return Record(
        beta=design.beta_map @ estimate.beta,
        gamma=gamma,
        eta=eta,
        held=held,
        noiseless=solution.noiseless,
        objective=solution.evidence.objective(estimate.unit) - 2 * problem.log_jacobian,
        convergence=solution.convergence,
        effects=effects,
        remarks=problem.remarks + solution.remarks + covariance.remarks,
        errors=errors,
        robustness=robustness,
        scaled_gamma=scaled_gamma,
        family=family,
    )


def _factor_noise(problem: Problem, estimate: Estimate) -> dict[str, FactorNoise]:
    """The noise of each of the design's groupings, under the name of the user's grouping that has the same levels."""
    if estimate.solution.noise is None:
        return {}
    found = {}
    for grouping, noise in zip(groupings_of(estimate.design), estimate.solution.noise.factors, strict=True):
        for name, (codes, labels) in problem.all_groupings.items():
            named = Grouping(codes[estimate.design.order])
            if len(labels) == grouping.count and named.is_inside(grouping):
                levels = named.parents(grouping.codes)
                found[name] = replace(
                    noise,
                    precisions=noise.precisions[levels],
                    dof=noise.dof[levels],
                    probabilities=noise.probabilities[levels],
                )
                break
    return found


def _mapped(rows: Floats, covariance: Floats, unknown: Bools) -> Floats:
    out = rows @ covariance @ rows.T
    unknown = unknown | ~(np.diag(out) > 0)
    out[unknown] = out[:, unknown] = np.nan
    return out
