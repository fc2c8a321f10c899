"""Gaussian ML and REML, on all rows or on those that a screen kept."""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import numpy as np

from ...design.core import Design
from ...gaussian import Gaussian
from ...solver.newton import Descent, descend
from ...solver.secant import SecantCorrected
from ...solver.space import Space
from ..base import Options, Solution, Start, Tick
from ..starts import exact_fit, leading_groups
from .deviance import Deviance, Likelihood
from .evidence import LikelihoodEvidence

__all__ = ["Deviance", "Likelihood", "LikelihoodEvidence", "fit_gaussian", "maximise"]

# On large data the first steps are taken on about this many rows.
_SAMPLE_ROWS = 30_000
# A descent that needs more steps than this is swinging about the maximum, or creeping towards it.
_PLAIN_STEPS = 25
# It then ends within so many standard errors of it, since rounding may allow no better.
_NEAR_ENOUGH = 1e-3


def _descend(point: Deviance, space: Space, options: Options, tick: Tick) -> Descent:
    """The Hessian leaves out terms of mean zero. Where a model fits so badly that they matter, they are learnt."""
    first = descend(point, space, min(options.newton_steps, _PLAIN_STEPS), options.tol, tick)
    if (
        first.convergence.converged
        or first.convergence.iterations < _PLAIN_STEPS
        or options.newton_steps == _PLAIN_STEPS
    ):
        return first
    tol = max(options.tol, _NEAR_ENOUGH / np.sqrt(point.likelihood.gaussian.count))
    rest = descend(SecantCorrected(first.point), space, options.newton_steps - _PLAIN_STEPS, tol, tick)
    message = rest.convergence.message.replace(str(options.newton_steps - _PLAIN_STEPS), str(options.newton_steps))
    record = replace(rest.convergence, iterations=_PLAIN_STEPS + rest.convergence.iterations, message=message)
    return replace(rest, point=cast(SecantCorrected, rest.point).inner, convergence=record)


def maximise(likelihood: Likelihood, space: Space, start: Start, options: Options, tick: Tick) -> Solution:
    """Descend on -2 log L from the start's gamma and the GLS coefficients that go with it."""
    sigma = likelihood.gaussian.at(start.gamma)
    gram = sigma.gram
    beta = start.beta + np.linalg.solve(sigma.precision, gram[:-1, -1] - gram[:-1, :-1] @ start.beta)
    descent = _descend(Deviance(likelihood, beta, sigma), space, options, tick)
    point, record = cast(Deviance, descent.point), descent.convergence
    if not record.converged and np.abs(point.gamma).max() > 1e10:
        raise exact_fit("The fixed and random effects fit the responses", robust=likelihood.trimming is not None)

    def weights() -> np.ndarray:
        return likelihood.gaussian.keep.astype(float)

    return Solution(point.beta, point.gamma, point.eta, record, LikelihoodEvidence(point), weights, descent.noiseless)


def fit_gaussian(
    restricted: bool, design: Design, space: Space, start: Start, options: Options, tick: Tick
) -> Solution:
    tick("likelihood")
    count = leading_groups(design, design.sizes, _SAMPLE_ROWS)
    if not start.given and 4 * count < design.n_groups:
        sample = Likelihood(Gaussian(design.take_groups(np.arange(count))), False)
        rough = maximise(sample, space, start, replace(options, maxiter=15, tol=1e-2), tick)
        if rough.convergence.converged and not rough.noiseless:
            start = Start(start.beta, space.project(rough.gamma, 1e-3))
    return maximise(Likelihood(Gaussian(design), restricted), space, start, options, tick)
