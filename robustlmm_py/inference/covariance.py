"""The covariance of (beta, gamma, log eta) for any estimator."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._arrays import Floats, Ints, times, transposed
from ..estimators.base import Estimate
from ..estimators.composite.evidence import scale_equations
from ..estimators.composite.fitting import Minimum
from ..estimators.equations import Equations
from ..estimators.likelihood import Deviance, Likelihood
from ..estimators.likelihood.evidence import likelihood_equations
from ..estimators.smdm import Scoring
from ..gaussian.woodbury import slabs_of
from ..solver.space import Chart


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


def covariance_of(estimate: Estimate, cov_type: str, rare_levels: bool = False) -> Covariance:
    solution, count = estimate.solution, estimate.design.n_groups
    k, width = len(solution.beta), len(solution.beta) + len(solution.gamma) + 1
    if isinstance(solution.state, Scoring):
        matrix, blind = np.zeros((width, width)), np.eye(width)[:, k:]
        matrix[:k, :k] = solution.state.covariance
    elif cov_type == "model":
        equations = equations_of(estimate, cov_type)
        _separate(equations.bread, k)
        inverse, blind = equations.inverse(estimate.space.chart(solution.gamma), solution.noiseless)
        matrix = 2 * inverse
    else:
        influence, blind = influence_of(estimate, cov_type)
        count = len(influence)
        matrix = influence.T @ influence * count / max(count - 1, 1)
        if rare_levels:
            matrix[:k, :k] += _unseen(matrix[:k, :k], _gaussian(estimate).precision / solution.eta)
    units = np.where(np.arange(width) < k, estimate.unit, 1.0)
    return Covariance((matrix + matrix.T) / 2 * units * units[:, None], blind * units[:, None], count)


def influence_of(estimate: Estimate, cov_type: str) -> tuple[Floats, Floats]:
    """(n, Q) the derivative of the estimate in each group's case weight, and the directions with none."""
    solution, equations = estimate.solution, equations_of(estimate, cov_type)
    # The paper's table treats a parameter on its bound as free.
    flat = cov_type == "unitwise" and not solution.noiseless
    chart = Chart.flat(solution.gamma) if flat else estimate.space.chart(solution.gamma)
    inverse, blind = equations.inverse(chart, solution.noiseless)
    influence = (equations.scores.mean(axis=0) - equations.scores) @ inverse.T
    if isinstance(solution.state, Deviance) and solution.state.likelihood.tails is not None:
        _undo_leverage(influence, equations.groups, solution.state)
    elif cov_type == "steady":
        _undo_leverage(influence, equations.groups, _gaussian(estimate))
    return influence, blind


def _gaussian(estimate: Estimate) -> Deviance:
    return Deviance(Likelihood(slabs_of(estimate.design), False), estimate.solution.beta, estimate.solution.gamma)


def _unseen(sandwich: Floats, precision: Floats) -> Floats:
    """The model's variance where the sandwich has next to none, as for a level that one group fits exactly."""
    sizes, axes = np.linalg.eigh(precision)
    roots = np.sqrt(np.maximum(sizes, 1e-14 * sizes[-1]))
    ratios, directions = np.linalg.eigh((axes * roots).T @ sandwich @ (axes * roots))
    directions = (axes / roots) @ directions
    return directions * np.where(ratios < 0.05, 1 - ratios, 0) @ directions.T


def _undo_leverage(influence: Floats, groups: Ints, point: Deviance) -> None:
    """In place: enlarge each group's influence on beta to that of leaving it out, to second order in its leverage.

    A group pulls the fit towards itself, which makes the plain sandwich about 5% too small with 40 groups.
    """
    k, inverse = len(point.beta), np.linalg.inv(point.precision)
    steps = np.zeros((sum(len(part.slab.y) for part in point.solved), k))
    steps[groups] = influence[:, :k]
    for _ in range(2):
        for part in point.solved:
            x, zx, own = part.slab.x, part.slab.zx, steps[part.slab.batch.groups]
            pull = times(transposed(x), times(x, own)) - times(transposed(zx), times(part.h, times(zx, own)))
            steps[part.slab.batch.groups] = pull @ inverse
        influence[:, :k] += steps[groups]


def _separate(information: Floats, k: int) -> None:
    """In place: leave beta the information of GLS, and the variances that of the profile likelihood."""
    cross = information[:k, k:]
    information[k:, k:] -= cross.T @ np.linalg.lstsq(information[:k, :k], cross, rcond=None)[0]
    information[:k, k:] = information[k:, :k] = 0
