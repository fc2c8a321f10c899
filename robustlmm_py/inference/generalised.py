"""The covariance of a family's fit, in the order that every other fit has: beta, gamma, log eta, and then the shape."""

from __future__ import annotations

from typing import cast

import numpy as np

from .._arrays import Floats
from ..estimators.base import Estimate
from ..estimators.generalised.evidence import FamilyEvidence
from ..estimators.likelihood.deviance import expected_information, inverse_information
from .freedom import Constant, Freedom, KenwardRogerDf
from .sandwich import adjusted_sandwich, plain_sandwich


def family_covariance(estimate: Estimate, kind: str) -> tuple[Floats, Floats, Freedom]:
    """The inverse of the observed information, or a sandwich; its blind directions; and its degrees of freedom.

    Those are the Gaussian working model's, with its scale taken as unknown. They are then the design's own.
    """
    evidence = cast(FamilyEvidence, estimate.solution.evidence)
    inner = evidence.in_own_terms(estimate)
    freedom: Freedom
    if kind == "model":
        inverse, blind = evidence.equations(kind).inverse(inner.space.coordinates(inner.solution.gamma), False)
        matrix = 2 * inverse
        freedom = KenwardRogerDf.of(evidence.sigma, inverse_information(expected_information(evidence.sigma)))
    elif kind == "adjusted":
        matrix, blind, freedom = adjusted_sandwich(inner)
    else:
        matrix, blind, count = plain_sandwich(inner, kind, False)
        freedom = Constant(count - 1, True)
    separated = evidence.separated_directions()
    k = len(separated)
    if separated.size:
        # Their enormous variance would drown the others' in rounding.
        seen = np.eye(len(matrix))
        seen[:k, :k] -= separated @ separated.T
        matrix = seen @ matrix @ seen
        blind = np.pad(separated, ((0, len(matrix) - k), (0, 0)))
    to_usual = _to_usual_order(evidence)
    return to_usual @ matrix @ to_usual.T, to_usual @ blind, freedom


def _to_usual_order(evidence: FamilyEvidence) -> Floats:
    """The derivatives of (beta, gamma, log eta, shape) in (beta, shape, G, nothing). With a scale, gamma = G / eta."""
    point = evidence.point
    identity = np.eye(len(point.theta) + 1)
    beta, shape, of_effects, _ = np.split(identity, [point.k, len(point.beta), -1])
    family = point.mode.family
    if not family.has_scale:
        return np.vstack([beta, of_effects, 0 * identity[:1], shape])
    ratios = (of_effects - np.outer(point.gamma, shape[0])) * np.exp(-family.shape[0])
    return np.vstack([beta, ratios, shape[1:], shape[:1]])
