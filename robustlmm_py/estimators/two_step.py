"""The paper's own start: filter cells occasion by occasion, then a generalised S-estimate of Sigma."""

from __future__ import annotations

import numpy as np
from scipy.special import erf

from .._arrays import MAD_TO_SD, Bools, Floats, Ints, content_ranks, dots, times
from ..design.core import Design
from ..design.strata import Strata
from ..exceptions import OptionError
from .rho import Bisquare
from .scales import consistency_constant, m_scales


def two_step_ratios(design: Design, residuals: Floats) -> Floats:
    """Least squares of the lower triangle of a robust, unstructured Sigma on I and the V_j."""
    occasions = _occasions(design)
    p = int(occasions.max()) + 1
    table = np.full((design.n_groups, p), np.nan)
    table[design.group, occasions] = residuals
    seen = np.column_stack([filter_cells(column) for column in table.T])
    sigma = generalised_s(table, seen)
    rows = np.full(table.shape, -1)
    rows[design.group, occasions] = np.arange(len(occasions))
    columns = []
    targets = []
    for a, b in zip(*np.tril_indices(p), strict=True):
        both = rows[(rows[:, a] >= 0) & (rows[:, b] >= 0)]
        if len(both):
            columns.append([a == b, *design.structure.entries(both[:, a], both[:, b]).mean(axis=1)])
            targets.append(sigma[a, b])
    variances = np.linalg.lstsq(np.array(columns), np.array(targets), rcond=None)[0]
    return variances[1:] / max(variances[0], 0.03 * np.diag(sigma).min())


def _occasions(design: Design) -> Ints:
    """`time`, or else the distinct rows of the first random term's columns."""
    structure = design.structure
    occasions = design.structure.occasions
    if not design.has_independent_groups or not structure.residual.is_plain:
        raise OptionError("init='2sgs' is for nested random effects and plain residuals. Use init='auto'.")
    if occasions is None:
        occasions = content_ranks(structure.terms[0].columns.T, len(design.y))
    p = int(occasions.max()) + 1
    repeated = len(np.unique(design.group * p + occasions)) < len(occasions)
    if repeated or p > 100 or np.bincount(occasions).min() < 5 or design.n_groups <= p:
        raise OptionError(
            "init='2sgs' needs common occasions: give time=, with at most 100 occasions, fewer than there "
            "are groups, each seen in at least five groups. Otherwise use init='auto'."
        )
    return occasions


def filter_cells(column: Floats) -> Bools:
    """Keep all but the excess of large values over what a normal tail would hold."""
    keep = ~np.isnan(column)
    z = np.abs(column[keep] - np.median(column[keep]))
    z /= np.median(z) * MAD_TO_SD + 1e-150
    order = np.argsort(z, kind="stable")
    excess = erf(z[order] / 2**0.5) - np.arange(len(z)) / len(z)
    dropped = int(len(z) * excess[z[order] >= 1.96].max(initial=0) + 1e-9)
    keep[np.flatnonzero(keep)[order[len(z) - dropped :]]] = False
    return keep


def generalised_s(table: Floats, seen: Bools) -> Floats:
    """The scatter of (n, p) data with holes, by reweighted EM steps from the medians and MADs."""
    table = table[seen.any(axis=1)]
    seen = seen[seen.any(axis=1)]
    rho = Bisquare()
    counts = seen.sum(axis=1)
    identity = np.eye(table.shape[1])
    constants = np.array([consistency_constant(rho, int(p), 0.5) for p in counts])
    masked = np.where(seen, table, np.nan)
    centre = np.nanmedian(masked, axis=0)
    sigma = np.diag((np.nanmedian(np.abs(masked - centre), axis=0) * MAD_TO_SD) ** 2 + 1e-6)
    both = seen[:, :, None] & seen[:, None, :]
    strata = Strata.single(slice(0, len(table)))
    for _ in range(100):
        precision = np.linalg.inv(np.where(both, sigma, identity)) * both
        r = np.where(seen, table - centre, 0)
        solved = times(precision, r)
        distances = dots(r, solved) + 1e-24
        scale = m_scales(distances / constants, constants / constants.sum(), strata, [rho], 0.5)[0][0]
        weight = rho.evaluate(distances / (constants * scale))[1]
        filled = solved @ sigma
        holes = weight * distances / counts
        unknown = holes.sum() * sigma - sigma @ np.tensordot(holes, precision, 1) @ sigma
        new = ((filled.T * weight) @ filled + unknown) / holes.sum() * scale + 1e-9 * identity
        change = np.abs(new - sigma).max() / np.abs(sigma).max()
        centre = centre + weight @ filled / weight.sum()
        sigma = new
        if change < 1e-4:
            break
    return sigma
