"""What a fit of a family records beside the numbers that every fit has."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from .._arrays import Floats
from ..estimators.base import Estimate
from ..estimators.generalised.evidence import FamilyEvidence


@dataclass(frozen=True)
class FamilyRecord:
    """Arrays by row are in the user's order, and on the scale of the linear predictor."""

    shape: Floats  # without the parameters of a scale, which are eta and gamma
    points: int  # of the quadrature; 1 is Laplace's approximation
    # The Gaussian model that matches the densities at the effects' mode: its response, and its rows' precisions.
    working: Floats
    precisions: Floats
    # The Gaussian law of each row's linear predictor given all other rows.
    cavity_mean: Floats
    cavity_variance: Floats
    # (2, smooths) trace(F) and trace(2 F - F F) over each one's columns, where F takes the data's beta to the estimate.
    edf: Floats | None = None


def family_record(estimate: Estimate) -> tuple[FamilyRecord, Floats]:
    """Also the (N, S) effects that each row touches. An intercept that thresholds stand in for is moved into them."""
    design = estimate.design
    evidence = cast(FamilyEvidence, estimate.solution.evidence)
    point = evidence.point
    unit = estimate.unit
    family = point.mode.family
    intercept = 0.0 if design.intercept is None else float(design.intercept @ estimate.beta)
    shape = family.shape[family.n_noise_shape :].copy()
    shape[: point.likelihood.n_pinned] -= intercept
    cavities = evidence.cavities
    structure = design.structure
    noise = estimate.solution.eta * structure.residual.deviations(estimate.solution.gamma[structure.n_ratios :]) ** 2
    by_row = (
        unit * evidence.working - intercept,
        evidence.precisions * noise,
        unit * cavities.mean - intercept,
        unit**2 * cavities.variance,
    )
    effects = design.to_user_order(unit * point.mode.effects @ design.scaling.effect_map.T)
    record = FamilyRecord(shape, point.points, *map(design.to_user_order, by_row))
    return replace(record, edf=_edf(evidence)), effects


def _edf(evidence: FamilyEvidence) -> Floats | None:
    design = evidence.point.likelihood.design
    if design.penalty is None or not design.penalty.smooths:
        return None
    kept = np.eye(design.x.shape[1]) - evidence.cavities.regression.covariance @ design.prior_precision
    shares = [np.diag(design.beta_map @ matrix @ design.beta_inverse) for matrix in (kept, 2 * kept - kept @ kept)]
    return np.array([[share[slice(*smooth.span)].sum() for smooth in design.penalty.smooths] for share in shares])


def shape_map(estimate: Estimate, width: int) -> Floats:
    """(m, width) the derivatives of the recorded shape in the fit's own parameters, of which the free shape is last."""
    design = estimate.design
    k = design.x.shape[1]
    out = np.eye(width)[k + design.structure.n_params + 1 :]
    if design.intercept is None:
        return out
    return np.vstack([np.pad(-design.intercept, (0, width - k)), out])
