"""A family's fit from start to end: standardise, screen, maximise, and report in the terms of every other estimator."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._arrays import MAD_TO_SD, Bools, Floats
from ...design.core import Design
from ...design.groupings import row_weights
from ...design.limits import check_entries
from ...design.residual import Residual
from ...exceptions import OptionError
from ...observation import Family
from ...solver.newton import Convergence
from ...solver.space import Space
from ..adaptive.families.constants import FAMILY_TUNING
from ..adaptive.families.fitting import fit_weights, is_overdispersed
from ..adaptive.families.weights import FinalWeights
from ..base import Estimate, Options, Solution, Tick
from ..integration.allowance import restricted, with_allowance
from ..integration.laplace import Laplace
from ..integration.maximum import integrate, maximise
from ..integration.mode import FamilyLikelihood
from ..integration.quadrature import count_dimensions
from ..integration.smoothness import (
    SETTLED,
    first_smoothness,
    has_smooths,
    penalised_directions,
    resmoothed,
    smoothest_directions,
)
from ..regression import least_squares, robust_regressions
from ..screening.leverage import far_rows, lost_far_rows
from .evidence import FamilyEvidence

# Of each effect at the start, on the scale of the linear predictor.
_FIRST_VARIANCE = 0.4
# Enough for a level of a factor that has no other rows.
_PILED_WEIGHT = 1e-4
# With fewer, a robust regression on a smooth's columns passes through half of the rows, and rejects the others.
_ROWS_PER_COLUMN = 5
# In standard errors, of a fit whose smoothness is about to change.
_NEAR = 0.03


def fit_family(design: Design, options: Options, tick: Tick, fixed: Bools | None = None) -> Estimate:
    """By ML or the adaptive estimator. The variances that are `fixed` stay at zero."""
    if (options.points or 1) > 1 and count_dimensions(design) is None:
        raise OptionError(
            "Quadrature needs one grouping factor with one or two effects, or up to three nested intercepts. Leave "
            "points out."
        )
    check_entries(len(design.y) * (options.points or 1) ** (count_dimensions(design) or 0), "This quadrature")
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
    verdict = None
    passes = None
    if is_robust:
        point, verdict, passes = _judged(standard, rough, far, gamma, space, options, tick)
    else:
        likelihood = _likelihood(standard, family, rough, None)
        point = Laplace(likelihood, _coefficients(likelihood, least_squares(standard.x, rough)), gamma)
    tick("likelihood")
    point, convergence = _maximum(point, space, options, tick)
    if passes is not None and convergence.converged:
        convergence = replace(passes, iterations=passes.iterations + convergence.iterations)
    weights = point.likelihood.weighted(np.ones(len(rough)))
    gamma, eta = _as_ratios(point)
    solution = Solution(
        point.beta[: point.k],
        gamma,
        eta,
        convergence,
        FamilyEvidence(point, space, verdict),
        lambda: weights,
        n_leverage=lost_far_rows(far, weights > 0.5),
        noise=None if verdict is None else verdict.noise,
    )
    return Estimate(design, Space(design), solution, centre, unit)


def _maximum(point: Laplace, space: Space, options: Options, tick: Tick) -> tuple[Laplace, Convergence]:
    """With what REML or a smooth integrates out. The smoothness and the other parameters are found in turn."""
    likelihood = point.likelihood
    if likelihood.family.is_gaussian and options.estimator != "ml":
        likelihood = replace(likelihood, integrated=np.eye(point.k), tilt=0.0, restricted_by=None)
    elif has_smooths(likelihood.design) and options.estimator == "ml":
        likelihood = replace(likelihood, integrated=penalised_directions(likelihood.design))
    if likelihood is not point.likelihood:
        point = Laplace(likelihood, point.beta, point.gamma, point)
    for _ in range(options.newton_steps if has_smooths(likelihood.design) else 0):
        point, change = resmoothed(point.likelihood, point)
        point, convergence = maximise(point, space, options, tick, _NEAR)
        if change < SETTLED and convergence.iterations <= 1:
            break
    return integrate(point, space, options, tick)


def _likelihood(design: Design, family: Family, rough: Floats, keep: Bools | None) -> FamilyLikelihood:
    cells = None if keep is None else keep.astype(float)
    information = np.abs(family.derivatives(design.y, rough + design.offset).second)
    return FamilyLikelihood(
        design, family, max(float(information.sum(where=True if keep is None else keep)), len(rough)), cells
    )


def _coefficients(likelihood: FamilyLikelihood, beta: Floats) -> Floats:
    return np.append(beta, likelihood.family.shape[likelihood.n_pinned :])


def _judged(
    design: Design, rough: Floats, far: Bools, gamma: Floats, space: Space, options: Options, tick: Tick
) -> tuple[Laplace, FinalWeights, Convergence]:
    """The weights, found under the judge's model; and the user's model under those weights, near its maximum."""
    family: Family = design.observation  # type: ignore[assignment]
    is_wide = options.judge == "wide"
    given = design.y
    if is_wide and (unrounded := family.unrounded(given, np.random.default_rng(options.seed))) is not given:
        design = replace(design, y=unrounded, cache={})
        rough = family.rough_linear(unrounded, np.random.default_rng(options.seed)) - design.offset
    piled = family.in_honest_pile(design.y) & is_wide
    beta, keep = _first_fit(design, rough, far, piled | ~family.is_measured(design.y), options.seed)
    likelihood = _likelihood(design, family, rough, keep)
    point = Laplace(likelihood, _coefficients(likelihood, beta), gamma)
    tick("weighting")
    # A wider family that the data do not need would only be slow, with its dispersion running off to a bound.
    if is_wide and (not family.wider or is_overdispersed(point, space, options, tick)):
        likelihood = replace(likelihood, family=family.widened(design.y).started(design.y))
        point = Laplace(likelihood, _coefficients(likelihood, beta), gamma)
    judgement, passes = fit_weights(point, keep, far, space, options, tick)
    verdict = judgement.verdict()
    point = judgement.point
    if is_wide:
        likelihood = _likelihood(replace(point.likelihood.design, y=given), family, rough, verdict.weights.cells > 0.5)
        information = float(np.abs(point.mode.precisions).mean())
        likelihood = verdict.weights.applied_to(likelihood, point.gamma, information)
        # The judge's dispersion may have stood in for a latent term, and left its correlation where the slope is zero.
        gamma = np.where(design.structure.is_over_eta, point.gamma, gamma)
        point = Laplace(likelihood, _coefficients(likelihood, point.beta[: point.k]), gamma, point)
        point = point if family.is_gaussian else restricted(point, space, options, tick)
        likelihood = point.likelihood
    else:
        likelihood = replace(with_allowance(point.likelihood, judgement.cavities), tolerance=likelihood.tolerance)
    return Laplace(likelihood, point.beta, point.gamma, point), verdict, passes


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
    family = family.with_noise(residual.scale, residual.weights).started(y).with_log_precisions(0.0)
    rough = family.rough_linear(y, np.random.default_rng(seed)) - offset
    if family.has_scale:
        is_measured = family.is_measured(y)
        centre = _regression(design, rough, is_measured, is_robust, seed)
        rough = (rough - design.x @ centre) * is_measured
        sizes = np.abs(rough[is_measured])
        unit = float(_spread(design, sizes) if is_robust else rough[is_measured].std()) or 1.0
        if family.has_known_variances:
            unit = max(unit, design.scaling.usual_weight**-0.5)
        offset = (offset + design.x @ centre) / unit
        family = family.in_units(unit, 1 / design.scaling.usual_weight)
    penalty = design.penalty and replace(design.penalty, centre=centre / unit)
    if penalty is not None and penalty.smooths:
        information = np.median(np.abs(family.derivatives(y / unit, rough / unit + offset).second)) * len(y)
        penalty = replace(penalty, smoothness=first_smoothness(design, max(information, len(y) / 10)))
    structure = replace(design.structure, residual=replace(Residual.plain(len(y)), n_latent=residual.n_latent))
    standard = replace(design, y=y / unit, offset=offset, structure=structure, observation=family, cache={})
    return replace(standard, penalty=penalty), rough / unit, centre, unit


def _regression(design: Design, values: Floats, counts: Bools, is_robust: bool, seed: int) -> Floats:
    """The rows that do not count have next to no say."""
    weights = row_weights(design) if is_robust else None
    if not counts.all():
        weights = np.where(counts, 1.0 if weights is None else weights, _PILED_WEIGHT)
    if is_robust:
        basis = smoothest_directions(design, int(counts.sum()) // _ROWS_PER_COLUMN)
        return basis @ robust_regressions(design.x @ basis, values, weights, seed, False)[0]
    roots = np.ones(len(values)) if weights is None else np.sqrt(weights)
    return least_squares(design.x * roots[:, None], values * roots)


def _spread(design: Design, distances: Floats) -> float:
    """The MAD of a robust regression's residuals. It can fit k rows exactly, which must not draw a scale to zero."""
    if design.observation.has_scale:
        n_columns = smoothest_directions(design, len(distances) // _ROWS_PER_COLUMN).shape[1]
        distances = np.sort(distances)[min(n_columns, len(distances) - 1) :]
    return float(MAD_TO_SD * np.median(distances))


def _first_fit(design: Design, rough: Floats, far: Bools, piled: Bools, seed: int) -> tuple[Floats, Bools]:
    """beta from a regression of the rough linear predictors, and the rows that are not grossly far from it.

    A response of a few values has no gross ones, and a high-breakdown fit would side with the most frequent. For the
    same reason the rows that are `piled` have next to no say.
    """
    family: Family = design.observation  # type: ignore[assignment]
    if family.is_bounded:
        return least_squares(design.x[~far], rough[~far]), ~far
    beta = np.zeros(design.x.shape[1]) if family.has_scale else _regression(design, rough, ~piled, True, seed)
    distances = np.abs(rough - design.x @ beta)
    spread: Floats | float = _spread(design, distances[~piled])
    if family.has_known_variances:
        spread = np.maximum(spread, np.sqrt(family.noise_variance(rough)))
    return beta, ~far & ((distances < FAMILY_TUNING.screen * spread) | ~family.is_measured(design.y))


def _as_ratios(point: Laplace) -> tuple[Floats, float]:
    """gamma and the residual variance as a Gaussian fit has them; a family without a scale has the variance 1."""
    family = point.mode.family
    if not family.has_scale:
        return point.gamma, 1.0
    variance = float(np.exp(family.shape[0]))
    is_ratio = point.likelihood.design.structure.is_over_eta
    return np.append(point.gamma / np.where(is_ratio, variance, 1), family.shape[1 : family.n_noise_shape]), variance
