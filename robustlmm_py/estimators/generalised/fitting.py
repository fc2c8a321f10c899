"""A family's fit from start to end: standardise, screen, maximise, and report in the terms of every other estimator."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._arrays import MAD_TO_SD, Bools, Floats
from ...design.core import Design
from ...design.groupings import row_weights
from ...design.residual import Residual
from ...exceptions import OptionError
from ...observation import Censored, Family
from ...solver.space import Space
from ..base import Estimate, Options, Solution, Tick
from ..regression import least_squares, robust_regressions
from ..start.leverage import far_rows, lost_far_rows
from .constants import FAMILY_TUNING
from .evidence import FamilyEvidence
from .judgement import Judgement
from .laplace import Laplace
from .maximum import integrate
from .mode import Likelihood
from .quadrature import count_effects
from .robust import fit_weights

# Of each effect at the start, on the scale of the linear predictor.
_FIRST_VARIANCE = 0.4


def fit_family(design: Design, options: Options, tick: Tick, fixed: Bools | None = None) -> Estimate:
    """By ML or the adaptive estimator. The variances that are `fixed` stay at zero."""
    if (options.points or 1) > 1 and count_effects(design) is None:
        raise OptionError("Quadrature needs one grouping factor with one or two effects. Leave points out.")
    is_robust = options.estimator == "adaptive"
    tick("start")
    standard, rough, centre, unit = _standardised(design, is_robust, options.seed)
    family: Family = standard.observation  # type: ignore[assignment]
    space = Space(standard)
    gamma = standard.structure.with_ratios(_FIRST_VARIANCE)
    if fixed is not None:
        space = space.with_fixed(fixed)
        gamma[fixed] = 0
    far = far_rows(design) if is_robust else np.zeros(len(rough), dtype=bool)
    beta, keep = _first_fit(standard, rough, far, is_robust, options.seed)
    information = np.abs(family.derivatives(standard.y, rough + standard.offset).second) @ keep
    likelihood = Likelihood(standard, family, max(float(information), len(rough)), keep * 1.0 if is_robust else None)
    point = Laplace(likelihood, np.append(beta, family.shape[likelihood.n_pinned :]), gamma)
    judgement = None
    passes = None
    if is_robust:
        tick("weighting")
        judgement, passes = fit_weights(point, keep, far, space, options, tick)
        point = judgement.point
        point = Laplace(replace(point.likelihood, tolerance=likelihood.tolerance), point.beta, point.gamma, point)
    tick("likelihood")
    point, convergence = integrate(point, space, options, tick)
    if passes is not None and convergence.converged:
        convergence = replace(passes, iterations=passes.iterations + convergence.iterations)
    weights = point.likelihood.weighted(np.ones(len(rough)))
    gamma, eta = _as_ratios(point)
    solution = Solution(
        point.beta[: point.k],
        gamma,
        eta,
        convergence,
        FamilyEvidence(point, space, judgement),
        lambda: weights,
        n_leverage=lost_far_rows(far, weights > 0.5),
        noise=judgement.noise() if isinstance(judgement, Judgement) else None,
    )
    return Estimate(design, Space(design), solution, centre, unit)


def _standardised(design: Design, is_robust: bool, seed: int) -> tuple[Design, Floats, Floats, float]:
    """The design without a residual model; its `rough_linear` less the offset; and the centre and unit taken out.

    Only a response with a scale has those. Its residual model becomes part of its family.
    """
    family = design.observation
    assert isinstance(family, Family)
    residual = design.structure.residual
    y = design.y
    offset = design.offset + np.zeros(len(y))
    centre = np.zeros(design.x.shape[1])
    unit = 1.0
    if isinstance(family, Censored):
        family = family.with_noise(residual.scale, residual.weights)
    family = family.started(y).with_log_precisions(0.0)
    rough = family.rough_linear(y, np.random.default_rng(seed)) - offset
    if isinstance(family, Censored):
        centre = _regression(design, rough, is_robust, seed)
        rough = rough - design.x @ centre
        unit = float(MAD_TO_SD * np.median(np.abs(rough)) if is_robust else rough.std()) or 1.0
        offset = (offset + design.x @ centre) / unit
        family = replace(family, low=family.low / unit, high=family.high / unit)
    structure = replace(design.structure, residual=Residual.plain(len(y)))
    standard = replace(design, y=y / unit, offset=offset, structure=structure, observation=family, cache={})
    return standard, rough / unit, centre, unit


def _regression(design: Design, values: Floats, is_robust: bool, seed: int) -> Floats:
    if is_robust:
        return robust_regressions(design.x, values, row_weights(design), seed, False)[0]
    return least_squares(design.x, values)


def _first_fit(design: Design, rough: Floats, far: Bools, is_robust: bool, seed: int) -> tuple[Floats, Bools]:
    """beta from a regression of the rough linear predictors, and the rows that are not grossly far from it.

    A response of a few values has no gross ones, and a high-breakdown fit would side with the most frequent.
    """
    family: Family = design.observation  # type: ignore[assignment]
    if not is_robust or family.is_bounded:
        return least_squares(design.x[~far], rough[~far]), ~far
    beta = _regression(design, rough, True, seed) if not family.has_scale else np.zeros(design.x.shape[1])
    distances = np.abs(rough - design.x @ beta)
    return beta, ~far & (distances < FAMILY_TUNING.screen * MAD_TO_SD * np.median(distances))


def _as_ratios(point: Laplace) -> tuple[Floats, float]:
    """gamma and the residual variance as a Gaussian fit has them; a family without a scale has the variance 1."""
    family = point.mode.family
    if not family.has_scale:
        return point.gamma, 1.0
    variance = float(np.exp(family.shape[0]))
    return np.append(point.gamma / variance, family.shape[1:]), variance
