"""The high-breakdown start of the efficient estimators: composite tau, and the rows that fit it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._arrays import Bools
from ...design.core import Design
from ...design.pairing import count_couples, coupled_rows
from ...solver.space import Space
from ..base import Options, Solution, Start, Tick
from ..composite.fitting import fit_composite
from ..starts import leading_groups, robust_start, spans_all_columns
from .cells import residual_variance_inflation, screen, with_ratios_over
from .levels import fitting_levels
from .leverage import bend_the_fit

# In standard deviations of a cell given the rest.
CUTOFF = 3.0
# A fit that only leads to a screen needs no more digits than this.
_START_TOL = 1e-3
# The first screen needs no more precise a fit than so many rows and couples give.
_START_ROWS = 15_000
_START_COUPLES = 100_000
# Couples may put a correlation at its edge, where the screen would keep nothing.
_CORRELATION_MARGIN = 0.05
# They may likewise leave some rows no residual variance beside their random effects.
_LEAST_LOG_VARIANCE = -6


def first_screen(
    design: Design, far: Bools, space: Space, start: Start, options: Options, tick: Tick, initial: Solution | None
) -> tuple[Solution, Bools, Bools]:
    """Composite tau, without the leverage points if they bend it; the rows that it may use; and those that fit it."""
    options = replace(options, tol=max(options.tol, _START_TOL))
    fit = _fit_for_screening(design, space, initial or _rough_composite(design, space, start, options, tick))
    tick("screening")
    everything = np.ones(len(design.y), dtype=bool)
    keep = kept_rows(design, fit, everything)
    if not bend_the_fit(design, keep, far, fit.gamma):
        return fit, everything, keep
    near = design.take_rows(np.flatnonzero(~far))
    if not coupled_rows(near).any():
        return fit, everything, keep
    start = robust_start(near, space, replace(options, init="auto"))
    fit = _fit_for_screening(near, space, _rough_composite(near, space, start, options, tick))
    return fit, ~far, kept_rows(design, fit, ~far)


def _rough_composite(design: Design, space: Space, start: Start, options: Options, tick: Tick) -> Solution:
    """On large data, composite tau of a fair sample of the groups, with fewer partners."""
    if (count := leading_groups(design, design.sizes, _START_ROWS)) < design.n_groups:
        sample = design.take_groups(np.arange(count))
        design = sample if spans_all_columns(sample) else design
    if options.max_partners is not None and count_couples(design, options.max_partners) > _START_COUPLES:
        partners = min(options.max_partners, max(2 * _START_COUPLES // len(design.y), 4))
        options = replace(options, max_partners=partners)
    return fit_composite("tau", design, space, start, options, tick)


def _fit_for_screening(design: Design, space: Space, fit: Solution) -> Solution:
    """The composite fit, moved away from a singular covariance."""
    structure = design.structure
    gamma = fit.gamma.copy()
    if (correlation := structure.residual.correlation) is not None:
        span = structure.correlation_span
        gamma[span] = correlation.project(gamma[span], _CORRELATION_MARGIN)
    if structure.terms and (count := structure.residual.scale.shape[1]):
        least = np.quantile(structure.residual.scale @ gamma[-count:], 0.01)
        gamma[-count:] /= max(least / _LEAST_LOG_VARIANCE, 1)
    factor = residual_variance_inflation(design, (design.y - design.x @ fit.beta) / np.sqrt(fit.eta), gamma)
    return replace(fit, eta=fit.eta * factor, gamma=space.project(with_ratios_over(structure, gamma, factor)))


def kept_rows(design: Design, fit: Solution, usable: Bools) -> Bools:
    """The usable rows whose cells and levels both fit."""
    residuals = (design.y - design.x @ fit.beta) / np.sqrt(fit.eta)
    return fitting_levels(design, residuals, usable, screen(design, residuals, usable, fit.gamma, CUTOFF), fit.gamma)
