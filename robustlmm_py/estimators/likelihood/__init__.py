"""Gaussian ML and REML, on all rows or on those that a screen kept."""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import numpy as np

from ...design.core import Design
from ...gaussian import Gaussian
from ...solver.newton import descend
from ...solver.space import Space
from ..base import Options, Solution, Start, Tick
from ..starts import exact_fit, leading_groups
from .deviance import Deviance, Likelihood
from .evidence import LikelihoodEvidence

__all__ = ["Deviance", "Likelihood", "LikelihoodEvidence", "fit_gaussian", "maximise"]

# On large data the first steps are taken on about this many rows.
_SAMPLE_ROWS = 30_000


def maximise(likelihood: Likelihood, space: Space, start: Start, options: Options, tick: Tick) -> Solution:
    """Descend on -2 log L from the start's gamma and the GLS coefficients that go with it."""
    sigma = likelihood.gaussian.at(start.gamma)
    gram = sigma.gram
    beta = start.beta + np.linalg.solve(sigma.precision, gram[:-1, -1] - gram[:-1, :-1] @ start.beta)
    descent = descend(Deviance(likelihood, beta, sigma), space, options.newton_steps, options.tol, tick)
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
