"""A formula of the zeros that has random terms is fitted as a yes or no of its own, and then joined to the rest."""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from .._arrays import Floats, dots
from ..estimators.base import Options
from ..estimators.integration.quadrature import count_dimensions
from ..observation import Family, Observation, TwoParts
from ..observation.zeros import ExtraZeros
from ..reading.problem import Problem
from .record import Record

_NODES = 15


def zero_options(zeros: Problem, options: Options) -> Options:
    """The user's, as far as they apply to this part's random terms."""
    points = options.points if count_dimensions(zeros.design) else None
    is_sandwich = options.cov_type in ("adjusted", "sandwich")
    cov_type = None if is_sandwich and not zeros.design.has_independent_groups else options.cov_type
    return replace(options, points=points, cov_type=cov_type)


def zero_effects(zeros: Problem, record: Record) -> Floats:
    return dots(zeros.structure.loadings(), np.asarray(record.effects))


def with_zero_effects(problem: Problem, effects: Floats) -> Problem:
    return replace(problem, observation=replace(cast(TwoParts, problem.observation), zero_effects=effects), zeros=None)


def with_chances(zeros: Problem, fitted: Observation, record: Record) -> Problem:
    """Each row's count is zero with the chance that all other rows give it."""
    assert record.family is not None
    nodes, weights = hermegauss(_NODES)
    linear = record.family.cavity_mean + np.outer(nodes, np.sqrt(record.family.cavity_variance))
    chances = weights @ cast(TwoParts, fitted).others.cdf(np.zeros(len(zeros.y)), linear) / weights.sum()
    return replace(zeros, observation=ExtraZeros(zeros.observation.transformation, "logit", chances=chances))


def joined_record(main: Record, fitted: Observation, zeros: Problem, record: Record, is_settled: bool) -> Record:
    """The main fit took the zeros' effects as known. It gets their coefficients, and what integrating them costs.

    Of the coefficients' covariance, the part that the main fit's other parameters do not explain is replaced.
    """
    assert isinstance(fitted, TwoParts) and fitted.zeros_by is not None
    assert main.family is not None and main.errors.uncertainty is not None
    count = len(record.beta)
    to_shape = np.linalg.inv(fitted.zeros_by.to_user)
    shape = np.append(main.family.shape[:-count], to_shape @ record.beta)
    covariance = main.errors.uncertainty.covariance.copy()
    others = covariance[:-count, :-count]
    sizes = np.sqrt(np.abs(np.diag(others))) + 1e-150
    cross = covariance[-count:, :-count] / sizes
    explained = cross @ np.linalg.pinv(others / sizes / sizes[:, None], 1e-10) @ cross.T
    assert record.errors.uncertainty is not None
    covariance[-count:, -count:] = explained + record.errors.uncertainty.between(to_shape)
    given_effects = cast(Family, zeros.observation).log_density(zeros.y, fitted.logits).sum()
    convergence = main.convergence if record.convergence.converged else record.convergence
    if not is_settled:
        convergence = replace(convergence, converged=False, message="the zeros and the counts did not settle")
    return replace(
        main,
        family=replace(main.family, shape=shape),
        errors=replace(main.errors, uncertainty=replace(main.errors.uncertainty, covariance=covariance)),
        objective=main.objective + record.objective + 2 * float(given_effects),
        convergence=convergence,
    )
