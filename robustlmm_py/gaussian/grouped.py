"""Sigma for R responses at once, on a small design with one random term. A missing value has the precision zero.

With W the rows' precisions, A = Z'W Z and H = G (I + A G)^-1 in each group, Sigma^-1 = W - W Z H Z'W.
"""

from __future__ import annotations

import numpy as np

from .._arrays import Floats, as_column, dots, invert, products, times, transposed
from ..design.core import Design
from ..design.groupings import groupings_of
from ..design.terms import Correlated

# With more effects in a group, the products of the columns would outgrow the work of separate fits.
_MOST_EFFECTS = 3


def has_one_term(design: Design) -> bool:
    """Whether a few correlated effects of independent groups are all that the covariance holds."""
    structure = design.structure
    if not (structure.residual.is_plain and len(structure.terms) == 1 and design.has_independent_groups):
        return False
    term = structure.terms[0]
    return isinstance(term, Correlated) and term.width <= _MOST_EFFECTS and len(groupings_of(design)) == 1


def group_grams(design: Design, left: Floats, right: Floats) -> Floats:
    """(R, B, k, m) each group's left' right, from (R, N, k) and (..., N, m)."""
    return np.add.reduceat(as_column(left) * right[..., None, :], design.offsets[:-1], axis=1)


def group_products(design: Design, weights: Floats) -> Floats:
    """(R, B, q, q) Z'W Z in each group."""
    z = design.structure.terms[0].columns
    return group_grams(design, as_column(weights) * z, z)


class GroupedSigma:
    """Under (R, N) precisions, and the covariances G of each group or of all, (R, B, q, q) or (R, 1, q, q)."""

    def __init__(self, design: Design, precisions: Floats, covariances: Floats) -> None:
        self.design = design
        self.precisions = precisions
        self._z = design.structure.terms[0].columns
        a = group_products(design, precisions)
        self.shrinkage = invert(products(a, covariances) + np.eye(a.shape[-1]))[0]
        self._h = products(transposed(self.shrinkage), covariances)
        self.information = products(self.shrinkage, a)  # (R, B, q, q) K = Z' Sigma^-1 Z
        self.effect_variances = np.einsum("rnab,na,nb->rn", self._h[:, design.group], self._z, self._z)  # (R, N) z'H z

    def less_effects(self, columns: Floats) -> tuple[Floats, Floats]:
        """For (R, N, m) columns M: M - Z H Z'W M, of which W times is Sigma^-1 M; and (R, B, q, m) Z' Sigma^-1 M."""
        totals = group_grams(self.design, as_column(self.precisions) * self._z, columns)
        effects = products(self._h, totals)[:, self.design.group]
        return columns - np.einsum("nq,rnqm->rnm", self._z, effects), products(self.shrinkage, totals)

    @property
    def residual_shares(self) -> Floats:
        """(R, N) the diagonal of Sigma^-1 over W. It is 1 on a row of precision zero."""
        return np.maximum(1 - self.precisions * self.effect_variances, 1e-15)


class GroupedRegression:
    """Generalised least squares of (R, N) responses y, with e = y - X beta."""

    def __init__(self, sigma: GroupedSigma, y: Floats) -> None:
        x = sigma.design.x
        data = np.concatenate([np.broadcast_to(x, (*y.shape, x.shape[1])), as_column(y)], axis=-1)
        left, self.totals = sigma.less_effects(data)
        gram = x.T @ (as_column(sigma.precisions) * left)
        # The ridge is for a response that has lost a coefficient, which must not stop the others.
        self.precision = gram[..., :-1] + 1e-13 * (np.abs(gram[..., :-1]) + 1e-30) * np.eye(x.shape[1])
        self.covariance = np.linalg.inv(self.precision)
        self.beta = times(self.covariance, gram[..., -1])
        to_residual = np.column_stack([-self.beta, np.ones(len(y))])
        self.totals[..., -1] = np.einsum("rbqm,rm->rbq", self.totals, to_residual)  # now Z' Sigma^-1 [X e]
        self.columns = left[..., :-1]  # (R, N, k) the part of X that the effects do not take up
        self.residuals = times(left, to_residual)  # and that of e
        self.distance = np.maximum(dots(sigma.precisions * self.residuals, y - self.beta @ x.T), 1e-200)
