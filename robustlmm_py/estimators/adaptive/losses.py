"""The weights follow the parameters, and so take information from them. These are the terms that all passes share."""

from __future__ import annotations

import numpy as np

from ..._arrays import Floats, Ints, transposed
from ...gaussian.factor import totals_by
from .constants import TUNING
from .factors import GroupingFactor
from .spreads import Spreads


def capped_loss(precision: Floats, lost: Floats) -> Floats:
    """The loss, held between none and the largest share of the precision in each direction."""
    root = np.linalg.cholesky(precision + 1e-12 * precision * np.eye(precision.shape[-1]))
    whiten = np.linalg.inv(root)
    losses, axes = np.linalg.eigh(whiten @ (lost + transposed(lost)) @ transposed(whiten) / 2)
    directions = root @ axes
    return directions * losses.clip(0, TUNING.largest_loss)[..., None, :] @ transposed(directions)


def level_loss(codes: Ints, columns: Floats, scores: Floats, variances: Floats) -> Floats:
    """Louis's term for something that is unknown in each level: sum var p p', where p sums columns x scores."""
    pulls = totals_by(codes, len(variances), columns * scores[:, None])
    return (pulls.T * variances) @ pulls


def absorbed_by_spreads(factors: list[GroupingFactor], spreads: list[Spreads], columns: Floats, dof: Floats) -> Floats:
    """sum_l (u u' + 2 U) / (kappa + m + 2): what the levels' h take of U, the information on the rows' dispersion.

    `columns` are the derivatives c of each row's log dispersion. Over a level, u and U sum c and c c' times the rows'
    `dof`. What is left is the information of a multivariate t. Of several factors, the one that takes most counts.
    """
    weighted = columns * dof[:, None]
    largest = np.zeros((columns.shape[1],) * 2)
    most = 0.0
    for factor, of_factor in zip(factors, spreads, strict=True):
        share = of_factor.absorbed_shares
        if (taken := float(share @ (of_factor.dof * (of_factor.dof + 2)))) > most:
            totals = totals_by(factor.codes, factor.count, weighted)
            largest = (totals.T * share) @ totals + 2 * (weighted.T * share[factor.codes]) @ columns
            most = taken
    return largest
