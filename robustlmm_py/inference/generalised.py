"""The errors that need each row's own score, and so a likelihood whose rows are independent given the effects."""

from __future__ import annotations

import numpy as np

from .._arrays import Floats, eigen
from ..design.groupings import groupings_of
from ..estimators.generalised.evidence import FamilyEvidence
from ..gaussian.factor import totals_by
from .freedom import Constant, Freedom, KenwardRogerDf, RowwiseDf

# A row of which the fit leaves less says nothing of its own variance.
_LEAST_SHARE = 0.05
# A contrast that rests on rows of less leverage has over 100 degrees of freedom from them.
_LEAST_LEVERAGE = 0.01
# Of the largest eigenvalue.
_ROUNDING = 1e-14


def with_own_noise(
    covariance: Floats, freedom: KenwardRogerDf, evidence: FamilyEvidence, kind: str
) -> tuple[Floats, Freedom]:
    """From the model's covariance and degrees of freedom to the "rowwise" or the "multiway" ones."""
    rowwise = _with_rows_own_noise(covariance, evidence)
    if kind == "multiway":
        return _with_levels_own_noise(rowwise, covariance, evidence)
    return rowwise, _with_rows_own_freedom(freedom, evidence)


def bias_of_penalty(covariance: Floats, evidence: FamilyEvidence) -> Floats:
    """C P C, for the model's covariance C. A sandwich has only the variance; the bias is what the prior expects."""
    return covariance @ np.pad(evidence.point.prior_precision, (0, 1)) @ covariance


def _with_rows_own_noise(covariance: Floats, evidence: FamilyEvidence) -> Floats:
    """C + B (L + sum_i c_i c_i' (s_i^2 / m_i - W_i)) B: the model's covariance, with each row's own variance.

    c_i is the part of x_i that the effects do not take up, s_i the row's score, W_i the variance that the family gives
    that, and m_i the share of it that the fit leaves. So the random part is trusted, and the family is not.

    B is beta's covariance given the other parameters. With C in its place, the sum could be negative in those. L is
    the information lost to the weights, which C and the squared scores would otherwise both take off.
    """
    mode = evidence.point.mode
    cavities = evidence.cavities
    excess = mode.terms.first**2 / np.maximum(cavities.noise_share, _LEAST_SHARE) - mode.precisions
    k = evidence.point.k
    given_others = 2 * np.linalg.inv(evidence.hessian[:k, :k])
    middle = evidence.lost_to_weights[:k, :k] / 2 + (cavities.columns.T * excess) @ cavities.columns
    out = covariance.copy()
    out[:k, :k] += given_others @ middle @ given_others
    return out


def _with_rows_own_freedom(freedom: KenwardRogerDf, evidence: FamilyEvidence) -> RowwiseDf:
    cavities = evidence.cavities
    matters = evidence.precisions * cavities.leverage > _LEAST_LEVERAGE
    gains = (cavities.columns[matters].T * np.sqrt(evidence.precisions[matters])).T @ freedom.covariance
    return RowwiseDf(freedom.to_scaled, freedom.covariance, freedom.changes, gains)


def of_known_variances(matrix: Floats, freedom: Freedom, evidence: FamilyEvidence, kind: str) -> tuple[Floats, Freedom]:
    """Knapp and Hartung's factor r' Sigma^-1 r / (n - k), never below 1. With one row to a level, n - k is the df."""
    point = evidence.point
    design = point.likelihood.design
    belongs = np.ones(len(design.y)) if evidence.verdict is None else evidence.verdict.rows_that_belong(design)
    df = max(belongs.sum() - point.k, 1)
    if all(grouping.count == len(design.y) for grouping in groupings_of(design) if design.structure.terms):
        freedom = Constant(round(df), False)
    if kind != "knapp-hartung":
        return matrix, freedom
    factor = max(float(belongs * point.mode.target @ point.mode.terms.first) / df, 1)
    scales = np.where(np.arange(len(matrix)) < point.k, np.sqrt(factor), 1)
    return matrix * scales * scales[:, None], freedom


def _with_levels_own_noise(rowwise: Floats, bread: Floats, evidence: FamilyEvidence) -> tuple[Floats, Freedom]:
    """Cameron, Gelbach and Miller's sandwich for beta, raised to the rowwise covariance wherever it falls below that.

    A row's term is C (Sigma^-1 X)_i times its residual from the fixed part. The sums of squares of those terms' totals
    by each crossed factor are added, and the rows' own are taken off so that they count once.
    """
    point = evidence.point
    design = point.likelihood.design
    k = point.k
    residuals = point.mode.random + point.mode.terms.first / evidence.precisions
    terms = evidence.sigma.solve(design.x) @ bread[:k, :k] * residuals[:, None]
    groupings = groupings_of(design)
    crossed = [one for one in groupings if not any(one is not other and one.is_inside(other) for other in groupings)]
    sandwich = -(len(crossed) - 1) * terms.T @ terms
    for grouping in crossed:
        totals = totals_by(grouping.codes, grouping.count, terms)
        sandwich += totals.T @ totals * grouping.count / max(grouping.count - 1, 1)
    sizes, axes = eigen(rowwise[:k, :k])
    root = axes * np.sqrt(np.maximum(sizes, _ROUNDING * sizes[-1]))
    ratios, directions = eigen(np.linalg.solve(root, np.linalg.solve(root, sandwich).T))
    out = rowwise.copy()
    out[:k, :k] += (root @ directions * np.maximum(ratios - 1, 0)) @ (root @ directions).T
    return out, Constant(max(crossed[0].count - 1, 1), True)
