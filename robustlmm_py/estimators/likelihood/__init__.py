"""Gaussian ML and REML, on all rows or on those that a screen kept."""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import numpy as np

from ...design.core import Design
from ...gaussian import Gaussian
from ...solver.newton import RATIO_CEILING, Descent, descend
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
# The average information creeps from the start, so it is corrected as soon as the maximum is near.
_PLAIN_STEPS_IF_CURVED = 5
# It then ends within so many standard errors of it, since rounding may allow no better.
_NEAR_ENOUGH = 1e-3
# Where rounding lets no step lower the objective, so many times that is near enough: a hundredth of an error.
_STALLED_NEAR = 10
# Two descents whose -2 log L differ by less have found one maximum.
_SAME_MAXIMUM = 1e-6


def _descend(point: Deviance, space: Space, options: Options, tick: Tick) -> Descent:
    """The Hessian leaves out terms of mean zero. Where a model fits so badly that they matter, they are learnt.

    A descent that rounding has stalled goes on in the same way, with a tolerance that rounding allows.
    """
    is_curved = point.likelihood.gaussian.design.structure.residual.is_curved
    plain_steps = _PLAIN_STEPS_IF_CURVED if is_curved else _PLAIN_STEPS
    first = descend(point, space, min(options.newton_steps, plain_steps), options.tol, tick)
    done = first.convergence.iterations
    if first.convergence.converged or done == options.newton_steps or np.abs(first.point.gamma).max() > RATIO_CEILING:
        return first
    tol = max(options.tol, _NEAR_ENOUGH / np.sqrt(point.likelihood.gaussian.count))
    rest = descend(SecantCorrected(first.point), space, options.newton_steps - done, tol, tick)
    message = rest.convergence.message.replace(str(options.newton_steps - done), str(options.newton_steps))
    record = replace(rest.convergence, iterations=done + rest.convergence.iterations, message=message)
    if record.iterations < options.newton_steps and record.step < _STALLED_NEAR * tol:
        record = replace(record, converged=True, message="converged")
    return replace(rest, point=cast(SecantCorrected, rest.point).inner, convergence=record)


def maximise(likelihood: Likelihood, space: Space, start: Start, options: Options, tick: Tick) -> Solution:
    """Descend on -2 log L from the start's gamma and the GLS coefficients that go with it."""
    sigma = likelihood.gaussian.at(start.gamma)
    gram = sigma.gram
    beta = start.beta + np.linalg.solve(sigma.precision, gram[:-1, -1] - gram[:-1, :-1] @ start.beta)
    descent = _descend(Deviance(likelihood, beta, sigma), space, options, tick)
    point = cast(Deviance, descent.point)
    record = descent.convergence
    if not record.converged and np.abs(point.gamma).max() > 1e10:
        raise exact_fit("The fixed and random effects fit the responses", robust=likelihood.trimming is not None)

    def weights() -> np.ndarray:
        return likelihood.gaussian.keep.astype(float)

    return Solution(point.beta, point.gamma, point.eta, record, LikelihoodEvidence(point), weights, descent.noiseless)


def fit_gaussian(
    restricted: bool, design: Design, space: Space, start: Start, options: Options, tick: Tick
) -> Solution:
    """The highest maximum of the likelihood from any start."""
    tick("likelihood")
    first_start = start
    count = leading_groups(design, design.sizes, _SAMPLE_ROWS)
    if not start.given and 4 * count < design.n_groups:
        sample = Likelihood(Gaussian(design.take_groups(np.arange(count))), False)
        rough = maximise(sample, space, start, replace(options, maxiter=15, tol=1e-2), tick)
        if rough.convergence.converged and not rough.noiseless:
            start = Start(start.beta, space.project(rough.gamma, 1e-3))
    likelihood = Likelihood(Gaussian(design), restricted)
    best = maximise(likelihood, space, start, options, tick)
    for other in _other_starts(design, first_start):
        best = _better(best, maximise(likelihood, space, other, options, tick))
    # A model must not fit worse than the simpler one that is nested in it.
    simpler = _simpler_fit(likelihood, space, first_start, options, tick)
    if simpler is not None and _better(best, simpler) is simpler:
        best = _better(best, maximise(likelihood, space, Start(simpler.beta, simpler.gamma), options, tick))
    return best


def _better(best: Solution, found: Solution) -> Solution:
    is_lower = found.evidence.objective(1.0) < best.evidence.objective(1.0) - _SAME_MAXIMUM
    return found if found.convergence.converged and (is_lower or not best.convergence.converged) else best


def _simpler_fit(likelihood: Likelihood, space: Space, start: Start, options: Options, tick: Tick) -> Solution | None:
    """The maximum with the correlation's optional parameters, such as a nugget, held at zero."""
    structure = likelihood.gaussian.design.structure
    correlation = structure.residual.correlation
    if correlation is None or start.given or not correlation.optional.any():
        return None
    fixed = np.zeros(structure.n_params, dtype=bool)
    fixed[structure.correlation_span] = correlation.optional
    without = Start(start.beta, np.where(fixed, 0, start.gamma))
    return maximise(likelihood, space.with_fixed(fixed), without, options, tick)


def _other_starts(design: Design, start: Start) -> list[Start]:
    """The start with other values for the correlation, where its likelihood may have several maxima."""
    correlation = design.structure.residual.correlation
    if correlation is None or start.given:
        return []
    starts = []
    for values in np.unique(correlation.other_starts, axis=0):
        gamma = start.gamma.copy()
        gamma[design.structure.correlation_span] = values
        starts.append(Start(start.beta, gamma))
    return starts
