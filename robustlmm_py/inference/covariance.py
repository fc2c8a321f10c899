"""The covariance of (beta, gamma, log eta) for any estimator."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._arrays import Floats
from ..estimators.base import Estimate
from ..estimators.likelihood import Deviance
from ..estimators.scale_family import Minimum
from ..estimators.smdm import Scoring
from ..estimators.space import Chart
from .equations import Equations
from .likelihood_scores import likelihood_equations
from .scale_scores import scale_equations


@dataclass(frozen=True)
class Covariance:
    """For the working columns, and the response in its own units."""

    matrix: Floats  # (Q, Q)
    blind: Floats  # (Q, r) directions on which it says nothing
    n_groups: int  # that took part


def equations_of(estimate: Estimate, cov_type: str) -> Equations:
    state = estimate.solution.state
    if isinstance(state, Minimum):
        return scale_equations(state, estimate.space, cov_type)
    assert isinstance(state, Deviance)
    return likelihood_equations(state)


def covariance_of(estimate: Estimate, cov_type: str) -> Covariance:
    solution, count = estimate.solution, estimate.design.n_groups
    state, k, width = solution.state, len(solution.beta), len(solution.beta) + len(solution.gamma) + 1
    if isinstance(state, Scoring):
        matrix, blind = np.zeros((width, width)), np.eye(width)[:, k:]
        matrix[:k, :k] = state.covariance
    else:
        equations = equations_of(estimate, cov_type)
        if cov_type == "model":
            _separate(equations.bread, k)
        # The paper's table treats a parameter on its bound as free.
        flat = cov_type == "unitwise" and not solution.noiseless
        chart = Chart.flat(solution.gamma) if flat else estimate.space.chart(solution.gamma)
        inverse, blind = equations.inverse(chart, solution.noiseless)
        if cov_type == "model":
            matrix = 2 * inverse
        else:
            count = len(equations.scores)
            influence = (equations.scores - equations.scores.mean(axis=0)) @ inverse.T
            matrix = influence.T @ influence * count / max(count - 1, 1)
    units = np.where(np.arange(width) < k, estimate.unit, 1.0)
    return Covariance((matrix + matrix.T) / 2 * units * units[:, None], blind * units[:, None], count)


def _separate(information: Floats, k: int) -> None:
    """In place: leave beta the information of GLS, and the variances that of the profile likelihood."""
    cross = information[:k, k:]
    information[k:, k:] -= cross.T @ np.linalg.lstsq(information[:k, :k], cross, rcond=None)[0]
    information[:k, k:] = information[k:, :k] = 0
